"""Principal component analysis of a cube's spectra, tile by tile."""

import operator
import weakref
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.notes import Note
from napari_cqm.sources import Array, Region
from napari_cqm.tiling import fold_tiles
from napari_cqm.values import valid_source

# Complete spectra give a consistent covariance, so only they are used if this fraction is.
_ENOUGH_WHOLE_SPECTRA = 0.5
# Otherwise missing values are imputed from this many components, and the fit is repeated.
_FILLING_COMPONENTS, _FILLING_ROUNDS = 12, 3
_WHOLE_SPECTRA_TO_START = 200
# How many numbers the spectra with gaps may take up while they are solved for together.
_BATCH_VALUES = 2**21
# Keeps the equations solvable if the kept components explain all the variance.
_MIN_NOISE_FRACTION = 1e-12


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

    def center(self, values: Array) -> Array:
        """A tile's mean-centered float64 (band, pixel) spectra, with missing values imputed."""
        spectra = _spectra_of(values, self.bands)
        spectra -= self.mean[:, None]
        missing = np.isnan(spectra)
        if missing.any():
            spectra[missing] = 0
            _impute(self, spectra, missing)
        return spectra


class _Scatter(NamedTuple):
    #: Of the spectra that have no gap.
    whole: int
    mean: Array
    scatter: Array
    #: Of all valid values.
    pixels: int
    band_counts: Array
    band_sums: Array


_CACHE: weakref.WeakKeyDictionary[Cube, Components] = weakref.WeakKeyDictionary()


def principal_components(cube: Cube) -> Components:
    """All the components. This reads the cube once, or a few times if most spectra have gaps."""
    components = _CACHE.get(cube) or _fit(cube)
    if cube.source.unchanging:
        _CACHE[cube] = components
    return components


def _fit(cube: Cube) -> Components:
    title = f"Finding the principal components of {cube.name}"
    fold = partial(fold_tiles, sources=[valid_source(cube)], title=title)
    bands = np.flatnonzero(cube.good_bands)
    sums = fold(partial(_tile_scatter, bands), _pool)
    if not sums.pixels:
        raise CqmError(f"{cube.name} has no valid voxel. Check its no-data value and bad bands.")
    if not sums.band_counts.all():
        bands = bands[sums.band_counts > 0]
        sums = fold(partial(_tile_scatter, bands), _pool)
    from_covariance = partial(_from_covariance, cube.name, bands)
    if sums.whole >= _ENOUGH_WHOLE_SPECTRA * sums.pixels:
        return from_covariance(sums.mean, sums.scatter / sums.whole)
    if sums.whole >= _WHOLE_SPECTRA_TO_START:
        components = from_covariance(sums.mean, sums.scatter / sums.whole)
    else:
        # A worse start, as each two bands share other pixels.
        mean = sums.band_sums / sums.band_counts
        scatter, counts = fold(partial(_pairwise_scatter, bands, mean), operator.add)
        components = from_covariance(mean, scatter / np.maximum(counts, 1))
    for _ in range(_FILLING_ROUNDS):
        filler = components.first(min(_FILLING_COMPONENTS, max(len(bands) // 3, 1)))
        sums = fold(partial(_filled_scatter, filler), _pool)
        components = from_covariance(filler.mean + sums.mean, sums.scatter / sums.whole)
    return components


def _from_covariance(name: str, bands: Array, mean: Array, covariance: Array) -> Components:
    if not np.isfinite(covariance).all():
        problem = f"The values of {name} are too large to square."
        advice = "If the largest mark missing data, pass them as nodata."
        raise CqmError(Note(problem, advice, argument="nodata"))
    variances, axes = np.linalg.eigh(covariance)
    return Components(bands, mean, axes[:, ::-1], np.maximum(variances[::-1], 0))


def _spectra_of(values: Array, bands: Array) -> Array:
    """A float64 (band, pixel) copy of some bands of a tile."""
    chosen = values if len(bands) == len(values) else values[bands]
    return chosen.astype(np.float64, order="C").reshape(len(bands), values[0].size)


def _tile_scatter(bands: Array, region: Region, padded: Region, values: Array) -> _Scatter:
    return _scatter_of(_spectra_of(values, bands))


def _filled_scatter(filler: Components, region: Region, padded: Region, values: Array) -> _Scatter:
    return _scatter_of(filler.center(values)[:, ~np.isnan(values).all(axis=0).ravel()])


@np.errstate(over="ignore", invalid="ignore")
def _scatter_of(spectra: Array) -> _Scatter:
    valid = ~np.isnan(spectra)
    of_all = int(valid.any(axis=0).sum()), valid.sum(axis=1), spectra.sum(axis=1, where=valid)
    if not valid.all():
        spectra = spectra[:, valid.all(axis=0)]
    count = spectra.shape[1]
    mean = spectra.sum(axis=1) / max(count, 1)
    spectra -= mean[:, None]
    return _Scatter(count, mean, spectra @ spectra.T, *of_all)


@np.errstate(over="ignore", invalid="ignore")
def _pool(one: _Scatter, other: _Scatter) -> _Scatter:
    """Pool centered sums, which keep their precision under a large offset."""
    whole = one.whole + other.whole
    weight, gap = other.whole / max(whole, 1), other.mean - one.mean
    scatter = np.outer(gap * (one.whole * weight), gap)
    scatter += one.scatter
    scatter += other.scatter
    return _Scatter(
        whole,
        one.mean + weight * gap,
        scatter,
        one.pixels + other.pixels,
        one.band_counts + other.band_counts,
        one.band_sums + other.band_sums,
    )


@np.errstate(over="ignore", invalid="ignore")
def _pairwise_scatter(
    bands: Array, mean: Array, region: Region, padded: Region, values: Array
) -> Array:
    """For each two bands, the sum of products and the count over the pixels valid in both."""
    spectra = _spectra_of(values, bands) - mean[:, None]
    missing = np.isnan(spectra)
    spectra[missing] = 0
    valid = (~missing).astype(np.float32)
    return np.stack([spectra @ spectra.T, valid @ valid.T])


def _impute(basis: Components, spectra: Array, missing: Array) -> None:
    """Impute missing values from each pixel's valid bands, by probabilistic PCA.

    Least squares would be unstable where the valid bands barely constrain a component.
    """
    count = basis.axes.shape[1]
    dropped = basis.variances[count:]
    floor = _MIN_NOISE_FRACTION * basis.variances[0] or 1.0
    noise = max(dropped.mean() if dropped.size else 0.0, floor)
    loadings = basis.axes * np.sqrt(np.maximum(basis.variances[:count] - noise, 0))
    incomplete = np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0))
    step = max(_BATCH_VALUES // loadings.size, 1)
    for start in range(0, len(incomplete), step):
        pixels = incomplete[start : start + step]
        gaps, known = missing[:, pixels], spectra[:, pixels]
        normal = (loadings.T * ~gaps.T[:, None]) @ loadings + noise * np.eye(count)
        weights = np.linalg.solve(normal, (known.T @ loadings)[..., None])[..., 0]
        spectra[:, pixels] = np.where(gaps, loadings @ weights.T, known)
