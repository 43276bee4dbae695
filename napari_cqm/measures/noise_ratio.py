"""The error as a multiple of the reference's noise."""

from typing import Any

import numpy as np
import numpy.typing as npt

from napari_cqm.errors import CqmError, warn
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome
from napari_cqm.notes import Note
from napari_cqm.options import Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.pairs.tile_sums import SumRequest, Term
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.text import count_of
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike
from napari_cqm.values.noise import estimate_noise

_GIVE_NOISE = "Give it as noise, such as that of a dark or white reference."


def noise_ratio(
    reference: CubeLike,
    test: CubeLike,
    *,
    noise: npt.ArrayLike | None = None,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The error as a multiple of the reference's noise; 0 is identical.

    It is ``sqrt(mean((rmse_b / σ_b)²))`` over bands b. An independent error of 0.5 raises the noise
    by 12%.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score. `per_band` holds ``rmse_b / σ_b``, and `map` applies the formula to one pixel.
        ``parameters["noise"]`` holds σ.

    Raises
    ------
    CqmError
        If no noise is given, and the reference does not show it in any band.

    Notes
    -----
    A band whose noise is unknown is left out, with a warning, and counted in
    ``details["unknown_bands"]``. σ is an average over the image, so the map overstates the ratio in
    bright areas, which have more shot noise.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.noise_ratio([[4.0, 4.0]], [[3.0, 11.0]], noise=10).score
    0.5
    """
    return measure_one(NOISE_RATIO, reference, test, mask, data_range, maps, noise=noise)


class _NoiseRatio(Calculation):
    uses_range = False
    convention = "against the reference's noise in each band"

    def __init__(self, pair: Pair, *, noise: Any) -> None:
        cube, self.reads_values = pair.reference, noise is None
        if noise is None:
            self.sigma, reason = estimate_noise(cube)
            reason = reason or "it does not vary, or has too few valid pixels"
        else:
            self.sigma, reason = _checked_noise(noise, cube.shape[0]), "it was given as NaN"
        self.settled = {"noise": self.sigma.tolist() if np.ndim(noise) or noise is None else noise}
        unknown = int(np.isnan(self.sigma[pair.good_bands]).sum())
        if unknown == pair.good_bands.sum():
            problem = f"The noise of {cube.name} cannot be told: {reason}."
            self.obstacle = Note(problem, _GIVE_NOISE, kind="unknown_noise", argument="noise")
        elif unknown and noise is None:
            problem = (
                f"The noise ratio leaves out {count_of(unknown, 'band')} of {cube.name} whose "
                f"noise cannot be told: {reason}."
            )
            warn(Note(problem, _GIVE_NOISE, kind="unknown_noise", argument="noise"))

    def sum_request(self, maps: bool) -> SumRequest:
        return SumRequest(frozenset([Term.SQUARES]), by_band=True)

    def on_tile(self, tile: PairTile) -> Totals:
        squares = tile.sums(self.sum_request(tile.maps)).bands[Term.SQUARES]
        totals = Totals({"count": tile.valid_pixels(tile.selected), "squares": squares})
        if tile.maps:
            reference, test = tile.reference[tile.core], tile.test[tile.core]
            total, count = np.zeros((2, *reference.shape[1:]))
            for band in np.flatnonzero(~np.isnan(self.sigma)):
                ratios = np.square((reference[band] - test[band]) / self.sigma[band])
                valid = ~np.isnan(ratios)
                np.add(total, ratios, out=total, where=valid)
                count += valid
            totals.map = np.sqrt(mean_of(total, count))
        return totals

    def finish(self, totals: Totals) -> Outcome:
        count = totals.sums["count"]
        per_band = np.sqrt(mean_of(totals.sums["squares"], count)) / self.sigma
        known = per_band[~np.isnan(per_band)]
        score = np.sqrt(mean_of(np.square(known).sum(), known.size))
        return Outcome(score, per_band, {"unknown_bands": np.count_nonzero(count) - known.size})


def _checked_noise(noise: Any, bands: int) -> Array:
    try:
        sigma = np.broadcast_to(np.asarray(noise, float), bands)
    except (TypeError, ValueError):
        sigma = np.zeros(1)
    if (sigma <= 0).any() or np.isinf(sigma).any():
        problem = (
            f"noise must be a number above 0, or one for each of the {count_of(bands, 'band')}."
        )
        raise CqmError(Note(problem, argument="noise"))
    return sigma


NOISE_RATIO = Measure(
    noise_ratio,
    _NoiseRatio,
    title="Noise ratio",
    group="Error",
    summary="The error as a multiple of the reference's noise; under 1 is less than the noise.",
    higher_is_better=False,
    best=0.0,
    citation="RMSE over the noise, which is estimated after Bioucas-Dias and Nascimento (2008)",
    options=(
        Option(
            "noise",
            "Noise",
            "The noise's standard deviation in stored units: one number, or one for each band. By "
            "default it is estimated from the reference, as the check of a capture does.",
            open_ended=True,
        ),
    ),
)
