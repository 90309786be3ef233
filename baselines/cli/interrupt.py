"""Makes Ctrl-C end a command soon, even inside a compiled loop, where Python runs no signal handler."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

INTERRUPTED_STATUS = 130
# The time that the command has to stop by itself, and to tidy up as it does.
_GRACE_S = 1.0
_SHOW_CURSOR = "\x1b[?25h\n"


@contextmanager
def ending_soon_after_ctrl_c() -> Iterator[None]:
    """Files are written whole or not at all, and workers end with their parent, so a sudden end loses nothing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Python writes each signal's number to this socket at once, whatever its main thread is doing.
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        while numbers := reader.recv(64):
            if signal.SIGINT in numbers:
                threading.Event().wait(_GRACE_S)
                if sys.stderr.isatty():
                    print(_SHOW_CURSOR, end="", file=sys.stderr, flush=True)  # A progress bar hides it.
                os._exit(INTERRUPTED_STATUS)
        reader.close()

    threading.Thread(target=watch, daemon=True).start()
    earlier = signal.set_wakeup_fd(writer.fileno())
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        writer.close()
