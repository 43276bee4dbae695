"""The result of `evaluate`."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.experiments.evaluation.notes import gather_notes
from napari_cqm.experiments.evaluation.statistics import (
    ALPHA,
    averaged_scenes,
    exact_scenes,
    fewest_scenes,
    method_statistics,
    shared_scenes,
)
from napari_cqm.experiments.scoring import SceneTask, ScoredPair
from napari_cqm.io.files.atomic import write_text
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.guard import refuse_inputs
from napari_cqm.io.text.tables import csv_text, write_csv
from napari_cqm.notes import Note, unique_notes
from napari_cqm.options import unknown_name
from napari_cqm.results.result import Comparison, Result, column_heading, legend
from napari_cqm.results.table import Cell, Table, Tabular, decimals_for, notes_by_kind, number_cell
from napari_cqm.text import count_of, list_of
from napari_cqm.typing import PathLike

if TYPE_CHECKING:
    import pandas as pd

_DAGGER = "†"


class Evaluation(Tabular):
    """The scores of several methods over several scenes, from `evaluate`.

    Attributes
    ----------
    scenes, methods, measures : tuple of str
        The names, in the order given.
    protocol : str or None
        The protocol that the scores follow.
    problems : tuple of str
        What was missing or could not be scored, and why.
    notes : tuple of str
        What was guessed, left out or doubted. The warnings come first.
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
        pairs: Sequence[ScoredPair],
        problems: Sequence[str] = (),
    ) -> None:
        self._tasks = {(task.name, method): task for task in tasks for method in task.tests}
        #: The pairs that were scored, by scene and method.
        self.pairs = {(pair.scene, str(pair.method)): pair for pair in pairs if pair.results}
        #: One result of each measure, for its title, unit and direction.
        self.columns: dict[str, Result] = {}
        for pair in self.pairs.values():
            self.columns |= {k: each for k, each in pair.results.items() if k not in self.columns}
        cubes = [each for task in tasks for each in (task.reference, *task.tests.values())]
        #: What was read, which no export may replace.
        self.inputs = [tasks[0].scorer.keywords.get("mask"), *(e.path or e.content for e in cubes)]
        self.protocol = tasks[0].scorer.keywords.get("protocol")
        self.scenes = tuple(dict.fromkeys(scene for scene, _ in self.pairs))
        self.methods, self.measures = tuple(methods), tuple(self.columns)
        self.problems = tuple(problems)
        self._gathered = gather_notes(self.pairs.values(), self._tasks)
        self._caveats = [
            *self._range_notes(),
            *self._missing_scene_notes(),
            *self._exact_scene_notes(),
            *self._missing_voxel_notes(),
        ]
        loud = [each.note for each in self._gathered if each.is_warning]
        #: The notes that the user is warned of.
        self.warnings = unique_notes([*loud, *self._caveats])
        quiet = {each.note: each.methods for each in self._gathered if not each.is_warning}
        #: The other notes, as lines that name their methods.
        self.quiet_notes = [line for kind in notes_by_kind(quiet) for line in kind.values()]
        self.notes = unique_notes([*self.warnings, *(each.note for each in self._gathered)])

    def to_frame(self) -> "pd.DataFrame":
        """Every score.

        Returns
        -------
        pandas.DataFrame
            A row for each scene, method and measure, with the `score`, its `unit`, which way is
            `better`, its `convention`, any `protocol`, and its `notes`. Pairs that failed have no
            rows.
        """
        import pandas as pd

        return pd.DataFrame(
            {"scene": scene, "method": method, "measure": name, "score": result.score}
            | {"unit": result.unit, "better": "higher" if result.higher_is_better else "lower"}
            | {"convention": result.convention}
            | ({"protocol": result.parameters["protocol"]} if self.protocol else {})
            | {"notes": " ".join(result.notes)}
            for (scene, method), pair in self.pairs.items()
            for name, result in pair.results.items()
        )

    def summary(self) -> "pd.DataFrame":
        """The means, over the scenes that all the methods have.

        A scene in which a method has an infinite score is left out of that measure's means, unless
        the method has one in every scene.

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
            against the best method, with Holm's correction among that measure's tests. A method
            that lost data in any scene has no `rank`.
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
            quality = self.scores(name).mask(self._lost(name))
            quality *= 1 if column.higher_is_better else -1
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
        return self._rescore(scene, method, maps=True)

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
            refuse_inputs([as_path(path)], [self])
            write_csv(self.to_frame(), path)
        return csv_text(self.to_frame())

    def to_markdown(
        self,
        path: PathLike | None = None,
        *,
        intervals: bool = True,
        decimals: int | None = None,
        by_scene: str | None = None,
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
        by_scene
            A measure. If given, the table has its score for each scene in place of the means.

        Returns
        -------
        str
            The text.
        """
        table = self.to_table(by_scene, intervals=intervals, decimals=decimals)
        return self._save(table.to_markdown(), path)

    def to_latex(
        self,
        path: PathLike | None = None,
        *,
        intervals: bool = True,
        decimals: int | None = None,
        by_scene: str | None = None,
        caption: str = "",
        label: str | None = None,
    ) -> str:
        """The means as a LaTeX table that fits an article's page and needs no package.

        Parameters
        ----------
        path, intervals, decimals, by_scene
            As for `to_markdown`.
        caption
            Plain text to open the caption with. What the table shows and leaves out follows it.
        label
            The name for ``\\ref``. The default is ``"tab:results"``, or one such as
            ``"tab:results-psnr"`` by scene.

        Returns
        -------
        str
            The text.
        """
        table = self.to_table(by_scene, intervals=intervals, decimals=decimals)
        headings = {name: column_heading(_title(name, r), r) for name, r in self.columns.items()}
        if by_scene is None:
            table = replace(table, header=["Method", *headings.values()])
        else:
            own = f"{headings[by_scene]} of each scene{self._under_protocol}."
            table = replace(table, header=["Scene", *self.methods], caption=own)
        if label is None:
            label = "tab:results" if by_scene is None else f"tab:results-{by_scene}"
            label = re.sub(r"[^\w:-]", "-", label, flags=re.ASCII).rstrip("-")
        return self._save(replace(table, title=caption).to_latex(label=label), path)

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
        if decimals is not None and decimals not in range(16):
            raise CqmError(f"decimals must be a whole number from 0 to 15, not {decimals!r}.")
        if measure is None:
            return self._table_of_means(intervals, decimals)
        if measure not in self.measures:
            raise unknown_name("measure", measure, self.measures)
        return self._table_of_scenes(measure, decimals)

    def scores(self, measure: str) -> "pd.DataFrame":
        """A row for each scene and a column for each method, with NaN where there is no score."""
        return self._by_scene_and_method(measure, lambda result: result.score, math.nan)

    def worst_scene(self, method: str, measure: str) -> str | None:
        """The scene with a method's worst score, or None if it has no score."""
        scores = self.scores(measure)[method].dropna()
        sign = 1 if self.columns[measure].higher_is_better else -1
        return None if scores.empty else str((sign * scores).idxmin())

    def reopen(self, scene: str, method: str) -> Result:
        """A pair's first result with its cubes, if they still give the score in the table."""
        name, saved = next(iter(self.pairs[scene, method].results.items()))
        options = self._tasks[scene, method].scorer.keywords.get("options") or {}
        own = {key: value for key, value in options.items() if key in (name, saved.name)}
        alone = {} if self.protocol else {"measures": name, "options": own}
        result = self._rescore(scene, method, maps=False, **alone)[name]
        if not (math.isnan(saved.score) or math.isclose(result.score, saved.score, rel_tol=1e-6)):
            raise CqmError(
                f"its reference or the cube by {method} has changed since it was scored."
            )
        return result

    def _rescore(self, scene: str, method: str, **changes: Any) -> Comparison:
        if (task := self._tasks.get((scene, method))) is None:
            if paired := [each for name, each in self._tasks if name == scene]:
                raise CqmError(f"{scene} was paired with {list_of(paired)}, and not with {method}.")
            raise unknown_name("scene", scene, self.scenes)
        # The notes have these warnings already.
        with suppress_notes():
            return task.compare(task.reference.open(), task.tests[method].open(), **changes)

    def _save(self, text: str, path: PathLike | None) -> str:
        if path is not None:
            refuse_inputs([as_path(path)], [self])
            write_text(text, path)
        return text

    def _by_scene_and_method(
        self, measure: str, value_of: Callable[[Result], Any], missing: Any
    ) -> "pd.DataFrame":
        import pandas as pd

        found = {
            key: value_of(pair.results[measure])
            for key, pair in self.pairs.items()
            if measure in pair.results
        }
        rows = [[found.get((s, m), missing) for m in self.methods] for s in self.scenes]
        return pd.DataFrame(rows, list(self.scenes), list(self.methods))

    @property
    def _under_protocol(self) -> str:
        return f" under the {self.protocol} protocol" if self.protocol else ""

    def _lost(self, measure: str) -> "pd.DataFrame":
        return self._by_scene_and_method(measure, lambda result: result.lost_data, False)

    @cached_property
    def _statistics(self) -> dict[str, "pd.DataFrame"]:
        return {
            name: method_statistics(self.scores(name), column.higher_is_better, self._lost(name))
            for name, column in self.columns.items()
        }

    def _range_notes(self) -> list[Note]:
        pairs = self.pairs.values()
        guessed = {p.scene: None for p in pairs for n in p.notes if n.kind == "guessed_range"}
        firsts = {pair.scene: next(iter(pair.results.values())) for pair in pairs}
        ranges = {np.ravel(each.parameters["data_range"])[0] for each in firsts.values()}
        if not guessed or len(ranges) < 2:
            return []
        problem = f"The scenes have different ranges, and that of {list_of(guessed)} is a guess."
        return [Note(problem, "Set data_range to put them on one.", argument="data_range")]

    def _missing_scene_notes(self) -> list[Note]:
        measures: dict[tuple[str, ...], list[str]] = {}
        for name in self.measures:
            shared = shared_scenes(self.scores(name)).index
            measures.setdefault(tuple(s for s in self.scenes if s not in shared), []).append(name)
        problems = []
        for scenes, names in measures.items():
            means = "The means" if len(measures) == 1 else f"The means of {', '.join(names)}"
            if scenes == self.scenes:
                problems.append(
                    f"{means} are over different scenes for each method, as no scene has a score "
                    "for all. They cannot be compared."
                )
            elif scenes:
                problems.append(f"{means} leave out {list_of(scenes)}, which some method lacks.")
        return [Note(problem, kind="missing_scenes") for problem in problems]

    def _exact_scene_notes(self) -> list[Note]:
        measures: dict[tuple[str, bool], list[str]] = {}
        for name, column in self.columns.items():
            scores = shared_scenes(self.scores(name))
            exact = exact_scenes(scores, column.higher_is_better).stack()
            if pairs := list_of(f"{scene} by {method}" for scene, method in exact.index[exact]):
                none_left = averaged_scenes(scores, column.higher_is_better).empty
                measures.setdefault((pairs, none_left), []).append(name)
        return [
            Note(
                f"The {', '.join(names)} of {pairs} is infinite, as for an exact copy. "
                + (
                    "No other scene is left, so these means are not ranked."
                    if none_left
                    else "Such scenes are left out of these means, for every method."
                ),
                kind="infinite_score",
            )
            for (pairs, none_left), names in measures.items()
        ]

    def _missing_voxel_notes(self) -> list[Note]:
        """A method that gives NaN where it fails would otherwise gain by it."""
        if any(task.scorer.keywords.get("align") for task in self._tasks.values()):
            # Each pair has its own overlap, which its notes give.
            return []
        counts: dict[str, dict[str, int]] = {scene: {} for scene in self.scenes}
        for (scene, method), pair in self.pairs.items():
            # A larger loss has a warning of its own.
            if not all(result.lost_data for result in pair.results.values()):
                counts[scene][method] = max(
                    e.details["valid_voxels"] for e in pair.results.values()
                )
        fewer = [
            f"{scene} by {method}"
            for scene, valid in counts.items()
            for method, count in valid.items()
            if count < max(valid.values())
        ]
        problem = f"Missing voxels were left out of {list_of(fewer)} alone."
        return [Note(problem, kind="missing_voxels")] if fewer else []

    def _table_of_means(self, intervals: bool, decimals: int | None) -> Table:
        tables = self._statistics.values()
        counts = {table["scenes"].max() for table in tables}
        count, ranked = max(counts), max(table["mean_rank"].count() for table in tables)
        intervals &= count > 1
        tested = intervals and ranked > 1 and count >= fewest_scenes(ranked)
        columns = [list[Any](self.methods)]
        for table in tables:
            places = decimals_for(table["mean"]) if decimals is None else int(decimals)
            columns.append([_cell(row, places, intervals, tested) for _, row in table.iterrows()])
        varies = not ranked or len(counts) > 1
        caption = f"Means over {'up to ' if varies else ''}{count_of(count, 'scene')}"
        caption += self._under_protocol
        caption += ", with 95% intervals." if intervals else "."
        if tested:
            caption += (
                f" {_DAGGER} Not significantly different from the best (Wilcoxon signed-rank test "
                f"with Holm's correction, at {ALPHA})."
            )
        elif intervals and ranked > 1:
            caption += f" A paired test would need at least {fewest_scenes(ranked)} scenes."
        lossy = {
            m: None for (_, m), p in self.pairs.items() for r in p.results.values() if r.lost_data
        }
        if lossy:
            caption += f" A method is not ranked where it lost data ({list_of(lossy)})."
        warnings = [each for each in self._gathered if each.is_warning]
        return Table(
            ["method", *(column_heading(name, each) for name, each in self.columns.items())],
            list(zip(*columns, strict=True)),
            caption=" ".join([caption, *(note.problem for note in self._caveats)]),
            notes=[[w.note for w in warnings if method in w.methods] for method in self.methods],
            footer=[*legend(self.columns), *self.problems, *self.quiet_notes],
        )

    def _table_of_scenes(self, measure: str, decimals: int | None) -> Table:
        column, scores = self.columns[measure], self.scores(measure)
        order = {"method": "min", "ascending": not column.higher_is_better}
        best = scores.mask(self._lost(measure)).rank(axis="columns", **order) == 1
        places = decimals_for(scores) if decimals is None else int(decimals)
        rows = [
            [s, *(number_cell(scores.at[s, m], places, best.at[s, m]) for m in self.methods)]
            for s in self.scenes
        ]
        warnings: dict[str, list[Note]] = {scene: [] for scene in self.scenes}
        for (scene, _), pair in self.pairs.items():
            warnings[scene] += pair.doubts
        return Table(
            ["scene", *self.methods],
            rows,
            caption=f"{column_heading(measure, column)} of each scene{self._under_protocol}.",
            notes=[unique_notes(each) for each in warnings.values()],
        )


def _title(name: str, result: Result) -> str:
    """A measure's name in print, such as "3D-SSIM". A protocol's scores keep its own names."""
    measure, _, variant = name.partition(":")
    protocol, slash, key = measure.rpartition("/")
    title = result.title if key == result.name else key.upper()
    return f"{protocol}{slash}{title} {variant}".strip()


def _cell(row: Any, places: int, intervals: bool, tested: bool) -> Cell:
    margin = row["high"] - row["mean"]
    suffix = f" ± {margin:.{places}f}" if intervals and not math.isnan(margin) else ""
    suffix += _DAGGER if tested and row["rank"] > 1 and row["p_value"] >= ALPHA else ""
    return number_cell(row["mean"], places, row["rank"] == 1, suffix)
