"""Checks on the index in ``cube[bands, rows, columns]``."""

import operator
from typing import Any, TypeAlias

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.sources.regions import Array, Shape

#: A slice or a list of the bands, and slices of the rows and columns.
Index: TypeAlias = tuple[slice | Array, slice, slice]

_AXES = ("bands", "rows", "columns")


def checked_index(key: Any, shape: Shape, name: str) -> Index:
    """An index that keeps all three axes and selects something on each."""
    parts = list(key) if isinstance(key, tuple) else [key]
    dots = next((i for i, part in enumerate(parts) if part is ...), len(parts))
    before, after = parts[:dots], parts[dots + 1 :]
    if len(before) + len(after) > 3:
        raise CqmError(f"{name} takes at most three indices: [bands, rows, columns].")
    parts = [*before, *[slice(None)] * (3 - len(before) - len(after)), *after]
    checked: list[Any] = []
    for part, size, axis in zip(parts, shape, _AXES, strict=True):
        try:
            checked.append(_along(part, size, lists=axis == "bands"))
        except IndexError:
            raise CqmError(
                f"{name} has {size} {axis}, so [{_text(part)}] is out of range or empty."
            ) from None
        except (TypeError, ValueError):
            raise CqmError(
                f"Index the {axis} of {name} with a slice or a whole number; the bands also take a "
                "list. To cut out a mask or a span of wavelengths, use crop."
            ) from None
    return checked[0], checked[1], checked[2]


def describe_index(index: Index) -> str:
    """The index as it would be typed."""
    return ", ".join(map(_text, index))


def _along(part: Any, size: int, *, lists: bool) -> slice | Array:
    if isinstance(part, slice):
        if not range(size)[part]:
            raise IndexError
        return part
    if lists and np.ndim(part) == 1:
        if np.size(part) and np.asarray(part).dtype.kind not in "biu":
            raise TypeError
        if not (picked := np.arange(size)[np.asarray(part)]).size:
            raise IndexError
        return np.asarray(picked)
    if isinstance(part, bool):
        raise TypeError
    position = range(size)[operator.index(part)]
    return slice(position, position + 1)


def _text(part: Any) -> str:
    if not isinstance(part, slice):
        return str(np.asarray(part).tolist())
    ends = (part.start, part.stop, part.step)
    return ":".join("" if end is None else str(end) for end in ends).removesuffix(":")
