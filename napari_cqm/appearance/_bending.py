"""The histogram transform that sets a band's kurtosis, and the search for its strength h."""

import math

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.sources import Array

_FIRST_STRIDE = 0.125
_STRIDE_GROWTH = 1.5
_STRONGEST = 200.0
# These two are in log kurtosis, so they are relative errors.
_TOLERANCE = 1e-10
_WORTH_A_STRONGER_BEND = 0.005
_MOST_ITERATIONS = 60


@kernel
def _bend(h: float, widths: Array, tailness: Array, sums: Array, knots: Array) -> float:
    """Fill `knots` with the transform for `h`, at mean 0 and deviation 1; return the kurtosis."""
    bins = len(widths)
    # The largest factor is made 1, so that no h overflows.
    middle, top = 0, -np.inf
    for i in range(bins):
        top = max(top, h * tailness[i])
        if tailness[i] < tailness[middle]:
            middle = i
    # Adding outward from the median keeps an outlier's step from swallowing the small ones.
    knots[middle] = 0
    for i in range(middle, bins):
        knots[i + 1] = knots[i] + widths[i] * math.exp(h * tailness[i] - top)
    for i in range(middle - 1, -1, -1):
        knots[i] = knots[i + 1] - widths[i] * math.exp(h * tailness[i] - top)
    span = knots[bins] - knots[0]
    count = total = squares = fourths = 0.0
    for i in range(bins):
        count += sums[i, 0]
        total += sums[i, 0] * knots[i] + sums[i, 1] * (knots[i + 1] - knots[i])
    mean, scale = total / count, 1 / span
    for i in range(bins):
        # A value in this bin is a + b·place, and `sums` holds the powers of its place.
        a, b, s = (knots[i] - mean) * scale, (knots[i + 1] - knots[i]) * scale, sums[i]
        aa, ab, bb = a * a, a * b, b * b
        squares += aa * s[0] + 2 * ab * s[1] + bb * s[2]
        fourths += aa * (aa * s[0] + 4 * ab * s[1] + 6 * bb * s[2])
        fourths += bb * (4 * ab * s[3] + bb * s[4])
    scale /= np.sqrt(squares / count)
    for i in range(bins + 1):
        knots[i] = (knots[i] - mean) * scale
    return float(count * fourths / (squares * squares))


@kernel
def bend_to(target: float, widths: Array, tailness: Array, sums: Array, knots: Array) -> float:
    """Fill `knots` with the transform whose kurtosis is nearest `target`, and return that.

    The search strides outward from h = 0, first the way that should lead to the target, and closes
    in by regula falsi (Illinois). It is compiled because a live preview runs it for every band.
    """
    at_zero = np.log(_bend(0.0, widths, tailness, sums, knots) / target)
    best, best_miss = 0.0, abs(at_zero)
    for attempt in range(2):
        stride = math.copysign(_FIRST_STRIDE, at_zero if attempt else -at_zero)
        near, near_miss, far, far_miss = 0.0, at_zero, 0.0, at_zero
        for _ in range(_MOST_ITERATIONS):
            bracketed = near_miss * far_miss < 0
            if best_miss < _TOLERANCE or (not bracketed and abs(far) > _STRONGEST):
                break
            if bracketed:
                h = far - far_miss * (far - near) / (far_miss - near_miss)
            else:
                h, stride = far + stride, stride * _STRIDE_GROWTH
            miss = np.log(_bend(h, widths, tailness, sums, knots) / target)
            if bracketed and miss * far_miss > 0:
                near_miss /= 2
            else:
                near, near_miss = far, far_miss
            far, far_miss = h, miss
            if abs(miss) < best_miss - (0 if bracketed else _WORTH_A_STRONGER_BEND):
                best, best_miss = h, abs(miss)
    return _bend(best, widths, tailness, sums, knots)
