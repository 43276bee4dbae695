"""A result's per-band curve and the histogram of its map."""

from typing import TYPE_CHECKING

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt

from napari_cqm.inspection.damage import map_histogram, map_unit
from napari_cqm.inspection.overlay import Overlay
from napari_cqm.results.result import Result, damage_is_low
from napari_cqm.sources import Array
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layer_data import map_quantity, short_name
from napari_cqm.viewer.pages.inspect.band_plot import AXIS_WIDTH, BandPlot, Curve, Style
from napari_cqm.viewer.pages.inspect.bands import BandLink
from napari_cqm.viewer.pages.inspect.export import curves_frame
from napari_cqm.viewer.pages.inspect.legend import Legend, LegendEntry, format_value
from napari_cqm.viewer.pages.inspect.subjects import Subjects
from napari_cqm.viewer.pages.inspect.tab import Tab
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import plain_label
from napari_cqm.viewer.widgets.plots import Plot
from napari_cqm.viewer.workspace import Score

if TYPE_CHECKING:
    import pandas as pd

_NO_MAP = "Run a measure on the Compare page. Its damage shows here."
# Where the bars start on the logarithmic axis, so that one pixel has a height.
_FLOOR = np.log10(0.5)


class DamageTab(Tab):
    file_stem = "damage"

    def __init__(self, context: Context, subjects: Subjects, link: BandLink) -> None:
        super().__init__(context, subjects, link)
        self._jobs = context.quiet_jobs()
        self._result: Result | None = None
        #: The counts and the bin edges.
        self.bins: tuple[Array, Array] | None = None
        self.summary, self.band_note = plain_label(), plain_label()
        self.per_band = BandPlot(context, link, "", 130)
        self.per_band.from_zero = False
        self.legend = Legend(
            self.per_band, "The results of this measure, with each one's worst band."
        )
        self.histogram = Plot(context, "", "Pixels", 130)
        self.histogram.setToolTip("How many pixels have each value. The line marks the cursor's.")
        self.histogram.getAxis("left").setWidth(AXIS_WIDTH)
        self.histogram.setMouseEnabled(x=False, y=False)
        self.histogram.getAxis("bottom").setStyle(maxTickLevel=1)
        self.histogram.hideButtons()
        self._bars = pg.PlotCurveItem()
        self.cursor_line = pg.InfiniteLine()
        self.cursor_line.hide()
        self.histogram.addItem(self._bars)
        self.histogram.addItem(self.cursor_line, ignoreBounds=True)
        self.summary.setAlignment(Qt.AlignmentFlag.AlignTop)
        for part in (self.summary, self.legend, self.per_band, self.band_note, self.histogram):
            self.column.addWidget(part, isinstance(part, Plot))

        self._refresh_later = context.debounce(self._refresh)
        for signal in (subjects.touched, subjects.changed):
            signal.connect(self._refresh_later.request)
        self.histogram.restyled.connect(self._draw_histogram)

    def enter(self) -> None:
        self._refresh()

    def mark(self, value: float | None) -> None:
        """Show where a value of the map lies in the histogram."""
        known = value is not None and bool(np.isfinite(value))
        self.cursor_line.setVisible(known)
        if known:
            self.cursor_line.setValue(value)

    def frame(self) -> "pd.DataFrame | None":
        import pandas as pd

        parts = []
        if self._result is not None and self.per_band.curves:
            parts.append(curves_frame(self.per_band.curves, self._axis(self._result).in_nm))
        if self.bins is not None:
            counts, edges = self.bins
            parts.append(pd.DataFrame({"from": edges[:-1], "to": edges[1:], "pixels": counts}))
        # Nullable types keep whole numbers whole beside the shorter table's empty cells.
        whole = [p.astype({c: "Int64" for c in ("band", "pixels") if c in p}) for p in parts]
        return pd.concat(whole, axis=1) if parts else None

    def picture_parts(self) -> list[Plot | Legend]:
        return [
            part for part in (self.legend, self.per_band, self.histogram) if not part.isHidden()
        ]

    def _refresh(self) -> None:
        score = self._subjects.score
        result = score.result if score else None
        if not self.isVisible():
            return
        if result is not self._result:
            self._result, self.bins = result, None
            self._jobs.cancel()
            self._draw_histogram()
            if result is not None and (values := result.map) is not None:
                self._jobs.start(lambda: map_histogram(values), self._take_bins)
        self.histogram.setVisible(result is not None and result.map is not None)
        self._draw_bands(score)
        if score is None or result is None:
            self.summary.setText(_NO_MAP)
            return
        better = "higher" if result.higher_is_better else "lower"
        value = f"{result.score:.6g} {result.unit}".strip()
        self.summary.setText(f"{score.label}: {value} ({better} is better)")
        worse = "left" if damage_is_low(result) else "right"
        title = _with_unit(map_quantity(result, score.title), map_unit(result))
        self.histogram.set_labels(f"{title}; worse to the {worse}", "Pixels")
        lines = [f"result = {self._subjects.code_for(score)}", "per_band = result.per_band"]
        if result.map is not None:
            lines.append(f"spots = {call('worst_spots', Code('result'))}")
        self._context.set_call(*lines)

    def _axis(self, result: Result) -> Overlay:
        """The result's bands. Its cubes may have been given wavelengths since it was computed."""
        chosen, own = self._subjects.overlay, Overlay.of_result(result)
        alike = chosen.cubes and own.cubes and chosen.cubes[0].shape == own.cubes[0].shape
        return chosen if alike and not own.in_nm else own

    def _draw_bands(self, score: Score | None) -> None:
        curves, entries = [], []
        result = score.result if score else None
        if score and result and result.per_band is not None:
            axis = self._axis(result)
            for index, (name, values) in enumerate(self._alike(score).items()):
                style = Style(index, 0, 1.5 if index else 2)
                curves.append(Curve(name, axis.positions[0], values, style))
                worst = _worst_band(values, result.higher_is_better)
                text = (
                    ""
                    if worst is None
                    else f"{format_value(values[worst])} at {axis.describe_band(worst)}"
                )
                entries.append(LegendEntry(name, text and f"worst {text}", style))
            self.per_band.set_labels(axis.axis_label, _with_unit(result.title, result.unit))
            self.per_band.set_span(axis.positions[:1])
        self.per_band.show_curves(curves)
        self.legend.show_entries(entries)
        self.per_band.setVisible(bool(curves))
        note = ""
        if result is not None and not curves:
            note = f"{result.title} has no per-band values."
        elif curves and np.isinf(curves[0].y).any():
            note = "Bands with an infinite value show as gaps."
        self.band_note.setText(note)
        self.band_note.setVisible(bool(note))

    def _alike(self, score: Score) -> dict[str, Array]:
        """The per-band values of this score, and of the same measure for the further tests."""
        found = {}
        for other in (score, *self._context.workspace.scores):
            test, values = other.test, other.result.per_band
            if (
                test is None
                or values is None
                or other.outdated
                or test.layer not in self._subjects.layers
            ):
                continue
            if (other.column, other.reference, other.region) == (
                score.column,
                score.reference,
                score.region,
            ):
                name = short_name(test.name, score.reference)
                found[f"{score.title}: {name}"] = values
        return found

    def _take_bins(self, bins: tuple[Array, Array]) -> None:
        self.bins = bins
        self._draw_histogram()

    def _draw_histogram(self) -> None:
        self.cursor_line.setPen(pg.mkPen(self.histogram.color(1), width=2))
        if self.bins is None:
            self._bars.clear()
            return
        counts, edges = self.bins
        # On a linear axis the few damaged pixels would vanish beside the many sound ones.
        heights = np.log10(np.maximum(counts, 10**_FLOOR))
        fill = pg.mkColor(self.histogram.color(0))
        fill.setAlpha(110)
        self._bars.setData(
            edges,
            heights,
            stepMode="center",
            fillLevel=_FLOOR,
            brush=fill,
            pen=self.histogram.color(0),
        )
        top = max(float(heights.max()), 1.0)
        ticks = [(power, _count(power)) for power in range(int(top) + 1)]
        self.histogram.getAxis("left").setTicks([ticks])
        self.histogram.setRange(xRange=(edges[0], edges[-1]), yRange=(_FLOOR, top), padding=0.03)


def _count(power: int) -> str:
    return f"{10 ** (power % 3)}{('', 'k', 'M', 'G')[power // 3]}"


def _with_unit(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title


def _worst_band(values: Array, higher_is_better: bool) -> int | None:
    if np.isnan(values).all():
        return None
    return int(np.nanargmin(values) if higher_is_better else np.nanargmax(values))
