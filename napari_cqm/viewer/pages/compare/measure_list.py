"""The measures to tick, by group."""

from collections.abc import Iterable

from napari.utils.theme import get_theme
from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem, QVBoxLayout, QWidget

from napari_cqm.cube import Cube
from napari_cqm.measures.core.spec import Measure
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import plain_label, plain_tip, tight

_NAME = Qt.ItemDataRole.UserRole
_HINT = "Point at a measure to read what it means."


class MeasureList(QWidget):
    """A tree of the measures, over a line that explains the one pointed at."""

    changed = Signal()

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._viewer = context.viewer
        #: Why each measure that cannot run on the chosen cubes cannot.
        self.reasons: dict[str, str] = {}
        self.items: dict[str, QTreeWidgetItem] = {}
        self._groups: dict[str, QTreeWidgetItem] = {}
        self.tree = QTreeWidget()
        self.tree.setHeaderHidden(True)
        self.tree.setColumnCount(2)
        self.tree.setIndentation(14)
        self.tree.setMouseTracking(True)
        self.tree.setMinimumHeight(30)
        self.tree.setSelectionMode(QTreeWidget.SelectionMode.NoSelection)
        self.tree.header().setSectionResizeMode(0, QHeaderView.ResizeMode.ResizeToContents)
        context.lifetime.listen(context.viewer.events.theme, self._restyle)
        self._restyle()
        self.meaning = plain_label(_HINT)
        self.meaning.setAlignment(Qt.AlignmentFlag.AlignTop)
        # A height that followed the text would move the list under the pointer.
        self.meaning.setFixedHeight(3 * self.meaning.fontMetrics().lineSpacing())
        layout = tight(QVBoxLayout(self))
        layout.addWidget(self.tree, 1)
        layout.addWidget(self.meaning)
        self.tree.itemChanged.connect(self._on_change)
        self.tree.itemEntered.connect(self._explain)
        self.tree.currentItemChanged.connect(self._explain)
        for measure in MEASURES.values():
            self._add_item(measure)
        self._describe()

    def add(self, measure: Measure) -> None:
        """List and tick a measure that was just registered, in place of one of its name."""
        item = self._add_item(measure)
        item.parent().setExpanded(True)
        self.tree.scrollToItem(item)
        item.setCheckState(0, Qt.CheckState.Checked)

    @property
    def ticked(self) -> list[str]:
        """The ticked measures, whether or not they can run."""
        checked = Qt.CheckState.Checked
        return [name for name, item in self.items.items() if item.checkState(0) == checked]

    def tick_only(self, names: Iterable[str]) -> None:
        """Tick these, and open their groups alone."""
        wanted = set(names)
        blocked = self.tree.blockSignals(True)
        for name, item in self.items.items():
            item.setCheckState(
                0, Qt.CheckState.Checked if name in wanted else Qt.CheckState.Unchecked
            )
        for group, item in self._groups.items():
            item.setExpanded(any(MEASURES[name].group == group for name in wanted))
        self.tree.blockSignals(blocked)
        self._on_change()

    def set_cubes(self, cubes: tuple[Cube, Cube] | None) -> None:
        """Disable the measures that cannot run on this pair."""
        found = {name: cubes and row.why_unavailable(*cubes) for name, row in MEASURES.items()}
        self.reasons = {name: reason for name, reason in found.items() if reason}
        self._describe()

    def _add_item(self, measure: Measure) -> QTreeWidgetItem:
        with QSignalBlocker(self.tree):
            # Names are the same in any letter case.
            for name in [name for name in self.items if MEASURES[name] is measure]:
                old = self.items.pop(name)
                old.parent().removeChild(old)
            if measure.group not in self._groups:
                self._groups[measure.group] = QTreeWidgetItem(self.tree, [measure.group])
            item = QTreeWidgetItem(self._groups[measure.group], [measure.title])
            item.setData(0, _NAME, measure.name)
            item.setCheckState(0, Qt.CheckState.Unchecked)
        self.items[measure.name] = item
        return item

    def _restyle(self) -> None:
        # napari styles check boxes but not those in a tree, which all but vanish in the dark.
        theme = get_theme(self._viewer.theme)
        self.tree.setStyleSheet(
            f"""
            QTreeWidget::item {{ padding: 2px 6px 2px 0; color: {theme.text.as_hex()} }}
            QTreeWidget::item:disabled {{ color: gray }}
            QTreeWidget::indicator {{
                width: 14px; height: 14px; border-radius: 2px; background: {theme.primary.as_hex()}
            }}
            QTreeWidget::indicator:checked {{
                image: url("theme_{theme.id}:/check.svg"); background: {theme.current.as_hex()}
            }}
            QTreeWidget::indicator:disabled {{ background: {theme.foreground.as_hex()} }}
            """
        )

    def _on_change(self) -> None:
        self._describe()
        self.changed.emit()

    def _describe(self) -> None:
        blocked = self.tree.blockSignals(True)
        for name, item in self.items.items():
            measure, unable = MEASURES[name], name in self.reasons
            needs = "needs " + "; ".join(need.label for need in measure.needs)
            item.setDisabled(unable)
            better = f"{'higher' if measure.higher_is_better else 'lower'} is better"
            item.setText(1, needs if unable else ", ".join(filter(None, [measure.unit, better])))
            for column in (0, 1):
                item.setToolTip(column, plain_tip(self._explanation(name)))
        for group, item in self._groups.items():
            count = sum(MEASURES[name].group == group for name in self.ticked)
            item.setText(1, f"{count} of {item.childCount()} ticked")
            item.setHidden(not item.childCount())
        self.tree.blockSignals(blocked)

    def _explain(self, item: QTreeWidgetItem | None) -> None:
        name = None if item is None else item.data(0, _NAME)
        self.meaning.setText(self._explanation(name) if name else _HINT)

    def _explanation(self, name: str) -> str:
        measure = MEASURES[name]
        if name in self.reasons:
            reason = self.reasons[name]
            return f"{measure.title} cannot run: {getattr(reason, 'problem', reason)}."
        return f"{measure.title}: {measure.summary}"
