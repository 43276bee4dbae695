"""The Changes page, and the pages that point to it."""

import numpy as np
import pytest
from qtpy.QtCore import Qt

import napari_cqm as cqm
from napari_cqm.viewer.layers import find_layer
from napari_cqm.viewer.pages.changes import FLICKER_SLOT
from napari_cqm.viewer.pages.inspect.spots import Spots
from scripts.second_captures import capture, disc, fade, like


@pytest.fixture(scope="module")
def cubes():
    sample = cqm.sample_cube()[::3, 100:180, 150:250]
    scene = like(sample, np.asarray(sample) / 10000)
    later = [capture(fade(scene, disc(scene, (40, 45)), size), size) for size in (3, 9)]
    named = zip([capture(scene, 0, moved=False), *later], ("before", "7", "30"), strict=True)
    return [cqm.as_cube(cube, name=name) for cube, name in named]


@pytest.fixture
def press(qtbot, wait_idle):
    def press(page, control, place=None):
        qtbot.mouseClick(control, Qt.MouseButton.LeftButton, pos=place or control.rect().center())
        wait_idle(page)

    return press


def test_a_click_on_a_patch_zooms_flickers_and_plots(viewer, cubes, dock, press, capsys):
    cqm.show(cubes[:2], viewer)
    reference, test = viewer.layers
    reference.scale, reference.translate = (1, 2, 2), (0, 100, -50)
    page = dock("Changes")
    press(page, page.run_button)
    (patch,) = page.changes.patches
    outlines = page.canvas.outlines
    assert outlines.data_to_world(outlines.data[0].mean(axis=0)) == pytest.approx((180, 40), abs=3)
    assert not test.visible
    exec(page.python_call, {"viewer": viewer})
    assert page.finding.text() in capsys.readouterr().out

    press(page, page.table.viewport(), page.table.visualItemRect(page.table.item(0, 1)).center())
    assert viewer.scene.camera.center[1:] == pytest.approx((180, 40), abs=3)
    assert page.spectra.listDataItems()[1].getData()[1] == pytest.approx(patch.changes["7"].after)
    flicker, shown = find_layer(viewer, FLICKER_SLOT), {}
    for _ in range(2):
        y, x = np.round(flicker.world_to_data((180, 40))).astype(int)
        shown[viewer.canvas.overlays.text.text.splitlines()[-1]] = flicker.data[y, x].astype(int)
        page.canvas.timer.timeout.emit()
    before = 255 * np.asarray(cqm.to_srgb(cubes[0]))[40, 45]
    assert shown["Before: before"] == pytest.approx(before, abs=1)
    assert shown["After: 7"].sum() > before.sum()

    press(page, page.whole_button)
    assert find_layer(viewer, FLICKER_SLOT) is None
    dock("Compare")
    assert test.visible


@pytest.mark.slow
def test_a_series_with_a_region_and_a_report(viewer, cubes, dock, press, save_as, tmp_path):
    cqm.show(cubes, viewer)
    page, (reference, *tests) = dock("Changes"), list(viewer.layers)[:3]
    box = viewer.add_shapes([[[10, 60], [25, 80]]], shape_type="rectangle")
    page.workspace.choose(reference=reference, test=tests[1], further_tests=tests[:1], region=box)
    page.region_use.setCurrentText("Measure the region too")
    press(page, page.run_button)
    (times, sizes), (_, unchanged) = (line.getData() for line in page.series.listDataItems())
    assert times.tolist() == [7, 30]
    assert sizes == pytest.approx([3, 9], rel=0.15)
    assert unchanged.max() < 0.5
    page.title.setText("Pears")
    page.remarks.setPlainText("After the loan")
    path = save_as(tmp_path / "pears.html")
    press(page, page.report_button)
    assert "<h1>Pears</h1>" in (text := path.read_text("utf-8"))
    assert "After the loan" in text

    outlines = page.canvas.outlines
    viewer.layers.remove(reference)
    press(page, page.finding)
    assert page.changes is None
    assert outlines not in viewer.layers


def test_featureless_captures_can_be_searched_without_aligning(viewer, dock, press):
    values = np.random.default_rng(0).normal(0.5, 0.01, (2, 4, 50, 50))
    cqm.show(
        [cqm.as_cube(each, name=name) for each, name in zip(values, "ab", strict=True)], viewer
    )
    page = dock("Changes")
    press(page, page.run_button)
    press(page, page.status.buttons["Search without aligning"])
    assert page.finding.text() == "No change was found."
    assert "would have been seen" in page.limits.toPlainText()


@pytest.mark.parametrize("name", ["Inspect", "Explain"])
def test_worst_spots_and_explain_point_here(viewer, cubes, dock, press, name):
    aligned = cqm.align(*cubes[:2]).test
    cqm.show([cubes[0], aligned, cqm.mae(cubes[0], aligned)], viewer)
    page = dock(name)
    press(page, page.run_button if name == "Explain" else page.findChild(Spots).button)
    press(page, page.status.buttons["Go to Changes"])
    assert not page.isVisible()
