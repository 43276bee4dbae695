"""The figures that show how tests differ from their reference."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.inspection.damage import map_unit, worst_of_blocks, worst_spots
from napari_cqm.inspection.spectra import read_spectrum
from napari_cqm.measures.errors import rmse
from napari_cqm.rendering.pictures import render
from napari_cqm.rendering.thumbnails import step_for
from napari_cqm.reports.figures import REFERENCE
from napari_cqm.reports.parts import Chart, ColorScale, ImageGrid, ImagePanel, LinePlot, Part
from napari_cqm.results.result import Result, damage_is_low, damage_limits
from napari_cqm.sources import Array
from napari_cqm.tiling.maps import pixelwise

T = TypeVar("T")

# Enough for ten scenes of 256 x 256 by six methods.
_PIXELS_IN_ALL, _PIXELS_EACH = 8_600_000, 640**2
_MOST_ACROSS, _SPOTS = 7, 3


def pixels_each(panels: int) -> int:
    """The most pixels of each picture or map, in a report with this many panels."""
    return min(_PIXELS_IN_ALL // panels, _PIXELS_EACH)


class SceneFigures:
    """A reference and its tests, reduced to what the figures need. It keeps no cube."""

    def __init__(self, name: str, results: Mapping[str, Result], pixels: int) -> None:
        """Any result of each test will do: it has the cubes, their ranges and the mask."""
        self.name = name
        reference = next(iter(results.values())).reference
        assert reference is not None
        self._step = step_for(reference.shape[1:], pixels)
        self._pictures: dict[str, Array] = {}
        self._maps: dict[str, Array] = {}
        self._scores = {
            label: f"{result.title} {f'{result.score:#.4g}'.rstrip('.')} {result.unit}".strip()
            for label, result in results.items()
        }
        #: Each test's RMSE by band, as a fraction of the range.
        self.band_errors: dict[str, Array] = {}
        total, scaled = np.broadcast_to(np.float32(0), reference.shape[1:]), {}
        for label, result in results.items():
            keywords: Any = {key: result.parameters.get(key) for key in ("data_range", "mask")}
            assert result.test is not None
            error = rmse(reference, result.test, **keywords)
            assert error.map is not None and error.per_band is not None  # noqa: PT018
            assert error.test is not None
            ranges = np.broadcast_to(error.parameters["data_range"], 2)
            total = pixelwise(partial(_add_fraction, float(ranges[0])), total, error.map)
            self._maps[label] = worst_of_blocks(error.map, self._step) / ranges[0]
            self.band_errors[label] = error.per_band / ranges[0]
            scaled[label] = _as_measured(error.test, ranges[1], reference)
        reference = _as_measured(reference, ranges[0], error.test)
        self._original, self._rendering = render(reference, step=self._step)
        for label, test in scaled.items():
            # False color is stretched in stored units.
            like_reference = reference if test.data_range == reference.data_range else None
            self._pictures[label] = render(test, stretch_like=like_reference, step=self._step)[0]
        self.bands = band_axis(reference)
        spots = worst_spots(replace(error, map=total), count=_SPOTS)
        height, width = total.shape
        self._spots = [((spot.y + 0.5) / height, (spot.x + 0.5) / width) for spot in spots]
        lines = {REFERENCE: reference} | {_line_name(label): cube for label, cube in scaled.items()}
        self._spectra = [
            self._spectra_at(lines, spot.y, spot.x, number) for number, spot in enumerate(spots, 1)
        ]

    def figures(self, scale: ColorScale) -> list[Part]:
        """The pictures over their error maps, and the spectra at the worst spots."""
        original = ImagePanel(REFERENCE, self._original, spots=self._spots)
        rows: list[list[ImagePanel | None]] = []
        for labels in _in_rows(list(self._maps), _MOST_ACROSS - 1):
            pictures = [
                ImagePanel(label, self._pictures[label], score=self._scores[label])
                for label in labels
            ]
            maps = [ImagePanel(f"{label}: error", self._maps[label], scale) for label in labels]
            one_row = len(self._maps) == 1
            rows += (
                [[original, *pictures, *maps]]
                if one_row
                else [[original, *pictures], [None, *maps]]
            )
        caption = f"{self.name} in {self._rendering}, with the error of each pixel."
        parts: list[Part] = [
            ImageGrid(f"{self.name}-pictures", caption + _reduction_note(self._step), rows)
        ]
        if self._spectra:
            summed = ", summed over the tests," if len(self._maps) > 1 else ""
            caption = f"{self.name}: the spectra where the error{summed} is largest."
            parts.append(Chart(f"{self.name}-spectra", caption, self._spectra))
        return parts

    def _spectra_at(self, cubes: Mapping[str, Cube], y: int, x: int, number: int) -> LinePlot:
        label, bands = self.bands
        lines = {
            name: (bands, read_spectrum(cube, y, x) / (cube.data_range or 1))
            for name, cube in cubes.items()
        }
        return LinePlot(label, "value / range", lines, f"{number}: y = {y}, x = {x}")


def error_scale(scenes: Iterable[SceneFigures]) -> ColorScale:
    """One scale for the error maps of all the scenes."""
    maps = [values.ravel() for scene in scenes for values in scene._maps.values()]
    return ColorScale("RMSE / range", 0, damage_limits(np.concatenate(maps), low_is_bad=False)[1])


def band_axis(cube: Cube) -> tuple[str, Array]:
    """The label and the values of a plot's axis of bands."""
    if cube.wavelengths is None:
        return "band", np.arange(cube.shape[0])
    return "wavelength (nm)", cube.wavelengths


def band_chart(cube: Cube, curves: Mapping[str, Mapping[str, Array]], caption: str) -> list[Part]:
    """A plot for each quantity in `curves`, with a line for each of its names."""
    label, bands = band_axis(cube)
    plots = [
        LinePlot(label, quantity, {name: (bands, values) for name, values in lines.items()})
        for quantity, lines in curves.items()
    ]
    return [Chart("bands", caption, without_twins(plots))] if plots and len(bands) > 1 else []


def without_twins(plots: Sequence[LinePlot]) -> list[LinePlot]:
    """One plot of each set of curves. PSNR and MPSNR, for example, are the same band by band."""
    kept: list[LinePlot] = []
    for plot in plots:
        if not any(_same_curves(plot, other) for other in kept):
            kept.append(plot)
    return kept


def _same_curves(one: LinePlot, other: LinePlot) -> bool:
    return one.lines.keys() == other.lines.keys() and all(
        np.allclose(y, other.lines[name][1], atol=0, equal_nan=True)
        for name, (_, y) in one.lines.items()
    )


def map_grid(results: Mapping[str, Result], pixels: int) -> list[Part]:
    """The results' maps, each on its own scale. Measures with the same map share it."""
    panels: list[ImagePanel] = []
    step = 1
    for name, result in results.items():
        if result.map is not None:
            low_is_bad, step = damage_is_low(result), step_for(result.map.shape, pixels)
            limits = damage_limits(result.map, low_is_bad)
            scale = ColorScale(map_unit(result), *(limits[::-1] if low_is_bad else limits))
            values = worst_of_blocks(result.map, step, low_is_bad)
            twins = (np.array_equal(values, each.values, equal_nan=True) for each in panels)
            if (twin := next((i for i, same in enumerate(twins) if same), None)) is None:
                panels.append(ImagePanel(name, values, scale))
            else:
                panels[twin] = panels[twin]._replace(label=f"{panels[twin].label}, {name}")
    caption = "Each measure's map. Brighter is worse, and gray has no value." + _reduction_note(
        step
    )
    return [ImageGrid("maps", caption, _in_rows(panels, 3))] if panels else []


def evenly_spaced(items: Sequence[T], most: int) -> list[T]:
    """At most this many of the items, from the first to the last."""
    return [items[round(index)] for index in np.linspace(0, len(items) - 1, min(len(items), most))]


def _reduction_note(step: int) -> str:
    return f" A map shows the worst of each {step} × {step} pixels." if step > 1 else ""


def _add_fraction(data_range: float, total: Array, errors: Array) -> Array:
    return np.asarray(total + np.nan_to_num(errors) / data_range)


def _as_measured(cube: Cube, data_range: float, other: Cube | None) -> Cube:
    """The cube with the range that the pair was given, and the pair's wavelengths."""
    borrowed = None if other is None or cube.rgb else other.wavelengths
    wavelengths = borrowed if cube.wavelengths is None else cube.wavelengths
    return replace(cube, data_range=data_range, wavelengths=wavelengths, parent=None)


def _line_name(label: str) -> str:
    return f"{label} (test)" if label == REFERENCE else label


def _in_rows(items: Sequence[T], most: int) -> list[Sequence[T]]:
    across = math.ceil(len(items) / math.ceil(len(items) / most))
    return [items[start : start + across] for start in range(0, len(items), across)]
