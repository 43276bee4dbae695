"""Each band's mean, standard deviation and kurtosis, for the chosen cubes."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from napari_cqm.appearance.statistics import BandStatistics, band_statistics
from napari_cqm.cube import Cube
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.pages.inspect.band_plot import BandPlot, Curve, Style
from napari_cqm.viewer.pages.inspect.bands import BandLink
from napari_cqm.viewer.pages.inspect.export import curves_frame
from napari_cqm.viewer.pages.inspect.legend import Legend, LegendEntry, format_value
from napari_cqm.viewer.pages.inspect.subjects import Subjects
from napari_cqm.viewer.pages.inspect.tab import NO_CUBE, Tab
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, plain_label
from napari_cqm.viewer.widgets.plots import Plot

if TYPE_CHECKING:
    import pandas as pd

_LABELS = {"mean": "Mean", "std": "Std. dev.", "kurtosis": "Kurtosis"}


class StatisticsTab(Tab):
    file_stem = "band_statistics"

    def __init__(self, context: Context, subjects: Subjects, link: BandLink) -> None:
        super().__init__(context, subjects, link)
        self._jobs = context.quiet_jobs()
        self._found: list[BandStatistics] = []
        self._known: dict[Cube, BandStatistics] = {}
        self.note = plain_label()
        self.plots = {name: BandPlot(context, link, label, 115) for name, label in _LABELS.items()}
        lowest = self.plots["kurtosis"]
        lowest.from_zero = False
        self.plots["mean"].follow(lowest)
        self.plots["std"].follow(lowest)
        self.legend = Legend(lowest, "Mean, standard deviation and kurtosis (3 for a Gaussian).")
        self.compute_button = button("Compute", "Read each cube once for these.", self._compute)
        self.column.addWidget(self.note)
        self.column.addWidget(self.legend)
        for plot in self.plots.values():
            self.column.addWidget(plot, 5 if plot is lowest else 4)
        self.column.addWidget(self.compute_button)
        self.progress = self._with_progress(self._jobs)
        self.column.addWidget(self.progress)

        self._enter_later = context.debounce(self.enter)
        subjects.resetting.connect(partial(setattr, self, "_found", []))
        subjects.changed.connect(self._on_cubes)
        subjects.touched.connect(self._draw)
        link.moved.connect(self._show_values)
        self._jobs.busy_changed.connect(self._offer_button)

    def enter(self) -> None:
        if self.isVisible() and self._subjects.layers:
            self._compute()

    def frame(self) -> "pd.DataFrame | None":
        curves = [curve for plot in self.plots.values() for curve in plot.curves]
        return curves_frame(curves, self._subjects.overlay.in_nm) if curves else None

    def picture_parts(self) -> list[Plot | Legend]:
        return [self.legend, *self.plots.values()]

    def _on_cubes(self) -> None:
        self._jobs.cancel()
        cubes = self._subjects.overlay.cubes
        self._known = {cube: found for cube, found in self._known.items() if cube in cubes}
        self._draw()
        self._enter_later.request()

    def _compute(self) -> None:
        cubes, layers = self._subjects.overlay.cubes, self._subjects.layers
        self._context.set_call(
            *(
                f"statistics{f'_{n}' if layers[1:] else ''} = {call('band_statistics', layer)}"
                for n, layer in enumerate(layers, start=1)
            )
        )
        if not self._found:
            self._jobs.start(partial(_statistics, cubes, dict(self._known)), self._take)

    def _take(self, found: list[BandStatistics]) -> None:
        self._found = found
        self._known = dict(zip(self._subjects.overlay.cubes, found, strict=True))
        self._draw()

    def _draw(self) -> None:
        overlay, layers = self._subjects.overlay, self._subjects.layers
        self.plots["kurtosis"].set_labels(overlay.axis_label, _LABELS["kurtosis"])
        for name, plot in self.plots.items():
            plot.set_span(overlay.positions)
            plot.show_curves(
                [
                    Curve(
                        f"{layers[index].name}, {name}",
                        overlay.positions[index],
                        getattr(found, name) * (1 if name == "kurtosis" else overlay.gains[index]),
                        Style(index, index, 2),
                    )
                    for index, found in enumerate(self._found)
                ]
            )
        self._show_values()
        self._offer_button()

    def _show_values(self) -> None:
        overlay, band, entries = self._subjects.overlay, self._link.band, []
        for index, layer in enumerate(self._subjects.layers):
            rows = [plot.curves[index].y for plot in self.plots.values() if self._found]
            values = [
                format_value(overlay.at_reference_bands(index, y)[band])
                for y in rows
                if band is not None
            ]
            entries.append(LegendEntry(layer.name, "   ".join(values), Style(index, index)))
        self.legend.show_entries(entries)
        at_band = "" if band is None else f" at {overlay.describe_band(band)}"
        self.note.setText(f"Mean, standard deviation and kurtosis{at_band}" if entries else NO_CUBE)

    def _offer_button(self, *_: object) -> None:
        wanting = bool(self._subjects.layers) and not self._found
        self.compute_button.setVisible(wanting and not self._jobs.busy)


def _statistics(cubes: Sequence[Cube], known: dict[Cube, BandStatistics]) -> list[BandStatistics]:
    return [known.get(cube) or band_statistics(cube) for cube in cubes]
