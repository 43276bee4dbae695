"""An evaluation's table on screen: the means, or one measure's score for each scene."""

from collections.abc import Callable

from qtpy.QtWidgets import (
    QAbstractItemView,
    QHeaderView,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from napari_cqm.experiments.evaluation.table import Evaluation
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import combo, plain_label, plain_tip, tight
from napari_cqm.viewer.widgets.messages import Notice
from napari_cqm.viewer.widgets.tables import ROW_HEIGHT

_WIDEST_NAME = 130


class Results(QWidget):
    """A click calls `on_click` with the cell's scene, method and measure."""

    def __init__(self, owner: CqmWidget, on_click: Callable[[str, str, str], object]) -> None:
        super().__init__()
        self._on_click = on_click
        self.evaluation: Evaluation | None = None
        self.view = combo("The means, or one measure's scores.")
        self.cells = QTableWidget()
        self.cells.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.cells.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.cells.setWordWrap(False)
        self.cells.setMinimumHeight(8 * ROW_HEIGHT)
        self.cells.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.cells.verticalHeader().setMinimumSectionSize(ROW_HEIGHT)
        self.cells.verticalHeader().setDefaultSectionSize(ROW_HEIGHT)
        self.cells.verticalHeader().setMaximumWidth(_WIDEST_NAME)
        self.caption, self.notes = plain_label(), Notice(owner)
        layout = tight(QVBoxLayout(self))
        for part in (self.view, self.cells, self.caption, self.notes):
            layout.addWidget(part)
        self.view.activated.connect(self._fill)
        self.cells.cellClicked.connect(self._clicked)

    def show_evaluation(self, evaluation: Evaluation) -> None:
        self.evaluation = evaluation
        self.view.clear()
        self.view.addItem("Means")
        for measure in evaluation.measures:
            self.view.addItem(f"{measure} of each scene", measure)
        caption = evaluation.to_table().caption
        self.notes.warn([*evaluation.problems, *(n for n in evaluation.notes if n not in caption)])
        self._fill()

    def _fill(self) -> None:
        assert self.evaluation is not None
        measure = self.view.currentData()
        grid = self.evaluation.to_table(measure)
        self.cells.clear()
        self.cells.setRowCount(len(grid.rows))
        self.cells.setColumnCount(len(grid.header) - 1)
        self.cells.setHorizontalHeaderLabels(grid.header[1:])
        self.cells.setVerticalHeaderLabels([row[0].text for row in grid.cells])
        for row, (name, *cells) in enumerate(grid.cells):
            for column, cell in enumerate(cells):
                item = QTableWidgetItem(cell.text + cell.suffix)
                item.setToolTip(plain_tip(f"{name.text}, {grid.header[column + 1]}"))
                font = item.font()
                font.setBold(cell.best)
                item.setFont(font)
                self.cells.setItem(row, column, item)
        loaded = "its method's worst scene" if measure is None else "that pair"
        self.caption.setText(f"Click a cell to load {loaded}. {grid.caption}")

    def _clicked(self, row: int, column: int) -> None:
        table, measure = self.evaluation, self.view.currentData()
        assert table is not None
        if measure is not None:
            self._on_click(table.scenes[row], table.methods[column], measure)
            return
        method, measure = table.methods[row], table.measures[column]
        if (worst := table.worst_scene(method, measure)) is not None:
            self._on_click(worst, method, measure)
