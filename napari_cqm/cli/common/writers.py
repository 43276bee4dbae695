"""Writing scores to standard output, each pair's as soon as they are known."""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import click

from napari_cqm.cli.common.console import printable
from napari_cqm.cli.common.plan import Plan
from napari_cqm.experiments.pairing import FilePair
from napari_cqm.experiments.scoring import ScoredPair
from napari_cqm.io.text.json_values import to_json
from napari_cqm.io.text.tables import csv_text
from napari_cqm.notes import Note
from napari_cqm.results.result import Result
from napari_cqm.results.table import Table, align_columns

Record: TypeAlias = dict[str, Any]

_SCORE_WIDTH = 11
_WHOLE_IMAGE = "all"


def score_record(name: str, result: Result) -> Record:
    """One result for JSON."""
    return {
        "measure": name,
        "score": result.score,
        "unit": result.unit,
        "better": "higher" if result.higher_is_better else "lower",
        "convention": result.convention,
        "parameters": {key: value for key, value in result.parameters.items() if key != "mask"},
        "details": result.details,
        "per_band": result.per_band,
        "ideal": result.best,
        "meaning": result.meaning,
        "notes": result.notes,
        "coverage": result.coverage,
    }


def json_text(value: Any) -> str:
    """Strict JSON: an infinite number is the string "Infinity" or "-Infinity", and NaN is null."""
    return json.dumps(to_json(value, non_finite=_non_finite), allow_nan=False)


def _non_finite(value: float) -> str | None:
    return None if math.isnan(value) else json.dumps(value)


def _scores(record: Record) -> dict[Any, float]:
    return {_WHOLE_IMAGE: record["score"], **record.get("regions", {})}


class JsonList:
    """A JSON list with a record on each line. It stays valid however its ``with`` block ends."""

    _separator = ""

    def __enter__(self) -> Self:
        click.echo("[", nl=False)
        return self

    def __exit__(self, *_: object) -> None:
        click.echo("\n]")

    def add(self, records: Sequence[Record]) -> None:
        lines = ",".join(f"\n{json_text(record)}" for record in records)
        click.echo(self._separator + lines, nl=False)
        self._separator = ","


class ScoreWriter:
    """The output of `compare`, to use in a ``with`` block."""

    #: Whether it has a place for each measure's ideal score and meaning.
    has_legend = True

    def __init__(self, plan: Plan, pairs: Sequence[FilePair], selection: Mapping[str, str]) -> None:
        """`selection` has the paths of the mask and the regions."""
        self._plan, self._pairs, self._selection = plan, pairs, selection
        self._by_region = "regions" in selection

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def add_pair(self, files: FilePair, pair: ScoredPair) -> None:
        records = []
        for name, result in pair.results.items():
            record: Record = {"reference": files.reference, "test": files.test}
            record |= score_record(name, result)
            record["parameters"] |= self._selection
            if self._by_region:
                record["regions"] = result.regions
            if name in self._plan.thresholds:
                record["threshold"] = self._plan.thresholds[name]
                record["passed"] = self._plan.passes(name, result)
            records.append(record)
        # A terminal shows the warnings already, on standard error.
        self._write(records, () if sys.stdout.isatty() else pair.doubts)

    def _write(self, records: Sequence[Record], warnings: Sequence[Note]) -> None:
        raise NotImplementedError


class JsonWriter(JsonList, ScoreWriter):
    def _write(self, records: Sequence[Record], warnings: Sequence[Note]) -> None:
        self.add(records)


class CsvWriter(ScoreWriter):
    """A row for each measure and region, in UTF-8."""

    def __enter__(self) -> Self:
        click.echo(self._text([]).encode(), nl=False)
        return self

    def _write(self, records: Sequence[Record], warnings: Sequence[Note]) -> None:
        rows = [
            record
            | {"region": region, "score": score, "parameters": json_text(record["parameters"])}
            | {"notes": " ".join(record["notes"])}
            | ({} if region == _WHOLE_IMAGE else {"threshold": None, "passed": None})
            for record in records
            for region, score in _scores(record).items()
        ]
        click.echo(self._text(rows).partition("\n")[2].encode(errors="replace"), nl=False)

    def _text(self, rows: list[Record]) -> str:
        import pandas as pd

        region = ["region"] if self._by_region else []
        verdict = ["threshold", "passed"] if self._plan.thresholds else []
        columns = ["reference", "test", "measure", *region, "score", "unit", *verdict]
        columns += ["better", "convention", "parameters", "ideal", "meaning", "notes"]
        return csv_text(pd.DataFrame(rows, columns=columns, dtype=object))


class PairWriter(ScoreWriter):
    """For one pair: a line for each measure, with its convention."""

    has_legend = False

    def _write(self, records: Sequence[Record], warnings: Sequence[Note]) -> None:
        rows = []
        for record in records:
            remarks = [f"{record['better']} is better", record["convention"]]
            if "passed" in record:
                verdict = "passes" if record["passed"] else "FAILS"
                remarks.insert(0, f"{verdict} {record['threshold']:g}")
            for region, score in _scores(record).items():
                amount = f"{score:.6g} {record['unit']}"
                if region == _WHOLE_IMAGE:
                    rows.append((record["measure"], amount, "; ".join(filter(None, remarks))))
                else:
                    rows.append((f"  region {region}", amount, ""))
        title = printable(f"{records[0]['test']} against {records[0]['reference']}")
        click.echo(Table(rows=rows, title=title, footer=[f"Note: {note}" for note in warnings]))


class BatchWriter(ScoreWriter):
    """For several pairs: a line for each, with a column for each measure, and then the warnings."""

    has_legend = False

    def __enter__(self) -> Self:
        self._widths: list[int] = []
        self._warnings: dict[str, Sequence[Note]] = {}
        return self

    def __exit__(self, *_: object) -> None:
        notes = Table(rows=[[test] for test in self._warnings], notes=[*self._warnings.values()])
        for line in notes.note_lines:
            click.echo(printable(line))

    def _write(self, records: Sequence[Record], warnings: Sequence[Note]) -> None:
        missed = [record["measure"] for record in records if record.get("passed") is False]
        found, test = {record["measure"]: record for record in records}, records[0]["test"]
        remark = f"  FAILS {', '.join(missed)}" if missed else ""
        if warnings:
            self._warnings[test] = warnings
            remark += "  (see note)"
        lines = [] if self._widths else self._heading(found)
        for region in _scores(records[0]):
            # With --protocol all, a protocol may not fit this pair.
            scores = [
                f"{_scores(found[name])[region]:.6g}" if name in found else "-"
                for name in self._plan.measures
            ]
            names = [printable(test), str(region)] if self._by_region else [printable(test)]
            lines.append(self._line([*names, *scores]) + (remark if region == _WHOLE_IMAGE else ""))
        click.echo("\n".join(lines))

    def _heading(self, found: Mapping[str, Record]) -> list[str]:
        cells = ["test", "region"] if self._by_region else ["test"]
        test_width = max(len(printable(pair.test)) for pair in self._pairs)
        self._widths = [test_width, *map(len, cells[1:])]
        for name in self._plan.measures:
            unit = found[name]["unit"] if name in found else ""
            cells.append(f"{name} ({unit})" if unit else name)
            self._widths.append(max(len(cells[-1]), _SCORE_WIDTH))
        protocol = [f"Protocol: {self._plan.protocol}"] if self._plan.protocol else []
        return [*protocol, self._line(cells)]

    def _line(self, cells: list[str]) -> str:
        return align_columns([cells], right=range(1, len(cells)), widths=self._widths)[0]


def make_writer(
    kind: str, plan: Plan, pairs: Sequence[FilePair], selection: Mapping[str, str]
) -> ScoreWriter:
    writers = {"json": JsonWriter, "csv": CsvWriter, "table": PairWriter}
    writer = BatchWriter if kind == "table" and len(pairs) > 1 else writers[kind]
    return writer(plan, pairs, selection)
