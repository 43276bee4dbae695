"""One tile of a pair, as the measures see it."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.compiled.blocks import Block, block_of, has_contiguous_rows, row_of, transpose
from napari_cqm.compiled.vectors import (
    FLOATS,
    advance,
)
from napari_cqm.pairs.overlap import Overlap
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile_sums import SumRequest, TileSums, ValueSummary, sum_terms
from napari_cqm.sources import Array, Region
from napari_cqm.sources.regions import shape_of, with_halo, within
from napari_cqm.values.validity import Validity, float_dtype

T = TypeVar("T")


@dataclass(frozen=True)
class PairTile:
    """Both cubes over a region and its halo. Measures must not write to the arrays.

    `reference` and `test` are (band, y, x) floats of one dtype, with contiguous rows, in the
    reference's stored units. A voxel that is invalid in either cube is NaN in both. The halo stops
    at the image's edge, so mirroring at the arrays' edges is right wherever it matters.
    """

    reference: Array
    test: Array
    data_range: float
    #: The measured part of the cube, and that part with its halo, which the arrays hold.
    region: Region
    padded: Region
    #: Which of the measured pixels enter the score, (y, x).
    selected: Array
    #: Of the reference and the test cube, with the halo.
    summaries: tuple[ValueSummary, ValueSummary]
    #: Whether the measures' maps are wanted.
    maps: bool = True
    #: What the pass's measures will ask `sums` for.
    requests: tuple[SumRequest, ...] = ()
    #: How many of the selected voxels are valid in the reference, and should be in the test too.
    lost_voxels: int = 0
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    @cached_property
    def core(self) -> Region:
        """The measured voxels, as a region of the arrays."""
        return within(self.region, self.padded)

    @property
    def has_nan(self) -> bool:
        """Whether the arrays may hold NaN."""
        return self.summaries[0].has_nan

    @cached_property
    def valid_bands(self) -> Array:
        """How many valid bands each measured pixel has, (y, x)."""
        bands, height, width = shape_of(self.region)
        if not self.has_nan:
            return np.broadcast_to(bands, (height, width))
        return np.asarray(bands - np.isnan(self.reference[self.core]).sum(axis=0, dtype=np.int32))

    def valid_pixels(self, pixels: Array) -> Array:
        """How many of the given (y, x) pixels are valid in each band."""
        if not self.has_nan:
            return np.full(shape_of(self.region)[0], np.count_nonzero(pixels))
        return np.array(
            [np.count_nonzero(pixels & ~np.isnan(band)) for band in self.reference[self.core]]
        )

    def with_values(
        self, reference: Array, test: Array, data_range: float | None = None
    ) -> "PairTile":
        """This tile with other values over the same pixels, NaN in the same places of both."""
        arrays = _as_float_rows(reference, reference.dtype), _as_float_rows(test, reference.dtype)
        region, padded = self.region, self.padded
        if len(reference) != len(self.reference):
            region, padded = ((slice(0, len(reference)), *part[1:]) for part in (region, padded))
        data_range, summaries = (
            data_range or self.data_range,
            sum_terms(arrays, SumRequest()).summaries,
        )
        return PairTile(*arrays, data_range, region, padded, self.selected, summaries, self.maps)

    def with_channels(self, reference: Array, test: Array) -> "PairTile":
        """This tile with (y, x, channel) colors as its values, and a range of 1."""
        return self.with_values(np.moveaxis(reference, -1, 0), np.moveaxis(test, -1, 0), 1.0)

    def sums(self, request: SumRequest) -> TileSums:
        """The sums over the measured voxels. Measures with the same weights share the work."""
        request, pair = (
            request.union(self.requests),
            (self.reference[self.core], self.test[self.core]),
        )
        return self.shared(request, lambda: sum_terms(pair, request, self.selected))

    def shared(self, key: Hashable, build: Callable[[], T]) -> T:
        """Work that several measures need from this tile, done once."""
        if key not in self._shared:
            self._shared[key] = build()
        result: T = self._shared[key]
        return result

    def inside_border(self, before: int, after: int, image_shape: tuple[int, int]) -> Array:
        """The selected pixels away from the image's edges. An axis too short for that is whole."""
        inside = []
        for part, size in zip(self.region[1:], image_shape, strict=True):
            position = np.arange(part.start, part.stop)
            inside.append(
                (size <= before + after) | ((position >= before) & (position < size - after))
            )
        return np.asarray(self.selected & inside[0][:, None] & inside[1])

    def around(self, pixels: Array, halo: int) -> "PairTile":
        """The smallest part of this tile that measures the given (y, x) pixels."""
        rows, columns = (np.flatnonzero(pixels.any(axis=axis)) for axis in (1, 0))
        box = slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
        region = (self.region[0], _offset(box[0], self.region[1]), _offset(box[1], self.region[2]))
        kept = with_halo(within(region, self.padded), (0, halo, halo), shape_of(self.padded))
        padded = (
            self.padded[0],
            _offset(kept[1], self.padded[1]),
            _offset(kept[2], self.padded[2]),
        )
        arrays: dict[str, Any] = {"reference": self.reference[kept], "test": self.test[kept]}
        return replace(
            self, **arrays, region=region, padded=padded, selected=pixels[box], _shared={}
        )


def _offset(part: slice, origin: slice) -> slice:
    return slice(part.start + origin.start, part.stop + origin.start)


@dataclass(frozen=True)
class TileMaker:
    """Makes a `PairTile` from stored values. It is pickled into every task."""

    validity: tuple[Validity, Validity]
    data_range: float
    test_range: float
    maps: bool
    requests: tuple[SumRequest, ...]
    overlap: Overlap

    @classmethod
    def of(
        cls, pair: Pair, maps: bool = True, requests: tuple[SumRequest, ...] = ()
    ) -> "TileMaker":
        validity = Validity.of(pair.reference), Validity.of(pair.test)
        return cls(
            validity, pair.data_range, pair.test_range, maps, requests, Overlap.of(pair.test)
        )

    def __call__(
        self,
        region: Region,
        padded: Region,
        reference: Array,
        test: Array,
        mask: Array | None = None,
    ) -> PairTile:
        dtype = float_dtype(reference.dtype, test.dtype)
        arrays = _as_float_rows(reference, dtype), _as_float_rows(test, dtype)
        # Nearly every tile turns out to be valid as it is, so one scan also does the first sums.
        first = (
            self.requests[0].union(self.requests)
            if self.requests and region == padded
            else SumRequest()
        )
        found = sum_terms(arrays, first, mask)
        good_bands = (self.validity[0].good_bands & self.validity[1].good_bands)[padded[0]]
        suspect = any(map(_may_hold_invalid, found.summaries, self.validity))
        selected = np.ones(shape_of(region)[1:], bool) if mask is None else mask
        lost_voxels = 0
        if suspect := suspect or not good_bands.all():
            arrays, lost = self._mark_invalid(arrays, good_bands)
            if (lost := lost[within(region, padded)[1:]]).any():
                lost_voxels = int(
                    lost.sum(dtype=float, where=selected & self.overlap.covers(region))
                )
        if self.test_range != self.data_range:
            # Dividing first makes a cube and its copy in other units agree exactly more often.
            arrays = arrays[0], arrays[1] / self.test_range * self.data_range
        if suspect or self.test_range != self.data_range:
            found = sum_terms(arrays, first, mask)
        tile = PairTile(
            *arrays,
            self.data_range,
            region,
            padded,
            selected,
            found.summaries,
            self.maps,
            self.requests,
            lost_voxels,
        )
        tile.shared(first, lambda: found)
        return tile

    def _mark_invalid(
        self, arrays: tuple[Array, Array], good_bands: Array
    ) -> tuple[tuple[Array, Array], Array]:
        """Copies with NaN at invalid voxels, and each pixel's count of bands that the test lost."""
        lost = np.zeros((1, *arrays[0].shape[1:]), arrays[0].dtype)
        first, second = (np.empty(values.shape, values.dtype) for values in arrays)
        with np.errstate(over="ignore"):
            nodata = np.array([v.nodata for v in self.validity], float).astype(first.dtype)
        _copy_with_nan(
            (block_of(arrays[0]), block_of(arrays[1])),
            (nodata[0], nodata[1]),
            good_bands,
            (block_of(first), block_of(second)),
            block_of(lost),
        )
        return (first, second), lost[0]


def _may_hold_invalid(summary: ValueSummary, validity: Validity) -> bool:
    if summary.has_nan or not math.isfinite(summary.high - summary.low):
        return True
    return validity.nodata is not None and summary.low <= validity.nodata <= summary.high


def _as_float_rows(values: Array, dtype: np.dtype[Any]) -> Array:
    if has_contiguous_rows(values):
        return values if values.dtype == dtype else values.astype(dtype, order="C")
    pixels = values.transpose(1, 2, 0)
    if not has_contiguous_rows(pixels) or min(pixels.shape[1:]) < FLOATS:
        return np.array(values, dtype, order="C")
    pixels, planes = pixels.astype(dtype, copy=False), np.empty(values.shape, dtype)
    _gather_bands(block_of(pixels), block_of(planes), dtype.itemsize)
    return planes


@kernel
def _copy_with_nan(
    blocks: tuple[Block, Block],
    nodata: tuple[Any, Any],
    good_bands: Array,
    marked: tuple[Block, Block],
    lost: Block,
) -> None:
    """Copy a pair, with NaN in both wherever either is invalid. Count where only the second is."""
    first, second = blocks
    for band in range(first.bands):
        good = good_bands[band]
        for y in range(first.height):
            a_in, b_in = row_of(first, band, y), row_of(second, band, y)
            a_out, b_out = row_of(marked[0], band, y), row_of(marked[1], band, y)
            counts = row_of(lost, 0, y)
            for x in range(first.width):
                a, b = a_in[x], b_in[x]
                in_first = good & (abs(a) < math.inf) & (a != nodata[0])
                valid = in_first & (abs(b) < math.inf) & (b != nodata[1])
                counts[x] += np.float32(in_first ^ valid)
                a_out[x] = a if valid else math.nan
                b_out[x] = b if valid else math.nan


@kernel
def _gather_bands(pixels: Block, planes: Block, size: int) -> None:
    """Transpose (y, x, band) values of `size` bytes to (band, y, x), a square at a time.

    Both axes need FLOATS values or more: the last square of each overlaps the one before.
    """
    for y in range(planes.height):
        for first in range(0, planes.bands, FLOATS):
            band = min(first, planes.bands - FLOATS)
            for left in range(0, planes.width, FLOATS):
                x = min(left, planes.width - FLOATS)
                source, target = (
                    advance(row_of(pixels, y, x), band),
                    advance(row_of(planes, band, y), x),
                )
                transpose(source, pixels.row_step // size, None, target, planes.band_step // size)
