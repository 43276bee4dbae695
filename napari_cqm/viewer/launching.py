"""Opening napari with this plugin's reader and widgets."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import QTimer

from napari_cqm.io.opening import open_cube
from napari_cqm.viewer.layer_data import cube_data
from napari_cqm.viewer.reading import get_reader
from napari_cqm.viewer.widgets.inspect.side_by_side import SideBySide

PLUGIN = "napari-cqm"
# The two pictures and four maps.
_DEMO_CELLS = 6


def open_viewer(paths: Sequence[str | Path] = ()) -> Any:
    """A viewer with the files as layers, and the Compare and Inspect widgets as tabs."""
    # Reading first reports a bad file before any window opens.
    contents = []
    for path in paths:
        reader = get_reader(str(path))
        contents += reader(str(path)) if reader else [cube_data(open_cube(path))]
    viewer = napari.Viewer(title=PLUGIN)
    for data, options, *_ in contents:
        viewer.add_image(data, **options)
    first, _ = viewer.window.add_plugin_dock_widget(PLUGIN, "Compare")
    second, _ = viewer.window.add_plugin_dock_widget(PLUGIN, "Inspect", tabify=True)
    # Qt makes the tabs only once its loop runs.
    QTimer.singleShot(0, (first if len(contents) > 1 else second).raise_)
    return viewer


def open_demo() -> tuple[Any, Any]:
    """A viewer with the sample pair, and its Compare widget, which is at work on their maps."""
    viewer = napari.Viewer(title=PLUGIN)
    for sample in ("still_life", "still_life_pca2"):
        viewer.open_sample(PLUGIN, sample)
    _, widget = viewer.window.add_plugin_dock_widget(PLUGIN, "Compare")

    def arrange(busy: bool) -> None:
        if not busy:
            widget.jobs.busy_changed.disconnect(arrange)
            flat = [layer for layer in viewer.layers if layer.ndim == 2]
            SideBySide(viewer).arrange(flat[:_DEMO_CELLS])

    widget.jobs.busy_changed.connect(arrange)
    widget.run()
    return viewer, widget


def launch(paths: Sequence[str | Path] = ()) -> None:
    """Open the viewer, and return when the user closes it."""
    open_viewer(paths)
    napari.run()
