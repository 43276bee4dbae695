"""What ``--report`` saves."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import click

from napari_cqm.cli.common.console import say_progress
from napari_cqm.cli.common.inputs import OpenOptions
from napari_cqm.experiments.batch import Batch
from napari_cqm.experiments.evaluation.table import Evaluation
from napari_cqm.experiments.folders import FilePair, Pairing, distinct_names
from napari_cqm.experiments.scenes import Entry, Reading
from napari_cqm.experiments.scoring import SceneTask, Scored, summarized
from napari_cqm.io.samples import file_or_sample
from napari_cqm.reports.save import checked_target, save_report
from napari_cqm.results.result import Comparison


@dataclass
class ReportFile:
    """It refuses a file that exists before any work is done."""

    options: dict[str, Any]
    _results: dict[FilePair, Comparison] = field(default_factory=dict)

    @classmethod
    def of(cls, options: dict[str, Any]) -> "ReportFile | None":
        if options["report"] is None:
            if options["figures"] is not None:
                raise click.UsageError("--figures saves a report's figures. Add --report.")
            return None
        checked_target(options["report"], options["overwrite"])
        return cls(options)

    def save(self, result: Any) -> None:
        keywords = {key: self.options[key] for key in ("figures", "figure_format", "overwrite")}
        say_progress(f"Saved {save_report(result, self.options['report'], **keywords)}")

    def add(self, pair: FilePair, results: Comparison, *, alone: bool) -> None:
        """Keep one of `compare`'s results. Only a pair that is alone keeps its maps."""
        self._results[pair] = results if alone else Comparison(summarized(results))

    def save_pairs(self, pairing: Pairing, batch: Batch) -> None:
        """One pair's report, or else a table like `evaluate`'s."""
        if len(pairing.pairs) == len(self._results) == 1:
            self.save(*self._results.values())
        elif self._results:
            self.save(self._table(pairing, batch))

    def _table(self, pairing: Pairing, batch: Batch) -> Evaluation:
        scenes = _names([pair.reference for pair in self._results])
        # With several scenes, a method is a folder of tests.
        origin = {pair: str(Path(pair.test).parent) for pair in self._results}
        if len(scenes) == 1 or len({(pair.reference, origin[pair]) for pair in origin}) < len(
            origin
        ):
            origin = {pair: pair.test for pair in origin}
        methods = _names(list(origin.values()))
        tests: dict[str, dict[str, Entry]] = defaultdict(dict)
        for pair in self._results:
            tests[pair.reference][methods[origin[pair]]] = self._entry(pair.test, "test_")
        failed = [pair.test for pair in pairing.pairs if pair not in self._results]
        return Evaluation(
            [SceneTask(scenes[path], self._entry(path), tests[path], batch) for path in scenes],
            list(methods.values()),
            [
                Scored(scenes[pair.reference], methods[origin[pair]], results)
                for pair, results in self._results.items()
            ],
            [*map(str, pairing.problems), *(f"{path} could not be scored." for path in failed)],
        )

    def _entry(self, path: str, prefix: str = "") -> Entry:
        reading = Reading(not prefix, **asdict(OpenOptions.of(self.options, prefix)))
        return Entry(reading, file_or_sample(path), reading.variable)


def _names(paths: Sequence[str]) -> Mapping[str, str]:
    unique = list(dict.fromkeys(paths))
    return dict(zip(unique, distinct_names(unique), strict=True))
