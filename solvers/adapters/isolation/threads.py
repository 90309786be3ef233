"""What scoring must know of the process's other threads, and the one setting that it shares with them."""

import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from solvers.adapters.isolation.kinds import is_users

_lock, _stance, _scores_under_way = threading.Lock(), ExitStack(), 0


def has_other_users() -> bool:
    """Whether another thread may be using the user's objects. A notebook's or a progress bar's daemons do not."""
    daemons = {thread.ident: thread.daemon for thread in threading.enumerate()}
    for ident, frame in sys._current_frames().items():
        if ident == threading.get_ident() or ident not in daemons:
            continue
        modules = [str(own.f_globals.get("__name__")) for own, _ in traceback.walk_stack(frame)]
        if not daemons[ident] or any(is_users(name) or name.startswith("stable_baselines3") for name in modules):
            return True
    return False


@contextmanager
def without_compiling() -> Iterator[None]:
    """Meanwhile, `torch.compile`'s functions run as plain Python, so that our batches use up no recompilations.

    PyTorch has one such setting for all threads, so it is put back when the last of the scores under way ends.
    """
    global _scores_under_way
    set_stance = getattr(sys.modules.get("torch._dynamo"), "set_stance", None)
    with _lock:
        if set_stance and not _scores_under_way:
            _stance.enter_context(set_stance("force_eager"))
        _scores_under_way += 1
    try:
        yield
    finally:
        with _lock:
            _scores_under_way -= 1
            if not _scores_under_way:
                _stance.close()
