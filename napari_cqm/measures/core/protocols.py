"""Protocols: the scores of each sub-field's usual script, in terms of our measures."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.compiled import kernel
from napari_cqm.errors import CqmError, warn
from napari_cqm.measures.core.run import Request, run_requests
from napari_cqm.measures.core.spec import STORED_UNITS, Calculation, Measure, Outcome
from napari_cqm.measures.core.table import find_measure
from napari_cqm.measures.scc import SCC
from napari_cqm.metadata.data_range import RangeOrigin, ValueRange
from napari_cqm.notes import Note
from napari_cqm.options import unknown_name
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.maps import pad_map
from napari_cqm.tiling.sums import Totals

#: The protocol that stands for every other, side by side.
ALL = "all"
_UNROUNDED, _HALVES_UP, _HALVES_TO_EVEN = range(3)


@kernel
def _rescale(values: Array, factor: float, rounding: int, top: float, result: Array) -> None:
    """Scale in float64, round, and clip to 0..top unless that is 0. NaN stays NaN."""
    for index in range(len(values)):
        value = values[index] * factor
        if rounding == _HALVES_UP:
            value = np.floor(value + 0.5)
        elif rounding == _HALVES_TO_EVEN:
            value = np.rint(value)
        if top:
            value = 0.0 if value < 0 else top if value > top else value
        result[index] = value


@dataclass(frozen=True)
class Rescaling:
    """What a script does to both cubes' values before it scores them."""

    description: str
    #: What the cubes' range becomes, or None to keep the stored values.
    white: float | None = 1
    rounding: int = _UNROUNDED
    #: Values are clipped to 0..top.
    top: float | None = None
    #: The range that the measure is told, if it is not `white`.
    peak: float | None = None

    def apply(self, tile: PairTile) -> PairTile:
        white = self.white or tile.data_range
        if white == tile.data_range and not (self.rounding or self.top):
            return replace(tile, data_range=self.peak or white, _shared={})
        arrays = np.empty((2, *tile.reference.shape), np.float32 if self.rounding else float)
        factor, top = float(white / tile.data_range), float(self.top or 0)
        for result, values in zip(arrays, (tile.reference, tile.test), strict=True):
            _rescale(values.ravel(), factor, self.rounding, top, result.ravel())
        return tile.with_values(arrays[0], arrays[1], self.peak or white)


_UNIT = Rescaling("on 0..1")
_CLIPPED = Rescaling("clipped to 0..1", top=1)
_RANGE_2 = Rescaling("on 0..1", peak=2)
_BYTES = Rescaling("rounded to 8 bits", 255, _HALVES_UP, top=255)
_TIMES_256 = Rescaling("times 256 and rounded", 256, _HALVES_TO_EVEN, peak=255)
_STORED = Rescaling("in digital numbers", None)
_WHOLE_NUMBERS = Rescaling("rounded to 16 bits", None, _HALVES_UP, top=65535)


@dataclass(frozen=True)
class ProtocolScore:
    """One score that a protocol reports."""

    measure: str | Measure
    rescaling: Rescaling = _UNIT
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Protocol:
    """A row of the table of protocols."""

    name: str
    title: str
    summary: str
    citation: str
    scores: Mapping[str, ProtocolScore]
    #: The pixels dropped at the top and left, and at the bottom and right.
    margins: tuple[int, int] = (0, 0)

    @property
    def inside(self) -> tuple[slice, slice]:
        """The rows and columns that are scored."""
        return (slice(self.margins[0], -self.margins[1] or None),) * 2


_SKIMAGE_SSIM = {"window": 7, "uniform": True, "sample_moments": True}
_ROWS = (
    Protocol(
        "mst++",
        "MST++",
        "Spectral recovery from RGB, on NTIRE 2022 data.",
        "caiyuanhao1998/MST-plus-plus, test_develop_code",
        {
            "mrae": ProtocolScore("mrae"),
            "rmse": ProtocolScore("rmse"),
            "psnr": ProtocolScore("psnr", _CLIPPED),
        },
        margins=(128, 128),
    ),
    Protocol(
        "mst",
        "MST",
        "CASSI reconstruction, as tested for papers.",
        "caiyuanhao1998/MST, Quality_Metrics",
        {"psnr": ProtocolScore("mpsnr", _BYTES), "ssim": ProtocolScore("ssim", _BYTES)},
    ),
    Protocol(
        "mst-training",
        "MST training log",
        "CASSI reconstruction, as logged during training.",
        "caiyuanhao1998/MST, the training code",
        {
            "psnr": ProtocolScore("mpsnr", _TIMES_256),
            "ssim": ProtocolScore("ssim", options={"padding": "zeros"}),
        },
    ),
    Protocol(
        "qrnn3d",
        "QRNN3D",
        "Denoising.",
        "Vandermode/QRNN3D, utility/indexes.py",
        {
            "mpsnr": ProtocolScore("mpsnr"),
            "mssim": ProtocolScore("ssim", _RANGE_2, _SKIMAGE_SSIM),
            "sam": ProtocolScore("sam", options={"radians": True, "epsilon": 1e-8}),
        },
    ),
    Protocol(
        "sspsr",
        "SSPSR",
        "Super-resolution.",
        "junjun-jiang/SSPSR, metrics.py",
        {
            "mpsnr": ProtocolScore("mpsnr"),
            "mssim": ProtocolScore("ssim", options=_SKIMAGE_SSIM),
            "sam": ProtocolScore("sam"),
            "ergas": ProtocolScore("ergas", options={"ratio": 4}),
            "cc": ProtocolScore("cc"),
            "rmse": ProtocolScore("rmse"),
        },
    ),
    Protocol(
        "dlpan",
        "DLPan",
        "Pansharpening, in the sensor's digital numbers.",
        "liangjiandeng/DLPan-Toolbox, indexes_evaluation.m",
        {
            "q2n": ProtocolScore("q2n", _WHOLE_NUMBERS),
            "sam": ProtocolScore("sam", _STORED),
            "ergas": ProtocolScore("ergas", _STORED, {"ratio": 4}),
            "q": ProtocolScore("uqi", _STORED, {"window": 32}),
            "scc": ProtocolScore(SCC, _STORED),
        },
        margins=(20, 21),
    ),
)
PROTOCOLS = {protocol.name: protocol for protocol in _ROWS}

# The details that count what a measure left out, where the scripts divide by zero instead.
_UNDEFINED = {
    "nonpositive_voxels": "voxels of the reference are not above 0",
    "identical_bands": "bands are identical",
    "zero_mean_bands": "bands of the reference have a mean of 0",
    "constant_bands": "bands are constant",
    "undefined_angles": "pixels have a cosine above 1",
}
# No sensor's digital numbers have a smaller range.
_MIN_DIGITAL_RANGE = 100


def checked_protocol(name: str, with_measures: bool = False) -> str:
    """The name as the table spells it, or `ALL`."""
    if with_measures:
        raise CqmError("A protocol has measures of its own. Give the protocol or the measures.")
    if (key := str(name).lower()) in (*PROTOCOLS, ALL):
        return key
    raise unknown_name("protocol", name, [*PROTOCOLS, ALL])


def run_protocol(
    name: str,
    pair: Pair,
    options: Mapping[str, Mapping[str, Any]] | None,
    mask: Array | None,
    labels: Array | None,
    maps: bool,
) -> dict[str, Result]:
    """The scores of one protocol by their keys, or of all as "protocol/key"."""
    if name != ALL:
        return _run(PROTOCOLS[name], pair, options, mask, labels, maps)
    results: dict[str, Result] = {}
    for protocol in PROTOCOLS.values():
        if reason := _why_unavailable(protocol, pair):
            warn(Note(f"The {protocol.name} protocol is left out: {reason}", kind="protocol"))
        else:
            scores = _run(protocol, pair, options, mask, labels, maps)
            results |= {f"{protocol.name}/{key}": result for key, result in scores.items()}
    return results


def protocol_requests(
    protocol: Protocol, pair: Pair, options: Mapping[str, Mapping[str, Any]] | None
) -> dict[str, Request]:
    """The protocol's measures by their keys, to run on the pixels `inside` its margins."""
    options = _checked_ratio(options)
    if reason := _why_unavailable(protocol, pair):
        raise CqmError(f"The {protocol.name} protocol cannot run: {reason}")
    requests = {}
    for key, score in protocol.scores.items():
        row = find_measure(score.measure) if isinstance(score.measure, str) else score.measure
        rescaled = replace(
            row, calculation=partial(_RescaledCalculation, score.rescaling, row.calculation)
        )
        requests[key] = Request(rescaled, row.checked({**score.options, **options.get(key, {})}))
    return requests


def _checked_ratio(options: Any) -> Mapping[str, Mapping[str, Any]]:
    if not options:
        return {}
    if (
        isinstance(options, Mapping)
        and len(options) == 1
        and isinstance(options.get("ergas"), Mapping)
    ):
        return options
    raise CqmError(
        "A protocol sets its measures' options, all but options={'ergas': {'ratio': ...}}. To "
        "change others, name the measures instead."
    )


def _why_unavailable(protocol: Protocol, pair: Pair) -> str | None:
    name, (_, height, width) = pair.reference.name, pair.reference.shape
    if min(height, width) <= sum(protocol.margins):
        return (
            f"it drops {sum(protocol.margins)} rows and columns at the edges, and {name} has only "
            f"{height} x {width} pixels."
        )
    rounds = any(score.rescaling == _WHOLE_NUMBERS for score in protocol.scores.values())
    if rounds and pair.data_range < _MIN_DIGITAL_RANGE:
        return (
            f"it rounds to whole numbers, and the range of {name} is only {pair.data_range:g}. "
            "Give both cubes in the sensor's digital numbers, such as 0 to 2047."
        )
    return None


def _run(
    protocol: Protocol,
    pair: Pair,
    options: Mapping[str, Mapping[str, Any]] | None,
    mask: Array | None,
    labels: Array | None,
    maps: bool,
) -> dict[str, Result]:
    requests, inside = protocol_requests(protocol, pair, options), protocol.inside
    if any(score.rescaling.white for score in protocol.scores.values()):
        pair = _with_script_range(pair, protocol)
    # A true crop: under a mask, windows would see past its edge.
    reference, test = (
        cube[:, *inside] if any(protocol.margins) else cube for cube in (pair.reference, pair.test)
    )
    results = run_requests(
        replace(pair, reference=reference, test=test),
        list(requests.values()),
        mask=None if mask is None else mask[inside],
        labels=None if labels is None else labels[inside],
        maps=maps,
    )
    if missing := results[0].details["invalid_voxels"]:
        problem = (
            f"{missing:,} voxels of {test.name} or {reference.name} are missing and were left "
            f"out. The {protocol.name} script does not handle missing data, so its scores differ."
        )
        warn(note := Note(problem, kind="protocol"))
        results = [replace(result, notes=(*result.notes, note)) for result in results]
    return {
        key: _label_result(result, key, protocol, pair, mask)
        for key, result in zip(protocol.scores, results, strict=True)
    }


def _with_script_range(pair: Pair, protocol: Protocol) -> Pair:
    """The scripts take values on 0..1 as they are, however dark the scene."""
    if (
        pair.reference_range.origin is not RangeOrigin.LARGEST_VALUE
        or pair.range_remark
        or pair.test_range != pair.data_range
    ):
        return pair
    if pair.data_range <= 1:
        return replace(pair, reference_range=ValueRange(1.0, RangeOrigin.PROTOCOL), test_range=1.0)
    problem = (
        f"The {protocol.name} protocol scores values on 0..1, and {pair.reference.name} declares "
        f"no range. It was divided by its largest value, {pair.data_range:g}."
    )
    advice = "Set data_range to the paper's."
    warn(note := Note(problem, advice, kind="guessed_range", argument="data_range"))
    return replace(pair, notes=(*pair.notes, note))


def _label_result(
    result: Result, key: str, protocol: Protocol, pair: Pair, mask: Array | None
) -> Result:
    """The result on the whole image's grid, with its protocol and any departure from it."""
    conventions, notes = [f"{protocol.name} protocol", result.convention], result.notes
    for detail, cause in _UNDEFINED.items():
        if (count := result.details.get(detail)) and math.isfinite(result.score):
            conventions.append("not comparable with its script")
            problem = (
                f"The {protocol.name} script has no usable {key} for {pair.test.name}, because "
                f"{count:,} {cause}. This score works around them, so it is not comparable."
            )
            warn(note := Note(problem, kind="protocol"))
            notes = (*notes, note)
    whole_map = result.map
    if whole_map is not None and any(protocol.margins):
        whole_map = pad_map(whole_map, protocol.margins)
    parameters = {**result.parameters, "protocol": protocol.name}
    return replace(
        result,
        map=whole_map,
        convention=": ".join(conventions),
        notes=notes,
        parameters=parameters if mask is None else parameters | {"mask": mask},
        reference=pair.reference,
        test=pair.test,
    )


class _RescaledCalculation(Calculation):
    """A measure on values that a protocol has scaled, rounded or clipped."""

    def __init__(
        self,
        rescaling: Rescaling,
        calculation: Callable[..., Calculation],
        pair: Pair,
        **options: Any,
    ) -> None:
        peak = rescaling.peak or rescaling.white or pair.data_range
        scaled = replace(
            pair, reference_range=ValueRange(peak, RangeOrigin.PROTOCOL), test_range=peak
        )
        self.rescaling, self.inner = rescaling, calculation(scaled, **options)
        self.halo, self.settled, self.unit = self.inner.halo, self.inner.settled, self.inner.unit
        self.uses_range, self.needs_spectra = rescaling.white is not None, self.inner.needs_spectra
        # The rescaling takes the place of the stored units.
        own = self.inner.convention.removeprefix(STORED_UNITS)
        self.convention = ", ".join(filter(None, [rescaling.description, own]))

    def on_tile(self, tile: PairTile) -> Totals:
        return self.inner.on_tile(tile.shared(self.rescaling, partial(self.rescaling.apply, tile)))

    def finish(self, totals: Totals) -> Outcome:
        return self.inner.finish(totals)
