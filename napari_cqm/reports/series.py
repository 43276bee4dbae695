"""The report of a sweep, or of codecs' rates and distortions."""

from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from napari_cqm.errors import collect_notes
from napari_cqm.experiments.rate_curves import RateDistortion
from napari_cqm.experiments.sweeps import Series, Sweep
from napari_cqm.io.codecs.source import release
from napari_cqm.reports import pairs
from napari_cqm.reports.methods import keywords_text, methods_of
from napari_cqm.reports.parts import Chart, Contents, LinePlot, Part
from napari_cqm.results.result import column_heading
from napari_cqm.results.table import Table

_MOST_SHOWN = 6


def contents(series: Sweep | RateDistortion) -> Contents:
    return _of_sweep(series) if isinstance(series, Sweep) else _of_rate_distortion(series)


def _of_sweep(sweep: Sweep) -> Contents:
    strengths, strength = sweep.strengths, sweep.to_table().header[0]
    plots = [
        LinePlot(strength, column_heading(name, result), {"": (strengths, sweep.scores[name])})
        for name, result in sweep.results[strengths[0]].items()
    ]
    shown = {f"{strength} {each:g}": each for each in pairs.evenly_spaced(strengths, _MOST_SHOWN)}
    method = ""
    if history := sweep.cubes[strengths[0]].metadata.get("history"):
        method = f"The first cube of the series was made with {keywords_text(history[-1])}."
    chart = Chart("scores", "The scores against the strength.", plots)
    return _of_series(sweep, [chart], sweep.reference.name, shown, method)


def _of_rate_distortion(found: RateDistortion) -> Contents:
    plots = [
        LinePlot("bits per sample", column_heading(name, result), found.curves(name), log_x=True)
        for name, result in next(iter(found.results.values())).items()
    ]
    parts: list[Part] = [Chart("curves", "The scores against the rate.", plots)]
    if len(found.codecs) > 1:
        caption = (
            f"Bjøntegaard rate differences: how many more bytes each codec needs than "
            f"{found.codecs[0]} for the same score, in percent. There is none where the two "
            "curves share no range of scores."
        )
        with collect_notes(silently=True) as doubts:
            differences = found.bd_rates().iloc[1:].reset_index()
        parts.append(Table.from_frame(differences, caption=" ".join([caption, *doubts])))
    # Artifacts are easiest to see at the lowest rate of those that most codecs reached.
    rates = [rate for _, rate in found.cubes]
    lowest = max(sorted(set(rates)), key=rates.count)
    shown = {codec: (codec, rate) for codec, rate in found.cubes if rate == lowest}
    method = (
        f"The codecs are those of imagecodecs {version('imagecodecs')}. Rates count all the bytes "
        "that are needed to decode the values. Rate differences follow Bjøntegaard (2001), with "
        "piecewise cubic Hermite interpolation."
    )
    name = f"{found.reference.name} at {lowest:g} bits per sample"
    return _of_series(found, parts, name, shown, method)


def _of_series(
    series: Series[Any], curves: list[Part], name: str, shown: Mapping[str, Any], method: str
) -> Contents:
    """`shown` has the label and the setting of each cube that gets a picture."""
    tests = {label: series.results[each][series.measures[0]] for label, each in shown.items()}
    scene = pairs.SceneFigures(name, tests, pairs.pixels_each(2 * len(tests) + 1))
    for cube in series.cubes.values():
        release(cube.source)
    table, errors = series.to_table(), {"RMSE / range": scene.band_errors}
    return Contents(
        table.title,
        {
            "Scores": [replace(table, title=""), *curves],
            "Pictures": scene.figures(pairs.error_scale([scene])),
            "Bands": pairs.band_chart(series.reference, errors, f"{name}: each band's error."),
            "Methods": methods_of(next(iter(series.results.values())), method),
        },
    )
