"""The table of all scores: a row for each test and a column for each measure."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from napari.utils.theme import get_theme
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtGui import QColor, QFontMetrics
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidgetItem, QVBoxLayout, QWidget

from napari_cqm.results.result import explained
from napari_cqm.viewer.layer_data import short_name, volume_data
from napari_cqm.viewer.layers import find_layer, keep_layer, put_on_top
from napari_cqm.viewer.show import MAP_SLOT
from napari_cqm.viewer.widgets.base import CqmWidget, Debouncer
from napari_cqm.viewer.widgets.controls import button, plain_label, plain_tip, row, tight
from napari_cqm.viewer.widgets.tables import ROW_HEIGHT, Table
from napari_cqm.viewer.workspace import FROM_LAYER, Score, Version

_MOST_ROWS = 8
# The column of names takes what the scores leave, between these widths.
_NAME_WIDTHS = 84, 170
_BEST = QColor(40, 170, 90, 110)


class Cell(NamedTuple):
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


def grouped(scores: Sequence[Score]) -> dict[Group, dict[Version | None, dict[str, Cell]]]:
    """The cells, by group, test and column."""
    groups: dict[Group, dict[Version | None, dict[str, Cell]]] = {}
    for score in scores:
        for label in (None, *score.result.regions):
            tests = groups.setdefault(Group(score.reference, score.region, label), {})
            tests.setdefault(score.test, {})[score.column] = Cell(score, label)
    return groups


def best_value(cells: Sequence[Cell]) -> float | None:
    """The best of a column's scores, if two or more are up to date and they differ."""
    ranked = [c for c in cells if not c.score.outdated and c.score.options != FROM_LAYER]
    values = {cell.value for cell in ranked if not math.isnan(cell.value)}
    if len(values) < 2:
        return None
    return max(values) if ranked[0].score.result.higher_is_better else min(values)


class ScoreTable(Table):
    """Shows the workspace's scores, and picks the one that is clicked."""

    def __init__(self, owner: CqmWidget) -> None:
        super().__init__(owner)
        self._workspace = owner.workspace
        self._fit_later = Debouncer(owner, self._fit)
        #: By row and column.
        self.cells: dict[tuple[int, int], Cell] = {}
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectItems)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        owner.lifetime.listen(owner.viewer.events.theme, self._restyle)
        self._restyle()
        names = self.verticalHeader()
        names.show()
        names.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        for header in (names, self.horizontalHeader()):
            header.setSectionsClickable(False)
        self.cellClicked.connect(self._pick)
        self.currentCellChanged.connect(lambda row, column, *_: self._pick(row, column))

    def fill(self) -> None:
        scores = self._workspace.scores
        columns = {score.column: score for score in scores}
        self.frame, self.cells = _frame(scores), {}
        with QSignalBlocker(self):
            self.clearSpans()
            self.setRowCount(0)
            self.setColumnCount(len(columns))
            for index, score in enumerate(columns.values()):
                self.setHorizontalHeaderItem(index, _column_heading(score))
            for group, tests in grouped(scores).items():
                self._add_group(group, tests, list(columns))
        self.mark_picked()
        self._fit()

    def mark_picked(self) -> None:
        picked, here = self._workspace.picked, (self.currentRow(), self.currentColumn())
        places = [place for place, cell in self.cells.items() if cell.score is picked]
        if here not in places:
            with QSignalBlocker(self):
                self.setCurrentCell(*(places[0] if places else (-1, -1)))

    def copy(self, rows: Sequence[int] = ()) -> None:
        # The exported rows are not the rows on screen.
        super().copy()

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._fit_later.request()

    def _restyle(self) -> None:
        picked = get_theme(self._owner.viewer.theme).current.as_hex()
        self.setStyleSheet(
            "* { font-size: 8pt } QHeaderView::section { padding: 0 } "
            f"QTableView::item:selected {{ background: {picked} }}"
        )

    def _add_group(
        self, group: Group, tests: dict[Any, dict[str, Cell]], columns: list[str]
    ) -> None:
        # A heading is a row's only item, and is no score to be picked.
        top = self._add_row("")
        self.setItem(top, 0, _item(group.title, group.title))
        self.item(top, 0).setFlags(Qt.ItemFlag.ItemIsEnabled)
        if len(columns) > 1:
            self.setSpan(top, 0, 1, len(columns))
        for test in tests:
            self._add_row(short_name(test.label, group.reference) if test else "")
        for column, title in enumerate(columns):
            cells = {
                n: each[title] for n, each in enumerate(tests.values(), top + 1) if title in each
            }
            best, digits = best_value(list(cells.values())), _digits(list(cells.values()))
            for number, cell in cells.items():
                self.cells[number, column] = cell
                self.setItem(number, column, _score_item(cell, best, digits))

    def _add_row(self, name: str) -> int:
        number = int(self.rowCount())
        self.insertRow(number)
        self.setVerticalHeaderItem(number, _item(name, name))
        return number

    def _fit(self) -> None:
        header = self.horizontalHeader()
        header.setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        widths = [self._width_of(self.horizontalHeaderItem(n)) for n in range(self.columnCount())]
        for number, column in self.cells:
            widths[column] = max(widths[column], self._width_of(self.item(number, column)))
        room = self.width() - 2 * self.frameWidth()
        if self.rowCount() > _MOST_ROWS:
            room -= self.verticalScrollBar().sizeHint().width()
        names = min(max(room - sum(widths), _NAME_WIDTHS[0]), _NAME_WIDTHS[1])
        self.verticalHeader().setFixedWidth(names)
        spare = room - names - sum(widths)
        for column, width in enumerate(widths):
            header.resizeSection(column, width + max(spare, 0) // len(widths))
        bar = self.horizontalScrollBar().sizeHint().height() if spare < 0 else 0
        rows = min(self.rowCount(), _MOST_ROWS) * ROW_HEIGHT
        self.setFixedHeight(header.sizeHint().height() + rows + bar + 2 * self.frameWidth() + 2)

    def _width_of(self, item: QTableWidgetItem) -> int:
        font = self.font()
        font.setBold(item.font().bold())
        return int(QFontMetrics(font).size(0, item.text()).width()) + 8

    def _pick(self, number: int, column: int) -> None:
        if cell := self.cells.get((number, column)):
            self._workspace.pick(cell.score)


class Scores(QWidget):
    """The table, what its picked score is, and what can be done with them."""

    def __init__(self, owner: CqmWidget) -> None:
        super().__init__(owner)
        self._owner, self._viewer, self._workspace = owner, owner.viewer, owner.workspace
        self.table = ScoreTable(owner)
        self.note = plain_label()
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
        for part in (self.table, self.note, row(*buttons, self.clear_button)):
            layout.addWidget(part)
        self._refill = Debouncer(owner, self._fill)
        owner.lifetime.listen(self._workspace.scores_changed, self._refill.request)
        owner.lifetime.listen(self._workspace.picked_changed, self._show_picked)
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
        stale = score is None and any(each.outdated for each in self._workspace.scores)
        self.note.setText(
            "Struck-out scores are out of date. Run again." if stale else _describe(score)
        )

    def _keep(self) -> None:
        if (layer := find_layer(self._viewer, MAP_SLOT)) is not None:
            keep_layer(layer)
            self._owner.status.say(f"Kept {layer.name}.")

    def _add_volume(self) -> None:
        if (score := self._workspace.picked) is not None:
            with self._owner.reporting():
                content = volume_data(score.result, score.label)
                slot = "volume", score.column, *(each and each.name for each in score.row)
                put_on_top(self._viewer, content, like=score.layer, slot=slot)


def _describe(score: Score | None) -> str:
    if score is None:
        return "Click a score to see its map. The best is bold."
    if score.outdated:
        return f"Out of date: {' and '.join(score.outdated)}."
    about_map = "In the map, damage is bright."
    if score.result.map is None:
        about_map = f"{score.title} has no map."
    elif score.is_flat:
        about_map = f"The {score.title} map is the same everywhere, so it is not shown."
    return f"{explained(score.result)} {about_map}".strip()


def _item(text: str, tip: str) -> QTableWidgetItem:
    item = QTableWidgetItem(text)
    item.setToolTip(plain_tip(tip) if tip else "")
    return item


def _column_heading(score: Score) -> QTableWidgetItem:
    result = score.result
    variant = score.title.removeprefix(result.title).strip()
    arrow, better = ("↑", "Higher") if result.higher_is_better else ("↓", "Lower")
    lines = [result.title, f"{result.unit} {arrow}".strip(), score.options]
    if variant:
        lines[:2] = f"{result.title} {arrow}", f"{variant} {result.unit}".strip()
    tip = f"{score.column}. {better} is better. {explained(result)}"
    return _item("\n".join(filter(None, lines)), tip.strip())


def _score_item(cell: Cell, best: float | None, digits: int) -> QTableWidgetItem:
    score, result = cell.score, cell.score.result
    lines = [f"{cell.value:.10g} {result.unit}", result.convention, *result.notes]
    if origin := result.details.get("range_origin"):
        lines.append(f"Range from {origin}.")
    if score.outdated:
        lines.append(_describe(score))
    item = _item(f"{cell.value:.{digits}g}", "\n".join(filter(None, lines)))
    item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
    font = item.font()
    if score.outdated:
        font.setStrikeOut(True)
        item.setForeground(QColor("gray"))
    elif cell.value == best:
        font.setBold(True)
        item.setBackground(_BEST)
    item.setFont(font)
    return item


def _digits(cells: Sequence[Cell]) -> int:
    """Four digits, or as many as tell the scores from each other and from a perfect 1."""
    values = {1.0, *(cell.value for cell in cells if math.isfinite(cell.value))}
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
        }
        for group, tests in grouped(scores).items()
        for test, cells in tests.items()
        for cell in cells.values()
    )
