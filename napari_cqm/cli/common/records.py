"""Scores on standard output. Each pair's are written whole as soon as they are known."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import click
import numpy as np

from napari_cqm.cli.common.console import aligned, printable
from napari_cqm.cli.common.plan import Plan
from napari_cqm.experiments.folders import FilePair
from napari_cqm.io.text.tables import csv_text
from napari_cqm.results.result import Comparison

Record: TypeAlias = dict[str, Any]

_SCORE_WIDTH = 11
_WHOLE_IMAGE = "all"


def records_of(
    pair: FilePair, results: Comparison, plan: Plan, selection: Mapping[str, str]
) -> list[Record]:
    """A record for each measure. `selection` has the paths of the mask and the regions."""
    records = []
    for name, result in results.items():
        parameters = {key: value for key, value in result.parameters.items() if key != "mask"}
        record = {
            "reference": pair.reference,
            "test": pair.test,
            "measure": name,
            "score": result.score,
            "unit": result.unit,
            "better": "higher" if result.higher_is_better else "lower",
            "convention": result.convention,
            "parameters": parameters | dict(selection),
            "details": result.details,
            "per_band": result.per_band,
            "ideal": result.best,
            "meaning": result.meaning,
            "notes": result.notes,
        }
        if "regions" in selection:
            record["regions"] = result.regions
        if name in plan.thresholds:
            record |= {"threshold": plan.thresholds[name], "passed": plan.passes(name, result)}
        records.append(record)
    return records


def json_text(value: Any) -> str:
    """Strict JSON: an infinite number is the string "Infinity" or "-Infinity", and NaN is null."""
    return json.dumps(_json_value(value), allow_nan=False)


def _json_value(value: Any) -> Any:
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _json_value(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_json_value(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value if value is None or isinstance(value, (str, int, float)) else str(value)


def _scores(record: Record) -> dict[Any, float]:
    return {_WHOLE_IMAGE: record["score"], **record.get("regions", {})}


class Report(ABC):
    """Use it in a ``with`` block, which leaves the output valid however it ends."""

    #: Whether it has a place for each measure's ideal score and meaning.
    explains = True

    def __enter__(self) -> "Report":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    @abstractmethod
    def add(self, records: Sequence[Record]) -> None:
        """Write one pair's records."""


class JsonReport(Report):
    """A list, with a record on each line."""

    _separator = ""

    def __enter__(self) -> Report:
        click.echo("[", nl=False)
        return self

    def __exit__(self, *_: object) -> None:
        click.echo("\n]")

    def add(self, records: Sequence[Record]) -> None:
        lines = ",".join(f"\n{json_text(record)}" for record in records)
        click.echo(self._separator + lines, nl=False)
        self._separator = ","


class CsvReport(Report):
    """A row for each measure and region, in UTF-8."""

    def __init__(self, plan: Plan, by_region: bool) -> None:
        region = ["region"] if by_region else []
        verdict = ["threshold", "passed"] if plan.thresholds else []
        self._columns = ["reference", "test", "measure", *region, "score", "unit", *verdict]
        self._columns += ["better", "convention", "parameters", "ideal", "meaning"]

    def __enter__(self) -> Report:
        click.echo(self._text([]).encode(), nl=False)
        return self

    def add(self, records: Sequence[Record]) -> None:
        rows = [
            record
            | {"region": region, "score": score, "parameters": json_text(record["parameters"])}
            | ({} if region == _WHOLE_IMAGE else {"threshold": None, "passed": None})
            for record in records
            for region, score in _scores(record).items()
        ]
        click.echo(self._text(rows).partition("\n")[2].encode(errors="replace"), nl=False)

    def _text(self, rows: list[Record]) -> str:
        import pandas as pd

        return csv_text(pd.DataFrame(rows, columns=self._columns, dtype=object))


class PairTable(Report):
    """For one pair: a line for each measure, with its convention."""

    explains = False

    def add(self, records: Sequence[Record]) -> None:
        rows = []
        for record in records:
            notes = [f"{record['better']} is better", record["convention"]]
            if "passed" in record:
                verdict = "passes" if record["passed"] else "FAILS"
                notes.insert(0, f"{verdict} {record['threshold']:g}")
            for region, score in _scores(record).items():
                amount = f"{score:.6g} {record['unit']}"
                if region == _WHOLE_IMAGE:
                    rows.append((record["measure"], amount, "; ".join(filter(None, notes))))
                else:
                    rows.append((f"  region {region}", amount, ""))
        title = printable(f"{records[0]['test']} against {records[0]['reference']}")
        click.echo("\n".join([title, *(f"  {line}" for line in aligned(rows))]))


class BatchTable(Report):
    """For several pairs: a line for each, with a column for each measure."""

    explains = False

    def __init__(self, plan: Plan, pairs: Sequence[FilePair], by_region: bool) -> None:
        self._plan, self._by_region = plan, by_region
        self._test_width = max(len(printable(pair.test)) for pair in pairs)
        self._widths: list[int] = []

    def add(self, records: Sequence[Record]) -> None:
        missed = [record["measure"] for record in records if record.get("passed") is False]
        found = {record["measure"]: record for record in records}
        lines = [] if self._widths else self._heading(found)
        for region in _scores(records[0]):
            # Of all the protocols, one may not fit this pair.
            scores = [
                f"{_scores(found[name])[region]:.6g}" if name in found else "-"
                for name in self._plan.measures
            ]
            test = printable(records[0]["test"])
            names = [test, str(region)] if self._by_region else [test]
            verdict = f"  FAILS {', '.join(missed)}" if missed and region == _WHOLE_IMAGE else ""
            lines.append(self._line([*names, *scores]) + verdict)
        click.echo("\n".join(lines))

    def _heading(self, found: Mapping[str, Record]) -> list[str]:
        cells = ["test", "region"] if self._by_region else ["test"]
        self._widths = [self._test_width, *map(len, cells[1:])]
        for name in self._plan.measures:
            unit = found[name]["unit"] if name in found else ""
            cells.append(f"{name} ({unit})" if unit else name)
            self._widths.append(max(len(cells[-1]), _SCORE_WIDTH))
        protocol = [f"Protocol: {self._plan.protocol}"] if self._plan.protocol else []
        return [*protocol, self._line(cells)]

    def _line(self, cells: list[str]) -> str:
        figures = map(str.rjust, cells[1:], self._widths[1:])
        return "  ".join([cells[0].ljust(self._widths[0]), *figures])


def make_report(kind: str, plan: Plan, pairs: Sequence[FilePair], by_region: bool) -> Report:
    if kind == "json":
        return JsonReport()
    if kind == "csv":
        return CsvReport(plan, by_region)
    return BatchTable(plan, pairs, by_region) if len(pairs) > 1 else PairTable()
