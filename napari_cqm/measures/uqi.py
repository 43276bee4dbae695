"""Wang and Bovik's universal quality index."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from napari_cqm.compiled.blocks import aligned_zeros, block_of, round_up
from napari_cqm.compiled.vectors import FLOATS
from napari_cqm.measures._uqi_kernels import MOMENTS, STRIP, Groups, box_indices
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome, lazy_volume
from napari_cqm.measures.core.volume_sums import volume_sums
from napari_cqm.options import Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.sources.regions import shape_of
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike

if TYPE_CHECKING:
    import dask.array as da

# A standard deviation under this fraction of the range is rounding, whatever the window's level.
_NEGLIGIBLE = 1e-12


def uqi(
    reference: CubeLike,
    test: CubeLike,
    *,
    window: int = 8,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The universal quality index, band by band, on -1..1; 1 is identical.

    With the means μ, standard deviations σ and covariance of a box around each voxel, the index is
    ``2 cov / (σ² + σ'²) · 2 μ μ' / (μ² + μ'²)``. It has no stabilizing constants, so it is harsh
    on noise in flat regions.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean index. `volume` holds each voxel's value, and `map` their mean over bands. The
        score and `per_band` take only boxes that lie wholly in the image, except along an axis
        shorter than the box.

    Notes
    -----
    The first factor is 1 where both boxes are flat, and the second where both means are 0. A box
    with invalid voxels uses its valid ones. A box of 8 reaches 3 pixels before its voxel and 4
    after.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> ramp = np.linspace(0, 1, 2 * 8 * 8).reshape(2, 8, 8)
    >>> cqm.uqi(ramp, ramp).score, round(cqm.uqi(ramp, ramp / 2).score, 4)
    (1.0, 0.64)
    """
    return measure_one(UQI, reference, test, mask, data_range, maps, window=window)


def index_volume(tile: PairTile, window: int = 8) -> Array:
    """The index around each measured voxel: (band, y, x) float32, NaN at invalid voxels.

    The tile needs a halo of ``window // 2``; at the image's edge it is mirrored.
    """
    corner = tile.core[1].start, tile.core[2].start
    precision = max(float(np.finfo(tile.reference.dtype).eps), _NEGLIGIBLE)
    rounding = precision, _NEGLIGIBLE * tile.data_range
    steps, width = _steps(window), round_up(STRIP + window, FLOATS) + FLOATS
    planes = aligned_zeros((window + len(steps) + 1, MOMENTS, width), np.float64)
    groups = Groups(block_of(planes), np.array(steps), tile.has_nan)
    indices = np.empty(shape_of(tile.region), np.float32)
    a, b = block_of(tile.reference), block_of(tile.test)
    box_indices(a, b, corner, window, rounding, groups, block_of(indices))
    return indices


def index_totals(
    tile: PairTile, indices: Array, image_shape: tuple[int, int], window: int = 8
) -> Totals:
    """Each band's "total" and "count" over the selected pixels with a whole box, and the map."""
    scored = tile.inside_border((window - 1) // 2, window // 2, image_shape)
    by_band, by_pixel = volume_sums(indices, scored)
    sums = {"total": by_band, "count": tile.valid_pixels(scored)}
    return Totals(sums, map=mean_of(by_pixel, tile.valid_bands))


def _steps(size: int) -> list[int]:
    """What to add to 1 to reach this size, by doubling and by adding 1."""
    if size == 1:
        return []
    gain = 1 if size % 2 else size // 2
    return [*_steps(size - gain), gain]


class _Uqi(Calculation):
    uses_range = False

    def __init__(self, pair: Pair, *, window: int) -> None:
        self.window, self.halo, self.image_shape = window, window // 2, pair.reference.shape[1:]
        self.convention = f"{window} x {window} box, band by band"

    def on_tile(self, tile: PairTile) -> Totals:
        return index_totals(tile, index_volume(tile, self.window), self.image_shape, self.window)

    def finish(self, totals: Totals) -> Outcome:
        total, count = totals.sums["total"], totals.sums["count"]
        return Outcome(mean_of(total.sum(), count.sum()), mean_of(total, count))

    def volume(self, pair: Pair) -> "da.Array":
        return lazy_volume(
            pair, partial(index_volume, window=self.window), (0, self.halo, self.halo)
        )


UQI = Measure(
    uqi,
    _Uqi,
    title="UQI",
    group="Structure",
    summary="Local correlation, brightness and contrast in each band: SSIM without its constants.",
    higher_is_better=True,
    best=1.0,
    citation="Wang and Bovik (2002), as given by Toet and Lucassen (2003)",
    options=(
        Option("window", "Window", "The box's side, in pixels.", "int", minimum=2, maximum=128),
    ),
)
