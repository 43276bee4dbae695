"""4-D arrays that hold several scenes, as training code saves them."""

import copy
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from napari_cqm.errors import CqmError, warn
from napari_cqm.io.conventions.metadata import ReadResult
from napari_cqm.io.files.stored import Box, StoredArray
from napari_cqm.notes import Note
from napari_cqm.sources import Array


def find_scene_axis(shape: Sequence[int], given: Any, name: str) -> int:
    """The first axis, unless `given` says otherwise or the shape is (y, x, band, scene)."""
    if given is not None:
        if given not in range(-4, 4):
            problem = f"scene_axis must be 0, 1, 2, 3 or -1, not {given!r}."
            raise CqmError(Note(problem, argument="scene_axis"))
        return operator.index(given) % 4
    # Many small square patches also have the longer axes first.
    if min(shape[:2]) <= max(shape[2:]) or shape[2] == shape[3]:
        return 0
    problem = f"{name} has shape {tuple(shape)}. Its scenes are assumed to lie on the last axis"
    warn(Note(problem, "set scene_axis if that is wrong.", argument="scene_axis"))
    return 3


def scene_of(stack: ReadResult, axis: int, index: int) -> ReadResult:
    """One scene of a stack in a file, ready to be opened as a cube."""
    return replace(
        stack, array=_Scene(stack.array, axis, index), declared=copy.copy(stack.declared)
    )


class _Scene(StoredArray):
    """One scene of a stack. The scene axis remains, with length 1."""

    def __init__(self, stack: StoredArray, axis: int, index: int) -> None:
        shape = (*stack.shape[:axis], 1, *stack.shape[axis + 1 :])
        super().__init__(stack.path, shape, stack.dtype, stack.chunk_shape)
        self.paths, self.editable, self.stamp = stack.paths, stack.editable, stack.stamp
        self.fastest_axis = stack.fastest_axis
        self._stack, self._axis, self._place = stack, axis, slice(index, index + 1)

    def _read(self, box: Box) -> Array:
        return self._stack.read((*box[: self._axis], self._place, *box[self._axis + 1 :]))
