"""A plot against wavelength, with a marker at the current band."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QCoreApplication, QEvent, Qt
from qtpy.QtWidgets import QSizePolicy

from napari_cqm.sources import Array
from napari_cqm.viewer.pages.inspect.bands import BandLink
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.plots import Plot

# One width for all, so that plots above one another line up.
AXIS_WIDTH = 58
_DASHES = ((), (4, 2), (1, 2), (6, 2, 1, 2))
_SPREAD_ALPHA = 45
# The value axis holds still until the curves fill less of it than this.
_LEAST_FILL = 0.3
# Smoothing the edges of more points than this would lag behind the mouse.
_MOST_SMOOTH_POINTS = 4000
_TIP = (
    "Drag the marker, or click, to change the band. Ctrl and the wheel zoom. Drag to pan, and "
    "double-click to see everything."
)


class Style(NamedTuple):
    #: An index into the theme's colors, or a color's name.
    color: int | str = 0
    dash: int = 0
    width: float = 1.3

    def pen(self, plot: Plot) -> Any:
        dashes = _DASHES[self.dash % len(_DASHES)]
        return pg.mkPen(plot.color(self.color), width=self.width, dash=dashes or None)


class Curve(NamedTuple):
    """Values in band order, with NaN for gaps."""

    name: str
    x: Array
    y: Array
    style: Style = Style()
    spread: Array | None = None
    #: Whether the spread is drawn.
    shaded: bool = False


class BandPlot(Plot):
    """Draws groups of curves. A group is replaced without touching the others."""

    def __init__(self, context: Context, link: BandLink, label: str, height: int) -> None:
        super().__init__(context, "", label, height)
        # A scroll area would otherwise scroll before it let the plots shrink.
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        self._link = link
        self._groups: dict[str, Sequence[Curve]] = {}
        self._items: dict[str, dict[Any, Any]] = defaultdict(dict)
        self._span: tuple[float, float] | None = None
        self._values: tuple[float, float] | None = None
        #: Whether the value axis is centered on 0, and whether it includes 0.
        self.centered, self.from_zero = False, True
        self.setToolTip(_TIP)
        self.getAxis("left").setWidth(AXIS_WIDTH)
        for side in ("left", "bottom"):
            self.getAxis(side).setStyle(maxTickLevel=1)
        self.setMouseEnabled(x=True, y=False)
        self.disableAutoRange()
        self.hideButtons()
        self.marker = pg.InfiniteLine(movable=True)
        self.marker.addMarker("v", position=1, size=9)
        self.marker.setZValue(10)
        self.marker.setCursor(Qt.CursorShape.SizeHorCursor)
        self.marker.hide()
        self.addItem(self.marker, ignoreBounds=True)
        self.marker.sigDragged.connect(self._on_marker_dragged)
        self.scene().sigMouseClicked.connect(self._on_click)
        self.getViewBox().sigRangeChangedManually.connect(self._fit_anew)
        link.moved.connect(self._place_marker)
        self.restyled.connect(self._redraw)
        self._redraw()

    @property
    def curves(self) -> list[Curve]:
        return [curve for group in self._groups.values() for curve in group]

    def show_curves(
        self, curves: Sequence[Curve], group: str = "", *, steady: bool = False
    ) -> None:
        """Replace a group. `steady` keeps the value axis still, as long as it suits."""
        self._groups[group] = curves
        self._draw(group)
        self._fit(steady)

    def set_span(self, positions: Sequence[Array]) -> None:
        """Make the axis cover these bands. A zoom stays while they do not change."""
        if positions:
            low, high = min(p.min() for p in positions), max(p.max() for p in positions)
            margin = (high - low) / 100 or 1.0
            span = low - margin, high + margin
            if span != self._span:
                self._span = span
                self.setLimits(xMin=span[0], xMax=span[1])
                self.setXRange(*span, padding=0)

    def follow(self, other: "BandPlot") -> None:
        """Zoom together with a plot below, which names the axis for both."""
        self.getAxis("bottom").setStyle(showValues=False)
        for one, another in ((self, other), (other, self)):
            one.getViewBox().sigXRangeChanged.connect(another._copy_range)

    def _copy_range(self, _: object, span: Sequence[float]) -> None:
        if not np.allclose(self.viewRange()[0], span):
            self.setXRange(*span, padding=0)
            self._fit_anew()

    def _draw(self, group: str) -> None:
        # Curves of one style share an item, so that hundreds cost little more than a few.
        lines, shades = defaultdict(list), []
        for curve in self._groups[group]:
            order = np.argsort(curve.x, kind="stable")
            x, y = curve.x[order], np.where(np.isfinite(curve.y), curve.y, np.nan)[order]
            lines[curve.style].append(np.column_stack([[x, y], [x[-1], np.nan]]))
            if curve.shaded and curve.spread is not None:
                shades.append(self._shade(x, y, curve.spread[order], curve.style))
        old = self._items[group]
        new: dict[Any, Any] = {}
        smooth = sum(curve.x.size for curve in self._groups[group]) <= _MOST_SMOOTH_POINTS
        for style, parts in lines.items():
            x, y = np.hstack(parts)
            line = new[style] = old.pop(style, None) or self._add_item(pg.PlotCurveItem())
            line.setData(x, y, pen=style.pen(self), connect="finite", antialias=smooth)
            line.setZValue(style.width)
            # A band between two gaps has no line to show it.
            gaps = np.isnan(np.r_[np.nan, y, np.nan])
            if (alone := ~gaps[1:-1] & gaps[:-2] & gaps[2:]).any():
                dots = pg.ScatterPlotItem(x[alone], y[alone], size=4, pen=None)
                dots.setBrush(self.color(style.color))
                new[style, "dots"] = self._add_item(dots)
        new |= {("shade", index): self._add_item(shade) for index, shade in enumerate(shades)}
        for item in old.values():
            self.removeItem(item)
        self._items[group] = new

    def _shade(self, x: Array, y: Array, spread: Array, style: Style) -> Any:
        path = pg.QtGui.QPainterPath()
        valid = np.flatnonzero(~np.isnan(y))
        for run in np.split(valid, np.flatnonzero(np.diff(valid) > 1) + 1):
            if len(run) > 1:
                outline = np.r_[(y + spread)[run], (y - spread)[run[::-1]]]
                path.addPath(pg.arrayToQPath(np.r_[x[run], x[run[::-1]]], outline))
        color = pg.mkColor(self.color(style.color))
        color.setAlpha(_SPREAD_ALPHA)
        shade = pg.QtWidgets.QGraphicsPathItem(path)
        shade.setPen(pg.mkPen(None))
        shade.setBrush(pg.mkBrush(color))
        return shade

    def _add_item(self, item: Any) -> Any:
        self.addItem(item, ignoreBounds=True)
        return item

    def _fit(self, steady: bool) -> None:
        left, right = self.viewRange()[0]
        parts = [np.empty(0)]
        for curve in self.curves:
            spread = curve.spread if curve.shaded and curve.spread is not None else 0
            seen = (curve.x >= left) & (curve.x <= right)
            parts += [(curve.y + spread)[seen], (curve.y - spread)[seen]]
        values = np.concatenate(parts)
        values = values[np.isfinite(values)]
        if not values.size:
            if self._values is None:
                self.setYRange(-1.0 * self.centered, 1.0)
            return
        low, high = float(values.min()), float(values.max())
        if self.centered:
            low, high = min(low, -high), max(high, -low)
        elif self.from_zero:
            low, high = min(low, 0), max(high, 0)
        if steady and self._values is not None:
            bottom, top = self._values
            if bottom <= low and high <= top and high - low >= _LEAST_FILL * (top - bottom):
                return
        if low == high:
            low, high = low - (self.centered or not self.from_zero), high + 1
        self._values = (1.2 * low, 1.2 * high) if steady else (low, high)
        self.setYRange(*self._values, padding=0.06)

    def _fit_anew(self, *_: object) -> None:
        self._fit(steady=False)

    def _redraw(self) -> None:
        faint = pg.mkColor(self.text_color)
        faint.setAlpha(150)
        self.marker.setPen(pg.mkPen(faint, width=1.5))
        self.marker.setHoverPen(pg.mkPen(self.text_color, width=3))
        for group in self._groups:
            self._draw(group)

    def _place_marker(self) -> None:
        position = self._link.position
        self.marker.setVisible(position is not None)
        if position is not None:
            self.marker.setValue(position)

    def _on_marker_dragged(self) -> None:
        self._link.go_near(self.marker.value())
        self._place_marker()

    def _on_click(self, event: Any) -> None:
        box = self.getViewBox()
        if event.double() and self._span is not None:
            self.setXRange(*self._span, padding=0)
            self._fit_anew()
        elif event.button() == Qt.MouseButton.LeftButton and box.sceneBoundingRect().contains(
            event.scenePos()
        ):
            self._link.go_near(box.mapSceneToView(event.scenePos()).x())


@contextmanager
def in_one_frame(*plots: Plot) -> Iterator[None]:
    """Paint what changes in these plots together. Qt would redraw the window once for each."""
    for plot in plots:
        plot.setUpdatesEnabled(False)
    try:
        yield
        for plot in plots:
            QCoreApplication.sendPostedEvents(plot.scene(), QEvent.Type.MetaCall)
    finally:
        for plot in plots:
            plot.setUpdatesEnabled(True)
