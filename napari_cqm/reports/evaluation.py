"""The report of an evaluation."""

import math
from dataclasses import replace

import numpy as np

from napari_cqm.errors import CqmError, muted
from napari_cqm.experiments.evaluation.statistics import comparable
from napari_cqm.experiments.evaluation.table import Evaluation
from napari_cqm.reports import pairs
from napari_cqm.reports.methods import methods_of
from napari_cqm.reports.parts import Chart, Contents, Notes, Part, Plot
from napari_cqm.results.result import Result, column_heading, legend
from napari_cqm.results.table import Table
from napari_cqm.text import counted

_MOST_SHOWN = 10


def contents(table: Evaluation) -> Contents:
    grid = replace(table.to_table(), footer=())
    scenes, unshown = _scenes(table)
    scale = pairs.error_scale(scenes) if scenes else None
    statistics = table.statistics().drop(columns="protocol", errors="ignore")
    return Contents(
        f"{counted(len(table.methods), 'method')} on {counted(len(table.scenes), 'scene')}",
        {
            "Results": [
                grid,
                *legend(table.columns),
                Notes([n for n in (*table.problems, *table.notes) if n not in grid.caption]),
                *_disagreements(table),
            ],
            "Bands": _bands(table, scenes),
            "Pictures": [
                Notes(unshown),
                *(part for scene in scenes if scale for part in scene.figures(scale)),
            ],
            "Scenes": [table.to_table(name) for name in table.measures],
            "Statistics": [
                Table.from_frame(statistics, caption="The p-values are of tests against the best.")
            ],
            "Methods": methods_of(
                {name: _described(table, name) for name in table.measures},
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


def _scenes(table: Evaluation) -> tuple[list[pairs.Scene], list[str]]:
    """The scenes to show, and why any others are not shown."""
    names, scenes, notes = pairs.evenly(table.scenes, _MOST_SHOWN), [], []
    if len(names) < len(table.scenes):
        notes.append(f"{len(names)} scenes are shown, evenly spaced among the {len(table.scenes)}.")
    pixels = pairs.pixels_each(len(names) * (2 * len(table.methods) + 1))
    for name in names:
        methods = [method for method in table.methods if (name, method) in table._results]
        try:
            with muted():
                results = {method: _rescored(table, name, method) for method in methods}
                scenes.append(pairs.Scene(name, results, pixels))
        except CqmError as error:
            notes.append(f"{name} is not shown: {error}")
    return scenes, notes


def _rescored(table: Evaluation, scene: str, method: str) -> Result:
    """One result with its cubes, if they are still the ones that the table was made from."""
    name, kept = next(iter(table._results[scene, method].items()))
    options = table._tasks[scene].batch.keywords.get("options") or {}
    own = {key: value for key, value in options.items() if key in (name, kept.name)}
    alone = {} if table.protocol else {"measures": name, "options": own}
    result = table._compared(scene, method, maps=False, **alone)[name]
    if not (math.isnan(kept.score) or math.isclose(result.score, kept.score, rel_tol=1e-6)):
        raise CqmError(f"its reference, or the cube by {method}, has changed since it was scored.")
    return result


def _bands(table: Evaluation, shown: list[pairs.Scene]) -> list[Part]:
    """Means over the scenes, if those have the same bands."""
    if not shown or any(not np.array_equal(each.bands[1], shown[0].bands[1]) for each in shown):
        return []
    (label, bands), plots = shown[0].bands, []
    for name, column in table.columns.items():
        shared = comparable(table.scores(name))
        curves = {
            method: [table._results[scene, method][name].per_band for scene in shared.index]
            for method in shared
        }
        if {np.shape(curve) for each in curves.values() for curve in each} == {bands.shape}:  # type: ignore[arg-type]
            lines = {
                method: (bands, np.array(each).mean(axis=0)) for method, each in curves.items()
            }
            plots.append(Plot(label, column_heading(name, column), lines))
    return [Chart("bands", "Each band's score, as a mean over the scenes.", plots)] if plots else []


def _described(table: Evaluation, measure: str) -> Result:
    """A result of the measure, with only the settings that all the pairs share."""
    first, *others = (each[measure] for each in table._results.values() if measure in each)
    parameters = {
        key: value if all(each.parameters.get(key) == value for each in others) else "varies"
        for key, value in first.parameters.items()
    }
    same = all(each.convention == first.convention for each in others)
    convention = first.convention if same else f"for the first pair, {first.convention}"
    return replace(first, parameters=parameters, convention=convention)
