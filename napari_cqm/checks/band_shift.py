"""Band-to-band registration: each band's shift from a middle band."""

import itertools
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from napari_cqm.preparation.alignment.pictures import doubled_angles, gradients
from napari_cqm.progress import current_monitor
from napari_cqm.sources import Array
from napari_cqm.values.moments import nan_median

_REACH = 8
_MIN_SIDE = 24
_MIN_CORRELATION = 0.45
# In pixels. A smaller shift needs no proof, as it claims no fault.
_SMALL = 0.25


def band_shifts(windows: list[Array], usable: Array) -> Array:
    """(band, 2): the (dy, dx) of each usable band's content; NaN where it cannot be told.

    The orientations of the edges are matched, as brightness and contrast differ between bands.
    """
    shifts, bands = np.full((len(usable), 2), np.nan), np.flatnonzero(usable)
    if len(bands) < 2 or min(windows[0].shape[1:]) < _MIN_SIDE:
        return shifts
    middle = bands[len(bands) // 2]
    start = _edge_spectra(windows, middle)
    shifts[middle] = 0
    halves: list[Callable[[int], Array]] = [
        lru_cache(3)(partial(_edge_spectra, [np.array_split(w, 2, axis)[index] for w in windows]))
        for axis, index in itertools.product((1, 2), (0, 1))
    ]
    for side in (bands[bands > middle], bands[bands < middle][::-1]):
        last, last_spectra, last_shift = middle, start, np.zeros(2)
        for band in side:
            current_monitor().check()
            spectra = _edge_spectra(windows, band)
            shift, margin = _match(start, spectra)
            if np.hypot(*shift) < _SMALL or _is_real(shift, margin, halves, middle, band):
                shifts[band] = shift
            else:
                # A band that is unlike the middle one may still be like its neighbor.
                step, margin = _match(last_spectra, spectra)
                is_same = np.hypot(*step) < _SMALL and margin < 1
                shift = last_shift + step
                if is_same and np.hypot(*shift) >= _SMALL:
                    shift = last_shift
                elif is_same or _is_real(step, margin, halves, last, band):
                    shifts[band] = shift
            if np.isfinite(shift).all():
                last, last_spectra, last_shift = band, spectra, shift
    if np.count_nonzero(np.isfinite(shifts).any(axis=1)) < 2:
        shifts[:] = np.nan
    return shifts


def _is_real(
    shift: Array, margin: float, halves: list[Callable[[int], Array]], first: int, second: int
) -> bool:
    """Whether a shift is beyond its margin, and shows in three of the image's four halves.

    Where the scene itself differs between bands, as with shadows, some of its edges seem to move.
    """
    if not (size := np.hypot(*shift)) > max(margin, _SMALL):
        return False
    errors = (np.hypot(*(_match(half(first), half(second))[0] - shift)) for half in halves)
    return len(list(itertools.islice((each for each in errors if each < size / 2), 3))) == 3


def _edge_spectra(windows: list[Array], band: int) -> Array:
    from scipy import fft
    from scipy.signal.windows import tukey

    height, width = windows[0].shape[1:]
    taper = np.outer(tukey(height, 16 / height), tukey(width, 16 / width)).astype(np.float32)
    fields = []
    for window in windows:
        field = gradients(window[band], np.isfinite(window[band]))
        # Stripes are in the same place in every band, wherever the scene is.
        field[1] -= nan_median(field[1, :: -(-height // 32)], 0) * field.any(axis=0)
        edges = doubled_angles(field)
        fields.append((edges - edges.mean()) * taper / (np.linalg.norm(edges) or 1))
    spectra = fft.fft2(np.array(fields, np.complex64))
    return np.asarray(spectra / (np.linalg.norm(spectra) or 1))


def _match(first: Array, second: Array) -> tuple[Array, float]:
    """The shift, and how large a one the bands' own differences could fake."""
    from scipy import fft

    cross = (first.conj() * second).sum(axis=0)
    lags = np.arange(-_REACH - 2, _REACH + 3)
    surface = fft.ifft2(cross, norm="forward").real[np.ix_(lags, lags)]
    inner = surface[2:-2, 2:-2]
    y, x = np.add(np.unravel_index(inner.argmax(), inner.shape), 2)
    peak = float(surface[y, x])
    if peak < _MIN_CORRELATION or surface.max() > peak:
        return np.full(2, np.nan), np.inf
    # The transform, evaluated at fractions of a pixel around the peak.
    fine = [lags[index] + np.linspace(-0.8, 0.8, 33) for index in (y, x)]
    down, across = (
        np.exp(2j * np.pi * np.outer(lag, fft.fftfreq(size))).astype(np.complex64)
        for lag, size in zip(fine, cross.shape, strict=True)
    )
    zoomed = (down @ cross @ across.T).real
    best = np.unravel_index(zoomed.argmax(), zoomed.shape)
    # Parallel edges say little about a shift along them.
    ring = surface[y - 2 : y + 3, x - 2 : x + 3]
    falls = zoomed.max() - np.concatenate([ring[0], ring[-1], ring[:, 0], ring[:, -1]])
    elongation = np.sqrt(falls.max() / max(falls.min(), 1e-9))
    margin = 1.5 * max(1 - zoomed.max(), 0.02) * elongation
    return np.array([fine[0][best[0]], fine[1][best[1]]]).round(2) + 0.0, float(margin)
