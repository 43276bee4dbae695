"""The Prepare page and Compare's Align button, in a real viewer."""

import shutil

import numpy as np
import pytest
from qtpy.QtWidgets import QFileDialog

import napari_cqm as cqm
from napari_cqm.io.samples import sample_path
from napari_cqm.viewer.layers import cube_of, find_layer
from napari_cqm.viewer.pages.prepare.pair_view import SLOT

SCENE = cqm.sample_cube()[::6, 60:160, 40:160]


@pytest.fixture
def press(wait_idle):
    def press(page, control):
        control.click()
        wait_idle(page)

    return press


def show_pair(viewer, test):
    return cqm.show([cqm.as_cube(SCENE, name="one"), cqm.as_cube(test, name="two")], viewer)


def fringes(viewer):
    picture = find_layer(viewer, SLOT).data[20:-20, 20:-20].astype(float)
    return np.abs(picture[..., 0] - picture[..., 1]).mean()


@pytest.mark.slow
def test_raw_captures_become_an_aligned_pair(viewer, dock, press):
    viewer.open_sample("napari-cqm", "raw_captures")
    page = dock("Prepare")
    press(page, page.reflectance.run_button)
    assert "of the voxels are saturated" in page.reflectance.note.text()
    assert "WHITEREF_capture_1.hdr" in page.status.text
    press(page, page.align.run_button)
    assert page.workspace.reference.name == "capture_1 reflectance"
    assert "rotated by 2.00° counterclockwise" in page.status.text
    after = fringes(viewer)
    press(page, page.view.before)
    assert fringes(viewer) > 3 * after

    exec(page.python_call, {"viewer": viewer})
    np.testing.assert_array_equal(cube_of(viewer.layers[-1])[3], cube_of(page.workspace.test)[3])
    press(page, page.reflectance.run_button)
    assert "reflectance already" in page.status.text


def test_flicker_takes_turns_and_leaves_with_its_page(viewer, dock, wait_idle, qtbot):
    show_pair(viewer, SCENE[:, 3:])
    page = dock("Prepare")
    page.view.mode.setCurrentText("Flicker")
    wait_idle(page)
    first = find_layer(viewer, SLOT).data
    qtbot.waitUntil(lambda: not np.array_equal(find_layer(viewer, SLOT).data, first))
    dock("Compare")
    qtbot.waitUntil(lambda: find_layer(viewer, SLOT) is None)


@pytest.mark.slow
def test_a_drawn_rectangle_crops_both_and_they_stay_in_place(viewer, dock, press):
    show_pair(viewer, cqm.blur(SCENE, sigma=1))
    page = dock("Prepare")
    press(page, page.crop.draw_button)
    page.crop.region.layer.add_rectangles([[9.6, 19.6], [49.4, 79.4]])
    press(page, page.crop.crop_button)
    np.testing.assert_array_equal(cube_of(page.workspace.reference), SCENE[:, 10:50, 20:80])
    page.crop.bins.set_value("spatial", 4)
    press(page, page.crop.bin_button)
    assert cube_of(page.workspace.test).shape == (6, 10, 15)
    assert tuple(page.workspace.test.data_to_world((0, 1, 0))) == (0, 15.5, 21.5)


def test_a_tile_and_a_dark_file(viewer, dock, press, monkeypatch):
    [raw] = cqm.show(cqm.sample_cube("capture_1"), viewer)
    page = dock("Prepare")
    path = sample_path("capture_1").with_name("DARKREF_capture_1.hdr")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(path), ""))
    press(page, page.reflectance.dark.parent().layout().itemAt(1).widget())
    assert (page.workspace.reference, page.workspace.test) == (raw, None)
    press(page, page.reflectance.tile_button)
    page.reflectance.white.layer.add_rectangles([[9.6, 9.6], [19.4, 19.4]])
    page.reflectance.options.set_value("white_reflectance", 0.5)
    press(page, page.reflectance.run_button)
    assert np.mean(cube_of(page.workspace.reference)[:, 10:20, 10:20]) == pytest.approx(0.5)


def test_marked_points_align_what_the_images_cannot(viewer, dock, press):
    show_pair(viewer, SCENE[:, 30:40, 50:62])
    page = dock("Prepare")
    press(page, page.align.run_button)
    press(page, page.status.buttons["Mark points"])
    viewer.layers.selection.active.add([32, 53])
    press(page, page.align.run_button)
    assert "1 marks and the second has 0" in page.status.text
    press(page, page.align.mark_test)
    viewer.layers.selection.active.add([2.2, 2.9])
    press(page, page.align.run_button)
    assert cqm.mse(SCENE, page.workspace.test).score == 0


@pytest.mark.parametrize("test", [SCENE[:, 5:], SCENE[:, ::-1]], ids=["shape", "warning"])
def test_compare_offers_to_align(viewer, dock, press, test):
    show_pair(viewer, test)
    page = dock("Compare")
    page.measures.tick_only(["mse"])
    press(page, page.run_button)
    press(page, {**page.status.buttons, **page.scores.doubts.buttons}["Align"])
    press(page, page.run_button)
    assert page.workspace.picked.result.score == 0


def test_a_folder_gets_the_same_steps_and_a_broken_scan_stops_nothing(
    viewer, dock, press, tmp_path
):
    for name in ("capture_1", "capture_2"):
        for file in sample_path(name).parent.glob(f"*{name}.*"):
            shutil.copy(file, tmp_path)
    (tmp_path / "broken.hdr").write_text("ENVI\nsamples = 3\n")
    cqm.show(cqm.open_cube(tmp_path / "capture_1.hdr"), viewer)
    page = dock("Prepare")
    assert not page.folder.run_button.isEnabled()
    press(page, page.reflectance.run_button)
    page.crop.span.set_value("columns", (4, 43))
    press(page, page.crop.crop_button)
    page.folder.scans.setText(str(tmp_path))
    press(page, page.folder.run_button)
    assert page.status.text.startswith("Saved 2 of 3 scans")
    assert "broken.hdr" in page.status.text
    with pytest.warns(cqm.CqmWarning):
        expected = cqm.to_reflectance(tmp_path / "capture_2.hdr")[:, :, 4:44]
    np.testing.assert_array_equal(cqm.open_cube(tmp_path / "prepared/capture_2.hdr"), expected)
