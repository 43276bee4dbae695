"""Discriminability: the mean color difference between two pixels of a picture."""

import numpy as np

from napari_cqm.quality.picture import Picture, srgb_to_lab
from napari_cqm.sources import Array, Region
from napari_cqm.tiling.sums import Totals

#: The CIE76 difference that counts as 1: that of black and white.
_FULL_DIFFERENCE = 100
#: No sRGB color is further than this from CIELAB's origin.
_MAX_NORM = 150
_BIN_WIDTH = 0.125
_BINS = int(2 * _MAX_NORM / _BIN_WIDTH)


def _fibonacci_directions(count: int) -> Array:
    """Unit vectors in a golden-angle spiral over half a sphere."""
    height = (np.arange(count) + 0.5) / count
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    return np.stack([height, radius * np.cos(angle), radius * np.sin(angle)], axis=1)


_DIRECTIONS = _fibonacci_directions(32)


def measure_discriminability(picture: Picture) -> float:
    """The mean CIE76 difference over all pairs of pixels, divided by 100 and clipped to 0..1.

    A vector's length is twice the mean length of its projections on all directions. Along one
    direction, the mean distance between two pixels is 2∫F(1 - F), where F is their cumulative
    distribution. So one histogram per direction replaces the pairs, and adds up over tiles.
    """
    sums, _ = picture.scan(_tile, "Discriminability", maps=False)
    below = sums["histograms"].cumsum(axis=1) / sums["pixels"]
    distances = 2 * _BIN_WIDTH * (below * (1 - below)).sum(axis=1)
    return float(min(2 * distances.mean() / _FULL_DIFFERENCE, 1))


def _tile(srgb: Array, core: Region, selected: Array) -> Totals:
    lab = srgb_to_lab(srgb[:, selected]) / _BIN_WIDTH
    histograms = [
        np.bincount((direction @ lab + _BINS / 2).astype(np.intp), minlength=_BINS)
        for direction in _DIRECTIONS
    ]
    return Totals({"histograms": np.stack(histograms)})
