"""Gauss-Newton refinement of an affine transform between band-passed images."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_cqm.metadata.position import transform_points
from napari_cqm.preparation.alignment.models import Estimate, scale_of
from napari_cqm.preparation.alignment.pictures import (
    SURROUND,
    GrayImage,
    ImagePair,
    band_pass,
    contrast_weights,
    doubled_angles,
    local_correlation,
)
from napari_cqm.preparation.alignment.warp import corners, interpolate, overlap_mask, translation
from napari_cqm.progress import current_monitor
from napari_cqm.sources import Array

_STEPS = 25
_MIN_SAMPLES, _MAX_SAMPLES = 64, 2**16
# Smoothing makes about this many pixels one independent sample.
_PIXELS_PER_SAMPLE = 10
# A simpler model may be off by this many pixels, or by what noise explains: a chi-square of six.
_TOLERANCE, _CHI_SQUARE = 0.025, 20
# Unrelated pictures stay below this correlation, or below this many standard errors of it.
_MIN_MATCH, _GOOD_MATCH, _SIGNIFICANT = 0.3, 0.7, 6
_MIN_UNSIGNED, _SIGNIFICANT_UNSIGNED = 0.25, 7.5
_MAX_STRETCH = 4


class Match(NamedTuple):
    """A refined transform and the evidence for it."""

    estimate: Estimate
    #: The correlation of the images' gradients, in the direction where it is lowest.
    correlation: float
    #: How many independent samples that rests on.
    samples: float
    #: False if edges were matched whichever of their sides is brighter.
    signed: bool

    @property
    def matrix(self) -> Array:
        return self.estimate.matrix

    @property
    def significance(self) -> float:
        return math.atanh(min(max(self.correlation, 0), 0.99)) * math.sqrt(self.samples)

    @property
    def convincing(self) -> bool:
        if not self.signed:
            return self.correlation > _MIN_UNSIGNED and self.significance > _SIGNIFICANT_UNSIGNED
        # A weak match needs more evidence: two different grids of patches share their edges.
        needed = _SIGNIFICANT * _GOOD_MATCH / min(max(self.correlation, _MIN_MATCH), _GOOD_MATCH)
        return self.correlation > _MIN_MATCH and self.significance > needed


class _Samples(NamedTuple):
    """Pixels of the overlap. The last axis counts them."""

    #: (y, x, 1) in the reference cube.
    places: Array
    #: For each picture: its detail, and that detail's slope along y and x.
    details: Array
    slopes: Array
    #: Weights that even out contrast, and weights for how sure the sign of the contrast is.
    weights: Array
    certainty: Array
    #: How many of the picture's pixels each one stands for.
    area: Array


def refine(
    pairs: Sequence[ImagePair], matrix: Array, signed: bool, precision: float = 0.02
) -> Match | None:
    """The best transform near `matrix`, or None if the steps lead nowhere.

    `pairs` show the same parts of the reference and the test. `precision` is in their pixels.
    """
    step = pairs[0][0].step
    for _ in range(_STEPS):
        current_monitor().check()
        found = [each for pair in pairs if (each := _samples(*pair, matrix, signed)) is not None]
        if not found:
            return None
        samples = _Samples(*(np.concatenate(part, axis=-1) for part in zip(*found, strict=True)))
        change, estimate = _step(samples, matrix, step)
        matrix = estimate.matrix
        most, least = np.linalg.svd(matrix[:2, :2], compute_uv=False)
        if not most < _MAX_STRETCH * least:
            return None
        if change < precision * step:
            break
    return Match(estimate, *_correlation(samples, signed), signed)


def _samples(reference: GrayImage, test: GrayImage, matrix: Array, signed: bool) -> _Samples | None:
    from scipy.ndimage import minimum_filter

    local = np.linalg.solve(test.to_cube, matrix @ reference.to_cube)
    reach = transform_points(np.linalg.inv(local), corners(test.values.shape, 0.5))
    top, left = np.maximum(np.floor(reach.min(axis=0)), 0).astype(int)
    bottom, right = np.maximum(np.ceil(reach.max(axis=0)) + 1, 0).astype(int)
    ours, local = reference.values[top:bottom, left:right], local @ translation(top, left)
    if ours.size < _MIN_SAMPLES:
        return None
    theirs = interpolate(test.values, local, ours.shape, 3)
    valid = overlap_mask(local, ours.shape, test.values.shape) & np.isfinite(ours + theirs)
    inner = minimum_filter(valid, 5, mode="constant")
    if np.count_nonzero(inner) < _MIN_SAMPLES:
        return None
    details = np.array([band_pass(values, valid) for values in (ours, theirs)])
    contrasts = details[:, inner].std(axis=1)
    levels = [np.abs(values[valid]).max() for values in (ours, theirs)]
    if (contrasts <= 1e-6 * np.array(levels)).any():
        return None
    details /= contrasts[:, None, None]
    slopes = np.stack(np.gradient(details, axis=(1, 2)), axis=1) / reference.step
    weights = contrast_weights(np.square(slopes).sum(axis=(0, 1)) * inner, inner)
    certainty = np.ones(inner.shape)
    if not signed:
        agreement = np.nan_to_num(local_correlation(*(slopes * inner), window=SURROUND))
        signs, certainty = np.where(agreement < 0, -1, 1), agreement**2 + 1e-6
        details[1] *= signs
        slopes[1] *= signs
    skip = math.ceil(math.sqrt(np.count_nonzero(inner) / _MAX_SAMPLES))
    y, x = (skip * indices for indices in np.nonzero(inner[::skip, ::skip]))
    places = reference.to_cube @ np.array([y + top, x + left, np.ones(len(y))])
    # A coarser test has fewer samples than the reference's pixels that it covers.
    area = np.full(len(y), (skip * min(scale_of(local), 1)) ** 2)
    return _Samples(
        places, details[:, y, x], slopes[..., y, x], weights[y, x], certainty[y, x], area
    )


def _step(samples: _Samples, matrix: Array, step: float) -> tuple[float, Estimate]:
    """One step: how far it moves the overlap, and where it ends."""
    residuals = samples.details[0] - samples.details[1]
    # Cauchy's weights keep what changed between the captures from pulling on the rest.
    weights = samples.certainty / (1 + residuals**2 / (9 * np.mean(residuals**2) + 1e-12))
    slopes = samples.slopes.mean(axis=0)
    center, spread = samples.places.mean(axis=1), samples.places[:2].std(axis=1) + step
    to_unit = np.diag([*1 / spread, 1]) @ translation(*-center[:2])
    places = to_unit @ samples.places
    jacobian = (slopes[:, None] * places).reshape(6, -1)
    # einsum, as BLAS would start threads for these long, thin products.
    hessian = np.einsum("in,jn->ij", jacobian * weights, jacobian)
    damped = hessian + 1e-4 * np.trace(hessian) / 6 * np.eye(6)
    change = np.linalg.solve(damped, (jacobian * (weights * residuals)).sum(axis=1)).reshape(2, 3)
    matrix = matrix @ (np.eye(3) + np.vstack([change @ to_unit, [0, 0, 0]]))

    precision = (hessian[2, 2] + hessian[5, 5]) / 2
    to_change = np.kron(np.linalg.pinv(matrix[:2, :2]), np.linalg.inv(to_unit).T)
    metric = to_change.T @ hessian @ to_change / precision
    noise = np.mean(weights * residuals**2) * _PIXELS_PER_SAMPLE / samples.area.mean()
    tolerance = max(_TOLERANCE, math.sqrt(_CHI_SQUARE * noise / precision))
    return float(np.abs(change).sum(axis=1).max()), Estimate(matrix, metric, tolerance)


def _correlation(samples: _Samples, signed: bool) -> tuple[float, float]:
    """The lowest correlation of the slopes in any direction, and its number of samples."""
    from scipy.linalg import eigvalsh

    ours, theirs = samples.slopes * np.sqrt(samples.weights)
    ours, theirs = (each / math.sqrt(np.square(each).sum()) for each in (ours, theirs))
    shared, own = ours @ theirs.T + theirs @ ours.T, ours @ ours.T + theirs @ theirs.T
    # Stripes have no slope along themselves, and so cannot tell a shift along them.
    match = eigvalsh(shared, own + 1e-3 * np.eye(2))[0]
    if not signed:
        # The signs were fitted, so only the edges' orientations are evidence.
        first, second = (each - each.mean() for each in map(doubled_angles, (ours, theirs)))
        norms = np.linalg.norm(first) * np.linalg.norm(second) + 1e-300
        match = min(match, (first * second.conj()).real.sum() / norms)
    sizes = np.hypot(*ours) * np.hypot(*theirs)
    spread = sizes.sum() ** 2 / (np.square(sizes).sum() + 1e-300)
    return float(match), float(2 * spread * samples.area.mean() / _PIXELS_PER_SAMPLE)
