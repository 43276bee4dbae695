"""The top of every page: the page selector, the file buttons and the chosen layers."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from napari.utils import CyclicLabelColormap
from napari.utils.theme import get_theme
from qtpy.QtWidgets import QMenu, QPushButton, QVBoxLayout, QWidget

from napari_cqm.viewer.layer_data import layer_name
from napari_cqm.viewer.layers import blank_labels, is_cube_layer, is_region_layer
from napari_cqm.viewer.panel import PAGES, open_page
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, form, menu_button, menu_text, row, tight
from napari_cqm.viewer.widgets.files import Files
from napari_cqm.viewer.widgets.pickers import RolePicker, WavelengthRow

_MOST_PAGES_A_ROW = 5
_SIDE_BUTTON_WIDTH = 68
# napari's first label is a brown that is lost in a picture.
_PAINT_COLORS = ["transparent", "yellow", "cyan", "magenta", "lime", "orange", "white"]
#: Each role's tooltip, the layers that it takes, and its entry for none.
_ROLES = {
    "reference": ("The original cube.", is_cube_layer, None),
    "test": ("The processed cube.", is_cube_layer, "None"),
    "region": ("A Labels or Shapes layer that marks an area.", is_region_layer, "Whole image"),
}


class PageSelector(QWidget):
    """A button for each page, in rows that fit the panel."""

    def __init__(self, context: Context, current: str | None) -> None:
        super().__init__()
        self._viewer = context.viewer
        self.buttons: dict[str, QPushButton] = {}
        for page in PAGES:
            control = button(page.name, page.summary, partial(open_page, self._viewer, page.name))
            control.setProperty("current", page.name == current)
            self.buttons[page.name] = control
        layout = tight(QVBoxLayout(self))
        layout.setSpacing(1)
        rows = math.ceil(len(PAGES) / _MOST_PAGES_A_ROW)
        for names in np.array_split(list(self.buttons), rows):
            line = row(*(self.buttons[name] for name in names))
            line.layout().setSpacing(1)
            layout.addWidget(line)
        context.lifetime.listen(self._viewer.events.theme, self._restyle)
        self._restyle()

    def _restyle(self) -> None:
        theme = get_theme(self._viewer.theme)
        self.setStyleSheet(
            f"""
            QPushButton {{ padding: 2px 1px; border-radius: 0 }}
            QPushButton {{ background: {theme.foreground.as_hex()} }}
            QPushButton:hover {{ background: {theme.primary.as_hex()} }}
            QPushButton[current="true"] {{ background: {theme.current.as_hex()} }}
            """
        )


class Header(QWidget):
    """A view of the workspace, with a picker for each of the page's `roles`."""

    def __init__(
        self, context: Context, page: str | None, roles: Sequence[str], files: Files
    ) -> None:
        super().__init__(context.widget)
        self._context, self._workspace = context, context.workspace
        self.pages, self.files = PageSelector(context, page), files
        self.pickers = {role: RolePicker(context, role, *_ROLES[role]) for role in roles}
        self.more_button = menu_button(
            "More", "Further tests, to score and plot with this one.", self._list_tests
        )
        self.paint_button = button("Paint", "Add a layer on which to paint a region.", self._paint)
        beside = {"test": self.more_button, "region": self.paint_button}
        fields = form()
        for role, picker in self.pickers.items():
            if role in beside:
                beside[role].setFixedWidth(_SIDE_BUTTON_WIDTH)
            fields.addRow(
                role.capitalize(), row(picker, beside[role]) if role in beside else picker
            )
        cubes = [picker for role, picker in self.pickers.items() if role != "region"]
        self.wavelengths = WavelengthRow(context, *cubes)

        layout = tight(QVBoxLayout(self))
        layout.setContentsMargins(6, 2, 6, 0)
        layout.addWidget(self.pages)
        layout.addSpacing(2)
        layout.addWidget(self.files)
        layout.addLayout(fields)
        layout.addWidget(self.wavelengths)
        context.lifetime.listen(self._workspace.cubes_changed, self._on_cubes)
        self._on_cubes()

    def _on_cubes(self) -> None:
        further = len(self._workspace.further_tests)
        self.more_button.setText(f"+ {further}" if further else "More")
        for control in (self.more_button, self.paint_button):
            control.setEnabled(self._workspace.reference is not None)

    def _list_tests(self, menu: QMenu) -> None:
        workspace = self._workspace
        reference = workspace.reference
        others = [each for each in workspace.cubes if each not in (reference, workspace.test)]
        alike = [each for each in others if each.data.shape == reference.data.shape]
        for text, layers in (("All of the reference's size", alike), ("No further tests", [])):
            action = menu.addAction(text)
            action.triggered.connect(
                lambda _, layers=layers: workspace.choose(further_tests=layers)
            )
        menu.addSeparator()
        for layer in others:
            action = menu.addAction(menu_text(layer.name))
            action.setCheckable(True)
            action.setChecked(layer in workspace.further_tests)
            action.toggled.connect(partial(self._set_further, layer))

    def _set_further(self, layer: Any, wanted: bool) -> None:
        rest = [other for other in self._workspace.further_tests if other is not layer]
        self._workspace.choose(further_tests=[*rest, layer] if wanted else rest)

    def _paint(self) -> None:
        with self._context.reporting():
            reference = self._workspace.reference
            layer = blank_labels(reference, layer_name("Region", reference.name))
            shape = layer.data.shape
            layer.colormap = CyclicLabelColormap(colors=_PAINT_COLORS)
            self._context.viewer.add_layer(layer)
            # An outline leaves what happens inside it in view.
            layer.contour, layer.opacity = max(max(shape) // 256, 1), 1
            layer.brush_size, layer.mode = max(min(max(shape) // 12, min(shape) // 2), 1), "paint"
            self._workspace.choose(region=layer)
