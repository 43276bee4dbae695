"""Errors that compare the cubes voxel by voxel. x is the reference and y the test cube."""

from functools import partial
from typing import Any

from napari_cqm.measures import error_formulas as formulas
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Measure
from napari_cqm.options import POSITIVE, Option
from napari_cqm.results.result import Result
from napari_cqm.typing import CubeLike


def mse(
    reference: CubeLike,
    test: CubeLike,
    *,
    mask: Any = None,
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
    mask: Any = None,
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
        The score, in the reference's stored units; divide it by the range for a figure on 0..1.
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
    mask: Any = None,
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
    mask: Any = None,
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
    mask: Any = None,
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
    mask: Any = None,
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
    mask: Any = None,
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
    mask: Any = None,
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
    mask: Any = None,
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


_error = partial(
    Measure, group="Error", higher_is_better=False, best=0.0, citation="The usual definition"
)
_ratio = partial(_error, higher_is_better=True, best=float("inf"), unit="dB")

MSE = _error(mse, formulas.Mse, title="MSE", summary="The mean squared error, in stored units.")
RMSE = _error(
    rmse, formulas.Rmse, title="RMSE", summary="The root mean squared error, in stored units."
)
MAE = _error(mae, formulas.Mae, title="MAE", summary="The mean absolute error, in stored units.")
PAE = _error(
    pae, formulas.Pae, title="PAE", summary="The largest error of any voxel, in stored units."
)
PSNR = _ratio(
    psnr, formulas.Psnr, title="PSNR", summary="The range against the error, over all voxels."
)
MPSNR = _ratio(mpsnr, formulas.Mpsnr, title="MPSNR", summary="The mean of the bands' PSNR.")
SNR = _ratio(snr, formulas.Snr, title="SNR", summary="The reference's power against the error's.")
ERGAS = _error(
    ergas,
    formulas.Ergas,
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
    formulas.Mrae,
    title="MRAE",
    summary="The mean error as a fraction of the reference's value; dark voxels weigh most.",
)
