"""The table of pages, and how they share one panel.

Each page is a dock widget of its own, so napari's menus open it by name. Only one is visible.

To add a page, subclass `base.CqmWidget` and add a row to `PAGES`. For an entry in napari's menus,
also list it in napari.yaml under the same name.
"""

from importlib import import_module
from typing import Any, NamedTuple

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget, QWidget

PLUGIN = "napari-cqm"


class Page(NamedTuple):
    name: str
    #: "module:Class", within `viewer.pages`. It is imported when the page is first opened.
    widget: str
    summary: str
    #: The arguments that it has controls for. A `Note` message gets a button that leads here.
    fixes: tuple[str, ...] = ()


PAGES = (
    Page(
        "Prepare",
        "prepare:PrepareWidget",
        "Turn raw captures into reflectance, and crop, bin and align them.",
        ("align", "points", "model", "white", "dark", "camera", "exposures"),
    ),
    Page("Compare", "compare:CompareWidget", "How far do the cubes differ?"),
    Page("Explain", "explain:ExplainWidget", "Why do they differ, and is that bad?"),
    Page("Inspect", "inspect:InspectWidget", "What happened to the spectra, and where?"),
    Page("Evaluate", "evaluate:EvaluateWidget", "Which method is best over a test set?"),
    Page("Distort", "distort:DistortWidget", "How much damage can a cube take?"),
    Page("Compress", "compress:CompressWidget", "How small a file keeps the quality you need?"),
    Page("Appearance", "appearance:AppearanceWidget", "Make a cube more colorful or vivid."),
    Page("Study", "study:StudyWidget", "Ask observers, and analyze their answers."),
    Page(
        "Cube settings",
        "cube_settings:CubeSettingsWidget",
        "Correct a cube's band axis, wavelengths, range or no-data values.",
        ("variable", "band_axis", "wavelengths", "data_range", "nodata", "calibrate"),
    ),
)


def page_name(widget: Any) -> str | None:
    """The name of the page that a widget is, or None."""
    return next((p.name for p in PAGES if p.widget.endswith(f":{type(widget).__name__}")), None)


def open_page(viewer: Any, name: str) -> Any:
    """Turn the workbench to a page, and return its widget."""
    title = f"{name} ({PLUGIN})"
    widget = viewer.window.dock_widgets.get(title)
    if widget is None:
        module, kind = next(page for page in PAGES if page.name == name).widget.split(":")
        widget = getattr(import_module(f"{__package__}.pages.{module}"), kind)(viewer)
        viewer.window.add_dock_widget(widget, name=title)
    widget.parentWidget().show()
    widget.parentWidget().raise_()
    return widget


def take_over_panel(widget: QWidget) -> None:
    """Put a page's dock where the visible page is, and hide that one."""
    dock = widget.parentWidget()
    if not isinstance(dock, QDockWidget):
        return
    window = dock.parentWidget()
    for other in window.findChildren(QDockWidget):
        if other is dock or not other.isVisible():
            continue
        if page_name(other.widget()) is None:
            continue
        floating, place = other.isFloating(), other.geometry()
        if floating != dock.isFloating():
            dock.setFloating(floating)
        if floating:
            dock.setGeometry(place)
        elif window.dockWidgetArea(other) != window.dockWidgetArea(dock) or any(
            tab.isVisible() for tab in window.tabifiedDockWidgets(other)
        ):
            window.tabifyDockWidget(other, dock)
        other.hide()
        if not floating:
            window.resizeDocks([dock], [place.width()], Qt.Orientation.Horizontal)
