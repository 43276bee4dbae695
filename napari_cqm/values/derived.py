"""Lazy cubes that are computed from another cube."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.metadata.history import with_step
from napari_cqm.sources import Array, DerivedSource, Region, Shape, Source
from napari_cqm.sources.regions import within
from napari_cqm.values.validity import Validity, float_dtype, with_nan


def derive(
    cube: Cube,
    function: Callable[..., Array],
    *,
    name: str,
    step: Mapping[str, Any],
    halo: Shape = (0, 0, 0),
    whole_spectra: bool = False,
    others: Sequence[Source] = (),
) -> Cube:
    """A lazy float cube of the same shape, units and range, whose invalid voxels are untouched.

    ``function(region, padded, values, *others)`` works as for a `DerivedSource`; `values` are
    floats with NaN at invalid voxels. `step` names the operation and its parameters, and is added
    to ``metadata["history"]``.
    """
    source = DerivedSource(
        partial(_keeping_invalid, function, Validity.of(cube)),
        [cube.source, *others],
        float_dtype(cube.dtype),
        halo=halo,
        bands=cube.shape[0] if whole_spectra else None,
    )
    metadata = with_step(cube.metadata, step)
    return replace_cube(cube, source=source, name=name, metadata=metadata, parent=cube)


def _keeping_invalid(
    function: Callable[..., Array],
    validity: Validity,
    region: Region,
    padded: Region,
    stored: Array,
    *others: Array,
) -> Array:
    dtype = float_dtype(stored.dtype)
    invalid, core = validity.invalid(stored, padded[0]), within(region, padded)
    result = np.asarray(function(region, padded, with_nan(stored, invalid), *others), dtype)
    if validity.nodata is not None and (collides := result == validity.nodata).any():
        # A valid voxel that lands on the no-data value would vanish from every later sum.
        result = np.where(collides, np.nextafter(result, dtype.type(np.inf)), result)
    return np.where(invalid[core], stored[core], result) if invalid.any() else result
