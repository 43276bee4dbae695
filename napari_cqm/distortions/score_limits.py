"""Compression within limits on scores, or on a percentile of their maps."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.cube import replace_cube
from napari_cqm.distortions.encoder import Encoder, StepTrial, search_step
from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.io.codecs.source import CodedSource, release
from napari_cqm.io.codecs.table import CODECS
from napari_cqm.measures.core.compare import requests_for
from napari_cqm.measures.core.run import Request, checked_requests, run_requests
from napari_cqm.measures.core.spec import Measure
from napari_cqm.notes import Note
from napari_cqm.options import is_number
from napari_cqm.pairs.pair import Pair
from napari_cqm.results.result import Result, damage_is_low, finite_values
from napari_cqm.sources import Array
from napari_cqm.tiling.maps import strips
from napari_cqm.tiling.sums import mean_of, quantile_bounds


class TrialScores(NamedTuple):
    """What one trial measured, by the names in `keep`."""

    scores: dict[str, float]
    statistics: dict[str, dict[str, float]]
    #: What the limits apply to: the scores, or the maps' percentiles.
    limited: dict[str, float]
    warnings: list[Note]


class ScoreLimits:
    """The checked `keep`, `percentile` and `options` of `compress`. Making it reads no pixels."""

    def __init__(self, encoder: Encoder, keep: Any, percentile: float | None, options: Any) -> None:
        if not isinstance(keep, Mapping) or not keep or not all(map(is_number, keep.values())):
            example = "{'delta_e': 1}"
            raise CqmError(f"keep must give measures' limits, such as {example}, not {keep!r}.")
        limits = {each: limit for name, limit in keep.items() for each in requests_for(name, None)}
        if len(limits) != len(keep):
            raise CqmError(
                f"keep needs one limit for each measure, and no set of measures: {keep!r}."
            )
        asked = requests_for(list(limits), options).values()
        self._requests = checked_requests(asked, encoder.cube, encoder.cube)
        self._limits: dict[str, float] = limits
        self._percentile = percentile
        for (name, limit), (measure, _) in zip(limits.items(), self._requests, strict=True):
            if math.isfinite(measure.best) and _excess(measure, measure.best, limit) > 0:
                raise CqmError(
                    f"No cube can keep {name} at {limit:g}: its best is {measure.best:g}."
                )
            if percentile is not None and not _fits_a_map(limit):
                problem = f"Maps are float32, so percentile cannot hold {name} to {limit:g}."
                raise CqmError(
                    Note(problem, "Rescale the cube, or drop percentile.", argument="percentile")
                )

    def encode(self, encoder: Encoder, max_error: float | None) -> tuple[CodedSource, TrialScores]:
        """The smallest encoding found that meets the limits on the whole cube."""
        with collect_notes(silently=True) as notes:
            pair = Pair.of(encoder.valid, encoder.valid)
            requests = [_with_reference_options(request, pair) for request in self._requests]

        def score(each: Encoder, step: float, source: CodedSource) -> StepTrial:
            test = replace_cube(each.valid, source=source, parent=each.valid)
            with collect_notes(silently=True) as warnings:
                tried = Pair.of(each.valid, test, pair.data_range)
                results = run_requests(tried, requests, maps=True)
            release(source)
            return self._trial(step, source, results, warnings)

        def attempt(each: Encoder, title: str, step: float) -> StepTrial:
            return score(each, step, each.encode(title, step, max_error))

        finest, coarsest = encoder.step_limits()
        if max_error is not None:
            # From this step on, the maximum error alone decides.
            bound = 2 * max_error + (encoder.cube.dtype.kind != "f")
            coarsest = max(min(coarsest, bound * CODECS[encoder.codec].bounded_step), finest)
        found = None
        if max_error != 0:
            start, steps = encoder.span / 100, (finest, coarsest)
            found = search_step(
                encoder, attempt, start, steps, slope=0.8, slack=0.006, wide_slack=0.025
            )
        if found is None or found.excess > 0 or encoder.is_nearly_lossless(found.step):
            exact = score(encoder, 0, encoder.encode_within(0))
            met = [each for each in (found, exact) if each and each.excess <= 0]
            found = min(met, key=lambda trial: trial.source.coded_bytes, default=exact)
        outcome: TrialScores = found.outcome
        if found.excess > 0:
            scored = ", ".join(f"{name} is {value:.6g}" for name, value in outcome.limited.items())
            raise CqmError(
                f"Not even an exact copy of {encoder.cube.name} meets {self._limits}: {scored}."
            )
        for note in dict.fromkeys([*notes, *outcome.warnings]):
            warn(note)
        return found.source, outcome

    def _trial(
        self, step: float, source: CodedSource, results: list[Result], warnings: list[Note]
    ) -> StepTrial:
        outcome, excess = TrialScores({}, {}, {}, warnings), -math.inf
        for (name, limit), (measure, _), result in zip(
            self._limits.items(), self._requests, results, strict=True
        ):
            outcome.scores[name] = outcome.limited[name] = result.score
            if result.map is not None and _fits_a_map(result.score):
                outcome.statistics[name] = map_statistics(result.map, damage_is_low(result))
            if self._percentile is not None:
                if result.map is None or result.map_higher_is_better != result.higher_is_better:
                    problem = f"{name} has no map of its score, so percentile cannot apply to it."
                    advice = "Drop percentile, or choose another measure."
                    raise CqmError(Note(problem, advice, argument="percentile"))
                low_is_bad = damage_is_low(result)
                outcome.limited[name] = map_percentile(result.map, self._percentile, low_is_bad)
            excess = max(excess, _excess(measure, outcome.limited[name], limit))
        return StepTrial(step, source, excess, outcome)


def _with_reference_options(request: Request, pair: Pair) -> Request:
    """The request with what it takes from the whole reference, such as its noise."""
    calculation = request.measure.calculation(pair, **request.options)
    if calculation.obstacle:
        raise CqmError(calculation.obstacle)
    return Request(request.measure, {**request.options, **calculation.settled})


def _fits_a_map(value: float) -> bool:
    return not math.isfinite(value) or value == 0 or 1e-37 < abs(value) < 1e37


def map_percentile(values: Array, percentile: float, low_is_bad: bool) -> float:
    """The best value of a map that this percentage of its valid pixels meet."""
    sign = np.float32(-1 if low_is_bad else 1)

    def parts() -> Iterator[Array]:
        return (sign * part[~np.isnan(part)] for _, (part,) in strips(values))

    return float(sign) * quantile_bounds(parts, percentile / 100)[1]


def map_statistics(values: Array, low_is_bad: bool) -> dict[str, float]:
    """The mean of a map's finite values, the value that 99% of its pixels meet, and the worst."""
    total, count = np.sum([(p.sum(dtype=float), p.size) for p in finite_values(values)], axis=0)
    p99, worst = (map_percentile(values, percentile, low_is_bad) for percentile in (99, 100))
    return {"mean": mean_of(total, count) if count else worst, "p99": p99, "worst": worst}


def describe_statistics(statistics: Mapping[str, float]) -> str:
    return "mean {mean:.4g}, 99th percentile {p99:.4g}, worst {worst:.4g}".format(**statistics)


def _excess(measure: Measure, score: float, limit: float) -> float:
    """Positive if the score misses the limit: roughly the log ratio of the errors."""
    sign, best = -1 if measure.higher_is_better else 1, measure.best
    if math.isnan(score):
        return math.inf
    if score == limit:
        return 0.0
    if math.isfinite(best) and min(sign * (score - best), sign * (limit - best)) > 0:
        size = abs(math.log((score - best) / (limit - best)))
    else:
        size = abs(score - limit) / (20 / math.log(10) if measure.unit == "dB" else abs(limit) or 1)
    return math.copysign(min(20, size) or 1e-12, sign * (score - limit))
