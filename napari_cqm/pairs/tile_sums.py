"""The extremes of a tile, and the sums that its measures request, from one scan."""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from napari_cqm.compiled.blocks import NO_BLOCK, aligned_zeros, block_of, round_up
from napari_cqm.compiled.vectors import FLOATS
from napari_cqm.pairs import _sum_kernel as kernel
from napari_cqm.sources import Array


class Term(IntEnum):
    """A sum over valid voxels. x is the reference, y the test cube, and d is x - y."""

    #: Σd² and Σ|d|.
    SQUARES = kernel.SQUARES
    ABSOLUTE = kernel.ABSOLUTE
    #: Σx², Σy² and Σx.
    ENERGY = kernel.ENERGY
    TEST_ENERGY = kernel.TEST_ENERGY
    VALUES = kernel.VALUES
    #: Σ|d|/x where x > 0, and the number of those voxels.
    RELATIVE = kernel.RELATIVE
    POSITIVE = kernel.POSITIVE
    #: The largest |d|, in place of a sum.
    PEAK = kernel.PEAK


class SumRequest(NamedTuple):
    """The sums that a measure needs. Requests with the same weights share a scan."""

    terms: frozenset[Term] = frozenset()
    by_band: bool = False
    by_pixel: bool = False
    #: What each band's values are multiplied by first; 1 if there are none.
    weights: tuple[float, ...] = ()

    def union(self, others: Iterable["SumRequest"]) -> "SumRequest":
        """This request, plus the others that have its weights."""
        terms, by_band, by_pixel, weights = self
        for other in others:
            if other.weights == weights:
                terms |= other.terms
                by_band, by_pixel = by_band or other.by_band, by_pixel or other.by_pixel
        return SumRequest(terms, by_band, by_pixel, weights)


class ValueSummary(NamedTuple):
    """The values of one cube that are not NaN, and whether there are others."""

    low: float
    high: float
    total: float
    has_nan: bool


class TileSums(NamedTuple):
    summaries: tuple[ValueSummary, ValueSummary]
    #: Each term by band, over the selected pixels, if that was asked for.
    bands: Mapping[Term, Array]
    #: Each term as (y, x), selected or not, if that was asked for.
    pixels: Mapping[Term, Array]


def sum_terms(
    pair: tuple[Array, Array], request: SumRequest, selected: Array | None = None
) -> TileSums:
    """Scan two float arrays. The sums are right only if both have NaN in the same places."""
    count, height, width = pair[0].shape
    terms, plane_shape = sorted(request.terms), (height, round_up(width, FLOATS))
    slots = np.array([terms.index(each) if each in request.terms else -1 for each in Term])
    mask = lanes = planes = None
    if request.by_band:
        lanes = np.zeros((len(terms), count, FLOATS))
        if selected is not None and not selected.all():
            mask = aligned_zeros((1, *plane_shape), np.float64)
            mask[0, :, :width][~selected] = np.nan
    if request.by_pixel:
        planes = aligned_zeros((len(terms), *plane_shape), np.float64)
    first, second = kernel.scan(
        (block_of(pair[0]), block_of(pair[1])),
        slots,
        np.array(request.weights) if request.weights else np.ones(count),
        *(NO_BLOCK if each is None else block_of(each) for each in (mask, lanes, planes)),
    )
    bands, pixels = {}, {}
    for slot, term in enumerate(terms):
        if lanes is not None:
            bands[term] = (np.maximum if term == Term.PEAK else np.add).reduce(lanes[slot], 1)
        if planes is not None:
            pixels[term] = planes[slot, :, :width]
    return TileSums((ValueSummary(*first), ValueSummary(*second)), bands, pixels)
