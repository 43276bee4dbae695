"""One walk through a tile, which surveys its values and adds up what the measures ask for."""

from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from napari_cqm.compiled.blocks import NO_BLOCK, aligned_zeros, block_of, rounded_up
from napari_cqm.compiled.vectors import FLOATS
from napari_cqm.pairs import _sum_kernel as kernel
from napari_cqm.sources import Array


class Figure(IntEnum):
    """A sum over valid voxels. x is the reference, y the test cube, and d is x - y."""

    #: Σd² and Σ|d|.
    SQUARES = kernel.SQUARES
    ABSOLUTE = kernel.ABSOLUTE
    #: Σx², Σy² and Σx.
    ENERGY = kernel.ENERGY
    TEST_ENERGY = kernel.TEST_ENERGY
    LEVEL = kernel.LEVEL
    #: Σ|d|/x where x > 0, and the number of those voxels.
    RELATIVE = kernel.RELATIVE
    POSITIVE = kernel.POSITIVE
    #: The largest |d|, in place of a sum.
    PEAK = kernel.PEAK


class Sweep(NamedTuple):
    """The sums that a measure wants. Sweeps with the same weights can be done as one."""

    figures: frozenset[Figure] = frozenset()
    by_band: bool = False
    by_pixel: bool = False
    #: What each band's values are multiplied by first; 1 if there are none.
    weights: tuple[float, ...] = ()

    def joined(self, others: Iterable["Sweep"]) -> "Sweep":
        """This sweep, with all that it can take over from the others."""
        figures, by_band, by_pixel, weights = self
        for other in others:
            if other.weights == weights:
                figures |= other.figures
                by_band, by_pixel = by_band or other.by_band, by_pixel or other.by_pixel
        return Sweep(figures, by_band, by_pixel, weights)


class ValueSummary(NamedTuple):
    """The values of one cube that are not NaN, and whether there are others."""

    low: float
    high: float
    total: float
    holes: bool


class Swept(NamedTuple):
    summaries: tuple[ValueSummary, ValueSummary]
    #: Each figure by band, over the selected pixels, if that was asked for.
    bands: Mapping[Figure, Array]
    #: Each figure as (y, x), selected or not, if that was asked for.
    pixels: Mapping[Figure, Array]


def swept(pair: tuple[Array, Array], sweep: Sweep, selected: Array | None = None) -> Swept:
    """Walk two float arrays. The sums mean something only if both have NaN in the same places."""
    count, height, width = pair[0].shape
    figures, padded = sorted(sweep.figures), (height, rounded_up(width, FLOATS))
    slots = np.array([figures.index(each) if each in sweep.figures else -1 for each in Figure])
    mask = lanes = planes = None
    if sweep.by_band:
        lanes = np.zeros((len(figures), count, FLOATS))
        if selected is not None and not selected.all():
            mask = aligned_zeros((1, *padded), np.float64)
            mask[0, :, :width][~selected] = np.nan
    if sweep.by_pixel:
        planes = aligned_zeros((len(figures), *padded), np.float64)
    first, second = kernel.sweep(
        (block_of(pair[0]), block_of(pair[1])),
        slots,
        np.array(sweep.weights) if sweep.weights else np.ones(count),
        *(NO_BLOCK if each is None else block_of(each) for each in (mask, lanes, planes)),
    )
    bands, pixels = {}, {}
    for slot, figure in enumerate(figures):
        if lanes is not None:
            bands[figure] = (np.maximum if figure == Figure.PEAK else np.add).reduce(lanes[slot], 1)
        if planes is not None:
            pixels[figure] = planes[slot, :, :width]
    return Swept((ValueSummary(*first), ValueSummary(*second)), bands, pixels)
