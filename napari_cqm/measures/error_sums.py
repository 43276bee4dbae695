"""The sums that every plain error is made from, taken once a tile."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_cqm.compiled.blocks import aligned_zeros, block_of, rounded_up
from napari_cqm.compiled.lanes import FLOATS
from napari_cqm.measures import _error_kernels as kernels
from napari_cqm.sources import Array
from napari_cqm.tiling.pair_tile import PairTile
from napari_cqm.tiling.sums import Partial, Totals


class ErrorSums(NamedTuple):
    """Figures over the valid voxels of each pixel, of each band, or of everything.

    With x the reference and d its difference from the test cube, in the reference's stored units.
    """

    voxels: Array
    #: Σd², Σ|d| and Σx².
    squares: Array
    absolute: Array
    energy: Array
    #: Σ|d|/x where x > 0, and the number of those voxels.
    relative: Array
    positive: Array
    #: Σx, which pixels lack.
    level: Array
    #: The largest |d|.
    peak: Array

    @classmethod
    def of_bands(cls, totals: Totals) -> "ErrorSums":
        return cls._make([totals.sums["count"], *totals.sums["figures"], totals.maxima["peak"]])

    def overall(self) -> "ErrorSums":
        return ErrorSums._make([*(figure.sum() for figure in self[:-1]), self.peak.max()])


@dataclass(frozen=True)
class TileErrors:
    #: For all the measured pixels.
    pixels: ErrorSums
    #: Over the selected pixels.
    bands: ErrorSums

    def partial(self, values: Array | None) -> Partial:
        """The bands' figures, which `ErrorSums.of_bands` reads back, with `values` as the map."""
        sums = {"count": self.bands.voxels, "figures": np.array(self.bands[1:-1])}
        return Partial(sums, {"peak": self.bands.peak}, values)


def tile_errors(tile: PairTile) -> TileErrors:
    """The tile's sums. All the plain errors share them."""
    return tile.shared(TileErrors, lambda: _tile_errors(tile))


def _tile_errors(tile: PairTile) -> TileErrors:
    reference, test = tile.reference[tile.core], tile.test[tile.core]
    bands, height, width = reference.shape
    padded = height, rounded_up(width, FLOATS)
    selected = aligned_zeros((1, *padded), np.float64)
    selected[0, :, :width][~tile.selected] = np.nan
    by_pixel = aligned_zeros((kernels.FIGURES, *padded), np.float64)
    by_lane = aligned_zeros((kernels.FIGURES, bands, FLOATS), np.float64)
    scratch = aligned_zeros((1, 1, FLOATS), np.float64)
    kernels.error_sums(*map(block_of, (reference, test, selected, by_pixel, by_lane, scratch)))
    sums, peak = by_lane[: kernels.PEAK].sum(axis=2), by_lane[kernels.PEAK].max(axis=1)
    return TileErrors(
        ErrorSums._make([tile.valid_bands, *by_pixel[:, :, :width]]),
        ErrorSums._make([tile.valid_pixels(tile.selected), *sums, peak]),
    )
