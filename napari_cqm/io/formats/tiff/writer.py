"""Saving as TIFF: one uncompressed page with planar bands, as GDAL and tifffile both expect."""

from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import tifffile

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.conventions.record import KEY, make_record, saved_metadata
from napari_cqm.io.files.tile_writer import write_raw
from napari_cqm.io.formats.tiff.metadata import GDAL_METADATA, GDAL_NODATA
from napari_cqm.metadata.position import GEOTIFF_TAGS, geotiff_tags, warn_of_loss

_MOST_BANDS = 2**16 - 1
_STRIP_BYTES = 2**18
# Classic TIFF ends at 4 GiB, and the tags need room too.
_BIG_FROM_BYTES = 2**32 - 2**27


def targets(path: Path) -> list[Path]:
    return [path]


def write(cube: Cube, paths: list[Path]) -> None:
    bands, height, width = cube.shape
    if bands > _MOST_BANDS:
        raise CqmError(f"TIFF holds at most {_MOST_BANDS:,} bands. Save {cube.name} as ENVI.")
    dtype = (np.dtype("u1") if cube.dtype == bool else cube.dtype).newbyteorder("<")
    shape: tuple[int, ...] = (height, width, 3) if cube.rgb else cube.shape[bands == 1 :]
    written = tifffile.imwrite(
        paths[0],
        shape=shape,
        dtype=dtype,
        byteorder="<",
        bigtiff=cube.source.nbytes > _BIG_FROM_BYTES,
        ome=False,
        photometric="rgb" if cube.rgb else "minisblack",
        planarconfig="contig" if cube.rgb else "separate" if bands > 1 else None,
        rowsperstrip=max(_STRIP_BYTES // (width * dtype.itemsize), 1),
        software="napari-cqm",
        metadata={"axes": "YXS" if cube.rgb else "SYX"[-len(shape) :], KEY: make_record(cube)},
        extratags=_tags(cube),
        returnoffset=True,
    )
    assert written is not None
    write_raw(cube, paths[0], dtype, order="yxb" if cube.rgb else "byx", offset=written[0])


def _tags(cube: Cube) -> list[Any]:
    metadata = saved_metadata(cube)
    tags: list[Any] = [(GDAL_METADATA, "s", 0, _gdal_metadata(cube, metadata), True)]
    if cube.nodata is not None:
        tags.append((GDAL_NODATA, "s", 0, repr(cube.nodata).removesuffix(".0"), True))
    position = geotiff_tags(metadata)
    warn_of_loss(metadata, "TIFF", place=bool(position), projection="keys" in position)
    for key, value in position.items():
        code, kind = GEOTIFF_TAGS[key]
        value = str(value).encode("ascii", "replace") if kind == "s" else value
        tags.append((code, kind, len(value), value, True))
    return tags


def _gdal_metadata(cube: Cube, metadata: dict[str, Any]) -> bytes:
    bands = cube.shape[0]
    lists = {
        "DESCRIPTION": metadata.get("band_names"),
        "SCALE": metadata.get("gains"),
        "OFFSET": metadata.get("offsets"),
        "fwhm": metadata.get("fwhm"),
        "bbl": None if cube.good_bands.all() else cube.good_bands.astype(int),
    }
    if cube.wavelengths is not None:
        lists |= {
            "wavelength": cube.wavelengths.tolist(),
            "wavelength_units": ["Nanometers"] * bands,
        }
    if lists["SCALE"] is None and cube.data_range is not None and not cube.rgb:
        lists["SCALE"] = [1 / cube.data_range] * bands
    items = []
    for name, values in lists.items():
        role = f' role="{name.lower()}"' if name.isupper() else ""
        for band, value in enumerate(() if values is None else values):
            # GDAL unescapes an item's text a second time.
            text = escape(escape("".join(filter(str.isprintable, " ".join(str(value).split())))))
            items.append(f'<Item name="{name}" sample="{band}"{role}>{text}</Item>\n')
    return f"<GDALMetadata>\n{''.join(items)}</GDALMetadata>".encode("ascii", "xmlcharrefreplace")
