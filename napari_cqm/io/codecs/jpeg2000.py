"""JPEG 2000 of the bands, or of their principal components (the Karhunen-Loève transform)."""

import math
from collections.abc import Iterator
from typing import Any

import dask.system
import imagecodecs
import numpy as np

from napari_cqm.io.codecs.stream import Precision, Quantizer, join_parts, pack, split_parts, unpack
from napari_cqm.sources import Array, Shape

#: The largest magnitude of an integer in a codestream.
MAX_MAGNITUDE = 2**19 - 1
# Rounding to levels this much finer than the error costs about 0.02 dB. Finer ones cost time.
_LEVELS_PER_ERROR = 8
#: With a maximum error, this multiple of the step gives the fewest bytes, with corrections.
BOUNDED_STEP = 1.4
_DCT_SIDE = 16
# The entries of the basis are multiples of 2 ** -_BASIS_BITS.
_BASIS_BITS = 17
_MOST_COMPONENTS = 2048
_MOST_BANDS_BY_SCATTER = 512
_THREADS = min(dask.system.CPU_COUNT, 8)


def to_codestream(levels: Array, error: float | None = None, *, wavelet: bool = True) -> bytes:
    """Code (plane, y, x) int32 to about this mean squared error, or else exactly."""
    if not levels.size:
        return b""
    # Every spare bit of depth, and every tiny subband, costs bytes in the packets' headers.
    bits = max(int(max(levels.max(), -levels.min())).bit_length() + 1, 9)
    resolutions = min(max(min(levels.shape[1:]).bit_length() - 4, 2), 6) if wavelet else 1
    options: dict[str, Any] = {"reversible": error is None, "resolutions": resolutions}
    if error is not None:
        options["level"] = 10 * math.log10((2**bits - 1) ** 2 / max(error, 1e-3))
    if not 1 < len(levels) <= _MOST_COMPONENTS:
        levels = levels.reshape(-1, levels.shape[2])
    return bytes(
        imagecodecs.jpeg2k_encode(
            levels.astype(np.int16) if bits <= 16 else levels,
            codecformat="j2k",
            planar=levels.ndim == 3,
            mct=False,
            bitspersample=bits,
            numthreads=_THREADS,
            **options,
        )
    )


def from_codestream(data: bytes, plane: tuple[int, ...]) -> Array:
    levels = imagecodecs.jpeg2k_decode(data, planar=True, numthreads=_THREADS) if data else ()
    return np.reshape(levels, (-1, *plane))


def encode_bands(values: Array, precision: Precision) -> bytes:
    span, mean = Quantizer.over(values, 0, 1).unit, float(values.mean(dtype=np.float64))
    finest = span / (MAX_MAGNITUDE - 1)
    if precision.lossless:
        quantizer = Quantizer(round(mean), max(1, finest))
        return bytes(quantizer) + to_codestream(quantizer.levels(values, np.int32))
    planes, step = Quantizer(mean, span).levels(values, np.float32), _step_of(precision) / span
    deviation = span * math.sqrt(np.mean([_estimate_error(plane, step)[0] for plane in planes]))
    del planes
    quantizer = Quantizer(mean, max(deviation / _LEVELS_PER_ERROR, finest))
    return bytes(quantizer) + to_codestream(
        quantizer.levels(values, np.int32), (deviation / quantizer.unit) ** 2
    )


def decode_bands(data: bytes, shape: Shape) -> Iterator[Array]:
    quantizer, codestream = Quantizer.read(data)
    return quantizer.planes(from_codestream(codestream, shape[1:]))


def encode_components(values: Array, precision: Precision) -> bytes:
    """Each block has a basis of its own, stored only as finely as its components need."""
    bands, pixels = len(values), values[0].size
    quantizer = Quantizer.over(values, 0, 1)
    spectra = quantizer.levels(values, np.float32).reshape(bands, pixels)
    mean = spectra.mean(axis=1, dtype=np.float64)
    spectra -= mean[:, None]
    variances, axes = _principal_axes(spectra)
    step = _step_of(precision) / quantizer.unit
    if precision.lossless:
        # The components take what stands above the noise, and the corrections take the rest.
        step = max(2 * math.sqrt(np.median(variances)), step)
        kept, error = variances > step**2 / 2, None
    else:
        kept, error = _worth_coding(spectra, axes, step, values.shape)
    shifts, basis = _rounded_basis(axes[:, kept], variances[kept] * pixels, step)
    scores = np.linalg.pinv(_scale_basis(basis, shifts)).astype(np.float32) @ spectra
    del spectra
    largest = max(float(scores.max(initial=0.5)), -float(scores.min(initial=0)))
    unit = step if error is None else math.sqrt(error) / _LEVELS_PER_ERROR
    unit = max(unit, largest / (MAX_MAGNITUDE - 1), 2**-24)
    scores /= unit
    levels = np.rint(scores, out=scores).astype(np.int32).reshape(-1, *values.shape[1:])
    del scores
    slopes = np.diff(basis.T, prepend=0).astype(np.int32)
    return bytes(quantizer._replace(unit=quantizer.unit * unit)) + join_parts(
        pack(np.rint(mean / unit).astype(np.uint32)),
        shifts.tobytes(),
        to_codestream(slopes[None], wavelet=False),
        to_codestream(levels, None if error is None else error / unit**2),
    )


def decode_components(data: bytes, shape: Shape) -> Iterator[Array]:
    quantizer, rest = Quantizer.read(data)
    means, shifts, slopes, codestream = split_parts(rest)
    mean, bands = unpack(means, np.uint32), shape[0]
    entries = from_codestream(slopes, (bands,)).cumsum(axis=1, dtype=np.float64)
    basis = _scale_basis(entries.T, np.frombuffer(shifts, np.uint8))
    scores = from_codestream(codestream, (shape[1] * shape[2],)).astype(np.float64)
    group = max(bands // 8, 1)
    for start in range(0, bands, group):
        # These sums fit float64 exactly, so every machine gets the same ones.
        spectra = basis[start : start + group] @ scores + mean[start : start + group, None]
        yield from quantizer.planes(spectra.reshape(-1, *shape[1:]))


def _step_of(precision: Precision) -> float:
    return precision.step * (BOUNDED_STEP if precision.bounded else 1)


def _principal_axes(spectra: Array) -> tuple[Array, Array]:
    bands, pixels = spectra.shape
    if bands > max(pixels, _MOST_BANDS_BY_SCATTER):
        # The pixels' scatter matrix is then the smaller one, and has the same eigenvalues.
        variances, weights = _principal_axes(spectra.T)
        axes = spectra @ weights
        return variances * bands / pixels, axes / np.linalg.norm(axes, axis=0).clip(1e-30)
    scatter = np.zeros((len(spectra),) * 2)
    for part in np.array_split(spectra, 8, axis=1):
        wide = part.astype(np.float64)
        scatter += wide @ wide.T
    variances, axes = np.linalg.eigh(scatter / spectra.shape[1])
    return np.maximum(variances[::-1], 0), axes[:, ::-1]


def _worth_coding(spectra: Array, axes: Array, step: float, shape: Any) -> tuple[Array, float]:
    """The components that are worth their basis vectors' bytes, and the target MSE."""
    scores = (axes.T.astype(np.float32) @ spectra).reshape(-1, *shape[1:])
    errors, gains = np.transpose([_estimate_error(plane, step) for plane in scores])
    kept = gains > 0.4 * len(axes)
    return kept, float(errors[kept].mean() if kept.any() else errors.mean())


def _estimate_error(plane: Array, step: float) -> tuple[float, float]:
    """The MSE that a quantization step leaves, and the error it saves, in squared steps.

    OpenJPEG takes a target error. One target for all blocks would waste bits on busy ones, so each
    gets the error that the same step leaves in its DCT.
    """
    from scipy.fft import dctn

    rows, columns = (min(_DCT_SIDE, size) for size in plane.shape)
    extra = (0, -plane.shape[0] % rows), (0, -plane.shape[1] % columns)
    padded = np.pad(plane.astype(np.float32) / np.float32(step), extra, "symmetric")
    cells = padded.reshape(-1, rows, padded.shape[1] // columns, columns)
    energy = np.square(dctn(cells, axes=(1, 3), norm="ortho", overwrite_x=True))
    # A dead-zone quantizer drops what lies within about 2/3 of a step of 0. A ramp smooths the
    # transition, as a jump would make some rates unreachable.
    error = np.minimum(energy, np.maximum(0.8 - energy, 1 / 12)).mean()
    return float(error) * step**2, float(np.maximum(energy - 1, 0).sum())


def _rounded_basis(axes: Array, energies: Array, step: float) -> tuple[Array, Array]:
    """Each basis vector's number of fractional bits, and its entries as integers."""
    needed = np.maximum(np.sqrt(energies) / (2 * step), 2 * math.sqrt(len(axes)))
    shifts = np.minimum(np.ceil(np.log2(needed)), _BASIS_BITS)
    return shifts.astype(np.uint8), np.rint(axes * 2.0**shifts)


def _scale_basis(basis: Array, shifts: Array) -> Array:
    return np.asarray(basis / 2.0 ** shifts.astype(np.float64))
