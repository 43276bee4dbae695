"""Transform models: choosing the simplest that fits, and describing it."""

import math
from dataclasses import dataclass

import numpy as np

from napari_cqm.metadata.position import transform_points
from napari_cqm.pairs.misalignment import ORIENTATIONS, describe_shift
from napari_cqm.sources import Array

#: From the simplest on. Each allows flips and quarter turns.
MODELS = ("shift", "rigid", "similarity", "affine")
#: The 2 x 2 matrix of each flip and quarter turn, with its words.
ORIENTATION_MATRICES = [
    (np.diag([y, x]) @ np.eye(2)[:: -1 if transposed else 1], words)
    for (transposed, y, x), words in ORIENTATIONS.items()
]
_SHIFTS = [np.array([[0, 0, 1], [0, 0, 0]]), np.array([[0, 0, 0], [0, 0, 1]])]


@dataclass(frozen=True)
class Estimate:
    """An affine matrix with its uncertainty."""

    matrix: Array
    #: The 6 x 6 quadratic form that turns a change of the numbers into a mean squared distance.
    metric: Array
    #: The distance within which another matrix fits as well.
    tolerance: float

    @classmethod
    def from_points(cls, pairs: Array) -> "Estimate":
        """From (pair, cube, axis) control points, which are marked to about a pixel."""
        design = np.column_stack([pairs[:, 0], np.ones(len(pairs))])
        rows = np.linalg.lstsq(design, pairs[:, 1])[0].T
        matrix = np.vstack([rows, [0, 0, 1]])
        return cls(matrix, np.kron(np.eye(2), design.T @ design / len(pairs)), 0.75)

    @classmethod
    def exactly(cls, matrix: Array, shape: tuple[int, int]) -> "Estimate":
        """From a matrix that is known over an image of this shape."""
        places = np.array([(0, 0), (shape[0], 0), (0, shape[1]), shape], float)
        pairs = np.stack([places, transform_points(matrix, places)], axis=1)
        return cls(matrix, cls.from_points(pairs).metric, 0.01)

    def distance(self, matrix: Array) -> float:
        """How far another matrix moves the evidence, as a root mean square in pixels."""
        change = (matrix - self.matrix)[:2].ravel()
        return math.sqrt(max(change @ self.metric @ change, 0))

    def simplest(self, model: str = "auto") -> tuple[str, Array]:
        """The best matrix of a model, or of the simplest one that fits, and the model's name."""
        for name in MODELS if model == "auto" else (model,):
            matrix = self._best(name)
            if self.distance(matrix) <= self.tolerance:
                break
        whole = np.rint(matrix) + 0.0
        # Copying is worth a little more error than a simpler model is, as it does not blur.
        snaps = name == "shift" and self.distance(whole) <= 1.5 * self.tolerance
        return name, whole if snaps else matrix

    def _best(self, model: str) -> Array:
        if model == "affine":
            return self.matrix
        if model == "shift":
            fits = [self._nearest(turn, []) for turn, _ in ORIENTATION_MATRICES]
        else:
            bases = [(np.diag([1, way]), np.array([[0, -way], [1, 0]])) for way in (1, -1)]
            fits = [self._nearest(np.zeros((2, 2)), list(basis)) for basis in bases]
        if model == "rigid":
            fits = [self._nearest(fit[:2, :2] / (scale_of(fit) or 1), []) for fit in fits]
        # Too few points fit several equally, and then the first is the simplest.
        return min(fits, key=lambda fit: round(self.distance(fit), 3))

    def _nearest(self, fixed: Array, free: list[Array]) -> Array:
        """The nearest matrix whose 2 x 2 part is `fixed` plus any amounts of the `free` ones."""
        start, *parts = (np.column_stack([part, [0, 0]]).ravel() for part in (fixed, *free))
        basis = np.array([*parts, *(shift.ravel() for shift in _SHIFTS)], float)
        weighted = basis @ self.metric
        amounts = np.linalg.lstsq(weighted @ basis.T, weighted @ (self.matrix[:2].ravel() - start))
        return np.vstack([(start + amounts[0] @ basis).reshape(2, 3), [0, 0, 1]])


def scale_of(matrix: Array) -> float:
    """How many of the test's pixels lie along one of the reference's."""
    return math.sqrt(abs(np.linalg.det(matrix[:2, :2])))


def complexity(matrix: Array) -> tuple[float, float]:
    """A sort key that puts the least rotation first, and then the least shift."""
    rotation = np.linalg.norm(matrix[:2, :2] / scale_of(matrix) - np.eye(2))
    return round(float(rotation), 1), float(np.hypot(*matrix[:2, 2]))


def is_copy(matrix: Array) -> bool:
    """Whether it takes pixels to pixels, one for one."""
    return bool((matrix == np.rint(matrix)).all() and np.abs(matrix[:2, :2]).sum() == 2)


def describe(matrix: Array, shape: tuple[int, int], test_shape: tuple[int, int]) -> str:
    """How the scene lies in the test, in words that follow "is"."""
    linear = matrix[:2, :2]
    turn, words = max(ORIENTATION_MATRICES, key=lambda each: float((each[0] * linear).sum()))
    rest = linear @ turn.T
    angle = math.degrees(math.atan2(rest[1, 0] - rest[0, 1], np.trace(rest)))
    if round(angle, 2) and np.linalg.det(turn) > 0:
        words, angle = "", math.degrees(math.atan2(linear[1, 0] - linear[0, 1], np.trace(linear)))
    parts = [words] if words else []
    if round(angle, 2):
        parts.append(f"rotated by {abs(angle):.2f}° {'counter' * (angle > 0)}clockwise")
    most, least = (f"{size:.4g}" for size in np.linalg.svd(linear, compute_uv=False))
    if most != least:
        parts.append(f"scaled by {least} along one direction and {most} across it")
    elif most != "1":
        parts.append(f"scaled by {most}")
    # A pure shift is given at the first pixel, so that a crop reads as its offset.
    ours, theirs = ((np.array(each) - 1) / 2 * bool(parts) for each in (shape, test_shape))
    if shift := describe_shift(np.round(transform_points(matrix, ours) - theirs, 2)):
        parts.append(f"shifted {shift}{' at the center' * bool(parts)}")
    return ", ".join(parts) or "in place"
