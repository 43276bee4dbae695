"""Each plain error as a formula on the shared sums, the same for a pixel, a band and the whole."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from napari_cqm.measures.core.spec import Calculation, Outcome, lazy_volume
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.survey import Figure, Sweep
from napari_cqm.pairs.tile import PairTile
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Partial, Totals, mean_of

Sums: TypeAlias = Mapping[Figure, Array]


class _Formula(Calculation):
    convention = "in the reference's stored units"
    figures: tuple[Figure, ...] = (Figure.SQUARES,)

    @abstractmethod
    def formula(self, sums: Sums, voxels: Array) -> Any:
        """The measure from the sums over these many valid voxels, with NaN where there are none."""

    def sweep(self, maps: bool) -> Sweep:
        return Sweep(frozenset(self.figures), by_band=True, by_pixel=maps)

    def on_tile(self, tile: PairTile) -> Partial:
        sweep = self.sweep(tile.maps)
        found, partial = tile.sums(sweep), Partial({"count": tile.valid_pixels(tile.selected)})
        for figure in self.figures:
            kept = partial.maxima if figure == Figure.PEAK else partial.sums
            kept[figure.name] = found.bands[figure]
        if sweep.by_pixel:
            partial.map = self.formula(found.pixels, tile.valid_bands)
        return partial

    def finish(self, totals: Totals) -> Outcome:
        bands, voxels = self._bands(totals)
        overall = {k: v.max() if k == Figure.PEAK else v.sum() for k, v in bands.items()}
        return Outcome(self.formula(overall, voxels.sum()), self.formula(bands, voxels))

    def _bands(self, totals: Totals) -> tuple[Sums, Array]:
        found = {**totals.sums, **totals.maxima}
        return {figure: found[figure.name] for figure in self.figures}, found["count"]


class Mse(_Formula):
    convention = "in the reference's stored units, squared"

    def formula(self, sums: Sums, voxels: Array) -> Any:
        return mean_of(sums[Figure.SQUARES], voxels)

    def volume(self, pair: Pair) -> da.Array:
        return lazy_volume(pair, _squared_error)


class Rmse(_Formula):
    def formula(self, sums: Sums, voxels: Array) -> Any:
        return np.sqrt(mean_of(sums[Figure.SQUARES], voxels))


class Mae(_Formula):
    figures = (Figure.ABSOLUTE,)

    def formula(self, sums: Sums, voxels: Array) -> Any:
        return mean_of(sums[Figure.ABSOLUTE], voxels)

    def volume(self, pair: Pair) -> da.Array:
        return lazy_volume(pair, _absolute_error)


class Pae(_Formula):
    figures = (Figure.PEAK,)

    def formula(self, sums: Sums, voxels: Array) -> Any:
        return np.where(voxels > 0, sums[Figure.PEAK], np.nan)


class Psnr(_Formula):
    def __init__(self, pair: Pair) -> None:
        self.peak = pair.data_range
        self.convention = f"peak {self.peak:g}"

    def formula(self, sums: Sums, voxels: Array) -> Any:
        return _decibels(voxels * self.peak**2, sums[Figure.SQUARES], voxels)


class Mpsnr(Psnr):
    def __init__(self, pair: Pair) -> None:
        super().__init__(pair)
        self.convention += ", mean over the bands that differ"

    def finish(self, totals: Totals) -> Outcome:
        per_band = self.formula(*self._bands(totals))
        differing, identical = per_band[np.isfinite(per_band)], int(np.isposinf(per_band).sum())
        score = differing.mean() if differing.size else np.inf if identical else np.nan
        return Outcome(score, per_band, {"identical_bands": identical})


class Snr(_Formula):
    convention = "the signal is the reference, mean included"
    figures = Figure.SQUARES, Figure.ENERGY

    def formula(self, sums: Sums, voxels: Array) -> Any:
        return _decibels(sums[Figure.ENERGY], sums[Figure.SQUARES], voxels)


class Mrae(_Formula):
    convention = "a fraction, over voxels where the reference is above 0"
    figures = Figure.RELATIVE, Figure.POSITIVE

    def formula(self, sums: Sums, voxels: Array) -> Any:
        return mean_of(sums[Figure.RELATIVE], sums[Figure.POSITIVE])

    def finish(self, totals: Totals) -> Outcome:
        outcome, (bands, voxels) = super().finish(totals), self._bands(totals)
        outcome.details["nonpositive_voxels"] = int(voxels.sum() - bands[Figure.POSITIVE].sum())
        return outcome

    def volume(self, pair: Pair) -> da.Array:
        return lazy_volume(pair, _relative_error)


class Ergas(_Formula):
    figures = Figure.SQUARES, Figure.LEVEL

    def __init__(self, pair: Pair, *, ratio: float) -> None:
        self.ratio = ratio
        self.convention = f"100 / ratio, with ratio {ratio:g}"

    def sweep(self, maps: bool) -> Sweep:
        return super().sweep(maps=False)

    def formula(self, sums: Sums, voxels: Array) -> Any:
        relative = mean_of(np.sqrt(sums[Figure.SQUARES] * voxels), np.abs(sums[Figure.LEVEL]))
        return relative * (100 / self.ratio)

    def finish(self, totals: Totals) -> Outcome:
        bands, voxels = self._bands(totals)
        per_band = self.formula(bands, voxels)
        counted = per_band[bands[Figure.LEVEL] != 0]
        details = {"zero_mean_bands": int(np.count_nonzero(voxels)) - counted.size}
        return Outcome(np.sqrt(mean_of(np.square(counted).sum(), counted.size)), per_band, details)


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
