"""Choosing layers, and giving a layer its wavelengths."""

from collections.abc import Callable, Sequence
from typing import Any

from napari.layers import Labels, Shapes
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import (
    QComboBox,
    QDoubleSpinBox,
    QStyle,
    QStyleOptionComboBox,
    QStylePainter,
    QVBoxLayout,
    QWidget,
)

from napari_cqm.cube import replaced
from napari_cqm.errors import CqmError
from napari_cqm.viewer.layers import cube_of, is_cube_layer, store_cube
from napari_cqm.viewer.widgets.base import CqmWidget, Lifetime
from napari_cqm.viewer.widgets.controls import button, narrow, plain_label, plain_tip, row, tight

_VISIBLE_SPAN = (400.0, 700.0)


def is_region_layer(layer: Any) -> bool:
    """Whether a layer marks areas; `tiling.drawings.Drawing` turns it into a cube's pixels."""
    return isinstance(layer, (Labels, Shapes))


class LayerPicker(QComboBox):
    """A list of the viewer's layers that follows additions, removals and renaming.

    With `none_text` the choice is optional and starts empty. Otherwise, until the user or `choose`
    picks one, it holds the layer that `default` picks from the list: the first cube.
    """

    #: Another layer was chosen, or the chosen one's data or cube changed.
    changed = Signal()
    #: Where a long name is shortened. A cube and its versions differ at the end.
    elision = Qt.TextElideMode.ElideMiddle

    def __init__(
        self,
        owner: CqmWidget,
        tip: str,
        accepts: Callable[[Any], bool] = is_cube_layer,
        *,
        none_text: str | None = None,
        default: Callable[[Sequence[Any]], Any] | None = None,
    ) -> None:
        super().__init__()
        narrow(self)
        self.setToolTip(plain_tip(tip))
        self._viewer, self._accepts, self._none_text = owner.viewer, accepts, none_text
        self._default = default or (first_cube if none_text is None else lambda layers: None)
        self._entries: list[Any] = []
        self._settled = False
        self.layer: Any = None
        self._watching = Lifetime()
        owner.lifetime.at_end(self._watching.end)
        events = self._viewer.layers.events
        for emitter in (events.inserted, events.removed, events.reordered):
            owner.lifetime.listen(emitter, self.refresh)
        self.currentIndexChanged.connect(self._on_index)
        self.refresh()

    def choose(self, layer: Any) -> None:
        """Pick a layer in the list, or None in an optional list."""
        self._settled = True
        self.setCurrentIndex(next(i for i, entry in enumerate(self._entries) if entry is layer))

    def refresh(self) -> None:
        """List the layers again."""
        layers = [layer for layer in self._viewer.layers if self._accepts(layer)]
        self._entries = [None] * (self._none_text is not None) + layers
        if not any(entry is self.layer for entry in self._entries):
            self._settled = False
        chosen = self.layer if self._settled else self._default(layers)
        self._watching.end()
        for layer in layers:
            self._watching.listen(layer.events.name, self._rename)
            self._watching.listen(layer.events.data, self._on_content)
            self._watching.listen(layer.events.metadata, self._on_content)
        blocked = self.blockSignals(True)
        self.clear()
        self.addItems([self._none_text if entry is None else entry.name for entry in self._entries])
        self.setCurrentIndex(self._entries.index(chosen) if chosen in self._entries else -1)
        self.blockSignals(blocked)
        self._set_layer(chosen)

    def paintEvent(self, event: Any) -> None:
        painter, option = QStylePainter(self), QStyleOptionComboBox()
        self.initStyleOption(option)
        whole = QStyle.ComplexControl.CC_ComboBox
        field = self.style().subControlRect(
            whole, option, QStyle.SubControl.SC_ComboBoxEditField, self
        )
        name = self.currentText() or self.placeholderText()
        option.currentText = self.fontMetrics().elidedText(name, self.elision, field.width() - 2)
        painter.drawComplexControl(whole, option)
        painter.drawControl(QStyle.ControlElement.CE_ComboBoxLabel, option)
        painter.end()

    def _rename(self) -> None:
        for index, entry in enumerate(self._entries):
            if entry is not None:
                self.setItemText(index, entry.name)

    def _on_index(self, index: int) -> None:
        self._settled = True
        self._set_layer(self._entries[index] if index >= 0 else None)

    def _set_layer(self, layer: Any) -> None:
        if layer is not self.layer:
            self.layer = layer
            self.changed.emit()

    def _on_content(self, event: Any) -> None:
        if event.source is self.layer:
            self.changed.emit()


def first_cube(layers: Sequence[Any]) -> Any:
    """The first layer with bands, or else the first of all, or None."""
    return min(layers, key=lambda layer: layer.ndim != 3, default=None)


class WavelengthRow(QWidget):
    """Offers wavelengths to the picked cubes that have none. It hides while all have them."""

    def __init__(self, owner: CqmWidget, *pickers: LayerPicker) -> None:
        super().__init__()
        self._owner, self._pickers = owner, pickers
        self.note = plain_label()
        self.first, self.last = (
            _nanometers(value, f"The wavelength of the {which} band.")
            for value, which in zip(_VISIBLE_SPAN, ("first", "last"), strict=True)
        )
        self.set_button = button("Set", "Space the bands evenly between these two.", self._apply)
        layout = tight(QVBoxLayout(self))
        layout.addWidget(self.note)
        layout.addWidget(row(self.first, self.last, self.set_button))
        for picker in pickers:
            picker.changed.connect(self._refresh)
        self.setParent(owner)
        self._refresh()

    def _lacking(self) -> list[Any]:
        layers = dict.fromkeys(p.layer for p in self._pickers if p.layer is not None)
        return [layer for layer in layers if layer.ndim == 3 and _lacks_wavelengths(layer)]

    def _refresh(self) -> None:
        lacking = self._lacking()
        subject = "This cube has" if len(self._pickers) == 1 else "A cube has"
        subject = "These cubes have" if len(lacking) > 1 else subject
        self.note.setText(f"{subject} no wavelengths. First and last band:")
        self.setVisible(bool(lacking))

    def _apply(self) -> None:
        with self._owner.reporting():
            span = self.first.value(), self.last.value()
            for layer in self._lacking():
                store_cube(layer, replaced(cube_of(layer), wavelengths=span))


def _lacks_wavelengths(layer: Any) -> bool:
    try:
        return cube_of(layer).wavelengths is None
    except CqmError:
        return False


def _nanometers(value: float, tip: str) -> QDoubleSpinBox:
    box = QDoubleSpinBox()
    box.setRange(1, 1e5)
    box.setDecimals(1)
    box.setSuffix(" nm")
    box.setValue(value)
    box.setToolTip(tip)
    return box
