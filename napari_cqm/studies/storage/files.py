"""Writes that survive a crash or a power cut."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io.files.temporary import flush
from napari_cqm.sources import Array


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Create the file's folder, and turn an OSError into a CqmError."""
    try:
        if not path.parent.is_dir():
            path.parent.mkdir(parents=True, exist_ok=True)
            flush(path.parent.parent)
        yield
    except OSError as error:
        raise CqmError(
            f"{path} cannot be written: {error.strerror or error}. Check that the disk is "
            "connected and has room, and that you may write there."
        ) from None


def write_atomically(path: Path, content: bytes) -> None:
    """Leave either the old file or all of the new one on the disk."""
    temporary = path.with_name(f".{path.name}.part")
    with writing(path):
        try:
            temporary.write_bytes(content)
            flush(temporary)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        flush(path.parent)


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise CqmError(
            f"{path} cannot be read: {error.strerror or error}. Restore it from a copy."
        ) from None


def encode_png(pixels: Array) -> bytes:
    from PIL import Image

    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


def decode_png(content: bytes, path: Path) -> Array:
    from PIL import Image

    try:
        with Image.open(io.BytesIO(content)) as image:
            return np.array(image)
    except (OSError, ValueError, SyntaxError):
        raise CqmError(f"{path} is damaged. Restore it from a copy of the study.") from None
