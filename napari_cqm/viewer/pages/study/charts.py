"""Drawing an outcome."""

import math

import numpy as np
import pandas as pd
import pyqtgraph as pg
from qtpy.QtCore import Qt

from napari_cqm.measures.core.table import MEASURES
from napari_cqm.viewer.pages.study.analyses import AnalysisResult
from napari_cqm.viewer.widgets.plots import Plot

_MOST_POINTS = 2000
_LONGEST_NAME = 20
_ROW_HEIGHT = 16
_HEIGHTS = (170, 900)


def row_names(table: pd.DataFrame, column: str) -> list[str]:
    """The names, each with its scene if there are several. Measures go by their titles."""
    if column == "measure":
        return [MEASURES[name].title if name in MEASURES else name for name in table[column]]
    if column == "stimulus" and table["scene"].nunique() > 1:
        return [
            f"{name}, {scene}" for scene, name in zip(table["scene"], table[column], strict=True)
        ]
    return list(table[column])


def draw(plot: Plot, outcome: AnalysisResult, simulated: bool) -> None:
    plot.clear()
    plot.set_labels(*outcome.chart.labels)
    plot.setTitle("Simulated answers" if simulated else None, color=plot.text_color, size="9pt")
    is_map = outcome.chart.kind == "map"
    for side in ("left", "bottom"):
        plot.showAxis(side, not is_map)
    plot.getAxis("left").setTicks(None)
    plot.getAxis("left").setWidth(None)
    plot.setAspectLocked(is_map)
    plot.invertY(outcome.chart.kind in ("map", "dots"))
    plot.setMouseEnabled(False, False)
    plot.hideButtons()
    rows = len(outcome.table) if outcome.chart.kind == "dots" else 9
    plot.setFixedHeight(int(np.clip((80 if simulated else 56) + rows * _ROW_HEIGHT, *_HEIGHTS)))
    plot.enableAutoRange()
    painters = {"dots": _dots, "curve": _curve, "scatter": _scatter, "map": _map}
    painters[outcome.chart.kind](plot, outcome)


def _dots(plot: Plot, outcome: AnalysisResult) -> None:
    table = outcome.table
    values, places = table[outcome.chart.x].to_numpy(float), np.arange(len(table), dtype=float)
    scenes = pd.factorize(table["scene"])[0] if "scene" in table else np.zeros(len(table), int)
    for index in np.unique(scenes):
        own = (scenes == index) & ~np.isnan(values)
        if "low" in table:
            reach = np.nan_to_num((table["high"] - table["low"]).to_numpy(float))
            pen = pg.mkPen(plot.color(index), width=1.5)
            plot.addItem(pg.ErrorBarItem(x=values[own], y=places[own], width=reach[own], pen=pen))
        _points(plot, values[own], places[own], index, pen=None)
    for boundary in outcome.chart.boundaries:
        pen = pg.mkPen(plot.text_color, style=Qt.PenStyle.DashLine)
        plot.addItem(pg.InfiniteLine(boundary, pen=pen))
    names = [_elide(name) for name in row_names(table, outcome.chart.y)]
    axis = plot.getAxis("left")
    axis.setTicks([list(zip(places, names, strict=True))])
    axis.setWidth(max(map(plot.fontMetrics().horizontalAdvance, names)) + 12)
    plot.setYRange(-0.7, len(table) - 0.3, padding=0)
    if outcome.chart.x == "spearman":
        plot.setXRange(np.nanmin(values, initial=0), 1, padding=0.05)


def _curve(plot: Plot, outcome: AnalysisResult) -> None:
    table = outcome.table
    x, y = table[outcome.chart.x].to_numpy(float), table[outcome.chart.y].to_numpy(float)
    if "low" in table:
        reach = (table["high"] - table["low"]).to_numpy(float)
        plot.addItem(pg.ErrorBarItem(x=x, y=y, height=reach, pen=pg.mkPen(plot.color(0))))
    _points(plot, x, y, 0)


def _scatter(plot: Plot, outcome: AnalysisResult) -> None:
    points = outcome.table if outcome.chart.points is None else outcome.chart.points
    points = points.iloc[:: math.ceil(len(points) / _MOST_POINTS)]
    x, y = points[outcome.chart.x].to_numpy(float), points[outcome.chart.y].to_numpy(float)
    _points(plot, x, y, 0, pen=None, symbolSize=7 if len(points) < 200 else 2)


def _map(plot: Plot, outcome: AnalysisResult) -> None:
    plot.addItem(
        pg.ImageItem(outcome.chart.image, levels=(0, 1), axisOrder="row-major", autoDownsample=True)
    )


def _points(plot: Plot, x: object, y: object, index: int, **style: object) -> None:
    dots = {"symbol": "o", "symbolSize": 7, "symbolPen": None, "symbolBrush": plot.color(index)}
    plot.curve(x, y, index, None, **dots | style)


def _elide(name: str) -> str:
    # Names often differ only at their end.
    return name if len(name) <= _LONGEST_NAME else f"{name[:8]}…{name[9 - _LONGEST_NAME :]}"
