"""Progress on standard error, for jobs that turn out to be long."""

import sys
import threading
import time
from typing import Any, Self

from rich import progress
from rich.console import Console

_QUIET_START_S = 2.0
_LOG_INTERVAL_S = 10.0
_screen = threading.Lock()


class Progress:
    """A bar on a terminal and occasional lines in a log. Of nested jobs only the outermost shows."""

    def __init__(self, label: str, shown: bool = True) -> None:
        self._label, self._wanted = label, shown
        self._started_s = time.monotonic()
        self._due_s = self._started_s + _QUIET_START_S
        self._bar: progress.Progress | None = None

    def __enter__(self) -> Self:
        self._owns_screen = _screen.acquire(blocking=False)
        return self

    def update(self, share: float, detail: str = "") -> None:
        if not (self._wanted and self._owns_screen) or time.monotonic() < self._due_s:
            return
        share = min(max(share, 0.0), 1.0)
        if self._bar is None:
            self._start_bar()
        if self._bar is None:
            self._log(share, detail)
        else:
            self._bar.update(self._task, completed=share, note=detail)

    def _start_bar(self) -> None:
        """If there is a terminal."""
        if not (screen := Console(stderr=True)).is_terminal:
            return
        label, note = (
            progress.TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[note]}")
        )
        columns = label, progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn(), note
        self._bar = progress.Progress(*columns, console=screen, transient=True, redirect_stdout=False)
        self._task = self._bar.add_task(self._label, total=1.0, note="")
        self._bar.start()

    def _log(self, share: float, detail: str) -> None:
        """A line stays in a log, so it waits until the job is long and has something to show."""
        elapsed_s = time.monotonic() - self._started_s
        self._due_s = time.monotonic() + _QUIET_START_S
        if elapsed_s >= _LOG_INTERVAL_S and 0.01 <= share < 1:
            line = f"{self._label}: {share:.0%} after {elapsed_s:,.0f} s"
            print(f"{line}, {detail}" if detail else line, file=sys.stderr, flush=True)
            self._due_s = time.monotonic() + _LOG_INTERVAL_S

    def __exit__(self, *exception: Any) -> None:
        if self._bar is not None:
            self._bar.stop()
        if self._owns_screen:
            _screen.release()
