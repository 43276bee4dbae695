"""A newcomer's first comparison, through the menus, with real pointer and key events.

`test_journey.py` runs this on a 1366 x 768 screen under openbox. It is given two files, opens them
as napari proposes, and prints the scores that end up in the table.
"""

import json
import subprocess
import sys
import time
import traceback

import napari
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QFileDialog, QMenu

_PATIENCE_SECONDS = 180


def xdotool(*words):
    subprocess.run(["xdotool", *map(str, words)], check=True)


def click(widget, place=None):
    point = widget.mapToGlobal(widget.rect().center() if place is None else place)
    assert QApplication.widgetAt(point) is not None, f"{widget} is off the screen"
    xdotool("mousemove", point.x(), point.y(), "sleep", 0.1, "click", 1)


def choose_in_menus(bar, *entries):
    menu = bar
    for entry in entries:
        yield menu.isVisible
        (action,) = (a for a in menu.actions() if a.text().replace("&", "").startswith(entry))
        click(menu, menu.actionGeometry(action).center())
        menu = action.menu()


def dialog(kind):
    found = QApplication.activeModalWidget()
    return found is not None and found.isActiveWindow() and kind in type(found).__name__


def steps(viewer, paths):
    """Yields what to wait for after each action."""
    window = viewer.window._qt_window
    window.showMaximized()
    yield lambda: window.isActiveWindow() and window.width() > 1300
    for count, path in enumerate(paths, start=1):
        yield from choose_in_menus(window.menuBar(), "File", "Open File(s)")
        yield lambda: dialog(QFileDialog.__name__)
        xdotool("type", "--delay", 2, path)
        yield lambda: True
        xdotool("key", "Return")
        yield lambda: dialog("ReaderDialog")
        xdotool("key", "Return")
        yield lambda count=count: len(viewer.layers) == count and window.isActiveWindow()

    yield from choose_in_menus(window.menuBar(), "Layers", "Measure", "Compare")
    yield (
        lambda: (
            viewer.window.dock_widgets and not isinstance(QApplication.activePopupWidget(), QMenu)
        )
    )
    (page,) = viewer.window.dock_widgets.values()
    notice = page.header.files.notice
    click(notice.buttons["Reopen with napari-cqm"])
    yield lambda: not notice.text and not page.busy
    click(page.run_button)
    table = page.scores.table
    yield lambda: table.isVisible() and not page.busy
    click(table.viewport(), table.visualItemRect(table.item(1, 1)).center())
    yield lambda: viewer.layers[-1].name.endswith("BDMM")
    click(page.header.pages.buttons["Inspect"])
    yield lambda: not page.isVisible()

    assert len(viewer.layers) == 3
    assert window.screen().geometry().contains(window.geometry())
    assert not window._activity_dialog._toggleButton._inProgressIndicator.isVisible()
    print(json.dumps({score.name: score.result.score for score in page.workspace.scores}))


def main():
    viewer = napari.Viewer()
    journey = steps(viewer, sys.argv[1:])
    waiting = {"for": lambda: True, "since": time.monotonic(), "held": 0}

    # A timer, as a dialog would block a loop of our own.
    def advance():
        try:
            # Twice in a row, so that the layout has settled.
            waiting["held"] = waiting["held"] + 1 if waiting["for"]() else 0
            if waiting["held"] == 2:
                waiting.update({"for": next(journey), "since": time.monotonic(), "held": 0})
            elif time.monotonic() - waiting["since"] > _PATIENCE_SECONDS:
                journey.throw(TimeoutError)
        except StopIteration:
            QApplication.exit(0)
        except Exception:
            traceback.print_exc()
            QApplication.exit(1)

    timer = QTimer()
    timer.timeout.connect(advance)
    timer.start(200)
    sys.exit(QApplication.exec())


if __name__ == "__main__":
    main()
