"""A legend with values, outside its plot, where it hides no curve."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qtpy.QtCore import QLineF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent
from qtpy.QtWidgets import QWidget

from napari_cqm.viewer.pages.inspect.band_plot import Style
from napari_cqm.viewer.widgets.controls import plain_tip
from napari_cqm.viewer.widgets.plots import Plot

_SAMPLE_WIDTH = 22
_GAP = 6


class LegendEntry(NamedTuple):
    name: str
    value: str = ""
    style: Style | None = None


def format_value(value: float, *, signed: bool = False) -> str:
    """A value in about five digits, a difference in about three, or a dash for a gap."""
    if math.isnan(value):
        return "–"
    sign = "+" if signed else ""
    if 100 <= abs(value) < 1e7 and (signed or abs(value) >= 1e4):
        return f"{value:{sign}.0f}"
    return f"{value:{sign}.{3 if signed else 5}g}"


class Legend(QWidget):
    """Rows of a line sample, a name that is shortened to fit, and a value."""

    def __init__(self, plot: Plot, tip: str = "", columns: int = 1, most_rows: int = 4) -> None:
        super().__init__()
        self._plot, self._tip = plot, tip
        self._most_columns, self._most_rows = columns, most_rows
        self.entries: list[LegendEntry] = []
        plot.restyled.connect(self.update)
        self.setFixedHeight(0)

    def show_entries(self, entries: Sequence[LegendEntry]) -> None:
        self.entries = list(entries)
        rows = min(math.ceil(len(entries) / self._most_columns), self._most_rows)
        self.setFixedHeight(rows * self._row_height)
        lines = [f"{entry.name}   {entry.value}".strip() for entry in entries]
        self.setToolTip(plain_tip("\n".join(filter(None, [self._tip, *lines]))))
        self.update()

    def paint(self, painter: QPainter) -> None:
        columns = min(self._most_columns, len(self.entries)) or 1
        width = self.width() / columns
        entries, room = self.entries, columns * self._most_rows
        if len(entries) > room:
            entries = [*entries[: room - 1], LegendEntry(f"and {len(entries) - room + 1} more")]
        painter.setFont(self.font())
        for index, entry in enumerate(entries):
            row, column = divmod(index, columns)
            box = QRectF(
                column * width + _GAP - 1,
                row * self._row_height,
                width - _GAP - 1,
                self._row_height,
            )
            self._paint_entry(painter, entry, box)

    def paintEvent(self, event: QPaintEvent) -> None:
        painter = QPainter(self)
        self.paint(painter)
        painter.end()

    @property
    def _row_height(self) -> int:
        return int(self.fontMetrics().height()) + 1

    def _paint_entry(self, painter: QPainter, entry: LegendEntry, box: QRectF) -> None:
        if entry.style is not None:
            middle = box.center().y()
            painter.setPen(entry.style._replace(width=2).pen(self._plot))
            painter.drawLine(QLineF(box.left() + 1, middle, box.left() + _SAMPLE_WIDTH, middle))
            box.setLeft(box.left() + _SAMPLE_WIDTH + _GAP)
        metrics, align = self.fontMetrics(), Qt.AlignmentFlag
        room = int(box.width()) - metrics.horizontalAdvance(entry.value) - _GAP
        name = metrics.elidedText(entry.name, Qt.TextElideMode.ElideMiddle, room)
        painter.setPen(QColor(self._plot.text_color))
        painter.drawText(box, align.AlignVCenter | align.AlignLeft, name)
        if self._most_columns > 1:
            # At the far end of its column, a value would seem to belong to the next name.
            box.setWidth(metrics.horizontalAdvance(name + entry.value) + _GAP)
        painter.drawText(box, align.AlignVCenter | align.AlignRight, entry.value)
