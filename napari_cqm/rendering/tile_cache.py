"""A source that caches the tiles that a viewer has displayed."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import dask.config
import numpy as np
from dask.system import CPU_COUNT

from napari_cqm.progress import adopt, current_monitor
from napari_cqm.sources import Array, Region, Source
from napari_cqm.sources.cache import CACHE
from napari_cqm.sources.reduced import in_pieces, stored_block
from napari_cqm.sources.regions import intersection, shape_of, within

TILE_SIDE = 256
# Neighbors in a row are read together, up to this many, as files are stored by rows.
_TILES_PER_READ = 8


class CachedSource(Source):
    """`inner`, read in whole tiles that are kept. A tile has one band, or all with `together`.

    Without `keep` the tiles are read anew each time, but still in parallel.
    """

    def __init__(self, inner: Source, *, together: bool = False, keep: bool = True) -> None:
        super().__init__(inner.shape, inner.dtype, bands_together=together, paths=inner.paths)
        self._inner, self._keep = in_pieces(inner), keep
        _, rows, columns = stored_block(inner)
        self._tile = inner.shape[0] if together else 1, _side(rows), _side(columns)

    def _read(self, region: Region) -> Array:
        values = np.empty(shape_of(region), self.dtype)

        def place(index: tuple[int, ...], tile: Array) -> None:
            box = self._box(index, index)
            shared = intersection(box, region)
            values[within(shared, region)] = tile[within(shared, box)]

        def fetch(run: list[tuple[int, ...]]) -> None:
            current_monitor().check()
            box = self._box(run[0], run[-1])
            read = self._inner.read(box)
            for index in run:
                tile = read[within(self._box(index, index), box)].copy()
                if self._keep:
                    CACHE.put(self, index, tile)
                place(index, tile)

        spans = [
            range(part.start // size, math.ceil(part.stop / size))
            for part, size in zip(region, self._tile, strict=True)
        ]
        runs: list[list[tuple[int, ...]]] = []
        for index in itertools.product(*spans):
            if (tile := CACHE.get(self, index)) is not None:
                place(index, tile)
            elif runs and runs[-1][-1] == (*index[:2], index[2] - 1) and index[2] % _TILES_PER_READ:
                runs[-1].append(index)
            else:
                runs.append([index])
        if len(runs) == 1:
            fetch(runs[0])
        elif runs:
            threads = dask.config.get("num_workers", None) or CPU_COUNT
            with ThreadPoolExecutor(
                threads, initializer=adopt, initargs=(current_monitor(),)
            ) as pool:
                list(pool.map(fetch, runs))
        return values

    def _box(self, first: tuple[int, ...], last: tuple[int, ...]) -> Region:
        """The region from one tile to another."""
        bands, rows, columns = (
            slice(start * step, min((end + 1) * step, size))
            for start, end, step, size in zip(first, last, self._tile, self.shape, strict=True)
        )
        return bands, rows, columns


def _side(block: int) -> int:
    """A whole number of stored blocks, so that none is decoded for two tiles."""
    return block * math.ceil(TILE_SIDE / block)
