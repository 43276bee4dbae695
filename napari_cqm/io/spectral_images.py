"""Images of the `spectral` package: files that it opened, and arrays that it loaded."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.conventions.metadata import FileMetadata, make_cube
from napari_cqm.io.files.stored import RawArray
from napari_cqm.io.formats.envi.header import header_metadata
from napari_cqm.sources import Array, source_of
from napari_cqm.sources.regions import tile_shape

_ORDERS = {"BsqFile": "byx", "BilFile": "ybx", "BipFile": "yxb"}


def spectral_cube(image: Any) -> Cube:
    """Convert an image to a cube. A file is read without `spectral`, as stored values."""
    if not hasattr(image, "nbands"):
        raise CqmError(f"A {type(image).__name__} of the spectral package is not an image cube.")
    name = Path(getattr(image, "filename", None) or "image").stem
    declared = _header_metadata(image, name)
    if order := _ORDERS.get(type(image).__name__):
        sizes = {"b": image.nbands, "y": image.nrows, "x": image.ncols}
        dtype = np.dtype(image.dtype).newbyteorder(">" if image.byte_order else "<")
        path = Path(image.filename).absolute()
        array = RawArray(path, tuple(sizes[letter] for letter in order), dtype, image.offset)
        band, y, x = (order.index(letter) for letter in "byx")
        return make_cube(array.source((band, y, x)), declared, name, str(path))
    values: Any
    if isinstance(image, np.ndarray):
        values = np.moveaxis(np.atleast_3d(np.asarray(image)), 2, 0)
    else:
        view = _View(image)
        import dask.array as da

        values = da.from_array(view, tile_shape(view.shape), name=False, lock=True, fancy=False)
    scale = declared.data_range
    # `spectral` divides by the scale factor by default, and only the values show whether it did.
    if isinstance(scale, float) and scale > 0 and values.dtype.kind == "f":
        loaded = isinstance(values, np.ndarray)
        if not loaded or np.fmax.reduce(values, axis=None) < max(math.sqrt(scale), 2):
            declared.data_range = 1.0
            if isinstance(declared.nodata, float):
                declared.nodata = float(values.dtype.type(declared.nodata) / scale)
    return make_cube(source_of(values), declared, name, name)


def _header_metadata(image: Any, name: str) -> FileMetadata:
    fields = {
        key.lower(): ", ".join(map(str, value)) if isinstance(value, list) else str(value)
        for key, value in (getattr(image, "metadata", None) or {}).items()
    }
    declared = header_metadata(fields, name)
    if declared.wavelengths is None and getattr(image, "bands", None) is not None:
        declared.wavelengths, declared.unit = image.bands.centers, image.bands.band_unit or ""
    return declared


class _View:
    """A part or a transform of an image, as (band, y, x) for dask."""

    ndim = 3

    def __init__(self, image: Any) -> None:
        self._image = image
        corner = image.read_subregion((0, 1), (0, 1))
        self.shape = (int(corner.size), int(image.nrows), int(image.ncols))
        self.dtype = corner.dtype

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        bands, *others = key
        spans = [np.arange(size)[part] for size, part in zip(self.shape[1:], others, strict=True)]
        if not all(np.size(span) for span in spans):
            return np.asarray(np.broadcast_to(np.zeros((), self.dtype), self.shape)[key])
        rows, columns = ((int(span.min()), int(span.max()) + 1) for span in spans)
        values = np.moveaxis(np.atleast_3d(self._image.read_subregion(rows, columns)), 2, 0)
        steps = (slice(None, None, p.step) if isinstance(p, slice) else 0 for p in others)
        return np.asarray(values[(bands, *steps)])
