"""Arrays inside one compressed stream, which can only be read from its start."""

import threading
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from napari_cqm.io.files.stored import Box, LoadedArray, RawArray, StoredArray, check_length
from napari_cqm.progress import current_monitor
from napari_cqm.scratch import scratch_space
from napari_cqm.sources import Array
from napari_cqm.sources.cache import fits_in_memory

PIECE_BYTES = 2**22
#: Deflate cannot shrink anything by more than this factor.
BEST_DEFLATE_RATIO = 1032


class CompressedArray(StoredArray):
    """Unpacked on first use: into memory if it is small, and else into a scratch file.

    `pieces` is a picklable generator function that yields the unpacked stream.
    """

    def __init__(
        self,
        path: Path,
        pieces: Callable[[], Any],
        shape: tuple[int, ...],
        dtype: npt.DTypeLike,
        offset: int = 0,
        *,
        fortran: bool = False,
    ) -> None:
        super().__init__(path, shape, dtype)
        self._pieces, self._offset, self._fortran = pieces, offset, fortran
        self.fastest_axis = 0 if fortran else len(shape) - 1
        self._unpacked: StoredArray | None = None
        self._unpacking = threading.Lock()

    def _read(self, box: Box) -> Array:
        with self._unpacking:
            if self._unpacked is None:
                small = fits_in_memory(self.nbytes)
                self._unpacked = self._in_memory() if small else self._in_scratch_file()
        return self._unpacked.read(box)

    def _checked_pieces(self) -> Iterator[bytes]:
        length, needed = 0, self._offset + self.nbytes
        with closing(self._pieces()) as pieces:
            # Going on to the end makes the decoder test its checksum.
            for piece in pieces:
                current_monitor().check()
                yield piece[max(self._offset - length, 0) : max(needed - length, 0)]
                length += len(piece)
                if length > needed + PIECE_BYTES:
                    break
        check_length(self.path, length, needed)

    def _in_memory(self) -> StoredArray:
        values = np.frombuffer(b"".join(self._checked_pieces()), self.dtype)
        return LoadedArray(
            self.path, values.reshape(self.shape, order="F" if self._fortran else "C")
        )

    def _in_scratch_file(self) -> StoredArray:
        with scratch_space(self.nbytes) as scratch:
            with scratch.path.open("wb") as file:
                file.writelines(self._checked_pieces())
            array = RawArray(scratch.path, self.shape, self.dtype, fortran=self._fortran)
            scratch.keep_for(array)
        return array

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_unpacked": None, "_unpacking": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _unpacking=threading.Lock())
