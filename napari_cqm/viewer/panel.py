"""The table of pages, and how they share one panel.

Each page is a dock widget of its own, so napari's menus open it by name. Only one is visible.

To add a page, subclass `widgets.base.CqmWidget` and add a row to `PAGES`. For an entry in napari's
menus, also list it in napari.yaml under the same name.
"""

from importlib import import_module
from typing import Any, Literal, NamedTuple

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget, QWidget

PLUGIN = "napari-cqm"
SAMPLE_PAIR = ("still_life", "still_life_pca2")


class Page(NamedTuple):
    name: str
    #: "module:Class", within `viewer.pages`. It is imported when the page is first opened.
    widget: str
    summary: str
    #: Whether it has a button of its own, or lies under More, with the research pages last.
    place: Literal["button", "more", "research"] = "more"
    #: The task under which the Start page offers it, and the sample cubes that show it.
    task: str = ""
    samples: tuple[str, ...] = SAMPLE_PAIR
    #: The arguments that it has controls for, or kinds of note. Such a `Note` gets a button to it.
    fixes: tuple[str, ...] = ()


PAGES = (
    Page("Start", "start:StartWidget", "What do you want to do?", "button"),
    Page(
        "Check",
        "check:CheckWidget",
        "Is this capture any good? Also a color chart, and the focus.",
        task="Check a capture",
        samples=("faulty_capture",),
    ),
    Page(
        "Prepare",
        "prepare:PrepareWidget",
        "Turn raw counts into reflectance; crop, bin and align.",
        task="Calibrate a raw capture",
        samples=("capture_1", "capture_2"),
        fixes=("align", "points", "model", "white", "dark", "camera", "exposures"),
    ),
    Page(
        "Changes",
        "changes:ChangesWidget",
        "Where has the object changed since an earlier capture?",
        task="Find what changed",
        samples=("capture_1", "capture_2"),
        fixes=("two_captures",),
    ),
    Page(
        "Compare",
        "compare:CompareWidget",
        "How far is it from the original, and where?",
        "button",
        "Score a processed cube",
    ),
    Page("Explain", "explain:ExplainWidget", "Why do two cubes differ, and is that bad?"),
    Page(
        "Inspect",
        "inspect:InspectWidget",
        "Point at a pixel or mark an area, and see its spectrum.",
        "button",
        "Inspect spectra",
    ),
    Page(
        "Appearance",
        "appearance:AppearanceWidget",
        "Make it more colorful or vivid, with a live preview.",
        "button",
        "Change a cube's appearance",
        SAMPLE_PAIR[:1],
    ),
    Page(
        "Cube settings",
        "cube_settings:CubeSettingsWidget",
        "Correct a cube's band axis, wavelengths, range or no-data values.",
        fixes=("variable", "band_axis", "wavelengths", "data_range", "nodata", "calibrate"),
    ),
    Page(
        "Evaluate", "evaluate:EvaluateWidget", "Which method is best over a test set?", "research"
    ),
    Page("Distort", "distort:DistortWidget", "How much damage can a cube take?", "research"),
    Page(
        "Compress", "compress:CompressWidget", "How small a file keeps enough quality?", "research"
    ),
    Page("Study", "study:StudyWidget", "Ask observers, and analyze their answers.", "research"),
)


def find_page(name: str | None) -> Page | None:
    return next((page for page in PAGES if page.name == name), None)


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


def visible_page(viewer: Any) -> Any:
    """The widget of the page that the workbench is turned to, or None."""
    widgets = viewer.window.dock_widgets.values()
    return next((each for each in widgets if page_name(each) and each.isVisible()), None)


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
