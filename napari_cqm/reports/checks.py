"""The reports of a capture's health, a chart and an edge."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_cqm.checks.chart import ChartCheck
from napari_cqm.checks.edge import Sharpness
from napari_cqm.checks.health import Health, shift_sizes
from napari_cqm.cube import Cube
from napari_cqm.rendering.pictures import render
from napari_cqm.rendering.thumbnails import step_for
from napari_cqm.reports import pairs
from napari_cqm.reports.parts import Chart, Contents, ImageGrid, ImagePanel, LinePlot, Notes, Part
from napari_cqm.results.table import Table

_TITLES = {
    "saturated": "Saturated fraction of the worst band",
    "range_used": "Fraction of the sensor's range in use",
    "snr": "Signal-to-noise ratio (SNR) of the median band",
    "stripes": "Spread of the columns' gains in the median band",
    "band_shift": "Largest shift of a band, in pixels",
    "bad_bands": "Bad bands",
    "dead_columns": "Dead, stuck or hot columns",
    "bad_pixels": "Dead or hot pixels",
}


def contents(result: Health | ChartCheck | Sharpness) -> Contents:
    if isinstance(result, Health):
        return _health(result)
    return _chart(result) if isinstance(result, ChartCheck) else _edge(result)


def _health(health: Health) -> Contents:
    cube, placed = health.cube, [each for each in health.findings if each.place]
    spots = [
        tuple(
            (part.start + min(part.stop, size)) / 2 / size
            for part, size in zip(each.place or (), cube.shape[1:], strict=True)
        )
        for each in placed
    ]
    marks = "".join(
        f" {number}: {each.cause.replace('_', ' ')}." for number, each in enumerate(placed, 1)
    )
    values = {"SNR": health.snr, "noise σ": health.noise, "saturated fraction": health.saturated}
    values |= {"stripes σ": health.stripes, "shift (pixels)": shift_sizes(health.band_shift)}
    curves = {key: {cube.name: each} for key, each in values.items() if np.nan_to_num(each).any()}
    rows = [[_TITLES[key], float(f"{value:.3g}")] for key, value in health.summary.items()]
    return Contents(
        f"Check of {cube.name}",
        {
            "Findings": [
                health.verdict,
                *(each.text for each in health.findings),
                *_notes([*health.doubts, *health.notes]),
            ],
            "Values": [Table(["", "value"], rows)],
            "Picture": [ImageGrid("capture", f"The capture.{marks}", [[_panel(cube, spots)]])],
            "Bands": pairs.band_chart(cube, curves, "What was found in each band."),
            "Methods": [
                "Saturation is a stated ceiling, or a pile-up of values at a band's top. Noise and "
                "stripes come from the white and dark references if there are any. Otherwise noise "
                "is what is left of each band after a regression on the others, and stripes are "
                "the ratios of neighboring columns. Shifts come from the bands' edges."
            ],
        },
    )


def _chart(chart: ChartCheck) -> Contents:
    cubes = {"measured": chart.measured, "true": chart.expected}
    spectra = {key: np.asarray(cube).reshape(cube.shape[0], -1).T for key, cube in cubes.items()}
    worst = np.argsort(-np.nan_to_num(chart.delta_e), kind="stable")[:6]
    plots = [
        LinePlot(
            "wavelength (nm)",
            "reflectance",
            {key: (chart.measured.wavelengths, each[patch]) for key, each in spectra.items()},
            chart.names[patch],
        )
        for patch in worst
    ]
    table = chart.to_table()
    caption = "ΔE00 is the color difference CIEDE2000. About 1 is just noticeable."
    return Contents(
        chart.measured.name,
        {
            "Findings": [*chart.sentences, *_notes(chart.notes)],
            "Patches": [
                ImageGrid(
                    "patches", "The patches' colors.", [[_panel(each) for each in cubes.values()]]
                ),
                Table(table.header, table.rows, caption=caption),
            ],
            "Spectra": [Chart("spectra", "The six patches that differ most.", plots)],
        },
    )


def _edge(edge: Sharpness) -> Contents:
    table, cube = edge.to_table(), edge.cube
    curves = {"MTF50 (cycles per pixel)": {cube.name: edge.mtf50}}
    return Contents(
        f"Sharpness of {cube.name}",
        {
            "Findings": [
                "MTF50 is the spatial frequency at which contrast falls to half.",
                table.title,
                *table.footer,
            ],
            "Picture": [
                ImageGrid("edge", f"The edge, slanted by {edge.angle:.1f}°.", [[_panel(cube)]])
            ],
            "Bands": pairs.band_chart(cube, curves, "The sharpness of each band."),
        },
    )


def _panel(cube: Cube, spots: Any = ()) -> ImagePanel:
    step = step_for(cube.shape[1:], pairs.pixels_each(1))
    return ImagePanel(cube.name, render(cube, step=step)[0], spots=spots)


def _notes(notes: Sequence[str]) -> list[Part]:
    return [Notes(notes)] if notes else []
