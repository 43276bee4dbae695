"""The context that a page hands to its parts: the workspace, the status line and jobs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from qtpy.QtWidgets import QApplication, QWidget

from napari_cqm.progress import use_monitor
from napari_cqm.viewer.calls import script
from napari_cqm.viewer.display import display_for
from napari_cqm.viewer.jobs import Debouncer, Jobs, Lifetime, describe_error
from napari_cqm.viewer.widgets.controls import button
from napari_cqm.viewer.widgets.messages import Notice, RemedyFinder, Status
from napari_cqm.viewer.workspace import workspace_of


class Context:
    """Everything that is made through it stops when its page closes."""

    def __init__(self, viewer: Any, widget: QWidget, find_remedy: RemedyFinder) -> None:
        self.viewer, self.workspace = viewer, workspace_of(viewer)
        #: The page as a plain widget, to be the parent of timers and dialogs.
        self.widget = widget
        self.lifetime = Lifetime()
        self.display = display_for(viewer, self.lifetime)
        self._find_remedy = find_remedy
        self.jobs = Jobs(widget)
        self.status = self.progress_bar(self.jobs)
        self._report(self.jobs)
        self.python_call = ""
        self.copy_button = button(
            "Copy Python call", "Copy the Python that repeats this in the console.", self._copy_call
        )
        self.copy_button.setEnabled(False)
        self.lifetime.connect(self.display.failed, self.status.fail)
        self._in_use: Sequence[Any] = ()
        self.jobs.busy_changed.connect(self._release_layers)
        self.lifetime.listen(viewer.layers.events.removed, self._on_layer_removed)

    def start_job(
        self, work: Callable[[], Any], on_done: Callable[[Any], object], *layers: Any
    ) -> None:
        """Start work with a progress bar and Cancel. Removing one of these layers stops it."""
        self._in_use = layers
        self.status.say("")
        self.jobs.start(work, on_done)

    def quiet_jobs(self, *, finish_running: bool = False) -> Jobs:
        """A further job queue, with no progress bar, for previews and read-outs."""
        return self._report(Jobs(self.widget, finish_running=finish_running))

    def debounce(self, function: Callable[[], object], delay_ms: int = 0) -> Debouncer:
        """The function as a deferred call, whose errors go to the status line."""
        return Debouncer(self.widget, self.lifetime, self.reporting()(function), delay_ms)

    def notice(self) -> Notice:
        """A further place for messages."""
        return Notice(self.viewer, self.lifetime, self._find_remedy)

    def progress_bar(self, jobs: Jobs) -> Status:
        """A notice that also shows the progress of these jobs."""
        return Status(self.viewer, self.lifetime, self._find_remedy, jobs)

    def set_call(self, *lines: str) -> None:
        """Record the Python that repeats what the page just did; see `viewer.calls`."""
        self.python_call = script(*lines)
        self.copy_button.setEnabled(True)

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Show errors and warnings from quick work on the GUI thread in the status line."""
        try:
            with use_monitor(warn=self.status.warn):
                yield
        except Exception as error:
            self.status.fail(describe_error(error))

    def _report(self, jobs: Jobs) -> Jobs:
        jobs.warned.connect(self.status.warn)
        jobs.failed.connect(self.status.fail)
        self.lifetime.at_end(jobs.cancel)
        return jobs

    def _release_layers(self, busy: bool) -> None:
        if not busy:
            self._in_use = ()

    def _on_layer_removed(self, event: Any) -> None:
        if any(event.value is layer for layer in self._in_use):
            self._in_use = ()
            if self.jobs.busy:
                self.jobs.cancel()
                self.status.warn(f"{event.value.name} was removed, so the work was stopped.")

    def _copy_call(self) -> None:
        QApplication.clipboard().setText(self.python_call)
        self.status.say("Copied. Paste it into napari's console.")
