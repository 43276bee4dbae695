"""SSIM's window and constants, applied to a tile."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_cqm.compiled.blocks import aligned_zeros, block_of, round_up
from napari_cqm.compiled.vectors import FLOATS
from napari_cqm.measures._ssim_kernels import (
    GROUP,
    INTERLEAVE,
    LINE,
    RADIUS,
    SPAN,
    WIDTH,
    SsimBuffers,
    SsimOutput,
    SsimSettings,
    ssim_losses,
)
from napari_cqm.pairs.tile import PairTile
from napari_cqm.sources import Array
from napari_cqm.sources.regions import shape_of

# A taller patch repeats less of its halo, but its ring of planes outgrows the caches.
_PATCH_PIXELS = 2**14
# float32 keeps SSIM within 1e-4 while (spread of values / range)² / C2 stays under this.
_FLOAT32_LIMIT = 2500
_TAP_STEP = 2.0**-24
_NOTHING = SsimOutput(
    np.empty((0, 0), bool), np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0, 0), np.float32)
)


def gaussian_taps(size: int, sigma: float) -> Array:
    """Weights that sum to exactly 1 in float32 too; one slightly off would bias every variance."""
    taps = np.exp(-0.5 * (np.arange(-(size // 2), size // 2 + 1) / sigma) ** 2)
    taps = np.round(taps / taps.sum() / _TAP_STEP) * _TAP_STEP
    taps[size // 2] += 1 - taps.sum()
    return np.asarray(taps)


@dataclass(frozen=True)
class SsimWindow:
    spatial_taps: Array
    #: A single 1 for SSIM band by band.
    spectral_taps: Array
    c1: float
    c2: float
    #: Of luminance, contrast and structure.
    exponents: tuple[float, ...] = (1.0, 1.0, 1.0)

    def losses(self, tile: PairTile, selected: Array) -> tuple[Array, Array]:
        """Sums of 1 - SSIM over valid voxels: by pixel, and by band over the selected pixels.

        The first may be empty if no maps are wanted.
        """
        if not self._is_compiled:
            loss = np.nan_to_num(1 - self._with_scipy(tile), copy=False)
            return loss.sum(axis=0), loss.sum(axis=(1, 2), where=selected)
        out = _NOTHING._replace(
            selected=np.array(selected, bool, order="C"),
            pixel_loss=np.empty(selected.shape if tile.maps else (0, 0)),
            band_loss=aligned_zeros((len(tile.reference), FLOATS), np.float64),
        )
        self._run(tile, self.buffers(tile), out)
        return out.pixel_loss, out.band_loss.sum(axis=1)

    def volume(self, tile: PairTile) -> Array:
        """SSIM at each measured voxel, NaN at invalid ones."""
        if not self._is_compiled:
            return self._with_scipy(tile).astype(np.float32)
        out = np.empty(shape_of(tile.region), np.float32)
        self.fill_volume(tile, self.buffers(tile), out)
        return out

    def fill_volume(self, tile: PairTile, work: SsimBuffers, out: Array) -> None:
        """Write the `volume` of a compiled window into a contiguous float32 array."""
        self._run(tile, work, _NOTHING._replace(volume=out))

    def buffers(self, tile: PairTile) -> SsimBuffers:
        """The kernel's scratch arrays. They also serve tiles that differ only in their values."""
        dtype = tile.reference.dtype if self._fits_float32(tile) else np.dtype(float)
        ring = min(SPAN, len(tile.reference)) if len(self.spectral_taps) > 1 else 1
        moments, (_, height, width) = 4 + tile.has_nan, shape_of(tile.region)
        patch_width = _even_parts(width, WIDTH, INTERLEAVE)
        patch_height = _even_parts(height, _PATCH_PIXELS // patch_width, GROUP)
        return SsimBuffers(
            _broadcast_taps(self.spatial_taps, dtype),
            _broadcast_taps(self.spectral_taps, dtype),
            aligned_zeros((2, INTERLEAVE), dtype),
            aligned_zeros((moments, patch_height + 2 * RADIUS, LINE), dtype),
            # Planes a multiple of 4 KiB apart would all fall in the same cache sets.
            aligned_zeros((ring, patch_height * moments * patch_width + 5 * FLOATS), dtype),
            aligned_zeros((GROUP, moments, patch_width), dtype),
            aligned_zeros((patch_width,), dtype),
            np.zeros(SPAN, np.int64),
            aligned_zeros((patch_height, patch_width), dtype),
            aligned_zeros((patch_height, patch_width), np.float64),
        )

    @property
    def _is_compiled(self) -> bool:
        # Exponents need each cube's own variance, which the kernel never forms.
        return self.exponents == (1, 1, 1) and len(self.spatial_taps) <= 2 * RADIUS + 1

    def _run(self, tile: PairTile, work: SsimBuffers, out: SsimOutput) -> None:
        reference, test = (np.asarray(v, work.lines.dtype) for v in (tile.reference, tile.test))
        patch_height, patch_width = work.selected.shape
        settings = SsimSettings(
            *self._levels(tile),
            1 / tile.data_range,
            self.c1,
            self.c2,
            len(work.lines),
            patch_height,
            patch_width,
            len(self.spectral_taps) > 1,
        )
        box: Any = tuple(edge for part in tile.core for edge in (part.start, part.stop))
        ssim_losses(block_of(reference), block_of(test), box, settings, work, out)

    def _fits_float32(self, tile: PairTile) -> bool:
        spread = sum(summary.high - summary.low for summary in tile.summaries) / 2 / tile.data_range
        return bool(spread <= np.sqrt(_FLOAT32_LIMIT * self.c2))

    def _levels(self, tile: PairTile) -> tuple[float, float]:
        """A typical value of each cube, to subtract before squaring."""
        if self._fits_float32(tile):
            levels = [(s.low + s.high) / 2 if s.low <= s.high else 0.0 for s in tile.summaries]
        else:
            # One outlier would drag the middle of the span away from all the others.
            levels = [_sample_median(values) for values in (tile.reference, tile.test)]
        return levels[0], levels[1]

    def _with_scipy(self, tile: PairTile) -> Array:
        valid = ~np.isnan(tile.reference)
        weight = self._filter(valid.astype(float), tile) if tile.has_nan else 1.0
        with np.errstate(invalid="ignore", divide="ignore"):
            levels = [level / tile.data_range for level in self._levels(tile)]
            a, b = (
                np.where(valid, np.divide(values, tile.data_range, dtype=float) - level, 0)
                for values, level in zip((tile.reference, tile.test), levels, strict=True)
            )
            a_mean, b_mean = self._filter(a, tile) / weight, self._filter(b, tile) / weight
            a_variance = np.maximum(self._filter(a * a, tile) / weight - a_mean**2, 0)
            b_variance = np.maximum(self._filter(b * b, tile) / weight - b_mean**2, 0)
            d_variance = self._filter((a - b) ** 2, tile) / weight - (a_mean - b_mean) ** 2
            covariance = (a_variance + b_variance - d_variance) / 2
            a_mean, b_mean = a_mean + levels[0], b_mean + levels[1]
            deviations = np.sqrt(a_variance * b_variance)
            terms = (
                (2 * a_mean * b_mean + self.c1) / (a_mean**2 + b_mean**2 + self.c1),
                (2 * deviations + self.c2) / (a_variance + b_variance + self.c2),
                (covariance + self.c2 / 2) / (deviations + self.c2 / 2),
            )
        ssim = np.where(valid[tile.core], 1.0, np.nan)
        for term, exponent in zip(terms, self.exponents, strict=True):
            if exponent:
                ssim *= np.sign(term) * np.abs(term) ** exponent
        return ssim

    def _filter(self, values: Array, tile: PairTile) -> Array:
        from scipy.ndimage import correlate1d

        for axis, taps in enumerate((self.spectral_taps, self.spatial_taps, self.spatial_taps)):
            values = correlate1d(values, taps, axis, mode="reflect")
            values = values[(slice(None),) * axis + (tile.core[axis],)]
        return values


def _even_parts(size: int, most: int, step: int) -> int:
    """The length, a multiple of `step`, of the fewest parts of about `most` that cover `size`."""
    return round_up(math.ceil(size / math.ceil(size / most)), step)


def _sample_median(values: Array) -> float:
    sample = values[::3, ::5, ::7]
    valid = sample[~np.isnan(sample)]
    return float(np.median(valid)) if valid.size else 0.0


def _broadcast_taps(taps: Array, dtype: np.dtype[Any]) -> Array:
    vectors = aligned_zeros((RADIUS + 1, FLOATS), dtype)
    half = taps[: len(taps) // 2 + 1]
    vectors[-len(half) :] = half[:, None]
    return vectors
