"""One pass that codes every block of a cube."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.io.codecs.block import WORKING, encode_block
from napari_cqm.io.codecs.source import CodedSource, block_shape
from napari_cqm.io.codecs.table import CODECS
from napari_cqm.progress import current_monitor
from napari_cqm.scratch import scratch_space
from napari_cqm.sources import Array, Region
from napari_cqm.sources.cache import fits_in_memory
from napari_cqm.sources.masked import storable
from napari_cqm.tiling import map_tiles
from napari_cqm.values.validity import Validity


@dataclass(frozen=True)
class Encoder:
    cube: Cube
    codec: str
    drop_bad_bands: bool = False

    def encode(self, title: str, step: float = 0.0, max_error: float | None = None) -> CodedSource:
        """The blocks of a large cube go to scratch files, which last as long as the result."""
        cube, block = self.cube, block_shape(self.cube.shape)
        blocks: dict[tuple[int, int], bytes | Path] = {}
        # Saving over the original would lose it for good.
        paths = cube.source.paths
        source = CodedSource(self.codec, cube.shape, cube.dtype, block, blocks, paths=paths)
        code = partial(_code, self.codec, Validity.of(cube), self.drop_bad_bands, step, max_error)
        folder = None
        with ExitStack() as stack:
            if not fits_in_memory(cube.source.nbytes):
                scratch = stack.enter_context(scratch_space(0))
                scratch.keep_for(source)
                (folder := scratch.path).mkdir()
            coded = map_tiles(
                partial(code, folder), [cube.source], title=title, tile=block, threads=1
            )
        blocks.update(((rows.start, columns.start), held) for (_, rows, columns), held in coded)
        return source


def _code(
    codec: str,
    validity: Validity,
    drop_bad_bands: bool,
    step: float,
    max_error: float | None,
    folder: Path | None,
    wanted: Region,
    given: Region,
    values: Array,
) -> bytes | Path:
    top, left = wanted[1].start, wanted[2].start
    with WORKING:
        current_monitor().check()
        if drop_bad_bands:
            blank = storable((validity.nodata or 0,), values.dtype).sum(dtype=values.dtype)
            values = np.where(validity.good_bands[:, None, None], values, blank)
        data = encode_block(
            CODECS[codec],
            values,
            validity.invalid(values, wanted[0]),
            corner=(top, left),
            nodata=validity.nodata,
            step=step,
            max_error=max_error,
        )
    if folder is None:
        return data
    (file := folder / f"{top}.{left}").write_bytes(data)
    return file
