"""Mamdani inference with two inputs and nine rules, and fitting it to ratings on 0..1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_cqm.sources import Array

#: Where output sets are sampled. Ratings lie on 0..1; the margins let a centroid reach the ends.
UNIVERSE: Array = np.linspace(-0.5, 1.5, 161)
#: A trapezoid's corners, from its center.
_CORNERS = np.array([-0.25, -0.1, 0.1, 0.25])
#: The centers that keep a trapezoid inside the universe.
_CENTER_LIMITS = (-0.25, 1.25)

_EVEN_BELLS = np.tile([[0.25, 2.0, 0.0], [0.25, 2.0, 0.5], [0.25, 2.0, 1.0]], (2, 1, 1))
#: How far a bell's width, slope and center may move from there.
_BELL_BOUNDS = np.broadcast_to([0.2, 1.0, 0.25], _EVEN_BELLS.shape)
#: The weights of the two priors, where all the ratings together weigh 1.
_ADDITIVE_WEIGHT = 0.5
_EVEN_BELLS_WEIGHT = 1e-5
_GRID_POINTS = 9
_MAX_KNOTS = 7
_MAX_EVALUATIONS = 40


@dataclass(frozen=True, eq=False)
class FuzzySystem:
    """Rule (i, j): if the inputs are in their sets i and j, the output is in its set (i, j).

    Inputs and output are on 0..1. "And" and implication are the minimum, rules are joined by the
    maximum, and the answer is the centroid.
    """

    #: (input, set, 3): the width, slope and center of the low, medium and high bells.
    bells: Array
    #: (3, 3): the center of each rule's output trapezoid.
    centers: Array

    @property
    def trapezoids(self) -> Array:
        """(3, 3, 4): the corners of each rule's output set."""
        return np.asarray(self.centers[..., None] + _CORNERS)

    def __call__(self, inputs: Array) -> Array:
        """The output for each row of (points, 2) inputs."""
        width, slope, center = np.moveaxis(self.bells, -1, 0)
        degrees = 1 / (1 + np.abs((inputs[:, :, None] - center) / width) ** (2 * slope))
        strengths = np.minimum(degrees[:, 0, :, None], degrees[:, 1, None, :]).reshape(-1, 9)
        joined = np.zeros((len(inputs), len(UNIVERSE)))
        for strength, corners in zip(strengths.T, self.trapezoids.reshape(9, 4), strict=True):
            output_set = np.interp(UNIVERSE, corners, (0, 1, 1, 0))
            np.maximum(joined, np.minimum(strength[:, None], output_set), out=joined)
        return np.asarray(joined @ UNIVERSE / joined.sum(axis=1))


def fit_system(inputs: Array, ratings: Array) -> FuzzySystem:
    """The system that is closest, by least squares, to ratings at (points, 2) inputs.

    Ratings that vary one input at a time leave the four corner rules free, so wherever nothing was
    rated the surface is regularized toward the sum of the two inputs' separate effects.
    """
    from scipy.optimize import least_squares

    settings, index, counts = np.unique(inputs, axis=0, return_inverse=True, return_counts=True)
    means = np.bincount(index, ratings) / counts
    weights = counts / counts.sum()
    additive = _additive_fit(settings, means, weights)
    grid = _unit_grid(_GRID_POINTS)
    gaps = np.linalg.norm(grid[:, None] - settings, axis=-1).min(axis=1)
    unrated = np.minimum(gaps * (_GRID_POINTS - 1) / 2, 1)

    points = np.concatenate([settings, grid])
    targets = np.concatenate([means, additive(grid)])
    scales = np.sqrt(np.concatenate([weights, _ADDITIVE_WEIGHT * unrated / len(grid)]))

    def residuals(parameters: Array) -> Array:
        errors = scales * (_system(parameters)(points) - targets)
        return np.concatenate([errors, np.sqrt(_EVEN_BELLS_WEIGHT) * parameters[9:]])

    start = np.concatenate([additive(_unit_grid(3)), np.zeros(_EVEN_BELLS.size)])
    limits = np.array([_CENTER_LIMITS] * 9 + [(-1, 1)] * _EVEN_BELLS.size).T
    solution = least_squares(residuals, start, bounds=limits, ftol=1e-3, max_nfev=_MAX_EVALUATIONS)
    return _system(solution.x)


def _system(parameters: Array) -> FuzzySystem:
    shifts = parameters[9:].reshape(_EVEN_BELLS.shape) * _BELL_BOUNDS
    return FuzzySystem(_EVEN_BELLS + shifts, parameters[:9].reshape(3, 3))


def _unit_grid(points: int) -> Array:
    steps = np.linspace(0, 1, points)
    return np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 2)


def _additive_fit(settings: Array, means: Array, weights: Array) -> Callable[[Array], Array]:
    """The best sum of one piecewise linear function for each input."""
    knots = [np.unique(column) for column in settings.T]
    knots = [k if len(k) <= _MAX_KNOTS else np.linspace(0, 1, _MAX_KNOTS) for k in knots]

    def ramps(points: Array) -> Array:
        columns = [np.ones((len(points), 1))]
        for values, levels in zip(points.T, knots, strict=True):
            columns.append(np.clip((values[:, None] - levels[:-1]) / np.diff(levels), 0, 1))
        return np.hstack(columns)

    design = ramps(settings)
    # A small ridge penalty fixes the slopes that the settings leave undetermined.
    ridge = np.diag([0.0] + [1e-4] * (design.shape[1] - 1))
    rises = np.linalg.solve(design.T * weights @ design + ridge, design.T * weights @ means)
    return lambda points: np.clip(ramps(points) @ rises, 0, 1)
