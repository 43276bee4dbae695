"""Reading ENVI files."""

import gzip
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from napari_cqm.errors import CqmError, warn
from napari_cqm.io.conventions.metadata import ReadResult
from napari_cqm.io.files.compressed import BEST_DEFLATE_RATIO, PIECE_BYTES, CompressedArray
from napari_cqm.io.files.paths import NotACubeError, check_readable, first_bytes, fold_case, reading
from napari_cqm.io.files.stored import RawArray, StoredArray, check_length
from napari_cqm.io.formats import TIFF
from napari_cqm.io.formats.envi.files import (
    data_beside,
    describes_tiff,
    has_data_suffix,
    header_beside,
    looks_like_header,
)
from napari_cqm.io.formats.envi.header import Layout, header_layout, header_metadata, read_fields
from napari_cqm.notes import Note
from napari_cqm.text import list_of

_GZIP_SIGNATURE = b"\x1f\x8b\x08"


def read(path: Path, variable: str | None) -> ReadResult:
    is_header = path.suffix.lower() == ".hdr" or looks_like_header(first_bytes(path, 512))
    header = path if is_header else header_beside(path)
    if header is None:
        raise NotACubeError(
            f"{path} has no ENVI header beside it. Put {path.stem}.hdr in the same folder."
        )
    fields = read_fields(header)
    if is_header and (tiff := _described_tiff(header, fields)):
        return TIFF.reader()(tiff, variable)
    layout = header_layout(fields, str(header))
    data = _data_file(header, layout, fields.get("data file", "")) if is_header else path
    check_readable(data)
    array = _array(data, layout)
    array.paths = (data, header)
    band, y, x = (layout.order.index(letter) for letter in "byx")
    return ReadResult(array, header_metadata(fields, str(header)), (band, y, x), fixed=True)


def _described_tiff(header: Path, fields: dict[str, str]) -> Path | None:
    """The TIFF that the header belongs to, if ENVI kept the values in one."""
    names = {fold_case(header.stem + suffix) for suffix in ("", *TIFF.suffixes)}
    files = [file for file in header.parent.iterdir() if fold_case(file.name) in names]
    tiffs = [file for file in files if file.suffix.lower() in TIFF.suffixes]
    return tiffs[0] if tiffs and describes_tiff(header, fields) else None


def _data_file(header: Path, layout: Layout, named: str) -> Path:
    files = data_beside(header)
    if not files and (name := named.replace("\\", "/").rpartition("/")[2]):
        files = [
            file for file in header.parent.iterdir() if fold_case(file.name) == fold_case(name)
        ]
    if not files:
        raise CqmError(
            f"The data file of {header} is missing. Put it in the same folder, under a name such "
            f"as {header.stem}.img."
        )
    fitting = [file for file in files if file.stat().st_size == layout.length] or files
    fitting = [file for file in fitting if has_data_suffix(file, header)] or fitting
    if len(fitting) > 1:
        raise CqmError(
            f"{header} could describe any of {list_of(file.name for file in fitting)}. Open the "
            "data file that you want, rather than the header."
        )
    return fitting[0]


def _array(data: Path, layout: Layout) -> StoredArray:
    length, needed = data.stat().st_size, layout.length
    array: StoredArray
    # The header's flag is unreliable, as gzip and gunzip do not update it.
    if first_bytes(data, 3) == _GZIP_SIGNATURE and (layout.compressed or length != needed):
        length = _unpacked_length(data, needed)
        array = CompressedArray(
            data, partial(_pieces, data), layout.shape, layout.dtype, layout.offset
        )
    else:
        array = RawArray(data, layout.shape, layout.dtype, layout.offset)
    if length > needed:
        problem = (
            f"{data} is longer than its header says: {length:,} bytes, not {needed:,}. The rest "
            "is ignored."
        )
        warn(Note(problem, "Check the header's sizes, data type and offset.", kind="file_size"))
    return array


def _unpacked_length(data: Path, needed: int) -> int:
    packed = data.stat().st_size
    if needed > packed * BEST_DEFLATE_RATIO:
        check_length(data, packed, needed)
    with reading(data, "gzip"), data.open("rb") as file:
        file.seek(-4, 2)
        if int.from_bytes(file.read(), "little") == needed % 2**32:
            return needed
        # The trailer covers only the last part of a stream with several, so count.
        length = sum(map(len, _pieces(data)))
    check_length(data, length, needed)
    return length


def _pieces(data: Path) -> Iterator[bytes]:
    with gzip.open(data) as file:
        yield from iter(partial(file.read, PIECE_BYTES), b"")
