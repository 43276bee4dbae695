"""Applying a file's gains and offsets, or its own calibration function."""

from collections.abc import Callable
from functools import partial

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.io.conventions.metadata import FileMetadata, as_floats
from napari_cqm.metadata.bands import ENVI_GAIN_KEYS
from napari_cqm.metadata.camera import CAMERA_SETTINGS
from napari_cqm.metadata.history import with_step
from napari_cqm.sources import Array, DerivedSource, Region, Source
from napari_cqm.sources.masked import storable
from napari_cqm.values import valid_source


def apply_gains(cube: Cube) -> Cube:
    """A lazy cube of ``stored * gain + offset``, with NaN at invalid voxels."""
    stale = CAMERA_SETTINGS, *ENVI_GAIN_KEYS.values()
    metadata = {key: value for key, value in cube.metadata.items() if key not in stale}
    gains, offsets = metadata.pop("gains"), metadata.pop("offsets")
    valid = valid_source(cube)
    source = DerivedSource(
        partial(_scale_tile, np.array(gains), np.array(offsets)), [valid], valid.dtype
    )
    step = {"operation": "calibrate", "gains": gains, "offsets": offsets}
    return replace_cube(
        cube, source=source, data_range=None, nodata=None, metadata=with_step(metadata, step)
    )


def _scale_tile(
    gains: Array, offsets: Array, region: Region, padded: Region, values: Array
) -> Array:
    bands = (region[0], None, None)
    with np.errstate(over="ignore"):
        return np.asarray(values * gains[bands] + offsets[bands], values.dtype)


def decode_source(
    source: Source, decode: Callable[[Array], Array], declared: FileMetadata
) -> Source:
    """Apply `decode` lazily to a source, and to the declared no-data values."""
    fills = as_floats(() if declared.nodata is None else declared.nodata)
    decoded = decode(storable(() if fills is None else tuple(fills), source.dtype))
    declared.nodata = decoded.tolist()
    return DerivedSource(partial(_decode_tile, decode), [source], decoded.dtype)


def _decode_tile(
    decode: Callable[[Array], Array], region: Region, padded: Region, values: Array
) -> Array:
    return decode(values)
