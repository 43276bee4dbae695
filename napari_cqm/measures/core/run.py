"""From the user's arguments to Results, through one pass of the engine."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_labels, checked_mask
from napari_cqm.measures.core.spec import Calculation, Measure
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.passes import Measured, run_pass
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.maps import pixelwise
from napari_cqm.tiling.sums import Totals
from napari_cqm.typing import CubeLike

#: One number for both cubes, (reference, test), or None to take it from the cubes.
DataRange: TypeAlias = float | tuple[float, float] | None


class Request(NamedTuple):
    measure: Measure
    options: Mapping[str, Any]


def measure_one(
    measure: Measure,
    reference: CubeLike,
    test: CubeLike,
    mask: Any,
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
    mask: Any = None,
    regions: Any = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> list[Result]:
    """Check what the user gave and turn it into cubes and arrays, then run the requests."""
    reference_cube, test_cube = as_cube(reference), as_cube(test)
    requests = checked_requests(requests, reference_cube, test_cube)
    selected, labels = checked_selection(mask, regions, reference_cube.shape[1:], layer=reference)
    pair = Pair.of(reference_cube, test_cube, data_range)
    return run_requests(pair, requests, mask=selected, labels=labels, maps=maps)


def run_requests(
    pair: Pair,
    requests: list[Request],
    *,
    mask: Array | None = None,
    labels: Array | None = None,
    maps: bool = True,
) -> list[Result]:
    """Run checked requests in one pass."""
    calculations = [measure.calculation(pair, **options) for measure, options in requests]
    title = ", ".join(dict.fromkeys(measure.title for measure, _ in requests))
    outcome = run_pass(pair, calculations, mask=mask, labels=labels, maps=maps, title=title)
    counts = {"valid_voxels": outcome.valid_voxels, "invalid_voxels": outcome.invalid_voxels}
    results = [
        _result(pair, request, calculation, measured, labels, counts, maps)
        for request, calculation, measured in zip(
            requests, calculations, outcome.measured, strict=True
        )
    ]
    _report_unscored(results, calculations, pair)
    return results


def checked_requests(requests: Iterable[Request], reference: Cube, test: Cube) -> list[Request]:
    """The requests with their defaults filled in, if all can run. This reads no pixels."""
    checked = [Request(measure, measure.checked(options)) for measure, options in requests]
    for measure, _ in checked:
        if reason := measure.why_unavailable(reference, test):
            raise CqmError(f"{measure.title} cannot run: {reason}.")
    return checked


def checked_selection(
    mask: Any, regions: Any, shape: tuple[int, int], layer: Any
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
    measured: Measured,
    labels: Array | None,
    counts: dict[str, int],
    maps: bool,
) -> Result:
    measure, totals = request.measure, measured.totals
    outcome = calculation.finish(totals)
    regions = {
        label: float(
            calculation.finish(Totals(part.sums, part.maxima, totals.planes, labels, label)).score
        )
        for label, part in measured.by_label.items()
    }
    ranges = pair.data_range, pair.test_range
    parameters = {**request.options, **calculation.settled}
    parameters["data_range"] = ranges[0] if ranges[0] == ranges[1] else ranges
    if totals.mask is not None:
        parameters["mask"] = totals.mask
    late_map = (
        None if outcome.map is None or not maps else outcome.map.astype(np.float32, copy=False)
    )
    return Result(
        name=measure.name,
        title=measure.title,
        score=float(outcome.score),
        higher_is_better=measure.higher_is_better,
        map_higher_is_better=measure.map_higher_is_better,
        best=measure.best,
        meaning=measure.summary,
        notes=outcome.notes,
        unit=calculation.unit or measure.unit,
        map=measured.map if late_map is None else late_map,
        per_band=outcome.per_band,
        volume=calculation.volume(pair),
        regions=regions,
        details={
            **outcome.details,
            **counts,
            "range_origin": f"{pair.reference_range.origin}{pair.range_remark}",
        },
        parameters=parameters,
        convention=calculation.convention,
        reference=pair.reference,
        test=pair.test,
    )


def _report_unscored(results: list[Result], calculations: list[Calculation], pair: Pair) -> None:
    unscored = [index for index, result in enumerate(results) if math.isnan(result.score)]
    if not unscored:
        return
    titles = ", ".join(results[index].title for index in unscored)
    advice = " ".join(dict.fromkeys(calculations[index].advice for index in unscored))
    message = (
        f"{titles} found nothing to score in {pair.reference.name} and "
        f"{pair.test.name}: every selected voxel is in the border that it leaves out, beside an "
        f"invalid voxel, or a case that it is undefined for. {advice}"
    )
    if len(unscored) == len(results):
        raise CqmError(message)
    warn(message)
