"""The lengths of two spectra and the angle between them, for every pixel of a tile."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_cqm.compiled.blocks import aligned_zeros, block_of
from napari_cqm.measures import _spectral_kernels
from napari_cqm.sources import Array
from napari_cqm.tiling.pair_tile import PairTile


@dataclass(frozen=True)
class Geometry:
    """Squared norms of the weighted, scaled spectra and of their difference, (y, x) in float64.

    All are NaN where a pixel has no valid band with any weight.
    """

    reference: Array
    test: Array
    difference: Array

    @cached_property
    def dot(self) -> Array:
        return np.asarray((self.reference + self.test - self.difference) / 2)

    @cached_property
    def cosine(self) -> Array:
        """cos θ: 1 for two zero spectra, and 0 for one alone."""
        lengths = np.sqrt(self.reference * self.test)
        both_zero = np.asarray(self.difference == 0, float)
        return np.asarray(
            np.clip(np.divide(self.dot, lengths, both_zero, where=lengths != 0), -1, 1)
        )


def geometry(tile: PairTile, weights: Array) -> Geometry:
    """The tile's geometry under these band weights. Measures with the same weights share it."""
    return tile.shared((Geometry, weights.tobytes()), lambda: _geometry(tile, weights))


def _geometry(tile: PairTile, weights: Array) -> Geometry:
    reference, test = tile.reference[tile.core], tile.test[tile.core]
    norms = aligned_zeros((3, *reference.shape[1:]), np.float64)
    scaled = weights / tile.data_range
    # Equal weights can wait until the end, unless the squares of float64 values might overflow.
    plain = not tile.has_holes and reference.dtype == np.float32 and not np.ptp(scaled)
    inner = np.ones_like(scaled) if plain else scaled
    _spectral_kernels.squared_norms(block_of(reference), block_of(test), inner, plain, norms)
    if plain:
        norms *= scaled[0] ** 2
    if tile.has_holes:
        unseen = (
            tile.valid_bands == 0 if weights.all() else np.isnan(reference[weights > 0]).all(axis=0)
        )
        norms[:, unseen] = np.nan
    return Geometry(*norms)
