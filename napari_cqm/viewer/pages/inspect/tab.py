"""The base class of the tabs."""

from typing import TYPE_CHECKING

from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_cqm.viewer.jobs import Jobs
from napari_cqm.viewer.pages.inspect.bands import BandLink
from napari_cqm.viewer.pages.inspect.legend import Legend
from napari_cqm.viewer.pages.inspect.subjects import Subjects
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import scrolling, tight
from napari_cqm.viewer.widgets.messages import Status
from napari_cqm.viewer.widgets.plots import Plot

if TYPE_CHECKING:
    import pandas as pd

NO_CUBE = "Open a cube to see it here."


class Tab(QWidget):
    """A tab of plots that can be exported. Only the tab in view computes."""

    #: For the names of exported files.
    file_stem = ""

    def __init__(self, context: Context, subjects: Subjects, link: BandLink) -> None:
        super().__init__(context.widget)
        self._context, self._viewer = context, context.viewer
        self._subjects, self._link = subjects, link
        content = QWidget()
        tight(QVBoxLayout(self)).addWidget(scrolling(content), 1)
        self.column = tight(QVBoxLayout(content))
        self.column.setContentsMargins(0, 4, 0, 0)

    def enter(self) -> None:
        """Called when the tab comes into view."""

    def frame(self) -> "pd.DataFrame | None":
        """The plotted numbers, or None if there are none."""
        raise NotImplementedError

    def picture_parts(self) -> list[Plot | Legend]:
        """What a saved picture shows, from the top."""
        return []

    def _with_progress(self, jobs: Jobs) -> Status:
        """A progress bar for this tab's own work, so that no tab cancels another's."""
        return self._context.progress_bar(jobs)
