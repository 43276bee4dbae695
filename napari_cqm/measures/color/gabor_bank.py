"""CMPSNR's Gabor filters and contrast sensitivities."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_cqm.sources import Array

_LUMINANCE, _RED_GREEN, _BLUE_YELLOW = range(3)
# Frequencies are in cycles per degree, and a band ends where its gain is one half.
_LOW_PASS_EDGE = 1.0
_CENTERS = (2.0, 4.0, 8.0, 16.0)
_HIGHEST_COLOR_CENTER = 4.0
_ORIENTATIONS = 4
# As fractions of the center: 2/3 to 4/3 is one octave, and the orientations meet at half gain.
_RADIAL_HALF_WIDTH = 1 / 3
_TANGENTIAL_HALF_WIDTH = math.tan(math.pi / _ORIENTATIONS / 2)
# Kernels end at this many σ of the widest one's envelope.
_TRUNCATION = 4


def sensitivity(plane: int, frequency: float) -> float:
    """One over the contrast at which a grating in an opponent plane can just be seen."""
    if plane == _LUMINANCE:
        return float(75 * frequency**0.8 * math.exp(-0.2 * frequency))
    terms = {
        _RED_GREEN: ((109.1413, 0.00038, 3.42436), (93.59711, 0.00367, 2.16771)),
        _BLUE_YELLOW: ((7.032845, 0.000004, 4.258205), (40.69095, 0.103909, 1.648658)),
    }
    return sum(peak * math.exp(-rate * frequency**power) for peak, rate, power in terms[plane])


class Subband(NamedTuple):
    """One filter. The low-pass one has no angle, and its frequency is its edge."""

    frequency: float
    angle: float | None

    @property
    def planes(self) -> range:
        """The opponent planes that have a channel in this band."""
        return range(3 if self.frequency <= _HIGHEST_COLOR_CENTER else 1)

    def gain(self, vertical: Array, horizontal: Array) -> Array:
        """The frequency response. A Gabor filter's is one-sided, so it gives a local amplitude."""
        if self.angle is None:
            return np.asarray(0.5 ** ((vertical**2 + horizontal**2) / self.frequency**2))
        cosine, sine = math.cos(self.angle), math.sin(self.angle)
        along = (horizontal * cosine + vertical * sine) / self.frequency
        across = (vertical * cosine - horizontal * sine) / self.frequency

        def lobe(center: float) -> Array:
            radial = (along - center) / _RADIAL_HALF_WIDTH
            return np.asarray(0.5 ** (radial**2 + (across / _TANGENTIAL_HALF_WIDTH) ** 2))

        # Without the second term, a uniform field would leak through as if it were a pattern.
        return np.asarray(2 * (lobe(1) - 0.5 ** (_RADIAL_HALF_WIDTH**-2) * lobe(0)))


SUBBANDS = (
    Subband(_LOW_PASS_EDGE, None),
    *(
        Subband(center, math.pi * step / _ORIENTATIONS)
        for center in _CENTERS
        for step in range(_ORIENTATIONS)
    ),
)
CHANNELS = sum(len(band.planes) for band in SUBBANDS)


@dataclass(frozen=True)
class GaborBank:
    """The filters at one viewing distance."""

    samples_per_degree: float

    @property
    def radius(self) -> int:
        """How many pixels the filters see on each side."""
        return math.ceil(_TRUNCATION * self.sigma(_CENTERS[0] * _RADIAL_HALF_WIDTH))

    @property
    def low_pass_sigma(self) -> float:
        return self.sigma(_LOW_PASS_EDGE)

    def sigma(self, half_width: float) -> float:
        """The σ, in pixels, of a Gaussian whose gain is one half at this frequency."""
        return self.samples_per_degree * math.sqrt(2 * math.log(2)) / (2 * math.pi * half_width)

    def kernel(self, band: Subband) -> Array:
        """The band's complex kernel, 2 · `radius` + 1 pixels square.

        It is drawn from the frequency response, so that the part of a band that is finer than the
        pixels is left out rather than folded back onto coarser patterns.
        """
        frequencies = np.fft.fftfreq(2 * self.radius + 1, 1 / self.samples_per_degree)
        gain = band.gain(frequencies[:, None], frequencies)
        return np.fft.fftshift(np.fft.ifft2(gain)).astype(np.complex64)
