"""Opening napari with this plugin's reader and workbench."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import napari

from napari_cqm.io.samples import sample_cube
from napari_cqm.viewer.layer_data import cube_data
from napari_cqm.viewer.layers import put_layer
from napari_cqm.viewer.panel import PLUGIN, SAMPLE_PAIR, open_page
from napari_cqm.viewer.reader import is_workspace, open_candidates
from napari_cqm.viewer.storage.open import read_workspace


def open_viewer(paths: Sequence[str | Path] = ()) -> Any:
    """A viewer with the files as layers, in the roles of their order, and the workbench."""
    # Reading first reports a bad file before any window opens.
    saved = [read_workspace(path) for path in paths if is_workspace(path)]
    cubes = (cube for path in paths if not is_workspace(path) for cube in open_candidates(path))
    contents = list(map(cube_data, cubes))
    viewer = napari.Viewer(title=PLUGIN)
    for workspace in saved:
        workspace.restore(viewer)
    if saved and not contents:
        return viewer
    layers = [put_layer(viewer, content) for content in contents]
    page = open_page(viewer, ("Start", "Inspect", "Compare")[min(len(layers), 2)])
    if len(layers) > 1:
        page.workspace.choose(reference=layers[0], test=layers[-1])
    page.display.suggest_color()
    return viewer


def open_demo() -> tuple[Any, Any]:
    """A viewer with the sample pair, and its Compare page, which is at work on their maps."""
    viewer = napari.Viewer(title=PLUGIN)
    for name in SAMPLE_PAIR:
        put_layer(viewer, cube_data(sample_cube(name)))
    page = open_page(viewer, "Compare")

    def show_maps(busy: bool) -> None:
        if not busy and page.workspace.scores:
            page.jobs.busy_changed.disconnect(show_maps)
            page.display.add_all_maps(page.workspace.scores[:2])

    page.jobs.busy_changed.connect(show_maps)
    page.run()
    return viewer, page


def launch(paths: Sequence[str | Path] = ()) -> None:
    """Open the viewer, and return when the user closes it."""
    open_viewer(paths)
    napari.run()
