"""The report of an evaluation."""

from dataclasses import replace

import numpy as np

from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.experiments.evaluation.statistics import shared_scenes
from napari_cqm.experiments.evaluation.table import Evaluation
from napari_cqm.reports import pairs
from napari_cqm.reports.methods import methods_of
from napari_cqm.reports.parts import Chart, Contents, LinePlot, Notes, Part
from napari_cqm.results.result import Result, column_heading, legend
from napari_cqm.results.table import Table
from napari_cqm.text import count_of

_MOST_SHOWN = 10


def contents(table: Evaluation) -> Contents:
    scenes, omissions = _scenes(table)
    scale = pairs.error_scale(scenes) if scenes else None
    statistics = table.statistics().drop(columns="protocol", errors="ignore")
    means = table.to_table()
    others = [*table.problems, *table.quiet_notes]
    return Contents(
        f"{count_of(len(table.methods), 'method')} on {count_of(len(table.scenes), 'scene')}",
        {
            "Results": [
                replace(means, footer=legend(table.columns)),
                Notes(others),
                *_disagreements(table),
            ],
            "Bands": _bands(table, scenes),
            "Pictures": [
                Notes(omissions),
                *(part for scene in scenes if scale for part in scene.figures(scale)),
            ],
            "Scenes": [
                # The pairs' warnings are the same for every measure.
                replace(table.to_table(name), notes=()) if index else table.to_table(name)
                for index, name in enumerate(table.measures)
            ],
            "Statistics": [
                Table.from_frame(statistics, caption="The p-values are of tests against the best.")
            ],
            "Methods": methods_of(
                {name: _shared_settings(table, name) for name in table.measures},
                "Each scene counts equally in a mean. Intervals are 95% t intervals over the "
                "scenes. Each method is tested against the best with a two-sided Wilcoxon "
                "signed-rank test, and Holm's correction is applied within each measure.",
            ),
        },
    )


def _disagreements(table: Evaluation) -> list[Part]:
    if len(table.measures) < 2 or len(table.methods) < 2:
        return []
    if (found := table.disagreements()).empty:
        return ["In every scene, the measures agree on the best method."]
    return [
        Table.from_frame(
            found.reset_index(), caption="The best method, where the measures disagree on it."
        )
    ]


def _scenes(table: Evaluation) -> tuple[list[pairs.SceneFigures], list[str]]:
    """The scenes to show, and why any others are not shown."""
    names, scenes, notes = pairs.evenly_spaced(table.scenes, _MOST_SHOWN), [], []
    if len(names) < len(table.scenes):
        notes.append(
            f"{len(names)} scenes are shown, evenly_spaced spaced among the {len(table.scenes)}."
        )
    pixels = pairs.pixels_each(len(names) * (2 * len(table.methods) + 1))
    for name in names:
        methods = [method for method in table.methods if (name, method) in table.pairs]
        try:
            with suppress_notes():
                results = {method: table.reopen(name, method) for method in methods}
                scenes.append(pairs.SceneFigures(name, results, pixels))
        except CqmError as error:
            notes.append(f"{name} is not shown: {error}")
    return scenes, notes


def _bands(table: Evaluation, shown: list[pairs.SceneFigures]) -> list[Part]:
    """Means over the scenes, if those have the same bands."""
    if not shown or any(not np.array_equal(each.bands[1], shown[0].bands[1]) for each in shown):
        return []
    (label, bands), plots = shown[0].bands, []
    for name, column in table.columns.items():
        shared = shared_scenes(table.scores(name))
        curves = {
            method: [table.pairs[scene, method].results[name].per_band for scene in shared.index]
            for method in shared
        }
        if {np.shape(curve) for each in curves.values() for curve in each} == {bands.shape}:  # type: ignore[arg-type]
            lines = {
                method: (bands, np.array(each).mean(axis=0)) for method, each in curves.items()
            }
            plots.append(LinePlot(label, column_heading(name, column), lines))
    caption = "Each band's score, as a mean over the scenes."
    return [Chart("bands", caption, pairs.without_twins(plots))] if plots else []


def _shared_settings(table: Evaluation, measure: str) -> Result:
    """A result of the measure, with only the settings that all the pairs share."""
    first, *others = (p.results[measure] for p in table.pairs.values() if measure in p.results)
    parameters = {
        key: value if all(each.parameters.get(key) == value for each in others) else "varies"
        for key, value in first.parameters.items()
    }
    same = all(each.convention == first.convention for each in others)
    convention = first.convention if same else f"for the first pair, {first.convention}"
    return replace(first, parameters=parameters, convention=convention)
