"""The spatial correlation coefficient of pansharpening, which only the DLPan protocol uses."""

import numpy as np

from napari_cqm.measures.cc import correlation
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome, batches
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals


class _Scc(Calculation):
    uses_range = False
    halo = 1
    convention = "cosine of the Sobel magnitudes, one pixel cut from each side, zero padding"

    def __init__(self, pair: Pair) -> None:
        self.image_shape = pair.reference.shape[1:]

    def on_tile(self, tile: PairTile) -> Totals:
        rows, columns = (
            np.isin(np.arange(part.start, part.stop), (0, size - 1), invert=True)
            for part, size in zip(tile.padded[1:], self.image_shape, strict=True)
        )
        inside = rows[:, None] & columns
        scored = tile.selected & inside[tile.core[1:]]
        products = np.zeros(3)
        for bands in batches(len(tile.reference), inside.size):
            a, b = (
                _edges(np.where(inside, values[bands], 0))[:, *tile.core[1:]][:, scored]
                for values in (tile.reference, tile.test)
            )
            products += np.nansum(a * b), np.nansum(a * a), np.nansum(b * b)
        return Totals({"products": products, "count": scored.sum()})

    def finish(self, totals: Totals) -> Outcome:
        score = correlation(*totals.sums["products"][:, None])[0]
        return Outcome(score if totals.sums["count"] else np.nan)


def _edges(values: Array) -> Array:
    """The Sobel magnitude of each band."""
    padded = np.pad(values.astype(float), ((0, 0), (1, 1), (1, 1)))
    down, across = padded[:, 2:] - padded[:, :-2], padded[:, :, 2:] - padded[:, :, :-2]
    down = down[:, :, :-2] + 2 * down[:, :, 1:-1] + down[:, :, 2:]
    across = across[:, :-2] + 2 * across[:, 1:-1] + across[:, 2:]
    return np.asarray(np.sqrt(down**2 + across**2))


SCC = Measure(
    lambda: None,
    _Scc,
    name="scc",
    title="SCC",
    group="Structure",
    summary="How alike the edges of the two cubes are.",
    higher_is_better=True,
    best=1.0,
    citation="The DLPan toolbox",
)
