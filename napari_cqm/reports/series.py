"""The report of a sweep."""

from napari_cqm.experiments.sweeps import Sweep
from napari_cqm.reports import pairs
from napari_cqm.reports.methods import keywords_text, methods_of
from napari_cqm.reports.parts import Chart, Contents, Plot
from napari_cqm.results.result import column_heading
from napari_cqm.results.table import Table

_MOST_SHOWN = 6


def contents(sweep: Sweep) -> Contents:
    frame, strengths = sweep.to_frame(), sweep.strengths
    strength = str(frame.columns[0])
    results = sweep.results[strengths[0]]
    plots = [
        Plot(strength, column_heading(name, results[name]), {"": (strengths, scores)})
        for name, scores in sweep.scores.items()
    ]
    first, reference = next(iter(results)), sweep.reference
    tests = {
        f"{strength} {each:g}": sweep.results[each][first]
        for each in pairs.evenly(strengths, _MOST_SHOWN)
    }
    scene = pairs.Scene(reference.name, tests, pairs.pixels_each(2 * len(tests) + 1))
    made = ""
    if history := sweep.cubes[strengths[0]].metadata.get("history"):
        made = f"The first cube of the series was made with {keywords_text(history[-1])}."
    return Contents(
        repr(sweep).partition("\n")[0],
        {
            "Scores": [
                Table.from_frame(frame, caption="The scores at each strength."),
                *sweep._legend,
                Chart("scores", "The scores against the strength.", plots),
            ],
            "Pictures": scene.figures(pairs.error_scale([scene])),
            "Bands": pairs.band_chart(
                reference, {"RMSE / range": scene.band_errors}, "The error of each band."
            ),
            "Methods": methods_of(results, made),
        },
    )
