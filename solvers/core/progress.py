"""Progress on standard error, for jobs that turn out to be long."""

import threading
import time
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as RichProgress

_QUIET_START_S = 2.0
_LOG_INTERVAL_S = 10.0
_screen = threading.Lock()


class Progress:
    """A bar on a terminal and occasional lines in a log. Of nested jobs only the outermost shows."""

    def __init__(self, label: str, shown: bool = True) -> None:
        self._label, self._wanted = label, shown
        self._due_s = time.monotonic() + _QUIET_START_S
        self._bar: RichProgress | None = None

    def __enter__(self) -> Self:
        self._owns_screen = _screen.acquire(blocking=False)
        return self

    def update(self, share: float, detail: str = "") -> None:
        if not (self._wanted and self._owns_screen) or time.monotonic() < self._due_s:
            return
        share = min(max(share, 0.0), 1.0)
        if self._bar is None:
            console = Console(stderr=True)
            if not console.is_terminal:
                console.out(f"{self._label}: {share:.0%} {detail}", highlight=False)
                self._due_s = time.monotonic() + _LOG_INTERVAL_S
                return
            label, note = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[note]}"))
            columns = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), note
            self._bar = RichProgress(*columns, console=console, transient=True, redirect_stdout=False)
            self._task = self._bar.add_task(self._label, total=1.0, note="")
            self._bar.start()
        self._bar.update(self._task, completed=share, note=detail)

    def __exit__(self, *exception: Any) -> None:
        if self._bar is not None:
            self._bar.stop()
        if self._owns_screen:
            _screen.release()
