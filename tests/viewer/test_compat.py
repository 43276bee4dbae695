"""With any one of napari's private names gone, files still open and measures still run."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.viewer import compat
from napari_cqm.viewer.layer_data import map_data
from napari_cqm.viewer.layers import put_layer
from napari_cqm.viewer.workspace import workspace_of
from tests.cubes import noisy_pair

SOURCE = Path(compat.__file__).read_text("utf-8")
OVERRIDES = [name for name in vars(compat.Image) if re.fullmatch(r"_(update|reset)\w+", name)]
LOOKED_UP = sorted(set(re.findall(r'"(_[a-z_]+|Vispy\w+|overlay_to_visual)"', SOURCE)))


@pytest.fixture(params=OVERRIDES + LOOKED_UP)
def hidden(request, monkeypatch):
    """napari no longer calls one of our overrides, or lacks a name that we look up."""

    def hiding(owner, name, default):
        return default if name == request.param else getattr(owner, name, default)

    if request.param in OVERRIDES:
        monkeypatch.delattr(compat.Image, request.param)
    monkeypatch.setattr(compat, "getattr", hiding, raising=False)
    for name in ("_register_title", "register_rings"):
        monkeypatch.setattr(compat, name, getattr(compat, name).__wrapped__)
    return request.param


def test_a_private_name_can_go(viewer, small_pyramids, hidden):
    compat.guard_canvas(viewer)
    assert not compat.is_quitting(viewer.window._qt_window)
    assert (compat.main_window(viewer) is None) == (hidden == "_qt_window")
    ring_names = (
        "VispySceneOverlay",
        "overlay_to_visual",
        "_should_be_visible",
        "_on_visible_change",
    )
    assert compat.register_rings() == (hidden not in ring_names)
    pair = noisy_pair((4, 130, 50))
    (cube,) = cqm.show(pair[0], viewer)
    viewer.dims.set_current_step(0, 3)
    for result in cqm.compare(cube, pair[1], ["mae", "sam"]).values():
        layer = put_layer(viewer, map_data(result), slot="map")
    viewer.screenshot(flash=False)
    assert cube.multiscale
    assert layer.colorbar.visible
    np.testing.assert_array_equal(layer.data[0], cqm.sam(*pair).map)
    assert workspace_of(viewer).reference is cube


@pytest.mark.slow
def test_the_class_of_multiscale_data_can_go():
    code = """
import sys, napari.components, numpy as np, napari_cqm as cqm
sys.modules["napari.layers._multiscale_data"] = None
(layer,) = cqm.show(np.ones((2, 9000, 40), "f4"), napari.components.ViewerModel())
assert type(layer.data).__name__ == "MultiScaleData" and layer.multiscale
assert cqm.mae(layer, np.zeros((2, 9000, 40), "f4")).score == 1
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_no_other_module_uses_a_private_name_of_naparis():
    private = re.compile(
        r"napari(\.\w+)*\._[a-z]|\b(viewer|window|layers?|canvas|dims)(\.|, \")_[a-z]"
    )
    files = Path(cqm.__file__).parent.rglob("*.py")
    assert [f.name for f in files if private.search(f.read_text("utf-8"))] == ["compat.py"]
