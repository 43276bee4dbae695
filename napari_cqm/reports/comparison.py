"""The report of a comparison, or of one measure's result."""

from dataclasses import replace

from napari_cqm.errors import CqmError
from napari_cqm.reports import pairs
from napari_cqm.reports.methods import methods_of
from napari_cqm.reports.parts import Contents
from napari_cqm.results.result import Comparison, Result, column_heading


def contents(results: Comparison | Result) -> Contents:
    if isinstance(results, Result):
        results = Comparison({results.name: results})
    first, *_ = results.values()
    reference, test = first.reference, first.test
    if reference is None or test is None:
        raise CqmError(f"{first.title} has no reference, and a report shows a pair of cubes.")
    pixels = pairs.pixels_each(len(results) + 3)
    scene = pairs.SceneFigures(reference.name, {test.name: first}, pixels)
    curves = {
        column_heading(name, result): {test.name: result.per_band}
        for name, result in results.items()
        if result.per_band is not None
    }
    curves = curves or {"RMSE / range": scene.band_errors}
    size = "{} bands of {} × {} pixels".format(*reference.shape)
    return Contents(
        f"{test.name} against {reference.name}",
        {
            "Scores": [replace(results.to_table(), title="", caption=f"Scores over {size}.")],
            "Pictures": scene.figures(pairs.error_scale([scene])),
            "Maps": pairs.map_grid(results, pixels),
            "Bands": pairs.band_chart(reference, curves, "The scores of each band."),
            "Methods": methods_of(results),
        },
    )
