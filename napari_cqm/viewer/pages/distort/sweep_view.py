"""A sweep's plot, its threshold, and what can be read off it."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QVBoxLayout, QWidget

from napari_cqm.distortions.spec import Distortion
from napari_cqm.distortions.table import DISTORTIONS
from napari_cqm.experiments.sweeps import Sweep
from napari_cqm.measures.core.table import find_measure
from napari_cqm.metadata.history import COMPRESSION_RATIO
from napari_cqm.sources import Array
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import combo, plain_label, plain_tip, row, tight
from napari_cqm.viewer.widgets.plots import LimitEdit, Plot, log_ticks, nearest_point

_USUAL_THRESHOLD = 0.98
# Fractions and ratios that span more than this factor go on a logarithmic axis.
_LOG_SPAN = 12
# A point is labeled if it is this fraction of the axis away from the others that are.
_LABEL_GAP = 0.08
_POINT_SIZE, _RING_SIZE = 10, 18


class SweepView(QWidget):
    """Plots one measure at a time, as their units differ."""

    #: The strength of the point that was clicked.
    picked = Signal(object)

    def __init__(self, context: Context) -> None:
        super().__init__()
        self.result: Sweep | None = None
        self._shown: float | None = None
        self._x = self._y = np.empty(0)
        self.measure = combo("The measure to plot.")
        self.by_ratio = QCheckBox("By ratio")
        self.by_ratio.setChecked(True)
        self.by_ratio.setToolTip(plain_tip("Plot against the compression ratio."))
        self.plot = Plot(context, height=170)
        self.plot.setMouseEnabled(x=False, y=False)
        self.plot.hideButtons()
        self.points = pg.ScatterPlotItem(hoverable=True, hoverSize=_POINT_SIZE + 4, tip=self._tip)
        self.ring = pg.ScatterPlotItem(size=_RING_SIZE, brush=None)
        self.threshold = LimitEdit(self.plot)
        self._numbers: list[Any] = []
        self.reading = plain_label()

        layout = tight(QVBoxLayout(self))
        label = plain_label("Threshold", wrap=False)
        layout.addWidget(row(self.measure, label, self.threshold, self.by_ratio))
        layout.addWidget(self.plot, 1)
        layout.addWidget(self.reading)

        self.measure.currentIndexChanged.connect(self._draw)
        self.by_ratio.toggled.connect(self._draw)
        self.plot.restyled.connect(self._draw)
        self.threshold.changed.connect(self._read_off)
        self.points.sigClicked.connect(self._on_clicked)

    def show_sweep(self, result: Sweep) -> None:
        plotted = self.measure.currentData()
        self.result = self._shown = None
        self.measure.clear()
        for name in result.scores:
            self.measure.addItem(find_measure(name).title, name)
        self.measure.setCurrentIndex(max(self.measure.findData(plotted), 0))
        self.by_ratio.setVisible(result.compression_ratios is not None)
        self.result = result
        self._draw()

    def mark_shown(self, strength: float | None) -> None:
        """Ring the point whose cube is on the canvas."""
        self._shown = strength
        strengths = self.result.strengths if self.result else ()
        chosen = np.array([each == strength for each in strengths], bool) & ~np.isnan(self._y)
        self.ring.setData(self._x[chosen], self._y[chosen], pen=pg.mkPen(self.plot.text_color))

    def _draw(self) -> None:
        if (result := self.result) is None:
            return
        name, distortion = self.measure.currentData(), DISTORTIONS[result.distortion]
        measure, scores = find_measure(name), result.scores[name]
        ratios = result.compression_ratios if self.by_ratio.isChecked() else None
        along = np.array(result.strengths, float) if ratios is None else ratios
        counted = ratios is None and distortion.unit in ("components", "bits")
        logarithmic = not counted and 0 < _LOG_SPAN * along.min() < along.max()
        self._x = np.log10(along) if logarithmic else along
        self._y = np.where(np.isfinite(scores), scores, np.nan)

        self.plot.clear()
        self.plot.getAxis("bottom").setTicks(_ticks(along, logarithmic, counted))
        self.plot.set_labels(
            _axis_title(distortion)
            if ratios is None
            else f"Compression ratio (numbers: {distortion.unit})",
            f"{measure.title} ({measure.unit})" if measure.unit else measure.title,
        )
        # pyqtgraph centers an axis title only when the axis is resized.
        for side in ("bottom", "left"):
            self.plot.getAxis(side).resizeEvent()
        self.plot.curve(self._x, self._y)
        self.threshold.set_measure(name, self._y, _USUAL_THRESHOLD if measure.best == 1 else None)
        for item in (self.ring, self.points):
            self.plot.addItem(item)
        self._numbers = []
        if ratios is not None:
            for strength, x, y in zip(result.strengths, self._x, self._y, strict=True):
                number = pg.TextItem(f"{strength:g}", self.plot.text_color, anchor=(0.4, 1.15))
                number.setPos(x, np.nan_to_num(y))
                self.plot.addItem(number, ignoreBounds=True)
                self._numbers.append(number)
        self.mark_shown(self._shown)
        self._read_off(True)

    def _thin_numbers(self, strengths: tuple[float, ...], best: float | None) -> None:
        """Show the best point's number, and as many of the others as have room."""
        taken: list[float] = []
        gap = _LABEL_GAP * np.ptp(self._x)
        for index in sorted(range(len(self._numbers)), key=lambda i: strengths[i] != best):
            x = self._x[index]
            shown = not np.isnan(self._y[index]) and all(abs(x - other) >= gap for other in taken)
            self._numbers[index].setVisible(shown)
            taken += [x] * shown

    def _read_off(self, refit: bool) -> None:
        """Color the strongest point that passes the threshold, and say what that is."""
        if (result := self.result) is None:
            return
        if refit:
            self.threshold.fit(self._x, self._y)
        if (threshold := self.threshold.value) is None:
            self.reading.setText("Type a number for the threshold.")
            return
        name = self.measure.currentData()
        best = result.strongest(name, threshold)
        self._thin_numbers(result.strengths, best)
        drawn = ~np.isnan(self._y)
        strengths = [each for each, kept in zip(result.strengths, drawn, strict=True) if kept]
        self.points.setData(
            self._x[drawn],
            self._y[drawn],
            data=strengths,
            size=_POINT_SIZE,
            pen=None,
            brush=[pg.mkBrush(self.plot.color(int(each == best))) for each in strengths],
        )
        measure = find_measure(name)
        goal = f"{measure.title} {'≥' if measure.higher_is_better else '≤'} {threshold:.10g}"
        goal = f"{goal} {measure.unit}".strip()
        if best is None:
            self.reading.setText(f"No strength tried keeps {goal}.")
        else:
            self.reading.setText(f"Strongest tried that keeps {goal}:\n{self._describe(best)}.")

    def _describe(self, strength: float) -> str:
        assert self.result is not None
        facts = f"{self.result.results[strength][self.measure.currentData()].score:.6g}"
        if ratio := self.result.cubes[strength].metadata.get(COMPRESSION_RATIO):
            facts += f", ratio {ratio:.1f}:1"
        return f"{DISTORTIONS[self.result.distortion].describe(strength)} (score {facts})"

    def _tip(self, x: float, y: float, data: float) -> str:
        return f"{self._describe(data)}\nClick to show this cube."

    def _on_clicked(self, _: object, points: Any, event: Any) -> None:
        self.picked.emit(nearest_point(self.points, points, event))


def _axis_title(distortion: Distortion) -> str:
    if distortion.strength.kind == "int":
        return distortion.strength.label
    return f"{distortion.title}: {distortion.strength.label} ({distortion.unit})"


def _ticks(values: Array, logarithmic: bool, counted: bool) -> list[list[tuple[float, str]]] | None:
    """Round values for an axis that pyqtgraph would label with powers or fractions."""
    if logarithmic:
        return log_ticks(values)
    if counted and np.ptp(values) <= 12:
        return [[(tick, f"{tick:g}") for tick in np.arange(values.min(), values.max() + 1)]]
    return None
