"""Compression to a bit rate, within a maximum error, or within limits on quality scores."""

import itertools
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from napari_cqm.cube import Cube, replaced
from napari_cqm.distortions.encoder import Encoder, Trial, search_step
from napari_cqm.distortions.spec import Distortion
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.codecs.block import NotExactError
from napari_cqm.io.codecs.source import CodedSource, release
from napari_cqm.io.codecs.table import CODECS, find_codec
from napari_cqm.io.inputs import as_cube
from napari_cqm.measures.core.compare import requests_for
from napari_cqm.measures.core.run import checked_requests, run_requests
from napari_cqm.measures.core.spec import Measure
from napari_cqm.metadata.history import BITS_PER_SAMPLE, BYTES, COMPRESSION_RATIO, SCORES, with_step
from napari_cqm.notes import Note
from napari_cqm.options import POSITIVE, Option, document_options, fill_docstring, is_number
from napari_cqm.pairs.pair import Pair
from napari_cqm.typing import CubeLike
from napari_cqm.values.ranges import extent_of

DEFAULT_CODEC = "klt_jpeg2000"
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
# Under this step, a cube of whole numbers may take fewer bytes without any loss.
_NEARLY_LOSSLESS = 3


class RateError(CqmError):
    """The codec cannot reach the rate on this cube."""


def compress(
    cube: CubeLike,
    codec: str = DEFAULT_CODEC,
    *,
    rate: float | None = None,
    max_error: float | None = None,
    keep: Mapping[str, float] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    drop_bad_bands: bool = False,
) -> Cube:
    """Compress a cube to a rate, within a maximum error, or within limits on its scores.

    Give one of `rate`, `max_error` and `keep`. With none of them, it is lossless. The cube is
    coded now: once for a maximum error, and several times in search of a rate or of scores.
    ``save_cube(result, "name.zarr", coded=True)`` stores the coded bytes.

    Parameters
    ----------
    cube : cube-like
        A `Cube`, a path, a napari layer, or a (band, y, x) array.
    codec : str, default "klt_jpeg2000"
        ``"klt_jpeg2000"``, ``"jpeg2000"``, ``"jpegxl"``, ``"jpegls"``, ``"lerc"`` or ``"sperr"``.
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
        Invalid voxels are unchanged. Its ``metadata`` holds ``"bytes"``, which counts all that is
        needed to decode the values, ``"bits_per_sample"`` and ``"compression_ratio"``. With `keep`
        it holds the ``"scores"`` too.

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
    original, codec = as_cube(cube), find_codec(codec).name
    if sum(each is not None for each in (rate, max_error, keep)) > 1:
        raise CqmError("compress takes only one of rate, max_error and keep.")
    if options and keep is None:
        raise CqmError("compress: options are for the measures in keep, which was not given.")
    if original.dtype.itemsize > 8:
        raise CqmError(f"{original.name} holds {original.dtype} values. Convert them to float64.")
    encoder = Encoder(original, codec, DROP_BAD_BANDS.checked(drop_bad_bands, "compress"))
    step: dict[str, Any] = {"operation": "compress", "codec": codec}
    statistics: dict[str, Any] = {}
    if rate is not None:
        step["rate"] = rate = RATE.checked(rate, "compress")
        source, label = _encode_at_rate(encoder, rate), f"{rate:g} bits"
    elif keep is not None:
        source, statistics[SCORES] = _encode_within_limits(encoder, keep, options)
        step["keep"] = {name: float(limit) for name, limit in keep.items()}
        step |= {"options": dict(options)} if options else {}
        label = f"{_rate_of(source):.3g} bits"
    else:
        step["max_error"] = bound = MAX_ERROR.checked(
            0 if max_error is None else max_error, "compress"
        )
        source, label = _encode_bounded(encoder, bound), f"±{bound:g}" if bound else "lossless"
    step |= {"drop_bad_bands": True} if drop_bad_bands else {}
    size = source.coded_bytes
    statistics |= {
        BYTES: size,
        BITS_PER_SAMPLE: _rate_of(source),
        COMPRESSION_RATIO: source.nbytes / size,
    }
    return replaced(
        original,
        source=source,
        name=f"{original.name} {codec} {label}",
        metadata=with_step(original.metadata, step) | statistics,
        parent=original,
    )


fill_docstring(compress, options=document_options(compress, [RATE, MAX_ERROR, DROP_BAD_BANDS]))


def describe_size(coded: Cube) -> str:
    """The size, rate and ratio of a compressed cube, as text."""
    size, rate, ratio = (coded.metadata[key] for key in (BYTES, BITS_PER_SAMPLE, COMPRESSION_RATIO))
    return f"{size:,} bytes, {rate:.3g} bits per sample, {ratio:.1f}:1"


def _rate_of(source: CodedSource) -> float:
    return 8 * source.coded_bytes / math.prod(source.shape)


def _encode_bounded(encoder: Encoder, max_error: float) -> CodedSource:
    try:
        return encoder.encode(f"Compressing {encoder.cube.name}", max_error=max_error)
    except NotExactError as error:
        problem = f"Cannot compress {encoder.cube.name} without loss: {error}"
        advice = "Change the codec, or give a rate, max_error or keep."
        raise NotExactError(Note(problem, advice, argument="codec")) from None


def _span_of(cube: Cube) -> float:
    low, high, _ = extent_of(cube)
    if low > high:
        raise CqmError(f"{cube.name} has no valid voxel. Check its no-data value and bad bands.")
    if high - low == math.inf:
        advice = "If they mark missing data, set nodata."
        raise CqmError(Note(f"The values of {cube.name} are too large.", advice, argument="nodata"))
    return high - low or 1.0


def _step_limits(cube: Cube, span: float) -> tuple[float, float]:
    return max(span * 2**-24, 0 if cube.dtype.kind == "f" else 0.25), span * 64


def _nearly_lossless(cube: Cube, trial: Trial) -> bool:
    return cube.dtype.kind != "f" and trial.step < _NEARLY_LOSSLESS


def _encode_at_rate(encoder: Encoder, rate: float) -> CodedSource:
    cube, codec = encoder.cube, encoder.codec
    source, is_met = _search_rate(encoder, rate)
    if is_met:
        return source
    reached = _rate_of(source)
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
    cube, count = encoder.cube, itertools.count(1)

    def attempt(step: float) -> Trial:
        source = encoder.encode(f"Compressing {cube.name}, trial {next(count)}", step)
        return Trial(step, source, math.log(_rate_of(source) / rate), {})

    span = _span_of(cube)
    limits = _step_limits(cube, span)
    start = max(span / 200 / math.sqrt(rate) / 2**rate, limits[0])
    # A bit is worth 6 dB, so a high rate must be met more closely.
    slack = min(0.01, 0.01 / rate)
    found = search_step(attempt, start, limits, slope=-1 / max(rate, 1), slack=slack)
    is_near = math.log(_NEAR_RATE) <= found.excess <= 0
    if not is_near or _nearly_lossless(cube, found):
        with suppress(NotExactError):
            if _rate_of(exact := _encode_bounded(encoder, 0)) <= rate:
                return exact, True
    return found.source, is_near


def _encode_within_limits(
    encoder: Encoder, keep: Mapping[str, float], options: Mapping[str, Mapping[str, Any]] | None
) -> tuple[CodedSource, dict[str, float]]:
    cube, count = encoder.cube, itertools.count(1)
    if not isinstance(keep, Mapping) or not keep or not all(map(is_number, keep.values())):
        raise CqmError(f"keep must give measures' limits, such as {{'delta_e': 1}}, not {keep!r}.")
    limits = {each: limit for name, limit in keep.items() for each in requests_for(name, None)}
    if len(limits) != len(keep):
        raise CqmError(f"keep needs one limit for each measure, and no set of measures: {keep!r}.")
    requests = checked_requests(requests_for(list(limits), options).values(), cube, cube)
    for (name, limit), (measure, _) in zip(limits.items(), requests, strict=True):
        if math.isfinite(measure.best) and _excess(measure, measure.best, limit) > 0:
            raise CqmError(f"No cube can keep {name} at {limit:g}: its best is {measure.best:g}.")

    def score_trial(step: float, source: CodedSource) -> Trial:
        pair = Pair.of(cube, replaced(cube, source=source, parent=cube))
        scores = [result.score for result in run_requests(pair, requests, maps=False)]
        release(source)
        excess = max(map(_excess, (each.measure for each in requests), scores, limits.values()))
        return Trial(step, source, excess, dict(zip(limits, scores, strict=True)))

    def attempt(step: float) -> Trial:
        return score_trial(
            step, encoder.encode(f"Compressing {cube.name}, trial {next(count)}", step)
        )

    span = _span_of(cube)
    steps = _step_limits(cube, span)
    found = search_step(attempt, max(span / 100, steps[0]), steps, slope=0.8, slack=0.006)
    if found.excess > 0 or _nearly_lossless(cube, found):
        exact = score_trial(0, _encode_bounded(encoder, 0))
        if found.excess > 0 or (
            exact.excess <= 0 and _rate_of(exact.source) < _rate_of(found.source)
        ):
            found = exact
    if found.excess > 0:
        scored = ", ".join(f"{name} is {score:.6g}" for name, score in found.scores.items())
        raise CqmError(f"Not even an exact copy of {cube.name} meets {dict(keep)}: {scored}.")
    return found.source, found.scores


def _excess(measure: Measure, score: float, limit: float) -> float:
    """Positive if the score misses the limit: roughly the log ratio of the errors."""
    sign, best = -1 if measure.higher_is_better else 1, measure.best
    if math.isnan(score):
        return math.inf
    if score == limit:
        return 0.0
    if math.isfinite(best) and min(sign * (score - best), sign * (limit - best)) > 0:
        size = abs(math.log((score - best) / (limit - best)))
    else:
        size = abs(score - limit) / (20 / math.log(10) if measure.unit == "dB" else abs(limit) or 1)
    return math.copysign(min(20, size) or 1e-12, sign * (score - limit))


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
    for codec in CODECS.values()
)
