"""The model of an unchanged pair: its change of light, shift and focus, and its noise.

Sensor noise alone would flag much of any real pair, so the noise is fitted to the pair itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from napari_cqm.inspection.changes.captures import SCALES, Features
from napari_cqm.progress import progress
from napari_cqm.sources import Array

#: A patch is reported if its strength reaches this. An unchanged pixel's is about 1.
THRESHOLD = 3.5
#: The number of terms in a polynomial of each degree.
_TERMS = (1, 3, 6)
# Pixels beyond this strength are left out of the fit, and so are those this near to a patch.
_OUTLIER, _RIM = 2.2, 7
# The first fits use this fraction of the pixels of each brightness, so that a large change cannot
# pull the light toward itself.
_CORE, _STRATA = 0.55, 6
# The standard deviations of a local shift in pixels, of a local blur in pixels², and of a local
# drift of the wavelengths in nm. About ten times as much passes for no change.
_SHIFT, _FOCUS, _WAVELENGTH = 0.1, 0.06, 0.08
# The standard deviation in nm of the whole capture's drift, and a local drift's share of it.
_DRIFT, _LOCAL_DRIFT = 10, 0.3
# No noise is taken to be below these fractions of the scene's level and of the pixel's.
_FLOOR, _RELATIVE_FLOOR = 2e-4, 4e-4
# A polynomial of each degree is not used if extrapolating it makes its error this much larger.
_MOST_EXTRAPOLATION = {2: 12, 1: 40}
# With fewer independent pixels than this, the finest scale's noise stands for all scales.
_FEWEST_INDEPENDENT = 20
# The noise that the first fits assume, as a fraction of the scene's level.
_FIRST_NOISE = 0.002
# A difference of focus widens the allowance for edges by this factor at most.
_MOST_WIDENING = 25


def polynomial_terms(y: Array, x: Array) -> Array:
    return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x])


@dataclass(frozen=True)
class Light:
    """``test = gain(y, x) · reference + offset``, plus a shift, a blur and a drift, by group."""

    #: (group, term) for `polynomial_terms`.
    gain: Array
    offset: Array
    #: (group, 3): the weights of the two gradients and the Laplacian.
    optics: Array
    degree: int
    #: How many nm the test's bands lie above the reference's, and the (group, group) matrix that
    #: gives what 1 nm adds to the reference.
    drift: float
    slopes: Array

    def gain_at(self, y: Array, x: Array, groups: Array | slice = slice(None)) -> Array:
        return np.tensordot(self.gain[groups], polynomial_terms(y, x), 1)

    def residual(self, at: Features) -> Array:
        left = at.test - self.gain_at(at.y[0], at.x[0]) * at.reference
        left -= self.offset[:, None] + (self.drift * self.slopes) @ at.reference
        for weight, plane in zip(self.optics.T, (at.down, at.across, at.laplacian), strict=True):
            left -= weight[:, None] * plane
        return np.asarray(left)


@dataclass(frozen=True)
class ResidualCovariance:
    """The covariance of the residual at one scale, which varies from pixel to pixel."""

    #: (group, term) for `_variance_terms`.
    weights: Array
    #: The lowest level that was fitted in each group. Darker pixels are given its noise.
    darkest: Array
    #: The test's level over the reference's, in each group.
    gain: Array
    whitening: Array
    light: Light
    #: The distance that counts as a strength of 1.
    unit: float = 1.0
    #: The covariance of the light's parameters, if it is used beyond the pixels that it fits.
    light_error: Array | None = None

    def variance(self, at: Features, terms: int = 6) -> Array:
        pairs = zip(self.weights.T[:terms], _variance_terms(at, self.darkest), strict=False)
        return np.asarray(sum(weight[:, None] * term for weight, term in pairs))

    def strength(self, at: Features, residual: Array) -> Array:
        """The Mahalanobis distance, in units of that of an unchanged pixel."""
        variance = self.variance(at) / np.maximum(at.coverage, 1e-3)
        if (error := self.light_error) is not None:
            for group, design in enumerate(_designs(at, len(error[0]) - 4)):
                variance[group] += np.sum(design * (error[group] @ design), axis=0)
        scale = 1 / np.sqrt(variance)
        # The Laplacian is only the first term of a blur. The rest grows with its weight squared.
        blur = self.light.optics[:, 2] / np.maximum(self.gain, 1e-6)
        edges = self.gain * np.minimum(1 + blur**2, _MOST_WIDENING)
        effects = [(_SHIFT, at.down), (_SHIFT, at.across), (_FOCUS, at.laplacian)]
        planes = [size * edges[:, None] * plane for size, plane in effects]
        if self.light.slopes.any():
            drift = _WAVELENGTH + _LOCAL_DRIFT * abs(self.light.drift)
            planes.append((drift * self.light.slopes) @ at.reference)
        vectors = [self.whitening @ (plane * scale) for plane in (*planes, residual)]
        # Each effect adds a rank to the covariance. Eliminating them is Woodbury's identity.
        count = len(vectors)
        gram = {
            (i, j): np.einsum("gp,gp->p", vectors[i], vectors[j]).astype(float)
            for i in range(count)
            for j in range(i, count)
        }
        for pivot in range(count - 1):
            for i, j in gram:
                if i > pivot:
                    gram[i, j] -= gram[pivot, i] * gram[pivot, j] / (1 + abs(gram[pivot, pivot]))
        return np.asarray(np.sqrt(np.maximum(gram[count - 1, count - 1], 0)) / self.unit, "f4")

    def amplitude(self, at: Features, residual: Array) -> Array:
        """The size of the residual, which unlike `strength` makes no allowance for edges."""
        whitened = self.whitening @ (residual / np.sqrt(self.variance(at, terms=3)))
        return np.asarray(np.sqrt(np.einsum("gp,gp->p", whitened, whitened)))


@dataclass(frozen=True)
class Model:
    light: Light
    #: One for each of `SCALES`.
    noise: list[ResidualCovariance]


def fit_model(
    grid: list[Features], everywhere: Features, shape: tuple[int, ...], step: int, slopes: Array
) -> Model:
    """Fit the pixels of a grid, given at each scale, and leave out those that changed.

    `everywhere` holds the places that the light must be known at, and `step` is the grid's.
    """
    overlaps = [max(4 * math.pi * (sigma / step) ** 2, 1) for sigma in SCALES]
    if grid[-1].y.size < _FEWEST_INDEPENDENT * overlaps[-1]:
        grid, overlaps = grid[:1] * len(SCALES), overlaps[:1] * len(SCALES)
    at, overlap = grid[-1], overlaps[-1]
    degree = _supported_degree(at, everywhere)
    level = np.sqrt(np.mean(at.reference**2, axis=1, keepdims=True)) + np.float32(1e-12)
    strata = np.array_split(
        np.argsort(np.mean(at.reference / level, axis=0), kind="stable"), _STRATA
    )
    # The slopes are those of each spectrum over the mean one, whose own drift is left to the gain.
    typical = np.maximum(level, 0.05 * level.mean())
    slopes = _gains(at)[:, None] * typical * slopes / typical.T
    variance = (_FIRST_NOISE * level) ** 2 * (0.1 + np.abs(at.reference) / level)
    kept = np.ones(at.y.size, bool)
    degrees = [0, 1, 1, 2, 2, 2]
    with progress("Fitting the light", len(degrees) + 3) as done:
        for each in degrees:
            light, _ = _fit_light(
                at.at(kept), variance[:, kept] * overlap, min(each, degree), slopes
            )
            misfit = np.mean(light.residual(at) ** 2 / variance, axis=0)
            for stratum in filter(len, strata):
                kept[stratum] = misfit[stratum] <= np.quantile(misfit[stratum], _CORE)
            done()
        for _ in range(3):
            noise = _fit_noise(at.at(kept), light, overlap)
            strength = noise.strength(at, light.residual(at))
            kept = _unchanged_pixels(strength, np.vstack([at.y, at.x]).T * shape / 2)
            unchanged = at.at(kept)
            light, error = _fit_light(
                unchanged, noise.variance(unchanged) * overlap, degree, slopes
            )
            done()
    noises = [_fit_noise(g.at(kept), light, n) for g, n in zip(grid, overlaps, strict=True)]
    if not np.array_equal(at.x, everywhere.x):
        noises = [replace(each, light_error=error) for each in noises]
    return Model(light, noises)


def _unchanged_pixels(strength: Array, places: Array) -> Array:
    """The pixels to fit next. The faint rim of a change would teach the noise to expect it."""
    kept = strength <= max(_OUTLIER, float(np.median(strength)))
    distance, _ = KDTree(places[strength >= THRESHOLD]).query(places, distance_upper_bound=_RIM)
    apart = kept & np.isinf(distance)
    return np.asarray(apart if apart.mean() > 0.25 else kept)


def _supported_degree(fitted: Features, everywhere: Features) -> int:
    """The highest degree of the light's polynomial that the fitted places pin down."""
    ours, wanted = (polynomial_terms(at.y[0], at.x[0]).astype(float) for at in (fitted, everywhere))
    for degree, most in _MOST_EXTRAPOLATION.items():
        known, asked = ours[: _TERMS[degree]], wanted[: _TERMS[degree]]
        gram = known @ known.T / known.shape[1] + 1e-12 * np.eye(len(known))
        leverage = np.sum(asked * np.linalg.solve(gram, asked), axis=0) / len(known)
        if leverage.max() < most**2:
            return degree
    return 0


def _designs(at: Features, degree_terms: int) -> Iterator[Array]:
    """Each group's (term, pixel) regressors."""
    terms = polynomial_terms(at.y[0], at.x[0])[:degree_terms].astype(float)
    for ours, *optics in zip(at.reference, at.down, at.across, at.laplacian, strict=True):
        yield np.vstack([terms * ours, np.ones_like(ours), *optics])


def _fit_light(at: Features, variance: Array, degree: int, slopes: Array) -> tuple[Light, Array]:
    """Weighted least squares for each group, with one drift for all; and each one's covariance."""
    count = _TERMS[degree]
    # Each group is fitted to the difference and to a drift of 1 nm. What is left sizes the drift.
    targets = np.stack([at.test - at.reference, slopes @ at.reference], axis=1)
    solutions, products = np.zeros((len(at.reference), count + 4, 2)), np.array([0, _DRIFT**-2])
    covariance = np.zeros((len(at.reference), count + 4, count + 4))
    for index, design in enumerate(_designs(at, count)):
        weighted = design / variance[index]
        gram = weighted @ design.T
        # Where the scene is flat, these keep a gain from passing for an offset or for optics.
        ridge = np.full(count + 4, 1e-10 * gram[0, 0] + 1e-6)
        ridge[count], ridge[count + 1 :] = 1e-3 * gram[count, count], 1e-8 * gram[0, 0] + 1e-6
        covariance[index] = np.linalg.inv(gram + np.diag(ridge))
        solutions[index] = covariance[index] @ (weighted @ targets[index].T)
        left = targets[index] - solutions[index].T @ design
        products += left @ (targets[index, 1] / variance[index])
    drift = float(products[0] / products[1])
    solution = (solutions @ [1, -drift]).astype(np.float32)
    gain = np.pad(solution[:, :count], [(0, 0), (0, _TERMS[-1] - count)])
    gain[:, 0] += 1
    offset, optics = solution[:, count], solution[:, count + 1 :]
    return Light(gain, offset, optics, degree, drift, slopes), covariance


def _gains(at: Features) -> Array:
    """The test's level over the reference's, in each group."""
    ours, theirs = (np.sqrt(np.mean(each**2, axis=1)) for each in (at.reference, at.test))
    return np.asarray(np.divide(theirs, ours, out=np.ones_like(ours), where=ours > 0))


def _variance_terms(at: Features, darkest: Array) -> list[Array]:
    """Read noise, shot noise, uneven light, misalignment, focus and interpolation."""
    level = np.maximum(at.reference, darkest[:, None])
    edges = at.down**2 + at.across**2
    return [np.ones((1, 1), np.float32), level, level**2, edges, at.laplacian**2, at.detail]


def _fit_noise(at: Features, light: Light, overlap: float) -> ResidualCovariance:
    """`overlap` is the number of these pixels that count as one independent one."""
    residual = light.residual(at) * np.sqrt(at.coverage)
    groups, pixels = residual.shape
    gain, theirs = _gains(at), np.sqrt(np.mean(at.test**2, axis=1))
    darkest = np.maximum(np.quantile(at.reference, 0.01, axis=1), 0).astype(np.float32)
    terms = np.stack(np.broadcast_arrays(*_variance_terms(at, darkest)), axis=1)
    floor = np.zeros((groups, terms.shape[1]), np.float32)
    floor[:, 0] = (_FLOOR * np.maximum(theirs, 0.1 * theirs.max() + 1e-6)) ** 2
    floor[:, 2] = (_RELATIVE_FLOOR * gain) ** 2
    lowest = (floor[:, None] @ terms)[:, 0]
    weights = floor + _fit_variance(terms, residual**2 + 0.01 * lowest)
    variance = (weights[:, None] @ terms)[:, 0]
    scaled = (residual / np.sqrt(variance)).astype(float)
    covariance = scaled @ scaled.T / pixels
    # Few independent pixels give a poor covariance, which is therefore shrunk to its diagonal.
    shrinkage = max(groups / (groups + pixels / overlap), 0.02)
    diagonal = shrinkage * np.diag(covariance) + np.mean(lowest / variance, axis=1)
    covariance = (1 - shrinkage) * covariance + np.diag(diagonal)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float32)
    noise = ResidualCovariance(weights, darkest, gain, whitening, light)
    typical = math.sqrt(chdtri(groups, 0.5))
    excess = float(np.median(noise.strength(at, light.residual(at)))) / typical
    # With few groups the distance has a long tail, and its median would be too small a unit.
    return replace(noise, unit=max(excess, 1) * max(typical, 2.5))


def _fit_variance(terms: Array, squares: Array) -> Array:
    """Nonnegative weights of (group, term, pixel) terms, by maximum likelihood.

    These are the multiplicative updates for the Itakura-Saito divergence.
    """
    size = squares.mean(axis=1, keepdims=True)
    means = terms.mean(axis=2) + np.float32(1e-30)
    terms, squares = terms / means[..., None], squares / size
    weights = np.full(means.shape, 1 / means.shape[1], np.float32)
    for _ in range(20):
        inverse = 1 / (weights[:, None] @ terms)[:, 0]
        wanted, given = (terms @ each[..., None] for each in (squares * inverse**2, inverse))
        weights *= (wanted / (given + np.float32(1e-30)))[..., 0]
    return np.asarray(weights * size / means)
