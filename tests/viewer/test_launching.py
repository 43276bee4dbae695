import pytest

import napari_cqm as cqm
from napari_cqm.viewer.launching import open_viewer
from tests.cubes import noisy_pair


def test_a_pair_opens_ready_to_compare(qtbot, tmp_path, wait_idle):
    paths, pair = [tmp_path / "a.hdr", tmp_path / "b.tif"], noisy_pair((5, 20, 30))
    for values, path in zip(pair, paths, strict=True):
        cqm.save_cube(values, path)
    viewer = open_viewer(paths)
    try:
        compare, inspect = viewer.window.dock_widgets.values()
        qtbot.waitUntil(lambda: inspect.visibleRegion().isEmpty())
        assert not compare.visibleRegion().isEmpty()
        compare.run_button.click()
        wait_idle(compare)
        assert compare.scores.table.frame["score"][0] == pytest.approx(cqm.ssim3d(*pair).score)
    finally:
        viewer.close()
