"""The noise of each band, estimated from the scene alone.

Each band is regressed on the others, as in HySime (Bioucas-Dias and Nascimento, 2008). We regress
the differences between neighboring rows, which have less of the scene and none of the stripes.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.sources import Array, ArraySource, Region, Shape, Source
from napari_cqm.tiling import map_tiles
from napari_cqm.values.validity import valid_source

#: Each sampled row comes with the next one, and with one this much further down.
FAR = 4
_SAMPLE_VOXELS, _MIN_ROWS, _MAX_ROWS = 2**22, 8, 96
_MIN_PIXELS, _MAX_PIXELS, _PIXELS_PER_BAND = 150, 12_000, 4
# Independent noise gives neighboring bands a partial correlation near 0, and smoothing gives
# -0.6 to -1. At this limit, the estimate is about a third too low.
_SMOOTHED = -0.45
# Noise is the same at any distance, whereas scene and blur grow with it. With few bands, less of
# the scene is removed, so less growth is allowed.
_MAX_GROWTH, _MAX_GROWTH_FEW_BANDS, _FEW_BANDS = 1.8, 1.35, 12
_IMPLAUSIBLE_SNR, _UNCONFIRMED = 1000, 10
_IMPLAUSIBLE = "the bands imply a higher SNR than cameras reach, and no flat area confirms it"
_OUTLIER = 8


class Noise(NamedTuple):
    """Each band's standard deviation in stored units, NaN where unknown, and why it is."""

    sigma: Array
    reason: str = ""


def estimate_noise(cube: Cube, mask: Array | None = None) -> Noise:
    """The noise of a cube, which is read once. `mask` selects (y, x) pixels."""
    sources: list[Source] = [
        valid_source(cube),
        *([] if mask is None else [ArraySource(mask[None])]),
    ]
    rows = sample_rows(cube.shape, mask)
    pieces = map_tiles(partial(_tile_rows, np.unique(rows)), sources, title="Estimating the noise")
    return scene_noise(join_rows(cube.shape, rows, pieces))


def sample_rows(shape: Shape, mask: Array | None = None) -> Array:
    """(3, n) row indices: rows spread over the image, their next rows, and their far rows."""
    bands, height, width = shape
    usable = np.arange(height) if mask is None else np.flatnonzero(mask.any(axis=1))
    first = usable[usable + FAR <= usable[-1]]
    if not first.size:
        return np.tile(usable, (3, 1))
    count = np.clip(_SAMPLE_VOXELS // (bands * width), _MIN_ROWS, _MAX_ROWS)
    # A narrow image needs more rows for as many pixels.
    count = min(max(count, min(_MAX_PIXELS, 4 * _SAMPLE_VOXELS // bands) // width), len(first))
    picked = first[np.linspace(0, len(first) - 1, count).astype(int)]
    return np.asarray(picked + np.array([[0], [1], [FAR]]))


def take_rows(rows: Array, region: Region, values: Array) -> Array:
    """A tile's part of these sorted, distinct rows."""
    inside = rows[(rows >= region[1].start) & (rows < region[1].stop)]
    return np.asarray(values[:, inside - region[1].start])


def join_rows(shape: Shape, rows: Array, pieces: list[tuple[Region, Array]]) -> Array:
    """The tiles' parts as one (band, 3, n, x) array, in the order of `rows`."""
    distinct = np.unique(rows)
    values = np.empty((shape[0], len(distinct), shape[2]), pieces[0][1].dtype)
    for region, piece in pieces:
        start = np.searchsorted(distinct, region[1].start)
        values[:, start : start + piece.shape[1], region[2]] = piece
    return np.asarray(values[:, np.searchsorted(distinct, rows)])


def scene_noise(sample: Array) -> Noise:
    """The noise of a (band, 3, n, x) sample with NaN at invalid voxels."""
    sigma = np.full(len(sample), np.nan)
    pixels = sample.reshape(len(sample), 3, -1)
    valid = np.asarray(np.isfinite(pixels).all(axis=1))
    counts = valid.sum(axis=1)
    bands = np.flatnonzero(
        (counts > 0.8 * counts.max()) & (pixels[:, 0] != pixels[:, 1]).any(1, where=valid)
    )
    # Fill and repeated rows have no noise.
    varied = (pixels[bands, 0] != pixels[bands, 1]).any(axis=0)
    usable = np.flatnonzero(valid[bands].all(axis=0) & varied)
    if len(usable) < _MIN_PIXELS:
        return Noise(sigma, "there are too few valid pixels that vary")
    usable = usable[:: math.ceil(len(usable) / _MAX_PIXELS)]
    reasons: dict[str, int] = {}
    for group in np.array_split(bands, math.ceil(_PIXELS_PER_BAND * len(bands) / len(usable))):
        here, near, far = pixels[np.ix_(group, np.arange(3), usable)].astype(float).swapaxes(0, 1)
        sigma[group], doubts = _group_noise(here, near, far)
        for reason, unknown in doubts.items():
            # Where most bands fail a check, the others pass it by chance.
            unknown = group if unknown.mean() > 0.5 else group[unknown]
            reasons[reason] = reasons.get(reason, 0) + int(np.isfinite(sigma[unknown]).sum())
            sigma[unknown] = np.nan
    if reasons[_IMPLAUSIBLE] > len(bands) / 4:
        return Noise(np.full_like(sigma, np.nan), _IMPLAUSIBLE)
    return Noise(sigma, max(reasons, key=reasons.__getitem__) if any(reasons.values()) else "")


def _group_noise(here: Array, near: Array, far: Array) -> tuple[Array, dict[str, Array]]:
    """The estimate for (band, pixel) values, and the bands that fail each check."""
    steps, far_steps = (near - here) / math.sqrt(2), (far - here) / math.sqrt(2)
    sigma = _residual_sigma(steps)
    energy = np.square(steps / _rms(steps)[:, None]).mean(axis=0)
    flat = steps[:, energy <= np.median(energy)]
    limit = _MAX_GROWTH if len(sigma) >= _FEW_BANDS else _MAX_GROWTH_FEW_BANDS
    grows = _residual_sigma(far_steps) > limit * sigma
    if len(sigma) <= 3:
        # With so few bands, fine texture passes for noise.
        grows |= sigma > 0.25 * here.std(axis=1)
    snr = np.median(np.abs(here.mean(axis=1)) / sigma)
    too_low = snr > _IMPLAUSIBLE_SNR and np.median(_rms(flat) / sigma) > _UNCONFIRMED
    return sigma, {
        "the bands seem smoothed, interpolated or denoised": _is_smoothed(flat),
        "it cannot be told from the scene's detail, or the image was blurred": grows,
        _IMPLAUSIBLE: np.full(len(sigma), too_low),
    }


def _is_smoothed(flat: Array) -> Array:
    """The bands whose noise is shared with their neighbors, judged where the scene is flat."""
    from scipy.ndimage import median_filter

    if len(flat) <= 3:
        return np.zeros(len(flat), bool)
    precision = _precision(flat)[0]
    roots = np.sqrt(np.diag(precision))
    correlations = np.diag(precision, 1) / (roots[1:] * roots[:-1])
    shared = median_filter(np.append(correlations, correlations[-1]), 7) < _SMOOTHED
    # One band that is a copy, or was interpolated, can be predicted far better than the rest.
    return np.asarray(shared | (roots > 5 * median_filter(roots, 9, mode="mirror")))


def _residual_sigma(values: Array) -> Array:
    """Each band's standard deviation about its regression on the others, without outliers."""
    for _ in range(2):
        precision, scales = _precision(values)
        diagonal = np.diag(precision)
        bands, count = values.shape
        sigma = scales * np.sqrt(count / max(count - bands + 1, 1) / diagonal)
        residuals = precision @ (values / scales[:, None]) / np.sqrt(diagonal)[:, None]
        if (kept := np.abs(residuals).max(axis=0) < _OUTLIER).all() or kept.mean() < 0.9:
            break
        values = values[:, kept]
    return np.asarray(sigma)


def _precision(values: Array) -> tuple[Array, Array]:
    """The inverse of the bands' correlation matrix about 0, and their root mean squares."""
    scales = _rms(values)
    unit = values / scales[:, None]
    return np.linalg.inv(unit @ unit.T / unit.shape[1] + 1e-10 * np.eye(len(unit))), scales


def _rms(values: Array) -> Array:
    return np.asarray(np.sqrt(np.square(values).mean(axis=1)).clip(1e-150))


def _tile_rows(
    rows: Array, region: Region, padded: Region, values: Array, mask: Array | None = None
) -> Array:
    taken = take_rows(rows, region, values)
    return taken if mask is None else np.where(take_rows(rows, region, mask), taken, np.nan)
