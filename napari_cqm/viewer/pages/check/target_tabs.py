"""The Chart and Edge tabs, which measure a target that the user marks on the canvas."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtWidgets import QFileDialog, QTextBrowser

from napari_cqm.checks.chart import check_chart
from napari_cqm.checks.edge import edge_sharpness
from napari_cqm.errors import CqmError
from napari_cqm.inspection.places import points_of
from napari_cqm.io.layers import Drawing, to_world
from napari_cqm.metadata.position import transform_points
from napari_cqm.notes import Note
from napari_cqm.options import Option
from napari_cqm.results.table import Table
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layers import cube_of
from napari_cqm.viewer.pages.check.tab import CheckTab
from napari_cqm.viewer.pages.inspect.marks import Marks
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, combo, row
from napari_cqm.viewer.widgets.forms import OptionForm
from napari_cqm.viewer.widgets.tables import TableView

_GRID = Option("grid", "Rows, columns", "The chart's patches.", "int", minimum=2, count=2)
_OTHER = "Other spectra…"


class _TargetTab(CheckTab):
    """Checks by itself as soon as the target is marked."""

    #: What to do on the canvas, and how many points or shapes that makes.
    prompt: str
    count: int

    def __init__(self, context: Context, label: str) -> None:
        super().__init__(context)
        self.mark_button = button(label, self.prompt, self.mark)
        self.text = QTextBrowser()
        self.target: Any = None
        self._run_later = context.debounce(self._run_if_marked, 50)

    def new_target(self) -> Any:
        """Add an empty layer, ready to be drawn on."""
        raise NotImplementedError

    def mark(self) -> None:
        viewer = self.context.viewer
        if self.target in viewer.layers:
            viewer.layers.remove(self.target)
        self.target = self.new_target()
        self.context.lifetime.listen(self.target.events.data, self._on_drawn)
        self.context.status.say(self.prompt)

    def marked_data(self, argument: str) -> Any:
        if self.target not in self.context.viewer.layers or len(self.target.data) != self.count:
            raise CqmError(Note(self.prompt, argument=argument))
        return self.target

    def _on_drawn(self, event: Any) -> None:
        # napari also reports the start of a change, before the drag has ended.
        if not str(getattr(event, "action", "")).endswith("ing"):
            self._run_later.request()

    def _run_if_marked(self) -> None:
        if len(self.target.data) == self.count:
            self.target.mode = "select"
            self.run()


class ChartTab(_TargetTab):
    prompt, count = "Click the center of each of the chart's four corner patches.", 4

    def __init__(self, context: Context) -> None:
        super().__init__(context, "Mark corners")
        self.spectra = combo(
            "The true spectra: a table of wavelengths, and a column for each patch."
        )
        self.spectra.addItem("ColorChecker", "ColorChecker")
        self.spectra.addItem(_OTHER)
        self.spectra.activated.connect(self._on_spectra)
        self.grid = OptionForm("Chart", [_GRID], {"grid": (4, 6)})
        self.grid.hide()
        self.table = TableView(context, scrolls=True)
        self.table.currentCellChanged.connect(lambda patch, *_: self._show_patch(patch))
        self._rings = Marks(context)
        self.column.addWidget(row(self.mark_button, self.spectra))
        self.column.addWidget(self.grid)
        for part, stretch in ((self.text, 3), (self.table, 2), (self.plot, 3)):
            self.column.addWidget(part, stretch)

    def new_target(self) -> Any:
        viewer = self.context.viewer
        size = np.ptp(viewer.layers.extent.world[:, -2:], axis=0).max() / 80
        layer = viewer.add_points(name="Chart corners", ndim=2, size=size, face_color="yellow")
        layer.mode = "add"
        return layer

    def plan(self, layer: Any) -> tuple[Callable[[], Any], Code]:
        corners = points_of(self.marked_data("corners"), layer).round(1).tolist()
        options: dict[str, Any] = {}
        if self.spectra.currentIndex():
            options = {
                "spectra": self.spectra.currentData(),
                "grid": tuple(self.grid.value("grid")),
            }
        code = call("check_chart", layer, corners, **options)
        return partial(check_chart, cube_of(layer), corners, **options), code

    def show_result(self) -> None:
        chart = self.result
        self.table.setVisible(chart is not None)
        self.plot.setVisible(chart is not None)
        if chart is None:
            self.text.setPlainText(
                "Press Mark corners to compare a color chart with its true colors."
            )
            self._rings.show([])
            return
        self.text.setPlainText(
            "\n".join([*chart.sentences, *(each.problem for each in chart.notes)])
        )
        table = chart.to_table()
        self.table.show_table(Table(table.header, table.rows), chart.to_frame())
        worst = int(np.nan_to_num(chart.delta_e).argmax())
        self.table.setCurrentCell(worst, 0)
        self._show_patch(worst)

    def _show_patch(self, patch: int) -> None:
        self.plot.clear()
        if (chart := self.result) is None or patch < 0:
            return
        for index, (name, cube) in enumerate(
            {"Measured": chart.measured, "True": chart.expected}.items()
        ):
            self.plot.curve(
                cube.wavelengths,
                cube.source.read().reshape(cube.shape[0], -1)[:, patch],
                index,
                name,
            )
        self.plot.set_labels(f"{chart.names[patch]}: wavelength (nm)", "Reflectance")
        place = transform_points(to_world(self.context.workspace.reference), chart.centers[patch])
        self._rings.show([(place, self.plot.color(0))])

    def _on_spectra(self, index: int) -> None:
        if self.spectra.itemText(index) == _OTHER:
            path = QFileDialog.getOpenFileName(self, "Open the chart's true spectra")[0]
            if path:
                self.spectra.insertItem(index, Path(path).name, path)
            self.spectra.setCurrentIndex(index if path else 0)
        self.grid.setVisible(self.spectra.currentIndex() > 0)


class EdgeTab(_TargetTab):
    prompt, count = "Drag a rectangle over one straight edge with a slant of about 5°.", 1

    def __init__(self, context: Context) -> None:
        super().__init__(context, "Draw over an edge")
        self.column.addWidget(self.mark_button)
        self.column.addWidget(self.text, 1)
        self.column.addWidget(self.plot, 1)

    def new_target(self) -> Any:
        layer = self.context.viewer.add_shapes(
            name="Edge", ndim=2, edge_color="yellow", face_color="transparent"
        )
        layer.mode = "add_rectangle"
        return layer

    def plan(self, layer: Any) -> tuple[Callable[[], Any], Code]:
        region = self.marked_data("region")
        work = partial(edge_sharpness, cube_of(layer), Drawing.of(region, layer))
        return work, call("edge_sharpness", layer, region)

    def show_result(self) -> None:
        self.plot.clear()
        self.plot.setVisible(self.result is not None)
        if self.result is None:
            self.text.setPlainText("Press Draw over an edge to measure the focus of each band.")
            return
        meaning = "MTF50 is the fineness of detail that keeps half its contrast. Higher is sharper."
        self.text.setPlainText(f"{self.result}\n{meaning}")
        self.plot_by_band(self.result.cube, self.result.mtf50, "MTF50")
