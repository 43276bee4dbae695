"""What a pass learns of the pair itself, and the warnings that follow from it."""

from typing import NamedTuple

import numpy as np

from napari_cqm.errors import CqmError, warn
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.notes import Note
from napari_cqm.pairs.misalignment import Piece, find_misalignment, is_plainly_in_line, pieces_of
from napari_cqm.pairs.pair import ALIGN_ADVICE, Pair, told_apart
from napari_cqm.pairs.tile import PairTile
from napari_cqm.sources import Array, Shape
from napari_cqm.values.fill import find_fill, sample_grid
from napari_cqm.values.ranges import ratio


class Census(NamedTuple):
    """Each array has a row for the reference and one for the test, in the reference's units."""

    #: Voxels of the selected pixels.
    valid: int
    invalid: int
    totals: Array
    lows: Array
    highs: Array
    #: (cube, band, pixel): an even sample of the selected pixels.
    samples: Array
    #: How many pixels lie in tiles that may be out of line, and samples of those tiles.
    in_doubt: int
    pieces: list[Piece]

    @classmethod
    def of(cls, tile: PairTile, shape: Shape) -> "Census":
        voxels = int(np.count_nonzero(tile.selected)) * len(tile.reference)
        valid = int(tile.valid_bands[tile.selected].sum()) if tile.has_nan else voxels
        lows, highs, totals, _ = np.array(tile.summaries).T
        # The summaries take in the halo too, which is close enough for a twofold test.
        totals *= tile.reference[tile.core].size / tile.reference.size
        grid = sample_grid(tile.region, shape)
        pair, chosen = (tile.reference[tile.core], tile.test[tile.core]), tile.selected[grid]
        samples = np.array([values[:, *grid] for values in pair]).reshape(2, len(pair[0]), -1)
        if not chosen.all():
            samples = samples[..., chosen.ravel()]
        with np.errstate(over="ignore"):
            in_doubt = 0 if is_plainly_in_line(*pair) else tile.selected.size
        pieces = pieces_of(pair, tile.region, shape) if in_doubt else []
        return cls(valid, voxels - valid, totals, lows, highs, samples, in_doubt, pieces)

    @classmethod
    def added(cls, parts: list["Census"]) -> "Census":
        if len(parts) == 1:
            return parts[0]
        valid, invalid, totals, lows, highs, samples, in_doubt, pieces = zip(*parts, strict=True)
        extremes = np.min(lows, axis=0), np.max(highs, axis=0)
        return cls(
            sum(valid),
            sum(invalid),
            np.sum(totals, 0),
            *extremes,
            np.concatenate(samples, -1),
            sum(in_doubt),
            [piece for part in pieces for piece in part],
        )

    def check(self, pair: Pair, *, masked: bool) -> None:
        """Refuse a pair with nothing to score, and warn of one whose score may mislead."""
        if not self.valid:
            where = " inside the mask" if masked else ""
            raise CqmError(
                f"{_names(pair)} have no voxel{where} that is valid in both: all are NaN, "
                "infinite, no-data or in a bad band. Check nodata and the bad-band list."
            )
        if not self._warn_of_fill(pair, masked):
            self._warn_of_units(pair)
        shape = pair.reference.shape
        pieces = self.pieces if 2 * self.in_doubt >= shape[1] * shape[2] else []
        if how := find_misalignment(pieces, shape, self.samples):
            first, second = told_apart(pair.reference, pair.test)
            problem = f"{first} and {second} seem out of line: the test looks {how}."
            warn(Note(problem, ALIGN_ADVICE, argument="align"))

    def _warn_of_fill(self, pair: Pair, masked: bool) -> bool:
        found = False
        for index, cube in enumerate((pair.reference, pair.test)):
            # A derived cube has its parent's fill, which is the one to declare.
            if index and cube.parent is not None and found:
                continue
            scale = pair.test_range / pair.data_range if index else 1
            extremes: tuple[float, ...] = (self.lows[index] * scale, self.highs[index] * scale)
            if masked:
                # Outside the mask, a fill does harm only by passing for the range.
                extremes = (
                    extremes[1:] if pair.reference_range.origin is RangeOrigin.LARGEST_VALUE else ()
                )
            original = not index and "path" in cube.metadata and "history" not in cube.metadata
            if fill := find_fill(self.samples[index] * scale, extremes, zeros=original):
                found = True
                problem = (
                    f"{cube.name} {fill.describe()}. That looks like missing data, but it counts."
                )
                warn(Note(problem, "To leave it out, set nodata='auto'.", argument="nodata"))
        return found

    def _warn_of_units(self, pair: Pair) -> None:
        # The mean of signed values may lie near 0 whatever their scale.
        signed = (-self.lows > self.highs / 2).any() and (self.highs > 0).all()
        sizes = np.abs(self.samples) if signed else None
        levels = np.abs(self.totals) if sizes is None else np.nansum(sizes, (1, 2), float)
        apart = ratio(*levels)
        if apart > pair.tolerated_ratio:
            times = f"{apart:.3g} times" if np.isfinite(apart) else "without limit"
            problem = (
                f"The scaled means of {_names(pair)} differ {times}, so their units may differ."
            )
            advice = "If so, give each its own data_range, or pass data_range=(reference, test)."
            warn(Note(problem, advice, argument="data_range"))


def _names(pair: Pair) -> str:
    return f"{pair.reference.name} and {pair.test.name}"
