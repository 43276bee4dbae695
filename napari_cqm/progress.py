"""Progress and cancellation for the passes that run in the current thread."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeAlias

#: Called with the title of a pass, the steps done and the steps in all.
Report: TypeAlias = Callable[[str, int, int], None]

_BAR_DELAY_SECONDS = 1.0


class Cancelled(Exception):  # noqa: N818 - an outcome that was asked for, not an error
    """The work stopped because it was cancelled."""


@dataclass(frozen=True)
class Monitor:
    report: Report | None = None
    cancel: threading.Event | None = None
    #: Takes the text of each `CqmWarning` in its place; warning filters are not per thread.
    warn: Callable[[str], None] | None = None

    def check(self) -> None:
        """Raise `Cancelled` if the work should stop."""
        if self.cancel is not None and self.cancel.is_set():
            raise Cancelled


_CURRENT: ContextVar[Monitor | None] = ContextVar("monitor", default=None)


def current_monitor() -> Monitor:
    return _CURRENT.get() or Monitor()


def adopt(monitor: Monitor) -> None:
    """Give a worker thread the monitor of the thread that started it."""
    _CURRENT.set(monitor)


@contextmanager
def use_monitor(
    report: Report | None = None,
    cancel: threading.Event | None = None,
    warn: Callable[[str], None] | None = None,
) -> Iterator[None]:
    """Send the progress of the passes inside to `report`, and stop them once `cancel` is set."""
    token = _CURRENT.set(Monitor(report, cancel, warn))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def progress_title(title: str) -> AbstractContextManager[None]:
    """Report the passes inside under this title."""
    outer = current_monitor()

    def report(own_title: str, done: int, total: int) -> None:
        if outer.report is not None:
            outer.report(title if total else own_title, done, total)

    return use_monitor(None if outer.report is None else report, outer.cancel, outer.warn)


def announce(message: str) -> None:
    """Tell the user of a wait that has no steps."""
    report = current_monitor().report
    if report is not None:
        report(message, 0, 0)
    elif sys.stderr is not None:
        print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[], None]]:
    """Give a function to call after each step. With no monitor, a slow pass shows a bar."""
    monitor = current_monitor()
    monitor.check()
    if monitor.report is not None:
        report, steps = monitor.report, iter(range(1, sys.maxsize))
        report(title, 0, total)
        yield lambda: report(title, next(steps), total)
    elif _is_interactive():
        with _bar(title, total) as bar:
            yield bar.update
    else:
        yield lambda: None


def _bar(title: str, total: int) -> Any:
    from tqdm import tqdm

    return tqdm(desc=title, total=total, unit="tile", leave=False, delay=_BAR_DELAY_SECONDS)


def _is_interactive() -> bool:
    # A notebook's standard error is ipykernel's stream, which is no terminal but is on screen.
    stream = sys.stderr
    return stream is not None and (
        stream.isatty() or type(stream).__module__.startswith("ipykernel")
    )
