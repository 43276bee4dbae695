"""The lengths of two spectra and the angle between them, for every pixel of a tile."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_cqm.pairs.tile import PairTile
from napari_cqm.pairs.tile_sums import SumRequest, Term
from napari_cqm.sources import Array

DISTANCE = (Term.SQUARES,)
NORMS = Term.ENERGY, Term.TEST_ENERGY, *DISTANCE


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
    return tile.shared(
        (Geometry, weights.tobytes()), lambda: Geometry(*_norms(tile, weights, NORMS))
    )


def squared_distances(tile: PairTile, weights: Array) -> Array:
    """The geometry's `difference` alone."""
    return _norms(tile, weights, DISTANCE)[0]


def geometry_request(
    weights: Array, data_range: float, terms: tuple[Term, ...] = NORMS
) -> SumRequest:
    """The sums that the functions above ask a tile for."""
    return SumRequest(
        frozenset(terms), by_pixel=True, weights=tuple((weights / data_range).tolist())
    )


def _norms(tile: PairTile, weights: Array, terms: tuple[Term, ...]) -> list[Array]:
    sums = tile.sums(geometry_request(weights, tile.data_range, terms)).pixels
    if not tile.has_nan:
        return [sums[term] for term in terms]
    if weights.all():
        unseen = tile.valid_bands == 0
    else:
        unseen = np.isnan(tile.reference[tile.core][weights > 0]).all(axis=0)
    return [np.where(unseen, np.nan, sums[term]) for term in terms]
