"""Errors that compare the cubes voxel by voxel. x is the reference and y the test cube."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import (
    STORED_UNITS,
    Calculation,
    Measure,
    Outcome,
    lazy_volume,
    left_out_notes,
)
from napari_cqm.options import POSITIVE, Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.pairs.tile_sums import SumRequest, Term
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike

if TYPE_CHECKING:
    import dask.array as da

_Sums: TypeAlias = Mapping[Term, Array]


def mse(
    reference: CubeLike,
    test: CubeLike,
    *,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The mean squared error; 0 is identical.

    It is the mean of ``(x - y)²`` over all voxels, where x is the reference and y the test cube.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score, in the square of the reference's stored units. `map` and `per_band` apply the
        same formula to one pixel or one band. `volume` holds each voxel's squared error.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.mse([[4.0, 4.0]], [[3.0, 11.0]]).score
    25.0
    """
    return measure_one(MSE, reference, test, mask, data_range, maps)


def rmse(
    reference: CubeLike,
    test: CubeLike,
    *,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The root mean squared error; 0 is identical.

    It is ``sqrt(mean((x - y)²))`` over all voxels, where x is the reference and y the test cube.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score, in the reference's stored units; divide it by the range for a value on 0..1.
        `map` and `per_band` apply the same formula to one pixel or one band.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.rmse([[4.0, 4.0]], [[3.0, 11.0]]).score
    5.0
    """
    return measure_one(RMSE, reference, test, mask, data_range, maps)


def mae(
    reference: CubeLike,
    test: CubeLike,
    *,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The mean absolute error; 0 is identical.

    It is the mean of ``|x - y|`` over all voxels, where x is the reference and y the test cube.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score, in the reference's stored units. `map` and `per_band` apply the same formula to
        one pixel or one band. `volume` holds each voxel's absolute error.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.mae([[4.0, 4.0]], [[3.0, 11.0]]).score
    4.0
    """
    return measure_one(MAE, reference, test, mask, data_range, maps)


def pae(
    reference: CubeLike,
    test: CubeLike,
    *,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The peak absolute error; 0 is identical.

    It is the largest ``|x - y|`` of any voxel, where x is the reference and y the test cube.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score, in the reference's stored units. `map` and `per_band` apply the same formula to
        one pixel or one band.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.pae([[4.0, 4.0]], [[3.0, 11.0]]).score
    7.0
    """
    return measure_one(PAE, reference, test, mask, data_range, maps)


def psnr(
    reference: CubeLike,
    test: CubeLike,
    *,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The peak signal-to-noise ratio, in dB; identical is infinite.

    It is ``10 log10(range² / mse)`` over all voxels. The peak is the reference's range, which
    `data_range` sets, and not the largest value of its dtype.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score in dB. `map` and `per_band` apply the same formula to one pixel or one band. Each
        is infinite where there is no error.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.psnr([[4.0, 4.0]], [[3.0, 11.0]], data_range=50).score
    20.0
    """
    return measure_one(PSNR, reference, test, mask, data_range, maps)


def mpsnr(
    reference: CubeLike,
    test: CubeLike,
    *,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The mean of the bands' PSNR, in dB; identical is infinite.

    It is the mean over bands b of ``10 log10(range² / mse_b)``, with one peak for all bands.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score in dB. `per_band` holds each band's PSNR, and `map` is that of `psnr`.

    Notes
    -----
    A band with no error would make the mean infinite, so it is left out and counted in
    ``details["identical_bands"]``. The score is infinite only if no band has an error.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.mpsnr([[[10.0]], [[10.0]]], [[[9.0]], [[20.0]]], data_range=100).score
    30.0
    """
    return measure_one(MPSNR, reference, test, mask, data_range, maps)


def snr(
    reference: CubeLike,
    test: CubeLike,
    *,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The signal-to-noise ratio, in dB; identical is infinite.

    It is ``10 log10(Σx² / Σ(x - y)²)``, where x is the reference and y the test cube. The
    signal includes the reference's mean.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score in dB. `map` and `per_band` apply the same formula to one pixel or one band.

    Notes
    -----
    The ratio is infinite where there is no error, and minus infinity for an error on a zero
    reference.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.snr([[10.0, 20.0]], [[11.0, 18.0]]).score
    20.0
    """
    return measure_one(SNR, reference, test, mask, data_range, maps)


def ergas(
    reference: CubeLike,
    test: CubeLike,
    *,
    ratio: float = 1.0,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The relative dimensionless global error, ERGAS; 0 is identical.

    It is ``100 / ratio · sqrt(mean((rmse_b / mean_b)²))`` over bands b, where ``mean_b`` is the
    reference's mean in that band.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score. `per_band` holds ``100 / ratio · rmse_b / |mean_b|``. There is no map.

    Notes
    -----
    A band whose mean is 0 is left out and counted in ``details["zero_mean_bands"]``.

    sewar's `r` is ``1 / ratio``, and is 0.25 by default.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.ergas([[4.0, 4.0]], [[3.0, 11.0]], ratio=4).score
    31.25
    """
    return measure_one(ERGAS, reference, test, mask, data_range, maps, ratio=ratio)


def mrae(
    reference: CubeLike,
    test: CubeLike,
    *,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The mean relative absolute error; 0 is identical.

    It is the mean of ``|x - y| / x``, where x is the reference and y the test cube.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score, as a fraction and not a percentage. `map` and `per_band` apply the same formula
        to one pixel or one band. `volume` holds each voxel's relative error.

    Notes
    -----
    Voxels where x is not above 0 are left out and counted in ``details["nonpositive_voxels"]``.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.mrae([[4.0, 0.0]], [[3.0, 1.0]]).score
    0.25
    """
    return measure_one(MRAE, reference, test, mask, data_range, maps)


class _ErrorCalculation(Calculation):
    convention = STORED_UNITS
    terms: tuple[Term, ...] = (Term.SQUARES,)
    stacks_along = "bands"
    uses_range = False

    @abstractmethod
    def formula(self, sums: _Sums, voxels: Array) -> Any:
        """The measure from the sums over this many valid voxels, with NaN where there are none."""

    def sum_request(self, maps: bool) -> SumRequest:
        return SumRequest(frozenset(self.terms), by_band=True, by_pixel=maps)

    def on_tile(self, tile: PairTile) -> Totals:
        request = self.sum_request(tile.maps)
        found, totals = tile.sums(request), Totals({"count": tile.valid_pixels(tile.selected)})
        for term in self.terms:
            kept = totals.maxima if term == Term.PEAK else totals.sums
            kept[term.name] = found.bands[term]
        if request.by_pixel:
            totals.map = self.formula(found.pixels, tile.valid_bands)
        return totals

    def finish(self, totals: Totals) -> Outcome:
        bands, voxels = self._bands(totals)
        overall = {k: v.max() if k == Term.PEAK else v.sum() for k, v in bands.items()}
        return Outcome(self.formula(overall, voxels.sum()), self.formula(bands, voxels))

    def _bands(self, totals: Totals) -> tuple[_Sums, Array]:
        found = {**totals.sums, **totals.maxima}
        return {term: found[term.name] for term in self.terms}, found["count"]


class _Mse(_ErrorCalculation):
    convention = f"{STORED_UNITS}, squared"

    def formula(self, sums: _Sums, voxels: Array) -> Any:
        return mean_of(sums[Term.SQUARES], voxels)

    def volume(self, pair: Pair) -> "da.Array":
        return lazy_volume(pair, _squared_error)


class _Rmse(_ErrorCalculation):
    def formula(self, sums: _Sums, voxels: Array) -> Any:
        return np.sqrt(mean_of(sums[Term.SQUARES], voxels))


class _Mae(_ErrorCalculation):
    terms = (Term.ABSOLUTE,)

    def formula(self, sums: _Sums, voxels: Array) -> Any:
        return mean_of(sums[Term.ABSOLUTE], voxels)

    def volume(self, pair: Pair) -> "da.Array":
        return lazy_volume(pair, _absolute_error)


class _Pae(_ErrorCalculation):
    terms = (Term.PEAK,)

    def formula(self, sums: _Sums, voxels: Array) -> Any:
        return np.where(voxels > 0, sums[Term.PEAK], np.nan)


class _Psnr(_ErrorCalculation):
    uses_range = True

    def __init__(self, pair: Pair) -> None:
        self.peak = pair.data_range
        self.convention = f"peak {self.peak:g}"

    def formula(self, sums: _Sums, voxels: Array) -> Any:
        return _decibels(voxels * self.peak**2, sums[Term.SQUARES], voxels)


class _Mpsnr(_Psnr):
    def __init__(self, pair: Pair) -> None:
        super().__init__(pair)
        self.convention += ", mean over the bands that differ"

    def finish(self, totals: Totals) -> Outcome:
        per_band = self.formula(*self._bands(totals))
        differing, identical = per_band[np.isfinite(per_band)], int(np.isposinf(per_band).sum())
        score = differing.mean() if differing.size else np.inf if identical else np.nan
        notes = left_out_notes(identical if differing.size else 0, "band", "with no error")
        return Outcome(score, per_band, {"identical_bands": identical}, notes=notes)


class _Snr(_ErrorCalculation):
    convention = "the signal is the reference, mean included"
    terms = Term.SQUARES, Term.ENERGY

    def formula(self, sums: _Sums, voxels: Array) -> Any:
        return _decibels(sums[Term.ENERGY], sums[Term.SQUARES], voxels)


class _Mrae(_ErrorCalculation):
    convention = "a fraction, over voxels where the reference is above 0"
    terms = Term.RELATIVE, Term.POSITIVE

    def formula(self, sums: _Sums, voxels: Array) -> Any:
        return mean_of(sums[Term.RELATIVE], sums[Term.POSITIVE])

    def finish(self, totals: Totals) -> Outcome:
        outcome, (bands, voxels) = super().finish(totals), self._bands(totals)
        count = outcome.details["nonpositive_voxels"] = int(
            voxels.sum() - bands[Term.POSITIVE].sum()
        )
        outcome.notes = left_out_notes(count, "voxel", "where the reference is not above 0")
        return outcome

    def volume(self, pair: Pair) -> "da.Array":
        return lazy_volume(pair, _relative_error)


class _Ergas(_ErrorCalculation):
    terms = Term.SQUARES, Term.VALUES

    def __init__(self, pair: Pair, *, ratio: float) -> None:
        self.ratio = ratio
        self.convention = f"100 / ratio, with ratio {ratio:g}"

    def sum_request(self, maps: bool) -> SumRequest:
        return super().sum_request(maps=False)

    def formula(self, sums: _Sums, voxels: Array) -> Any:
        relative = mean_of(np.sqrt(sums[Term.SQUARES] * voxels), np.abs(sums[Term.VALUES]))
        return relative * (100 / self.ratio)

    def finish(self, totals: Totals) -> Outcome:
        bands, voxels = self._bands(totals)
        per_band = self.formula(bands, voxels)
        counted = per_band[bands[Term.VALUES] != 0]
        score = np.sqrt(mean_of(np.square(counted).sum(), counted.size))
        zero_mean = int(np.count_nonzero(voxels)) - counted.size
        notes = left_out_notes(zero_mean, "band", "where the reference's mean is 0")
        return Outcome(score, per_band, {"zero_mean_bands": zero_mean}, notes=notes)


def _decibels(signal: Array, squares: Array, voxels: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        decibels = 10 * np.log10(signal / squares)
    return decibels if squares.all() else np.where((squares == 0) & (voxels > 0), np.inf, decibels)


def _absolute_error(tile: PairTile) -> Array:
    return np.asarray(np.abs(tile.reference - tile.test))


def _squared_error(tile: PairTile) -> Array:
    return np.asarray(np.square(tile.reference - tile.test))


def _relative_error(tile: PairTile) -> Array:
    return np.asarray(mean_of(_absolute_error(tile), tile.reference))


_error = partial(
    Measure, group="Error", higher_is_better=False, best=0.0, citation="The usual definition"
)
_ratio = partial(_error, higher_is_better=True, best=float("inf"), unit="dB")

MSE = _error(mse, _Mse, title="MSE", summary="The mean squared error, in stored units.")
RMSE = _error(rmse, _Rmse, title="RMSE", summary="The root mean squared error, in stored units.")
MAE = _error(mae, _Mae, title="MAE", summary="The mean absolute error, in stored units.")
PAE = _error(pae, _Pae, title="PAE", summary="The largest error of any voxel, in stored units.")
PSNR = _ratio(psnr, _Psnr, title="PSNR", summary="The range against the error, over all voxels.")
MPSNR = _ratio(mpsnr, _Mpsnr, title="MPSNR", summary="The mean of the bands' PSNR.")
SNR = _ratio(snr, _Snr, title="SNR", summary="The reference's power against the error's.")
ERGAS = _error(
    ergas,
    _Ergas,
    title="ERGAS",
    summary="Each band's RMSE as a percentage of its mean, pooled over bands.",
    options=(
        Option(
            "ratio",
            "Resolution ratio",
            "The coarse pixel's size over the fine one's: 4 for an image sharpened fourfold.",
            **POSITIVE,
        ),
    ),
)
MRAE = _error(
    mrae,
    _Mrae,
    title="MRAE",
    summary="The mean error as a fraction of the reference's value; dark voxels weigh most.",
)
