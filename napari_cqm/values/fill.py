"""Detecting an undeclared fill value from a sample of a cube's pixels."""

import math
import re
from typing import NamedTuple

import numpy as np

from napari_cqm.sources import Array, Region, Shape

_SAMPLED_PIXELS = 256
_LARGE_FRACTION = 0.05
# Black can be real, so it takes more of it, and in several bands.
_LARGE_FRACTION_OF_ZEROS, _SEVERAL_BANDS = 0.2, 4
_INTEGER_LIMITS = {2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1}
_BEYOND_MEASUREMENT = 1e15


class Fill(NamedTuple):
    """A value that counts in any band, or else a spectrum that whole pixels hold."""

    value: float | None = None
    spectrum: Array | None = None
    #: The spectrum's fraction of the sampled pixels.
    fraction: float = 0.0

    def describe(self) -> str:
        if self.spectrum is None:
            return f"holds the value {self.value:g}, far from its other values"
        kind = "one negative spectrum" if np.nanmin(self.spectrum) < 0 else "0 in every band"
        return f"holds {kind} in about {self.fraction:.0%} of its pixels"


def sample_grid(tile: Region, shape: Shape) -> tuple[slice, slice]:
    """Which rows and columns of a tile belong to an even sample of the whole image."""
    _, height, width = shape
    rows = min(math.isqrt(_SAMPLED_PIXELS), height)
    steps = height // rows, max(width * rows // _SAMPLED_PIXELS, 1)
    y, x = (slice(-part.start % n, None, n) for part, n in zip(tile[1:], steps, strict=True))
    return y, x


def find_fill(sample: Array, extremes: tuple[float, ...], *, zeros: bool) -> Fill | None:
    """The fill in (band, pixel) floats with NaN at invalid voxels, if there clearly is one.

    `extremes` are the cube's lowest and highest valid values, which the sample may have missed.
    `zeros` says whether black pixels are suspect.
    """
    highest = np.fmax.reduce(sample, axis=0)
    if (empty := np.isnan(highest)).any():
        sample, highest = sample[:, ~empty], highest[~empty]
    if not sample.size:
        return None
    for value in (*extremes, np.fmin.reduce(sample, axis=None), highest.max()):
        if _is_usual_fill(value) and _stands_apart(float(value), sample):
            return Fill(float(value))
    dark = highest <= 0
    if not _LARGE_FRACTION <= np.count_nonzero(dark) / dark.size < 1:
        return None
    # Infinity stands in for NaN, which would make every spectrum unique.
    spectra = np.nan_to_num(sample[:, dark], nan=np.inf)
    spectra, counts = np.unique(spectra, axis=1, return_counts=True)
    spectrum, fraction = spectra[:, counts.argmax()], counts.max() / dark.size
    spectrum = np.where(np.isinf(spectrum), np.nan, spectrum)
    if np.nanmin(spectrum) < 0:
        others = sample[:, ~dark]
        clear = counts.max() > 2 and fraction >= _LARGE_FRACTION and (others < 0).mean() < 0.1
        clear = clear and np.nanmin(others) < np.nanmax(others)
    else:
        clear = zeros and fraction >= _LARGE_FRACTION_OF_ZEROS and len(sample) >= _SEVERAL_BANDS
    return Fill(None, spectrum, fraction) if clear else None


def _is_usual_fill(value: float) -> bool:
    size = abs(float(value))
    nines = size > 998 and re.fullmatch(r"9{3,}(\.9+)?", f"{size:.7g}")
    return bool(nines) or size in _INTEGER_LIMITS or _BEYOND_MEASUREMENT <= size < math.inf


def _stands_apart(value: float, sample: Array) -> bool:
    valid = sample[~np.isnan(sample)].astype(float)
    others = np.abs(valid[np.abs(valid / value - 1) > 1e-6])
    if not others.size or not others.max():
        return False
    if value < 0:
        return not ((valid < value / 4) & (valid / value < 1 - 1e-6)).any() and valid.min() >= value
    # A few saturated voxels hold the top value too, and are not fill.
    common = 1 - others.size / valid.size >= _LARGE_FRACTION
    return bool(others.max() < value / (4 if common else 1000))
