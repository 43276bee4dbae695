"""The measures, options and thresholds that a command was asked for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from napari_cqm.cli.common.settings import normalize_name, parse_settings
from napari_cqm.errors import CqmError
from napari_cqm.measures.core.protocols import ALL, PROTOCOLS, checked_protocol
from napari_cqm.measures.core.spec import Measure
from napari_cqm.measures.core.table import MEASURES, PRESETS, find_measure, measure_names
from napari_cqm.results.result import Result
from napari_cqm.text import percent


@dataclass(frozen=True)
class Plan:
    """Everything is keyed by the name that a measure was asked for by, such as sidm:sigmoid."""

    measures: dict[str, Measure]
    options: dict[str, dict[str, Any]]
    #: The worst score that passes.
    thresholds: dict[str, float]
    protocol: str | None = None
    #: Whether a test that lost data may pass a threshold.
    allow_missing: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any], default_set: str) -> "Plan":
        """From a command's options. It checks all that can be checked without a file."""
        names, settings, gates = options["names"], options["settings"], options["gates"]
        if options["protocol"] is not None:
            protocol = checked_protocol(options["protocol"], bool(names))
            plan = cls._of_protocol(protocol, settings, gates)
        else:
            parts = [part for name in names for part in name.split(",") if part.strip()]
            chosen = measure_names(list(map(_measure_name, parts)))
            thresholds = dict(_threshold(gate, chosen) for gate in gates)
            asked = [*chosen, *thresholds] or PRESETS[default_set]
            measures = {name: _find_variant(name) for name in asked}
            plan = cls(measures, parse_settings(settings, measures), thresholds)
        return replace(plan, allow_missing=options["allow_missing"])

    @classmethod
    def _of_protocol(cls, protocol: str, settings: Sequence[str], gates: Sequence[str]) -> "Plan":
        measures = {
            f"{name}/{key}" if protocol == ALL else key: _find_variant(score.measure)
            for name, row in PROTOCOLS.items()
            if protocol in (name, ALL)
            for key, score in row.scores.items()
        }
        spelled = {normalize_name(key): key for key in measures}
        thresholds = {}
        for name, limit in (_threshold(gate, list(measures)) for gate in gates):
            if name not in spelled:
                raise CqmError(f"The {protocol} protocol gives {', '.join(measures)}, not {name}.")
            thresholds[spelled[name]] = limit
        free = {row.name: row for row in measures.values() if row.name == "ergas"}
        if any("ratio" not in setting.lower() or not free for setting in settings):
            raise CqmError("A protocol sets its measures' options, all but the ratio of ERGAS.")
        return cls(
            measures, parse_settings(settings, free) if settings else {}, thresholds, protocol
        )

    @property
    def asked(self) -> list[str]:
        """The measures to name to `compare`."""
        return [] if self.protocol else list(self.measures)

    @property
    def keywords(self) -> dict[str, Any]:
        return {"options": self.options, "protocol": self.protocol}

    def passes(self, name: str, result: Result) -> bool | None:
        """Whether a result passes its threshold, or None if it has none. NaN never passes."""
        if name not in self.thresholds:
            return None
        return self._meets(name, result) and (self.allow_missing or not result.lost_data)

    def _meets(self, name: str, result: Result) -> bool:
        limit = self.thresholds[name]
        return result.score >= limit if result.higher_is_better else result.score <= limit

    def misses(self, results: Mapping[str, Result]) -> dict[str, str]:
        """The reason for each threshold that is missed, by measure."""
        return {
            name: self._reason(name, results.get(name))
            for name in self.thresholds
            if name not in results or not self.passes(name, results[name])
        }

    def _reason(self, name: str, result: Result | None) -> str:
        if result is None:
            return f"{name} could not be scored"
        if self._meets(name, result):
            return (
                f"{name} covers only {percent(result.coverage)} of the data (see --allow-missing)"
            )
        bound = "at least" if result.higher_is_better else "at most"
        return f"{name} is {result.score:.6g}, and must be {bound} {self.thresholds[name]:g}"


def _measure_name(typed: str) -> str:
    """The name as the table spells it, with its variant."""
    name, colon, variant = normalize_name(typed).partition(":")
    # Looking up the exact name first avoids loading plugins for a built-in measure.
    if name in PRESETS or name in MEASURES:
        name = name if name in PRESETS else MEASURES[name].name
    else:
        name = next((each for each in MEASURES if normalize_name(each) == name), name)
    return name + colon + variant


def _find_variant(name: str | Measure) -> Measure:
    if isinstance(name, Measure):
        return name
    measure = find_measure(name)
    if variant := name.partition(":")[2]:
        if measure.variant is None:
            raise CqmError(f"{measure.name} has no variants, so {name!r} names nothing.")
        measure.checked({measure.variant: variant})
    return measure


def _threshold(gate: str, chosen: list[str]) -> tuple[str, float]:
    name, _, text = gate.rpartition("=")
    if not name and len(chosen) == 1:
        name = chosen[0]
    try:
        limit = float(text)
    except ValueError:
        limit = math.nan
    if not name or name[-1] in "<>" or math.isnan(limit):
        raise CqmError(
            f"Write a threshold as MEASURE=VALUE, such as psnr=35, not {gate!r}. The value is the "
            "worst score that passes."
        )
    return _measure_name(name), limit
