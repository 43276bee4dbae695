"""Using the Inspect widget as a person does, and reading what it has drawn."""

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QApplication

LEFT, NO_BUTTON = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton


class User:
    def __init__(self, qtbot, widget):
        self.qtbot, self.widget, self.viewer = qtbot, widget, widget.viewer
        self.canvas = self.viewer.window._qt_viewer.canvas.native
        self.wait()

    def wait(self):
        """Until the widget has nothing left to do."""

        def idle():
            QApplication.processEvents()
            return not self.widget.busy

        self.qtbot.waitUntil(idle, timeout=120_000)

    def move(self, y, x, cell=(0, 0)):
        """Move the mouse to a point of the world, without waiting for the widget."""
        # vispy drops a move that comes within 10 ms of the last.
        self.qtbot.wait(15)
        moves = []
        self.viewer.mouse_move_callbacks.append(lambda *_: moves.append(True))
        _send(self.canvas, QEvent.Type.MouseMove, self._on_canvas(y, x, cell), NO_BUTTON, NO_BUTTON)
        # napari throttles mouse moves.
        try:
            self.qtbot.waitUntil(lambda: bool(moves), timeout=30_000)
        finally:
            self.viewer.mouse_move_callbacks.pop()

    def hover(self, y, x, cell=(0, 0)):
        self.move(y, x, cell)
        self.wait()

    def click(self, y, x):
        self._drag(self.canvas, [self._on_canvas(y, x)])

    def drag(self, start, end):
        self._drag(self.canvas, np.linspace(self._on_canvas(*start), self._on_canvas(*end), 3))

    def drag_on_plot(self, plot, *wavelengths):
        """With one wavelength, it is a click."""
        box = plot.getViewBox()
        height = np.mean(plot.viewRange()[1])
        points = [box.mapViewToScene(QPointF(nm, height)) for nm in wavelengths]
        path = [(point.x(), point.y()) for point in points]
        _send(plot.viewport(), QEvent.Type.MouseMove, path[0], NO_BUTTON, NO_BUTTON)
        self._drag(plot.viewport(), path)

    def press(self, button):
        self.qtbot.mouseClick(button, LEFT)
        self.wait()

    def toggle(self, box):
        box.click()
        self.wait()

    def open_tab(self, tab):
        bar = self.widget.tabs.tabBar()
        self.qtbot.mouseClick(bar, LEFT, pos=bar.tabRect(self.widget.tabs.indexOf(tab)).center())
        self.wait()

    def run_copied_call(self):
        self.press(self.widget.copy_button)
        names = {"viewer": self.viewer}
        exec(QApplication.clipboard().text(), names)
        return names

    def _drag(self, target, path):
        _send(target, QEvent.Type.MouseButtonPress, path[0], LEFT, LEFT)
        for point in path[1:]:
            # Both napari and pyqtgraph drop moves that follow each other too closely.
            self.qtbot.wait(20)
            _send(target, QEvent.Type.MouseMove, point, NO_BUTTON, LEFT)
        self.qtbot.wait(20)
        _send(target, QEvent.Type.MouseButtonRelease, path[-1], LEFT, NO_BUTTON)
        self.wait()

    def _on_canvas(self, y, x, cell=(0, 0)):
        viewer, camera = self.viewer, self.viewer.scene.camera
        # The view has no size until it is drawn.
        viewer.screenshot(flash=False)
        size = np.array([self.canvas.height(), self.canvas.width()])
        middle = size * np.add(cell, 0.5) / viewer.canvas.grid.actual_shape(viewer.layers)
        return (middle + (np.array([y, x]) - camera.center[-2:]) * camera.zoom)[::-1]


def _send(target, kind, point, button, held):
    place = QPointF(*map(float, point))
    event = QMouseEvent(
        kind, place, target.mapToGlobal(place), button, held, Qt.KeyboardModifier.NoModifier
    )
    QApplication.sendEvent(target, event)


def drawn(plot, bands):
    """The (x, y) of each line in the plot's scene, cut into curves of this many bands."""
    curves = []
    for item in plot.getPlotItem().items:
        if isinstance(item, pg.PlotCurveItem):
            x, y = (values.reshape(-1, bands + 1)[:, :-1] for values in item.getData())
            curves += zip(x, y, strict=True)
    return curves


def assert_draws(plot, x, *expected):
    """The plot shows these curves, in any order, and no others."""
    curves = drawn(plot, len(x))
    assert len(curves) == len(expected)
    for wanted in expected:
        assert any(
            np.allclose(at, x) and np.allclose(y, wanted, rtol=1e-6, equal_nan=True)
            for at, y in curves
        ), (wanted, curves)
