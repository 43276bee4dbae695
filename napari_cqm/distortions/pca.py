"""Compression by principal component analysis."""

from collections.abc import Callable
from functools import partial

import numpy as np

from napari_cqm.cube import Cube, replaced
from napari_cqm.distortions.components import Components, principal_components
from napari_cqm.distortions.projection import FromCachedScores, rebuilt, scores_of
from napari_cqm.distortions.spec import Distortion
from napari_cqm.io.inputs import as_cube
from napari_cqm.metadata.history import COMPRESSION_RATIO, EXPLAINED_VARIANCE
from napari_cqm.options import Option, document_options, fill_docstring
from napari_cqm.sources import Array, Region, Source
from napari_cqm.sources.derived import InPieces, Plan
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
        ``metadata["explained_variance"]`` is the share of the variance that is kept.
        ``metadata["compression_ratio"]`` is ``N·B / (k·N + k·B + B)`` for N pixels, B bands in use
        and k components. It counts values, not bytes: those of the cube, over those of the scores,
        vectors and mean.

    Notes
    -----
    Nothing is clipped. Bad and empty bands are left out, and a spectrum with gaps is fitted from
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
    return partial(_compressed, cube, principal_components(cube))


def _compressed(cube: Cube, full_basis: Components, *, components: int) -> Cube:
    basis = full_basis.first(components)
    derived = partial(
        derive,
        cube,
        name=f"{cube.name} PCA {components}",
        step={"operation": "pca_compress", "components": components},
    )
    result = derived(partial(_projected, basis), whole_spectra=True)
    by_band = derived(_as_rebuilt, others=[FromCachedScores(valid_source(cube), basis)])
    (bands, count), pixels = basis.axes.shape, cube.shape[1] * cube.shape[2]
    total = basis.variances.sum()
    figures = {
        COMPRESSION_RATIO: pixels * bands / (count * (pixels + bands) + bands),
        EXPLAINED_VARIANCE: float(basis.variances[:count].sum() / total) if total else 1.0,
    }
    source = _Reconstruction(result.source, by_band.source)
    return replaced(result, source=source, metadata={**result.metadata, **figures})


class _Reconstruction(InPieces):
    """Passes take whole spectra and keep nothing; a viewer's single bands share their scores."""

    def __init__(self, by_spectrum: Source, by_band: Source) -> None:
        super().__init__(by_spectrum, halo=(by_spectrum.shape[0], 0, 0))
        self._by_band = by_band

    def _plan_piece(self, region: Region) -> Plan:
        if region[0].stop - region[0].start == self.shape[0] or not self.unchanging:
            return super()._plan_piece(region)
        return Plan(np.asarray, [(self._by_band, region)])


def _projected(basis: Components, wanted: Region, given: Region, values: Array) -> Array:
    return rebuilt(basis, wanted[0], scores_of(basis, values))


def _as_rebuilt(wanted: Region, given: Region, values: Array, rebuilt_values: Array) -> Array:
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
