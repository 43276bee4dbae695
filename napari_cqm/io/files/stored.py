"""Arrays in files, with any number of axes, and the sources that read them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import numpy.typing as npt

from napari_cqm.errors import CqmError
from napari_cqm.io.files import limits
from napari_cqm.io.files.paths import reading
from napari_cqm.sources import Array, ArraySource, RawSource, Region, Shape, Source
from napari_cqm.sources.regions import shape_of

Box: TypeAlias = tuple[slice, ...]
#: Which stored axes are band, y and x. A single band may have no axis.
Axes: TypeAlias = tuple[int | None, int, int]


class Stamp:
    """A file's size and modification time, to detect that it was replaced after opening."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._state = self._now()

    def check(self) -> None:
        with reading(self.path):
            if self._now() != self._state:
                raise CqmError(f"{self.path} has changed since it was opened. Open it again.")

    @property
    def is_outdated(self) -> bool:
        try:
            return self._now() != self._state
        except OSError:
            return True

    def _now(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns


class StoredArray(ABC):
    """An array in a file. Like a source, it holds paths and numbers but nothing open."""

    #: Whether the values can change while the stamped file stays as it is.
    editable = False

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        dtype: npt.DTypeLike,
        chunk_shape: tuple[int, ...] | None = None,
    ) -> None:
        self.path = path
        self.paths: tuple[Path, ...] = (path,)
        self.shape = tuple(int(size) for size in shape)
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        #: The smallest block that can be decoded.
        self.chunk_shape = (
            tuple(map(min, chunk_shape, self.shape)) if chunk_shape else (1,) * len(shape)
        )
        #: The axis that is contiguous on the disk.
        self.fastest_axis = len(shape) - 1
        self.stamp = Stamp(path)

    @abstractmethod
    def _read(self, box: Box) -> Array: ...

    def check(self) -> None:
        """Refuse to go on if the file has changed since it was opened."""
        self.stamp.check()

    def read(self, box: Box | None = None) -> Array:
        """The values in a box, which has a slice for each axis, or all of them."""
        self.stamp.check()
        with reading(self.path):
            return self._read(box or tuple(slice(0, size) for size in self.shape))

    def source(self, axes: Axes) -> Source:
        """The array as (band, y, x). Its other axes must have length 1."""
        limits.check_unpacked(math.prod(self.chunk_shape) * self.dtype.itemsize, str(self.path))
        return _StoredSource(self, axes)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class RawArray(StoredArray):
    """Uncompressed values in C order, or in Fortran order with `fortran`."""

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        dtype: npt.DTypeLike,
        offset: int = 0,
        *,
        fortran: bool = False,
    ) -> None:
        super().__init__(path, shape, dtype)
        self.offset, self.fortran = offset, fortran
        check_length(path, path.stat().st_size, offset + self.nbytes)

    def source(self, axes: Axes) -> Source:
        places = [-1 if axis is None else -axis if self.fortran else axis for axis in axes]
        if axes[0] is None:
            places[0] = -len(self.shape)
        order = "".join(letter for _, letter in sorted(zip(places, "byx", strict=True)))
        return _StampedRawSource(self, _select_axes(self.shape, axes), order)

    def _read(self, box: Box) -> Array:
        long_axes = [axis for axis, size in enumerate(self.shape) if size > 1]
        spare = [axis for axis, size in enumerate(self.shape) if size == 1]
        kept = sorted([*long_axes, *spare][:3])
        if len(long_axes) > 3 or len(kept) < 2:
            order: Any = "F" if self.fortran else "C"
            mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, order)
            return np.array(mapped[box])
        axes = cast(Axes, (None, *kept)[-3:])
        region = tuple(slice(0, 1) if axis is None else box[axis] for axis in axes)
        values = self.source(axes).read(cast(Region, region))
        return values.reshape([part.stop - part.start for part in box])


class LoadedArray(StoredArray):
    """Values that were decoded on opening, and are held in memory."""

    def __init__(self, path: Path, values: Array) -> None:
        super().__init__(path, values.shape, values.dtype)
        self._values = values

    def source(self, axes: Axes) -> Source:
        return ArraySource(_as_bands(self._values, axes), editable=False, paths=self.paths)

    def _read(self, box: Box) -> Array:
        return self._values[box]


class StackedArray(StoredArray):
    """Arrays of one shape and type, along a new first axis."""

    def __init__(self, arrays: Sequence[StoredArray]) -> None:
        first = arrays[0]
        super().__init__(
            first.path, (len(arrays), *first.shape), first.dtype, (1, *first.chunk_shape)
        )
        self.paths = tuple(dict.fromkeys(path for array in arrays for path in array.paths))
        self._arrays, self.editable = arrays, first.editable

    def check(self) -> None:
        for array in self._arrays if len(self.paths) > 1 else self._arrays[:1]:
            array.check()

    def _read(self, box: Box) -> Array:
        return np.stack([array.read(box[1:]) for array in self._arrays[box[0]]])


class ChannelSubset(StoredArray):
    """Some positions along one axis of an array, in rising order."""

    def __init__(self, array: StoredArray, axis: int, channels: list[int]) -> None:
        shape = tuple(len(channels) if i == axis else size for i, size in enumerate(array.shape))
        super().__init__(array.path, shape, array.dtype, array.chunk_shape)
        self._array, self._axis, self._channels = array, axis, channels

    def _read(self, box: Box) -> Array:
        wanted = np.array(self._channels[box[self._axis]])
        span = slice(int(wanted[0]), int(wanted[-1]) + 1)
        values = self._array.read((*box[: self._axis], span, *box[self._axis + 1 :]))
        return np.asarray(np.take(values, wanted - span.start, self._axis))


def check_length(path: Path, length: int, needed: int) -> None:
    """Refuse a file that ends before its values do."""
    if length < needed:
        raise CqmError(
            f"{path} is truncated, or its header is wrong: it holds {length:,} bytes, and the "
            f"header calls for {needed:,}. Copy it again, or correct the header."
        )


class _StampedRawSource(RawSource):
    def __init__(self, array: RawArray, shape: Shape, order: str) -> None:
        super().__init__(
            array.path, shape, array.dtype, order=order, offset=array.offset, paths=array.paths
        )
        self._stamp = array.stamp

    def _read(self, region: Region) -> Array:
        self._stamp.check()
        return super()._read(region)


class _StoredSource(Source):
    def __init__(self, array: StoredArray, axes: Axes) -> None:
        shape, chunk_shape = _select_axes(array.shape, axes), _select_axes(array.chunk_shape, axes)
        interleaved = axes[0] == array.fastest_axis and math.prod(chunk_shape) == 1
        super().__init__(
            shape,
            array.dtype,
            chunk_shape=chunk_shape,
            bands_together=shape[0] > 1 and (interleaved or 2 * chunk_shape[0] > shape[0]),
            paths=array.paths,
            editable=array.editable,
        )
        self._array, self._axes = array, axes

    def read(self, region: Region | None = None) -> Array:
        # Decoded values are kept, and must not stand in for a file that has changed.
        self._array.check()
        return super().read(region)

    def _read(self, region: Region) -> Array:
        parts = dict(zip(self._axes, region, strict=True))
        box = tuple(parts.get(axis, slice(0, 1)) for axis in range(len(self._array.shape)))
        return _as_bands(self._array.read(box), self._axes).reshape(shape_of(region))


def _select_axes(sizes: tuple[int, ...], axes: Axes) -> Shape:
    return cast(Shape, tuple(1 if axis is None else sizes[axis] for axis in axes))


def _as_bands(values: Array, axes: Axes) -> Array:
    used = [axis for axis in axes if axis is not None]
    moved = np.moveaxis(values, used, range(len(used)))
    return moved.reshape(_select_axes(values.shape, axes))
