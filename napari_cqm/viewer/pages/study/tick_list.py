"""A list with a tick box on each row."""

from collections.abc import Collection, Sequence
from typing import Any

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QListWidget

from napari_cqm.viewer.widgets.controls import plain_tip


class TickList(QListWidget):
    changed = Signal()

    def __init__(self, tip: str) -> None:
        super().__init__()
        self._values: list[Any] = []
        self.setToolTip(plain_tip(tip))
        # It is as tall as its rows, as the page that holds it scrolls.
        self.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        # In the dark theme an empty box has the list's own color.
        self.setStyleSheet("QListWidget::indicator:unchecked { border: 1px solid #9aa0a6 }")
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.itemChanged.connect(lambda _: self.changed.emit())

    @property
    def ticked(self) -> list[Any]:
        states = (self.item(row).checkState() for row in range(self.count()))
        pairs = zip(self._values, states, strict=True)
        return [value for value, state in pairs if state == Qt.CheckState.Checked]

    def tick(self, values: Collection[Any]) -> None:
        """Tick these and no others."""
        for row, value in enumerate(self._values):
            state = Qt.CheckState.Checked if value in values else Qt.CheckState.Unchecked
            self.item(row).setCheckState(state)

    def fill(self, rows: Sequence[tuple[str, Any]], ticked: Collection[Any]) -> None:
        """Show these (text, value) rows, without a signal."""
        with QSignalBlocker(self):
            self.clear()
            self._values = [value for _, value in rows]
            self.addItems([text for text, _ in rows])
            self.tick(ticked)
        self._fit()

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._fit()

    def _fit(self) -> None:
        rows = sum(map(self.sizeHintForRow, range(self.count())))
        self.setFixedHeight(max(rows, 20) + 2 * self.frameWidth() + 2)
