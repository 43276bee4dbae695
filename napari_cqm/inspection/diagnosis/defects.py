"""Faults of single pixels, lines, values and bands, which no smooth model describes."""

from dataclasses import dataclass, replace

import numpy as np

from napari_cqm.inspection.diagnosis.sample import Sample, mean_square
from napari_cqm.sources import Array
from napari_cqm.values.saturation import band_peaks

_MIN_CLIPPED, _MIN_LINE = 8, 16
# With fewer bands, one value in all of them may be an ordinary gray.
_BANDS_FOR_ANY_LEVEL = 8
# A defect's squared error is at least this many times the usual one.
_ERROR_RATIO = 9
_MIN_BAND_SHARE = 0.02
# The range of a dead line's values, as a fraction of its neighbors'.
_MAX_DEAD_RANGE = 0.25
# Constant pixels or lines that cover more than this fraction belong to the scene.
_MAX_CONSTANT = 0.3
# Leaving out the range near a clipping level keeps at least this fraction of a band.
_MIN_KEPT = 0.2
CLIPPED_ENDS = "low", "high", "reference_high"
_LINE_AXES = {"dead_columns": 2, "dead_rows": 3}


@dataclass(frozen=True)
class Defects:
    #: A (band, tile, y, x) mask for each kind that was found: "dead_columns", "dead_rows", "stuck",
    #: and clipping at the test's "low" or "high" end or at the "reference_high" end.
    masks: dict[str, Array]
    #: Their union.
    voxels: Array

    def pixels(self, kind: str) -> Array:
        """(tile, y, x): the pixels with this kind of defect in any band."""
        return np.asarray(self.masks.get(kind, np.zeros_like(self.voxels[:1])).any(axis=0))

    @property
    def stuck_pixels(self) -> Array:
        """(tile, y, x): the pixels that are stuck in every band, alone or in a dead line."""
        lines = [self.masks[kind].all(axis=0) for kind in _LINE_AXES if kind in self.masks]
        return np.asarray(np.any([self.pixels("stuck"), *lines], axis=0))


def mask_suspects(sample: Sample) -> Sample:
    """The sample with NaN in the test wherever a value may be clipped or stuck, for fitting."""
    reference, test = sample.reference, sample.test
    suspect = np.zeros(test.shape, bool)
    for axis in _LINE_AXES.values():
        suspect |= _constant_lines(test, axis)
    if len(test) >= _BANDS_FOR_ANY_LEVEL and (flat := _range(test, 0) == 0).mean() < _MAX_CONSTANT:
        suspect |= flat
    for values, other, sign in (test, reference, 1), (test, reference, -1), (reference, test, 1):
        for band, pile in _piles(values, sign).items():
            # Values that escape clipping by their noise are biased, so their whole range goes.
            levels, valid = sign * other[band], ~np.isnan(test[band])
            piled = levels[pile & ~suspect[band] & ~np.isnan(levels)]
            beyond = pile | (levels > (np.quantile(piled, 0.02) if len(piled) else np.inf))
            enough = np.count_nonzero(valid & ~beyond) >= _MIN_KEPT * np.count_nonzero(valid)
            suspect[band] |= beyond if enough else pile
    if not suspect.any():
        return sample
    masked = test.copy()
    masked[suspect] = np.nan
    return sample if np.isnan(masked).all() else replace(sample, test=masked)


def find_defects(test: Array, predicted: Array, reference: Array | None = None) -> Defects:
    """Where the test holds a fixed value, far from the predicted one."""
    pixels = 1, 2, 3
    lows, highs = (way.reduce(test, pixels, keepdims=True) for way in (np.fmin, np.fmax))
    # A band of one value is dead, and one of two is binary, unless others clip at that value.
    varied = ((lows < test) & (test < highs)).any(axis=pixels, keepdims=True)
    saturated = varied | np.isin(highs, highs[varied]) & (highs == np.fmax.reduce(highs))
    ends = {"low": (test == lows) & varied, "high": (test == highs) & saturated}
    error = test - predicted
    cut = {"low": ends["low"] & (error > 0), "high": ends["high"] & (error < 0)}
    masks, voxels = {}, np.zeros(test.shape, bool)
    for kind, axis in _LINE_AXES.items():
        if (dead := _dead_lines(test, predicted, cut, axis)).any():
            masks[kind] = dead & ~voxels & ~np.isnan(test)
            voxels |= dead
    stuck = _stuck(test, error, ends["low"] | ends["high"], cut["low"] | cut["high"])
    if (stuck := stuck & ~voxels.all(axis=0)).any():
        masks["stuck"] = stuck & ~voxels
        voxels |= stuck
    if reference is not None and (piles := _piles(reference, 1)):
        ends["reference_high"] = np.zeros_like(voxels)
        ends["reference_high"][list(piles)] = list(piles.values())
        cut["reference_high"] = ends["reference_high"] & (error > 0)
    for end, pile in ends.items():
        if np.count_nonzero(cut[end]) < _MIN_CLIPPED:
            continue
        pile[[np.count_nonzero(band) < _MIN_CLIPPED for band in pile]] = False
        pile[voxels] = False
        beyond = pile & cut[end]
        if np.count_nonzero(beyond) < _MIN_CLIPPED:
            continue
        lost, others = np.square(error[beyond]), np.nansum(np.square(error[pile & ~beyond]))
        # Coarse rounding also piles values up, but errs both ways and by no more than elsewhere.
        if lost.sum() > 4 * others and lost.mean() > _ERROR_RATIO * mean_square(error[~pile]):
            masks[end] = beyond
            voxels |= beyond
    return Defects(masks, voxels)


def worse_bands(squares: Array) -> set[int]:
    """The bands far above those on both sides, given each one's share of the whole error."""
    found = set()
    for band in np.flatnonzero(squares > _MIN_BAND_SHARE) if len(squares) > 2 else ():
        # The better of two neighbors, as bad bands come in pairs too.
        sides = squares[max(band - 2, 0) : band], squares[band + 1 : band + 3]
        if squares[band] > _ERROR_RATIO * max(side.min() for side in sides if len(side)):
            found.add(int(band))
    return found


def _piles(values: Array, sign: int) -> dict[int, Array]:
    """For each band whose values pile up at its top (sign 1) or bottom (-1), where they lie."""
    flat = (values if sign > 0 else -values).reshape(len(values), -1, values.shape[3])
    peaks = band_peaks(flat, np.full(len(values), np.inf))
    piled = (peaks.count >= _MIN_CLIPPED) & (peaks.count > 3 * peaks.next_count)
    if not piled.any():
        return {}
    # A band of one or two values is clipped only if others clip at that level too.
    graded = piled & (peaks.next_count > 0) & (peaks.second > np.fmin.reduce(flat, (1, 2)))
    piled = graded | piled & np.isin(peaks.top, peaks.top[graded]) & (sign > 0)
    return {int(band): values[band] == sign * peaks.top[band] for band in np.flatnonzero(piled)}


def _range(values: Array, axis: int) -> Array:
    low, high = (way.reduce(values, axis, keepdims=True) for way in (np.fmin, np.fmax))
    return np.asarray(high - low)


def _constant_lines(test: Array, axis: int) -> Array:
    """The lines that hardly vary along `axis`, unlike those nearby, in bands where few do."""
    from scipy.ndimage import median_filter

    ranges = _range(test, axis)
    across = 5 - axis
    lines, nearby = np.moveaxis(np.nan_to_num(ranges), across, -1), np.zeros_like(ranges)
    # The median is slow, and matters only where a line is far flatter than some other.
    uneven = lines.min(axis=-1) <= _MAX_DEAD_RANGE * lines.max(axis=-1)
    np.moveaxis(nearby, across, -1)[uneven] = median_filter(lines[uneven], 15, axes=1)
    # A dead line may still have read noise.
    constant = ranges <= _MAX_DEAD_RANGE * nearby
    if constant.any():
        constant &= np.count_nonzero(~np.isnan(test), axis, keepdims=True) >= _MIN_LINE
    return np.asarray(constant & (constant.mean(axis=(1, 2, 3), keepdims=True) < _MAX_CONSTANT))


def _dead_lines(test: Array, predicted: Array, cut: dict[str, Array], axis: int) -> Array:
    """The constant lines whose error is large, and is not clipping."""
    lines = _constant_lines(test, axis)
    dead = np.zeros_like(lines)
    for band in np.flatnonzero(lines.any(axis=(1, 2, 3))):
        error = test[band] - predicted[band]
        squares = np.where(cut["low"][band] | cut["high"][band] | np.isnan(error), 0, error**2)
        found, expected = (_range(values[band], axis - 1) for values in (test, predicted))
        squares = squares.mean(axis - 1, keepdims=True)
        # A dark gap in the scene is flat too, but is predicted to within a little of the contrast.
        contrast = np.nanvar(predicted[band]) if np.isfinite(predicted[band]).any() else 0
        least = (found > 0) * contrast / 4 + 1e-12
        wrong = squares > np.maximum(_ERROR_RATIO * np.median(squares), least)
        dead[band] = lines[band] & wrong & (found <= 2 * _MAX_DEAD_RANGE * expected)
    return dead


def _stuck(test: Array, error: Array, extreme: Array, cut: Array) -> Array:
    flat: Array = _range(test, 0)[0] == 0
    if len(test) < _BANDS_FOR_ANY_LEVEL:
        flat &= extreme.all(axis=0)
        # Some pixel is the brightest in any image, so it must also be far from where it should be.
        spans = _range(test.reshape(len(test), -1), 1)
        flat[flat] = (abs(error[:, flat]) > spans / 5).any(axis=0)
    if not flat.any():
        return flat
    squares = np.nansum(np.where(cut, 0, error) ** 2, axis=0)
    others = squares[~flat & ~np.isnan(error).all(axis=0)]
    if len(others) < np.count_nonzero(flat):
        return np.zeros_like(flat)
    usual = np.percentile(others, 75)
    return np.asarray(flat & (squares > _ERROR_RATIO * usual) & ~cut.any(axis=0))
