"""Encoding a cube's blocks, and searching for the quantization step that meets a target."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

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

_MOST_TRIALS = 18
_LONGEST_STRIDE = math.log(16)
_NARROWEST_BRACKET = 1e-4
# Stop once the bracket's two sizes are this close.
_SAME_SIZE = 0.995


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
        code = partial(
            _encode_tile, self.codec, Validity.of(cube), self.drop_bad_bands, step, max_error
        )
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


def _encode_tile(
    codec: str,
    validity: Validity,
    drop_bad_bands: bool,
    step: float,
    max_error: float | None,
    folder: Path | None,
    region: Region,
    padded: Region,
    values: Array,
) -> bytes | Path:
    top, left = region[1].start, region[2].start
    with WORKING:
        current_monitor().check()
        if drop_bad_bands:
            blank = storable((validity.nodata or 0,), values.dtype).sum(dtype=values.dtype)
            values = np.where(validity.good_bands[:, None, None], values, blank)
        data = encode_block(
            CODECS[codec],
            values,
            validity.invalid(values, region[0]),
            corner=(top, left),
            nodata=validity.nodata,
            step=step,
            max_error=max_error,
        )
    if folder is None:
        return data
    (file := folder / f"{top}.{left}").write_bytes(data)
    return file


class Trial(NamedTuple):
    step: float
    source: CodedSource
    #: The excess over the target, roughly as a log ratio. At most 0 meets the target.
    excess: float
    scores: dict[str, float]


def search_step(
    attempt: Callable[[float], Trial],
    start: float,
    limits: tuple[float, float],
    *,
    slope: float,
    slack: float,
) -> Trial:
    """The trial that meets the request most narrowly, or else the last one.

    `slope` is a guess at how the excess grows with the step's logarithm. The search ends once the
    excess lies within `slack` under 0. Until the request is bracketed it follows the secant, and
    then it uses false position.
    """
    passed: Trial | None = None
    failed: Trial | None = None
    trial, streak = attempt(start), 0
    for _ in range(_MOST_TRIALS):
        passed, failed = (trial, failed) if trial.excess <= 0 else (passed, trial)
        if passed and passed.excess >= -slack:
            break
        if passed and failed:
            width = math.log(failed.step / passed.step)
            sizes = sorted(each.source.coded_bytes for each in (passed, failed))
            if abs(width) < _NARROWEST_BRACKET or sizes[0] > _SAME_SIZE * sizes[1]:
                break
            fraction = (-slack / 2 - passed.excess) / (failed.excess - passed.excess)
            # Fall back on bisection, as false position is slow on a convex curve.
            fraction = min(max(fraction, 0.02), 0.98) if streak < 2 and fraction > 0 else 0.5
            step = passed.step * math.exp(fraction * width)
        else:
            stride = (-slack / 2 - trial.excess) / slope
            step = trial.step * math.exp(min(max(stride, -_LONGEST_STRIDE), _LONGEST_STRIDE))
            step = min(max(step, limits[0]), limits[1])
            if step == trial.step:
                break
        before, trial = trial, attempt(step)
        streak = streak + 1 if (before.excess <= 0) == (trial.excess <= 0) else 0
        secant = (trial.excess - before.excess) / math.log(trial.step / before.step)
        slope = secant if math.isfinite(secant) and secant / slope > 0.25 else slope / 4
    return trial if trial.excess <= 0 or passed is None else passed
