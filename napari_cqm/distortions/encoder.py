"""Encoding a cube's blocks, and searching for the quantization step that meets a target."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, suppress_notes, warn
from napari_cqm.io.codecs.block import (
    LARGEST_VALUE,
    SMALLEST_SPAN,
    WORKING,
    NotExactError,
    encode_block,
)
from napari_cqm.io.codecs.source import CodedSource, block_shape
from napari_cqm.io.codecs.table import CODECS, available_codecs
from napari_cqm.io.conventions.nodata import with_nodata
from napari_cqm.notes import Note
from napari_cqm.progress import current_monitor
from napari_cqm.scratch import scratch_space
from napari_cqm.sources import Array, ArraySource, Region
from napari_cqm.sources.cache import fits_in_memory
from napari_cqm.sources.masked import storable
from napari_cqm.sources.regions import shape_of
from napari_cqm.tiling import map_tiles
from napari_cqm.tiling.maps import Mosaic
from napari_cqm.tiling.staging import copies_for_pass, sharing
from napari_cqm.values.ranges import extent_of, range_owner, stated_range
from napari_cqm.values.saturation import find_saturation
from napari_cqm.values.validity import Validity, valid_source

_MOST_FILLS = 3
# Under this step, a cube of whole numbers may take fewer bytes without any loss.
_NEARLY_LOSSLESS = 3
# A search of a larger cube starts on a sample: an eighth of it, up to one block, in patches.
_SAMPLED_FROM_VOXELS, _MOST_SAMPLED_VOXELS, _SAMPLED_FRACTION = 2**22, 2**23, 1 / 8
_PATCH_SIDE, _FEWEST_PATCHES = 32, 9
# From this many blocks on, a trial takes long enough to avoid one at some cost in precision.
_MANY_BLOCKS = 64
# The fractions of the blocks after which the step is adjusted to a size.
_ROUND_ENDS, _MOST_FIRST_ROUNDS = (1 / 8, 1 / 4, 1 / 2, 3 / 4, 7 / 8, 15 / 16), 4
# As log ratios of steps. Blocks whose steps differ by more would cost quality.
_NEAR_STEP, _MOST_STEERING = 0.1, 0.5
_MOST_TRIALS = 18
_LONGEST_STRIDE = math.log(16)
_NARROWEST_BRACKET = 1e-4
# Stop once the bracket's two sizes differ by this fraction, or by half the slack.
_SAME_SIZE = 0.005


@dataclass(frozen=True)
class Encoder:
    cube: Cube
    #: The cube with any undeclared fill marked as no-data.
    valid: Cube
    codec: str
    drop_bad_bands: bool = False
    #: Whether another codec may stand in, where this one cannot keep the values exactly.
    any_codec: bool = False
    #: The highest valid value minus the lowest; negative if there is none.
    span: float = 0.0
    #: Each band's level of saturation, if any voxel reaches it.
    saturation: Array | None = None

    def for_lossy_coding(self) -> Self:
        """The encoder, once it has read the cube for its span, fill and saturation."""
        valid, extent = self.cube, extent_of(self.cube)
        for _ in range(_MOST_FILLS):
            fill = extent.fill(zeros=False) if extent.high - extent.low < math.inf else None
            if fill is None or fill.value is None:
                break
            problem = (
                f"{valid.name} {fill.describe()}. That looks like missing data, so it is kept "
                "exactly and left out of the errors."
            )
            warn(Note(problem, "To declare it, set nodata='auto'.", argument="nodata"))
            parent = valid.parent if stated_range(range_owner(valid)) else None
            valid = replace_cube(
                with_nodata(valid, [*valid.nodata_values, fill.value]), parent=parent
            )
            extent = extent_of(valid)
        if max(extent.high, -extent.low) > LARGEST_VALUE:
            problem = (
                f"The values of {valid.name} are too large for lossy coding: the limit is "
                f"±{LARGEST_VALUE:g}."
            )
            raise CqmError(
                Note(problem, "If they mark missing data, set nodata.", argument="nodata")
            )
        [found] = find_saturation([valid])
        levels = found.levels if found.counts.any() else None
        return replace(self, valid=valid, span=extent.high - extent.low, saturation=levels)

    def step_limits(self) -> tuple[float, float]:
        """The finest and the coarsest step that are worth trying."""
        name, span = self.cube.name, self.span or 1.0
        if span < 0:
            raise CqmError(f"{name} has no valid voxel. Check its no-data value and bad bands.")
        if span < SMALLEST_SPAN:
            raise CqmError(f"The values of {name} span less than {SMALLEST_SPAN:g}. Scale them up.")
        return max(span * 2**-24, 0 if self.cube.dtype.kind == "f" else 0.25), span * 64

    def is_nearly_lossless(self, step: float) -> bool:
        return self.cube.dtype.kind != "f" and step < _NEARLY_LOSSLESS

    @property
    def block_grid(self) -> list[int]:
        """The numbers of rows and columns of blocks."""
        sides = zip(self.cube.shape, block_shape(self.cube.shape), strict=True)
        return [math.ceil(size / side) for size, side in sides][1:]

    def encode(self, title: str, step: float = 0.0, max_error: float | None = None) -> CodedSource:
        with self._coding(max_error) as (source, code):
            code(title, step, None)
        return source

    def encode_to_size(
        self, size: float, start: float, slope: float
    ) -> tuple[CodedSource, float, float]:
        """Code the blocks in rounds, adjusting the step so as to end near `size` bytes.

        Only the first round is coded more than once, in search of a step. `slope` is that of the
        size against the step, on log scales. It also gives the single step that would have come
        nearest, and a better slope.
        """
        voxels, limits = math.prod(self.cube.shape), self.step_limits()
        # The R2 sequence spreads each round's blocks evenly over the image.
        rows, columns = np.indices(self.block_grid)
        order = np.argsort((0.75487767 * rows + 0.56984029 * columns) % 1, axis=None)
        first, *rounds = np.split(order, [round(end * len(order)) for end in _ROUND_ENDS])
        title, done, step = f"Compressing {self.cube.name}, part 1 of {len(rounds) + 1}", 0, start
        with self._coding(None) as (source, code):
            excess = math.nan
            for _ in range(_MOST_FIRST_ROUNDS):
                before = step, excess
                done, step = code(title, start, first), start
                excess = math.log(source.coded_bytes * voxels / done / size)
                if step != before[0]:
                    slope = _next_slope(slope, excess - before[1], step / before[0])
                start = _next_step(step, -excess / slope, limits)
                if abs(math.log(start / step)) < _NEAR_STEP:
                    break
            start, bytes_at_start = step, float(source.coded_bytes)
            for number, part in enumerate(rounds, start=2):
                used, expected = source.coded_bytes, bytes_at_start * (voxels - done) / done
                stride = math.log(max(size - used, 1) / expected) / slope
                step = _next_step(start, stride, limits, _MOST_STEERING)
                title = f"Compressing {self.cube.name}, part {number} of {len(rounds) + 1}"
                done += code(title, step, part)
                bytes_at_start += (source.coded_bytes - used) / (step / start) ** slope
        return source, _next_step(start, math.log(size / bytes_at_start) / slope, limits), slope

    @contextmanager
    def _coding(self, max_error: float | None) -> Iterator[tuple[CodedSource, Callable[..., int]]]:
        """An empty source, and a function that codes blocks into it and counts their voxels.

        The blocks of a large cube go to scratch files, which last as long as the result.
        """
        cube, block = self.cube, block_shape(self.cube.shape)
        held: dict[tuple[int, int], bytes | Path] = {}
        # Saving over the original would lose it for good.
        paths = cube.source.paths
        source = CodedSource(self.codec, cube.shape, cube.dtype, block, held, paths=paths)
        fills = () if self.valid is cube else self.valid.nodata_values
        saturation = None if max_error == 0 else self.saturation
        coder = _BlockCoder(
            self.codec, Validity.of(cube), fills, saturation, self.drop_bad_bands, max_error
        )

        def code(title: str, step: float, part: Any) -> int:
            coded = map_tiles(
                partial(coder, step), [cube.source], title=title, tile=block, part=part, threads=1
            )
            held.update(((rows.start, columns.start), data) for (_, rows, columns), data in coded)
            return sum(math.prod(shape_of(region)) for region, _ in coded)

        with sharing(copies_for_pass([cube.source], block)), ExitStack() as stack:
            if not fits_in_memory(cube.source.nbytes):
                scratch = stack.enter_context(scratch_space(0))
                scratch.keep_for(source)
                scratch.path.mkdir()
                coder = replace(coder, folder=scratch.path)
            yield source, code

    def encode_within(self, max_error: float) -> CodedSource:
        """Code within a maximum error, which may be 0."""
        title = f"Compressing {self.cube.name}"
        try:
            return self.encode(title, max_error=max_error)
        except NotExactError as error:
            problem = f"Cannot compress {self.cube.name} without loss: {error}"
        for codec in available_codecs() if self.any_codec else ():
            if self.cube.dtype.name in codec.exact_floats:
                return replace(self, codec=codec.name).encode(title, max_error=max_error)
        advice = "Change the codec, or give a rate, max_error or keep."
        raise NotExactError(Note(problem, advice, argument="codec"))

    def peak_errors(self, source: CodedSource) -> tuple[Array, float]:
        """The map of each pixel's largest error, and its unit. It needs no decoded copy."""
        # Maps are float32, which cannot hold every float64.
        unit = math.ldexp(1, math.frexp(self.span)[1])
        with Mosaic(source.shape[1:]) as mosaic:

            def place(tile: Any) -> None:
                mosaic.put(*tile)

            map_tiles(
                partial(_peak_errors, unit),
                [valid_source(self.valid), source],
                title="Measuring the errors",
                tile=source.chunk_shape,
                threads=1,
                on_result=place,
            )
            errors: Array = mosaic.arrays()["errors"]
        return errors, unit

    def sample(self) -> Self | None:
        """The encoder of a mosaic of evenly spread patches, or None if the cube is small."""
        bands, height, width = self.cube.shape
        voxels = math.prod(self.cube.shape)
        count = min(voxels * _SAMPLED_FRACTION, _MOST_SAMPLED_VOXELS) // (bands * _PATCH_SIDE**2)
        if voxels < _SAMPLED_FROM_VOXELS or count < _FEWEST_PATCHES:
            return None
        down = int(np.clip(round(math.sqrt(count * height / width)), 1, count))
        rows, columns = _patch_indices(height, down), _patch_indices(width, int(count // down))
        values = np.empty((bands, len(rows), len(columns)), self.valid.dtype)
        pick = partial(_pick_pixels, rows, columns)
        for _, (place, part) in map_tiles(pick, [self.valid.source], title="Taking a sample"):
            values[place] = part
        cube = replace_cube(self.valid, source=ArraySource(values), metadata={}, parent=None)
        return replace(self, cube=cube, valid=cube)


@dataclass(frozen=True)
class _BlockCoder:
    """Codes one tile. It is pickled into tasks, so it holds no cube."""

    codec: str
    validity: Validity
    fills: tuple[float, ...]
    saturation: Array | None
    drop_bad_bands: bool
    max_error: float | None
    folder: Path | None = None

    def __call__(self, step: float, region: Region, padded: Region, values: Array) -> bytes | Path:
        top, left, validity = region[1].start, region[2].start, self.validity
        with WORKING.turn(values.size):
            current_monitor().check()
            if self.drop_bad_bands:
                blank = storable((validity.nodata or 0,), values.dtype).sum(dtype=values.dtype)
                values = np.where(validity.good_bands[:, None, None], values, blank)
            invalid, saturated = validity.invalid(values, region[0]), None
            for fill in storable(self.fills, values.dtype):
                invalid |= values == fill
            if self.saturation is not None:
                saturated = (values >= self.saturation[:, None, None]) & ~invalid
            data = encode_block(
                CODECS[self.codec],
                values,
                invalid,
                saturated=saturated,
                corner=(top, left),
                nodata=validity.nodata,
                step=step,
                max_error=self.max_error,
            )
        if self.folder is None:
            return data
        (file := self.folder / f"{top}.{left}").write_bytes(data)
        return file


def _peak_errors(
    unit: float, region: Region, padded: Region, original: Array, decoded: Array
) -> Any:
    errors = np.full(original.shape[1:], np.nan)
    with np.errstate(invalid="ignore", over="ignore"):
        for plane, coded in zip(original, decoded, strict=True):
            np.fmax(errors, np.abs(plane.astype(np.float64) - coded), out=errors)
        return region, {"errors": (errors / unit).astype(np.float32)}


def _patch_indices(size: int, count: int) -> Array:
    centers = ((np.arange(count) + 0.5) * size / count).astype(int)
    return np.unique((centers[:, None] + np.arange(_PATCH_SIDE) - _PATCH_SIDE // 2) % size)


def _pick_pixels(
    rows: Array, columns: Array, region: Region, padded: Region, values: Array
) -> tuple[tuple[slice, ...], Array]:
    y, x = (
        slice(*np.searchsorted(indices, [part.start, part.stop]))
        for indices, part in ((rows, region[1]), (columns, region[2]))
    )
    picked = values[:, rows[y, None] - region[1].start, columns[x] - region[2].start]
    return (slice(None), y, x), picked


class StepTrial(NamedTuple):
    step: float
    source: CodedSource
    #: The excess over the target, roughly as a log ratio. At most 0 meets the target.
    excess: float
    #: What the caller measured on the way.
    outcome: Any = None


def search_step(
    encoder: Encoder,
    attempt: Callable[[Encoder, str, float], StepTrial],
    start: float,
    limits: tuple[float, float],
    *,
    slope: float,
    slack: float,
    wide_slack: float,
    size: float | None = None,
) -> StepTrial:
    """The trial that meets the request most narrowly, or else the last one.

    `slope` is a guess at how the excess grows with the step's logarithm. The search ends once the
    excess lies within `slack` under 0. A large cube's search starts from the result on a sample,
    and ends within `wide_slack`, or twice that with many blocks, since each trial is dear. If the
    target is a `size` in bytes, one pass over many blocks is steered to it first.
    """

    def search(each: Encoder, subject: str) -> tuple[StepTrial, float]:
        titles = (f"Compressing {subject}, trial {number}" for number in itertools.count(1))
        first = min(max(start, limits[0]), limits[1])
        return _find_root(
            lambda step: attempt(each, next(titles), step), first, limits, slope, slack
        )

    if sample := encoder.sample():
        slack = wide_slack
        # A sample may be too small for a measure, or have no valid voxel.
        with suppress(CqmError), suppress_notes():
            trial, found = search(sample, f"a sample of {encoder.cube.name}")
            if abs(trial.excess) < _LONGEST_STRIDE / 4:
                slope *= min(max(found / slope, 1 / 3), 3)
                start = trial.step * math.exp((-slack / 2 - trial.excess) / slope)
    if math.prod(encoder.block_grid) >= _MANY_BLOCKS:
        slack = 2 * wide_slack
        if size and limits[0] < start < limits[1]:
            source, start, slope = encoder.encode_to_size(size * math.exp(-slack / 3), start, slope)
            if -slack <= (excess := math.log(source.coded_bytes / size)) <= 0:
                return StepTrial(start, source, excess)
            del source
    return search(encoder, encoder.cube.name)[0]


def _find_root(
    attempt: Callable[[float], StepTrial],
    start: float,
    limits: tuple[float, float],
    slope: float,
    slack: float,
) -> tuple[StepTrial, float]:
    """Follow the secant until the target is bracketed, and then false position.

    It gives the last slope too.
    """
    passed: StepTrial | None = None
    failed: StepTrial | None = None
    trial, streak = attempt(start), 0
    for _ in range(_MOST_TRIALS):
        passed, failed = (trial, failed) if trial.excess <= 0 else (passed, trial)
        if passed and passed.excess >= -slack:
            break
        if passed and failed:
            width = math.log(failed.step / passed.step)
            sizes = sorted(each.source.coded_bytes for each in (passed, failed))
            gain = math.log(sizes[1] / sizes[0])
            if abs(width) < _NARROWEST_BRACKET or gain < max(slack / 2, _SAME_SIZE):
                break
            fraction = (-slack / 2 - passed.excess) / (failed.excess - passed.excess)
            # Fall back on bisection, as false position is slow on a convex curve.
            fraction = min(max(fraction, 0.02), 0.98) if streak < 2 and fraction > 0 else 0.5
            step = passed.step * math.exp(fraction * width)
        else:
            step = _next_step(trial.step, (-slack / 2 - trial.excess) / slope, limits)
            if step == trial.step:
                break
        before, trial = trial, attempt(step)
        streak = streak + 1 if (before.excess <= 0) == (trial.excess <= 0) else 0
        slope = _next_slope(slope, trial.excess - before.excess, trial.step / before.step)
    return (trial if trial.excess <= 0 or passed is None else passed), slope


def _next_step(
    step: float, stride: float, limits: tuple[float, float], longest: float = _LONGEST_STRIDE
) -> float:
    return min(max(step * math.exp(min(max(stride, -longest), longest)), limits[0]), limits[1])


def _next_slope(slope: float, rise: float, step_ratio: float) -> float:
    """The secant's slope, unless it is far flatter than the last or has the wrong sign."""
    secant = rise / math.log(step_ratio)
    return secant if math.isfinite(secant) and secant / slope > 0.25 else slope / 4
