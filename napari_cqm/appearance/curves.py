"""Settings of the model, and the tone curves that apply them to each band and region."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.appearance._kernels import look_up, stretch
from napari_cqm.appearance.histograms import Histograms, bin_positions
from napari_cqm.compiled import kernel
from napari_cqm.errors import CqmError
from napari_cqm.sources import Array, Region
from napari_cqm.values.moments import Moments, by_pixel, region_of_pixels

#: The kurtosis of a uniform distribution. No band is asked to go below it.
_UNIFORM_KURTOSIS = 1.8
#: A kurtosis with a larger relative error has missed its target.
_MAX_RELATIVE_ERROR = 0.01

# The search for the strength h of the transform that sets a kurtosis.
_FIRST_STEP = 0.125
_STEP_GROWTH = 1.5
_MAX_STRENGTH = 200.0
# These two are in log kurtosis, so they are relative errors.
_TOLERANCE = 1e-10
_MIN_IMPROVEMENT = 0.005
_MAX_ITERATIONS = 60


class Setting(NamedTuple):
    alpha: float = 1.0
    beta: float = 1.0
    kmax: float | None = None

    @classmethod
    def checked(cls, alpha: Any = 1, beta: Any = 1, kmax: Any = None) -> "Setting":
        if not 0 <= _number(alpha) <= 1:
            raise CqmError(f"alpha must be from 0 to 1, not {alpha!r}. For more color, raise beta.")
        if not 0 < _number(beta) < math.inf:
            raise CqmError(f"beta must be a number above 0, not {beta!r}.")
        if kmax is not None and not 0 < _number(kmax) < math.inf:
            raise CqmError(f"kmax must be above 0, or None to keep the kurtosis, not {kmax!r}.")
        return cls(float(alpha), float(beta), None if kmax is None else float(kmax))

    @property
    def label(self) -> str:
        """Such as "α 0.55, kmax 5": what differs from the original."""
        parts = zip(("α", "β", "kmax"), self, Setting(), strict=True)
        changed = [f"{name} {value:g}" for name, value, neutral in parts if value != neutral]
        return ", ".join(changed) or "original"


@dataclass(frozen=True)
class ToneCurves:
    """The tone curves of a setting. The arrays start with (band, region)."""

    mean: Array
    gain: Array
    #: With kmax, a look-up table takes the place of `mean` and `gain`.
    binning: Array | None = None
    knots: Array | None = None
    #: Results are clipped to 0..ceiling.
    ceiling: float | None = None

    def apply(self, values: Array, bands: slice | Array, *index: Array) -> Array:
        """The new values of (band, y, x) floats, which hold `bands`; `index` has their regions."""
        flat, region = by_pixel(values), region_of_pixels(values, *index)
        out = np.empty_like(flat)
        if self.binning is None or self.knots is None:
            stretch(flat, region, self.mean[bands], self.gain[bands], out)
        else:
            knots = self.knots[bands]
            for block, positions in bin_positions(flat, region, self.binning[bands]):
                look_up(positions, region, knots[block], out[block])
        if self.ceiling is not None:
            np.clip(out, 0, self.ceiling, out=out)
        return out.reshape(values.shape)

    def __call__(self, box: Region, padded: Region, values: Array, *index: Array) -> Array:
        return self.apply(values, box[0], *index)

    def inside_mask(
        self, box: Region, padded: Region, values: Array, mask: Array, *index: Array
    ) -> Array:
        """A tile's new values where `mask` is True, and its old ones elsewhere."""
        if not mask.any():
            return values
        return np.where(mask, self.apply(values, box[0], *index), values)


@dataclass(frozen=True)
class Adjustment:
    """A setting's curves, and the (band, region) statistics that they give before clipping."""

    curves: ToneCurves
    std: Array
    skewness: Array
    target_kurtosis: Array
    reached_kurtosis: Array

    @classmethod
    def of(
        cls,
        setting: Setting,
        moments: Moments,
        histograms: Histograms | None,
        ceiling: float | None,
    ) -> "Adjustment":
        varies, kurtosis = moments.varies, moments.kurtosis
        mean = np.ascontiguousarray(moments.center)
        old = np.where(varies, moments.std, np.nan)
        new = setting.alpha * setting.beta * old + (1 - setting.alpha) * np.fmin.reduce(old)
        gain, std = np.where(varies, new / old, 1), np.where(varies, new, moments.std)
        if setting.kmax is None or histograms is None:
            return cls(
                ToneCurves(mean, gain, ceiling=ceiling), std, moments.skewness, kurtosis, kurtosis
            )
        target = kurtosis * setting.kmax / np.fmax.reduce(kurtosis)
        target = np.maximum(target, np.minimum(kurtosis, _UNIFORM_KURTOSIS))
        reached = np.full(target.shape, np.nan)
        knots = np.zeros((*target.shape, histograms.widths.shape[-1] + 1))
        for at in zip(*np.nonzero(varies), strict=True):
            shape = histograms.widths[at], histograms.tail_weights[at], histograms.sums[at]
            reached[at] = _solve_transform(target[at], *shape, knots[at])
        skewness = histograms.sum3(knots) / np.maximum(moments.count, 1)
        knots = mean[..., None] + std[..., None] * knots
        curves = ToneCurves(mean, gain, histograms.binning, knots, ceiling)
        return cls(curves, std, skewness, target, reached)

    @property
    def relative_error(self) -> Array:
        """The relative error of each kurtosis, or 0 where the target is met."""
        error = np.abs(self.reached_kurtosis / self.target_kurtosis - 1)
        return np.where(error > _MAX_RELATIVE_ERROR, error, 0)


@kernel
def _transform(h: float, widths: Array, tail_weights: Array, sums: Array, knots: Array) -> float:
    """Fill `knots` with the transform for `h`, standardized, and return the kurtosis."""
    bins = len(widths)
    # The largest factor is made 1, so that no h overflows.
    middle, top = 0, -np.inf
    for i in range(bins):
        top = max(top, h * tail_weights[i])
        if tail_weights[i] < tail_weights[middle]:
            middle = i
    # Adding outward from the median keeps an outlier's step from rounding small ones away.
    knots[middle] = 0
    for i in range(middle, bins):
        knots[i + 1] = knots[i] + widths[i] * math.exp(h * tail_weights[i] - top)
    for i in range(middle - 1, -1, -1):
        knots[i] = knots[i + 1] - widths[i] * math.exp(h * tail_weights[i] - top)
    span = knots[bins] - knots[0]
    count = total = squares = fourths = 0.0
    for i in range(bins):
        count += sums[i, 0]
        total += sums[i, 0] * knots[i] + sums[i, 1] * (knots[i + 1] - knots[i])
    mean, scale = total / count, 1 / span
    for i in range(bins):
        # A value in this bin is a + b·t, and `sums` holds the powers of its offset t.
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
def _solve_transform(
    target: float, widths: Array, tail_weights: Array, sums: Array, knots: Array
) -> float:
    """Fill `knots` with the transform whose kurtosis is nearest `target`, and return it.

    It brackets the root by stepping away from h = 0, in the likelier direction first, and refines
    it by regula falsi (Illinois). It is compiled because a live preview runs it for every band.
    """
    at_zero = np.log(_transform(0.0, widths, tail_weights, sums, knots) / target)
    best, best_error = 0.0, abs(at_zero)
    for attempt in range(2):
        step = math.copysign(_FIRST_STEP, at_zero if attempt else -at_zero)
        near, near_error, far, far_error = 0.0, at_zero, 0.0, at_zero
        for _ in range(_MAX_ITERATIONS):
            bracketed = near_error * far_error < 0
            if best_error < _TOLERANCE or (not bracketed and abs(far) > _MAX_STRENGTH):
                break
            if bracketed:
                h = far - far_error * (far - near) / (far_error - near_error)
            else:
                h, step = far + step, step * _STEP_GROWTH
            error = np.log(_transform(h, widths, tail_weights, sums, knots) / target)
            if bracketed and error * far_error > 0:
                near_error /= 2
            else:
                near, near_error = far, far_error
            far, far_error = h, error
            if abs(error) < best_error - (0 if bracketed else _MIN_IMPROVEMENT):
                best, best_error = h, abs(error)
    return _transform(best, widths, tail_weights, sums, knots)


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
