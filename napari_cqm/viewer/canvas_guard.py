"""A guard against a crash in napari when a layer is removed."""

import weakref
from typing import Any

_GUARDED: weakref.WeakSet[Any] = weakref.WeakSet()


def guard_canvas(viewer: Any) -> None:
    """Make the canvas's OpenGL context current before each removal, once for each viewer.

    napari 0.9 flushes the canvas's commands on removing a layer, in whichever context is current.
    After any other widget has repainted, such as a progress bar, that is the window's, and the next
    draw can bring the process down.
    """
    qt_viewer = getattr(getattr(viewer, "window", None), "_qt_viewer", None)
    if qt_viewer is None or viewer in _GUARDED:
        return
    _GUARDED.add(viewer)
    canvas = weakref.ref(qt_viewer.canvas)

    def make_current() -> None:
        if (alive := canvas()) is not None:
            alive.native.makeCurrent()

    viewer.layers.events.removing.connect(make_current)
