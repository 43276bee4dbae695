"""What the model leaves: its stripes and its noise, and the whole of it as a lazy cube."""

import itertools
import math
from functools import partial

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.inspection.diagnosis.model import DegradationModel
from napari_cqm.inspection.diagnosis.sample import band_means, mean_product, mean_square, spread
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import TileMaker
from napari_cqm.sources import Array, DerivedSource, Region
from napari_cqm.sources.regions import within

MIN_STRIPE = 16
_SEGMENTS = 8
_LEVELS, _MIN_PLACES, _EVEN_ENOUGH = 8, 64, 0.75
_MIN_BANDS, _MAX_CORRELATION = 5, 0.75
_NOISE_PIXELS, _NOISE_VOXELS = 4096, 1_000_000


def stripe_variance(residual: Array, axis: int) -> float:
    """The variance of what is constant along an axis: 2 for columns, 3 for rows.

    Stripes are the same in every eighth of a line, and a scene's own lines seldom are. So this is
    the least covariance between two eighths, which noise does not add to either.
    """
    if residual.shape[axis] < MIN_STRIPE:
        return 0.0
    profiles = []
    for part in np.array_split(residual, _SEGMENTS, axis):
        valid = ~np.isnan(part)
        counts = np.count_nonzero(valid, axis)
        profiles.append(np.where(valid, part, 0).sum(axis) / np.where(counts, counts, np.nan))
    pairs = [pair for pair in itertools.combinations(profiles, 2) if np.isfinite(sum(pair)).any()]
    return max(min((mean_product(*pair) for pair in pairs), default=0.0), 0.0)


def noise_variances(residual: Array, predicted: Array) -> tuple[Array, float]:
    """Each band's variance of noise, and the variance of fine detail that the test has lost.

    Both are uncorrelated between neighbors, but what was lost is the opposite of something in the
    reference. As much of it as the test has noise of its own counts as the reference's noise.
    """
    high_pass = _in_blocks(residual, np.subtract)
    white = np.minimum(band_means(high_pass * high_pass), band_means(residual * residual))
    noisy = float(
        np.clip(2 * (1 - _lost_share(high_pass, _in_blocks(predicted, np.subtract))), 0, 1)
    )
    everywhere = _share_in_calm_areas(high_pass, _in_blocks(predicted, np.add))
    noise = white * noisy * everywhere * _share_of_single_bands(high_pass)
    return noise, float(white.mean() * (1 - noisy))


def _in_blocks(values: Array, combine: np.ufunc) -> Array:
    """One value for 2 x 2 pixels. Differences keep the variance of noise and cancel stripes."""
    for axis in (2, 3):
        if (size := values.shape[axis]) > 1:
            lines = np.moveaxis(values, axis, 0)
            values = np.moveaxis(combine(lines[1::2], lines[: size - 1 : 2]) / 2**0.5, 0, axis)
    return values


def _lost_share(high_pass: Array, detail: Array) -> float:
    """How much of the high_pass is the opposite of the detail, beyond what chance would give."""
    # Differences between bands hold little of the scene, and so tell more by less chance.
    views = [(high_pass, detail), (np.diff(high_pass, axis=0), np.diff(detail, axis=0))]
    shares = [0.0]
    for ours, theirs in views:
        if power := mean_square(ours):
            chance = 5 * math.sqrt(power * mean_square(theirs) / np.isfinite(ours).sum())
            shares.append((-mean_product(ours, theirs) - chance) / power)
    return max(shares)


def _share_of_single_bands(high_pass: Array) -> float:
    """1, falling to 0 where adjacent bands err alike, as they do when the scene has changed."""
    power = mean_square(high_pass)
    if len(high_pass) < _MIN_BANDS or not power:
        return 1.0
    return min(mean_square(np.diff(high_pass, axis=0)) / (2 * power) / (1 - _MAX_CORRELATION), 1.0)


def _share_in_calm_areas(high_pass: Array, scene: Array) -> float:
    """How much of the high_pass is also found away from edges, where filters and codecs err little.

    Noise may grow with brightness, so calm areas stand only for areas that are as bright.
    """
    from scipy.ndimage import maximum_filter

    if min(scene.shape[2:]) < MIN_STRIPE // 2:
        return 1.0
    power = band_means(np.moveaxis(high_pass * high_pass, 0, -1).reshape(-1, len(high_pass)))
    known = ~np.isnan(high_pass).all(axis=0).ravel()
    level = np.nansum(scene, axis=0).ravel()
    edges = sum(np.nansum(np.diff(scene, axis=a, prepend=np.nan) ** 2, 0) for a in (2, 3))
    edges = maximum_filter(edges, (1, 3, 3)).ravel()
    places = np.flatnonzero(known)
    if len(places) < _MIN_PLACES or not power.any():
        return 1.0
    calm = 0.0
    for alike in np.array_split(places[level[places].argsort()], _LEVELS):
        calm += power[alike[edges[alike] <= np.percentile(edges[alike], 25)]].mean() * len(alike)
    share = calm / power.sum()
    return 1.0 if share > _EVEN_ENOUGH else float(share)


def own_noise(values: Array) -> Array:
    """Each band's noise, from pairs of neighbors in the calmest quarter of the image."""
    from spectral import noise_from_diffs

    bands, tiles, height, width = values.shape
    starts = tiles, height, max(width - 3, 1)
    places = spread(math.prod(starts), min(_NOISE_PIXELS, _NOISE_VOXELS // bands))
    tile, y, x = np.unravel_index(places, starts)
    runs = np.stack([values[:, tile, y, x + step] for step in range(min(width, 4))])
    runs = runs.transpose(2, 0, 1)[~np.isnan(runs).any(axis=(0, 1))].astype(float)
    if len(runs) < _MIN_PLACES // 4 or width < 4:
        return np.full(bands, np.nan)
    # The pixels on either side judge the calm, so that the choice does not favor low noise.
    roughness = np.square(runs[:, 0] - runs[:, 3]).sum(axis=1)
    pairs = runs[roughness.argsort()[: len(runs) // 4], 1:3]
    covariance: Array = np.atleast_2d(noise_from_diffs(pairs, "right").cov)
    return np.sqrt(covariance.diagonal())


def residual_cube(pair: Pair, model: DegradationModel, bands: Array) -> Cube:
    """The test less the model, in the reference's units. `bands` are those that the model has."""
    count, reach = pair.reference.shape[0], model.reach
    source = DerivedSource(
        partial(_on_region, TileMaker.of(pair), model, bands),
        [pair.reference.source, pair.test.source],
        np.float32,
        halo=(0, reach, reach),
        bands=count,
    )
    return Cube(source, pair.wavelengths, pair.data_range, name=f"{pair.test.name} residual")


def _on_region(
    make_tile: TileMaker,
    model: DegradationModel,
    bands: Array,
    region: Region,
    padded: Region,
    *values: Array,
) -> Array:
    tile = make_tile(padded, padded, *values)
    residual = np.full(tile.test.shape, np.nan, np.float32)
    predicted = model(tile.reference[bands] / tile.data_range) * tile.data_range
    residual[bands] = tile.test[bands] - predicted
    return residual[within(region, padded)]
