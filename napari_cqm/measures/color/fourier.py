"""Convolution of many images with many kernels, by the FFT in `_cmpsnr_kernels`."""

import math
from functools import cache

import numpy as np

from napari_cqm.compiled.blocks import aligned_zeros, round_up
from napari_cqm.compiled.vectors import FLOATS
from napari_cqm.measures.color._cmpsnr_kernels import transform_and_transpose
from napari_cqm.sources import Array

_RADICES = (1, 2, 3, 5, 6)
_NO_GAIN = np.empty((0, 0, FLOATS), np.float32)


def fast_length(length: int) -> int:
    """The smallest length, of at least this, that can be transformed."""
    return math.prod(_factors(length))


class Fourier:
    """Filters images of up to `shape`, and keeps what lies `margin` or more inside that."""

    def __init__(self, shape: tuple[int, ...], margin: int) -> None:
        self.shape = height, width = fast_length(shape[0]), fast_length(shape[1])
        self._kept = [margin + np.arange(round_up(n - 2 * margin, FLOATS)) for n in shape]
        self._input, self._halfway = _image(height, width), _image(width, height)
        self._scratch = aligned_zeros((max(height, width), 2, FLOATS), np.float32)

    def spectrum(self, image: Array) -> Array:
        """The conjugate of a real image's transform, so that the same transform leads back."""
        spectrum = self._of_values(np.pad(image, self._padding(image)))
        spectrum[:, :, 1] *= -1
        return spectrum

    def response(self, kernel: Array) -> Array:
        """The transform of a kernel about its center. It must be real, as a Gabor filter's is."""
        padded = np.pad(kernel / math.prod(self.shape), self._padding(kernel))
        centered = np.roll(padded, -(len(kernel) // 2), axis=(0, 1))
        return self._of_values(centered)[:, :, 0].copy()

    def new_output(self) -> Array:
        return _image(*map(len, self._kept))

    def filter(self, spectrum: Array, response: Array, out: Array) -> None:
        """Fill `out` with the conjugate of the filtered image."""
        self._transform(spectrum, response, self._kept, out)

    def _padding(self, values: Array) -> list[tuple[int, int]]:
        return [(0, size - own) for size, own in zip(self.shape, values.shape, strict=True)]

    def _of_values(self, values: Array) -> Array:
        strips = values.reshape(len(values), -1, FLOATS).swapaxes(0, 1)
        self._input[:, :, 0], self._input[:, :, 1] = strips.real, strips.imag
        out = _image(*self.shape)
        self._transform(self._input, _NO_GAIN, [np.arange(size) for size in self.shape], out)
        return out

    def _transform(self, image: Array, gain: Array, kept: list[Array], out: Array) -> None:
        halfway = self._halfway[: len(kept[0]) // FLOATS]
        passes = (image, gain, kept[0], halfway), (halfway, _NO_GAIN, kept[1], out)
        for source, gains, wanted, target in passes:
            radix, twiddles, places = _plan(source.shape[1])
            places = places.take(wanted, mode="wrap")
            transform_and_transpose(source, gains, radix, twiddles, places, self._scratch, target)


def _image(height: int, width: int) -> Array:
    return aligned_zeros((width // FLOATS, height, 2, FLOATS), np.float32)


def _factors(length: int) -> list[int]:
    """A radix and then fours, whose product is the smallest multiple of 16 from `length` on."""
    choices = [[radix, 4, 4] for radix in _RADICES]
    for factors in choices:
        while math.prod(factors) < length:
            factors.append(4)
    return min(choices, key=math.prod)


@cache
def _plan(length: int) -> tuple[int, Array, Array]:
    """The first radix, the roots of unity, and where each frequency comes out."""
    factors, indices = _factors(length), np.arange(length)
    twiddles = np.exp(-2j * np.pi * indices / length).astype(np.complex64)
    return factors[0], twiddles, indices.reshape(factors).T.ravel()
