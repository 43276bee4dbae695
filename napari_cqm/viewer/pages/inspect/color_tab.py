"""True color under a chosen light, or false color from three wavelengths."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDoubleSpinBox, QSlider

from napari_cqm.color import cie
from napari_cqm.color.spectra import why_no_color
from napari_cqm.cube import Cube, replace_cube
from napari_cqm.rendering.palettes import default_false_color_bands
from napari_cqm.sources import Array
from napari_cqm.viewer.color_layers import DAYLIGHT
from napari_cqm.viewer.pages.inspect.band_plot import BandPlot, Curve, Style
from napari_cqm.viewer.pages.inspect.bands import BandLink
from napari_cqm.viewer.pages.inspect.export import curves_frame
from napari_cqm.viewer.pages.inspect.legend import Legend, LegendEntry
from napari_cqm.viewer.pages.inspect.subjects import Subjects
from napari_cqm.viewer.pages.inspect.tab import NO_CUBE, Tab
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import combo, form, plain_label, row
from napari_cqm.viewer.widgets.plots import Plot

if TYPE_CHECKING:
    import pandas as pd

_LIGHTS = {
    "D65": "daylight",
    "D50": "warm daylight",
    "D55": "mid-morning daylight",
    "D75": "north sky",
    "A": "tungsten",
    "E": "equal energy",
    "FL2": "cool white fluorescent",
    "FL7": "daylight fluorescent",
    "FL11": "three-band fluorescent",
    "LED-B3": "white LED",
}
_CHANNELS = ("red", "green", "blue")
# The theme's colors that come nearest to those.
_CHANNEL_COLORS = (6, 2, 0)
_GRAY = 7
_STEPS_A_STOP = 10
_MOST_STOPS = 4
_SEEN_NM = (360, 780)


class ColorTab(Tab):
    file_stem = "color"

    def __init__(self, context: Context, subjects: Subjects, link: BandLink) -> None:
        super().__init__(context, subjects, link)
        self._display = context.display
        self._light_jobs = context.quiet_jobs()
        self._bands_set_for: bytes | None = None
        self._spectrum: list[Curve] = []
        self._resetting = False
        self.mode = combo("True color is what an eye would see. False color shows three bands.")
        self.mode.addItems(["True color", "False color"])
        self.illuminant = combo("The CIE illuminant that lights the scene.")
        for name in cie.COMMON_ILLUMINANTS:
            self.illuminant.addItem(f"{name}: {_LIGHTS[name]}" if name in _LIGHTS else name, name)
        self.observer = combo("The CIE standard observer.")
        self.observer.addItem("CIE 1931, 2°", "1931")
        self.observer.addItem("CIE 1964, 10°", "1964")
        self.channels = [_channel_box(name) for name in _CHANNELS]
        self.exposure = QSlider(Qt.Orientation.Horizontal)
        self.exposure.setRange(-_MOST_STOPS * _STEPS_A_STOP, _MOST_STOPS * _STEPS_A_STOP)
        self.exposure.setToolTip("One stop more doubles the light.")
        self.stops = plain_label(wrap=False)
        self.note = plain_label()
        self.plot = BandPlot(context, link, "", 150)
        self.legend = Legend(self.plot)
        self.lines = [pg.InfiniteLine(movable=True) for _ in _CHANNELS]
        self._lay_out()

        self._update_later = context.debounce(self._update)
        for box in (self.mode, self.illuminant, self.observer):
            box.currentIndexChanged.connect(self._on_option)
        for control in (self.exposure, *self.channels):
            control.valueChanged.connect(self._on_option)
        for line, box in zip(self.lines, self.channels, strict=True):
            line.sigDragged.connect(partial(_copy_value, box))
        subjects.changed.connect(self._on_cubes)
        context.lifetime.connect(self._display.color.rendered, self._record_call)
        context.lifetime.at_end(partial(self._display.set_color_options, DAYLIGHT))
        self.plot.restyled.connect(self._show_options)

    @property
    def is_true_color(self) -> bool:
        return bool(self.mode.currentIndex() == 0)

    def enter(self) -> None:
        self._draw()
        self._record_call()

    def show_spectrum(self, curves: list[Curve]) -> None:
        """The curves on which to choose the three wavelengths."""
        # In gray, so that red, green and blue mean the three lines alone.
        self._spectrum = [curve._replace(style=Style(_GRAY, curve.style.dash)) for curve in curves]
        if not self.is_true_color:
            self._draw()

    def frame(self) -> "pd.DataFrame | None":
        if not self.plot.curves:
            return None
        frame = curves_frame(self.plot.curves, self._subjects.overlay.in_nm)
        return frame.drop(columns="band") if self.is_true_color else frame

    def picture_parts(self) -> list[Plot | Legend]:
        return [self.legend, self.plot]

    def _lay_out(self) -> None:
        self._fields = form()
        self._fields.addRow("Show", self.mode)
        self._fields.addRow("Illuminant", self.illuminant)
        self._fields.addRow("Observer", self.observer)
        for name, box in zip(_CHANNELS, self.channels, strict=True):
            self._fields.addRow(name.capitalize(), box)
        self._fields.addRow("Exposure", row(self.exposure, self.stops))
        self.stops.setMinimumWidth(self.stops.fontMetrics().horizontalAdvance("+0.0 stops") + 8)
        self.column.addLayout(self._fields)
        self.column.addWidget(self.note)
        self.column.addWidget(self.legend)
        self.column.addWidget(self.plot, 1)
        self.column.addWidget(self._with_progress(self._display.color.jobs))
        for line in self.lines:
            line.setZValue(11)
            line.setCursor(Qt.CursorShape.SizeHorCursor)
            self.plot.addItem(line, ignoreBounds=True)

    def _cubes(self) -> list[Cube]:
        """The pair, with the wavelengths that one may lend the other."""
        overlay = self._subjects.overlay
        pairs = list(zip(overlay.cubes, overlay.positions, strict=True))[: len(self._subjects.pair)]
        return [replace_cube(cube, wavelengths=at) if overlay.in_nm else cube for cube, at in pairs]

    def _why_no_true_color(self) -> str | None:
        return next(filter(None, map(why_no_color, self._cubes())), None)

    def _on_cubes(self) -> None:
        overlay, self._resetting = self._subjects.overlay, True
        for control in (self.mode, self.exposure):
            control.setEnabled(bool(overlay.cubes))
        if overlay.cubes and overlay.cubes[0].good_bands.any():
            true_color = self.mode.model().item(0)
            possible = self._why_no_true_color() is None
            if possible != true_color.isEnabled():
                true_color.setEnabled(possible)
                self.mode.setCurrentIndex(0 if possible else 1)
            self._reset_channels(overlay.positions[0], overlay.in_nm)
        self._resetting = False
        self._show_options()
        self._update()

    def _reset_channels(self, positions: Array, in_nm: bool) -> None:
        if positions.tobytes() == self._bands_set_for:
            return
        self._bands_set_for = positions.tobytes()
        bands = default_false_color_bands(self._cubes()[0])
        for box, band in zip(self.channels, bands, strict=True):
            box.setPrefix("" if in_nm else "band ")
            box.setSuffix(" nm" if in_nm else "")
            box.setRange(positions.min(), positions.max())
            box.setSingleStep(max(round(np.ptp(positions) / max(len(positions) - 1, 1)), 1))
            box.setValue(positions[band])

    def _options(self) -> dict[str, Any]:
        """The keywords of `palette_for`."""
        exposure = {"exposure": round(2 ** (self.exposure.value() / _STEPS_A_STOP), 4)}
        if self.is_true_color:
            light = self.illuminant.currentData()
            return {"illuminant": light, "observer": self.observer.currentData()} | exposure
        values = [box.value() for box in self.channels]
        if self._subjects.overlay.in_nm:
            return {"wavelengths": values} | exposure
        return {"bands": [int(value) for value in values]} | exposure

    def _on_option(self, *_: object) -> None:
        if not self._resetting:
            self._show_options()
            # Whoever changes a setting wants to see it.
            self._display.set_color(True)
            self._update_later.request()

    def _show_options(self) -> None:
        true_color = self.is_true_color
        self._fields.setRowVisible(self.illuminant, true_color)
        self._fields.setRowVisible(self.observer, true_color)
        self.stops.setText(f"{self.exposure.value() / _STEPS_A_STOP:+.1f} stops")
        for line, box, color in zip(self.lines, self.channels, _CHANNEL_COLORS, strict=True):
            self._fields.setRowVisible(box, not true_color)
            line.setVisible(not true_color)
            line.setPen(pg.mkPen(self.plot.color(color), width=2))
            line.setHoverPen(pg.mkPen(self.plot.color(color), width=4))
            line.setBounds((box.minimum(), box.maximum()))
            line.setValue(box.value())
        if not self._subjects.layers:
            self.note.setText(NO_CUBE)
        elif true_color:
            self.note.setText("What each wavelength adds to the color:")
        else:
            reason = self._why_no_true_color()
            reason = f"No true color: {getattr(reason, 'problem', reason)}. " if reason else ""
            self.note.setText(f"{reason}Drag the three lines to choose the bands.")

    def _update(self) -> None:
        self._draw()
        self._display.set_color_options(self._options())

    def _record_call(self) -> None:
        if self.isVisible() and (lines := self._display.color.calls()):
            self._context.set_call(*lines)

    def _draw(self) -> None:
        if not self.isVisible():
            return
        overlay = self._subjects.overlay
        self._light_jobs.cancel()
        self.plot.set_labels(
            overlay.axis_label, "Relative weight" if self.is_true_color else "Value"
        )
        lit = self.is_true_color and overlay.in_nm
        # A cube that reaches far into the infrared would squeeze the eye's curves to one side.
        self.plot.set_span([np.clip(at, *_SEEN_NM) if lit else at for at in overlay.positions])
        if lit:
            light = self.illuminant.currentData(), self.observer.currentData()
            self._light_jobs.start(partial(_light_curves, *light), self._show_curves)
        else:
            self._show_curves([] if self.is_true_color else self._spectrum)

    def _show_curves(self, curves: list[Curve]) -> None:
        self.plot.show_curves(curves, steady=not self.is_true_color)
        self.legend.show_entries([LegendEntry(curve.name, "", curve.style) for curve in curves])


def _channel_box(name: str) -> QDoubleSpinBox:
    box = QDoubleSpinBox()
    box.setDecimals(0)
    box.setKeyboardTracking(False)
    box.setToolTip(f"The band that is shown as {name}. The nearest good one is used.")
    return box


def _copy_value(box: QDoubleSpinBox, line: Any) -> None:
    box.setValue(line.value())


def _light_curves(illuminant: str, observer: str) -> list[Curve]:
    power = cie.illuminant_power(illuminant)
    weights = power * cie.matching_functions(observer)
    curves = [Curve(f"Illuminant {illuminant}", cie.GRID, power / power.max(), Style(_GRAY, 1))]
    return curves + [
        Curve(f"{name} weight", cie.GRID, weight / weights.max(), Style(color, 0, 2))
        for name, weight, color in zip("XYZ", weights, _CHANNEL_COLORS, strict=True)
    ]
