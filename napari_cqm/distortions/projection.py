"""Spectra to principal component scores, and back."""

from collections.abc import Iterator

import numpy as np

from napari_cqm.distortions.components import Components
from napari_cqm.sources import Array, Region, Source
from napari_cqm.sources.cache import CACHE


def scores_of(basis: Components, values: Array) -> Array:
    """(component, y, x) of whole spectra, which have NaN at their gaps."""
    spectra = basis.centered(values)
    return np.asarray(basis.axes.T @ spectra, values.dtype).reshape(-1, *values.shape[1:])


def rebuilt(basis: Components, bands: slice, scores: Array) -> Array:
    """Some bands of the spectra with these scores. Bands that had no valid value are 0."""
    rows = slice(*np.searchsorted(basis.bands, (bands.start, bands.stop)))
    spectra = basis.axes[rows] @ scores.reshape(len(scores), -1)
    spectra += basis.mean[rows, None]
    values = np.zeros((bands.stop - bands.start, spectra.shape[1]), scores.dtype)
    values[basis.bands[rows] - bands.start] = spectra
    return values.reshape(-1, *scores.shape[1:])


class FromCachedScores(Source):
    """The rebuilt spectra, from scores that are remembered once they have been worked out.

    A viewer asks for the same pixels in one band after another, and each band needs them all.
    Nothing is remembered of values that can be edited in place.
    """

    def __init__(self, valid: Source, basis: Components) -> None:
        super().__init__(valid.shape, valid.dtype, paths=valid.paths)
        self._valid, self._basis = valid, basis

    def _read(self, region: Region) -> Array:
        bands, rows, columns = region
        place = rows.start, rows.stop, columns.start, columns.stop
        scores = CACHE.get(self, place)
        if scores is None:
            spectra = self._valid.read((slice(0, self.shape[0]), rows, columns))
            scores = scores_of(self._basis, spectra)
            if self.unchanging:
                CACHE.put(self, place, scores, evict_own=False)
        return rebuilt(self._basis, bands, scores)

    def leaves(self) -> Iterator[Source]:
        return self._valid.leaves()
