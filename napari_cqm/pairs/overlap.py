"""The pixels of an aligned cube that its original covers, from its history."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.sources import Array, Region


class Overlap(NamedTuple):
    """For each alignment, the matrix from the cube's (y, x, 1) to its original's, and its shape."""

    originals: tuple[tuple[Array, tuple[int, ...]], ...] = ()

    @classmethod
    def of(cls, cube: Cube) -> "Overlap":
        originals: list[tuple[Array, tuple[int, ...]]] = []
        shape = cube.shape[1:]
        # A history comes from a file, and may have been edited.
        with suppress(KeyError, TypeError, ValueError, AttributeError, IndexError):
            for step in cube.metadata.get("history", ()):
                aligns = step.get("operation") == "align"
                if aligns or originals:
                    to_old, new_shape = _regridding(step, shape)
                    originals = [(matrix @ to_old, size) for matrix, size in originals]
                    if aligns:
                        originals.append((to_old, _pair_of(step.get("test_shape", new_shape))))
                    shape = new_shape
            return cls(tuple(originals))
        return cls()

    def covers(self, region: Region) -> Array:
        """Which (y, x) pixels of a region lie wholly on every original."""
        y, x = np.ogrid[region[1:]]
        inside = np.ones((y.size, x.size), bool)
        for matrix, shape in self.originals:
            for (per_y, per_x, start), size in zip(matrix[:2], shape, strict=True):
                room = (size - abs(per_y) - abs(per_x)) / 2 + 1e-6
                inside &= np.abs(per_y * y + per_x * x + start - (size - 1) / 2) <= room
        return inside


def _regridding(step: Mapping[str, Any], shape: tuple[int, int]) -> tuple[Array, tuple[int, int]]:
    """The matrix from a step's new pixels to its old ones, and the new shape."""
    if step.get("operation") == "align":
        matrix = np.array(step["matrix"], float).reshape(3, 3)
        return matrix, _pair_of(step.get("reference_shape", shape))
    if step.get("operation") == "crop":
        texts = step["index"].split(", ")[-2:]
        slices = (slice(*(int(end) if end else None for end in text.split(":"))) for text in texts)
        picked = [range(size)[part] for size, part in zip(shape, slices, strict=True)]
        axes = [(axis.step, float(axis.start), len(axis)) for axis in picked]
    else:
        sides = step["spatial"] if step.get("operation") == "bin" else (1, 1)
        axes = [(n, (n - 1) / 2, size // n) for n, size in zip(sides, shape, strict=True)]
    (y_step, y, height), (x_step, x, width) = axes
    return np.array([[y_step, 0, y], [0, x_step, x], [0, 0, 1]]), (height, width)


def _pair_of(sizes: Any) -> tuple[int, int]:
    height, width = map(int, sizes)
    return height, width
