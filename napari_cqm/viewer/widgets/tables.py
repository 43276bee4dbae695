"""The view of a `Table`: read-only, with copying, export and a window of its own."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from napari.utils.theme import get_theme
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtGui import QContextMenuEvent, QFontMetrics, QKeyEvent, QKeySequence
from qtpy.QtWidgets import (
    QAbstractItemView,
    QApplication,
    QHeaderView,
    QMenu,
    QTableWidget,
    QTableWidgetItem,
)

from napari_cqm.results.table import Table
from napari_cqm.text import count_of
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import plain_tip
from napari_cqm.viewer.widgets.dialogs import ask_save_path

if TYPE_CHECKING:
    import pandas as pd

#: Stands before the name of a row that has notes.
NOTE_MARK = "⚠"
_ROW_HEIGHT = 20
# The column of names takes what the values leave, between these widths.
_NAME_WIDTHS = 84, 260
_WINDOW_SIZE = 820, 420


class TableView(QTableWidget):
    """Shows a table rounded. Copying and exporting give `frame`, which is exact.

    With `frozen_names` the first column stays in view as the row header, and is not counted among
    the columns. The view is as tall as its rows; one that `scrolls` may be shorter.
    """

    def __init__(
        self, context: Context, *, frozen_names: bool = False, scrolls: bool = False
    ) -> None:
        super().__init__()
        self._context, self._frozen_names, self._scrolls = context, frozen_names, scrolls
        self.table = Table()
        self.frame: pd.DataFrame | None = None
        #: The copy of this view that `open_window` made.
        self.window_view: TableView | None = None
        self._fit_later = context.debounce(self._fit)
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setWordWrap(False)
        if frozen_names:
            self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        else:
            self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        names = self.verticalHeader()
        names.setVisible(frozen_names)
        names.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        names.setMinimumSectionSize(_ROW_HEIGHT)
        names.setDefaultSectionSize(_ROW_HEIGHT)
        for header in (names, self.horizontalHeader()):
            header.setSectionsClickable(False)
            header.setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        context.lifetime.listen(context.viewer.events.theme, self._restyle)
        self._restyle()

    def show_table(self, table: Table, frame: "pd.DataFrame | None" = None) -> None:
        """Fill the view. `frame` is what to export, if that is more than the table."""
        self.table, self.frame = table, table.to_frame() if frame is None else frame
        skipped = int(self._frozen_names)
        with QSignalBlocker(self):
            self.clear()
            self.clearSpans()
            self.setRowCount(len(table.rows))
            self.setColumnCount(max(len(table.header) - skipped, 0))
            self.setHorizontalHeaderLabels(table.header[skipped:])
            for row, cells in enumerate(table.cells):
                notes = table.notes[row] if table.notes else ()
                items = [QTableWidgetItem(cell.text + cell.suffix) for cell in cells]
                for cell, item in zip(cells, items, strict=True):
                    item.setToolTip(plain_tip("\n".join([item.text(), *notes])))
                    font = item.font()
                    font.setBold(cell.best)
                    item.setFont(font)
                    if isinstance(cell.value, (int, float)):
                        item.setTextAlignment(
                            Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
                        )
                if notes:
                    items[0].setText(f"{NOTE_MARK} {items[0].text()}")
                if skipped:
                    self.setVerticalHeaderItem(row, items.pop(0))
                for column, item in enumerate(items):
                    self.setItem(row, column, item)
            self._decorate(self)
        self._fit()
        self._update_window()

    def copy(self, rows: Sequence[int] = ()) -> None:
        """Put these rows, or all, on the clipboard for a spreadsheet."""
        from napari_cqm.io.text.tables import csv_text

        if self.frame is not None:
            part = self.frame.iloc[list(rows)] if rows else self.frame
            QApplication.clipboard().setText(csv_text(part, separator="\t"))
            self._context.status.say(f"Copied {count_of(len(part), 'row')}.")

    def ask_and_save(self, name: str = "table.csv") -> None:
        """Export the table as CSV where the user says."""
        from napari_cqm.io.text.tables import write_csv

        if self.frame is not None and (path := ask_save_path(self, name, {".csv": "CSV table"})):
            with self._context.reporting():
                write_csv(self.frame, path)
                self._context.status.say(f"Saved {path}")

    def open_window(self) -> None:
        """Show the table in a window as well. A click there acts as one here."""
        if self.window_view is None:
            view = self.window_view = TableView(
                self._context, frozen_names=self._frozen_names, scrolls=True
            )
            view.setParent(self._context.widget, Qt.WindowType.Window)
            view.setWindowTitle("Table")
            view.resize(*_WINDOW_SIZE)
            view.cellClicked.connect(self.cellClicked)
            self._context.lifetime.at_end(view.close)
            self._update_window()
        self.window_view.show()
        self.window_view.raise_()

    def fill_menu(self, menu: QMenu) -> None:
        """Add what can be done with the table."""
        menu.addAction("Open in a window", self.open_window).setEnabled(not self.isWindow())
        menu.addAction("Copy", lambda: self.copy())
        menu.addAction("Export as CSV…", lambda: self.ask_and_save())

    def contextMenuEvent(self, event: QContextMenuEvent) -> None:
        menu = QMenu(self)
        menu.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.fill_menu(menu)
        menu.popup(event.globalPos())

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.matches(QKeySequence.StandardKey.Copy):
            # With frozen names a selection is one cell, and the exported rows may be others.
            selected = [] if self._frozen_names else self.selectedIndexes()
            self.copy(sorted({index.row() for index in selected}))
        else:
            super().keyPressEvent(event)

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._fit_later.request()

    def _decorate(self, view: "TableView") -> None:
        """A subclass changes the items here. `view` is this view, or its copy in a window."""

    def _update_window(self) -> None:
        if self.window_view is not None:
            self.window_view.show_table(self.table, self.frame)
            self._decorate(self.window_view)

    def _restyle(self) -> None:
        selected = get_theme(self._context.viewer.theme).current.as_hex()
        self.setStyleSheet(
            "QTableView, QHeaderView { font-size: 8pt } QHeaderView::section { padding: 0 } "
            f"QTableView::item:selected {{ background: {selected} }}"
        )

    def _fit(self) -> None:
        """Share the width among the columns, and ask for the height of the rows."""
        header, rows = self.horizontalHeader(), range(self.rowCount())
        widths = [
            max(
                self._width_of(self.horizontalHeaderItem(column)),
                *(self._width_of(self.item(r, column)) for r in rows if self.columnSpan(r, 0) == 1),
                0,
            )
            for column in range(self.columnCount())
        ]
        room = self.width() - 2 * self.frameWidth()
        if self.verticalScrollBar().isVisible():
            room -= self.verticalScrollBar().width()
        if self._frozen_names:
            longest = max((self._width_of(self.verticalHeaderItem(r)) for r in rows), default=0)
            names = max(min(room - sum(widths), longest + 8, _NAME_WIDTHS[1]), _NAME_WIDTHS[0])
            self.verticalHeader().setFixedWidth(names)
            room -= names
        spare = room - sum(widths)
        for column, width in enumerate(widths):
            header.resizeSection(column, width + max(spare, 0) // len(widths))
        if not self.isWindow() or self.parent() is None:
            bar = self.horizontalScrollBar().sizeHint().height() if spare < 0 else 0
            frame = header.sizeHint().height() + bar + 2 * self.frameWidth() + 2
            height = frame + len(rows) * _ROW_HEIGHT
            self.setMinimumHeight(min(height, frame + 2 * _ROW_HEIGHT) if self._scrolls else height)
            self.setMaximumHeight(height)

    def _width_of(self, item: QTableWidgetItem | None) -> int:
        if item is None:
            return 0
        font = self.font()
        font.setBold(item.font().bold())
        return int(QFontMetrics(font).size(0, item.text()).width()) + 8
