"""The model that turns the reference into the test.

``test ≈ gain · light · tone(warped, blurred, wavelength-shifted reference) + offset``
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from napari_cqm.inspection.diagnosis._kernels import convolve, filter_at
from napari_cqm.inspection.diagnosis.sample import Pixels, per_band
from napari_cqm.sources import Array

MAX_BLUR, MAX_SHARPENING = 10.0, 2.0
_LANCZOS_LOBES, _PHASES = 5, 64
_GAUSSIAN_RADIUS = 4
_NEGLIGIBLE_TAP = 1e-4
# A filtered value is NaN once NaNs have more than this fraction of its weights.
_MAX_MISSING_WEIGHT = 0.25
_FIELD_DEGREE, _SMILE_NODES = 5, 4
_POWERS = [(i, j) for i in range(_FIELD_DEGREE + 1) for j in range(_FIELD_DEGREE + 1 - i)]
_NEUTRAL: dict[str, dict[str, Any]] = {
    "shift": {"shift": (0.0, 0.0)},
    "blur": {"blur": 0.0},
    "wavelength_shift": {"wavelength_shift": 0.0},
    "gain": {"gain": None, "offset": None},
}
#: The causes of each of `DegradationModel.stages`.
STAGES = (
    ("affine", "keystone"),
    ("shift", "band_shift", "blur"),
    ("wavelength_shift", "smile", "spectral_blur"),
    ("tone_curve", "uneven_light"),
    ("gain", "uneven_offset"),
)


@dataclass(frozen=True)
class DegradationModel:
    """It works on (band, tile, y, x) arrays with NaN at missing values.

    `terms` holds the coefficients of the finer causes. With v and u the row and the column, scaled
    to -1..1 over `box`, they are:

    ============================  =========  =======================================================
    affine                        (4,)       dy = a₀v + a₁u and dx = a₂v + a₃u, in pixels
    keystone                      (band, 2)  dy = k₀v and dx = k₁u
    band_shift                    (band, 2)  (dy, dx)
    smile                         (5,)       the wavelength shift's terms in `smile_basis`
    spectral_blur                 (1,)       a Gaussian's variance, in bands²
    tone_curve                    (knot,)    what is added to a value at each of `knots`
    uneven_light, uneven_offset   (21,)      the terms in `field_basis`; light is 1 plus these
    ============================  =========  =======================================================
    """

    #: Where each band lies, in the unit of `wavelength_shift`.
    positions: Array
    #: The (y, x) of the first and the last pixel that was sampled.
    box: Array
    shift: tuple[float, float] = (0.0, 0.0)
    #: A Gaussian's σ. Below 0, it is an unsharp mask.
    blur: float = 0.0
    wavelength_shift: float = 0.0
    #: Whether spectra are extrapolated beyond their ends, or held constant.
    extrapolate: bool = False
    #: The degree of the spline through a spectrum.
    degree: int = 3
    gain: Array | None = None
    offset: Array | None = None
    terms: Mapping[str, Array] = field(default_factory=dict)
    knots: Array = field(default_factory=partial(np.empty, 0))

    @property
    def causes(self) -> list[str]:
        present = any(self.shift), self.blur, self.wavelength_shift, self.gain is not None
        return [*(c for c, found in zip(_NEUTRAL, present, strict=True) if found), *self.terms]

    @property
    def band_shifts(self) -> Array:
        """(band, 2): each band's whole shift at the center of `box`."""
        own = self.terms.get("band_shift", np.zeros((len(self.positions), 2)))
        return np.asarray(own + self.shift)

    @property
    def distortion(self) -> Array:
        """(band, 2, 2): the matrix from (v, u) to each band's displacement."""
        keystone = self.terms.get("keystone", np.zeros((len(self.positions), 2)))
        affine = self.terms.get("affine", np.zeros(4))
        return np.asarray(affine.reshape(2, 2) + keystone[:, None] * np.eye(2))

    def halo(self, image_shape: tuple[int, ...]) -> int:
        """How many pixels away a value can come from."""
        radius = len(filter_taps(abs(self.band_shifts).max() + 0.5, self.blur)) // 2 + 1
        if not self.distortion.any():
            return radius
        corners = np.array([np.zeros(2), image_shape])
        farthest = abs(np.array(self.normalize(*corners.T))).max(axis=1)
        return radius + math.ceil(float((abs(self.distortion) @ farthest).max())) + _LANCZOS_LOBES

    def without(self, *causes: str) -> Self:
        neutral = {k: v for cause in causes for k, v in _NEUTRAL.get(cause, {}).items()}
        terms = {cause: term for cause, term in self.terms.items() if cause not in causes}
        return replace(self, **neutral, terms=terms)

    @property
    def stages(self) -> list[Callable[[Array, Pixels], Array]]:
        return [self.distort, self.filter, self.shift_spectra, self.shade, self.apply_gain]

    def __call__(self, values: Array, pixels: Pixels, first_stage: int = 0) -> Array:
        for stage in self.stages[first_stage:]:
            values = stage(values, pixels)
        return values

    def distort(self, values: Array, pixels: Pixels) -> Array:
        """Apply the affine transform and the keystone. What comes from outside a tile is NaN."""
        if not self.distortion.any():
            return values
        tile, *local = np.indices(values.shape[1:]).reshape(3, -1)
        vu = [np.broadcast_to(each, values.shape[1:]).ravel() for each in self.normalize(*pixels)]
        out, taps = np.empty(values.shape, np.float32), point_taps(0.0, 0.0, 1)
        for band, matrix, result in zip(values, self.distortion, out, strict=True):
            y, x = local - matrix @ vu
            filter_at(band, tile, y, x, taps, result.reshape(1, 1, -1))
        return out

    def filter(self, values: Array, pixels: Pixels | None = None) -> Array:
        """Shift and blur, with mirrored edges."""
        if "band_shift" in self.terms:
            bands = zip(self.band_shifts, values, strict=True)
            return np.stack([_shift_and_blur(band, shift, self.blur) for shift, band in bands])
        if not any(self.shift) and not self.blur:
            return values
        return _shift_and_blur(values, self.shift, self.blur)

    def shift_spectra(self, values: Array, pixels: Pixels | None = None) -> Array:
        """Shift and blur along the spectrum. Only smile needs `pixels`."""

        def shift_by(shift: float) -> Array:
            weights = replace(self, wavelength_shift=shift).band_weights().astype(values.dtype)
            return _normalized_filter(partial(np.tensordot, weights, axes=1), values)

        if "smile" not in self.terms or pixels is None:
            changes = self.wavelength_shift or "spectral_blur" in self.terms
            return shift_by(self.wavelength_shift) if changes else values
        # Lagrange interpolation between a few uniform shifts, at Chebyshev nodes.
        shifts, overall = self.field("smile", pixels), self.field("smile", self.lattice)
        angles = np.pi * (np.arange(_SMILE_NODES) + 0.5) / _SMILE_NODES
        nodes = overall.min() + (np.ptp(overall) + 1e-9) * (1 + np.cos(angles)) / 2
        result = np.zeros_like(values)
        for node in nodes:
            weight = math.prod((shifts - other) / (node - other) for other in nodes[nodes != node])
            result += shift_by(self.wavelength_shift + node) * np.asarray(weight, values.dtype)
        return result

    def shade(self, values: Array, pixels: Pixels) -> Array:
        """Apply the tone curve and the uneven light."""
        if "tone_curve" in self.terms:
            values = np.stack([self.tone(band).astype(values.dtype) for band in values])
        if "uneven_light" in self.terms:
            values = values * (1 + self.field("uneven_light", pixels)).astype(values.dtype)
        return values

    def apply_gain(self, values: Array, pixels: Pixels | None = None) -> Array:
        """Apply gains and offsets. Only an uneven offset needs `pixels`."""
        if self.gain is not None and self.offset is not None:
            values = values * per_band(self.gain, values)
            values += per_band(self.offset, values)
        if "uneven_offset" in self.terms and pixels is not None:
            values = values + self.field("uneven_offset", pixels).astype(values.dtype)
        return values

    def tone(self, values: Array) -> Array:
        if "tone_curve" not in self.terms:
            return values
        return np.asarray(values + np.interp(values, self.knots, self.terms["tone_curve"]))

    def band_weights(self) -> Array:
        """The (band, band) matrix of the wavelength shift and the spectral blur."""
        from scipy.interpolate import make_interp_spline
        from scipy.ndimage import convolve1d

        order = np.argsort(self.positions)
        knots, targets = self.positions[order], self.positions - self.wavelength_shift
        if not self.extrapolate:
            targets = np.clip(targets, knots[0], knots[-1])
        spectra = np.eye(len(knots))[order]
        if "spectral_blur" in self.terms:
            taps = filter_taps(0, sigma_of(self.terms["spectral_blur"][0]))
            spectra = convolve1d(spectra, taps, 0, mode="nearest")
        return np.asarray(make_interp_spline(knots, spectra, self.degree)(targets))

    def normalize(self, y: Array, x: Array) -> tuple[Array, Array]:
        """(v, u) of these pixels."""
        center, radius = self.box.mean(axis=0), np.maximum(np.ptp(self.box, axis=0) / 2, 1)
        return (y - center[0]) / radius[0], (x - center[1]) / radius[1]

    def field_basis(self, pixels: Pixels) -> list[Array]:
        """Legendre polynomials over the box, the constant first."""
        v, u = (
            np.polynomial.legendre.legvander(np.clip(each, -1, 1), _FIELD_DEGREE)
            for each in self.normalize(*pixels)
        )
        return [v[..., i] * u[..., j] for i, j in _POWERS]

    def smile_basis(self, pixels: Pixels) -> list[Array]:
        """A parabola along each axis, as the slit may lie along either. The constant is first."""
        v, u = (np.clip(each, -1, 1) for each in self.normalize(*pixels))
        return [np.ones_like(v), v, v * v, u, u * u]

    def field(self, cause: str, pixels: Pixels) -> Array:
        """The value of smile, uneven light or an uneven offset at these pixels."""
        if cause not in self.terms:
            return np.zeros(np.broadcast(*pixels).shape)
        basis = self.smile_basis(pixels) if cause == "smile" else self.field_basis(pixels)
        return np.asarray(sum(c * plane for c, plane in zip(self.terms[cause], basis, strict=True)))

    @property
    def lattice(self) -> Pixels:
        """A coarse grid over the box."""
        y, x = np.linspace(self.box[0], self.box[1], 33).T
        return Pixels(y[:, None], x[None, :])

    def blank_border(self, values: Array) -> None:
        """Set to NaN the pixels that the shift and the blur fill from beyond the edge."""
        for axis, shifts in zip((-2, -1), self.band_shifts.T, strict=True):
            lines = np.moveaxis(values, axis, 0)
            margin = round(abs(self.blur) + 0.4) + (1 if (shifts % 1).any() else 0)
            margin = min(margin, len(lines) // 4)
            lines[: margin + max(round(shifts.max()), 0)] = np.nan
            lines[max(len(lines) - margin + min(round(shifts.min()), 0), 0) :] = np.nan


def band_positions(wavelengths: Array | None, bands: Array) -> Array:
    """The wavelengths of these bands, or their indices if there are none."""
    if wavelengths is None or len(bands) < 2:
        return bands.astype(float)
    gaps = np.diff(np.sort(wavelengths[bands]))
    if gaps.min() > np.median(gaps) / 5:
        return np.asarray(wavelengths[bands])
    # Where two detectors overlap, a spline through their interleaved bands would oscillate.
    return np.asarray(bands * (np.median(np.diff(wavelengths)) or np.median(gaps) or 1.0))


def variance_of(sigma: float) -> float:
    """The signed variance of a sampled Gaussian. Fits use it, as σ has no effect below 0.3."""
    return math.copysign(np.interp(abs(sigma), *_sigmas_and_variances()), sigma)


def sigma_of(variance: float) -> float:
    sigmas, variances = _sigmas_and_variances()
    return max(
        math.copysign(np.interp(abs(variance), variances, sigmas), variance), -MAX_SHARPENING
    )


@cache
def _sigmas_and_variances() -> tuple[Array, Array]:
    sigmas = np.r_[0, np.geomspace(0.2, MAX_BLUR, 120)]
    kernels = map(_gaussian_taps, sigmas)
    return sigmas, np.array(
        [taps @ (np.arange(len(taps)) - len(taps) // 2) ** 2 for taps in kernels]
    )


def filter_taps(shift: float, blur: float) -> Array:
    """One axis's kernel: Lanczos interpolation, then the Gaussian."""
    radius = math.ceil(abs(shift)) + (_LANCZOS_LOBES if shift % 1 else 0)
    distances = np.arange(-radius, radius + 1) - shift
    moving = _lanczos(distances, _LANCZOS_LOBES) if shift % 1 else (distances == 0).astype(float)
    smoothing = _gaussian_taps(abs(blur))
    if blur < 0:
        smoothing = -smoothing
        smoothing[len(smoothing) // 2] += 2
    taps = np.convolve(moving, smoothing)
    while abs(taps[0]) + abs(taps[-1]) < _NEGLIGIBLE_TAP:
        taps = taps[1:-1]
    return np.asarray(taps / taps.sum())


def point_taps(blur: float, smoothing: float, filters: int) -> Array:
    """The taps for `filter_at`: the blurred and smoothed value, then its first two derivatives."""
    from scipy.ndimage import convolve1d

    kernel = np.convolve(filter_taps(0, blur), filter_taps(0, smoothing))
    radius = len(kernel) // 2 + 4
    taps = _lanczos(np.arange(1 - radius, radius + 1) - np.linspace(0, 1, _PHASES + 1)[:, None], 3)
    taps = convolve1d(taps / taps.sum(axis=1, keepdims=True), kernel, mode="constant")
    differences = [0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]
    taps = np.stack([convolve1d(taps, d, mode="constant") for d in differences[:filters]], axis=1)
    while abs(taps[..., [0, -1]]).max() < 2e-3:
        taps = taps[..., 1:-1]
    # Truncation must not change a constant's value, or give it a derivative.
    taps[:, 0] /= taps[:, 0].sum(axis=1, keepdims=True)
    taps[:, 1:] -= taps[:, 1:].sum(axis=2, keepdims=True) * taps[:, :1]
    return np.ascontiguousarray(taps, np.float32)


def _lanczos(distances: Array, lobes: int) -> Array:
    return np.where(abs(distances) < lobes, np.sinc(distances) * np.sinc(distances / lobes), 0)


def _gaussian_taps(sigma: float) -> Array:
    radius = max(round(_GAUSSIAN_RADIUS * sigma), 1 if sigma else 0)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (sigma or 1)) ** 2)
    return np.asarray(weights / weights.sum())


def _shift_and_blur(values: Array, shifts: Any, blur: float) -> Array:
    down, across = (filter_taps(shift, blur) for shift in shifts)
    return _normalized_filter(partial(convolve, down=down, across=across), values)


def _normalized_filter(linear: Callable[[Array], Array], values: Array) -> Array:
    """Normalized convolution: a filter whose weights sum to 1, applied around NaNs."""
    missing = np.isnan(values)
    if not missing.any():
        return linear(values)
    total, weight = linear(np.where(missing, 0, values)), linear((~missing).astype(values.dtype))
    weight[abs(weight - 1) > _MAX_MISSING_WEIGHT] = np.nan
    return np.asarray(total / weight)
