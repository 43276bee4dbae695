"""NumPy's npy and npz. Only the headers are parsed, so no pickle can be loaded."""

import struct
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from napari_cqm.io.conventions.coordinates import Variable
from napari_cqm.io.conventions.metadata import ReadResult
from napari_cqm.io.conventions.variables import find_cube
from napari_cqm.io.files.compressed import PIECE_BYTES, CompressedArray
from napari_cqm.io.files.paths import NotACubeError, first_bytes
from napari_cqm.io.files.stored import RawArray, StoredArray, check_length

_ZIP_HEADER = struct.Struct("<26xHH")


def read(path: Path, variable: str | None) -> ReadResult:
    if first_bytes(path, 6) != np.lib.format.MAGIC_PREFIX:
        with zipfile.ZipFile(path) as archive:
            members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
            variables = [_member(path, archive, member) for member in members]
        return find_cube(path, variables, variable)
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        if dtype.hasobject:
            raise NotACubeError(
                f"{path} holds pickled Python objects, which are never loaded. Save the cube as "
                "an array of numbers."
            )
        return ReadResult(RawArray(path, shape, dtype, file.tell(), fortran=fortran))


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    if np.lib.format.read_magic(file) == (1, 0):
        header = np.lib.format.read_array_header_1_0(file)
    else:
        header = np.lib.format.read_array_header_2_0(file)
    if min(header[0], default=0) < 0:
        raise ValueError(f"its shape is {header[0]}")
    return header


def _member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Variable:
    with archive.open(member) as file:
        shape, fortran, dtype = _header(file)
        offset = file.tell()
        text = None
        if dtype.kind == "U" and not shape and dtype.itemsize < 2**16:
            text = str(np.frombuffer(file.read(dtype.itemsize), dtype)[0])
    name = member.filename.removesuffix(".npy")
    if dtype.kind not in "biuf":
        kind = "pickled objects, which are never loaded" if dtype.hasobject else dtype.name
        return Variable(name, shape, kind, text=text)
    opener = partial(_array, path, member, shape or (1,), dtype, offset, fortran)
    return Variable(name, shape, dtype.name, opener)


def _array(
    path: Path,
    member: zipfile.ZipInfo,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    offset: int,
    fortran: bool,
) -> StoredArray:
    pieces = partial(_pieces, path, member.filename)
    packed = CompressedArray(path, pieces, shape, dtype, offset, fortran=fortran)
    check_length(path, member.file_size, offset + packed.nbytes)
    if member.compress_type != zipfile.ZIP_STORED:
        return packed
    with path.open("rb") as file:
        file.seek(member.header_offset)
        name_and_extras = sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size)))
        return RawArray(path, shape, dtype, file.tell() + name_and_extras + offset, fortran=fortran)


def _pieces(path: Path, name: str) -> Iterator[bytes]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        yield from iter(partial(file.read, PIECE_BYTES), b"")
