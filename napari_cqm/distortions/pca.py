"""Compression by principal component analysis."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.distortions.components import Components, principal_components
from napari_cqm.distortions.spec import Distortion
from napari_cqm.io.inputs import as_cube
from napari_cqm.metadata.history import COMPRESSION_RATIO, EXPLAINED_VARIANCE
from napari_cqm.options import Option, document_options, fill_docstring
from napari_cqm.sources import Array, Region, Source
from napari_cqm.sources.cache import CACHE
from napari_cqm.sources.derived import InPieces, RegionPlan
from napari_cqm.typing import CubeLike
from napari_cqm.values import derive, valid_source

_COMPONENTS = Option(
    "components", "Components", "How many principal components to keep.", "int", minimum=1
)


def pca_compress(cube: CubeLike, components: int) -> Cube:
    """Rebuild a cube from its first principal components.

    Each spectrum x becomes ``m + V Vᵀ (x - m)``, where m is the mean spectrum and V holds the
    leading eigenvectors of the bands' covariance. Finding them reads the cube now.

    Parameters
    ----------
    cube : cube-like
        A `Cube`, a path, a napari layer, or a (band, y, x) array.
    {options}

    Returns
    -------
    Cube
        A lazy float cube with the same units, range and wavelengths. Invalid voxels are unchanged.
        ``metadata["explained_variance"]`` is the fraction of the variance that is kept.
        ``metadata["compression_ratio"]`` is ``N·B / (k·N + k·B + B)`` for N pixels, B bands in use
        and k components. It counts values, not bytes: those of the cube, over those of the scores,
        vectors and mean.

    Notes
    -----
    Nothing is clipped. Bad and empty bands are left out, and an incomplete spectrum is fitted from
    its valid bands.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cube = np.linspace(0, 1, 10)[:, None, None] * np.random.default_rng(0).random((30, 30))
    >>> small = cqm.pca_compress(cube, components=1)
    >>> np.allclose(small, cube), round(small.metadata["compression_ratio"], 1)
    (True, 9.8)
    """
    (compressed,) = PCA.cubes(as_cube(cube), [components]).values()
    return compressed


fill_docstring(pca_compress, options=document_options(pca_compress, [_COMPONENTS]))


def _compressor(cube: Cube) -> Callable[..., Cube]:
    return partial(_compress, cube, principal_components(cube))


def _compress(cube: Cube, full_basis: Components, *, components: int) -> Cube:
    basis = full_basis.first(components)
    derived = partial(
        derive,
        cube,
        name=f"{cube.name} PCA {components}",
        step={"operation": "pca_compress", "components": components},
    )
    result = derived(partial(_project_tile, basis), whole_spectra=True)
    by_band = derived(_take_reconstruction, others=[FromCachedScores(valid_source(cube), basis)])
    (bands, count), pixels = basis.axes.shape, cube.shape[1] * cube.shape[2]
    total = basis.variances.sum()
    statistics = {
        COMPRESSION_RATIO: pixels * bands / (count * (pixels + bands) + bands),
        EXPLAINED_VARIANCE: float(basis.variances[:count].sum() / total) if total else 1.0,
    }
    source = _Reconstruction(result.source, by_band.source)
    metadata = {**result.metadata, **statistics}
    return replace_cube(result, source=source, metadata=metadata, previous=cube)


class _Reconstruction(InPieces):
    """Passes take whole spectra and keep nothing; a viewer's single bands share their scores."""

    def __init__(self, by_spectrum: Source, by_band: Source) -> None:
        super().__init__(by_spectrum, halo=(by_spectrum.shape[0], 0, 0))
        self._by_band = by_band

    def _plan_piece(self, region: Region) -> RegionPlan:
        if region[0].stop - region[0].start == self.shape[0] or not self.unchanging:
            return super()._plan_piece(region)
        return RegionPlan(np.asarray, [(self._by_band, region)])


def _project_tile(basis: Components, region: Region, padded: Region, values: Array) -> Array:
    return reconstruct(basis, region[0], scores_of(basis, values))


def _take_reconstruction(
    region: Region, padded: Region, values: Array, rebuilt_values: Array
) -> Array:
    return rebuilt_values


PCA = Distortion(
    "pca",
    "PCA compression",
    "Keeps a few principal components of the spectra.",
    pca_compress,
    _COMPONENTS,
    unit="components",
    default=2,
    series=(1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16),
    larger_is_stronger=False,
    limit=lambda cube: cube.shape[0],
    prepare=_compressor,
)


def scores_of(basis: Components, values: Array) -> Array:
    """The (component, y, x) scores of whole spectra, which have NaN where values are missing."""
    spectra = basis.center(values)
    return np.asarray(basis.axes.T @ spectra, values.dtype).reshape(-1, *values.shape[1:])


def reconstruct(basis: Components, bands: slice, scores: Array) -> Array:
    """Some bands of the spectra with these scores. Bands that had no valid value are 0."""
    rows = slice(*np.searchsorted(basis.bands, (bands.start, bands.stop)))
    spectra = basis.axes[rows] @ scores.reshape(len(scores), -1)
    spectra += basis.mean[rows, None]
    values = np.zeros((bands.stop - bands.start, spectra.shape[1]), scores.dtype)
    values[basis.bands[rows] - bands.start] = spectra
    return values.reshape(-1, *scores.shape[1:])


class FromCachedScores(Source):
    """The reconstruction, band by band, from cached scores.

    A viewer reads one band after another, and each needs the scores of the whole spectra. Values
    that can be edited in place are not cached.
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
        return reconstruct(self._basis, bands, scores)

    def leaves(self) -> Iterator[Source]:
        return self._valid.leaves()
