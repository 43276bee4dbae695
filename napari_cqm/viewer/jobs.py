"""Background jobs and deferred calls, and the lifetime that ends them."""

import logging
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from napari_cqm.errors import CqmError
from napari_cqm.progress import Cancelled, use_monitor

_POLL_MILLISECONDS = 5
_LOG = logging.getLogger(__name__)


def describe_error(error: BaseException) -> str:
    """The message for the user. An unexpected error is also logged, with its traceback."""
    if isinstance(error, CqmError):
        return error.message
    if isinstance(error, MemoryError):
        return "There is not enough memory for this. Close other layers or programs."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    _LOG.error("Unexpected error", exc_info=error)
    return f"Unexpected {type(error).__name__}: {error}"


class Lifetime:
    """The cleanup to do when a widget is closed. It holds no Qt object of its own."""

    def __init__(self) -> None:
        self._undo = ExitStack()

    def connect(self, signal: Any, slot: Callable[..., object]) -> None:
        """Connect to a signal of a Qt object that may outlive the widget."""
        connection = signal.connect(slot)
        self.at_end(lambda: QObject.disconnect(connection))

    def listen(self, emitter: Any, callback: Callable[..., object]) -> None:
        """Connect to an event of napari's or of the workspace's until the end."""
        emitter.connect(callback)
        self.at_end(lambda: emitter.disconnect(callback))

    def at_end(self, callback: Callable[[], object]) -> None:
        self._undo.callback(callback)

    def end(self, *_: object) -> None:
        # Qt may already have deleted a control that a callback tidies.
        with suppress(RuntimeError):
            self._undo.close()


class Debouncer(QObject):
    """Answers a burst of requests with one call, and with none once the lifetime has ended."""

    def __init__(
        self, parent: QObject, lifetime: Lifetime, function: Callable[[], object], delay_ms: int = 0
    ) -> None:
        super().__init__(parent)
        self._function, self._alive = function, True
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.setInterval(delay_ms)
        self._timer.timeout.connect(self._call)
        lifetime.at_end(partial(setattr, self, "_alive", False))

    @property
    def pending(self) -> bool:
        return self._alive and bool(self._timer.isActive())

    def request(self) -> None:
        if self._alive:
            self._timer.start()

    def _call(self) -> None:
        if self._alive:
            self._function()


@dataclass
class _Job:
    """Written by its thread and read by the GUI's, so that no Qt call crosses threads."""

    work: Callable[[], Any]
    on_done: Callable[[Any], object]
    cancel: threading.Event = field(default_factory=threading.Event)
    ended: threading.Event = field(default_factory=threading.Event)
    progress: tuple[str, int, int] | None = None
    warnings: list[str] = field(default_factory=list)
    result: Any = None
    error: str | None = None

    def run(self) -> None:
        try:
            with use_monitor(self._report, self.cancel, self.warnings.append):
                self.result = self.work()
        except Cancelled:
            self.cancel.set()
        except Exception as error:
            self.error = describe_error(error)
        finally:
            self.ended.set()

    def _report(self, title: str, done: int, total: int) -> None:
        self.progress = title, done, total


class Jobs(QObject):
    """Runs one job at a time. Only the newest request waits; older ones are dropped.

    A new request cancels the running job, unless `finish_running` is set: that suits a preview,
    which would otherwise never show while a slider moves. Signals and `on_done` come on the GUI
    thread. A cancelled job delivers nothing.
    """

    busy_changed = Signal(bool)
    #: A pass's title, the steps done and the steps in all, which is 0 if unknown.
    progressed = Signal(str, int, int)
    #: A list of warnings, or an error; either may be `Note`. They come after `on_done`.
    warned = Signal(object)
    failed = Signal(object)

    def __init__(self, parent: QObject, *, finish_running: bool = False) -> None:
        super().__init__(parent)
        self._finish_running = finish_running
        self._running: _Job | None = None
        self._waiting: _Job | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        return self._running is not None

    def start(self, work: Callable[[], Any], on_done: Callable[[Any], object]) -> None:
        """Call `work` in a thread, then `on_done` with its result. `work` must not touch Qt."""
        job = _Job(work, on_done)
        if self._running is None:
            self._launch(job)
            self.busy_changed.emit(True)
            return
        if not self._finish_running:
            self._running.cancel.set()
        self._waiting = job

    def cancel(self) -> None:
        """Stop the work at its next tile. It is safe to call after Qt has deleted this object."""
        self._waiting = None
        if self._running is not None:
            self._running.cancel.set()

    def _launch(self, job: _Job) -> None:
        self._running = job
        threading.Thread(target=job.run, name="napari-cqm job", daemon=True).start()
        self._timer.start()

    def _poll(self) -> None:
        job = self._running
        if job is None:
            return
        if not job.ended.is_set():
            progress, job.progress = job.progress, None
            if progress is not None and not job.cancel.is_set():
                self.progressed.emit(*progress)
            return
        self._running, waiting, self._waiting = None, self._waiting, None
        if waiting is None:
            self._timer.stop()
        else:
            self._launch(waiting)
        if not job.cancel.is_set():
            self._deliver(job)
        if not self.busy:
            self.busy_changed.emit(False)

    def _deliver(self, job: _Job) -> None:
        if job.error is None:
            try:
                with use_monitor(warn=job.warnings.append):
                    job.on_done(job.result)
            except Exception as error:
                job.error = describe_error(error)
        if job.error is not None:
            self.failed.emit(job.error)
        elif job.warnings:
            self.warned.emit(list(dict.fromkeys(job.warnings)))


def is_working(parent: QObject) -> bool:
    """Whether anything inside this object has a job running or a call pending."""
    return any(jobs.busy for jobs in parent.findChildren(Jobs)) or any(
        call.pending for call in parent.findChildren(Debouncer)
    )
