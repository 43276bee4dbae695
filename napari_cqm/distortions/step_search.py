"""Root finding for the quantization step that just meets a rate or a quality limit."""

import math
from collections.abc import Callable
from typing import NamedTuple

from napari_cqm.io.codecs.source import CodedSource

_MOST_TRIALS = 18
_LONGEST_STRIDE = math.log(16)
_NARROWEST_BRACKET = 1e-4
# Stop once the bracket's two sizes are this close.
_SAME_SIZE = 0.995


class Trial(NamedTuple):
    step: float
    source: CodedSource
    #: The excess over the target, roughly as a log ratio. At most 0 meets the target.
    excess: float
    scores: dict[str, float]


def search_step(
    attempt: Callable[[float], Trial],
    start: float,
    limits: tuple[float, float],
    *,
    slope: float,
    slack: float,
) -> Trial:
    """The trial that meets the request most narrowly, or else the last one.

    `slope` is a guess at how the excess grows with the step's logarithm. The search ends once the
    excess lies within `slack` under 0. Until the request is bracketed it follows the secant, and
    then it uses false position.
    """
    passed: Trial | None = None
    failed: Trial | None = None
    trial, streak = attempt(start), 0
    for _ in range(_MOST_TRIALS):
        passed, failed = (trial, failed) if trial.excess <= 0 else (passed, trial)
        if passed and passed.excess >= -slack:
            break
        if passed and failed:
            width = math.log(failed.step / passed.step)
            sizes = sorted(each.source.coded_bytes for each in (passed, failed))
            if abs(width) < _NARROWEST_BRACKET or sizes[0] > _SAME_SIZE * sizes[1]:
                break
            fraction = (-slack / 2 - passed.excess) / (failed.excess - passed.excess)
            # Fall back on bisection, as false position is slow on a convex curve.
            fraction = min(max(fraction, 0.02), 0.98) if streak < 2 and fraction > 0 else 0.5
            step = passed.step * math.exp(fraction * width)
        else:
            stride = (-slack / 2 - trial.excess) / slope
            step = trial.step * math.exp(min(max(stride, -_LONGEST_STRIDE), _LONGEST_STRIDE))
            step = min(max(step, limits[0]), limits[1])
            if step == trial.step:
                break
        before, trial = trial, attempt(step)
        streak = streak + 1 if (before.excess <= 0) == (trial.excess <= 0) else 0
        secant = (trial.excess - before.excess) / math.log(trial.step / before.step)
        slope = secant if math.isfinite(secant) and secant / slope > 0.25 else slope / 4
    return trial if trial.excess <= 0 or passed is None else passed
