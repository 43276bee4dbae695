"""The residual of the model: its stripes, its noise, and all of it as a lazy cube."""

import itertools
import math
from functools import partial

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.inspection.diagnosis._kernels import band_sums, line_sums
from napari_cqm.inspection.diagnosis.model import DegradationModel
from napari_cqm.inspection.diagnosis.sample import (
    Pixels,
    band_means,
    mean_product,
    mean_square,
    per_band,
    pixel_energies,
    spread,
)
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import TileMaker
from napari_cqm.sources import Array, DerivedSource, Region
from napari_cqm.sources.regions import within

MIN_STRIPE = 16
_SEGMENTS = 8
_LEVELS, _MIN_PIXELS, _EVEN_ENOUGH = 8, 64, 0.75
_MIN_BANDS, _MAX_CORRELATION = 5, 0.75
_NOISE_PIXELS, _NOISE_VOXELS = 4096, 1_000_000


def stripe_variance(residual: Array, predicted: Array, axis: int) -> float:
    """The variance of the lines' offsets or gains, whichever is larger. Columns are axis 2.

    Stripes are the same in every eighth of a line, and a scene's own lines seldom are. So this is
    the least covariance between two eighths, to which noise adds nothing.
    """
    if residual.shape[axis] < MIN_STRIPE:
        return 0.0
    counts, sums, products, powers = line_sums(residual, predicted, axis, _SEGMENTS)
    offsets = sums / np.where(counts, counts, np.nan)
    # What all lines have in common is no stripe.
    offsets = [each - per_band(band_means(each), each) for each in offsets]
    pairs = [band_sums(a[None], b[None]) for a, b in itertools.combinations(offsets, 2)]
    additive = min((float(total[0] / count[0]) for total, count in pairs if count[0]), default=0.0)
    by_band = powers.sum(axis=(0, 2, 3), dtype=float)
    if not by_band.any():
        return max(additive, 0.0)
    common = products.sum(axis=(0, 2, 3), dtype=float) / np.maximum(by_band, 1e-300)
    products -= per_band(common, powers[0]) * powers
    variances = [
        mean_product(products[i], products[j]) / weight
        for i, j in itertools.combinations(range(_SEGMENTS), 2)
        if (weight := mean_product(powers[i], powers[j]))
    ]
    scale = by_band.sum() / counts.sum(dtype=float)
    return float(max(additive, min(variances, default=0.0) * scale, 0.0))


def noise_variances(residual: Array, predicted: Array) -> tuple[Array, float]:
    """Each band's variance of noise, and the variance of fine detail that the test has lost.

    Both are uncorrelated between neighbors, but lost detail is anticorrelated with the reference.
    If both cubes are noisy, the noise is the sum of the two.
    """
    high_pass = _haar(residual, np.subtract)
    white = np.minimum(band_means(high_pass, high_pass), band_means(residual, residual))
    noisy = float(np.clip(2 * (1 - _lost_fraction(high_pass, _haar(predicted, np.subtract))), 0, 1))
    everywhere = _fraction_in_flat_areas(high_pass, _haar(predicted, np.add))
    noise = white * noisy * everywhere * _band_independence(high_pass)
    return noise, float(white.mean() * (1 - noisy))


def _haar(values: Array, combine: np.ufunc) -> Array:
    """One value for 2 x 2 pixels. Differences keep the variance of noise and cancel stripes."""
    axes = [axis for axis in (2, 3) if values.shape[axis] > 1]
    for axis in axes:
        lines = np.moveaxis(values, axis, 0)
        values = np.moveaxis(combine(lines[1::2], lines[:-1:2]), 0, axis)
    return np.asarray(values / 2 ** (len(axes) / 2))


def _lost_fraction(high_pass: Array, detail: Array) -> float:
    """The fraction of the high-pass residual that cancels the detail, less what chance gives."""
    # Differences between bands hold little of the scene, so chance matters less in them.
    views = [(high_pass, detail), (np.diff(high_pass, axis=0), np.diff(detail, axis=0))]
    fractions = [0.0]
    for first, second in views:
        if power := mean_square(first):
            chance = 5 * math.sqrt(power * mean_square(second) / np.isfinite(first).sum())
            fractions.append((-mean_product(first, second) - chance) / power)
    return max(fractions)


def _band_independence(high_pass: Array) -> float:
    """1, falling to 0 where adjacent bands err alike, as they do when the scene has changed."""
    power = mean_square(high_pass)
    if len(high_pass) < _MIN_BANDS or not power:
        return 1.0
    return min(mean_square(np.diff(high_pass, axis=0)) / (2 * power) / (1 - _MAX_CORRELATION), 1.0)


def _fraction_in_flat_areas(high_pass: Array, scene: Array) -> float:
    """The fraction of the high-pass residual that is also found away from edges.

    Noise may grow with brightness, so each flat area stands only for areas that are as bright.
    """
    from scipy.ndimage import maximum_filter

    if min(scene.shape[2:]) < MIN_STRIPE // 2:
        return 1.0
    known = np.count_nonzero(~np.isnan(high_pass), axis=0).ravel()
    power = pixel_energies(high_pass).ravel() / np.maximum(known, 1)
    level = np.nansum(scene, axis=0).ravel()
    edges = np.zeros_like(scene[0])
    edges[:, 1:] = pixel_energies(np.diff(scene, axis=2))
    edges[..., 1:] += pixel_energies(np.diff(scene, axis=3))
    edges = maximum_filter(edges, (1, 3, 3)).ravel()
    indices = np.flatnonzero(known)
    if len(indices) < _MIN_PIXELS or not power.any():
        return 1.0
    flat = 0.0
    for alike in np.array_split(indices[level[indices].argsort()], _LEVELS):
        flat += power[alike[edges[alike] <= np.percentile(edges[alike], 25)]].mean() * len(alike)
    fraction = flat / power.sum()
    return 1.0 if fraction > _EVEN_ENOUGH else float(fraction)


def own_noise(values: Array) -> Array:
    """Each band's noise, from pairs of neighbors in the flattest quarter of the image."""
    bands, tiles, height, width = values.shape
    starts = tiles, height, max(width - 3, 1)
    indices = spread(math.prod(starts), min(_NOISE_PIXELS, _NOISE_VOXELS // bands))
    tile, y, x = np.unravel_index(indices, starts)
    runs = np.stack([values[:, tile, y, x + step] for step in range(min(width, 4))])
    runs = runs.transpose(2, 0, 1)[~np.isnan(runs).any(axis=(0, 1))].astype(float)
    if len(runs) < _MIN_PIXELS // 4 or width < 4:
        return np.full(bands, np.nan)
    # The pixels on either side judge the flatness, so that the choice does not favor low noise.
    roughness = np.square(runs[:, 0] - runs[:, 3]).sum(axis=1)
    flat = runs[roughness.argsort()[: len(runs) // 4]]
    return np.asarray(np.std(flat[:, 1] - flat[:, 2], axis=0, ddof=1) / math.sqrt(2))


def residual_cube(pair: Pair, model: DegradationModel, bands: Array) -> Cube:
    """The test less the model, in the reference's units. `bands` are those that the model has."""
    count, halo = pair.reference.shape[0], model.halo(pair.reference.shape[1:])
    source = DerivedSource(
        partial(_residual_tile, TileMaker.of(pair), model, bands),
        [pair.reference.source, pair.test.source],
        np.float32,
        halo=(0, halo, halo),
        bands=count,
    )
    return Cube(source, pair.wavelengths, pair.data_range, name=f"{pair.test.name} residual")


def _residual_tile(
    make_tile: TileMaker,
    model: DegradationModel,
    bands: Array,
    region: Region,
    padded: Region,
    *values: Array,
) -> Array:
    tile = make_tile(padded, padded, *values)
    residual = np.full(tile.test.shape, np.nan, np.float32)
    pixels = Pixels.of_tiles(np.array([[padded[1].start, padded[2].start]]), residual.shape[1:])
    predicted = model(tile.reference[bands, None] / tile.data_range, pixels)[:, 0] * tile.data_range
    residual[bands] = tile.test[bands] - predicted
    return residual[within(region, padded)]
