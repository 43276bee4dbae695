"""Edge spread and noise of a picture, measured tile by tile.

Tiles are gray levels on 0..1, (1, y, x), with NaN where nothing is valid.
"""

import numpy as np

from napari_cqm.sources import Array, Region
from napari_cqm.tiling.sums import Totals

#: The scales, in pixels, whose gradients are compared with those at twice the scale.
_SCALES = (1.0, 1.5)
_FILL_SIGMA = 0.75
#: Gaussians reach 4σ: the fill, then the coarse gradient, then two differences.
HALO = int(4 * (_FILL_SIGMA + 2 * max(_SCALES))) + 2

#: The coarse gradient of a sharp step of two 8-bit levels; anything weaker is no edge.
_MIN_EDGE_GRADIENT = 1e-3
#: A gradient that fades with scale faster than the sharpest step's belongs to texture.
_MIN_VARIANCE = -0.25
_MAX_SPREAD = 16
_SPREAD_STEP = 0.01
_SPREAD_BINS = int(_MAX_SPREAD / _SPREAD_STEP)

#: The fraction of the pixels, those of least gradient energy, in which noise is measured.
_FLAT_FRACTION = 0.25
_ENERGY_BINS_PER_DECADE = 32
_ENERGY_DECADES = 16
_ENERGY_BINS = _ENERGY_BINS_PER_DECADE * _ENERGY_DECADES


def edge_tile(gray: Array, core: Region, selected: Array) -> Totals:
    """For each of `_SCALES`, a histogram of edge spreads by gradient energy, and their map."""
    plane = _fill_nans(gray[0])
    histograms, counts, maps = [], [], []
    for scale in _SCALES:
        spread, energy = (values[core[1:]] for values in _edge_spreads(plane, scale))
        spread[np.isnan(gray[0][core[1:]])] = np.nan
        counted = selected & ~np.isnan(spread)
        bins = (spread[counted] / _SPREAD_STEP).astype(np.intp)
        histograms.append(np.bincount(bins, energy[counted], _SPREAD_BINS))
        counts.append(len(bins))
        maps.append(spread)
    sums = {"spreads": np.stack(histograms), "edge_pixels": np.array(counts)}
    return Totals(sums, map=np.stack(maps))


def typical_spread(histograms: Array) -> tuple[float, int]:
    """The median spread in pixels, NaN if there are no edges, and the scale that contributed most.

    The small scale tells close edges apart, and the large one sees wide edges through noise. The
    answer passes from one to the other as the spread goes from 1 to 2 pixels.
    """
    small, large = (
        np.searchsorted(weights.cumsum(), weights.sum() / 2) * _SPREAD_STEP
        if weights.any()
        else np.nan
        for weights in histograms
    )
    if np.isnan(small) or np.isnan(large):
        return float(np.fmax(small, large)), int(np.isnan(small))
    blend = np.clip(large - 1, 0, 1)
    return float(small + blend * (large - small)), int(blend > 0.5)


def noise_tile(gray: Array, core: Region, selected: Array) -> Totals:
    """Noise energy by flatness, and (2, y, x) maps of the local σ and flatness bin.

    The second difference along both axes cancels shading and axis-aligned edges, and multiplies
    white noise by 6. It passes only the highest frequencies, which the gradient ignores, so
    selecting flat pixels does not bias the noise downward.
    """
    from scipy import ndimage

    # Clipping has taken the noise out of pure black and white.
    residual = np.where((gray[0] == 0) | (gray[0] == 1), np.nan, gray[0])
    for axis in (0, 1):
        residual = ndimage.correlate1d(residual, [1, -2, 1], axis, mode="constant", cval=np.nan)
    squares = (residual / 6) ** 2
    energy = ndimage.gaussian_filter((_gradient(_fill_nans(gray[0]), 1.5) ** 2).sum(axis=0), 1.0)
    # Beside a large area of NaN the energy is unknown, so such pixels are used last.
    decades = np.log10(np.clip(np.nan_to_num(energy, nan=1), 10.0**-_ENERGY_DECADES, 0.999))
    bins = ((decades + _ENERGY_DECADES) * _ENERGY_BINS_PER_DECADE).astype(np.intp)[core[1:]]
    usable = ~np.isnan(squares[core[1:]])
    counted = usable & selected
    sums = {
        "counts": np.bincount(bins[counted], minlength=_ENERGY_BINS),
        "squares": np.bincount(bins[counted], squares[core[1:]][counted], _ENERGY_BINS),
    }
    local = np.sqrt(_nan_gaussian(squares, 2.0))[core[1:]]
    return Totals(sums, map=np.stack([np.where(usable, local, np.nan), bins]))


def flat_bins(counts: Array) -> int:
    """How many of `noise_tile`'s bins, from the first, hold the flat pixels."""
    return int(np.searchsorted(counts.cumsum(), _FLAT_FRACTION * counts.sum())) + 1


def _edge_spreads(plane: Array, scale: float) -> tuple[Array, Array]:
    """The spread at each pixel on a step edge, NaN elsewhere, and the gradient energy.

    Across a step blurred by σ, the gradient at scale s is a Gaussian of variance σ² + s², with a
    height that is inversely proportional to its width. So the ratio of two heights gives σ.
    """
    fine, coarse = _gradient(plane, scale), _gradient(plane, 2 * scale)
    with np.errstate(all="ignore"):
        strength, coarse_strength = np.hypot(*fine), np.hypot(*coarse)
        normal = fine / strength
        offset, height = _ridge(strength, normal)
        coarse_offset, coarse_height = _ridge(coarse_strength, normal)
        ratio = np.exp(2 * (height - coarse_height))
        variance = scale**2 * (4 - ratio) / (ratio - 1)
        # At lines and corners the two scales disagree on the place or the direction.
        is_edge = (
            (np.abs(offset) <= 0.5 + 1e-3)
            & (np.abs(coarse_offset - offset) <= 1)
            & ((normal * coarse).sum(axis=0) > 0.95 * coarse_strength)
            & (coarse_strength > _MIN_EDGE_GRADIENT)
            & (variance > _MIN_VARIANCE)
            & (variance < _MAX_SPREAD**2)
        )
        return np.where(is_edge, np.sqrt(np.maximum(variance, 0)), np.nan), coarse_strength**2


def _nan_gaussian(plane: Array, sigma: float) -> Array:
    """A Gaussian mean of the values that are not NaN; NaN where none is in reach."""
    from scipy.ndimage import gaussian_filter

    known = ~np.isnan(plane)
    total = gaussian_filter(np.where(known, plane, 0), sigma)
    weight = gaussian_filter(known.astype(float), sigma)
    return np.asarray(np.divide(total, weight, np.full(plane.shape, np.nan), where=weight > 0))


def _fill_nans(plane: Array) -> Array:
    """Interpolate small areas of NaN, so that a dead pixel is neither an edge nor a gap."""
    missing = np.isnan(plane)
    return np.where(missing, _nan_gaussian(plane, _FILL_SIGMA), plane) if missing.any() else plane


def _gradient(plane: Array, scale: float) -> Array:
    from scipy.ndimage import gaussian_filter

    return np.stack([gaussian_filter(plane, scale, order) for order in ((1, 0), (0, 1))])


def _ridge(strength: Array, normal: Array) -> tuple[Array, Array]:
    """The distance along `normal` to the gradient's peak, and the logarithm of its height.

    A Gaussian's logarithm is a parabola, so differences give both exactly. NaN if there is no peak.
    """
    from scipy.ndimage import correlate1d

    logarithm = np.log(strength)
    down, across = (correlate1d(logarithm, [-0.5, 0, 0.5], axis) for axis in (0, 1))
    slope = normal[0] * down + normal[1] * across
    curvature = 2 * normal[0] * normal[1] * correlate1d(down, [-0.5, 0, 0.5], 1)
    for axis in (0, 1):
        curvature += normal[axis] ** 2 * correlate1d(logarithm, [1, -2, 1], axis)
    offset = np.where(curvature < 0, -slope / curvature, np.nan)
    return offset, logarithm + slope * offset / 2
