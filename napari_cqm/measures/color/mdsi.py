"""The mean deviation similarity index."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.measures.color.colorimetry import LIGHT_OPTIONS, ColorCalculation
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import COLOR, Measure, Outcome
from napari_cqm.options import Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array, Region
from napari_cqm.tiling.maps import filter_planes
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike

# Luminance and two chromatic channels, from sRGB on 0..1.
_RGB_TO_LHM = 255 * np.array([[0.2989, 0.587, 0.114], [0.30, 0.04, -0.35], [0.34, -0.60, 0.17]])
_C_GRADIENT, _C_FUSED, _C_CHROMA = 140, 55, 550
_GRADIENT_WEIGHT = 0.6
# By default, blocks reduce the shorter side to about this many pixels.
_VIEWED_SIDE = 256


def mdsi(
    reference: CubeLike,
    test: CubeLike,
    *,
    block: int | None = None,
    illuminant: Illuminant = "D65",
    observer: str | int = "1931",
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The mean deviation similarity index, a predictor of perceived quality; 0 is identical.

    The sRGB pictures, on 0..255, are averaged over blocks and turned into a luminance and the
    chromatic channels H and M. g, g' and f are the Prewitt gradient magnitudes of the reference's
    luminance, the test's, and their mean. With ``S(a, b, c) = (2ab + c) / (a² + b² + c)``::

        GS    = S(g, g', 140) + S(g', f, 55) - S(g, f, 55)
        CS    = (2 (H H' + M M') + 550) / (H² + H'² + M² + M'² + 550)
        q     = (0.6 GS + 0.4 CS)^¼, which is complex where the sum is negative
        score = (mean |q - mean q|)^¼

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score. `map` gives each pixel its block's ``1 - (0.6 GS + 0.4 CS)``.

    Notes
    -----
    The default block assumes that the whole image is seen at once, about 256 blocks high. It
    follows the shorter side, so a long, narrow scan is not averaged at all, and a large mosaic
    loses its fine detail. Set `block` to compare images of different sizes, or crops of one.

    The score is the spread of the map, so damage that is the same everywhere counts for little.
    As in PIQ, there are zeros beyond the image. A block averages its valid pixels, and a block with
    none creates no edge. Spectra are first rendered in sRGB.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cube = cqm.sample_cube()
    >>> [round(cqm.mdsi(cube, cqm.blur(cube, sigma=sigma)).score, 2) for sigma in (0, 1, 3)]
    [0.0, 0.34, 0.48]
    """
    options = {"block": block, "illuminant": illuminant, "observer": observer}
    return measure_one(MDSI, reference, test, mask, data_range, maps, **options)


class _BlockAxis(NamedTuple):
    """The blocks along one axis. As in the authors' code, the first is centered on pixel 0."""

    size: int
    side: int

    @property
    def blocks(self) -> int:
        return -(-self.size // self.side)

    def blocks_of(self, pixels: slice) -> Array:
        """Each pixel's block. The last few pixels may be in none, and take the last one's."""
        index = (np.arange(pixels.start, pixels.stop) + (self.side - 1) // 2) // self.side
        return np.asarray(np.minimum(index, self.blocks - 1))

    def pixels_of(self, first: int, last: int) -> range:
        """The pixels of a run of blocks, including any outside the image."""
        start = first * self.side - (self.side - 1) // 2
        return range(start, start + (last + 1 - first) * self.side)

    def weights(self) -> Array:
        """Pixel weights under which every block counts once."""
        blocks = self.blocks_of(slice(0, self.size))
        return np.asarray(1 / np.bincount(blocks)[blocks])


@dataclass(frozen=True)
class _BlockLoss:
    """Turns a tile of the six sRGB planes into the map."""

    axes: tuple[_BlockAxis, _BlockAxis]

    def __call__(self, region: Region, padded: Region, planes: Array) -> Array:
        y, x = (axis.blocks_of(part) for axis, part in zip(self.axes, region[1:], strict=True))
        means = self._block_means(planes, padded, (y[0] - 1, y[-1] + 1), (x[0] - 1, x[-1] + 1))
        reference, test = (np.einsum("ij,jyx->iyx", _RGB_TO_LHM, rgb) for rgb in np.split(means, 2))
        loss = _loss(reference, test).astype(np.float32).take(y - y[0], 0).take(x - x[0], 1)
        if np.isnan(planes[0].min()):
            top, left = (a.start - b.start for a, b in zip(region[1:], padded[1:], strict=True))
            loss[np.isnan(planes[0, top : top + len(y), left : left + len(x)])] = np.nan
        return np.asarray(loss)

    def _block_means(self, planes: Array, padded: Region, *spans: tuple[int, int]) -> Array:
        """The means of these runs of blocks: 0 beyond the image, and NaN where none is valid."""
        inside, margins = [], [(0, 0)]
        for axis, held, (first, last) in zip(self.axes, padded[1:], spans, strict=True):
            pixels = axis.pixels_of(first, last)
            start = max(pixels.start, 0)
            stop = min(pixels.stop, axis.size, axis.pixels_of(0, axis.blocks - 1).stop)
            inside.append(slice(start - held.start, stop - held.start))
            margins.append((start - pixels.start, pixels.stop - stop))
        values, side = np.pad(planes[:, *inside], margins), self.axes[0].side
        if not np.isnan(values[0].min()):
            return _block_sums(values, side) / side**2
        invalid = np.isnan(values[:1])
        in_image = _block_sums(np.pad(np.ones_like(planes[:1, *inside]), margins), side)
        valid = in_image - _block_sums(invalid, side)
        scale = np.where(in_image > 0, mean_of(in_image, valid), 0) / side**2
        return np.asarray(_block_sums(np.where(invalid, 0, values), side) * scale)


def _block_sums(values: Array, side: int) -> Array:
    rows = np.add.reduce(values.reshape(len(values), -1, side, values.shape[2]), 2, dtype=float)
    return np.asarray(sum(rows[..., start::side] for start in range(side)))


def _loss(reference: Array, test: Array) -> Array:
    """``1 - (0.6 GS + 0.4 CS)`` of (L, H, M) planes, less a border of one."""
    ours, theirs = _prewitt(reference[0]), _prewitt(test[0])
    g, g_test, fused = (np.sqrt(np.square(x).sum(0)) for x in (ours, theirs, (ours + theirs) / 2))

    def dissimilarity(a: Array, b: Array, c: float) -> Array:
        return np.asarray((a - b) ** 2 / (a * a + b * b + c))

    gradient = dissimilarity(g, g_test, _C_GRADIENT)
    gradient += dissimilarity(g_test, fused, _C_FUSED) - dissimilarity(g, fused, _C_FUSED)
    a, b = reference[1:, 1:-1, 1:-1], test[1:, 1:-1, 1:-1]
    chroma = np.square(a - b).sum(0) / ((a * a + b * b).sum(0) + _C_CHROMA)
    return np.asarray(_GRADIENT_WEIGHT * gradient + (1 - _GRADIENT_WEIGHT) * chroma)


def _prewitt(plane: Array) -> Array:
    """The gradient along y and x, less a border of one. A NaN neighbor counts as the center."""
    height, width = plane.shape
    center, has_nan = plane[1:-1, 1:-1], np.isnan(plane.min())

    def neighbor(y: int, x: int) -> Array:
        values = plane[y : height - 2 + y, x : width - 2 + x]
        return np.where(np.isnan(values), center, values) if has_nan else values

    falling, rising = neighbor(2, 2) - neighbor(0, 0), neighbor(2, 0) - neighbor(0, 2)
    down = falling + rising + neighbor(2, 1) - neighbor(0, 1)
    across = falling - rising + neighbor(1, 2) - neighbor(1, 0)
    return np.array([down / 3, across / 3])


class _Mdsi(ColorCalculation):
    def __init__(self, pair: Pair, *, block: int | None, **light: Any) -> None:
        _, height, width = pair.reference.shape
        side = block or max(round(min(height, width) / _VIEWED_SIDE), 1)
        super().__init__(pair, f"means of {side} x {side} pixels", **light)
        self.axes = _BlockAxis(height, side), _BlockAxis(width, side)
        self.settled = {**self.settled, "block": side}

    def on_tile(self, tile: PairTile) -> Totals:
        # Blocks can be large, so they wait for `finish`, where a halo has only six planes.
        return Totals({}, planes={"srgb": self.colors.srgb_planes(tile)})

    def finish(self, totals: Totals) -> Outcome:
        # The whole image is finished first, and its labels share its planes.
        if "map" not in totals.planes:
            planes, halo = totals.planes["srgb"], 3 * self.axes[0].side
            totals.planes["map"] = filter_planes(
                _BlockLoss(self.axes), planes, title="MDSI", halo=halo
            )
        losses = totals.planes["map"]
        mean = self._mean(totals, losses, lambda q: q)
        deviation = self._mean(totals, losses, lambda q: np.abs(q - mean))
        return Outcome(deviation**0.25, map=losses)

    def _mean(self, totals: Totals, losses: Array, function: Callable[[Array], Array]) -> Any:
        """The mean of a function of q over the blocks, each by the part of it that is selected."""
        total, weight = 0.0, 0.0
        down, across = (axis.weights() for axis in self.axes)
        for rows, loss, selected in totals.selected_strips(losses):
            y, x = self.axes[0].blocks_of(rows), self.axes[1].blocks_of(slice(0, len(across)))
            starts = [np.flatnonzero(np.diff(blocks, prepend=-1)) for blocks in (y, x)]
            counts, values = selected.astype(np.float32), loss
            if self.axes[0].side > 1:
                for axis, first in enumerate(starts):
                    counts = np.add.reduceat(counts, first, axis)
                    values = np.fmax.reduceat(values, first, axis)
            weights = counts * down[rows][starts[0], None] * across[starts[1]]
            similarity = 1 - values[weights > 0].astype(float)
            q = np.sqrt(np.sqrt(np.abs(similarity)))
            if (similarity < 0).any():
                q = np.where(similarity < 0, q * np.exp(0.25j * np.pi), q)
            weights = weights[weights > 0]
            total, weight = total + (weights * function(q)).sum(), weight + weights.sum()
        return total / weight if weight else np.nan


MDSI = Measure(
    mdsi,
    _Mdsi,
    title="MDSI",
    group="Color",
    summary="How unevenly edges and colors have changed; it predicts perceived quality.",
    higher_is_better=False,
    best=0.0,
    citation="Nafchi, Shahkolaei, Hedjam and Cheriet (2016)",
    needs=(COLOR,),
    options=(
        Option(
            "block",
            "Block",
            "The side of the blocks of pixels that are averaged first. If unset, it is the "
            "image's shorter side over 256.",
            "int",
            minimum=1,
            maximum=256,
        ),
        *LIGHT_OPTIONS,
    ),
)
