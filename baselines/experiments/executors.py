"""Where jobs run. Each executor yields a batch with its runs' files, or with why it failed, as soon as it ends."""

import multiprocessing
import os
import traceback
from collections.abc import Generator, Sequence
from contextlib import chdir, closing
from typing import NamedTuple

from baselines.experiments.batch import Batch
from baselines.experiments.processes import in_processes
from ehdd_gym.errors import OUR_PACKAGES, InputError, require


class Failure(NamedTuple):
    reason: str
    traceback: str = ""  # It is left out where a message of our own says all.


Outcome = list[dict[str, bytes]] | Failure
Outcomes = Generator[tuple[Batch, Outcome], None, None]

_CONNECT_TIMEOUT_S = 15


def run_batch(batch: Batch) -> Outcome:
    try:
        with chdir(os.getcwd()):  # It undoes any change of directory by the user's function.
            return batch.run()
    except (Exception, SystemExit) as error:  # One run's failure must not stop the rest.
        return _failure(error)


def _failure(error: BaseException) -> Failure:
    has_our_words = isinstance(error, InputError | ChildProcessError)
    reason = str(error) if has_our_words else f"{type(error).__name__}: {error}"
    if isinstance(error, SystemExit):
        reason = f"it called sys.exit({error.code!r})"
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    says_all = has_our_words and all(name.partition(".")[0] in (*OUR_PACKAGES, "contextlib") for name in modules)
    return Failure(" ".join(reason.split())[:500], "" if says_all else "".join(traceback.format_exception(error)))


def in_this_process(batches: Sequence[Batch]) -> Outcomes:
    for batch in batches:
        yield batch, run_batch(batch)


def on_processes(batches: Sequence[Batch], workers: int) -> Outcomes:
    with closing(in_processes(run_batch, batches, workers)) as finished:
        for batch, outcome in finished:
            yield batch, _failure(outcome) if isinstance(outcome, Exception) else outcome


def _in_own_process(batch: Batch) -> Outcome:
    """A Dask worker's threads share the global generators, and its heartbeat draws from Python's."""
    multiprocessing.current_process().daemon = False  # A daemon may not have children.
    ((_, outcome),) = on_processes([batch], 1)
    return outcome


def on_cluster(batches: Sequence[Batch], address: str) -> Outcomes:
    """The scheduler gives a dead worker's job to another."""
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"scheduler: cannot reach {address!r} ({error}). Give a running scheduler's address."
        ) from None
    with client:
        futures = {client.submit(_in_own_process, batch, pure=False): batch for batch in batches}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # Such as a job that killed several workers, or a lost scheduler.
                outcome = _failure(error)
            yield futures.pop(future), outcome
            future.release()
