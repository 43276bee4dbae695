"""Detecting a shifted, flipped or band-reversed test, or a different scene, from a small sample.

The sample is taken on grids of rows and columns, which do not depend on the tiling.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.compiled.blocks import Block, row_of, sum_lanes
from napari_cqm.compiled.vectors import FLOATS, load_until, splat, widen
from napari_cqm.sources import Array, Region, Shape

_GRID, _PATCH, _PATCHES, _STRIDE_RATIO = 32, 32, 3, 4
_MIN_SIDE = 8
# About this many pixels of a tile's band are enough to see that it is aligned.
_QUICK_PIXELS = 2048
# The minimum correlation after a correction, and the fraction of the error that it may leave.
_FLIP_MATCH, _FLIP_REST = 0.7, 0.3
_SHIFT_MATCH, _SHIFT_REST = 0.35, 0.8
# An error below this fraction of a misalignment's own rules that out.
_NEAR = 0.25
# The minimum gain in Fisher's z, in standard errors: as if all samples were independent, and with
# the number that are in effect.
_SIGNIFICANT, _TRULY_SIGNIFICANT = 8, 5
# Different scenes agree less than this in their values and in their gradients.
_SAME_VALUES, _SAME_GRADIENTS = 0.8, 0.45
# An image whose neighboring pixels correlate less than this may be mostly noise.
_COHERENT = 0.5
# An image is flat below this relative standard deviation, and blocky above this block size.
_FLAT, _BLOCKY = 1e-4, 2.5

#: The flips and quarter turns, as (transposed, row step, column step).
ORIENTATIONS = {
    (False, 1, 1): "",
    (False, -1, 1): "flipped top to bottom",
    (False, 1, -1): "flipped left to right",
    (False, -1, -1): "rotated by 180°",
    (True, 1, 1): "transposed",
    (True, -1, 1): "rotated by 90° counterclockwise",
    (True, 1, -1): "rotated by 90° clockwise",
    (True, -1, -1): "transposed and rotated by 180°",
}


class _SamplingGrid(NamedTuple):
    #: The step within a patch; 0 for the one even grid, which every flip maps onto itself.
    stride: int
    #: (patch, sample) indices.
    rows: Array
    columns: Array


class GridSample(NamedTuple):
    """One tile's part of a grid."""

    grid: int
    rows: slice
    columns: slice
    #: (cube, band, row, column)
    values: Array


class Mismatch(NamedTuple):
    #: How the test looks against the reference, in words; empty for a different scene.
    transform: str = ""


def is_clearly_aligned(reference: Block, test: Block, core: Region) -> bool:
    """Whether the test is far nearer to the reference than the reference's own neighbors are.

    Any shift or flip would add at least as much error as a step of one pixel does.
    """
    _, rows, columns = core
    count = min(max(_QUICK_PIXELS // (columns.stop - columns.start), 2), _MIN_SIDE)
    box = rows.start, rows.stop, columns.start, columns.stop
    error, down, across = _step_errors(reference, test, box, count)
    return bool(error < _NEAR * min(down, across) and down + across < math.inf)


@kernel
def _step_errors(reference: Block, test: Block, box: tuple[int, ...], count: int) -> Any:
    """In `count` rows of three bands, the squared error, and that of a step down and across."""
    top, bottom, left, right = box
    error = down = across = widen(splat(row_of(reference, 0, 0), 0))
    for band in range(reference.bands // 6, reference.bands, (reference.bands + 2) // 3):
        for y in range(top, bottom - 1, (bottom - top + count - 1) // count):
            row, end = row_of(reference, band, y), right - 1
            for x in range(left, end, FLOATS):
                here = load_until(row, x, end)
                gap = here - load_until(row_of(test, band, y), x, end)
                below = here - load_until(row_of(reference, band, y + 1), x, end)
                beside = here - load_until(row, x + 1, right)
                error, down = error + gap * gap, down + below * below
                across = across + beside * beside
    return sum_lanes(error), sum_lanes(down), sum_lanes(across)


def sample_grids(pair: Sequence[Array], region: Region, shape: Shape) -> list[GridSample]:
    """The grids' samples in both cubes' values over a region."""
    bands = sorted({shape[0] * quarter // 4 for quarter in (1, 2, 3)})
    samples = []
    for index, grid in enumerate(_grids(shape[1], shape[2])):
        spans, lines = [], []
        for indices, part in zip(grid[1:], region[1:], strict=True):
            spans.append(slice(*indices.ravel().searchsorted([part.start, part.stop])))
            lines.append(indices.ravel()[spans[-1]] - part.start)
        if lines[0].size and lines[1].size:
            values = [[cube[b][lines[0]].take(lines[1], 1) for b in bands] for cube in pair]
            samples.append(GridSample(index, spans[0], spans[1], np.array(values)))
    return samples


def find_mismatch(samples: Sequence[GridSample], shape: Shape, spectra: Array) -> Mismatch | None:
    """What is clearly wrong with the pair, if anything. `spectra` is (cube, band, pixel)."""
    with np.errstate(all="ignore"):
        if bands_look_reversed(*spectra):
            return Mismatch("reversed in its bands")
        if not samples:
            return None
        even, *grids = _grids(shape[1], shape[2])
        overview = _assemble(samples, 0, even)
        if flip := _find_flip(overview, square=shape[1] == shape[2]):
            return Mismatch(flip)
        for index, grid in enumerate(grids, start=1):
            values = _assemble(samples, index, grid)
            # (cube, band, patch row, patch column, y, x)
            patches = values.reshape(*values.shape[:2], *grid.rows.shape, *grid.columns.shape)
            patches = patches.swapaxes(3, 4)
            if grid.stride == 1:
                finest = patches
            match, shift = _find_shift(patches, grid.stride)
            if shift is not None:
                # Nearest-neighbor upsampling moves detail by up to half of a block.
                if np.abs(shift).max() < 0.75 * _block_size(finest):
                    return None
                return Mismatch(f"shifted by about {describe_shift(shift)}")
            if match > _SAME_GRADIENTS:
                # The detail is in place, so there is no larger shift to look for.
                return None
        return Mismatch() if _are_unrelated(overview, finest) else None


def bands_look_reversed(reference: Array, test: Array) -> bool:
    """Whether (band, pixel) spectra clearly agree better with one of them reversed."""
    if _energy(test - reference) < _NEAR * _energy(test[::-1] - reference):
        return False
    valid = ~(np.isnan(reference) | np.isnan(test) | np.isnan(test[::-1]))
    counts = valid.sum(axis=0)
    if np.count_nonzero(counts >= 3) < _MIN_SIDE**2 / 4:
        return False
    shapes = [np.where(valid, values, 0).astype(float) for values in (reference, test, test[::-1])]
    ours, *theirs = (valid * (each - each.sum(axis=0) / np.maximum(counts, 1)) for each in shapes)
    forward, backward = (_cosine(ours, each) for each in theirs)
    # Spectra that are nearly symmetric agree either way.
    if not _is_better(backward, forward, _FLIP_MATCH, _FLIP_REST) or backward - forward < 0.1:
        return False
    # Two scenes may have mirrored mean spectra by chance, but their pixels would not vary alike.
    ours, mirror = (each - each.mean(axis=1, keepdims=True) for each in (shapes[0], shapes[2]))
    return _cosine(ours, mirror) > _FLIP_MATCH or _energy(ours) < 1e-6 * _energy(shapes[0])


def describe_shift(shift: Array) -> str:
    """(dy, dx) in words, such as "2 pixels down and 1 pixel left"."""
    return " and ".join(
        f"{abs(size):g} pixel{'' if abs(size) == 1 else 's'} {ways[int(size > 0)]}"
        for size, ways in zip(shift, (("up", "down"), ("left", "right")), strict=True)
        if size
    )


@lru_cache(maxsize=8)
def _grids(height: int, width: int) -> list[_SamplingGrid]:
    """The even grid, then patches of increasing stride."""
    if min(height, width) < _MIN_SIDE:
        return []
    grids, stride = [_SamplingGrid(0, _symmetric_indices(height), _symmetric_indices(width))], 1
    while stride == 1 or min(height, width) // stride >= _PATCH // 2:
        rows, columns = _patch_indices(height, stride), _patch_indices(width, stride)
        grids.append(_SamplingGrid(stride, rows, columns))
        stride *= _STRIDE_RATIO
    return grids


def _symmetric_indices(size: int) -> Array:
    half = ((np.arange(_GRID // 2) + 0.5) * size / _GRID).astype(int)
    return np.unique([half, size - 1 - half])[None]


def _patch_indices(size: int, stride: int) -> Array:
    length = min(_PATCH, size // stride)
    count = min(_PATCHES, size // (length * stride))
    gap = (size - count * length * stride) // (count + 1)
    starts = gap + np.arange(count) * (length * stride + gap)
    return starts[:, None] + stride * np.arange(length)


def _assemble(samples: Sequence[GridSample], index: int, grid: _SamplingGrid) -> Array:
    """One grid's (cube, band, row, column) values, scaled to at most 1 so that none overflows."""
    first = samples[0].values
    values = np.full((*first.shape[:2], grid.rows.size, grid.columns.size), np.nan, first.dtype)
    for sample in samples:
        if sample.grid == index:
            values[..., sample.rows, sample.columns] = sample.values
    np.ldexp(values, -np.frexp(np.fmax.reduce(np.abs(values), axis=None))[1], out=values)
    return values


def _center(values: Array) -> Array:
    """The values less the mean of each (y, x) plane, with 0 for NaN."""
    valid = ~np.isnan(values)
    means = np.nansum(values, (-2, -1), keepdims=True) / valid.sum((-2, -1), keepdims=True)
    return np.where(valid, values - means, 0)


def _gradients(patches: Array, step: int) -> Array:
    """(cube, direction, band, ...) differences of samples `step` apart, NaN beside NaN."""
    corner = patches[..., :-step, :-step]
    return np.stack([patches[..., step:, :-step] - corner, patches[..., :-step, step:] - corner], 1)


def _find_flip(values: Array, *, square: bool) -> str | None:
    reference, test = _center(values).sum(axis=1)
    known = ~np.isnan(values[0]).all(axis=0)
    matches = {}
    for (transposed, y, x), words in ORIENTATIONS.items():
        if square or not transposed:
            moved, there = ((v.T if transposed else v)[::y, ::x] for v in (reference, known))
            matches[words] = _cosine(moved * known, test * there)
    best = max(matches, key=matches.__getitem__)
    if not _is_better(matches[best], matches[""], _FLIP_MATCH, _FLIP_REST):
        return None
    area = _correlation_area(reference, reference)
    return best if _is_significant(matches[best], matches[""], known.sum(), area) else None


def _find_shift(patches: Array, stride: int) -> tuple[float, Array | None]:
    """How well the patches' gradients agree, and the shift that clearly makes them agree better."""
    from scipy import fft

    # Samples that are far apart miss the finest detail, so their gradients span more of them.
    steps = _gradients(patches, 1 if stride == 1 else 4)
    # (cube, direction, patch row, patch column, y, x)
    gradients = np.where(np.isnan(steps), 0, steps).sum(axis=2)
    gradients -= gradients.mean(axis=(-2, -1), keepdims=True)
    match = _cosine(*gradients)
    # A uniform ramp has no detail but its rounding.
    rounding = 16 * np.finfo(patches.dtype).eps * np.fmax.reduce(np.abs(patches[0]), axis=None)
    if match > 1 - 1e-3 or np.abs(gradients[0]).max() < rounding:
        return match, None
    size, period = np.array(gradients.shape[-2:]), np.array(patches.shape[-2:])
    ours, theirs = fft.rfft2(gradients, period)
    surface = fft.irfft2((ours.conj() * theirs).sum(axis=(0, 1, 2)), period)
    peak = np.array(np.unravel_index(surface.argmax(), surface.shape))
    shift = (peak + period // 2) % period - period // 2
    # With half a pixel, as from a filter of even size, no shift scores almost as well as one.
    rise, fall = surface.max() - surface[0, 0], surface.max() - surface[*(2 * shift % period)]
    if not shift.any() or (np.abs(shift).max() == 1 and rise < fall / 3):
        return match, None
    here, there = (
        (..., *(slice(max(d, 0), end + min(d, 0)) for d, end in zip(way, size, strict=True)))
        for way in (-shift, shift)
    )
    # Both are judged on the same pixels of the reference, and a lone edge counts for little.
    reference = gradients[0][here]
    shifted, unshifted = (_cosine(reference, gradients[1][part]) for part in (there, here))
    # One strong object that moved is a change in the scene, so faint gradients get an equal vote.
    votes = [_cosine(np.sign(reference), np.sign(gradients[1][part])) for part in (there, here)]
    count = np.abs(reference).sum() ** 2 / np.square(reference).sum()
    clear = (
        _is_better(shifted, max(unshifted, match), _SHIFT_MATCH, _SHIFT_REST)
        and votes[0] > votes[1]
        and _is_significant(shifted, unshifted, count, _correlation_area(*gradients))
    )
    return match, shift * stride if clear else None


def _block_size(patches: Array) -> float:
    """How many times more often the reference changes between neighbors than the test does."""
    reference, test = np.abs(_gradients(patches, 1)) > 0
    return int(reference.sum()) / max(int(test.sum()), 1)


def _are_unrelated(overview: Array, patches: Array) -> bool:
    """Whether both show a scene, and neither their values nor their gradients agree.

    Agreement is the covariance over the smaller variance. Unlike the correlation, it stays near 1
    or above under any amount of blur, or of noise in one image.
    """
    known = np.count_nonzero(~np.isnan(overview[0]))
    # A test made of flat blocks has too little of the detail to tell.
    if known < _GRID**2 / 4 or _block_size(patches) > _BLOCKY:
        return False
    values = _center(overview)
    variances = np.square(values).sum(axis=(1, 2, 3)) / known
    steps = _gradients(patches, 1).reshape(2, -1)
    noise = np.nansum(np.square(steps), axis=1) / np.count_nonzero(~np.isnan(steps[0])) / 2
    if variances.min() < _FLAT**2 or not (noise < (1 - _COHERENT) * variances).all():
        return False
    # A band may be inverted, so each counts by the size of its covariance.
    covariance = np.abs((values[0] * values[1]).sum(axis=(1, 2))).sum() / known
    if covariance > _SAME_VALUES * (variances - noise).min():
        return False
    gradients = _center(_gradients(patches, 3))
    covariance = np.abs((gradients[0] * gradients[1]).sum(axis=(0, 2, 3, 4, 5))).sum()
    if covariance > _SAME_GRADIENTS * min(map(_energy, gradients)):
        return False
    # Strong changes in a few places or bands can outweigh the rest, but not move the medians.
    reference, test = overview.reshape(*overview.shape[:2], -1)
    for ours, theirs in zip(reference, test, strict=True):
        ours, theirs = ours[~np.isnan(ours)], theirs[~np.isnan(theirs)]
        shuffled = np.roll(theirs, theirs.size // 2 + _GRID // 3)
        if ours.size and 2 * np.median(abs(ours - theirs)) < np.median(abs(ours - shuffled)):
            return False
    return True


def _correlation_area(one: Array, other: Array) -> float:
    """How many samples of two (..., y, x) signals count as one in their correlation (Bartlett)."""
    first, second = (
        np.square(np.abs(np.fft.fft2(each))).reshape(-1, *each.shape[-2:]).sum(axis=0).ravel()
        for each in (one, other)
    )
    return float(first.size * (first / first.sum()) @ (second / second.sum()))


def _is_better(match: float, before: float, least: float, rest: float) -> bool:
    return match > least and 1 - match < rest * (1 - before) - 1e-6


def _is_significant(match: float, before: float, count: float, area: float) -> bool:
    better, worse = np.arctanh(np.clip([match, before], 0, 0.9999))
    errors = (better - worse) * math.sqrt(count)
    return bool(errors > max(_SIGNIFICANT, _TRULY_SIGNIFICANT * math.sqrt(area)))


def _energy(values: Array) -> float:
    return float(np.vdot(values, values))


def _cosine(one: Array, other: Array) -> float:
    norm = math.sqrt(np.square(one).sum()) * math.sqrt(np.square(other).sum())
    return float((one * other).sum() / norm) if 0 < norm < math.inf else 0.0
