"""A real viewer for the widget tests. They need a display, such as Xvfb."""

import gc
import os
import threading
from types import SimpleNamespace

import napari
import pytest
from qtpy.QtCore import QEvent, QSettings
from qtpy.QtWidgets import QApplication, QFileDialog, QFrame

from napari_cqm.viewer.compat import guard_canvas
from napari_cqm.viewer.workspace import workspace_of


def _new_viewer():
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    guard_canvas(viewer)
    return viewer


def _settle():
    for thread in threading.enumerate():
        if thread.name == "napari-cqm job":
            thread.join(60)
    QApplication.processEvents()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture(autouse=True)
def _own_settings(tmp_path_factory):
    """The recent files of whoever runs the tests stay as they are."""
    folder = str(tmp_path_factory.mktemp("settings"))
    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, folder)


@pytest.fixture(scope="session")
def _session_viewer(qapp):
    if os.environ.get("QT_QPA_PLATFORM") == "offscreen":
        pytest.fail("napari cannot draw offscreen; run the tests under xvfb-run")
    viewer = _new_viewer()
    yield viewer
    viewer.close()
    _settle()


@pytest.fixture
def _lean_napari(request):
    """The quick run spares napari the work for each layer that no test looks at."""
    stubs = {}
    if request.config.getoption("markexpr") == "not slow":
        stubs["_vispy.canvas.gc"] = SimpleNamespace(collect=lambda: None)
        stubs["_qt.widgets.qt_viewer_buttons.QtViewerPushButton._refresh_qss"] = lambda _: None
        if not request.node.get_closest_marker("napari_controls"):
            for part in ("nsliders", "slider", "range", "display"):
                stubs[f"_qt.widgets.qt_dims.QtDims._update_{part}"] = lambda _: None
            container = "_qt.layer_controls.qt_layer_controls_container"
            stubs[f"{container}.create_qt_layer_controls"] = lambda _: QFrame()
    with pytest.MonkeyPatch.context() as patch:
        for name, stub in stubs.items():
            patch.setattr(f"napari.{name}", stub)
        yield


@pytest.fixture
def viewer(_session_viewer, _lean_napari, caplog):
    """An empty viewer. Opening one is slow, so tests share it."""
    # The collection at the end then visits only what this test has made.
    gc.freeze()
    # Software OpenGL would redraw the whole window at each change. Screenshots still work.
    _session_viewer.window._qt_window.setUpdatesEnabled(False)
    yield _session_viewer
    for widget in list(_session_viewer.window.dock_widgets.values()):
        if widget.isVisible():
            # This runs its painting code once.
            widget.grab()
        _session_viewer.window.remove_dock_widget(widget)
    _settle()
    _session_viewer.layers.clear()
    workspace = workspace_of(_session_viewer)
    workspace.clear()
    workspace.settings.clear()
    workspace.path = None
    _session_viewer.dims.ndisplay = 2
    _session_viewer.canvas.grid.enabled = False
    _session_viewer.theme = "dark"
    gc.collect()
    # A page shows its own faults as messages, which a test may never look at.
    assert "Unexpected error" not in [record.message for record in caplog.get_records("call")]


@pytest.fixture
def own_viewer(qapp):
    """A viewer that the test must close itself."""
    yield _new_viewer()
    _settle()


@pytest.fixture
def dock(viewer):
    """Opens one of the plugin's widgets as its menu entry does."""

    def open_widget(name):
        _, widget = viewer.window.add_plugin_dock_widget("napari-cqm", name)
        QApplication.processEvents()
        return widget

    return open_widget


@pytest.fixture
def wait_idle(qtbot):
    """Waits until a widget's jobs have all ended."""

    def is_idle(widget):
        QApplication.processEvents()
        return not widget.busy

    def wait(widget):
        qtbot.waitUntil(lambda: is_idle(widget), timeout=120_000)

    return wait


@pytest.fixture
def save_as(monkeypatch):
    """Answers the next save dialog with this path."""

    def answer(path):
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(path), ""))
        return path

    return answer


@pytest.fixture
def choose():
    """Picks the entry of a button's menu that starts with some text."""

    def pick(button, start):
        button.menu().aboutToShow.emit()
        next(entry for entry in button.menu().actions() if entry.text().startswith(start)).trigger()

    return pick
