import pytest

import napari_cqm as cqm
from napari_cqm.viewer.launch import open_demo, open_viewer
from tests.cubes import noisy_pair


def test_a_pair_opens_ready_to_compare(qtbot, tmp_path, wait_idle):
    paths, pair = [tmp_path / "a.hdr", tmp_path / "b.tif"], noisy_pair((5, 20, 30))
    for values, path in zip(pair, paths, strict=True):
        cqm.save_cube(values, path)
    viewer = open_viewer(paths)
    try:
        (compare,) = viewer.window.dock_widgets.values()
        compare.run_button.click()
        wait_idle(compare)
        assert compare.scores.table.frame["score"][0] == pytest.approx(cqm.ssim3d(*pair).score)
    finally:
        viewer.close()


@pytest.mark.slow
def test_the_demo_lays_out_its_pictures_and_maps(qtbot, wait_idle):
    viewer, widget = open_demo()
    try:
        wait_idle(widget)
        assert len(widget.scores.table.frame) == 5
        assert viewer.canvas.grid.enabled
        assert [layer.ndim for layer in viewer.layers if layer.visible] == [2] * 4
    finally:
        viewer.close()
