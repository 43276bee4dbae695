"""Checks on a pair, from statistics that its pass gathers: coverage, fill, units and alignment."""

from typing import NamedTuple

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.compiled.blocks import Block, block_of, row_of
from napari_cqm.compiled.vectors import prefetch
from napari_cqm.errors import CqmError, warn
from napari_cqm.metadata.data_range import Basis, RangeOrigin
from napari_cqm.notes import Note
from napari_cqm.pairs.misalignment import (
    GridSample,
    find_mismatch,
    is_clearly_aligned,
    sample_grids,
)
from napari_cqm.pairs.overlap import Overlap
from napari_cqm.pairs.pair import ALIGN_ADVICE, Pair, distinct_names
from napari_cqm.pairs.tile import PairTile
from napari_cqm.sources import Array, Shape
from napari_cqm.text import count_of, percent
from napari_cqm.values.fill import find_fill, sample_grid
from napari_cqm.values.ranges import DARKEST_REFLECTANCE, range_owner, ratio

#: A test that has less than this fraction of the reference's valid voxels has lost data.
MIN_COVERAGE = 0.99
_WARNING_COVERAGE = 0.5
_CHOSEN_RANGES = (RangeOrigin.CALLER, RangeOrigin.PROTOCOL)


class PairStatistics(NamedTuple):
    """Each tuple has a value for the reference and one for the test, in the reference's units."""

    #: Voxels of the selected pixels: valid in both cubes, and the rest.
    valid: int
    invalid: int
    #: Those of the rest that the test should have had.
    lost: int
    totals: tuple[float, ...]
    lows: tuple[float, ...]
    highs: tuple[float, ...]
    #: (cube, band, pixel): an even sample of the selected pixels.
    samples: Array
    #: The number of pixels in tiles that may be misaligned, and samples of those tiles.
    suspect_pixels: int
    grids: list[GridSample]

    @classmethod
    def of(cls, tile: PairTile, shape: Shape) -> "PairStatistics":
        # Every call of NumPy is slow here, as the tile has just flushed the processor's caches.
        pixels = int(np.count_nonzero(tile.selected))
        voxels = pixels * len(tile.reference)
        valid = int(tile.valid_bands[tile.selected].sum()) if tile.has_nan else voxels
        first, second = tile.summaries
        # The summaries include the halo, which is close enough for a twofold test.
        scale = tile.selected.size * len(tile.reference) / tile.reference.size
        totals = first.total * scale, second.total * scale
        blocks, grid = (
            (block_of(tile.reference), block_of(tile.test)),
            sample_grid(tile.region, shape),
        )
        ys, xs = (range(c.start, c.stop)[g] for c, g in zip(tile.core[1:], grid, strict=True))
        samples = np.empty((2, len(tile.reference), len(ys) * len(xs)), tile.reference.dtype)
        _gather(blocks, (ys.start, ys.stop, ys.step, xs.start, xs.stop, xs.step), samples)
        if pixels < tile.selected.size:
            samples = samples[..., tile.selected[grid].ravel()]
        suspect, grids = 0, []
        if not is_clearly_aligned(*blocks, tile.core):
            pair = tile.reference[tile.core], tile.test[tile.core]
            suspect, grids = tile.selected.size, sample_grids(pair, tile.region, shape)
        counts = valid, voxels - valid, tile.lost_voxels
        extremes = (first.low, second.low), (first.high, second.high)
        return cls(*counts, totals, *extremes, samples, suspect, grids)

    @classmethod
    def combine(cls, parts: list["PairStatistics"]) -> "PairStatistics":
        if len(parts) == 1:
            return parts[0]
        valid, invalid, lost, totals, lows, highs, samples, suspect, grids = zip(
            *parts, strict=True
        )
        return cls(
            sum(valid),
            sum(invalid),
            sum(lost),
            tuple(map(sum, zip(*totals, strict=True))),
            tuple(map(min, zip(*lows, strict=True))),
            tuple(map(max, zip(*highs, strict=True))),
            np.concatenate(samples, axis=-1),
            sum(suspect),
            [sample for part in grids for sample in part],
        )

    @property
    def coverage(self) -> float:
        return self.valid / (self.valid + self.lost)

    def check(self, pair: Pair, *, masked: bool) -> None:
        """Refuse a pair with nothing to score, and warn of one whose score may mislead."""
        first, second = distinct_names(pair.reference, pair.test)
        if not self.valid:
            where = " inside the mask" if masked else ""
            raise CqmError(
                f"{first} and {second} have no voxel{where} that is valid in both: all are NaN, "
                "infinite, no-data or in a bad band. Check nodata and the bad-band list."
            )
        if not self._warn_of_fill(pair, masked):
            _warn_of_tiny_floats(pair)
            self._warn_of_stale_range(pair)
            self._warn_of_units(pair)
        self._warn_of_mismatch(pair, masked)

    def left_out_notes(self, pair: Pair) -> list[Note]:
        """Notes on the voxels that the test has lost, and on the other invalid ones."""
        notes = []
        if self.coverage < MIN_COVERAGE:
            problem = (
                f"{pair.test.name} lacks {percent(1 - self.coverage)} of the voxels that are valid "
                "in the reference. The score covers only the rest."
            )
            notes.append(coverage_note(problem, self.coverage))
        bad_bands, voxels = int(np.count_nonzero(~pair.good_bands)), self.valid + self.invalid
        missing = self.invalid - bad_bands * voxels // pair.reference.shape[0]
        missing -= self.lost if self.coverage < MIN_COVERAGE else 0
        parts = [count_of(bad_bands, "bad band")] if bad_bands else []
        if missing:
            aligned = Overlap.of(pair.test).originals
            cause = "are missing or outside the overlap" if aligned else "are missing"
            parts.append(f"the {percent(missing / voxels)} of voxels that {cause}")
        if parts:
            notes.append(Note(f"The score leaves out {' and '.join(parts)}.", kind="left_out"))
        return notes

    def _warn_of_mismatch(self, pair: Pair, masked: bool) -> None:
        shape = pair.reference.shape
        grids = self.grids if 2 * self.suspect_pixels >= shape[1] * shape[2] else []
        if (found := find_mismatch(grids, shape, self.samples)) is None:
            return
        names = " and ".join(distinct_names(pair.reference, pair.test))
        if found.transform:
            problem = f"{names} seem misaligned: the test looks {found.transform}."
            warn(Note(problem, ALIGN_ADVICE, argument="align"))
        # The grids cover the whole image, and what lies outside a mask may be anything.
        elif not masked and range_owner(pair.reference) is not range_owner(pair.test):
            problem = f"{names} seem to be different scenes: their details do not match."
            warn(Note(problem, "Check the pairing.", kind="unrelated"))

    def _warn_of_fill(self, pair: Pair, masked: bool) -> bool:
        found = False
        for index, cube in enumerate((pair.reference, pair.test)):
            # A derived cube has its parent's fill, which is the one to declare.
            if index and cube.parent is not None and found:
                continue
            scale = pair.test_range / pair.data_range if index else 1
            extremes: tuple[float, ...] = (self.lows[index] * scale, self.highs[index] * scale)
            if masked:
                # Outside the mask, a fill does harm only if it is mistaken for the range.
                guessed = pair.reference_range.origin is RangeOrigin.LARGEST_VALUE
                extremes = extremes[1:] if guessed else ()
            original = not index and "path" in cube.metadata and "history" not in cube.metadata
            if fill := find_fill(self.samples[index] * scale, extremes, zeros=original):
                found = True
                problem = (
                    f"{cube.name} {fill.describe()}. That looks like missing data, but it is "
                    "included in the score."
                )
                warn(Note(problem, "To leave it out, set nodata='auto'.", argument="nodata"))
        return found

    def _warn_of_stale_range(self, pair: Pair) -> None:
        """xarray and ENVI keep a declared range when the values are divided by it."""
        value, origin = pair.reference_range
        declared = origin.basis == Basis.DECLARED and origin not in _CHOSEN_RANGES
        is_float = range_owner(pair.reference).dtype.kind == "f"
        if declared and is_float and value >= 255 and DARKEST_REFLECTANCE < max(self.highs) <= 2:
            problem = (
                f"{pair.reference.name} declares a range of {value:g}, but its largest value is "
                f"{self.highs[0]:.3g}."
            )
            advice = "If it was divided by that range already, set data_range=1."
            warn(Note(problem, advice, kind="stale_range", argument="data_range"))

    def _warn_of_units(self, pair: Pair) -> None:
        # The mean of signed values may be near 0 whatever their scale.
        signed = any(-low > high / 2 for low, high in zip(self.lows, self.highs, strict=True))
        levels = [abs(total) for total in self.totals]
        if signed and min(self.highs) > 0:
            levels = np.nansum(np.abs(self.samples), (1, 2), float).tolist()
        apart = ratio(*levels)
        if apart > pair.tolerated_ratio:
            times = f"{apart:.3g} times" if np.isfinite(apart) else "without limit"
            problem = (
                f"The scaled means of {pair.reference.name} and {pair.test.name} differ {times}, "
                "so their units may differ."
            )
            advice = "If so, give each its own data_range, or pass data_range=(reference, test)."
            warn(Note(problem, advice, kind="units", argument="data_range"))


@kernel
def _gather(cubes: tuple[Block, Block], grid: tuple[int, ...], samples: Array) -> None:
    """Copy the spectra on a grid: (start, stop, step) along y, then along x."""
    for cube in range(2):
        for band in range(cubes[cube].bands):
            index = 0
            for y in range(grid[0], grid[1], grid[2]):
                row = row_of(cubes[cube], band, y)
                upcoming = row_of(cubes[cube], band + 1, y)
                for x in range(grid[3], grid[4], grid[5]):
                    prefetch(upcoming, x)
                    samples[cube, band, index] = row[x]
                    index += 1


def coverage_note(problem: str, coverage: float) -> Note:
    """A note on lost data. If most of the data is lost, it is also issued as a warning."""
    note = Note(problem, kind="coverage")
    if coverage < _WARNING_COVERAGE:
        warn(note)
    return note


def _warn_of_tiny_floats(pair: Pair) -> None:
    value, origin = pair.reference_range
    if origin is RangeOrigin.LARGEST_VALUE and value <= DARKEST_REFLECTANCE:
        problem = (
            f"{pair.reference.name} declares no range and is too dark for a range of 1, so its "
            f"largest value, {value:g}, was used."
        )
        advice = "If its values are on 0..1, set data_range=1."
        warn(Note(problem, advice, kind="guessed_range", argument="data_range"))
