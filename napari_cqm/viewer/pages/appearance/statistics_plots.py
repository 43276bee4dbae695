"""Each band's standard deviation and kurtosis, before and after."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtWidgets import QLabel, QVBoxLayout, QWidget

from napari_cqm.appearance.preview import Preview, Previewer
from napari_cqm.sources import Array
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import plain_tip, tight
from napari_cqm.viewer.widgets.plots import Plot

# Beyond this ratio of largest to typical, one band would flatten the rest of a linear plot.
_LOGARITHMIC_FROM = 30
_MARKED_UP_TO_BANDS = 8


class _LabeledDecades(pg.AxisItem):
    """Labels a logarithmic axis at plain powers of ten."""

    def logTickStrings(self, values: Any, scale: float, spacing: Any) -> list[str]:  # noqa: N802
        return [f"{10**v:g}" if abs(v - round(v)) < 1e-9 else "" for v in values]


class BeforeAndAfter(Plot):
    def __init__(self, context: Context, title: str, tip: str) -> None:
        super().__init__(context, height=110)
        self._title = title
        self.setAxisItems({"left": _LabeledDecades("left")})
        self.getAxis("left").enableAutoSIPrefix(False)
        self.getAxis("left").setWidth(52)
        self.getAxis("left").setStyle(maxTickLevel=1)
        self.setToolTip(plain_tip(tip))
        self.setMouseEnabled(x=False, y=False)
        self.hideButtons()
        self.before, self.after = self.curve([], []), self.curve([], [])
        self._on_theme()
        self.restyled.connect(self._color_curves)
        self._color_curves()

    def set_axis(self, label: str) -> None:
        self.set_labels(label, self._title)
        self.getAxis("bottom").showLabel(bool(label))

    def draw(self, x: Array, before: Array, after: Array) -> None:
        order = np.argsort(x, kind="stable")
        symbol = "o" if 0 < len(x) <= _MARKED_UP_TO_BANDS else None
        for curve, values in ((self.before, before), (self.after, after)):
            curve.setData(x[order], values[order], symbol=symbol, symbolSize=5, connect="finite")

    def _color_curves(self) -> None:
        for index, curve in enumerate((self.before, self.after)):
            curve.setPen(pg.mkPen(self.color(index), width=1.5))
            curve.setSymbolBrush(self.color(index))
            curve.setSymbolPen(None)


class StatisticsPlots(QWidget):
    def __init__(self, context: Context) -> None:
        super().__init__()
        whole = "for the adjusted pixels at full size, before any clipping."
        self.std = BeforeAndAfter(context, "σ / range", f"Each band's standard deviation, {whole}")
        self.kurtosis = BeforeAndAfter(context, "Kurtosis", f"Each band's kurtosis, {whole}")
        self.key = QLabel()
        layout = tight(QVBoxLayout(self))
        layout.setSpacing(0)
        layout.addWidget(self.key)
        layout.addWidget(self.std, 4)
        layout.addWidget(self.kurtosis, 5)
        self.std.restyled.connect(self._color_key)
        self._color_key()
        self.std.set_axis("")
        self.clear()

    def clear(self) -> None:
        for plot in (self.std, self.kurtosis):
            plot.draw(*np.empty((3, 0)))
        self.kurtosis.set_axis("Band")

    def set_cube(self, previewer: Previewer) -> None:
        has_wavelengths = previewer.model.cube.wavelengths is not None
        self.kurtosis.set_axis("Wavelength (nm)" if has_wavelengths else "Band")
        kurtosis = previewer.before.kurtosis[np.isfinite(previewer.before.kurtosis)]
        peaked = kurtosis.size and kurtosis.max() > _LOGARITHMIC_FROM * np.median(kurtosis)
        self.kurtosis.setLogMode(y=bool(peaked))

    def draw(self, previewer: Previewer, preview: Preview) -> None:
        cube, before, unit = previewer.model.cube, previewer.before, previewer.data_range
        x = np.arange(cube.shape[0]) if cube.wavelengths is None else cube.wavelengths
        self.std.draw(x, before.std[:, 0] / unit, preview.std / unit)
        self.kurtosis.draw(x, before.kurtosis[:, 0], preview.kurtosis)

    def _color_key(self) -> None:
        # A legend inside plots this small would cover the curves.
        entries = (
            f'<span style="color: {self.std.color(index)}">━ {name}</span>'
            for index, name in enumerate(("before", "after"))
        )
        self.key.setText(f"<center>{' &nbsp; '.join(entries)}</center>")
