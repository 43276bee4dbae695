"""The table of all scores: a row for each test and a column for each measure."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QMenu, QSizePolicy, QVBoxLayout, QWidget

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.io.layers import Drawing
from napari_cqm.measures.color.delta_e import DELTA_E, describe_visibility
from napari_cqm.measures.core.compare import compare
from napari_cqm.notes import Note, unique_notes
from napari_cqm.results.result import Comparison, Result, describe_measure
from napari_cqm.results.table import Cell, Table
from napari_cqm.text import count_of, list_of
from napari_cqm.viewer.display import MAP_SLOT
from napari_cqm.viewer.layer_data import short_name, volume_data
from napari_cqm.viewer.layers import find_layer, keep_layer, put_on_top
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import (
    button,
    column,
    menu_button,
    plain_label,
    plain_tip,
    row,
    scrolling,
    tight,
)
from napari_cqm.viewer.widgets.tables import NOTE_MARK, TableView
from napari_cqm.viewer.workspace import FROM_LAYER, Score, Version


class Entry(NamedTuple):
    """The score in one cell."""

    score: Score
    #: One label of the region, or None for all of it.
    label: int | None = None

    @property
    def value(self) -> float:
        result = self.score.result
        return result.score if self.label is None else result.regions[self.label]


class Group(NamedTuple):
    """The tests that can be ranked: those against one reference, in one region."""

    reference: Version | None
    region: Version | None
    label: int | None

    @property
    def title(self) -> str:
        words = [f"Against {self.reference.label}" if self.reference else "Without a reference"]
        if self.region:
            words.append(f"in {self.region.label}")
        if self.label is not None:
            words.append(f"label {self.label}")
        return ", ".join(words)


#: A group's entries, by test and column.
Rows = dict[Version | None, dict[str, Entry]]


def group_scores(scores: Sequence[Score]) -> dict[Group, Rows]:
    groups: dict[Group, Rows] = {}
    for score in scores:
        for label in (None, *score.result.regions):
            tests = groups.setdefault(Group(score.reference, score.region, label), {})
            tests.setdefault(score.test, {})[score.column] = Entry(score, label)
    return groups


class ScoreTable(TableView):
    """Shows the workspace's scores, and picks the one that is clicked."""

    def __init__(self, context: Context) -> None:
        super().__init__(context, frozen_names=True, scrolls=True)
        self._workspace = context.workspace
        #: By row and column.
        self.entries: dict[tuple[int, int], Entry] = {}
        self._columns: dict[str, Score] = {}
        self._heading_rows: list[int] = []
        self.cellClicked.connect(self._pick)
        self.currentCellChanged.connect(lambda row, column, *_: self._pick(row, column))

    def fill(self) -> None:
        scores = self._workspace.scores
        self._columns = columns = {score.column: score for score in scores}
        self.entries, self._heading_rows = {}, []
        rows: list[list[Any]] = []
        notes: list[Sequence[str]] = []
        for group, tests in group_scores(scores).items():
            self._heading_rows.append(len(rows))
            rows.append(["", group.title, *[None] * (len(columns) - 1)])
            notes.append(())
            cells = {title: _cells(tests, title) for title in columns}
            for test, entries in tests.items():
                for index, title in enumerate(columns):
                    if title in entries:
                        self.entries[len(rows), index] = entries[title]
                name = short_name(test.label, group.reference) if test else ""
                rows.append([name, *(cells[title].get(test) for title in columns)])
                notes.append(_row_notes(entries))
        header = ["", *map(_column_heading, columns.values())]
        self.show_table(Table(header, rows, notes=notes), _frame(scores))
        self.mark_picked()

    def mark_picked(self) -> None:
        picked, here = self._workspace.picked, (self.currentRow(), self.currentColumn())
        places = [place for place, entry in self.entries.items() if entry.score is picked]
        if here not in places:
            with QSignalBlocker(self):
                self.setCurrentCell(*(places[0] if places else (-1, -1)))

    def _decorate(self, view: TableView) -> None:
        for index, score in enumerate(self._columns.values()):
            better = "Higher" if score.result.higher_is_better else "Lower"
            meaning = describe_measure(score.result)
            tip = f"{score.column}. {better} is closer to the reference. {meaning}"
            view.horizontalHeaderItem(index).setToolTip(plain_tip(tip.strip()))
        for number in self._heading_rows:
            view.item(number, 0).setFlags(Qt.ItemFlag.ItemIsEnabled)
            if view.columnCount() > 1:
                view.setSpan(number, 0, 1, view.columnCount())
        for place, entry in self.entries.items():
            item = view.item(*place)
            item.setToolTip(plain_tip(_tip(entry)))
            if entry.score.outdated:
                font = item.font()
                font.setStrikeOut(True)
                item.setFont(font)
                item.setForeground(QColor("gray"))

    def _pick(self, number: int, column: int) -> None:
        if entry := self.entries.get((number, column)):
            self._workspace.pick(entry.score)


class Scores(QWidget):
    """The table, what its picked score means, and what can be done with them."""

    def __init__(self, context: Context) -> None:
        super().__init__(context.widget)
        self._context, self._viewer, self._workspace = context, context.viewer, context.workspace
        self._summarizing = context.quiet_jobs()
        self.table = ScoreTable(context)
        self.summary, self.note, self.doubts = plain_label(), plain_label(), context.notice()
        self.summary.setStyleSheet("font-weight: bold")
        self.all_button = button(
            "All maps", "Add every map of this row, and show them side by side.", self._add_all
        )
        self.keep_button = button(
            "Keep map", "Keep this map as a layer when you pick another score.", self._keep
        )
        self.volume_button = button(
            "By band",
            "Add a layer with the measure in each band, if it has that. A band is computed when "
            "you look at it.",
            self._add_volume,
        )
        self.table_button = menu_button("Table", "Enlarge, export or clear it.", self._fill_menu)
        reading = scrolling(column(self.summary, self.note, self.doubts))
        reading.setMinimumHeight(20)
        reading.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)
        layout = tight(QVBoxLayout(self))
        layout.addWidget(self.table, 2)
        layout.addWidget(reading, 1)
        layout.addWidget(
            row(self.all_button, self.keep_button, self.volume_button, self.table_button)
        )
        self._refill = context.debounce(self._fill)
        context.lifetime.listen(self._workspace.scores_changed, self._refill.request)
        context.lifetime.listen(self._workspace.picked_changed, self._show_picked)
        self._fill()

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._show_picked()

    def _fill(self) -> None:
        self.table.fill()
        self._show_picked()

    def _fill_menu(self, menu: QMenu) -> None:
        self.table.fill_menu(menu)
        menu.addAction("Clear", self._workspace.clear)

    def _show_picked(self) -> None:
        score = self._workspace.picked
        self.table.mark_picked()
        has_map = bool(score and score.result.map is not None and not score.is_flat)
        self.keep_button.setEnabled(has_map)
        self.all_button.setEnabled(bool(score and self._workspace.is_of_pair(score)))
        self.volume_button.setEnabled(bool(score and score.result.volume is not None))
        self.doubts.warn(score.notes if score else ())
        stale = score is None and any(each.outdated for each in self._workspace.scores)
        text = "Struck-out scores are out of date. Run again." if stale else _describe(score)
        if score is not None:
            same_row = (each for each in self._workspace.scores if each.row == score.row)
            if noted := [each.column for each in same_row if set(each.notes) - set(score.notes)]:
                text += f"\n{NOTE_MARK} There are notes on {list_of(noted)}. "
                text += "Click a score to read them."
        self.note.setText(text)
        self._show_summary(score)

    def _show_summary(self, score: Score | None) -> None:
        summaries = self._workspace.summaries
        if score is None or score.outdated or score.options == FROM_LAYER:
            self.summary.clear()
            return
        self.summary.setText(summaries.get(score.row, " "))
        reference, test = score.result.reference, score.result.test
        if score.row in summaries or not (reference and test and self.isVisible()):
            return
        assert score.reference is not None
        mask = score.region and Drawing.of(score.region.layer, score.reference.layer)
        data_range = score.result.parameters.get("data_range")

        def work() -> str:
            # The scores have the same notes already.
            with suppress_notes(), suppress(CqmError):
                return _summarize(reference, test, mask=mask, data_range=data_range)
            return ""

        def done(sentence: str) -> None:
            summaries[score.row] = sentence
            self._show_picked()

        self._summarizing.start(work, done)

    def _add_all(self) -> None:
        if (picked := self._workspace.picked) is not None:
            with self._context.reporting():
                scores = [score for score in self._workspace.scores if score.row == picked.row]
                self._context.display.add_all_maps(scores)

    def _keep(self) -> None:
        if (layer := find_layer(self._viewer, MAP_SLOT)) is not None:
            keep_layer(layer)
            self._context.status.say(f"Kept {layer.name}.")

    def _add_volume(self) -> None:
        if (score := self._workspace.picked) is not None:
            with self._context.reporting():
                content = volume_data(score.result, score.label)
                slot = "volume", score.column, *(each and each.name for each in score.row)
                put_on_top(self._viewer, content, like=score.layer, slot=slot)


def report_of(scores: Sequence[Score]) -> Any:
    """One pair's comparison or, for several, a function that builds their report. None if empty."""
    from napari_cqm.reports import comparison
    from napari_cqm.reports.parts import Contents

    pairs: dict[str, dict[str, Result]] = {}
    for score in scores:
        if score.reference and score.test and not score.outdated:
            title = f"{score.test.name} against {score.reference.name}"
            pairs.setdefault(title, {})[score.label] = score.noted_result()
    if len(pairs) < 2 and not any(score.outdated for score in scores):
        return next(map(Comparison, pairs.values()), None)
    columns = list(dict.fromkeys(score.column for score in scores))
    tables = []
    for group, tests in group_scores(scores).items():
        cells = [_cells(tests, title) for title in columns]
        rows = [[test and test.label, *(each.get(test) for each in cells)] for test in tests]
        notes = [_row_notes(entries, outdated=True) for entries in tests.values()]
        tables.append(Table(["test", *columns], rows, group.title, notes=notes))

    def build() -> Contents:
        sections: dict[str, Any] = {"Scores": tables}
        for title, results in pairs.items():
            parts = comparison.contents(Comparison(results)).sections.values()
            sections[title] = [part for section in parts for part in section]
        return Contents(f"Scores of {count_of(len(pairs), 'pair')}", sections)

    return build


def _summarize(reference: Cube, test: Cube, **keywords: Any) -> str:
    """What the difference comes to, which no similarity score says. It reads both cubes."""
    name = "psnr" if DELTA_E.why_unavailable(reference, test) else DELTA_E.name
    result = compare(reference, test, name, maps=False, **keywords)[name]
    if name == "psnr":
        return (
            f"The values differ by {100 * 10 ** (-result.score / 20):.2g}% of the data range (RMS)."
        )
    return f"{describe_visibility(result)} The mean difference is {result.score:.2g}."


def _row_notes(entries: dict[str, Entry], *, outdated: bool = False) -> tuple[Note, ...]:
    scores = [entry.score for entry in entries.values()]
    stale = [_describe(score) for score in scores if outdated and score.outdated]
    return unique_notes([*stale, *(note for score in scores for note in score.notes)])


def _describe(score: Score | None) -> str:
    if score is None:
        return "Click a score to see its map. Bold is closest to the reference."
    if score.outdated:
        return f"Out of date: {' and '.join(score.outdated)}."
    about_map = "In the map, damage is bright."
    if score.map_left_out:
        about_map = "Its map was too large to save. Run again to see it."
    elif score.result.map is None:
        about_map = f"{score.title} has no map."
    elif score.is_flat:
        about_map = f"The {score.title} map is the same everywhere, so it is not shown."
    value = f"{score.result.score:.6g} {score.result.unit}".strip()
    return f"{score.label}: {value}. {describe_measure(score.result)} {about_map}"


def _column_heading(score: Score) -> str:
    result = score.result
    variant = score.title.removeprefix(result.title).strip()
    arrow = "↑" if result.higher_is_better else "↓"
    lines = [result.title, f"{result.unit} {arrow}".strip(), score.options]
    if variant:
        lines[:2] = f"{result.title} {arrow}", f"{variant} {result.unit}".strip()
    return "\n".join(filter(None, lines))


def _tip(entry: Entry) -> str:
    score, result = entry.score, entry.score.result
    lines = [f"{entry.value:.10g} {result.unit}", result.convention]
    lines += [note.problem for note in score.notes]
    if origin := result.details.get("range_origin"):
        lines.append(f"Range from {origin}.")
    if score.outdated:
        lines.append(_describe(score))
    return "\n".join(filter(None, lines))


def _cells(tests: Rows, column: str) -> dict[Version | None, Cell]:
    """One group's cells in a column, by test."""
    entries = {test: row[column] for test, row in tests.items() if column in row}
    closest, digits = _closest(list(entries.values())), _digits(list(entries.values()))
    return {
        test: Cell(entry.value, f"{entry.value:.{digits}g}", entry in closest)
        for test, entry in entries.items()
    }


def _closest(entries: Sequence[Entry]) -> list[Entry]:
    """Those nearest to the reference, if up-to-date scores differ and these have no notes."""
    ranked = [e for e in entries if not e.score.outdated and e.score.options != FROM_LAYER]
    values = {entry.value for entry in ranked if not math.isnan(entry.value)}
    if len(values) < 2:
        return []
    best = max(values) if ranked[0].score.result.higher_is_better else min(values)
    return [entry for entry in ranked if entry.value == best and not entry.score.notes]


def _digits(entries: Sequence[Entry]) -> int:
    """Four digits, or as many as tell the scores from each other and from a perfect 1."""
    values = {1.0, *(entry.value for entry in entries if math.isfinite(entry.value))}
    return next((n for n in range(4, 8) if len({f"{v:.{n}g}" for v in values}) == len(values)), 8)


def _frame(scores: Sequence[Score]) -> Any:
    """A row for each score, exact."""
    import pandas as pd

    return pd.DataFrame(
        {
            "reference": group.reference and group.reference.name,
            "test": test and test.name,
            "region": group.region and group.region.name,
            "label": "all" if cell.label is None else cell.label,
            "measure": cell.score.name,
            "title": cell.score.title,
            "options": cell.score.options,
            "score": cell.value,
            "unit": cell.score.result.unit,
            "better": "higher" if cell.score.result.higher_is_better else "lower",
            "convention": cell.score.result.convention,
            "note": _describe(cell.score) if cell.score.outdated else "",
            "ideal": cell.score.result.best,
            "meaning": cell.score.result.meaning,
            "notes": " ".join(cell.score.notes),
        }
        for group, tests in group_scores(scores).items()
        for test, cells in tests.items()
        for cell in cells.values()
    )
