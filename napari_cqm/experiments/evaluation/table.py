"""What `evaluate` returns."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from napari_cqm.errors import CqmError, muted
from napari_cqm.experiments.evaluation.statistics import (
    ALPHA,
    comparable,
    fewest_scenes,
    statistics_of,
)
from napari_cqm.experiments.scoring import SceneTask, Scored
from napari_cqm.io.files.atomic import write_text
from napari_cqm.io.text.tables import csv_text, write_csv
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.options import unknown_name
from napari_cqm.results.result import Comparison, Result, column_heading, legend
from napari_cqm.results.table import Cell, Table, Tabular, decimals_for, number_cell
from napari_cqm.text import counted, listed
from napari_cqm.typing import PathLike

if TYPE_CHECKING:
    import pandas as pd


DAGGER = "†"


class Evaluation(Tabular):
    """What `evaluate` found.

    Attributes
    ----------
    scenes, methods, measures : tuple of str
        The names, in the order given.
    protocol : str or None
        The protocol that the scores follow.
    problems : tuple of str
        What was missing or could not be scored, and why.
    notes : tuple of str
        The guesses that were made, and what else bears on the means.
    """

    protocol: str | None = None
    scenes: tuple[str, ...] = ()
    methods: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __init__(
        self,
        tasks: Sequence[SceneTask],
        methods: Sequence[str],
        pairs: Sequence[Scored],
        problems: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._tasks = {task.name: task for task in tasks}
        self._results = {(p.scene, str(p.method)): p.results for p in pairs if p.results}
        #: One result of each measure, for its title, unit and direction.
        self.columns: dict[str, Result] = {}
        for results in self._results.values():
            self.columns |= {key: each for key, each in results.items() if key not in self.columns}
        self.protocol = tasks[0].batch.keywords.get("protocol")
        self.scenes = tuple(dict.fromkeys(scene for scene, _ in self._results))
        self.methods, self.measures = tuple(methods), tuple(self.columns)
        self.problems = tuple(problems)
        self.notes = (
            *notes,
            *self._ranges_guessed(),
            *self._scenes_left_out(),
            *self._voxels_left_out(),
        )

    def to_frame(self) -> "pd.DataFrame":
        """Every score.

        Returns
        -------
        pandas.DataFrame
            A row for each scene, method and measure, with the `score`, its `unit`, which way is
            `better`, its `convention` and any `protocol`. Pairs that failed have no rows.
        """
        import pandas as pd

        return pd.DataFrame(
            {"scene": scene, "method": method, "measure": name, "score": result.score}
            | {"unit": result.unit, "better": "higher" if result.higher_is_better else "lower"}
            | {"convention": result.convention}
            | ({"protocol": result.parameters["protocol"]} if self.protocol else {})
            for (scene, method), results in self._results.items()
            for name, result in results.items()
        )

    def summary(self) -> "pd.DataFrame":
        """The means, over the scenes that all the methods have.

        Returns
        -------
        pandas.DataFrame
            A row for each method and a column for each measure.
        """
        import pandas as pd

        means = {name: table["mean"] for name, table in self._statistics.items()}
        return pd.DataFrame(means).rename_axis(index="method", columns="measure")

    def statistics(self) -> "pd.DataFrame":
        """The means with their intervals, ranks and tests.

        Returns
        -------
        pandas.DataFrame
            A row for each `measure` and `method`. It has the number of `scenes`, the `mean`, the
            `low` and `high` ends of its 95% t interval, the `rank` of the mean, and the
            `mean_rank` over the scenes. The `p_value` is from a two-sided Wilcoxon signed-rank test
            against the best method, with Holm's correction among that measure's tests.
        """
        import pandas as pd

        frame = pd.concat(self._statistics, names=["measure", "method"]).reset_index()
        return frame.assign(protocol=self.protocol) if self.protocol else frame

    def disagreements(self) -> "pd.DataFrame":
        """The scenes in which no method is the best by every measure.

        Returns
        -------
        pandas.DataFrame
            A row for each such scene and a column for each measure, which names its best method.
        """
        import pandas as pd

        winners: dict[str, dict[str, list[str]]] = {scene: {} for scene in self.scenes}
        for name, column in self.columns.items():
            quality = self.scores(name) * (1 if column.higher_is_better else -1)
            for scene, row in quality.dropna(how="all").iterrows():
                winners[scene][name] = list(row.index[row == row.max()])
        rows = {
            scene: {name: ", ".join(methods) for name, methods in best.items()}
            for scene, best in winners.items()
            if not set(self.methods).intersection(*best.values())
        }
        return pd.DataFrame(list(rows.values()), pd.Index(rows, name="scene"), list(self.measures))

    def compare(self, scene: str, method: str) -> Comparison:
        """Score one pair again, with its maps and cubes.

        Parameters
        ----------
        scene, method
            Names from `scenes` and `methods`.

        Returns
        -------
        Comparison
            As from `compare`, with this evaluation's settings.
        """
        return self._compared(scene, method, maps=True)

    def to_csv(self, path: PathLike | None = None) -> str:
        """`to_frame` as CSV, in which no name can run as a spreadsheet's formula.

        Parameters
        ----------
        path
            A file to write or replace.

        Returns
        -------
        str
            The text.
        """
        if path is not None:
            write_csv(self.to_frame(), path)
        return csv_text(self.to_frame())

    def to_markdown(
        self, path: PathLike | None = None, *, intervals: bool = True, decimals: int | None = None
    ) -> str:
        """The means as a Markdown table, with the best in bold and a caption.

        Parameters
        ----------
        path
            A file to write or replace.
        intervals
            Whether to show each interval, and a dagger where a method may be as good as the best.
        decimals
            The digits after the point. By default each column has four significant ones.

        Returns
        -------
        str
            The text.
        """
        return _saved(self.to_table(intervals=intervals, decimals=decimals).to_markdown(), path)

    def to_latex(
        self, path: PathLike | None = None, *, intervals: bool = True, decimals: int | None = None
    ) -> str:
        """The means as a LaTeX table that needs no package, with the best in bold and a caption.

        Parameters
        ----------
        path, intervals, decimals
            As for `to_markdown`.

        Returns
        -------
        str
            The text.
        """
        return _saved(self.to_table(intervals=intervals, decimals=decimals).to_latex(), path)

    def worst_scene(self, method: str, measure: str) -> str | None:
        """The scene with a method's worst score.

        Parameters
        ----------
        method, measure
            Names from `methods` and `measures`.

        Returns
        -------
        str or None
            None if the method has no score.
        """
        scores = self.scores(measure)[method].dropna()
        sign = 1 if self.columns[measure].higher_is_better else -1
        return None if scores.empty else str((sign * scores).idxmin())

    def _compared(self, scene: str, method: str, **changes: Any) -> Comparison:
        if scene not in self._tasks:
            raise unknown_name("scene", scene, self.scenes)
        task = self._tasks[scene]
        if method not in task.tests:
            raise CqmError(f"{scene} was paired with {listed(task.tests)}, and not with {method}.")
        # The notes have these warnings already.
        with muted():
            cubes = task.reference.open(scene), task.tests[method].open(f"{scene} by {method}")
            return task.batch.compare(*cubes, **changes)

    def scores(self, measure: str) -> "pd.DataFrame":
        """A row for each scene and a column for each method, with NaN where there is no score."""
        import pandas as pd

        found = {
            pair: each[measure].score for pair, each in self._results.items() if measure in each
        }
        rows = [[found.get((s, m), math.nan) for m in self.methods] for s in self.scenes]
        return pd.DataFrame(rows, list(self.scenes), list(self.methods))

    @cached_property
    def _statistics(self) -> dict[str, "pd.DataFrame"]:
        return {
            name: statistics_of(self.scores(name), column.higher_is_better)
            for name, column in self.columns.items()
        }

    def _ranges_guessed(self) -> list[str]:
        """A dark scene's largest value is no fit range if the others are on 0..1."""
        firsts = {scene: next(iter(each.values())) for (scene, _), each in self._results.items()}
        guessed = [
            s
            for s, each in firsts.items()
            if RangeOrigin.LARGEST_VALUE in each.details["range_origin"]
        ]
        if not guessed or len({str(each.parameters["data_range"]) for each in firsts.values()}) < 2:
            return []
        return [
            f"The scenes are scored on different ranges, as that of {listed(guessed)} was taken "
            "from the largest value. Set data_range to put them on one."
        ]

    def _scenes_left_out(self) -> list[str]:
        measures: dict[tuple[str, ...], list[str]] = {}
        for name in self.measures:
            shared = comparable(self.scores(name)).index
            measures.setdefault(tuple(s for s in self.scenes if s not in shared), []).append(name)
        notes = []
        for scenes, names in measures.items():
            means = "The means" if len(measures) == 1 else f"The means of {', '.join(names)}"
            if scenes == self.scenes:
                notes.append(
                    f"{means} are over different scenes for each method, as no scene has a score "
                    "for all. They cannot be compared."
                )
            elif scenes:
                notes.append(f"{means} leave out {listed(scenes)}, which some method lacks.")
        return notes

    def _voxels_left_out(self) -> list[str]:
        """A method that gives NaN where it fails would otherwise gain by it."""
        counts: dict[str, dict[str, int]] = {scene: {} for scene in self.scenes}
        for (scene, method), results in self._results.items():
            counts[scene][method] = max(each.details["valid_voxels"] for each in results.values())
        fewer = [
            f"{scene} by {method}"
            for scene, valid in counts.items()
            for method, count in valid.items()
            if count < max(valid.values())
        ]
        return [f"Missing voxels were left out of {listed(fewer)} alone."] if fewer else []

    def to_table(
        self, measure: str | None = None, *, intervals: bool = True, decimals: int | None = None
    ) -> Table:
        """The means, or one measure's score for each scene.

        Parameters
        ----------
        measure
            If given, the table has a row for each scene and a column for each method.
        intervals, decimals
            As for `to_markdown`.

        Returns
        -------
        Table
            It converts to text, HTML, Markdown, LaTeX and CSV.
        """
        if measure is not None:
            return self._scene_table(measure)
        if decimals is not None and decimals not in range(16):
            raise CqmError(f"decimals must be a whole number from 0 to 15, not {decimals!r}.")
        tables = self._statistics.values()
        count = max(table["scenes"].max() for table in tables)
        compared = max(table["rank"].count() for table in tables)
        intervals &= count > 1
        tested = intervals and compared > 1 and count >= fewest_scenes(compared)
        columns = [list[Any](self.methods)]
        for table in tables:
            places = decimals_for(table["mean"]) if decimals is None else int(decimals)
            columns.append([_cell(row, places, intervals, tested) for _, row in table.iterrows()])
        caption = f"Means over {'' if compared else 'up to '}{counted(count, 'scene')}"
        caption += f" under the {self.protocol} protocol" if self.protocol else ""
        caption += ", with 95% intervals." if intervals else "."
        if tested:
            caption += (
                f" {DAGGER} Not significantly different from the best (Wilcoxon signed-rank test "
                f"with Holm's correction, at {ALPHA})."
            )
        elif intervals and compared > 1:
            caption += f" A paired test would need at least {fewest_scenes(compared)} scenes."
        return Table(
            ["method", *(column_heading(name, each) for name, each in self.columns.items())],
            list(zip(*columns, strict=True)),
            caption=" ".join([caption, *self._scenes_left_out(), *self._voxels_left_out()]),
            footer=[*legend(self.columns), *self.problems],
        )

    def _scene_table(self, measure: str) -> Table:
        column, scores = self.columns[measure], self.scores(measure)
        ranks = scores.rank(axis="columns", method="min", ascending=not column.higher_is_better)
        places = decimals_for(scores)
        rows = [
            [s, *(number_cell(scores.at[s, m], places, ranks.at[s, m] == 1) for m in self.methods)]
            for s in self.scenes
        ]
        return Table(["scene", *self.methods], rows, caption=f"{column_heading(measure, column)}.")


def _cell(row: Any, places: int, intervals: bool, tested: bool) -> Cell:
    margin = row["high"] - row["mean"]
    after = f" ± {margin:.{places}f}" if intervals and not math.isnan(margin) else ""
    after += DAGGER if tested and row["rank"] > 1 and row["p_value"] >= ALPHA else ""
    return number_cell(row["mean"], places, row["rank"] == 1, after)


def _saved(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_text(text, path)
    return text
