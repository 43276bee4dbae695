"""Running measures: from the user's arguments, through one pass, to results."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_labels, checked_mask
from napari_cqm.measures.core.spec import Calculation, Measure
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.notes import Note, unique_notes
from napari_cqm.pairs.checks import MIN_COVERAGE, PairStatistics, coverage_note
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.passes import run_pass
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.text import percent
from napari_cqm.tiling.maps import pixelwise
from napari_cqm.tiling.staging import computed_once
from napari_cqm.tiling.sums import Totals
from napari_cqm.typing import CubeLike, MaskLike
from napari_cqm.values.ranges import range_owner, range_sources

#: One number for both cubes, (reference, test), or None to take it from the cubes.
DataRange: TypeAlias = float | tuple[float, float] | None


class Request(NamedTuple):
    measure: Measure
    options: Mapping[str, Any]


def measure_one(
    measure: Measure,
    reference: CubeLike,
    test: CubeLike,
    mask: MaskLike | None,
    data_range: DataRange,
    maps: bool,
    /,
    **options: Any,
) -> Result:
    """The body of every public measure."""
    request = Request(measure, options)
    return measure_all(reference, test, [request], mask=mask, data_range=data_range, maps=maps)[0]


def measure_all(
    reference: CubeLike,
    test: CubeLike,
    requests: Iterable[Request],
    *,
    mask: MaskLike | None = None,
    regions: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> list[Result]:
    """Turn the user's arguments into cubes and arrays, then run the requests."""
    with collect_notes() as notes:
        cubes = as_cube(reference), as_cube(test)
        requests = checked_requests(requests, *cubes)
        selected, labels = checked_selection(mask, regions, cubes[0].shape[1:], layer=reference)
    with open_pair(*cubes, data_range, notes) as pair:
        results = run_requests(pair, requests, mask=selected, labels=labels, maps=maps)
    return [with_inputs(result, mask, regions) for result in results]


def with_inputs(result: Result, *selections: Any) -> Result:
    """The result, knowing which of its mask and regions came from files."""
    inputs = tuple(each for each in selections if isinstance(each, (str, os.PathLike, Cube)))
    return replace(result, inputs=inputs) if inputs else result


@contextmanager
def open_pair(
    reference: Cube, test: Cube, data_range: DataRange, notes: Iterable[Note] = ()
) -> Iterator[Pair]:
    """The pair, with more notes. Finding its ranges shares its dask work with passes inside."""
    with computed_once(range_sources(reference, test) if data_range is None else []):
        pair = Pair.of(reference, test, data_range)
        yield replace(pair, notes=unique_notes([*notes, *pair.notes]))


def run_requests(
    pair: Pair,
    requests: list[Request],
    *,
    mask: Array | None = None,
    labels: Array | None = None,
    maps: bool = True,
) -> list[Result]:
    """Run checked requests in one pass. Each result gets the notes that concern it."""
    calculations, own_notes = [], []
    for measure, options in requests:
        with collect_notes() as notes:
            calculations.append(measure.calculation(pair, **options))
        own_notes.append(notes)
    titles = [measure.title for measure, _ in requests]
    if pair.reference.shape[0] == 1:
        chosen = [index for index, each in enumerate(calculations) if each.needs_spectra]
        _refuse_or_note(_one_band_note(pair, [titles[i] for i in chosen]), chosen, own_notes)
    for index, calculation in enumerate(calculations):
        if calculation.obstacle:
            _refuse_or_note(calculation.obstacle, [index], own_notes)
    title = ", ".join(dict.fromkeys(titles))
    totals, statistics = run_pass(
        pair, calculations, mask=mask, labels=labels, maps=maps, title=title
    )
    with collect_notes() as warnings:
        statistics.check(pair, masked=mask is not None)
    shared = [*pair.notes, *warnings, *statistics.left_out_notes(pair)]
    results = [
        _result(pair, request, calculation, sums, statistics, maps)
        for request, calculation, sums in zip(requests, calculations, totals, strict=True)
    ]
    tried = [index for index, each in enumerate(calculations) if not each.obstacle]
    if unscored := [index for index in tried if math.isnan(results[index].score)]:
        advice = " ".join(dict.fromkeys(calculations[index].advice for index in unscored))
        problem = (
            f"{', '.join(titles[index] for index in unscored)} found nothing to score in "
            f"{pair.reference.name} and {pair.test.name}: every selected voxel is in the border "
            "that it leaves out, beside an invalid voxel, or a case that it is undefined for."
        )
        _refuse_or_note(Note(problem, advice, kind="no_score"), unscored, own_notes)
    return [
        replace(
            result,
            notes=unique_notes(
                [*shared, *range_notes(pair, shared, each.uses_range), *own, *result.notes]
            ),
        )
        for result, each, own in zip(results, calculations, own_notes, strict=True)
    ]


def checked_requests(requests: Iterable[Request], reference: Cube, test: Cube) -> list[Request]:
    """The requests with their defaults filled in, if all can run. This reads no pixels."""
    checked = [Request(measure, measure.checked(options)) for measure, options in requests]
    for measure, _ in checked:
        if reason := measure.why_unavailable(reference, test):
            raise CqmError(f"{measure.title} cannot run: {reason}.")
    return checked


def checked_selection(
    mask: MaskLike | None, regions: MaskLike | None, shape: tuple[int, int], layer: Any
) -> tuple[Array | None, Array | None]:
    """The mask and the labels as arrays. If `layer` is one, drawings are placed relative to it."""
    selected = None if mask is None else checked_mask(mask, shape, layer)
    if regions is None:
        return selected, None
    labels = checked_labels(regions, shape, layer)
    if selected is not None:
        labels = pixelwise(np.multiply, labels, selected)
    return checked_mask(labels, shape), labels


def _result(
    pair: Pair,
    request: Request,
    calculation: Calculation,
    totals: Totals,
    statistics: PairStatistics,
    maps: bool,
) -> Result:
    measure, outcome = request.measure, calculation.finish(totals)
    ranges = pair.data_range, pair.test_range
    parameters = {**request.options, **calculation.settled}
    parameters["data_range"] = ranges[0] if ranges[0] == ranges[1] else ranges
    if totals.mask is not None:
        parameters["mask"] = totals.mask
    details = {
        **outcome.details,
        "valid_voxels": statistics.valid,
        "invalid_voxels": statistics.invalid,
        "range_origin": f"{pair.reference_range.origin}{pair.range_remark}",
    }
    values = totals.map
    if maps and outcome.map is not None:
        values = outcome.map.astype(np.float32, copy=False)
    coverage, notes = statistics.coverage * (1 - outcome.skipped), outcome.notes
    if outcome.skipped and coverage < MIN_COVERAGE and not math.isnan(outcome.score):
        problem = (
            f"{pair.test.name} is zero in {percent(outcome.skipped)} of the pixels where "
            f"the reference is not. {measure.title} is undefined there, and covers only the rest."
        )
        notes = (coverage_note(problem, coverage), *notes)
    return Result(
        name=measure.name,
        title=measure.title,
        score=float(outcome.score),
        higher_is_better=measure.higher_is_better,
        map_higher_is_better=measure.map_higher_is_better,
        best=measure.best,
        meaning=measure.summary,
        notes=notes,
        coverage=float(coverage),
        unit=calculation.unit or measure.unit,
        map=values,
        per_band=outcome.per_band,
        volume=calculation.volume(pair),
        regions={
            label: float(calculation.finish(part).score) for label, part in totals.regions.items()
        },
        details=details,
        parameters=parameters,
        convention=calculation.convention,
        reference=pair.reference,
        test=pair.test,
    )


def _refuse_or_note(note: Note, affected: list[int], notes: list[list[Note]]) -> None:
    """A problem with every measure is an error. With some, it is a warning and a note on each."""
    if len(affected) == len(notes):
        raise CqmError(note)
    if affected:
        warn(note)
    for index in affected:
        notes[index].append(note)


def _one_band_note(pair: Pair, titles: list[str]) -> Note:
    problem = (
        f"{pair.reference.name} has one band, so {', '.join(dict.fromkeys(titles))} has no "
        "spectral shape to compare."
    )
    advice = "For a table with a spectrum in each row, pass as_cube(table[None], band_axis=-1)."
    return Note(problem, advice, kind="one_band")


def range_notes(pair: Pair, warnings: list[Note], uses_range: bool = True) -> list[Note]:
    """Notes on a range that was inferred. They are too common to be warnings."""
    if any(note.kind == "guessed_range" for note in warnings):
        return []
    (value, origin), name = pair.reference_range, range_owner(pair.reference).name
    if pair.data_range != pair.test_range and pair.range_remark:
        problem = (
            f"The means suggest that the cubes have different units, so {pair.reference.name} was "
            f"divided by {value:g} and {pair.test.name} by {pair.test_range:g}."
        )
        return [Note(problem, kind="two_ranges", argument="data_range")]
    if not uses_range or not origin.is_guess or origin is RangeOrigin.REFLECTANCE:
        return []
    problem = f"{name} declares no range, so {value:g} was guessed from {origin}."
    advice = "Set data_range for a score that compares with others."
    return [Note(problem, advice, kind="guessed_range", argument="data_range")]
