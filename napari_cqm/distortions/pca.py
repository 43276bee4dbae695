"""Compression by principal component analysis."""

from functools import partial

import numpy as np

from napari_cqm.cube import Cube, replaced
from napari_cqm.distortions.components import Components, principal_components, spectra_of
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import CubeLike, as_cube
from napari_cqm.measures.spec import Option
from napari_cqm.sources import Array, Region
from napari_cqm.sources.regions import shape_of
from napari_cqm.tiling import derive

COMPONENTS = Option(
    "components", "Components", "How many principal components are kept.", "int", minimum=1
)

# How many numbers the spectra with gaps may take up while they are solved for together.
_BATCH_VALUES = 2**21
# Keeps the equations solvable where the kept components explain everything.
_SMALLEST_NOISE_SHARE = 1e-12


def pca_compress(cube: CubeLike, components: int) -> Cube:
    """The cube rebuilt from its first principal components."""
    cube = as_cube(cube)
    count = COMPONENTS.checked(components, "pca_compress")
    if count > cube.shape[0]:
        raise CqmError(f"{cube.name} has {cube.shape[0]} bands; ask for no more components.")
    kept = principal_components(cube).first(count)
    return derive(
        cube,
        partial(_rebuilt, kept),
        name=f"{cube.name} PCA {count}",
        step={"operation": "pca_compress", "components": count},
        whole_spectra=True,
    )


def _rebuilt(kept: Components, wanted: Region, given: Region, values: Array) -> Array:
    spectra = spectra_of(values, kept.bands) - kept.mean[:, None]
    spectra[np.isnan(spectra)] = 0
    axes, mean = np.zeros((len(values), kept.axes.shape[1])), np.zeros((len(values), 1))
    axes[kept.bands], mean[kept.bands, 0] = kept.axes, kept.mean
    return (axes[wanted[0]] @ (kept.axes.T @ spectra) + mean[wanted[0]]).reshape(shape_of(wanted))
