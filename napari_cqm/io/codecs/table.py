"""The table of codecs. Each gets a block's finite (band, y, x) values, which are not all equal."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import imagecodecs
import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io.codecs import jpeg2000
from napari_cqm.io.codecs.stream import Precision, Quantizer, stack_bands
from napari_cqm.notes import Note
from napari_cqm.options import unknown_name
from napari_cqm.sources import Array, Shape
from napari_cqm.values import float_dtype

_MAX_LEVEL = 2**16 - 1
_LARGEST_NEAR = 255
# Multiples of a step with this few bits are exact in float32.
_STEP_BITS = 8
# JPEG XL's distance when the step is the whole range, and the least that it honors.
_LARGEST_DISTANCE, _SMALLEST_DISTANCE = 25, 0.05
INSTALL = "The imagecodecs that pip installs has them all."


@dataclass(frozen=True)
class Codec:
    name: str
    title: str
    #: What it does, in one line.
    summary: str
    #: It need only approximate an error bound, as the block's corrections enforce it.
    encode: Callable[[Array, Precision], bytes]
    #: Gives the bands in order.
    decode: Callable[[bytes, Shape], Iterable[Array]]
    #: The float types that it can code losslessly.
    exact_floats: tuple[str, ...] = ()
    #: The libraries that it needs, as imagecodecs names them. Corrections need JPEG 2000.
    libraries: tuple[str, ...] = ()
    #: The multiple of a bound's step that it codes with.
    bounded_step: float = 1.0

    def why_unavailable(self) -> str | None:
        """What this build of imagecodecs lacks, if anything."""
        for library in (*self.libraries, "JPEG2K", "ZSTD"):
            if not getattr(getattr(imagecodecs, library, None), "available", False):
                return f"{self.name} needs {library}, which this build of imagecodecs lacks"
        return None


def _encode_jpegls(values: Array, precision: Precision) -> bytes:
    finest = Quantizer.over(values, precision.whole, _MAX_LEVEL).unit
    near = int(np.clip((precision.step / finest - 1) // 2, 0, _LARGEST_NEAR))
    quantizer = Quantizer.over(values, max(precision.step / (2 * near + 1), finest), _MAX_LEVEL)
    picture = stack_bands(quantizer.levels(values, np.uint16))
    # Coded noise can exceed the encoder's default buffer size.
    room = 2 * picture.nbytes + 1024
    return bytes(quantizer) + imagecodecs.jpegls_encode(picture, level=near, out=room)


def _decode_jpegls(data: bytes, shape: Shape) -> Iterable[Array]:
    quantizer, stream = Quantizer.read(data)
    return quantizer.planes(imagecodecs.jpegls_decode(stream).reshape(shape))


def _encode_jpegxl(values: Array, precision: Precision) -> bytes:
    span = max(Quantizer.over(values, 0, 1).unit, precision.step)
    distance = _LARGEST_DISTANCE * precision.step / span
    exact = precision.bounded or distance < _SMALLEST_DISTANCE
    if precision.step == 0:
        quantizer, levels = Quantizer(0, 1), values.astype(np.float32)
    else:
        quantizer = Quantizer.over(
            values, max(precision.step, precision.whole) if exact else span / _MAX_LEVEL, _MAX_LEVEL
        )
        levels = quantizer.levels(values, np.uint16)
    encode = partial(
        imagecodecs.jpegxl_encode,
        lossless=exact,
        distance=0 if exact else distance,
        effort=3,
        numthreads=1,
    )
    try:
        return bytes(quantizer) + encode(stack_bands(levels))
    except imagecodecs.JpegxlError:
        if precision.step:
            raise
    # libjxl 0.13 refuses floats of both signs. The block stores those of the rarer sign exactly.
    dropped = np.signbit(levels)
    if 2 * dropped.sum() > dropped.size:
        quantizer, dropped = Quantizer(0, -1), ~dropped
    return bytes(quantizer) + encode(stack_bands(np.abs(np.where(dropped, 0, levels))))


def _decode_jpegxl(data: bytes, shape: Shape) -> Iterable[Array]:
    quantizer, stream = Quantizer.read(data)
    return quantizer.planes(imagecodecs.jpegxl_decode(stream, numthreads=1).reshape(shape))


def _encode_lerc(values: Array, precision: Precision) -> bytes:
    step, floats = precision.step, float_dtype(values.dtype)
    if precision.lossless:
        native = values.dtype.kind in "iu" and values.itemsize <= 4
        levels = np.ascontiguousarray(values, None if native else floats)
    else:
        # On one grid, the decoded values also compress well without loss, as a GeoTIFF needs.
        mantissa, exponent = math.frexp(step)
        step = math.ldexp(math.floor(mantissa * 2**_STEP_BITS), exponent - _STEP_BITS)
        # LERC's step for whole numbers is 1 or even.
        step -= step > 1 and step % 2 == 1
        levels, top = np.empty(values.shape, floats), np.finfo(floats).max
        for level, plane in zip(levels, values, strict=True):
            wide, origin = plane.astype(np.float64), 0.0
            if not precision.bounded and wide.std() < step / 2:
                # Most of this band rounds to one level, which had better be its mean.
                unit = math.ldexp(1, exponent - _STEP_BITS)
                origin = float(np.rint(wide.mean() / unit)) * unit
            level[:] = (np.rint((wide - origin) / step) * step + origin).clip(-top, top)
    return bytes(imagecodecs.lerc_encode(stack_bands(levels), step / 2, compression="zstd"))


def _decode_lerc(data: bytes, shape: Shape) -> Iterable[Array]:
    return Quantizer(0, 1).planes(imagecodecs.lerc_decode(data).reshape(shape))


def _encode_sperr(values: Array, precision: Precision) -> bytes:
    quantizer = Quantizer.over(values, 0, 1)
    levels, step = (
        quantizer.levels(values, np.float32),
        max(precision.step / quantizer.unit, 2**-22),
    )
    if len(levels) == 1:
        levels = levels[0]
    if precision.bounded:
        return bytes(quantizer) + imagecodecs.sperr_encode(levels, step / 2, "pwe", numthreads=1)
    psnr = 10 * np.log10(1 + 12 / step**2)
    return bytes(quantizer) + imagecodecs.sperr_encode(levels, psnr, "psnr", numthreads=1)


def _decode_sperr(data: bytes, shape: Shape) -> Iterable[Array]:
    quantizer, stream = Quantizer.read(data)
    return quantizer.planes(imagecodecs.sperr_decode(stream, numthreads=1).reshape(shape))


_ROWS = (
    Codec(
        "klt_jpeg2000",
        "KLT + JPEG 2000",
        "Codes the spectra's principal components with JPEG 2000. It gives the smallest files.",
        jpeg2000.encode_components,
        jpeg2000.decode_components,
        bounded_step=jpeg2000.BOUNDED_STEP,
    ),
    Codec(
        "jpeg2000",
        "JPEG 2000",
        "Codes each band with wavelets, and shares the bits among the bands.",
        jpeg2000.encode_bands,
        jpeg2000.decode_bands,
        bounded_step=jpeg2000.BOUNDED_STEP,
    ),
    Codec(
        "jpegxl",
        "JPEG XL",
        "Codes each band as a gray photograph.",
        _encode_jpegxl,
        _decode_jpegxl,
        ("float16", "float32"),
        ("JPEGXL",),
    ),
    Codec(
        "jpegls",
        "JPEG-LS",
        "Predicts each value from its neighbors in the band, within a maximum error.",
        _encode_jpegls,
        _decode_jpegls,
        libraries=("JPEGLS",),
    ),
    Codec(
        "lerc",
        "LERC",
        "Rounds each value within a maximum error. It suits GeoTIFF, and keeps any float exactly.",
        _encode_lerc,
        _decode_lerc,
        ("float16", "float32", "float64"),
        ("LERC",),
    ),
    Codec(
        "sperr",
        "SPERR",
        "Codes the cube with wavelets along all three axes.",
        _encode_sperr,
        _decode_sperr,
        libraries=("SPERR",),
    ),
)
CODECS: dict[str, Codec] = {codec.name: codec for codec in _ROWS}


def available_codecs() -> list[Codec]:
    """The codecs that this build of imagecodecs has."""
    return [codec for codec in CODECS.values() if not codec.why_unavailable()]


def find_codec(name: str) -> Codec:
    """The row for a name, if the codec can run."""
    if (plain := str(name).lower().replace("-", "_")) not in CODECS:
        raise unknown_name("codec", name, [codec.name for codec in available_codecs()])
    if reason := CODECS[plain].why_unavailable():
        raise CqmError(Note(f"{reason}.", f"Choose another codec. {INSTALL}", argument="codec"))
    return CODECS[plain]
