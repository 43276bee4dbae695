"""Putting the widget's results into the viewer, and taking its preview out."""

from typing import Any

from napari_cqm.viewer.layers import find_layer, placement, put_layer
from napari_cqm.viewer.widgets.appearance.work import Placed


def put_on_top(viewer: Any, placed: Placed, like: Any, slot: Any) -> None:
    """Add or update a layer that covers the layer `like`, however reduced it is."""
    content = placed.content
    where = placement(like, content.data.ndim - bool(content.options["rgb"]))
    where["scale"] = (*where["scale"][:-2], *(placed.step * size for size in where["scale"][-2:]))
    layer = put_layer(viewer, content._replace(options=content.options | where), slot=slot)
    # An updated layer may be hidden or lie under newer ones, where its change would go unseen.
    if not layer.visible:
        layer.visible = True
    if viewer.layers[-1] is not layer:
        viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))


def remove_layer(viewer: Any, slot: Any) -> None:
    if (layer := find_layer(viewer, slot)) is not None:
        viewer.layers.remove(layer)
