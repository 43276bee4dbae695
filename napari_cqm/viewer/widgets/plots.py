"""Plots that follow napari's theme."""

import html
import math
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QRect, QSize, Qt, Signal
from qtpy.QtGui import QPainter, QWheelEvent
from qtpy.QtWidgets import QLineEdit, QSizePolicy

from napari_cqm.errors import CqmError
from napari_cqm.io.text.typed import typed_number
from napari_cqm.sources import Array
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import plain_tip
from napari_cqm.viewer.widgets.dialogs import ask_save_path

# Hues that people with a color deficiency can tell apart, in a shade for each background.
_CURVE_COLORS = {
    "dark": (
        "#56b4e9",
        "#ffa733",
        "#2fd0a0",
        "#f08fc0",
        "#f0e442",
        "#b79cff",
        "#ff7b5c",
        "#cccccc",
    ),
    "light": (
        "#0072b2",
        "#d55e00",
        "#008562",
        "#b4538a",
        "#8a7a00",
        "#6a48c9",
        "#b00020",
        "#555555",
    ),
}


class Plot(pg.PlotWidget):
    """A pyqtgraph plot. Draw with `curve`, and again on `restyled`, when the colors change."""

    restyled = Signal()

    def __init__(
        self, context: Context, x_label: str = "", y_label: str = "", height: int = 160
    ) -> None:
        super().__init__(enableMenu=False)
        self._context, self._height = context, height
        self._legend: Any = None
        self._labels = x_label, y_label
        self.setMinimumHeight(height * 2 // 3)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        # napari's style sheet pads every frame, which would cut off the axes.
        self.setStyleSheet("padding: 0; border: none")
        for side in ("bottom", "left"):
            self.getAxis(side).enableAutoSIPrefix(False)
        self.showGrid(x=True, y=True, alpha=0.15)
        context.lifetime.listen(context.viewer.events.theme, self._on_theme)
        self._restyle()

    @property
    def text_color(self) -> str:
        return str(self._theme.text.as_hex())

    def color(self, index: int | str) -> str:
        """The color of the plot's nth curve. A color's name stands for itself."""
        if isinstance(index, str):
            return index
        colors = _CURVE_COLORS[self._theme.type]
        return colors[index % len(colors)]

    def curve(self, x: Any, y: Any, index: int = 0, name: str | None = None, **style: Any) -> Any:
        """Add a line with gaps at NaN. A `name` goes into the legend as plain text."""
        if name is not None and self._legend is None:
            self._legend = self.addLegend(offset=(-2, 2), verSpacing=-6, labelTextSize="8pt")
            self._legend.setLabelTextColor(self.text_color)
        style = {"pen": pg.mkPen(self.color(index), width=1.5), "antialias": True} | style
        name = None if name is None else html.escape(name)
        return self.plot(x, y, name=name, connect="finite", **style)

    def set_labels(self, x_label: str, y_label: str) -> None:
        """Name the axes, in plain text."""
        self._labels = x_label, y_label
        for side, text in zip(("bottom", "left"), self._labels, strict=True):
            self.getAxis(side).setLabel(html.escape(text), color=self.text_color)

    def save(self, path: Path) -> None:
        """Write the plot as SVG or, at twice the screen's size, as PNG."""
        if path.suffix.lower() == ".svg":
            from qtpy.QtSvg import QSvgGenerator

            target = QSvgGenerator()
            target.setFileName(str(path))
            target.setSize(self.size())
            target.setViewBox(QRect(0, 0, self.width(), self.height()))
            painter = QPainter()
            written = painter.begin(target)
            if written:
                self.render(painter)
                painter.end()
        else:
            from pyqtgraph.exporters import ImageExporter

            exporter = ImageExporter(self.getPlotItem())
            exporter.parameters()["width"] = 2 * self.width()
            written = exporter.export(toBytes=True).save(str(path), "PNG")
        if not written:
            raise CqmError(f"Cannot write {path}. Check that its folder exists and is writable.")

    def ask_and_save(self, name: str = "plot.png") -> None:
        """Save the plot where the user says."""
        if path := ask_save_path(self, name, {".png": "PNG picture", ".svg": "SVG drawing"}):
            with self._context.reporting():
                self.save(path)
                self._context.status.say(f"Saved {path}")

    def wheelEvent(self, event: QWheelEvent) -> None:
        # The plain wheel scrolls the panel.
        if event.modifiers() & Qt.KeyboardModifier.ControlModifier:
            super().wheelEvent(event)
        else:
            event.ignore()

    def sizeHint(self) -> QSize:
        return QSize(200, self._height)

    @property
    def _theme(self) -> Any:
        return get_theme(self._context.viewer.theme)

    def _on_theme(self) -> None:
        self._restyle()
        self.restyled.emit()

    def _restyle(self) -> None:
        self.setBackground(self._theme.background.as_hex())
        for side in ("bottom", "left"):
            self.getAxis(side).setPen(self.text_color)
            self.getAxis(side).setTextPen(self.text_color)
        if self._legend is not None:
            self._legend.setLabelTextColor(self.text_color)
        self.set_labels(*self._labels)


class LimitEdit(QLineEdit):
    """The worst acceptable score: a text box, and a line to drag. It is kept for each measure."""

    #: The user changed it. The argument says whether by typing.
    changed = Signal(bool)

    def __init__(self, plot: Plot) -> None:
        super().__init__()
        self.setMaximumWidth(70)
        self.setToolTip(plain_tip("The worst score you accept. Or drag the dashed line."))
        self._plot, self._measure = plot, ""
        self._given: dict[str, float] = {}
        self.line = pg.InfiniteLine(angle=0, movable=True)
        self.line.setCursor(Qt.CursorShape.SizeVerCursor)
        self.textEdited.connect(self._on_typed)
        self.line.sigDragged.connect(self._on_dragged)

    @property
    def value(self) -> float | None:
        """None unless the box holds a number."""
        try:
            number = typed_number(self.text())
        except ValueError:
            return None
        return number if abs(number) < 1e30 else None

    def set_measure(self, measure: str, scores: Array, usual: float | None) -> None:
        """Put the line on the plot: at the user's limit, the usual one, or amid the scores."""
        finite = scores[np.isfinite(scores)]
        if usual is None and finite.size:
            usual = float(f"{np.median(finite):.2g}")
        self._measure, value = measure, self._given.get(measure, usual)
        self.setText("" if value is None else f"{value:.10g}")
        self.line.setValue(value or 0)
        self.line.setPen(pg.mkPen(self._plot.color(1), width=1.5, style=Qt.PenStyle.DashLine))
        self.line.setHoverPen(pg.mkPen(self._plot.color(1), width=3))
        self._plot.addItem(self.line)

    def fit(self, x: Array, y: Array) -> None:
        """Show all of these points, and the line."""
        heights = np.append(y, self.line.value())
        low, high = np.nanmin(heights), np.nanmax(heights)
        span = high - low or abs(high) or 1.0
        self._plot.setYRange(low - 0.08 * span, high + 0.2 * span, padding=0)
        self._plot.setXRange(x.min(), x.max(), padding=0.07)

    def _on_typed(self) -> None:
        if (value := self.value) is not None:
            self._given[self._measure] = value
            self.line.setValue(value)
        self.changed.emit(True)

    def _on_dragged(self) -> None:
        low, high = self._plot.viewRange()[1]
        # About as many digits as a pixel can tell apart.
        value = round(float(self.line.value()), 2 - math.floor(math.log10(high - low)))
        self._given[self._measure] = value
        self.setText(f"{value:.10g}")
        self.line.setValue(value)
        self.changed.emit(False)


def log_ticks(values: Any) -> list[list[tuple[float, str]]]:
    """Round ticks for an axis that shows the decimal logarithms of these values."""
    low, high = math.floor(math.log10(min(values))), math.ceil(math.log10(max(values)))
    factors = (1, 2, 5) if high - low <= 3 else (1,)
    ticks = [factor * 10.0**power for power in range(low, high + 1) for factor in factors]
    return [[(math.log10(tick), f"{tick:g}") for tick in ticks]]


def nearest_point(scatter: Any, points: Any, event: Any) -> Any:
    """The data of the point that is nearest to a click, of those under it."""

    def distance(point: Any) -> float:
        return float((scatter.mapToScene(point.pos()) - event.scenePos()).manhattanLength())

    return min(points, key=distance).data()
