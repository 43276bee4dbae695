"""Spectra to principal component scores, and back."""

import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_cqm.distortions.components import Components
from napari_cqm.sources import Array, Region, Source

#: The scores that all cubes together may keep in memory.
KEPT_SCORES_BYTES = 256 * 2**20


def scores_of(kept: Components, values: Array) -> Array:
    """(component, y, x) of whole spectra, which have NaN at their gaps."""
    spectra = kept.centered(values)
    return np.asarray(kept.axes.T @ spectra, values.dtype).reshape(-1, *values.shape[1:])


def rebuilt(kept: Components, bands: slice, scores: Array) -> Array:
    """Some bands of the spectra with these scores. Bands that had no valid value are 0."""
    rows = slice(*np.searchsorted(kept.bands, (bands.start, bands.stop)))
    spectra = kept.axes[rows] @ scores.reshape(len(scores), -1)
    spectra += kept.mean[rows, None]
    values = np.zeros((bands.stop - bands.start, spectra.shape[1]), scores.dtype)
    values[kept.bands[rows] - bands.start] = spectra
    return values.reshape(-1, *scores.shape[1:])


class FromKeptScores(Source):
    """The rebuilt spectra, from scores that are remembered once they have been worked out.

    A viewer asks for the same pixels in one band after another, and each band needs them all.
    """

    def __init__(self, valid: Source, kept: Components) -> None:
        super().__init__(valid.shape, valid.dtype, paths=valid.paths)
        self._valid, self._kept = valid, kept

    def _read(self, region: Region) -> Array:
        bands, rows, columns = region
        place = rows.start, rows.stop, columns.start, columns.stop
        scores = _SCORES.get(self, {}).get(place)
        if scores is None:
            spectra = self._valid.read((slice(0, self.shape[0]), rows, columns))
            scores = scores_of(self._kept, spectra)
            _remember(self, place, scores)
        return rebuilt(self._kept, bands, scores)

    def leaves(self) -> Iterator[Source]:
        return self._valid.leaves()


_SCORES: weakref.WeakKeyDictionary[Source, dict[Any, Array]] = weakref.WeakKeyDictionary()
_REMEMBERING = threading.Lock()


def _remember(owner: Source, place: Any, scores: Array) -> None:
    """Make room at other cubes' expense only: dropping its own would leave a scan with no hits."""
    with _REMEMBERING:
        sizes = {key: sum(s.nbytes for s in kept.values()) for key, kept in _SCORES.items()}
        for other in [key for key in sizes if key is not owner]:
            if sum(sizes.values()) + scores.nbytes > KEPT_SCORES_BYTES:
                del _SCORES[other], sizes[other]
        if sum(sizes.values()) + scores.nbytes <= KEPT_SCORES_BYTES:
            _SCORES.setdefault(owner, {})[place] = scores
