"""Coded cubes: Zarr arrays whose chunks are coded blocks. See docs/stored-formats.md."""

import asyncio
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from zarr.abc.codec import ArrayBytesCodec
from zarr.registry import register_codec

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.codecs.block import decode_block
from napari_cqm.io.codecs.source import CodedSource
from napari_cqm.io.codecs.table import CODECS, INSTALL
from napari_cqm.io.conventions.record import KEY, make_record
from napari_cqm.io.files.stored import Axes, Box, Stamp, StoredArray
from napari_cqm.io.formats.zarr.checksums import add_checksums, find_checksums
from napari_cqm.progress import current_monitor, progress
from napari_cqm.sources import Array, Region, Shape, Source

CODEC_NAME = "napari_cqm.block"
VERSION = 1


@dataclass(frozen=True)
class BlockCodec(ArrayBytesCodec):
    """Lets zarr-python, and all that builds on it, read coded cubes."""

    is_fixed_size = False
    codec: str

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(_codec_of(data, "This array"))

    def to_dict(self) -> dict[str, Any]:
        return {"name": CODEC_NAME, "configuration": {"version": VERSION, "codec": self.codec}}

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        values = await asyncio.to_thread(decode_block, CODECS[self.codec], chunk_data.to_bytes())
        # Zarr's chunks reach past the array's edge, and blocks do not.
        extra = [(0, full - own) for full, own in zip(chunk_spec.shape, values.shape, strict=True)]
        return chunk_spec.prototype.nd_buffer.from_numpy_array(np.pad(values, extra))

    async def _encode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        raise CqmError("A coded cube cannot be edited. Make a new one with napari_cqm.compress.")

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError


register_codec(CODEC_NAME, BlockCodec)


class CodedArray(StoredArray):
    """Reads the blocks directly, as Zarr would read a missing one as zeros."""

    def __init__(self, folder: Path, node: Mapping[str, Any]) -> None:
        codec = _codec_of(node["codecs"][0], str(folder))
        block = tuple(node["chunk_grid"]["configuration"]["chunk_shape"])
        super().__init__(folder, node["shape"], node["data_type"], block)
        self.stamp = Stamp(folder / "zarr.json")
        files = {}
        for top in range(0, self.shape[1], block[1]):
            for left in range(0, self.shape[2], block[2]):
                files[top, left] = file = _file_of(folder, (top, left), block)
                if not file.is_file():
                    raise CqmError(f"{folder} is damaged: it lacks {file.name}. Copy it again.")
        shape, checksums = cast(Shape, self.shape), None
        if (store := find_checksums(folder)) and (saved := store.arrays.get(folder)):
            by_name = dict(saved.files())
            if len(by_name) != len(files):
                raise CqmError(f"{folder} is damaged: its shape has changed. Copy it again.")
            checksums = {corner: by_name.get(file.name, "") for corner, file in files.items()}
        self._source = CodedSource(
            codec, shape, self.dtype, block, files, self.stamp, (), checksums
        )

    def source(self, axes: Axes) -> Source:
        return self._source if axes == (0, 1, 2) else super().source(axes)

    def _read(self, box: Box) -> Array:
        return self._source.read(cast(Region, box))


def write_blocks(cube: Cube, folder: Path, attributes: Mapping[str, Any]) -> None:
    source = cast(CodedSource, cube.source)
    folder.mkdir(exist_ok=True)
    with progress(f"Saving {cube.name}", len(source.blocks)) as advance:
        for corner in source.blocks:
            current_monitor().check()
            _file_of(folder, corner, source.chunk_shape).write_bytes(source.block_bytes(corner))
            advance()
    # Zarr's own writer would indent this, which can outweigh a small cube's blocks.
    node = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": cube.shape,
        "data_type": cube.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": source.chunk_shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": cube.dtype.type(0).item(),
        "codecs": [BlockCodec(source.codec).to_dict()],
        "dimension_names": ["c", "y", "x"],
        "attributes": {**attributes, KEY: make_record(cube)},
    }
    (folder / "zarr.json").write_text(json.dumps(node), "utf-8")
    add_checksums(folder, [""])


def _file_of(folder: Path, corner: tuple[int, int], block: Shape) -> Path:
    return folder / f"c.0.{corner[0] // block[1]}.{corner[1] // block[2]}"


def _codec_of(entry: Mapping[str, Any], owner: str) -> str:
    version, codec = entry["configuration"]["version"], str(entry["configuration"]["codec"])
    if version != VERSION or codec not in CODECS:
        raise CqmError(
            f"{owner} is coded with {codec!r} in version {version} of the format, which this "
            "napari-cqm does not know. Upgrade napari-cqm."
        )
    if reason := CODECS[codec].why_unavailable():
        raise CqmError(f"{owner} cannot be decoded: {reason}. {INSTALL}")
    return codec
