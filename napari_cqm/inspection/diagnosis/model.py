"""``test ≈ gain · (shifted, blurred, wavelength-shifted reference) + offset``, band by band."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.inspection.diagnosis.sample import per_band
from napari_cqm.sources import Array

_LANCZOS_LOBES = 5
_GAUSSIAN_REACH = 4
_NEGLIGIBLE_TAP = 1e-4
# A value is unknown once NaNs take more than this share of its weights.
_MAX_LOST_WEIGHT = 0.25
_ABSENT: dict[str, dict[str, Any]] = {
    "shift": {"shift": (0.0, 0.0)},
    "blur": {"blur": 0.0},
    "wavelength_shift": {"wavelength_shift": 0.0},
    "gain": {"gain": None, "offset": None},
}


@dataclass(frozen=True)
class DegradationModel:
    """It works on (band, ..., y, x) arrays, with NaN for missing values."""

    #: Where each band lies, in the unit of `wavelength_shift`.
    positions: Array
    shift: tuple[float, float] = (0.0, 0.0)
    #: A Gaussian's σ. Below 0, what that Gaussian would remove is added instead.
    blur: float = 0.0
    wavelength_shift: float = 0.0
    #: Whether spectra go on beyond their ends, or are held there.
    extrapolate: bool = False
    #: That of the spline through a spectrum: 3, or 1 for straight lines.
    degree: int = 3
    gain: Array | None = None
    offset: Array | None = None

    @property
    def causes(self) -> list[str]:
        present = any(self.shift), self.blur, self.wavelength_shift, self.gain is not None
        return [cause for cause, found in zip(_ABSENT, present, strict=True) if found]

    @property
    def reach(self) -> int:
        """How many pixels away a value can come from."""
        return max(len(_taps(shift, self.blur)) // 2 for shift in self.shift)

    def without(self, cause: str) -> "DegradationModel":
        return replace(self, **_ABSENT[cause])

    def __call__(self, reference: Array) -> Array:
        return self.apply_gain(self.shift_spectra(self.warp(reference)))

    def warp(self, values: Array) -> Array:
        """Shifted and blurred, with mirrored edges."""
        if not any(self.shift) and not self.blur:
            return values
        return _normalized_filter(self._filtered, values)

    def shift_spectra(self, values: Array) -> Array:
        """Shifted in wavelength."""
        if not self.wavelength_shift:
            return values
        weights = self.band_weights().astype(values.dtype)
        return _normalized_filter(partial(np.tensordot, weights, axes=1), values)

    def apply_gain(self, values: Array) -> Array:
        if self.gain is None or self.offset is None:
            return values
        apply_gain: Array = values * per_band(self.gain, values)
        apply_gain += per_band(self.offset, values)
        return apply_gain

    def band_weights(self) -> Array:
        """The (band, band) matrix of the wavelength shift."""
        from scipy.interpolate import make_interp_spline

        order = np.argsort(self.positions)
        knots, targets = self.positions[order], self.positions - self.wavelength_shift
        if not self.extrapolate:
            targets = np.clip(targets, knots[0], knots[-1])
        return np.asarray(
            make_interp_spline(knots, np.eye(len(knots))[order], self.degree)(targets)
        )

    def _filtered(self, values: Array) -> Array:
        from scipy.ndimage import convolve1d

        for axis, shift in zip((-2, -1), self.shift, strict=True):
            values = convolve1d(values, _taps(shift, self.blur), axis)
        return values


def band_positions(wavelengths: Array | None, bands: Array) -> Array:
    """The places of these bands: their wavelengths, or their indices if there are none."""
    if wavelengths is None or len(bands) < 2:
        return bands.astype(float)
    gaps = np.diff(np.sort(wavelengths[bands]))
    if gaps.min() > np.median(gaps) / 5:
        return np.asarray(wavelengths[bands])
    # Where two detectors overlap, a spline through their interleaved bands would swing wildly.
    return np.asarray(bands * (np.median(np.diff(wavelengths)) or np.median(gaps) or 1.0))


def gaussian_taps(sigma: float) -> Array:
    radius = max(round(_GAUSSIAN_REACH * sigma), 1 if sigma else 0)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma or 1)) ** 2)
    return np.asarray(weights / weights.sum())


def _taps(shift: float, blur: float) -> Array:
    """One axis's kernel: Lanczos interpolation, then the Gaussian."""
    radius = math.ceil(abs(shift)) + (_LANCZOS_LOBES if shift % 1 else 0)
    distances = np.arange(-radius, radius + 1) - shift
    window = np.where(abs(distances) < _LANCZOS_LOBES, np.sinc(distances / _LANCZOS_LOBES), 0)
    moving = np.sinc(distances) * window if shift % 1 else (distances == 0).astype(float)
    smoothing = gaussian_taps(abs(blur))
    if blur < 0:
        smoothing = -smoothing
        smoothing[len(smoothing) // 2] += 2
    taps = np.convolve(moving, smoothing)
    while abs(taps[0]) + abs(taps[-1]) < _NEGLIGIBLE_TAP:
        taps = taps[1:-1]
    return np.asarray(taps / taps.sum())


def _normalized_filter(linear: Callable[[Array], Array], values: Array) -> Array:
    """A filter whose weights sum to 1, with those of NaNs shared among the rest."""
    missing = np.isnan(values)
    if not missing.any():
        return linear(values)
    total, weight = linear(np.where(missing, 0, values)), linear((~missing).astype(values.dtype))
    weight[abs(weight - 1) > _MAX_LOST_WEIGHT] = np.nan
    return np.asarray(total / weight)


def blank_border(values: Array, model: DegradationModel) -> None:
    """Set to NaN the pixels that the model fills from beyond the edge."""
    for axis, shift in zip((-2, -1), model.shift, strict=True):
        lines = np.moveaxis(values, axis, 0)
        spill = round(abs(model.blur) + 0.4) + (1 if shift % 1 else 0)
        spill = min(spill, len(lines) // 4)
        lines[: spill + max(round(shift), 0)] = np.nan
        lines[len(lines) - spill + min(round(shift), 0) :] = np.nan
