"""The top of every page: the File menu, the pages' buttons and the chosen layers."""

from collections.abc import Mapping
from functools import partial
from typing import Any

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

#: The usual sets of roles, with their labels.
ONE_CUBE = {"reference": "Cube"}
PAIR = {"reference": "Reference", "test": "Test"}
PAIR_AND_REGION = PAIR | {"region": "Region"}
_SIDE_BUTTON_WIDTH = 62
# napari's first label is a brown that is lost in a picture.
_PAINT_COLORS = ["transparent", "yellow", "cyan", "magenta", "lime", "orange", "white"]
#: Each role's tooltip, the layers that it takes, and its entry for none.
_ROLES = {
    "reference": ("The original, or the earlier cube.", is_cube_layer, None),
    "test": ("The processed, or the later cube.", is_cube_layer, "None"),
    "region": ("A Labels or Shapes layer that marks an area.", is_region_layer, "Whole image"),
}


class PageBar(QWidget):
    """One row: the File menu, the main pages, and a menu of the rest."""

    def __init__(self, context: Context, current: str | None, files: Files) -> None:
        super().__init__()
        self._viewer, self._current = context.viewer, current
        self.file_button = menu_button("File ▾", "Open and save.", files.fill_menu)
        self.buttons: dict[str, QPushButton] = {
            page.name: button(page.name, page.summary, partial(open_page, self._viewer, page.name))
            for page in PAGES
            if page.place == "button"
        }
        self.more_button = menu_button("More ▾", "The other pages.", self._list_pages)
        self.buttons.get(current or "", self.more_button).setProperty("current", True)
        line = row(self.file_button, *self.buttons.values(), self.more_button)
        line.layout().setSpacing(1)
        line.layout().insertSpacing(1, 6)
        tight(QVBoxLayout(self)).addWidget(line)
        context.lifetime.listen(self._viewer.events.theme, self._restyle)
        self._restyle()

    def _list_pages(self, menu: QMenu) -> None:
        for place in ("more", "research"):
            if place == "research":
                menu.addSeparator()
                menu.addAction("For research").setEnabled(False)
            for page in (page for page in PAGES if page.place == place):
                action = menu.addAction(page.name, partial(open_page, self._viewer, page.name))
                action.setToolTip(page.summary)
        menu.setToolTipsVisible(True)

    def _restyle(self) -> None:
        theme = get_theme(self._viewer.theme)
        self.setStyleSheet(
            f"""
            QPushButton {{ padding: 4px 1px; border-radius: 0 }}
            QPushButton {{ background: {theme.foreground.as_hex()} }}
            QPushButton::menu-indicator {{ image: none; width: 0 }}
            QPushButton:hover {{ background: {theme.primary.as_hex()} }}
            QPushButton[current="true"] {{ background: {theme.current.as_hex()} }}
            """
        )


class PageHeader(QWidget):
    """The page bar, over a picker for each of the page's roles, given as {role: label}."""

    def __init__(
        self, context: Context, page: str | None, roles: Mapping[str, str], files: Files
    ) -> None:
        super().__init__(context.widget)
        self._context, self._workspace = context, context.workspace
        self.files, self.pages = files, PageBar(context, page, files)
        self.pickers = {role: RolePicker(context, role, *_ROLES[role]) for role in roles}
        self.swap_button = button("Swap", "Exchange the two cubes' roles.", self._swap)
        self.more_button = menu_button(
            "More", "Further cubes, to treat in the same way as this one.", self._list_tests
        )
        self.paint_button = button("Paint", "Add a layer on which to paint a region.", self._paint)
        beside = {"test": self.more_button, "region": self.paint_button}
        if "test" in roles:
            beside["reference"] = self.swap_button
        fields = form()
        for role, picker in self.pickers.items():
            if role in beside:
                beside[role].setFixedWidth(_SIDE_BUTTON_WIDTH)
            fields.addRow(roles[role], row(picker, beside[role]) if role in beside else picker)
        cubes = [picker for role, picker in self.pickers.items() if role != "region"]
        #: The page shows it among its messages.
        self.wavelengths = WavelengthRow(context, *cubes)

        layout = tight(QVBoxLayout(self))
        layout.setContentsMargins(6, 2, 6, 0)
        layout.addWidget(self.pages)
        layout.addLayout(fields)
        context.lifetime.listen(self._workspace.cubes_changed, self._on_cubes)
        self._on_cubes()

    def _on_cubes(self) -> None:
        further = len(self._workspace.further_tests)
        self.more_button.setText(f"+ {further}" if further else "More")
        self.swap_button.setEnabled(self._workspace.test is not None)
        for control in (self.more_button, self.paint_button):
            control.setEnabled(self._workspace.reference is not None)

    def _swap(self) -> None:
        self._workspace.choose(reference=self._workspace.test, test=self._workspace.reference)

    def _list_tests(self, menu: QMenu) -> None:
        workspace = self._workspace
        reference = workspace.reference
        others = [each for each in workspace.cubes if each not in (reference, workspace.test)]
        current = [each for each in others if each not in workspace.sources.values()]
        alike = [each for each in current if each.data.shape == reference.data.shape]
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
            self._context.display.set_side_by_side(False)
            reference = self._workspace.reference
            layer = blank_labels(reference, layer_name("Region", reference.name))
            shape = layer.data.shape
            layer.colormap = CyclicLabelColormap(colors=_PAINT_COLORS)
            self._context.viewer.add_layer(layer)
            # An outline leaves what happens inside it in view.
            layer.contour, layer.opacity = max(max(shape) // 256, 1), 1
            layer.brush_size, layer.mode = max(min(max(shape) // 12, min(shape) // 2), 1), "paint"
            self._workspace.choose(region=layer)
