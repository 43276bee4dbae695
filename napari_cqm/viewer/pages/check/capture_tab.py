"""The Capture tab: the findings, and the SNR of each band."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QPushButton, QStackedWidget, QWidget

from napari_cqm.checks.capture import check_capture
from napari_cqm.checks.findings import LIMITS, describe_bands
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.layers import Drawing
from napari_cqm.options import Option
from napari_cqm.results.finding import Finding
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.camera import go_to_band, zoom_to
from napari_cqm.viewer.layers import bring_into_view, cube_of, is_region_layer, store_cube
from napari_cqm.viewer.pages.check.tab import CheckTab
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import (
    button,
    column,
    form,
    heading,
    plain_label,
    plain_tip,
    row,
    scrolling,
)
from napari_cqm.viewer.widgets.forms import OptionForm
from napari_cqm.viewer.widgets.pickers import LayerPicker

_LABELS = {
    "saturated": ("Most saturated", "The largest fraction of any band that may be saturated."),
    "snr": ("Least SNR", "The lowest signal-to-noise ratio allowed in the median band."),
    "stripes": ("Most stripes", "The largest spread of the columns' gains, as a fraction."),
    "band_shift": ("Most band shift", "How far a band may lie from the others, in pixels."),
    "dead_columns": ("Most dead columns", "How many columns may be dead, stuck or hot."),
}
_LIMITS = [Option(name, *words, minimum=0) for name, words in _LABELS.items()]
_PROMPT = (
    "Press Check to look for saturation, noise, bad bands, dead columns, stripes and band shift."
)


class CaptureTab(CheckTab):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.white, self.dark = (
            LayerPicker(context, f"The {name} reference.", none_text="Look beside the file")
            for name in ("white", "dark")
        )
        self.region = LayerPicker(
            context, "Check only this area.", is_region_layer, none_text="Whole image"
        )
        self.limits = OptionForm(
            "Limits", _LIMITS, {name: LIMITS[name].default for name in _LABELS}
        )
        self.limits.set_entries(context.workspace.settings.get("limits", {}))
        self.verdict = heading("")
        self.verdict.setWordWrap(True)
        self.options_button = button("Options", "References, a region and your limits.", self._turn)
        self.options_button.setCheckable(True)
        self.options_button.setFixedWidth(68)
        #: The findings' buttons, by cause.
        self.buttons: dict[str, QPushButton] = {}
        self.findings = scrolling(QWidget())
        fields = form(choices := QWidget())
        for label, picker in (("White", self.white), ("Dark", self.dark), ("Region", self.region)):
            fields.addRow(label, picker)
        self._stack = QStackedWidget()
        self._stack.addWidget(self.findings)
        self._stack.addWidget(scrolling(column(choices, self.limits)))
        self.plot.setToolTip(plain_tip("Click a band to mark it as bad, and again to undo that."))
        self.plot.scene().sigMouseClicked.connect(self._on_click)
        self._places = np.empty(0)
        self.column.addWidget(row(self.verdict, self.options_button))
        self.column.addWidget(self._stack, 2)
        self.column.addWidget(self.plot, 1)

    def plan(self, layer: Any) -> tuple[Callable[[], Any], Code]:
        layers = {"white": self.white.layer, "dark": self.dark.layer}
        cubes = {role: cube_of(each) for role, each in layers.items() if each is not None}
        region, limits = self.region.layer, self.limits.values()
        self.context.workspace.settings["limits"] = self.limits.entries()
        self.options_button.setChecked(False)
        self._turn()
        options: dict[str, Any] = {**cubes, "limits": limits}
        options["mask"] = None if region is None else Drawing.of(region, layer)
        code = call("check_capture", layer, **layers, mask=region, limits=limits or None)
        return partial(check_capture, cube_of(layer), **options), code

    def show_result(self) -> None:
        health, self.buttons = self.result, {}
        self.plot.clear()
        self.plot.setVisible(health is not None)
        self.verdict.setText("" if health is None else health.verdict)
        if health is None:
            self.findings.setWidget(column(plain_label(_PROMPT)))
            return
        remarks = map(plain_label, [*health.doubts, *(note.problem for note in health.notes)])
        self.findings.setWidget(column(*map(self._finding_row, health.findings), *remarks))
        self._places = self.plot_by_band(health.cube, health.snr, "SNR")
        pen = pg.mkPen(self.plot.color(6), style=Qt.PenStyle.DashLine)
        for place in self._places[~cube_of(self.context.workspace.reference).good_bands]:
            self.plot.addItem(pg.InfiniteLine(place, pen=pen))

    def mark_bands(self, bands: Any, *, bad: bool = True) -> None:
        """Mark bands of the chosen cube as bad, or as good again."""
        layer = self.context.workspace.reference
        with self.context.reporting():
            cube = cube_of(layer)
            marks = ~cube.good_bands
            marks[list(bands)] = bad
            store_cube(layer, as_cube(as_cube(cube, bad_bands=False), bad_bands=marks))
            self.context.set_call(
                f"cube = {call('as_cube', layer, bad_bands=np.flatnonzero(marks).tolist())}"
            )
            words = describe_bands(cube, bands)
            self.context.status.say(
                f"Marked {words} as {'bad' if bad else 'good'}. Saving the cube keeps that."
            )
            self.show_result()

    def show_finding(self, finding: Finding) -> None:
        """Put a finding's worst band and its place on the canvas."""
        viewer, layer = self.context.viewer, self.context.workspace.reference
        if finding.bands:
            self.context.display.set_color(False)
            go_to_band(viewer, layer, finding.bands[0])
        if not self.context.display.in_color:
            bring_into_view(viewer, layer)
        _, height, width = self.result.cube.shape
        whole = slice(0, height), slice(0, width)
        zoom_to(
            viewer,
            layer,
            finding.place or whole,
            2 if finding.place and finding.place[0] != whole[0] else 1.05,
        )

    def _finding_row(self, finding: Finding) -> QWidget:
        note, controls = finding.text, []
        if finding.bands or finding.place:
            controls.append(
                button("Show", "Show it on the canvas.", partial(self.show_finding, finding))
            )
            self.buttons[finding.cause] = controls[0]
        if finding.cause == "bad_bands":
            controls.append(
                button("Mark", "Mark them as bad bands.", partial(self.mark_bands, finding.bands))
            )
            self.buttons["mark"] = controls[-1]
        side = column(*controls)
        side.setFixedWidth(54)
        # Advice that names an argument is for Python.
        text = note.problem if note.argument else str(note)
        return row(plain_label(f"{'✖' if finding.failed else '•'} {text}"), side)

    def _turn(self) -> None:
        self._stack.setCurrentIndex(int(self.options_button.isChecked()))

    def _on_click(self, event: Any) -> None:
        view = self.plot.getPlotItem().vb
        if self.result is not None and view.sceneBoundingRect().contains(event.scenePos()):
            band = int(np.abs(self._places - view.mapSceneToView(event.scenePos()).x()).argmin())
            self.mark_bands([band], bad=cube_of(self.context.workspace.reference).good_bands[band])
