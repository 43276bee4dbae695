"""Initial transforms, from map positions, cross-correlation and SIFT features."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.metadata.position import epsg_of, has_projection, transform_of, transform_points
from napari_cqm.preparation.alignment.models import ORIENTATION_MATRICES, complexity, scale_of
from napari_cqm.preparation.alignment.pictures import (
    GrayImage,
    band_pass,
    contrast_weights,
    doubled_angles,
    gradients,
)
from napari_cqm.preparation.alignment.warp import corners, interpolate, overlap_mask, translation
from napari_cqm.progress import current_monitor
from napari_cqm.sources import Array

# Sides in pixels: the smaller picture when shifts are searched, the most that the larger may then
# have, and both when features are found.
_SEARCH_SIDE, _MAX_SIDE, _FEATURE_SIDE = 56, 400, 256
_KEPT = 3
_MIN_MATCHES = 5
# In standard deviations: chance peaks of the two kinds of correlation stay below these.
_STRONG_PEAK, _MIN_PHASE_PEAK = 20, 9
# From (y, x, 1) to a map transform's (column, row, 1), which counts from the pixel's corner.
_TO_RASTER = np.array([[0, 1, 0.5], [1, 0, 0.5], [0, 0, 1]])


class Guess(NamedTuple):
    matrix: Array
    #: False if the contrast may be inverted, in all of the image or in parts.
    signed: bool


def from_positions(reference: Cube, test: Cube) -> Array | None:
    """The matrix from the map positions, if both cubes have one in the same projection."""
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


def from_pictures(reference: GrayImage, test: GrayImage) -> Iterator[list[Guess]]:
    """Groups of guesses, the quickest and likeliest first."""
    ours, theirs = (np.array(each.values.shape) * each.step for each in (reference, test))
    turns = [turn for turn, _ in ORIENTATION_MATRICES]
    # The test has the reference's pixel size, or else its field of view.
    filling = [np.diag(theirs / np.abs(turn @ ours)) @ turn for turn in turns]
    usual = [*turns, *(() if (ours == theirs).all() else filling)]
    yield _best_shifts(reference, test, usual)
    yield [Guess(matrix, True) for matrix in _from_features(reference, test)]
    yield _best_shifts(reference, test, usual, signed=False)
    negative = GrayImage(-test.values, test.to_cube)
    yield [Guess(matrix, False) for matrix in _from_features(reference, negative)]
    scales = math.sqrt(theirs.prod() / ours.prod()) * 1.1 ** np.arange(-11, 12)
    yield _best_shifts(reference, test, [scale * turn for scale in scales for turn in turns])


def rivals_of(reference: GrayImage, test: GrayImage, best: Guess) -> list[Guess]:
    """Guesses at the same scale and angle, which fit too if the scene repeats or is symmetric."""
    linears = [best.matrix[:2, :2] @ turn for turn, _ in ORIENTATION_MATRICES]
    unsigned = [] if best.signed else _best_shifts(reference, test, linears, signed=False)
    return _best_shifts(reference, test, linears) + unsigned


def search_step(reference: GrayImage, test: GrayImage, matrix: Array) -> float:
    """The side, in the reference's pixels, of the coarsest pixels that still show enough."""
    scale = scale_of(matrix)
    steps = reference.step, test.step / scale
    shapes = [np.array(p.values.shape) * s for p, s in zip((reference, test), steps, strict=True)]
    sides = [math.sqrt(shape.prod()) for shape in shapes]
    narrowest = min(shape.min() for shape in shapes)
    wanted = max(min(min(sides) / _SEARCH_SIDE, narrowest / 24), max(sides) / _MAX_SIDE)
    return float(max(wanted, *steps))


def _best_shifts(
    reference: GrayImage, test: GrayImage, linears: Sequence[Array], *, signed: bool = True
) -> list[Guess]:
    """The few of these 2 x 2 matrices that correlate best, each with its best shifts."""
    plain: list[tuple[float, Guess]] = []
    whitened: list[tuple[float, Guess]] = []
    known: dict[float, Array | None] = {}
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
        warped = interpolate(theirs.values, local, shape, 1)
        warped[~overlap_mask(local, shape, theirs.values.shape)] = np.nan
        if ours.step not in known:
            known[ours.step] = _normalize_contrast(ours.values, signed)
        first, second = known[ours.step], _normalize_contrast(warped, signed)
        if first is None or second is None:
            continue
        surface, sharp = _cross_correlations(first, second)
        # A negative peak is a match with inverted contrast.
        candidates = [(plain, surface, 2, signed), (whitened, sharp, 1, signed)]
        for found, scores, count, sign in candidates + [(plain, -surface, 1, False)] * signed:
            for score, peak in _peaks(scores, count):
                shift = translation(*(peak + 1 - first.shape))
                guess = theirs.to_cube @ local @ shift @ np.linalg.inv(ours.to_cube)
                found.append((score, Guess(guess, sign)))
    close = _near_best(plain)
    strong = _near_best([each for each in plain if each[0] > _STRONG_PEAK])
    simplest = sorted(strong, key=lambda each: (not each.signed, complexity(each.matrix)))[:2]
    whitened = [each for each in whitened if each[0] > _MIN_PHASE_PEAK]
    return [*close[:_KEPT], *_near_best(whitened)[:2], *simplest]


def _near_best(found: list[tuple[float, Guess]]) -> list[Guess]:
    found = sorted(found, key=lambda each: -each[0])
    return [guess for score, guess in found if score > 0.7 * found[0][0]]


def _cross_correlations(first: Array, second: Array) -> tuple[Array, Array]:
    """The cross-correlation at every shift, and the phase correlation in standard deviations.

    In the phase correlation all frequencies count alike, so a lattice cannot hide faint texture.
    """
    from scipy import fft

    full = np.add(first.shape, second.shape) - 1
    padded, real = [fft.next_fast_len(size) for size in full], np.isrealobj(first)
    forward, back = (fft.rfft2, fft.irfft2) if real else (fft.fft2, fft.ifft2)
    spectrum = forward(second, padded) * forward(first[::-1, ::-1].conj(), padded)
    sizes = np.abs(spectrum)
    plain, phase = (
        back(each, padded).real[: full[0], : full[1]]
        for each in (spectrum, spectrum / (sizes + np.median(sizes) + 1e-30))
    )
    sides = zip(first.shape, second.shape, strict=True)
    overlaps = np.outer(*(np.convolve(np.ones(n), np.ones(m)) for n, m in sides))
    plain /= np.sqrt(overlaps + 0.1 * min(first.size, second.size))
    return plain, phase / (phase.std() or 1)


def _peaks(surface: Array, count: int) -> Iterator[tuple[float, Array]]:
    """The highest points that are a few pixels apart."""
    surface = surface.copy()
    for _ in range(count):
        y, x = peak = np.array(np.unravel_index(surface.argmax(), surface.shape))
        yield float(surface[y, x]), peak
        surface[max(y - 3, 0) : y + 4, max(x - 3, 0) : x + 4] = -np.inf


def _normalize_contrast(values: Array, signed: bool) -> Array | None:
    """The detail at even contrast, or without `signed`, the orientations of its edges."""
    valid = np.isfinite(values)
    if not valid.any() or not (fine := band_pass(values, valid)).any():
        return None
    if not signed:
        fine = doubled_angles(gradients(values, valid))
        if not (fine := np.where(fine, fine - fine[valid].mean(), 0)).any():
            return None
    fine = fine * np.sqrt(contrast_weights(np.abs(fine) ** 2, valid))
    return np.asarray(fine / (fine[valid].std() or 1), np.float32 if signed else np.complex64)


def _from_features(reference: GrayImage, test: GrayImage) -> Iterator[Array]:
    """From SIFT matches under RANSAC, with the test as it is and mirrored."""
    from skimage.feature import match_descriptors
    from skimage.measure import ransac
    from skimage.transform import AffineTransform

    reference, test = reference.at_most(_FEATURE_SIDE), test.at_most(_FEATURE_SIDE)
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
