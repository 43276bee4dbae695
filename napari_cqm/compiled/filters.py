"""Separable filters on the planes of a tile."""

from typing import Any

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.compiled.blocks import Block, block_of, has_contiguous_rows, reflect, row_of
from napari_cqm.compiled.vectors import FLOATS, advance, load, start_of, store_until
from napari_cqm.sources import Array


def correlate_separable(
    values: Array, down: Array, across: Array, core: tuple[slice, ...]
) -> Array:
    """Each float plane, correlated with symmetric taps of odd length and mirrored at its edges.

    The result covers the rows and columns of `core`, so little is spent on a halo. It has the
    planes' dtype, but the sums are float64.
    """
    if not has_contiguous_rows(values):
        values = np.array(values, order="C")
    top, left = (part.indices(size)[0] for part, size in zip(core, values.shape[1:], strict=True))
    out = np.empty(values[:, *core].shape, values.dtype)
    line = np.zeros(values.shape[2] + len(across) + FLOATS)
    halves = down[len(down) // 2 :], across[len(across) // 2 :]
    _filter(block_of(values), *halves, top, left, line, block_of(out))
    return out


@kernel
def _filter(
    values: Block, down: Array, across: Array, top: int, left: int, scratch: Array, out: Block
) -> None:
    """The taps start at the middle one. `scratch` holds a row with its margins."""
    height, width = values.height, values.width
    line: Any = advance(start_of(scratch), len(across))
    for band in range(out.bands):
        for y in range(top, top + out.height):
            row, tap = row_of(values, band, y), down[0]
            for x in range(width):
                line[x] = tap * row[x]
            for step in range(1, len(down)):
                above = row_of(values, band, reflect(y - step, height))
                below, tap = row_of(values, band, reflect(y + step, height)), down[step]
                for x in range(width):
                    line[x] += tap * (np.float64(above[x]) + below[x])
            for step in range(len(across) - 1):
                line[-1 - step] = line[reflect(-1 - step, width)]
                line[width + step] = line[reflect(width + step, width)]
            for x in range(left, left + out.width, FLOATS):
                total = across[0] * load(line, x)
                for step in range(1, len(across)):
                    total = total + across[step] * (load(line, x - step) + load(line, x + step))
                store_until(row_of(out, band, y - top), x - left, out.width, total)
