"""The Check page's tabs, and the button that runs the one in front."""

from typing import Any

from napari_cqm.viewer.pages.check.capture_tab import CaptureTab
from napari_cqm.viewer.pages.check.target_tabs import ChartTab, EdgeTab
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import button, shrinking_tabs
from napari_cqm.viewer.widgets.header import ONE_CUBE
from napari_cqm.viewer.widgets.messages import Remedy


class CheckWidget(CqmWidget):
    """Says whether one capture is any good."""

    roles = ONE_CUBE
    scrolls = False

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.capture = CaptureTab(self.context)
        self.chart, self.edge = ChartTab(self.context), EdgeTab(self.context)
        self.remedies = {
            "corners": Remedy("Mark again", self.chart.mark),
            "region": Remedy("Draw again", self.edge.mark),
            "grid": Remedy("", None),
        }
        self.tabs = shrinking_tabs()
        for tab, title in ((self.capture, "Capture"), (self.chart, "Chart"), (self.edge, "Edge")):
            self.tabs.addTab(tab, title)
        self.run_button = button("Check", "Check what this tab is about.", self.run)
        self.body.addWidget(self.tabs, 1)
        self.footer.addWidget(self.run_button)
        self.lifetime.listen(self.workspace.cubes_changed, self._on_cubes)
        self._on_cubes()

    def run(self) -> None:
        """Run the check of the tab in front, in the background."""
        self.tabs.currentWidget().run()

    def report_subject(self) -> Any:
        return self.tabs.currentWidget().result

    def _on_cubes(self) -> None:
        self.run_button.setEnabled(self.workspace.reference is not None)
        with self.context.reporting():
            for tab in (self.capture, self.chart, self.edge):
                tab.follow_cube()
