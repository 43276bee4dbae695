"""Rough transforms to start from."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.metadata.position import epsg_of, has_projection, transform_of
from napari_cqm.preparation.alignment.models import ORIENTATION_MATRICES, scale_of
from napari_cqm.preparation.alignment.pictures import GrayImage, band_pass, contrast_weights
from napari_cqm.preparation.alignment.warp import (
    corners,
    interpolate,
    overlap_mask,
    transform_points,
    translation,
)
from napari_cqm.progress import current_monitor
from napari_cqm.sources import Array

# Sides in pixels: the smaller picture when shifts are searched, the most that the larger may then
# have, and both when features are found.
_SEARCH_SIDE, _MAX_SIDE, _FEATURE_SIDE = 56, 400, 256
_KEPT = 3
_MIN_MATCHES = 5
# From (y, x, 1) to a map transform's (column, row, 1), which counts from the pixel's corner.
_TO_RASTER = np.array([[0, 1, 0.5], [1, 0, 0.5], [0, 0, 1]])


def from_positions(reference: Cube, test: Cube) -> Array | None:
    """What the map positions say, if both cubes have one and their projections do not differ."""
    ours, theirs = (transform_of(cube.metadata) for cube in (reference, test))
    codes = {epsg_of(cube.metadata) for cube in (reference, test)} - {None}
    if ours is None or theirs is None or len(codes) > 1:
        return None
    return np.linalg.solve(theirs @ _TO_RASTER, ours @ _TO_RASTER)


def share_a_projection(reference: Cube, test: Cube) -> bool:
    """Whether the map positions are places on one map, and so evidence by themselves."""
    ours, theirs = reference.metadata, test.metadata
    if epsg_of(ours) or epsg_of(theirs):
        return epsg_of(ours) == epsg_of(theirs)
    system = ours.get("coordinate_system")
    return has_projection(ours) and bool(system) and system == theirs.get("coordinate_system")


def from_pictures(reference: GrayImage, test: GrayImage) -> Iterator[list[Array]]:
    """Groups of guesses, the quickest and likeliest first."""
    ours, theirs = (np.array(each.values.shape) * each.step for each in (reference, test))
    turns = [turn for turn, _ in ORIENTATION_MATRICES]
    # The test has the reference's pixels, or else its field of view.
    filling = [np.diag(theirs / np.abs(turn @ ours)) @ turn for turn in turns]
    yield _best_shifts(reference, test, [*turns, *(() if (ours == theirs).all() else filling)])
    yield list(_from_features(reference, test))
    scales = math.sqrt(theirs.prod() / ours.prod()) * 1.1 ** np.arange(-11, 12)
    yield _best_shifts(reference, test, [scale * turn for scale in scales for turn in turns])


def search_step(reference: GrayImage, test: GrayImage, matrix: Array) -> float:
    """The side, in the reference's pixels, of the coarsest pixels that still show enough."""
    scale = scale_of(matrix)
    steps = reference.step, test.step / scale
    shapes = [np.array(p.values.shape) * s for p, s in zip((reference, test), steps, strict=True)]
    sides = [math.sqrt(shape.prod()) for shape in shapes]
    narrowest = min(shape.min() for shape in shapes)
    wanted = max(min(min(sides) / _SEARCH_SIDE, narrowest / 24), max(sides) / _MAX_SIDE)
    return float(max(wanted, *steps))


def _best_shifts(reference: GrayImage, test: GrayImage, linears: Sequence[Array]) -> list[Array]:
    """The few of these 2 x 2 matrices that correlate best, each with its best shift."""
    from scipy.signal import correlate

    found = []
    for linear in linears:
        current_monitor().check()
        matrix = np.eye(3)
        matrix[:2, :2] = linear
        step = search_step(reference, test, matrix)
        ours, theirs = reference.downscale(step), test.downscale(step * scale_of(matrix))
        local = np.linalg.solve(theirs.to_cube, matrix @ ours.to_cube)
        reach = transform_points(np.linalg.inv(local), corners(theirs.values.shape))
        local = local @ translation(*reach.min(axis=0))
        shape = tuple(np.ptp(reach, axis=0).astype(int) + 1)
        laid = interpolate(theirs.values, local, shape, 1)
        laid[~overlap_mask(local, shape, theirs.values.shape)] = np.nan
        first, second = _normalize_contrast(ours.values), _normalize_contrast(laid)
        if first is None or second is None:
            continue
        surface = correlate(second, first, method="fft")
        overlaps = [
            np.convolve(np.ones(n), np.ones(m)) for n, m in zip(shape, first.shape, strict=True)
        ]
        surface /= np.sqrt(np.outer(*overlaps) + 0.1 * min(first.size, second.size))
        shift = np.array(np.unravel_index(surface.argmax(), surface.shape)) + 1 - first.shape
        guess = theirs.to_cube @ local @ translation(*shift) @ np.linalg.inv(ours.to_cube)
        found.append((surface.max(), guess))
    found.sort(key=lambda each: -round(each[0], 1))
    return [guess for score, guess in found[:_KEPT] if score > 0.7 * found[0][0]]


def _normalize_contrast(values: Array) -> Array | None:
    valid = np.isfinite(values)
    if not valid.any() or not (fine := band_pass(values, valid)).any():
        return None
    fine *= np.sqrt(contrast_weights(fine**2, valid))
    return np.asarray(fine / fine[valid].std())


def _from_features(reference: GrayImage, test: GrayImage) -> Iterator[Array]:
    """From SIFT matches under RANSAC, with the test as it is and mirrored."""
    from skimage.feature import match_descriptors
    from skimage.measure import ransac
    from skimage.transform import AffineTransform

    reference, test = (
        each.downscale(each.step * math.sqrt(each.values.size) / _FEATURE_SIDE)
        for each in (reference, test)
    )
    if (ours := _features(reference.values)) is None:
        return
    mirror = np.array([[1, 0, 0], [0, -1, test.values.shape[1] - 1], [0, 0, 1]])
    for values, to_test in ((test.values, np.eye(3)), (test.values[:, ::-1], mirror)):
        current_monitor().check()
        if (theirs := _features(values)) is None:
            return
        matches = match_descriptors(ours[1], theirs[1], max_ratio=0.8)
        if len(matches) < _MIN_MATCHES:
            continue
        places = ours[0][matches[:, 0]], theirs[0][matches[:, 1]]
        model, inliers = ransac(
            places,
            AffineTransform,
            3,
            2,
            _spans_an_area,
            max_trials=500,
            stop_probability=0.999,
            rng=0,
        )
        if model and inliers.sum() >= _MIN_MATCHES and 1 / 32 < scale_of(model.params) < 32:
            yield test.to_cube @ to_test @ model.params @ np.linalg.inv(reference.to_cube)


def _spans_an_area(*triangles: Array) -> bool:
    return all(abs(np.linalg.det(each[1:] - each[0])) > 1 for each in triangles)


def _features(values: Array) -> tuple[Array, Array] | None:
    """SIFT's places and descriptors, if it finds any."""
    from skimage.feature import SIFT

    valid = np.isfinite(values)
    if not valid.any() or min(values.shape) < 16:
        return None
    # Ranks do not depend on the exposure or the tone curve.
    levels = np.quantile(values[valid], np.linspace(0, 1, 17))
    ranks = np.where(valid, np.interp(values, levels, np.linspace(0, 1, 17)), 0.5)
    sift = SIFT(upsampling=2 if values.size < _FEATURE_SIDE**2 / 2 else 1)
    try:
        sift.detect_and_extract(ranks)
    except RuntimeError:
        return None
    return sift.positions, sift.descriptors
