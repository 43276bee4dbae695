"""Saving as TIFF: one page with planar bands, as GDAL and tifffile both expect.

A coded TIFF has Deflate tiles and checksums. A plain one is uncompressed.
"""

import io
import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import dask.system
import numpy as np
import tifffile

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.conventions.attributes import TAGS, is_plain_tag
from napari_cqm.io.conventions.record import KEY, make_record, saved_metadata
from napari_cqm.io.files import checksums
from napari_cqm.io.files.tile_writer import write_raw, write_tiles
from napari_cqm.io.formats.tiff.checksums import add_checksums, empty_tag
from napari_cqm.io.formats.tiff.metadata import GDAL_METADATA, GDAL_NODATA
from napari_cqm.metadata.position import GEOTIFF_TAGS, geotiff_tags, warn_of_loss
from napari_cqm.progress import current_monitor, progress
from napari_cqm.scratch import scratch_space
from napari_cqm.sources import Array, ArraySource, RawSource, Source
from napari_cqm.sources.cache import fits_in_memory

_MOST_BANDS = 2**16 - 1
_STRIP_BYTES = 2**18
# A tile's sides must be multiples of 16.
_TILE_SIDE, _TILE_MULTIPLE = 256, 16
_BUFFER_BYTES = 2**24
# Classic TIFF ends at 4 GiB, and the tags need room too.
_BIG_FROM_BYTES = 2**32 - 2**27


def targets(path: Path) -> list[Path]:
    return [path]


def write(cube: Cube, paths: list[Path]) -> None:
    layout = _layout(cube, make_record(cube))
    rows = max(_STRIP_BYTES // (cube.shape[2] * layout["dtype"].itemsize), 1)
    written = tifffile.imwrite(paths[0], rowsperstrip=rows, returnoffset=True, **layout)
    assert written is not None
    write_raw(
        cube, paths[0], layout["dtype"], order="yxb" if cube.rgb else "byx", offset=written[0]
    )


def write_coded(cube: Cube, paths: list[Path]) -> None:
    """Store the decoded values without further loss."""
    bands, height, width = cube.shape
    rows, columns = (min(_TILE_SIDE, size + -size % _TILE_MULTIPLE) for size in (height, width))
    planes = [slice(0, 3)] if cube.rgb else [slice(band, band + 1) for band in range(bands)]
    count = len(planes) * math.ceil(height / rows) * math.ceil(width / columns)
    layout = _layout(cube, make_record(cube) | {checksums.MARK: checksums.VERSION})
    layout["extratags"].append(empty_tag(count))

    def tiles(source: Source) -> Iterator[Array]:
        with progress(f"Saving {cube.name}", count) as advance:
            for plane, top in itertools.product(planes, range(0, height, rows)):
                current_monitor().check()
                strip = source.read((plane, slice(top, min(top + rows, height)), slice(0, width)))
                strip = np.moveaxis(strip, 0, -1) if cube.rgb else strip[0]
                for left in range(0, width, columns):
                    yield np.ascontiguousarray(strip[:, left : left + columns], layout["dtype"])
                    advance()

    with _decoded_copy(cube) as source:
        tifffile.imwrite(
            paths[0],
            tiles(source),
            tile=(rows, columns),
            compression="zlib",
            predictor=_predictor_helps(source),
            buffersize=_BUFFER_BYTES,
            maxworkers=dask.system.CPU_COUNT,
            **layout,
        )
    add_checksums(paths[0])


@contextmanager
def _decoded_copy(cube: Cube) -> Iterator[Source]:
    """A copy that can be read band by band, without decoding each block for every band."""
    source = cube.source
    if fits_in_memory(source.nbytes):
        yield ArraySource(source.read())
        return
    with scratch_space(source.nbytes) as scratch:
        with scratch.path.open("wb") as file:
            file.truncate(source.nbytes)
        copy, title = RawSource(scratch.path, source.shape, source.dtype), f"Decoding {cube.name}"
        write_tiles(source, copy.write, copy.read, source.dtype, title, source.chunk_shape)
    try:
        yield copy
    finally:
        scratch.discard()


def _predictor_helps(source: Source) -> bool:
    """Whether differences between neighbors compress better than values, in a few bands."""
    # Older readers have no predictor for 64-bit integers.
    if source.dtype.name in ("bool", "int64", "uint64"):
        return False
    starts = (max((size - _TILE_SIDE) // 2, 0) for size in source.shape[1:])
    y, x = (slice(a, min(a + _TILE_SIDE, n)) for a, n in zip(starts, source.shape[1:], strict=True))
    bands = np.linspace(0, source.shape[0], 5, endpoint=False).astype(int).tolist()
    sample = np.vstack([source.read((slice(band, band + 1), y, x))[0] for band in bands])
    write = partial(tifffile.imwrite, data=sample, compression="zlib")
    write(plain := io.BytesIO())
    write(predicted := io.BytesIO(), predictor=True)
    return len(predicted.getvalue()) < len(plain.getvalue())


def _layout(cube: Cube, record: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `tifffile.imwrite` that both kinds of file share."""
    bands, height, width = cube.shape
    if bands > _MOST_BANDS:
        raise CqmError(f"TIFF holds at most {_MOST_BANDS:,} bands. Save {cube.name} as ENVI.")
    shape: tuple[int, ...] = (height, width, 3) if cube.rgb else cube.shape[bands == 1 :]
    return {
        "shape": shape,
        "dtype": (np.dtype("u1") if cube.dtype == bool else cube.dtype).newbyteorder("<"),
        "byteorder": "<",
        "bigtiff": cube.source.nbytes > _BIG_FROM_BYTES,
        "ome": False,
        "photometric": "rgb" if cube.rgb else "minisblack",
        "planarconfig": "contig" if cube.rgb else "separate" if bands > 1 else None,
        "software": "napari-cqm",
        "metadata": {"axes": "YXS" if cube.rgb else "SYX"[-len(shape) :], KEY: record},
        "extratags": _tags(cube),
    }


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
    tags = metadata.get(TAGS)
    items = [
        f"<Item name={quoteattr(str(name))}>{_item_text(value)}</Item>\n"
        for name, value in (tags.items() if isinstance(tags, Mapping) else ())
        if is_plain_tag(str(name), str(value))
    ]
    for name, values in lists.items():
        role = f' role="{name.lower()}"' if name.isupper() else ""
        for band, value in enumerate(() if values is None else values):
            items.append(f'<Item name="{name}" sample="{band}"{role}>{_item_text(value)}</Item>\n')
    return f"<GDALMetadata>\n{''.join(items)}</GDALMetadata>".encode("ascii", "xmlcharrefreplace")


def _item_text(value: Any) -> str:
    # GDAL unescapes an item's text a second time.
    return escape(escape("".join(filter(str.isprintable, " ".join(str(value).split())))))
