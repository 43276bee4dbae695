"""A reduced preview of a setting, fast enough to follow a slider."""

from dataclasses import dataclass, replace

import numpy as np

from napari_cqm.appearance._kernels import locate, look_up
from napari_cqm.appearance.curves import Adjustment, Setting, ToneCurves
from napari_cqm.appearance.model import AppearanceModel
from napari_cqm.rendering.pictures import palette_for
from napari_cqm.rendering.thumbnails import reduced_copies, step_for
from napari_cqm.sources import Array
from napari_cqm.values import valid_source, value_range
from napari_cqm.values.moments import Moments, by_pixel, region_of_pixels

_PICTURE_VOXELS = 32 * 512 * 512
_PICTURE_PIXELS = 600 * 600
_SAMPLE_VOXELS = 2**20
# Rounding alone must not count as leaving the range.
_RANGE_MARGIN = 1e-6


@dataclass(frozen=True)
class Preview:
    setting: Setting
    #: float32 (y, x, 3) on 0..1, of every `Previewer.step`-th pixel; NaN where nothing is valid.
    picture: Array
    #: One value per band, for the whole image or mask at full size, before any clipping.
    std: Array
    kurtosis: Array
    #: The fractions of adjusted values that were in range and now lie below 0, and above the range.
    below: float
    above: float
    #: A warning about the bands that missed their target kurtosis.
    miss: str | None


class Previewer:
    """A model's statistics and a reduced copy of its cube, both read once.

    `preview` reads nothing more, except the histograms when a setting first has a kmax. Later edits
    to the cube do not show.
    """

    def __init__(self, model: AppearanceModel) -> None:
        cube, image_shape = model.cube, model.cube.shape[1:]
        self.model = model
        self.before = model.summary().moments.pool()
        self.palette = palette_for(cube)
        self.data_range = value_range(cube).value
        bands = self.palette.bands
        self.step = step_for(image_shape, min(_PICTURE_VOXELS // len(bands), _PICTURE_PIXELS))
        sample_step = step_for(image_shape, _SAMPLE_VOXELS // cube.shape[0])
        self._values, self._sample = reduced_copies(
            valid_source(cube),
            [(bands, self.step), (np.arange(cube.shape[0]), sample_step)],
            f"Reading {cube.name} for the preview",
        )
        self._index, self._sample_index = map(self._reduced_index, (self.step, sample_step))
        self._mask = None
        if (mask := model.regions.mask) is not None:
            self._mask = mask[:: self.step, :: self.step]
            self._sample[:, ~mask[::sample_step, ::sample_step]] = np.nan
        self._positions: Array | None = None
        self.original = self.palette(self._values)
        self._was_in_range = (self._sample >= 0) & (self._sample <= self.data_range)
        self._valid_in_sample = max(int(np.count_nonzero(~np.isnan(self._sample))), 1)

    def preview(self, setting: Setting, clip: bool = False) -> Preview:
        """The picture and statistics of a setting."""
        fit = self.model.fit(setting)
        values = self._adjusted_copy(fit.curves)
        if clip:
            np.clip(values, 0, self.data_range, out=values)
        if self._mask is not None:
            values = np.where(self._mask, values, self._values)
        sample = fit.curves.apply(self._sample, slice(None), *self._sample_index)
        margin = _RANGE_MARGIN * self.data_range
        below, above = (
            int(np.count_nonzero(outside & self._was_in_range)) / self._valid_in_sample
            for outside in (sample < -margin, sample > self.data_range + margin)
        )
        after = self._moments_after(fit)
        std, kurtosis, miss = after.std[:, 0], after.kurtosis[:, 0], self.model.describe_miss(fit)
        return Preview(setting, self.palette(values), std, kurtosis, below, above, miss)

    def _adjusted_copy(self, curves: ToneCurves) -> Array:
        bands = self.palette.bands
        if curves.binning is None or curves.knots is None:
            return curves.apply(self._values, bands, *self._index)
        flat, region = by_pixel(self._values), region_of_pixels(self._values, *self._index)
        if self._positions is None:
            # Every setting has the same bins, so the values are placed in them once.
            positions = np.empty(flat.shape)
            locate(flat, region, curves.binning[bands], positions)
            self._positions = positions
        out = np.empty_like(flat)
        look_up(self._positions, region, curves.knots[bands], out)
        return out.reshape(self._values.shape)

    def _moments_after(self, fit: Adjustment) -> Moments:
        old = self.model.summary().moments
        std, skewness, kurtosis = np.nan_to_num([fit.std, fit.skewness, fit.reached_kurtosis])
        sum2, sum3, sum4 = old.count * [std**2, skewness * std**3, kurtosis * std**4]
        return replace(old, sum2=sum2, sum3=sum3, sum4=sum4).pool()

    def _reduced_index(self, step: int) -> list[Array]:
        index = self.model.regions.index
        return [] if index is None else [index[::step, ::step].astype(np.int32)]
