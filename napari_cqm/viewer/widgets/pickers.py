"""Layer pickers, and the prompt for missing wavelengths."""

from collections.abc import Callable, Sequence
from typing import Any

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import (
    QComboBox,
    QDoubleSpinBox,
    QStyle,
    QStyleOptionComboBox,
    QStylePainter,
    QVBoxLayout,
    QWidget,
)

from napari_cqm.cube import replace_cube
from napari_cqm.errors import CqmError
from napari_cqm.viewer.layers import cube_of, is_cube_layer, store_cube
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, narrow, plain_label, plain_tip, row, tight
from napari_cqm.viewer.workspace import first_cube

_VISIBLE_SPAN = (400.0, 700.0)


class LayerPicker(QComboBox):
    """A list of the viewer's layers that follows additions, removals and renaming.

    With `none_text` the choice is optional and starts empty. Otherwise, until the user or `choose`
    picks one, it holds the layer that `default` picks from the list: the first cube.
    """

    #: Another layer was chosen, or the chosen one was edited.
    changed = Signal()

    def __init__(
        self,
        context: Context,
        tip: str,
        accepts: Callable[[Any], bool] = is_cube_layer,
        *,
        none_text: str | None = None,
        default: Callable[[Sequence[Any]], Any] | None = None,
    ) -> None:
        super().__init__()
        narrow(self)
        self.setToolTip(plain_tip(tip))
        self._viewer, self._accepts, self._none_text = context.viewer, accepts, none_text
        self._default = default or (first_cube if none_text is None else lambda layers: None)
        self._entries: list[Any] = []
        self._settled = False
        self.layer: Any = None
        context.lifetime.listen(context.workspace.layers_changed, self.refresh)
        context.lifetime.listen(context.workspace.edited, self._on_edited)
        self.currentIndexChanged.connect(self._on_index)
        self.refresh()

    def choose(self, layer: Any) -> None:
        """Pick a layer in the list, or None in an optional list."""
        self._settled = True
        self.setCurrentIndex(next(i for i, entry in enumerate(self._entries) if entry is layer))

    def follow_default(self) -> None:
        """Forget the choice."""
        self._settled = False
        self.refresh()

    def refresh(self) -> None:
        """List the layers again."""
        layers = [layer for layer in self._viewer.layers if self._accepts(layer)]
        self._entries = layers if self._none_text is None else [None, *layers]
        if not any(entry is self.layer for entry in self._entries):
            self._settled = False
        chosen = self.layer if self._settled else self._default(layers)
        with QSignalBlocker(self):
            self.clear()
            self.addItems(
                [self._none_text if each is None else each.name for each in self._entries]
            )
            self.setCurrentIndex(self._entries.index(chosen) if chosen in self._entries else -1)
        self._set_layer(chosen)

    def paintEvent(self, event: Any) -> None:
        painter, option = QStylePainter(self), QStyleOptionComboBox()
        self.initStyleOption(option)
        whole = QStyle.ComplexControl.CC_ComboBox
        field = self.style().subControlRect(
            whole, option, QStyle.SubControl.SC_ComboBoxEditField, self
        )
        name = self.currentText() or self.placeholderText()
        option.currentText = self.fontMetrics().elidedText(
            name, Qt.TextElideMode.ElideMiddle, field.width() - 2
        )
        painter.drawComplexControl(whole, option)
        painter.drawControl(QStyle.ControlElement.CE_ComboBoxLabel, option)
        painter.end()

    def _on_index(self, index: int) -> None:
        self._settled = True
        self._set_layer(self._entries[index] if index >= 0 else None)

    def _set_layer(self, layer: Any) -> None:
        if layer is not self.layer:
            self.layer = layer
            self.changed.emit()

    def _on_edited(self, layer: Any) -> None:
        if layer is self.layer:
            self.changed.emit()


class RolePicker(LayerPicker):
    """Shows and sets the workspace's "reference", "test" or "region"."""

    def __init__(
        self,
        context: Context,
        role: str,
        tip: str,
        accepts: Callable[[Any], bool],
        none_text: str | None,
    ) -> None:
        workspace = context.workspace
        super().__init__(
            context, tip, accepts, none_text=none_text, default=lambda _: getattr(workspace, role)
        )
        self._workspace, self._role = workspace, role
        for signal in (workspace.cubes_changed, workspace.region_changed):
            context.lifetime.listen(signal, self.refresh)

    def choose(self, layer: Any) -> None:
        self._workspace.choose(**{self._role: layer})

    def _on_index(self, index: int) -> None:
        self.choose(self._entries[index])


class WavelengthRow(QWidget):
    """Offers wavelengths to the picked cubes that have none. It hides while all have them."""

    def __init__(self, context: Context, *pickers: LayerPicker) -> None:
        super().__init__()
        self._context, self._pickers = context, pickers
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
        self.setParent(context.widget)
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
        with self._context.reporting():
            span = self.first.value(), self.last.value()
            for layer in self._lacking():
                store_cube(layer, replace_cube(cube_of(layer), wavelengths=span))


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
