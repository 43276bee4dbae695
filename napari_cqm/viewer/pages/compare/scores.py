"""The table of all scores: a row for each test and a column for each measure."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_cqm.notes import unique_notes
from napari_cqm.results.result import describe_measure
from napari_cqm.results.table import Cell, Table
from napari_cqm.viewer.layer_data import short_name, volume_data
from napari_cqm.viewer.layers import find_layer, keep_layer, put_on_top
from napari_cqm.viewer.show import MAP_SLOT
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, plain_label, plain_tip, row, tight
from napari_cqm.viewer.widgets.tables import TableView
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
                for column, title in enumerate(columns):
                    if title in entries:
                        self.entries[len(rows), column] = entries[title]
                name = short_name(test.label, group.reference) if test else ""
                rows.append([name, *(cells[title].get(test) for title in columns)])
                notes.append(unique_notes(n for each in entries.values() for n in each.score.notes))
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
        for column, score in enumerate(self._columns.values()):
            better = "Higher" if score.result.higher_is_better else "Lower"
            meaning = describe_measure(score.result)
            tip = f"{score.column}. {better} is closer to the reference. {meaning}"
            view.horizontalHeaderItem(column).setToolTip(plain_tip(tip.strip()))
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
    """The table, what its picked score is, and what can be done with them."""

    def __init__(self, context: Context) -> None:
        super().__init__(context.widget)
        self._context, self._viewer, self._workspace = context, context.viewer, context.workspace
        self.table = ScoreTable(context)
        self.note, self.doubts = plain_label(), context.notice()
        self.keep_button = button(
            "Keep map", "Keep this map as a layer when you pick another score.", self._keep
        )
        self.volume_button = button(
            "Add volume",
            "Add the measure at every voxel as a layer. A band is computed when you look at it.",
            self._add_volume,
        )
        self.copy_button = button("Copy", "Copy all scores for a spreadsheet.", self.table.copy)
        self.export_button = button(
            "Export…", "Save all scores as CSV.", lambda: self.table.ask_and_save("scores.csv")
        )
        self.clear_button = button("Clear", "Empty the table.", self._workspace.clear)
        buttons = self.keep_button, self.volume_button, self.copy_button, self.export_button
        layout = tight(QVBoxLayout(self))
        for part in (self.table, self.note, self.doubts, row(*buttons, self.clear_button)):
            layout.addWidget(part)
        self._refill = context.debounce(self._fill)
        context.lifetime.listen(self._workspace.scores_changed, self._refill.request)
        context.lifetime.listen(self._workspace.picked_changed, self._show_picked)
        self._fill()

    def _fill(self) -> None:
        self.setVisible(bool(self._workspace.scores))
        if self._workspace.scores:
            self.table.fill()
        else:
            self.table.frame = None
        self._show_picked()

    def _show_picked(self) -> None:
        score = self._workspace.picked
        self.table.mark_picked()
        self.keep_button.setEnabled(
            bool(score and score.result.map is not None and not score.is_flat)
        )
        self.volume_button.setEnabled(bool(score and score.result.volume is not None))
        self.doubts.warn(score.notes if score else ())
        stale = score is None and any(each.outdated for each in self._workspace.scores)
        self.note.setText(
            "Struck-out scores are out of date. Run again." if stale else _describe(score)
        )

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


def _describe(score: Score | None) -> str:
    if score is None:
        return "Click a score to see its map. Bold is closest to the reference."
    if score.outdated:
        return f"Out of date: {' and '.join(score.outdated)}."
    about_map = "In the map, damage is bright."
    if score.result.map is None:
        about_map = f"{score.title} has no map."
    elif score.is_flat:
        about_map = f"The {score.title} map is the same everywhere, so it is not shown."
    return f"{describe_measure(score.result)} {about_map}".strip()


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
