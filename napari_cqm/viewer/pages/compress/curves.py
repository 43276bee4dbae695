"""The curves of several codecs, with a limit across them."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_cqm.distortions.compression import describe_size
from napari_cqm.experiments.rate_curves import RateDistortion
from napari_cqm.io.codecs.table import CODECS
from napari_cqm.measures.core.spec import Measure
from napari_cqm.metadata.history import BITS_PER_SAMPLE
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import plain_label, tight
from napari_cqm.viewer.widgets.plots import LimitEdit, Plot, log_ticks, nearest_point

Point = tuple[str, float]
_USUAL_LIMITS = {"noise_ratio": 0.5, "delta_e": 1.0, "psnr": 45.0}
_POINT_SIZE, _RING_SIZE = 9, 18


class Curves(QWidget):
    #: The (codec, rate) of the point that was clicked.
    picked = Signal(object)

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._result: RateDistortion | None = None
        self._measure: Measure | None = None
        self._places: dict[Point, tuple[float, float]] = {}
        self.plot = Plot(context, height=190)
        self.plot.setMouseEnabled(x=False, y=False)
        self.plot.hideButtons()
        #: The page lays it out, as a limit needs no curves.
        self.limit = LimitEdit(self.plot)
        self.points = pg.ScatterPlotItem(hoverable=True, hoverSize=_POINT_SIZE + 4, tip=self._tip)
        self.ring = pg.ScatterPlotItem(size=_RING_SIZE, brush=None)
        self.reading = plain_label()
        layout = tight(QVBoxLayout(self))
        layout.addWidget(self.plot, 1)
        layout.addWidget(self.reading)
        self.plot.restyled.connect(self._draw)
        self.limit.changed.connect(self._read_off)
        self.points.sigClicked.connect(self._on_clicked)

    def show_curves(self, result: RateDistortion | None, measure: Measure) -> None:
        self._result = result if result and measure.name in result.measures else None
        self._measure = measure
        self.setVisible(self._result is not None)
        self._draw()

    def mark_shown(self, point: Point | None) -> None:
        """Ring the point whose cube is on the canvas."""
        places = [place for each, place in self._places.items() if each == point]
        self.ring.setData(pos=places, pen=pg.mkPen(self.plot.text_color))

    def _draw(self) -> None:
        result, measure = self._result, self._measure
        if measure is None:
            return
        self.plot.clear()
        self.ring.clear()
        self._places = {}
        if result is not None:
            self._draw_curves(result, measure)
            # The legend goes where the curves do not: they rise or fall to the right.
            self.plot.getPlotItem().legend.setOffset((-2, -2 if measure.higher_is_better else 2))
        scores = np.array([y for _, y in self._places.values()])
        usual = _USUAL_LIMITS.get(measure.name, 0.99 if measure.best == 1 else None)
        self.limit.set_measure(measure.name, scores, usual)
        for item in (self.ring, self.points):
            self.plot.addItem(item)
        self._read_off(True)

    def _draw_curves(self, result: RateDistortion, measure: Measure) -> None:
        # The limit's line has the second color.
        colors = {name: index + (index > 0) for index, name in enumerate(CODECS)}
        for codec, (rates, scores) in result.curves(measure.name).items():
            finite = np.where(np.isfinite(scores), scores, np.nan)
            self.plot.curve(np.log10(rates), finite, colors[codec], CODECS[codec].title)
        for point, cube in result.cubes.items():
            if np.isfinite(score := result.results[point][measure.name].score):
                self._places[point] = np.log10(cube.metadata[BITS_PER_SAMPLE]), score
        self.points.setData(
            [
                {"pos": place, "data": point, "brush": self.plot.color(colors[point[0]])}
                for point, place in self._places.items()
            ],
            size=_POINT_SIZE,
            pen=None,
        )
        self.plot.getAxis("bottom").setTicks(log_ticks(result.to_frame()[BITS_PER_SAMPLE]))
        unit = f" ({measure.unit})" if measure.unit else ""
        self.plot.set_labels("Bits per sample", measure.title + unit)

    def _read_off(self, refit: bool) -> None:
        result, measure, limit = self._result, self._measure, self.limit.value
        if result is None or measure is None:
            return
        if refit and self._places:
            self.limit.fit(*np.transpose(list(self._places.values())))
        if limit is None:
            self.reading.setText("Type a number for the limit.")
            return
        sign = 1 if measure.higher_is_better else -1
        scores = {point: each[measure.name].score for point, each in result.results.items()}
        passing = [point for point, score in scores.items() if sign * score >= sign * limit]
        # At one rate the sizes hardly differ, so the score decides.
        best = min(passing, key=lambda point: (point[1], -sign * scores[point]), default=None)
        self.reading.setText(
            f"Smallest point within the limit: {self._describe(best)}."
            if best
            else "No point is within the limit."
        )

    def _describe(self, point: Point) -> str:
        assert self._result is not None
        return f"{CODECS[point[0]].title}, {describe_size(self._result.cubes[point])}"

    def _tip(self, x: float, y: float, data: Point) -> str:
        return f"{self._describe(data)}\nScore {y:.5g}. Click to show this cube and its map."

    def _on_clicked(self, _: object, points: Any, event: Any) -> None:
        self.picked.emit(nearest_point(self.points, points, event))
