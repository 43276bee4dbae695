"""The principal components of a cube's spectra, found a tile at a time."""

import weakref
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.sources import Array, Region
from napari_cqm.tiling import fold_tiles, valid_source

# Whole spectra give a consistent covariance, so they alone are used while this share of them is.
_ENOUGH_WHOLE_SPECTRA = 0.5


@dataclass(frozen=True)
class Components:
    """Principal axes over the bands that hold any valid value, largest variance first."""

    #: The indices of those bands.
    bands: Array
    mean: Array
    #: (len(bands), components), with orthonormal columns.
    axes: Array
    #: The variance along every axis, kept or not.
    variances: Array

    def first(self, count: int) -> "Components":
        return Components(self.bands, self.mean, self.axes[:, :count].copy(), self.variances)


class _Moments(NamedTuple):
    #: Of the spectra that have no gap.
    whole: int
    mean: Array
    scatter: Array
    #: Of all valid values.
    pixels: int
    band_counts: Array
    band_sums: Array


_KNOWN: weakref.WeakKeyDictionary[Cube, Components] = weakref.WeakKeyDictionary()


def principal_components(cube: Cube) -> Components:
    """All the components. This reads the cube once, or again if most spectra have gaps."""
    if cube in _KNOWN:
        return _KNOWN[cube]
    bands, mean, covariance = _covariance(cube)
    if not np.isfinite(covariance).all():
        raise CqmError(
            f"The values of {cube.name} are too large to square. If the largest mark missing "
            "data, pass them as nodata."
        )
    variances, axes = np.linalg.eigh(covariance)
    components = Components(bands, mean, axes[:, ::-1], np.maximum(variances[::-1], 0))
    # The owner of an array in memory may change it between two calls.
    if all(leaf.paths for leaf in cube.source.leaves()):
        _KNOWN[cube] = components
    return components


def _covariance(cube: Cube) -> tuple[Array, Array, Array]:
    sources, title = [valid_source(cube)], f"Finding the principal components of {cube.name}"
    bands = np.flatnonzero(cube.good_bands)
    found = fold_tiles(partial(_moments, bands), _merged, sources, title=title)
    if not found.pixels:
        raise CqmError(f"{cube.name} has no valid voxel. Check its no-data value and bad bands.")
    if not found.band_counts.all():
        bands = bands[found.band_counts > 0]
        found = fold_tiles(partial(_moments, bands), _merged, sources, title=title)
    if found.whole >= _ENOUGH_WHOLE_SPECTRA * found.pixels:
        return bands, found.mean, found.scatter / found.whole
    mean = found.band_sums / found.band_counts
    scatter, counts = fold_tiles(partial(_by_pairs, bands, mean), np.add, sources, title=title)
    return bands, mean, scatter / np.maximum(counts, 1)


def spectra_of(values: Array, bands: Array) -> Array:
    """A float64 (band, pixel) copy of some bands of a tile."""
    chosen = values if len(bands) == len(values) else values[bands]
    return chosen.astype(np.float64, order="C").reshape(len(bands), values[0].size)


@np.errstate(over="ignore", invalid="ignore")
def _moments(bands: Array, wanted: Region, given: Region, values: Array) -> _Moments:
    spectra = spectra_of(values, bands)
    valid = ~np.isnan(spectra)
    of_all = int(valid.any(axis=0).sum()), valid.sum(axis=1), spectra.sum(axis=1, where=valid)
    if not valid.all():
        spectra = spectra[:, valid.all(axis=0)]
    count = spectra.shape[1]
    mean = spectra.sum(axis=1) / max(count, 1)
    spectra -= mean[:, None]
    return _Moments(count, mean, spectra @ spectra.T, *of_all)


@np.errstate(over="ignore", invalid="ignore")
def _merged(one: _Moments, other: _Moments) -> _Moments:
    """Pool centered sums, which keep their precision under a large offset."""
    whole = one.whole + other.whole
    share, gap = other.whole / max(whole, 1), other.mean - one.mean
    scatter = np.outer(gap * (one.whole * share), gap)
    scatter += one.scatter
    scatter += other.scatter
    return _Moments(
        whole,
        one.mean + share * gap,
        scatter,
        one.pixels + other.pixels,
        one.band_counts + other.band_counts,
        one.band_sums + other.band_sums,
    )


@np.errstate(over="ignore", invalid="ignore")
def _by_pairs(bands: Array, mean: Array, wanted: Region, given: Region, values: Array) -> Array:
    """For each two bands, the sum of products and the count over the pixels valid in both."""
    spectra = spectra_of(values, bands) - mean[:, None]
    missing = np.isnan(spectra)
    spectra[missing] = 0
    valid = (~missing).astype(np.float32)
    return np.stack([spectra @ spectra.T, valid @ valid.T])
