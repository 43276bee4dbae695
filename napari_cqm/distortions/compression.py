"""Compression to a bit rate, within a maximum error, or within limits on quality scores."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.distortions.encoder import Encoder, StepTrial, search_step
from napari_cqm.distortions.score_limits import ScoreLimits, map_statistics
from napari_cqm.distortions.spec import Distortion
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.codecs.block import NotExactError
from napari_cqm.io.codecs.source import MOST_BANDS, CodedSource
from napari_cqm.io.codecs.table import available_codecs, find_codec
from napari_cqm.io.inputs import as_cube
from napari_cqm.metadata.history import (
    BITS_PER_SAMPLE,
    BYTES,
    COMPRESSION_RATIO,
    SCORES,
    STATISTICS,
    with_step,
)
from napari_cqm.notes import Note
from napari_cqm.options import POSITIVE, Option, document_options, fill_docstring
from napari_cqm.typing import CubeLike


class _Default(str):
    """A default that can be told from the same name given by the caller."""

    __slots__ = ()


DEFAULT_CODEC = "klt_jpeg2000"
_UNNAMED = _Default(DEFAULT_CODEC)
RATES = (0.1, 0.25, 0.5, 1, 2)
RATE = Option(
    "rate",
    "Rate",
    "The target in bits per sample. The result is up to 5% below it, unless a lossless one is "
    "smaller.",
    maximum=64,
    **POSITIVE,
)
MAX_ERROR = Option(
    "max_error", "Maximum error", "The largest absolute error, in the cube's units.", minimum=0
)
PERCENTILE = Option(
    "percentile",
    "Percentile",
    "The percentage of the pixels that must meet each limit in the measure's map; 100 is the "
    "worst pixel. Without it, the limits apply to the scores, most of which are means.",
    maximum=100,
    **POSITIVE,
)
DROP_BAD_BANDS = Option(
    "drop_bad_bands",
    "Drop bad bands",
    "Store bad bands as no-data, or as 0 if there is no such value. Otherwise they are kept "
    "exactly, which can take most of the bytes.",
    "bool",
)
# Without a transform, little is left of the picture at low rates.
_HIGH_RATE_CODECS = ("jpegls", "lerc")
_NEAR_RATE = 0.95


class RateError(CqmError):
    """The codec cannot reach the rate on this cube."""


def compress(
    cube: CubeLike,
    codec: str | None = _UNNAMED,
    *,
    rate: float | None = None,
    max_error: float | None = None,
    keep: Mapping[str, float] | None = None,
    percentile: float | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    drop_bad_bands: bool = False,
) -> Cube:
    """Compress a cube to a rate, within a maximum error, or within limits on its scores.

    Give `rate`, or else `max_error`, `keep` or both. With none of them, it is lossless. The cube
    is coded now: once for a maximum error, and several times in search of a rate or of scores.
    ``save_cube(result, path, coded=True)`` writes the archive.

    Parameters
    ----------
    cube : cube-like
        A `Cube`, a path, a napari layer, or a (band, y, x) array.
    codec : str, default "klt_jpeg2000"
        ``"klt_jpeg2000"``, ``"jpeg2000"``, ``"jpegxl"``, ``"jpegls"``, ``"lerc"`` or ``"sperr"``.
        If none is named, lossless floats get ``"jpegxl"`` or ``"lerc"``, which can keep them.
    keep : dict, optional
        The worst score to accept from each measure, as in ``{"delta_e": 1.0, "ssim3d": 0.99}``.
        The result is the smallest found that meets them all, measured on the whole cube.
    options : dict, optional
        Keywords under the name of a measure in `keep`, as for `compare`.
    {options}

    Returns
    -------
    Cube
        A lazy cube of the decoded values, with the original's type, wavelengths and position.
        Invalid and saturated voxels are unchanged.

        Its ``metadata`` holds ``"bytes"``, which counts all that is
        needed to decode the values, ``"bits_per_sample"`` and ``"compression_ratio"``.
        ``"statistics"`` has the ``"mean"``, ``"p99"`` and ``"worst"`` of the map of each measure
        in `keep`, or else of ``"pae"``, each pixel's largest error. With `keep` it holds the
        ``"scores"`` too.

    Raises
    ------
    CqmError
        If the codec cannot meet the request. The message says what can.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cube = np.asarray(cqm.sample_cube())[:, 100:164, 100:164]
    >>> small = cqm.compress(cube, rate=0.5)
    >>> 0.475 <= small.metadata["bits_per_sample"] <= 0.5
    True
    >>> np.array_equal(cqm.compress(cube, "jpegls"), cube)
    True
    """
    original, any_codec = as_cube(cube), codec is None or codec is _UNNAMED
    name = find_codec(DEFAULT_CODEC if codec is None else codec).name
    request = checked_request(rate, max_error, keep, percentile, options)
    if original.dtype.itemsize > 8:
        raise CqmError(f"{original.name} holds {original.dtype} values. Convert them to float64.")
    if original.shape[0] > MOST_BANDS:
        raise CqmError(
            f"{original.name} has {original.shape[0]:,} bands, and compress takes up to "
            f"{MOST_BANDS:,}. Check band_axis, or save it as plain Zarr, which is lossless."
        )
    drop = DROP_BAD_BANDS.checked(drop_bad_bands, "compress")
    encoder = Encoder(original, original, name, drop, any_codec)
    bound, found = request.get("max_error"), dict[str, Any]()
    if keep is not None:
        limits = ScoreLimits(encoder, keep, request.get("percentile"), options)
        source, outcome = limits.encode(encoder := encoder.for_lossy_coding(), bound)
        found = {SCORES: outcome.scores, STATISTICS: outcome.statistics}
        request["keep"] = {key: float(limit) for key, limit in keep.items()}
        request |= {"options": dict(options)} if options else {}
        label = f"{_rate_of(source):.3g} bits"
    elif rate is not None:
        source = _encode_at_rate(encoder := encoder.for_lossy_coding(), request["rate"])
        label = f"{request['rate']:g} bits"
    elif bound:
        source, label = (encoder := encoder.for_lossy_coding()).encode_within(bound), f"±{bound:g}"
    else:
        source, label, request["max_error"] = encoder.encode_within(0), "lossless", 0.0
        found = {STATISTICS: {"pae": {"mean": 0.0, "p99": 0.0, "worst": 0.0}}}
    if not found.get(STATISTICS):
        errors, unit = encoder.peak_errors(source)
        spread = map_statistics(errors, low_is_bad=False)
        found[STATISTICS] = {"pae": {key: unit * value for key, value in spread.items()}}
    step = {"operation": "compress", "codec": source.codec, **request}
    step |= {"drop_bad_bands": True} if drop else {}
    size = source.coded_bytes
    sizes = {
        BYTES: size,
        BITS_PER_SAMPLE: _rate_of(source),
        COMPRESSION_RATIO: source.nbytes / size,
    }
    return replace_cube(
        original,
        source=source,
        name=f"{original.name} {source.codec} {label}",
        metadata=with_step(original.metadata, step) | found | sizes,
        parent=original,
    )


fill_docstring(
    compress, options=document_options(compress, [RATE, MAX_ERROR, PERCENTILE, DROP_BAD_BANDS])
)


def checked_request(
    rate: Any, max_error: Any, keep: Any, percentile: Any, options: Any
) -> dict[str, Any]:
    """The numbers that were given, if the arguments fit together."""
    if rate is not None and (max_error is not None or keep is not None):
        raise CqmError("compress takes only one of a rate and limits (max_error and keep).")
    if keep is None and (options or percentile is not None):
        given = "options are" if options else "percentile is"
        raise CqmError(f"compress: {given} for the measures in keep, which was not given.")
    numbers = {RATE: rate, MAX_ERROR: max_error, PERCENTILE: percentile}
    return {
        option.name: option.checked(value, "compress")
        for option, value in numbers.items()
        if value is not None
    }


def describe_size(coded: Cube, size: int | None = None) -> str:
    """The size, rate and ratio of a compressed cube, or of its file of `size` bytes, as text."""
    size = size or coded.metadata[BYTES]
    rate, ratio = 8 * size / math.prod(coded.shape), coded.source.nbytes / size
    return f"{size:,} bytes, {rate:.3g} bits per sample, {ratio:.1f}:1"


def _rate_of(source: CodedSource) -> float:
    return 8 * source.coded_bytes / math.prod(source.shape)


def _encode_at_rate(encoder: Encoder, rate: float) -> CodedSource:
    cube, codec = encoder.cube, encoder.codec
    source, is_met = _search_rate(encoder, rate)
    if is_met:
        return source
    reached = _rate_of(source)
    if reached > rate and encoder.saturation is not None:
        source = _encode_at_rate(replace(encoder, saturation=None), rate)
        problem = f"At {rate:g} bits per sample, {cube.name} cannot keep its saturated voxels."
        warn(Note(problem, "Raise the rate to keep them.", kind="saturation", argument="rate"))
        return source
    problem = (
        f"{codec} needs at least {reached:.3g} bits per sample for {cube.name}, not {rate:g}."
        if reached > rate
        else f"{codec} cannot code {cube.name} within 5% of {rate:g} bits per sample: the nearest "
        f"below is {reached:.3g}."
    )
    if codec != DEFAULT_CODEC and _search_rate(replace(encoder, codec=DEFAULT_CODEC), rate)[1]:
        raise RateError(Note(problem, f"{DEFAULT_CODEC} can reach it.", argument="codec"))
    if reached <= rate:
        warn(Note(problem, kind="rate"))
        return source
    if encoder.drop_bad_bands or cube.good_bands.all():
        advice = "Raise the rate: headers and missing data take space too."
        raise RateError(Note(problem, advice, argument="rate"))
    problem += " Its bad bands are kept exactly."
    advice = "Raise the rate, or pass drop_bad_bands=True."
    raise RateError(Note(problem, advice, argument="drop_bad_bands"))


def _search_rate(encoder: Encoder, rate: float) -> tuple[CodedSource, bool]:
    """The encoding closest to a rate, and whether it is close enough or else lossless."""

    def attempt(each: Encoder, title: str, step: float) -> StepTrial:
        source = each.encode(title, step)
        return StepTrial(step, source, math.log(_rate_of(source) / rate))

    start = (encoder.span or 1) / 200 / math.sqrt(rate) / 2**rate
    # A bit is worth 6 dB, so a high rate must be met more closely.
    slope = -1 / max(rate, 1)
    found = search_step(
        encoder,
        attempt,
        start,
        encoder.step_limits(),
        slope=slope,
        slack=-0.01 * slope,
        wide_slack=-0.025 * slope,
        size=rate * math.prod(encoder.cube.shape) / 8,
    )
    is_near = math.log(_NEAR_RATE) <= found.excess <= 0
    if not is_near or encoder.is_nearly_lossless(found.step):
        with suppress(NotExactError):
            if _rate_of(exact := encoder.encode_within(0)) <= rate:
                return exact, True
    return found.source, is_near


CODEC_DISTORTIONS = tuple(
    Distortion(
        codec.name,
        codec.title,
        codec.summary,
        compress,
        RATE,
        unit="bits per sample",
        default=2 if codec.name in _HIGH_RATE_CODECS else 0.5,
        series=(2, 3, 4, 5) if codec.name in _HIGH_RATE_CODECS else RATES,
        larger_is_stronger=False,
        options=(DROP_BAD_BANDS,),
        fixed={"codec": codec.name},
    )
    for codec in available_codecs()
)
