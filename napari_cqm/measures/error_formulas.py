"""Each plain error as a formula on the shared sums, the same for a pixel, a band and the whole."""

from abc import abstractmethod
from typing import Any

import dask.array as da
import numpy as np

from napari_cqm.measures.error_sums import ErrorSums, tile_errors
from napari_cqm.measures.spec import Calculation, Outcome
from napari_cqm.measures.volumes import lazy_volume
from napari_cqm.sources import Array
from napari_cqm.tiling.pair import Pair
from napari_cqm.tiling.pair_tile import PairTile
from napari_cqm.tiling.sums import Partial, Totals, mean_of


class _Formula(Calculation):
    convention = "in the reference's stored units"

    def __init__(self, pair: Pair) -> None:
        pass

    @abstractmethod
    def formula(self, sums: ErrorSums) -> Any:
        """The measure, with NaN where nothing was counted."""

    def on_tile(self, tile: PairTile) -> Partial:
        errors = tile_errors(tile)
        return errors.partial(self.formula(errors.pixels))

    def finish(self, totals: Totals) -> Outcome:
        bands = ErrorSums.of_bands(totals)
        return Outcome(self.formula(bands.overall()), self.formula(bands))


class Mse(_Formula):
    convention = "in the reference's stored units, squared"

    def formula(self, sums: ErrorSums) -> Any:
        return mean_of(sums.squares, sums.voxels)

    def volume(self, pair: Pair) -> da.Array:
        return lazy_volume(pair, _squared_error)


class Rmse(_Formula):
    def formula(self, sums: ErrorSums) -> Any:
        return np.sqrt(mean_of(sums.squares, sums.voxels))


class Mae(_Formula):
    def formula(self, sums: ErrorSums) -> Any:
        return mean_of(sums.absolute, sums.voxels)

    def volume(self, pair: Pair) -> da.Array:
        return lazy_volume(pair, _absolute_error)


class Pae(_Formula):
    def formula(self, sums: ErrorSums) -> Any:
        return np.where(sums.voxels > 0, sums.peak, np.nan)


class Psnr(_Formula):
    def __init__(self, pair: Pair) -> None:
        self.peak = pair.data_range
        self.convention = f"peak {self.peak:g}"

    def formula(self, sums: ErrorSums) -> Any:
        return _decibels(sums.voxels * self.peak**2, sums)


class Mpsnr(Psnr):
    def __init__(self, pair: Pair) -> None:
        super().__init__(pair)
        self.convention += ", mean over the bands that differ"

    def finish(self, totals: Totals) -> Outcome:
        per_band = self.formula(ErrorSums.of_bands(totals))
        differing, identical = per_band[np.isfinite(per_band)], int(np.isposinf(per_band).sum())
        score = differing.mean() if differing.size else np.inf if identical else np.nan
        return Outcome(score, per_band, {"identical_bands": identical})


class Snr(_Formula):
    convention = "the signal is the reference, mean included"

    def formula(self, sums: ErrorSums) -> Any:
        return _decibels(sums.energy, sums)


class Mrae(_Formula):
    convention = "a fraction, over voxels where the reference is above 0"

    def formula(self, sums: ErrorSums) -> Any:
        return mean_of(sums.relative, sums.positive)

    def finish(self, totals: Totals) -> Outcome:
        outcome, overall = super().finish(totals), ErrorSums.of_bands(totals).overall()
        outcome.details["nonpositive_voxels"] = int(overall.voxels - overall.positive)
        return outcome

    def volume(self, pair: Pair) -> da.Array:
        return lazy_volume(pair, _relative_error)


class Ergas(Calculation):
    def __init__(self, pair: Pair, *, ratio: float) -> None:
        self.ratio = ratio
        self.convention = f"100 / ratio, with ratio {ratio:g}"

    def on_tile(self, tile: PairTile) -> Partial:
        return tile_errors(tile).partial(None)

    def finish(self, totals: Totals) -> Outcome:
        bands = ErrorSums.of_bands(totals)
        per_band = mean_of(np.sqrt(bands.squares * bands.voxels), np.abs(bands.level))
        per_band *= 100 / self.ratio
        counted = per_band[bands.level != 0]
        details = {"zero_mean_bands": int(np.count_nonzero(bands.voxels)) - counted.size}
        return Outcome(np.sqrt(mean_of(np.square(counted).sum(), counted.size)), per_band, details)


def _decibels(signal: Array, sums: ErrorSums) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        decibels = 10 * np.log10(signal / sums.squares)
    return np.where((sums.squares == 0) & (sums.voxels > 0), np.inf, decibels)


def _absolute_error(tile: PairTile) -> Array:
    return np.asarray(np.abs(tile.reference - tile.test))


def _squared_error(tile: PairTile) -> Array:
    return np.asarray(np.square(tile.reference - tile.test))


def _relative_error(tile: PairTile) -> Array:
    return np.asarray(mean_of(_absolute_error(tile), tile.reference))
