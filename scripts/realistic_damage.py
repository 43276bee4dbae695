"""Damage that cameras and methods do, made with other libraries, and what is true of each.

Every function takes (band, y, x) values on 0..1, a strength (1 is typical) and a random generator.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
from scipy import interpolate, ndimage, signal
from skimage import exposure, filters, morphology, restoration, transform, util

import napari_cqm as cqm

#: The file and the part that is used. The last three played no part in choosing thresholds.
SCENES = {
    "CAVE": ("stuffed_toys_ms", np.s_[:, 150:310, 150:310]),
    "Indian Pines": ("other/Indian_pines_corrected.npy", np.s_[4:100:3]),
    "Pavia": ("matlab/reg_pavia_dataset.mat", np.s_[::3]),
    "IMEC": ("envi/sample.hdr", np.s_[:, 40:200, 160:320]),
    "Samson": ("matlab/Samson.mat", np.s_[::4]),
    "Salinas": ("matlab/SalinasA.mat", np.s_[8:60]),
    "KBR": ("matlab/testMSI_2.mat", np.s_[:, 40:200, 40:200]),
    "MUUFL": ("matlab/an_hsi_image_sub_for_demo.mat", np.s_[4:68:2]),
    "Specim": ("capture/CORE_XYZ.tif", np.s_[:, :, 500:740]),
}
_CAMERA_WORDS = re.compile(r"expos|focus|lamp|lens|detector|camera|white ref|dark ref|frames")


class Damage(NamedTuple):
    apply: Callable[[np.ndarray, float, np.random.Generator], np.ndarray]
    #: The causes that count as the true one.
    causes: tuple[str, ...]
    #: Other causes that it would be true to name.
    also: tuple[str, ...] = ()
    #: Whether a camera does it, so that advice about a camera is fair.
    camera: bool = True


def open_scene(folder: Path, name: str) -> np.ndarray:
    path, part = SCENES[name]
    band_axis = -1 if name in ("Indian Pines", "KBR") else None
    values = (
        cqm.open_cube(folder / "cubes" / path, band_axis=band_axis)
        .source.read()[part]
        .astype(float)
    )
    return np.clip(values / values.max(), 0, 1)


def diagnose(scene: np.ndarray, test: np.ndarray) -> cqm.Diagnosis:
    cubes = (cqm.as_cube(v.astype(np.float32), band_axis=0, data_range=1) for v in (scene, test))
    return cqm.diagnose(*cubes)


def false_findings(why: cqm.Diagnosis, *damage: Damage) -> list[str]:
    """The causes that were named but not done, and those with unfair advice about a camera."""
    true = {"unexplained"}.union(*({*each.causes, *each.also} for each in damage))
    errors = np.mean((np.asarray(why.test, float) - np.asarray(why.reference)) ** 2, axis=(1, 2))
    if all(errors[b] > 2 * errors[max(b - 2, 0) : b + 3].min() for b in why.worse_bands):
        true.add("bands")
    false = [finding.cause for finding in why.findings if finding.cause not in true]
    if not any(each.camera for each in damage):
        false += [f"{f.cause} advice" for f in why.findings if _CAMERA_WORDS.search(f.text.lower())]
    return false


def _each_band(function, values):
    return np.stack([function(band) for band in values])


def _grid(values):
    """y and x from -1 to 1."""
    return np.meshgrid(*(np.linspace(-1, 1, size) for size in values.shape[1:]), indexing="ij")


def _ramp(values):
    return np.linspace(-1, 1, len(values))


def _displace(band, dy, dx):
    y, x = np.indices(band.shape)
    return ndimage.map_coordinates(band, [y - dy, x - dx], mode="nearest")


def _contrast(values):
    return values.std(axis=(1, 2)).mean()


def _vignetting(v, s, rng):
    y, x = _grid(v)
    return v * np.cos(np.arctan(0.31 * s**0.5 * np.hypot(y, x))) ** 4


def _side_light(v, s, rng):
    y, x = _grid(v)
    return v * (1 + 0.3 * s * np.exp(-((y + 0.4) ** 2 + (x - 0.7) ** 2)))


def _light_leak(v, s, rng):
    y, x = _grid(v)
    return v + 0.05 * s * np.exp(-((y - 1) ** 2 + (x + 1) ** 2))


def _band_shift(v, shifts):
    return np.stack([_displace(band, *shift) for band, shift in zip(v, shifts, strict=True)])


def _keystone(v, s, rng, both=0):
    y, x = _grid(v)
    sizes = s * (_ramp(v) + 1) / 2
    return np.stack([_displace(b, both * k * y, k * x) for b, k in zip(v, sizes, strict=True)])


def _shift_spectra(v, shifts):
    bands, out = np.arange(len(v)), np.empty_like(v)
    for x, shift in enumerate(np.broadcast_to(shifts, v.shape[2:])):
        spline = interpolate.Akima1DInterpolator(bands, v[..., x])
        out[..., x] = spline(np.clip(bands - shift, 0, len(v) - 1))
    return out


def _filter(v, kernel):
    return ndimage.convolve(v, kernel[None] / kernel.sum())


def _focus_by_band(v, s, rng):
    sigmas = 0.3 + 1.5 * s * _ramp(v) ** 2
    return np.stack([filters.gaussian(b, sigma) for b, sigma in zip(v, sigmas, strict=True)])


def _soft_corners(v, s, rng):
    weight = np.clip(np.hypot(*_grid(v)) ** 2, 0, 1)
    return v + weight * (ndimage.gaussian_filter(v, (0, 1.5 * s, 1.5 * s)) - v)


def _set(v, where, value):
    v = v.copy()
    v[where] = value
    return v


def _some(size, count, rng):
    return rng.choice(size, max(round(count), 1), replace=False)


def _hot_pixels(v, s, rng):
    y, x = np.unravel_index(_some(v[0].size, 20 * s, rng), v.shape[1:])
    return _set(v, np.s_[:, y, x], 1)


def _dead_elements(v, s, rng):
    return _set(v, np.s_[_some(len(v), 6 * s, rng), :, _some(v.shape[2], 6 * s, rng)], 0)


def _noisy_dead_columns(v, s, rng):
    dead = _set(v, np.s_[..., _some(v.shape[2], 3 * s, rng)], 0.002)
    return dead + rng.normal(0, 0.02 * _contrast(v), v.shape)


def _overexposure(v, s, rng):
    return np.minimum(1.6 * v, 1.6 * np.quantile(v, 1 - 0.2 * s))


def _one_noisy_band(v, s, rng):
    band = len(v) // 3
    return _set(v, band, v[band] + rng.normal(0, 0.05 * s, v.shape[1:]))


def _line_jitter(v, s, rng):
    shifts = rng.normal(0, 0.5 * s, (v.shape[1], 1))
    return _each_band(lambda band: _displace(band, 0, shifts), v)


def _turbulence(v, s, rng):
    field = ndimage.gaussian_filter(rng.normal(size=(2, *v.shape[1:])), (0, 8, 8))
    return _each_band(lambda band: _displace(band, *(0.6 * s * field / field.std())), v)


def _crosstalk(v, s, rng):
    mixing = np.eye(len(v)) + 0.2 * s * rng.dirichlet(np.full(len(v), 0.1), len(v))
    return np.tensordot(mixing / mixing.sum(axis=1, keepdims=True), v, 1)


def _new_object(v, s, rng):
    y, x = _grid(v)
    inside = np.hypot(y - 0.3, x + 0.2) < 0.25 * s
    return np.where(inside, v[::-1, ::-1] * 0.7 + 0.2, v)


def _codec(v, encode, decode, top=255):
    def code(band):
        stored = np.round(np.clip(band, 0, 1) * top).astype(np.min_scalar_type(top))
        return decode(encode(np.ascontiguousarray(stored))).reshape(*band.shape, -1)[..., 0] / top

    return _each_band(code, v)


def _jpeg(v, quality):
    encode = imagecodecs.jpeg8_encode
    return _codec(v, lambda band: encode(band, level=int(quality)), imagecodecs.jpeg8_decode)


def _jpeg2000(v, psnr, reversible=False):
    def encode(band):
        return imagecodecs.jpeg2k_encode(band, level=int(psnr), reversible=reversible)

    return _codec(v, encode, imagecodecs.jpeg2k_decode, 65535)


def _webp(v, s, rng):
    def encode(band):
        return imagecodecs.webp_encode(
            np.dstack([band] * 3), level=int(70 / s**0.5), lossless=False
        )

    return _codec(v, encode, imagecodecs.webp_decode)


def _upsample(v, factor, order):
    small = transform.rescale(v, 1 / factor, channel_axis=0, anti_aliasing=True)
    return transform.resize(small, v.shape, order=order)


def _by_spectrum(function, v):
    return function(v.reshape(len(v), -1).T).T.reshape(v.shape)


def _pca(v, components):
    from sklearn.decomposition import PCA

    pca = PCA(max(round(components), 1), svd_solver="covariance_eigh")
    return _by_spectrum(lambda spectra: pca.inverse_transform(pca.fit_transform(spectra)), v)


def _from_rgb(v, s, rng):
    from sklearn.linear_model import Ridge
    from sklearn.preprocessing import PolynomialFeatures

    responses = np.exp(-(((_ramp(v)[:, None] - [-0.6, 0, 0.6]) / (0.3 * s)) ** 2))

    def estimate(spectra):
        terms = PolynomialFeatures(2).fit_transform(spectra @ (responses / responses.sum(axis=0)))
        return Ridge(1e-4).fit(terms, spectra).predict(terms)

    return _by_spectrum(estimate, v)


def _noisy(v, s, rng):
    return v + rng.normal(0, 0.2 * s * _contrast(v), v.shape)


def _tv(v, s, rng):
    return restoration.denoise_tv_chambolle(v, 0.3 * s * _contrast(v), channel_axis=0)


def _non_local_means(v, s, rng):
    h = 0.2 * s * _contrast(v)
    return _each_band(lambda band: restoration.denoise_nl_means(band, 5, 4, h), v)


def _bilateral(v, s, rng):
    import cv2

    sigma = 0.5 * s * _contrast(v)
    return _each_band(lambda band: cv2.bilateralFilter(band.astype("f4"), 7, sigma, 2), v)


def _wiener(v, s, rng):
    def denoise(band):
        padded = np.pad(band, 3, "reflect")
        return signal.wiener(padded, 5, (0.2 * s * _contrast(v)) ** 2)[3:-3, 3:-3]

    return _each_band(denoise, _noisy(v, s, rng))


def _method(apply, *causes, also=()):
    return Damage(apply, causes, also, camera=False)


_GAUSSIAN = ndimage.gaussian_filter
_SMOOTHING = ("blur",)
# These codecs also round to 8 bits.
_ROUNDING = ("blur", "quantization")
DAMAGE = {
    "vignetting": Damage(_vignetting, ("uneven_light",)),
    "a lamp to one side": Damage(_side_light, ("uneven_light",), ("gain",)),
    "a light leak": Damage(_light_leak, ("uneven_offset",), ("gain",)),
    "a warmer lamp": Damage(
        lambda v, s, r: v * (1 + 0.15 * s * _ramp(v))[:, None, None], ("gain",)
    ),
    "a wrong dark level": Damage(lambda v, s, r: v + 0.02 * s, ("gain",)),
    "gamma": Damage(lambda v, s, r: exposure.adjust_gamma(v.clip(0), 0.7**s), ("tone_curve",)),
    "a sensor's soft knee": Damage(lambda v, s, r: np.tanh(s * v) / s, ("tone_curve",)),
    "overexposure": Damage(_overexposure, ("gain", "clipping")),
    "clipped highlights": Damage(
        lambda v, s, r: np.minimum(v, np.quantile(v, 1 - 0.05 * s)), ("clipping",)
    ),
    "a subpixel shift": Damage(
        lambda v, s, r: ndimage.shift(v, (0, 0.4 * s, -0.7 * s), mode="nearest"), ("shift",)
    ),
    "drift from band to band": Damage(
        lambda v, s, r: _band_shift(v, s * np.outer(_ramp(v) + 1, (0.3, 0.8))), ("band_shift",)
    ),
    "a filter wheel's shifts": Damage(
        lambda v, s, r: _band_shift(v, r.normal(0, 0.5 * s, (len(v), 2))), ("band_shift",)
    ),
    "keystone": Damage(_keystone, ("keystone",)),
    "lateral chromatic aberration": Damage(lambda v, s, r: _keystone(v, s, r, 1), ("keystone",)),
    "a rotation": Damage(
        lambda v, s, r: ndimage.rotate(v, s, (1, 2), reshape=False, mode="nearest"), ("affine",)
    ),
    "line jitter": Damage(_line_jitter, ("local_shift",)),
    "turbulence": Damage(_turbulence, ("local_shift",), ("shift", "affine")),
    "a wavelength shift": Damage(lambda v, s, r: _shift_spectra(v, 0.4 * s), ("wavelength_shift",)),
    "smile": Damage(lambda v, s, r: _shift_spectra(v, 0.6 * s * _grid(v)[1][0] ** 2), ("smile",)),
    "wider bands": Damage(
        lambda v, s, r: ndimage.uniform_filter1d(v, 1 + 2 * round(s + 0.1), 0), ("spectral_blur",)
    ),
    "crosstalk": Damage(_crosstalk, ("band_mixing",)),
    "defocus": Damage(lambda v, s, r: _filter(v, morphology.disk(round(2 * s)) * 1.0), ("blur",)),
    "motion blur": Damage(
        lambda v, s, r: _filter(v, np.ones((1, 1 + 2 * round(3 * s)))), ("blur",)
    ),
    "focus that varies by band": Damage(_focus_by_band, ("blur",)),
    "soft corners": Damage(_soft_corners, ("blur",)),
    "photon noise": Damage(lambda v, s, r: r.poisson(v.clip(0) * 1000 / s) * s / 1000, ("noise",)),
    "read noise, clipped at 0": Damage(
        lambda v, s, r: util.random_noise(v, rng=r, var=(0.03 * s) ** 2), ("noise",), ("clipping",)
    ),
    "one noisy band": Damage(_one_noisy_band, ("bands", "noise")),
    "salt and pepper": Damage(
        lambda v, s, r: util.random_noise(v, "s&p", r, False, amount=0.01 * s), ("impulse_noise",)
    ),
    "hot pixels": Damage(_hot_pixels, ("stuck",)),
    "dead columns": Damage(
        lambda v, s, r: _set(v, np.s_[..., _some(v.shape[2], 3 * s, r)], 0), ("dead_columns",)
    ),
    "dead columns with read noise": Damage(_noisy_dead_columns, ("dead_columns",), ("noise",)),
    "dead detector elements": Damage(_dead_elements, ("dead_columns",)),
    "dropped lines": Damage(
        lambda v, s, r: _set(v, np.s_[:, _some(v.shape[1], 2 * s, r)], 0), ("dead_rows",)
    ),
    "a dead band": Damage(lambda v, s, r: _set(v, len(v) // 2, 0), ("bands",)),
    "column gains": Damage(
        lambda v, s, r: v * r.normal(1, 0.03 * s, (len(v), 1, v.shape[2])), ("stripes",)
    ),
    "lamp flicker": Damage(
        lambda v, s, r: v * (1 + 0.04 * s * np.sin(np.arange(v.shape[1]) / 1.3))[:, None],
        ("stripes",),
    ),
    "a new object": _method(_new_object, "local_change"),
    "JPEG, quality 40": _method(lambda v, s, r: _jpeg(v, 40 / s), "processing", also=_ROUNDING),
    "JPEG, quality 90": _method(
        lambda v, s, r: _jpeg(v, 100 - 10 * s), "processing", also=_ROUNDING
    ),
    "JPEG 2000, 38 dB": _method(
        lambda v, s, r: _jpeg2000(v, 42 - 4 * s), "processing", also=_SMOOTHING
    ),
    "JPEG 2000, 52 dB": _method(
        lambda v, s, r: _jpeg2000(v, 56 - 4 * s), "processing", also=_SMOOTHING
    ),
    "WebP": _method(_webp, "processing", also=_ROUNDING),
    "5 bits": _method(lambda v, s, r: np.round(v * 31 / s) * s / 31, "quantization"),
    "a median filter": _method(
        lambda v, s, r: ndimage.median_filter(v, (1, *[1 + 2 * round(s + 0.1)] * 2)),
        "processing",
        also=_SMOOTHING,
    ),
    "total variation": _method(_tv, "processing", also=_SMOOTHING),
    "non-local means": _method(_non_local_means, "processing", also=_SMOOTHING),
    "a bilateral filter": _method(_bilateral, "processing", also=_SMOOTHING),
    "noise, then a Wiener filter": _method(_wiener, "processing", also=("blur", "noise")),
    "bicubic upsampling by 4": _method(
        lambda v, s, r: _upsample(v, 4 * s, 3), "blur", "processing"
    ),
    "nearest upsampling by 2": _method(
        lambda v, s, r: _upsample(v, 1 + s, 0), "blur", "processing"
    ),
    "an unsharp mask": _method(lambda v, s, r: v + s * (v - _GAUSSIAN(v, (0, 1, 1))), "blur"),
    "PCA, 3 components": _method(lambda v, s, r: _pca(v, 3 / s), "lost_components"),
    "PCA, 8 components": _method(lambda v, s, r: _pca(v, 6 + 2 / s), "lost_components"),
    "spectra from RGB": _method(_from_rgb, "lost_components", also=("band_mixing",)),
}
