"""Spatial and spectral binning."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.inputs import as_cube
from napari_cqm.metadata.camera import regroup_settings
from napari_cqm.metadata.history import with_step
from napari_cqm.metadata.position import regrid_position
from napari_cqm.options import Option
from napari_cqm.preparation.wavelengths import declared_widths, find_gaps, metadata_for_new_bands
from napari_cqm.sources import Array, Region, Shape, Source
from napari_cqm.sources.views import View
from napari_cqm.typing import CubeLike
from napari_cqm.values import valid_source

SPATIAL = Option("spatial", "Pixels", "The side of a bin, in pixels.", "int", minimum=1)
SPECTRAL = Option("spectral", "Bands", "The number of bands in a bin.", "int", minimum=1)


def bin_cube(cube: CubeLike, *, spatial: int | tuple[int, int] = 1, spectral: int = 1) -> Cube:
    """The means of blocks of pixels and bands, as a coarser sensor would record them.

    Parameters
    ----------
    cube : cube-like
        The cube.
    spatial : int or (int, int), default 1
        The side of a block in pixels, or its height and width.
    spectral : int, default 1
        How many neighboring bands make one.

    Returns
    -------
    Cube
        A lazy float cube in the same units and range, with the map position of the larger pixels.
        Each wavelength is the mean of the good bands that went into it.

    Notes
    -----
    The last rows, columns and bands are dropped if they do not fill a block. Bad bands and invalid
    voxels stay out of the means. A result is NaN where over half of the voxels in the block's good
    bands are invalid.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.bin_cube(cqm.sample_cube(), spatial=4, spectral=2)
    <Cube 'still_life binned': 15 bands, 56 x 80 pixels, float32, 405-685 nm, range 10000>
    """
    cube = as_cube(cube)
    sides: Any = spatial if np.shape(spatial) == (2,) else (spatial, spatial)
    rows, columns = (SPATIAL.checked(side, "bin_cube") for side in sides)
    block = SPECTRAL.checked(spectral, "bin_cube"), rows, columns
    if any(side > size for side, size in zip(block, cube.shape, strict=True)):
        raise CqmError(
            f"{cube.name} has shape {cube.shape} as (band, y, x), which holds no bin of {block}."
        )
    source = BinnedSource(valid_source(cube), block, cube.good_bands)
    changes = _binned_bands(cube, block[0]) if block[0] > 1 else {}
    metadata = changes.pop("metadata", cube.metadata)
    if rows * columns > 1:
        axes = (((n - 1) / 2, n, size) for n, size in zip(block[1:], source.shape[1:], strict=True))
        metadata = regrid_position(metadata, cube.shape[1:], *axes)
    step = {"operation": "bin", "spatial": [rows, columns], "spectral": block[0]}
    return replace_cube(
        cube,
        source=source,
        nodata=None,
        name=f"{cube.name} binned",
        metadata=with_step(metadata, step),
        parent=cube,
        **changes,
    )


def _binned_bands(cube: Cube, size: int) -> dict[str, Any]:
    """The attributes that change when every `size` bands become one."""
    good = _group_bands(cube.good_bands, size)
    metadata = metadata_for_new_bands(cube, len(good))
    groups = _group_bands(np.arange(cube.shape[0]), size)
    metadata |= regroup_settings(cube.metadata, cube.shape[0], groups)
    changes = {"good_bands": good.any(axis=1), "rgb": False, "metadata": metadata}
    if cube.wavelengths is None:
        return changes
    centers, used = _group_bands(cube.wavelengths, size), good | ~good.any(axis=1, keepdims=True)
    knots = np.unique(cube.wavelengths)
    for gap in find_gaps(knots):
        if ((centers.min(axis=1) <= knots[gap]) & (centers.max(axis=1) > knots[gap])).any():
            warn(
                f"A bin of {cube.name} spans its gap from {knots[gap]:g} to {knots[gap + 1]:g} nm. "
                "To keep the two sides apart, use resample with fwhm."
            )
    if (widths := declared_widths(cube)) is not None:
        half = _group_bands(widths, size) / 2
        lows, highs = np.where(used, [centers - half, centers + half], np.nan)
        metadata["fwhm"] = (np.nanmax(highs, axis=1) - np.nanmin(lows, axis=1)).tolist()
    return changes | {"wavelengths": centers.mean(axis=1, where=used)}


def _group_bands(per_band: Array, size: int) -> Array:
    return per_band[: len(per_band) // size * size].reshape(-1, size)


class BinnedSource(View):
    """The means of whole blocks of floats that are NaN where invalid."""

    def __init__(self, parent: Source, block: Shape, good_bands: Array) -> None:
        shape = tuple(size // side for size, side in zip(parent.shape, block, strict=True))
        super().__init__(parent, cast(Shape, shape), parent.dtype)
        self._block = block
        good_voxels = _group_bands(good_bands, block[0]).sum(axis=1) * block[1] * block[2]
        self._needed = np.maximum(good_voxels / 2, 1)[:, None, None]

    def _box(self, region: Region) -> Region:
        parts = zip(region, self._block, strict=True)
        return cast(Region, tuple(slice(part.start * n, part.stop * n) for part, n in parts))

    def _maker(self, region: Region) -> Callable[[Array], Array]:
        return partial(block_means, self._block, self._needed[region[0]])


def block_means(block: Shape, needed: Any, values: Array) -> Array:
    """Each whole block's mean, or NaN where it has fewer than `needed` values that are not NaN."""
    invalid = np.isnan(values)
    if not invalid.any():
        return np.asarray(_block_sums(block, values) / np.prod(block), values.dtype)
    sums, counts = _block_sums(block, np.where(invalid, 0, values)), _block_sums(block, ~invalid)
    return np.asarray(sums / np.where(counts >= needed, counts, np.nan), values.dtype)


def _block_sums(block: Shape, values: Array) -> Array:
    # One axis at a time, as NumPy is slow to sum several short axes at once.
    for axis, side in enumerate(block):
        if side > 1:
            along = np.moveaxis(values, axis, 0)
            stop = len(along) // side * side
            total = along[:stop:side].astype(float)
            for start in range(1, side):
                total += along[start:stop:side]
            values = np.moveaxis(total, 0, axis)
    return values
