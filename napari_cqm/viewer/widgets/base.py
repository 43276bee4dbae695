"""What every page has: the workspace, a header, a scrolling body, a status line and jobs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, ClassVar

from qtpy.QtCore import QEvent, QSize, QTimer
from qtpy.QtWidgets import QApplication, QSizePolicy, QVBoxLayout, QWidget

from napari_cqm.progress import monitored
from napari_cqm.results.result import Comparison
from napari_cqm.viewer.calls import script
from napari_cqm.viewer.jobs import Jobs, describe_error
from napari_cqm.viewer.layers import guard_canvas, move_slider_into
from napari_cqm.viewer.panel import PAGES, open_page, take_over_panel
from napari_cqm.viewer.show import show_map
from napari_cqm.viewer.warm_up import start_warm_up
from napari_cqm.viewer.widgets.controls import button, ignore_wheel, scrolling, tight
from napari_cqm.viewer.widgets.header import Header
from napari_cqm.viewer.widgets.messages import Remedy, Status
from napari_cqm.viewer.workspace import workspace_of

DOCK_WIDTH = 380


class Lifetime:
    """What to undo when a widget is closed. It holds no Qt object of its own."""

    def __init__(self) -> None:
        self._undo = ExitStack()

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


class Debouncer:
    """Answers a burst of requests with one call, and with none after its page has closed."""

    def __init__(
        self, page: "CqmWidget", function: Callable[[], object], delay_ms: int = 0
    ) -> None:
        self._page, self._function, self._open = page, function, True
        self._timer = QTimer(page)
        self._timer.setSingleShot(True)
        self._timer.setInterval(delay_ms)
        self._timer.timeout.connect(self._call)
        page.lifetime.at_end(partial(setattr, self, "_open", False))

    def request(self) -> None:
        self._timer.start()

    def _call(self) -> None:
        if self._open:
            with self._page.reporting():
                self._function()


class CqmWidget(QWidget):
    """A page of the workbench. `pages.py` says how to add one.

    A page reads the chosen layers from `workspace`, and follows it with ``lifetime.listen``. It
    puts its controls in `body`, which scrolls, and what must stay in view in `footer`, among them
    `copy_button`. `start_job` is for work that the user starts: it shows progress and Cancel.
    """

    #: Which of "reference", "test" and "region" the header lets the user choose.
    roles: ClassVar[Sequence[str]] = ()
    #: Whether an empty viewer should prompt the user to open a cube.
    needs_layers: ClassVar[bool] = True

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari hands plugins a proxy, which would wrap every layer and defeat `is`.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        guard_canvas(self.viewer)
        start_warm_up()
        self.workspace = workspace_of(self.viewer)
        self.lifetime = Lifetime()
        #: The page's own buttons for `Note` messages, by argument. Others lead to a page.
        self.remedies: Mapping[str, Remedy] = {}
        self.jobs = Jobs(self)
        self._in_use: Sequence[Any] = ()
        self.status = Status(self, self.jobs)
        self._adopt(self.jobs)
        self.jobs.busy_changed.connect(self._release_layers)
        self.python_call = ""
        self.copy_button = button(
            "Copy Python call", "Copy the Python that repeats this in the console.", self._copy_call
        )
        self.copy_button.setEnabled(False)

        content = QWidget()
        self.body = tight(QVBoxLayout(content))
        self.scroll_area = scrolling(content)
        self.footer = tight(QVBoxLayout())
        layout = tight(QVBoxLayout(self))
        layout.setContentsMargins(6, 4, 6, 4)
        self.header = Header(self)
        layout.setMenuBar(self.header)
        layout.addWidget(self.scroll_area, 1)
        layout.addLayout(self.footer)
        layout.addWidget(self.status)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setMinimumWidth(DOCK_WIDTH)
        self.destroyed.connect(self.lifetime.end)

        # Not at once, as napari may be partway through removing several layers.
        self._map_update = Debouncer(self, lambda: show_map(self.viewer, self.workspace.picked))
        self.lifetime.listen(self.workspace.picked_changed, self._map_update.request)
        self.lifetime.listen(self.viewer.layers.events.inserted, self._on_layer_added)
        self.lifetime.listen(self.viewer.layers.events.removed, self._on_layer_removed)

    def start_job(
        self, work: Callable[[], Any], on_done: Callable[[Any], object], *layers: Any
    ) -> None:
        """Start work in the background. It is stopped if one of these layers is removed."""
        self._in_use = layers
        self.status.say("")
        self.jobs.start(work, on_done)

    def remedy_for(self, argument: str) -> Remedy | None:
        """The button that leads to the control for an argument, if there is such a control."""
        if argument in self.remedies:
            return self.remedies[argument]
        for page in PAGES:
            if argument in page.fixes:
                turn = partial(open_page, self.viewer, page.name)
                return Remedy(f"Go to {page.name}", None if page.shows(self) else turn)
        return None

    def reported(self) -> Any:
        """What the Report button saves, or None. By default it is the pair's scores."""
        scores = filter(self.workspace.is_of_pair, self.workspace.scores)
        return Comparison({s.label: s.result for s in scores if s.reference}) or None

    def quiet_jobs(self, *, finish_running: bool = False) -> Jobs:
        """Another line of work, with no progress bar, for previews and read-outs."""
        return self._adopt(Jobs(self, finish_running=finish_running))

    def set_call(self, *lines: str) -> None:
        """Record the Python that repeats what the widget just did; see `viewer.calls`."""
        self.python_call = script(*lines)
        self.copy_button.setEnabled(True)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Show an error or a warning from quick work on the GUI thread in the status line."""
        try:
            with monitored(warn=self.status.warn):
                yield
        except Exception as error:
            self.status.fail(describe_error(error))

    def sizeHint(self) -> QSize:
        return QSize(DOCK_WIDTH, 600)

    def minimumSizeHint(self) -> QSize:
        # Two pages are docked for a moment as one follows another, and must not grow the window.
        return QSize(DOCK_WIDTH, 200)

    def showEvent(self, event: QEvent) -> None:
        ignore_wheel(self)
        take_over_panel(self)
        super().showEvent(event)

    def enterEvent(self, event: QEvent) -> None:
        # The page may have gained controls.
        ignore_wheel(self)
        super().enterEvent(event)

    def changeEvent(self, event: QEvent) -> None:
        # Closing a dock takes its widget out, and neither closes nor deletes it.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.lifetime.end()
        super().changeEvent(event)

    def closeEvent(self, event: QEvent) -> None:
        self.lifetime.end()
        super().closeEvent(event)

    def _release_layers(self, busy: bool) -> None:
        if not busy:
            self._in_use = ()

    def _on_layer_added(self, event: Any) -> None:
        move_slider_into(self.viewer, event.value)

    def _on_layer_removed(self, event: Any) -> None:
        if any(event.value is layer for layer in self._in_use):
            self._in_use = ()
            if self.jobs.busy:
                self.jobs.cancel()
                self.status.warn(f"{event.value.name} was removed, so the work was stopped.")

    def _adopt(self, jobs: Jobs) -> Jobs:
        jobs.warned.connect(self.status.warn)
        jobs.failed.connect(self.status.fail)
        self.lifetime.at_end(jobs.cancel)
        return jobs

    def _copy_call(self) -> None:
        QApplication.clipboard().setText(self.python_call)
        self.status.say("Copied. Paste it into napari's console.")
