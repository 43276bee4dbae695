"""Opening napari with this plugin's reader and workbench."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import napari

from napari_cqm.viewer.layer_data import cube_data, map_data
from napari_cqm.viewer.layers import put_layer
from napari_cqm.viewer.side_by_side import SideBySide
from napari_cqm.viewer.panel import PLUGIN, open_page
from napari_cqm.viewer.reader import open_candidates
from napari_cqm.viewer.sample_layers import SAMPLE_PAIR
from napari_cqm.viewer.show import show_map


def open_viewer(paths: Sequence[str | Path] = ()) -> Any:
    """A viewer with the files as layers, and the workbench."""
    # Reading first reports a bad file before any window opens.
    contents = [cube_data(cube) for path in paths for cube in open_candidates(path)]
    viewer = napari.Viewer(title=PLUGIN)
    for content in contents:
        put_layer(viewer, content)
    open_page(viewer, "Inspect" if len(contents) == 1 else "Compare")
    return viewer


def open_demo() -> tuple[Any, Any]:
    """A viewer with the sample pair, and its Compare page, which is at work on their maps."""
    viewer = napari.Viewer(title=PLUGIN)
    for sample in SAMPLE_PAIR:
        viewer.open_sample(PLUGIN, sample)
    widget = open_page(viewer, "Compare")
    workspace = widget.workspace

    def arrange(busy: bool) -> None:
        if not busy and workspace.scores:
            widget.jobs.busy_changed.disconnect(arrange)
            first, second = workspace.scores[:2]
            put_layer(viewer, map_data(first.result, first.title), like=workspace.test)
            workspace.pick(second)
            show_map(viewer, second)
            SideBySide(viewer).arrange([layer for layer in viewer.layers if layer.ndim == 2])

    widget.jobs.busy_changed.connect(arrange)
    widget.run()
    return viewer, widget


def launch(paths: Sequence[str | Path] = ()) -> None:
    """Open the viewer, and return when the user closes it."""
    open_viewer(paths)
    napari.run()
