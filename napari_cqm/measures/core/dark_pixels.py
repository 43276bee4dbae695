"""Dark pixels, in which a little noise changes a spectrum's direction greatly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_cqm.measures.core.spec import Outcome, left_out_notes
from napari_cqm.measures.spectral_geometry import geometry
from napari_cqm.notes import Note
from napari_cqm.options import Option
from napari_cqm.pairs.tile import PairTile
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, selected_values

#: The brightness below which a pixel is called dark.
DARK = 0.05
MIN_BRIGHTNESS = Option(
    "min_brightness",
    "Minimum brightness",
    "Leaves out pixels where the root mean square of the reference's spectrum is below this "
    f"fraction of the range. {DARK:g} leaves out the dark ones.",
    minimum=0,
    maximum=1,
)
# Dark pixels get a note once they hold most of the loss, and each loses this many times as much.
_DISPROPORTION = 1.5
# A smaller mean loss is rounding.
_MIN_LOSS = 1e-12


@dataclass(frozen=True)
class DarkPixels:
    """A measure's rule for dark pixels: which to leave out, and when to add a note."""

    min_brightness: float
    weights: Array
    #: The measure's value for identical spectra.
    best: float
    #: Whether the measure sees only a spectrum's shape, so that dark pixels can mislead it.
    by_shape: bool = True

    @property
    def convention(self) -> str:
        """A suffix for the measure's convention."""
        return f", brightness of at least {self.min_brightness:g}" if self.min_brightness else ""

    @property
    def advice(self) -> str:
        return "Lower min_brightness." if self.min_brightness else "Select more pixels."

    def left_out(self, tile: PairTile) -> Array:
        if not self.min_brightness:
            return np.zeros_like(tile.selected)
        return self._darker(tile, self.min_brightness)

    def apply(self, tile: PairTile, values: Array) -> dict[str, Any]:
        """Set the map to NaN at the pixels that are left out, and give the tile's sums."""
        sums: dict[str, Any] = {}
        if self.min_brightness:
            left_out = self.left_out(tile)
            values[left_out] = np.nan
            sums["left_out"] = np.count_nonzero(left_out & tile.selected)
        if self.by_shape:
            dark = tile.selected & self._darker(tile, DARK)
            every, in_dark = selected_values(values, tile.selected), selected_values(values, dark)
            # All values lie to one side of the best.
            sums["all_loss"] = abs(every.sum() - self.best * every.size)
            sums["dark_loss"] = abs(in_dark.sum() - self.best * in_dark.size)
            sums["dark"] = in_dark.size
        return sums

    def add_notes(self, outcome: Outcome, totals: Totals) -> Outcome:
        """The outcome, with a note if dark pixels dominate it."""
        sums = totals.sums
        if self.min_brightness:
            outcome.details["dark_pixels_left_out"] = int(sums["left_out"])
            outcome.notes += left_out_notes(int(sums["left_out"]), "pixel", "under min_brightness")
        if not self.by_shape or sums["all_loss"] <= _MIN_LOSS * sums["count"]:
            return outcome
        pixels, loss = sums["dark"] / sums["count"], sums["dark_loss"] / sums["all_loss"]
        if loss > 0.5 and loss * (1 - pixels) > _DISPROPORTION * pixels * (1 - loss):
            problem = (
                f"Dark pixels, under {DARK:.0%} of the range, are {pixels:.0%} of those scored but "
                f"carry {loss:.0%} of the loss"
            )
            advice = f"to leave them out, set min_brightness={DARK:g}."
            outcome.notes += (Note(problem, advice, argument=MIN_BRIGHTNESS.name, value=DARK),)
        return outcome

    def _darker(self, tile: PairTile, brightness: float) -> Array:
        squares = np.square(self.weights)
        white = squares.sum()
        if tile.has_nan:
            white = np.einsum("b,byx->yx", squares, ~np.isnan(tile.reference[tile.core]))
        return np.asarray(geometry(tile, self.weights).reference < brightness**2 * white)
