"""The Changes page: outlines on the picture, and a list whose rows zoom, flicker and plot."""

import html
import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Shapes
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import QCheckBox, QLineEdit, QPlainTextEdit, QTextBrowser, QVBoxLayout, QWidget

from napari_cqm.errors import suppress_notes
from napari_cqm.inspection.changes.find import find_changes
from napari_cqm.inspection.changes.result import Changes, Patch, has_color, time_axis, time_series
from napari_cqm.io.layers import Drawing, to_world
from napari_cqm.reports.changes import close_up, surroundings
from napari_cqm.results.table import Table, number_cell
from napari_cqm.sources import Array
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.camera import zoom_to
from napari_cqm.viewer.captions import set_caption
from napari_cqm.viewer.layer_data import as_preview, layer_name, picture_data
from napari_cqm.viewer.layers import cube_of, find_layer, placement, put_on_top, remove_layer
from napari_cqm.viewer.panel import open_page
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import (
    button,
    combo,
    plain_label,
    row,
    shrinking_tabs,
    tight,
)
from napari_cqm.viewer.widgets.header import PAIR_AND_REGION
from napari_cqm.viewer.widgets.messages import Remedy
from napari_cqm.viewer.widgets.plots import Plot
from napari_cqm.viewer.widgets.tables import TableView

FLICKER_SLOT = "flicker"
_FLICKER_MS, _FLICKER_PIXELS, _ZOOM_MARGIN = 600, 2**19, 2
# Filling a polygon with more corners than this would stall napari.
_MOST_CORNERS = 200
_MOST_LINES = 6
_REGION_USES = {
    "regions": "Measure the region too",
    "stable": "The region has not changed",
    "mask": "Leave out all but the region",
}


class ChangesCanvas:
    """The outlines, and the close-up that flickers. Both lie on the reference."""

    def __init__(self, context: Context) -> None:
        self._context, self._viewer, self._jobs = context, context.viewer, context.quiet_jobs()
        self.outlines: Any = None
        self._covering: list[Any] = []
        self._frames: Iterator[tuple[str, Array]] = iter(())
        self.timer = QTimer(context.widget)
        self.timer.timeout.connect(self._next_frame)
        context.lifetime.at_end(self.release)

    def outline(self, found: Changes | None) -> None:
        """Replace the outlines, unless the user has made a region of them."""
        workspace = self._context.workspace
        if self.outlines in self._viewer.layers and self.outlines is not workspace.region:
            self._viewer.layers.remove(self.outlines)
        self.outlines = None
        if found is None or not found.patches:
            return
        corners = [patch.outline for patch in found.patches]
        style = {"color": "cyan", "size": 10, "anchor": "upper_right"}
        self.outlines = Shapes(
            [c if len(c) <= _MOST_CORNERS else np.vstack([c, c[:1]]) for c in corners],
            shape_type=["polygon" if len(c) <= _MOST_CORNERS else "path" for c in corners],
            edge_width=[max(0.6, min(np.ptp(c, axis=0)) / 120) for c in corners],
            edge_color="cyan",
            face_color="transparent",
            opacity=1,
            text={"string": [str(patch.number) for patch in found.patches], **style},
            name=layer_name("changes", workspace.reference.name),
            **placement(workspace.reference, 2),
        )
        self._viewer.add_layer(self.outlines)

    def uncover(self) -> None:
        """Hide the images over the reference: a test that is not aligned would misplace them."""
        reference, layers = self._context.workspace.reference, self._viewer.layers
        pictures = self._context.display.color.layers
        reference.visible = True
        for layer in list(layers)[layers.index(reference) + 1 :]:
            if isinstance(layer, Image) and layer.visible and layer not in pictures:
                layer.visible = False
                self._covering.append(layer)

    def flicker(self, found: Changes, patch: Patch) -> None:
        box = surroundings(patch, found.labels.shape, 2 * _ZOOM_MARGIN)
        self._jobs.start(
            partial(close_up, found, box, _FLICKER_PIXELS), partial(self._start, found, box)
        )

    def stop(self) -> None:
        self._jobs.cancel()
        self.timer.stop()
        remove_layer(self._viewer, FLICKER_SLOT)
        set_caption(self._viewer, FLICKER_SLOT, None)

    def release(self) -> None:
        """Leave the images as they were."""
        self.stop()
        while self._covering:
            self._covering.pop().visible = True

    def _start(self, found: Changes, box: Any, made: tuple[list[Array], int]) -> None:
        (pictures, step), reference = made, self._context.workspace.reference
        if reference is None:
            return
        contents = [as_preview(picture_data(each, "Flicker", step)) for each in pictures]
        selected = list(self._viewer.layers.selection)
        layer = put_on_top(self._viewer, contents[0], like=reference, slot=FLICKER_SLOT)
        self._viewer.layers.selection = [each for each in selected if each in self._viewer.layers]
        moved = np.eye(3)
        moved[:2, 2] = to_world(reference)[:2, :2] @ [box[0].start, box[1].start]
        layer.affine = moved @ layer.affine.affine_matrix
        names = [f"Before: {reference.name}", *(f"After: {name}" for name in found.surveys)]
        self._frames = itertools.cycle(zip(names, (each.data for each in contents), strict=True))
        self._next_frame()
        self.timer.start(_FLICKER_MS)

    def _next_frame(self) -> None:
        if (layer := find_layer(self._viewer, FLICKER_SLOT)) is None:
            self.stop()
            return
        name, layer.data = next(self._frames)
        set_caption(self._viewer, FLICKER_SLOT, name)


class ChangesWidget(CqmWidget):
    """Finds where an object changed between captures."""

    roles = {**PAIR_AND_REGION, "reference": "Before", "test": "After"}  # noqa: RUF012
    scrolls = False

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.changes: Changes | None = None
        #: The patch of each row of the table, and the one that is zoomed to.
        self.listed: tuple[Patch, ...] = ()
        self.patch: Patch | None = None
        self.canvas = ChangesCanvas(self.context)
        self.region_use = combo(
            "Mark what cannot have changed, such as a chart, to find a change of the whole object."
        )
        for keyword, text in _REGION_USES.items():
            self.region_use.addItem(text, keyword)
        self.finding, self.limits = plain_label(), QTextBrowser()
        self.table = TableView(self.context, scrolls=True)
        self.spectra, self.series = Plot(self.context, height=60), Plot(self.context, height=60)
        self.title, self.remarks = QLineEdit(), QPlainTextEdit()
        self.title.setPlaceholderText("The object's name")
        self.remarks.setPlaceholderText("Your own notes")
        self.flicker_box = QCheckBox("Flicker")
        self.flicker_box.setChecked(True)
        self.flicker_box.setToolTip("Show the captures in turn, under the first one's light.")
        self.run_button = button("Find changes", "Align the captures and search them.", self.run)
        self.whole_button = button("Whole image", "Zoom out again.", self.zoom_out)
        self.report_button = button(
            "Save a report…", "One file that any browser opens.", self.header.files.save_report
        )
        self.remedies = {
            "align": Remedy("Search without aligning", partial(self.run, align=False)),
            "mostly_different": Remedy("Paint what has not changed", self._paint_stable),
            "guessed_range": Remedy("Go to Prepare", partial(open_page, self.viewer, "Prepare")),
        }
        self._lay_out()
        self.table.currentCellChanged.connect(self.context.debounce(self._on_row).request)
        self.table.cellClicked.connect(self._on_click)
        self.flicker_box.toggled.connect(lambda: self._flicker())
        for plot in (self.spectra, self.series):
            plot.restyled.connect(self._plot)
        # Layers cannot be removed while napari is still changing its list.
        self._clear = self.context.debounce(lambda: None if self.changes else self._show(None))
        self.lifetime.listen(self.workspace.cubes_changed, self._forget)
        self.lifetime.listen(self.workspace.region_changed, self._on_region)
        self._show(None)
        self._forget()
        self._on_region()

    def run(self, *, align: bool = True) -> None:
        """Search the chosen captures, in the background."""
        workspace = self.workspace
        with self.context.reporting():
            workspace.choose()
            reference, tests, region = workspace.reference, workspace.tests, workspace.region
            use = {} if region is None else {self.region_use.currentData(): region}
            drawn: dict[str, Any] = {key: Drawing.of(each, reference) for key, each in use.items()}
            named = {layer.name: layer for layer in tests}
            code = call("find_changes", reference, named, align=None if align else False, **use)
            cubes = cube_of(reference), {name: cube_of(layer) for name, layer in named.items()}

            def work() -> Changes:
                with suppress_notes():
                    return find_changes(*cubes, align=align, **drawn)

            def done(found: Changes) -> None:
                self.context.set_call(f"changes = {code}", "print(changes)")
                self._show(found)
                self.status.warn(found.notes)

            self.context.start_job(work, done, reference, *tests)

    def zoom_out(self) -> None:
        if self.changes is not None:
            self.patch = None
            self.table.setCurrentCell(-1, -1)
            self.canvas.stop()
            height, width = self.changes.labels.shape
            zoom_to(self.viewer, self.workspace.reference, np.s_[0:height, 0:width], 1.05)

    def report_subject(self) -> Any:
        from napari_cqm.reports.save import report_contents

        texts = self.title.text().strip() or None, self.remarks.toPlainText()
        return self.changes and partial(report_contents, self.changes, *texts)

    def showEvent(self, event: QEvent) -> None:
        super().showEvent(event)
        if self.changes is not None:
            self.canvas.uncover()

    def hideEvent(self, event: QEvent) -> None:
        self.canvas.release()
        super().hideEvent(event)

    def _lay_out(self) -> None:
        self.tabs = shrinking_tabs()
        for title, parts in {
            "Limits": (self.limits,),
            "Spectra": (self.spectra,),
            "Over time": (self.series,),
            "Report": (self.title, self.remarks, self.report_button),
        }.items():
            layout = tight(QVBoxLayout(tab := QWidget()))
            for part in parts:
                layout.addWidget(part)
            self.tabs.addTab(tab, title)
        self.tabs.setMinimumHeight(150)
        for part in (self.region_use, self.finding, self.table):
            self.body.addWidget(part)
        self.body.addWidget(self.tabs, 1)
        self.footer.addWidget(row(self.run_button, self.whole_button, self.flicker_box))

    def _on_region(self) -> None:
        self.region_use.setVisible(self.workspace.region is not None)

    def _paint_stable(self) -> None:
        self.region_use.setCurrentIndex(self.region_use.findData("stable"))
        self.header.paint_button.click()

    def _forget(self) -> None:
        """What was found is of other cubes now."""
        self.jobs.cancel()
        self.changes, self.listed = None, ()
        self._clear.request()
        self.status.say("")
        self.run_button.setEnabled(bool(self.workspace.tests))

    def _show(self, found: Changes | None) -> None:
        self.changes, self.patch = found, None
        self.listed = () if found is None else (*found.patches, *found.regions)
        self.canvas.release()
        self.canvas.outline(found)
        for control in (self.whole_button, self.flicker_box):
            control.setEnabled(bool(self.listed))
        self.report_button.setEnabled(found is not None)
        self.table.setVisible(bool(self.listed))
        self.tabs.setTabVisible(1, bool(self.listed))
        self.tabs.setTabVisible(2, bool(found and self.listed and len(found.surveys) > 1))
        self.tabs.setCurrentIndex(0)
        if found is None:
            self.finding.setText("Choose two captures of one object. More adds further dates.")
            self.limits.setPlainText("What the search could and could not see will be listed here.")
            return
        self.finding.setText(found.finding)
        surveys = found.surveys.items()
        aligned = [f"{name}: {each.alignment}" for name, each in surveys if each.alignment]
        lines = (html.escape(line) for line in (*found.sentences, *aligned))
        self.limits.setHtml("".join(f"<p style='margin: 0 0 5px 0'>{line}</p>" for line in lines))
        self.table.show_table(_short_table(found), found.to_frame())
        self.display.suggest_color()
        if self.isVisible():
            self.canvas.uncover()
        self._plot()

    def _on_click(self, index: int) -> None:
        # The click may have been in the table's own window.
        if index < len(self.listed):
            self.table.selectRow(index)
            self._go_to(self.listed[index])

    def _on_row(self) -> None:
        index = self.table.currentRow()
        if 0 <= index < len(self.listed) and self.listed[index] is not self.patch:
            self._go_to(self.listed[index])

    def _go_to(self, patch: Patch) -> None:
        if self.changes is None:
            return
        self.patch = patch
        box = surroundings(patch, self.changes.labels.shape, _ZOOM_MARGIN)
        zoom_to(self.viewer, self.workspace.reference, box, 1)
        if self.tabs.currentIndex() == 0:
            self.tabs.setCurrentIndex(1)
        self._plot()
        self._flicker()

    def _flicker(self) -> None:
        if self.changes and self.patch and self.flicker_box.isChecked():
            self.canvas.flicker(self.changes, self.patch)
        else:
            self.canvas.stop()

    def _plot(self) -> None:
        self.spectra.clear()
        self.series.clear()
        if (found := self.changes) is None or not self.listed:
            return
        patch, known = self.patch or self.listed[0], found.reference.wavelengths
        x = np.arange(found.reference.shape[0]) if known is None else known
        order, dots = np.argsort(x), {"symbol": "o", "symbolSize": 5}
        spectra = [("Before", patch.changes[patch.strongest].before)]
        spectra += [(name, change.after) for name, change in patch.changes.items()]
        for index, (name, values) in enumerate(spectra):
            name = "After" if index and len(spectra) == 2 else name
            self.spectra.curve(x[order], values[order], index, name, **(dots if len(x) < 4 else {}))
        self.spectra.set_labels("Band" if known is None else "Wavelength (nm)", patch.name.title())
        for index, each in enumerate(dict.fromkeys([patch, *self.listed[:_MOST_LINES]])):
            self.series.curve(*time_series(found, each), index, each.name, **dots)
        for plot in (self.spectra, self.series):
            # Reflectance and change both tend to rise toward the right.
            plot.getPlotItem().legend.setOffset((2, 2))
        self.series.set_labels(time_axis(found)[0].capitalize(), _size_label(found))


def _size_label(found: Changes) -> str:
    return "ΔE00" if has_color(found) else "Change, %"


def _short_table(found: Changes) -> Table:
    """A row for each patch, at its strongest."""
    rows, notes = [], []
    for patch in (*found.patches, *found.regions):
        change = patch.changes[patch.strongest]
        size = change.delta_e if has_color(found) else 100 * change.relative_change
        numbers = number_cell(change.strength, 1), number_cell(size, 1)
        rows.append([patch.name, patch.area, *numbers, change.description])
        notes.append([change.doubt] if change.doubt else [])
    return Table(["", "Pixels", "Strength", _size_label(found), "Now"], rows, notes=notes)
