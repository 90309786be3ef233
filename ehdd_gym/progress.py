"""Progress on standard error, for jobs that turn out to be long: a bar on a terminal, and lines in a notebook or a log.

A thread of its own does the reporting, so a job is heard from even while one compiled loop runs for minutes. Of jobs
within each other the outermost reports, for itself and for the latest of the others.
"""

import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, Self, TypeVar

from ehdd_gym.errors import check_flag

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_QUIET_START_S, _BAR_INTERVAL_S, _LOG_INTERVAL_S = 2.0, 0.2, 10.0

_outermost: ContextVar["Progress | None"] = ContextVar("outermost", default=None)
# In a thread that works for another, this is set once the result is no longer wanted.
stop_signal: ContextVar[threading.Event | None] = ContextVar("stop_signal", default=None)


def stop_if_unwanted() -> None:
    if (signal := stop_signal.get()) is not None and signal.is_set():
        raise CancelledError


class Progress:
    """With `shown=False`, the jobs within an outermost one are quiet too."""

    def __init__(self, label: str, shown: bool = True) -> None:
        self._label, self._shown = label, shown
        self._share: float | None = None
        self._detail = ""

    def __enter__(self) -> Self:
        self._root = _outermost.get() or self
        if self._root is self:
            self._token, self._jobs, self._has_ended = _outermost.set(self), list[Progress](), threading.Event()
            self._started_s, self._reporter = time.monotonic(), threading.Thread(target=self._report, daemon=True)
            if self._shown:
                self._reporter.start()
        self._root._jobs.append(self)
        return self

    def update(self, share: float, detail: str = "") -> None:
        stop_if_unwanted()
        self._share, self._detail = min(max(share, 0.0), 1.0), detail

    def __exit__(self, *exception: Any) -> None:
        self._root._jobs.remove(self)
        if self._root is self:
            _outermost.reset(self._token)
            self._has_ended.set()
            if self._shown:
                self._reporter.join()

    def _describe(self) -> str:
        share = "" if self._share is None else f" {self._share:.0%}"
        return f"{self._label}{share}" + (f" ({self._detail})" if self._detail else "")

    def _status(self) -> tuple[float | None, str]:
        """The share and the description of the first job that has a share, and then those of the latest job."""
        jobs = [job for job in list(self._jobs) if job._shown] or [self]
        first = next((job for job in jobs if job._share is not None), jobs[0])
        described = "; ".join(job._describe() for job in dict.fromkeys([first, jobs[-1]]))
        return first._share, f"[{time.monotonic() - self._started_s:,.0f} s] {described}"

    def _report(self) -> None:
        if self._has_ended.wait(_QUIET_START_S):
            return
        if sys.stderr is not None and sys.stderr.isatty():
            self._show_bar()
            return
        while not self._has_ended.wait(_LOG_INTERVAL_S - (time.monotonic() - self._started_s) % _LOG_INTERVAL_S):
            if sys.stderr is not None:
                print(self._status()[1], file=sys.stderr, flush=True)

    def _show_bar(self) -> None:
        from rich import console, progress

        columns = progress.BarColumn(20), progress.TextColumn("{task.description}", markup=False)
        screen = console.Console(stderr=True)
        with progress.Progress(
            *columns, console=screen, transient=True, auto_refresh=False, redirect_stdout=False
        ) as bar:
            task = bar.add_task("", total=1.0)
            while not self._has_ended.wait(_BAR_INTERVAL_S):
                share, text = self._status()
                bar.update(task, completed=share or 0.0, description=text, refresh=True)


def reporting(label: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Makes each call of a function a job. It is quiet if the function is given `progress=False`."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def job(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            with Progress(label, check_flag("progress", keywords.get("progress", True))):
                return function(*arguments, **keywords)

        return job

    return decorate
