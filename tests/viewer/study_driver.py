"""A simulated experimenter and observer, who use the Study widget's keys and mouse.

Run as a script, it opens the study in the given folder, answers half, and waits to be killed.
"""

import sys
import time

from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication

from napari_cqm.viewer.jobs import Jobs
from tests.studies.helpers import swatches

LEFT = Qt.MouseButton.LeftButton


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        QApplication.processEvents()
        # QTest.qWait would hold the interpreter's lock, and starve the jobs.
        time.sleep(0.005)


def settle(widget):
    wait_until(lambda: not any(jobs.busy for jobs in widget.findChildren(Jobs)))


def click(widget, button):
    assert button.isVisible()
    assert button.isEnabled()
    QTest.mouseClick(button, LEFT)
    settle(widget)


def add_swatches(viewer):
    return [viewer.add_image(picture, name=name, rgb=True) for name, picture in swatches().items()]


def create(widget, folder, method="pairs", pause=0):
    page = widget.setup_page
    for row in range(page.stimuli.count()):
        page.stimuli.setCurrentRow(row)
        QTest.keyClick(page.stimuli, Qt.Key.Key_Space)
    page.form.set_value("method", method)
    page.more_form.set_value("pause", pause)
    page.more_form.set_value("simulated", True)
    page.folder.setText(str(folder))
    click(widget, page.create_button)
    assert widget.opened is not None, widget.status.text


def begin(widget, observer="simulated 1"):
    widget.run_page.observer.clear()
    QTest.keyClicks(widget.run_page.observer, observer)
    click(widget, widget.run_page.start_button)
    window = widget.run_page.session_window
    assert window.stage == "instructions"
    press(window, Qt.Key.Key_Space)
    return window


def press(window, key):
    QTest.keyClick(window, key)
    wait_until(lambda: window.stage != "pause")


def centers(window):
    return [box.center().toPoint() for box in window.arrangement(window.task).panels]


def reds(window):
    """The red level on the screen at each panel: the observer's only clue."""
    image, density = window.grab().toImage(), window.devicePixelRatioF()
    return [image.pixelColor(point * density).red() for point in centers(window)]


def choose_redder(window, by_mouse):
    levels = reds(window)
    side = levels.index(max(levels))
    if by_mouse:
        QTest.mouseClick(window, LEFT, pos=centers(window)[side])
        wait_until(lambda: window.stage != "pause")
    else:
        press(window, (Qt.Key.Key_Left, Qt.Key.Key_Right)[side])
    return levels


def _answer_half(folder):
    from napari.components import ViewerModel

    from napari_cqm.viewer.pages.study import StudyWidget

    application = QApplication([])
    widget = StudyWidget(ViewerModel())
    widget.show()
    widget.open(folder)
    settle(widget)
    window = begin(widget)
    for trial in range(5):
        choose_redder(window, by_mouse=trial % 2)
    print(*reds(window), flush=True)
    application.exec()


if __name__ == "__main__":
    _answer_half(sys.argv[1])
