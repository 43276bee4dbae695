"""The canvas follows the workspace, and the panel keeps still."""

import numpy as np
import pytest
from qtpy.QtCore import QPoint
from qtpy.QtWidgets import QFileDialog

import napari_cqm as cqm
from napari_cqm.viewer.layer_data import cube_data
from napari_cqm.viewer.layers import cube_of
from napari_cqm.viewer.panel import open_page
from napari_cqm.viewer.widgets.dialogs import last_folder, recent_files

SCENE = cqm.as_cube(
    np.asarray(cqm.sample_cube()[::3, 100:164, 130:200]),
    wavelengths=(400, 700),
    data_range=10000,
    name="pear",
)


def visible(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


@pytest.fixture
def press(wait_idle):
    def press(page, control):
        control.click()
        wait_idle(page)

    return press


@pytest.fixture
def compare(viewer, dock, press):
    cqm.show([SCENE, cqm.as_cube(cqm.blur(SCENE, sigma=1), name="soft")], viewer)
    page = dock("Compare")
    page.measures.tick_only(["mae", "sam"])
    press(page, page.run_button)
    return page


def test_a_task_asks_for_files_and_opens_them_in_order_and_in_color(
    viewer, dock, wait_idle, tmp_path, monkeypatch
):
    paths = [tmp_path / "after.hdr", tmp_path / "before.hdr"]
    for path in paths:
        cqm.save_cube(SCENE, path)
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (list(map(str, paths)), ""))
    dock("Start").task_buttons["Compare"].click()
    wait_idle(page := open_page(viewer, "Compare"))
    assert visible(viewer) == ["before", "before: D65 color", "after", "after: D65 color"]
    assert (page.workspace.reference.name, page.workspace.test.name) == ("before", "after")
    assert "550 nm" in viewer.canvas.overlays.text.text
    page.header.swap_button.click()
    assert (page.workspace.reference.name, page.workspace.test.name) == ("after", "before")
    page.color_box.click()
    wait_idle(page)
    assert visible(viewer) == ["before", "after"]
    assert (last_folder(), set(recent_files())) == (str(tmp_path), set(paths))
    assert len(open_page(viewer, "Start").recent_buttons) == 2


def test_the_scores_get_the_room_and_run_stays_put(compare, viewer, dock, wait_idle):
    place = compare.run_button.mapTo(compare, QPoint())
    assert (compare.tabs.isVisible(), compare.scores.isVisible()) == (False, True)
    compare.status.warn("A long message. " * 100)
    compare.list_button.click()
    compare.workspace.choose(region=viewer.add_labels(np.ones(SCENE.shape[1:], int)))
    compare.status.warn("A long message. " * 100)
    wait_idle(compare)
    assert compare.tabs.isVisible()
    assert compare.run_button.mapTo(compare, QPoint()) == place

    compare.options.section("sam").form.set_value("min_brightness", 0.1)
    viewer.window.remove_dock_widget(compare)
    again = dock("Compare")
    assert set(again.measures.ticked) == {"mae", "sam"}
    assert again.options.section("sam").form.values() == {"min_brightness": 0.1}


def test_a_sentence_says_what_the_scores_come_to(compare, viewer, press):
    seen = cqm.delta_e(SCENE, compare.workspace.test).details["visible_fraction"]
    assert f"{seen:.0%} of the pixels differ visibly" in compare.scores.summary.text()
    values = np.full((4, 20, 20), 0.5)
    one, other = (viewer.add_image(values + step) for step in (0, 0.02))
    compare.workspace.choose(reference=one, test=other)
    press(compare, compare.run_button)
    assert "differ by 2% of the data range" in compare.scores.summary.text()


@pytest.mark.slow
def test_one_click_shows_all_maps_and_a_table_opens_in_a_window(compare, viewer, press, wait_idle):
    press(compare, compare.scores.all_button)
    assert viewer.canvas.grid.enabled
    assert set(visible(viewer)) == {"pear: D65 color", "soft: D65 color", "soft: MAE", "soft: SAM"}
    viewer.canvas.grid.enabled = False
    wait_idle(compare)
    assert not compare.grid_box.isChecked()
    assert len([name for name in visible(viewer) if name in ("soft: MAE", "soft: SAM")]) == 1

    table = compare.scores.table
    table.open_window()
    assert table.window_view.isWindow()
    assert table.window_view.item(1, 1).text() == table.item(1, 1).text()
    table.window_view.cellClicked.emit(1, 1)
    assert compare.workspace.picked is compare.workspace.scores[1]


def test_maps_follow_names_regions_and_the_view(compare, viewer, press, wait_idle):
    layer = viewer.layers[-1]
    title = compare.workspace.picked.title
    viewer.layers["soft"].name = "later"
    wait_idle(compare)
    assert layer.name == f"later: {title}"
    for change, back in (
        ({"order": (1, 0, 2)}, {"order": (0, 1, 2)}),
        ({"ndisplay": 3}, {"ndisplay": 2}),
    ):
        viewer.dims.update(change)
        wait_idle(compare)
        assert not layer.visible
        assert "only in the 2D view" in viewer.canvas.overlays.text.text
        viewer.dims.update(back)
        wait_idle(compare)
        assert layer.visible

    labels = viewer.add_labels(np.ones(SCENE.shape[1:], int))
    compare.workspace.choose(region=labels)
    press(compare, compare.run_button)
    compare.scores.keep_button.click()
    labels.paint((5, 5), 0)
    wait_idle(compare)
    assert visible(viewer) == ["pear", "later", labels.name]


def test_a_report_holds_the_whole_table(compare, viewer, press, save_as, tmp_path, wait_idle):
    compare.workspace.choose(further_tests=cqm.show(cqm.as_cube(SCENE[::1], name="same"), viewer))
    compare.measures.tick_only(["mae"])
    press(compare, compare.run_button)
    report = save_as(tmp_path / "report.html")
    compare.header.files.save_report()
    wait_idle(compare)
    assert all(f"{name} against pear" in report.read_text("utf-8") for name in ("soft", "same"))


def test_a_step_hides_its_source_until_the_result_is_deleted(viewer, dock, press, wait_idle):
    (raw,) = cqm.show(cqm.sample_cube("capture_1"), viewer)
    page = dock("Prepare")
    press(page, page.reflectance.run_button)
    workspace, calibrated = page.workspace, page.workspace.reference
    page.crop.span.set_value("rows", (10, 29))
    press(page, page.crop.crop_button)
    np.testing.assert_array_equal(cube_of(workspace.reference), cube_of(calibrated)[:, 10:30])
    assert workspace.test is None
    assert [layer for layer in workspace.cubes if layer.visible] == [workspace.reference]
    viewer.layers.remove(workspace.reference)
    wait_idle(page)
    assert (workspace.reference, workspace.test, calibrated.visible) == (calibrated, None, True)
    assert not page.crop.note.text()
    workspace.choose(test=raw)
    assert "seems to hold raw counts" in dock("Inspect").status.text


def test_missing_data_has_a_color_that_no_value_has():
    values = np.ones((3, 8, 8))
    values[:, :, 2] = np.nan
    red, green, blue, alpha = cube_data(cqm.as_cube(values)).options["colormap"].nan_color
    assert (red == blue > green, alpha) == (True, 1)


def test_align_does_each_test_once_and_by_name(viewer, dock, press):
    scene = cqm.sample_cube()[::6, 60:160, 40:160]
    tests = [cqm.as_cube(scene[:, shift:], name=f"day {shift}") for shift in (2, 3)]
    _, *layers = cqm.show([scene, *tests], viewer)
    page = dock("Prepare")
    page.workspace.choose(test=layers[0], further_tests=layers[1:])
    press(page, page.align.run_button)
    assert [line.partition(":")[0] for line in page.status.text.splitlines()] == ["day 2", "day 3"]
    press(page, page.align.run_button)
    assert [layer.name for layer in page.workspace.tests] == ["day 2: aligned", "day 3: aligned"]


def test_inspect_takes_a_cube_with_more_bands_and_the_canvas_names_its_band(
    viewer, dock, wait_idle
):
    few = cqm.as_cube(np.asarray(SCENE[:8]), wavelengths=(500, 900), name="few")
    cqm.show([few, cqm.blur(few, sigma=1)], viewer)
    page = dock("Inspect")
    page.spectra.point_at((3, 3))
    page.tabs.setCurrentWidget(page.statistics)
    wait_idle(page)
    (many,) = cqm.show(cqm.sample_cube(), viewer)
    viewer.dims.set_current_step(0, 7)
    assert viewer.canvas.overlays.text.text == "470 nm (band 7)"
    viewer.dims.set_current_step(0, 20)
    page.workspace.choose(test=many)
    page.workspace.choose(reference=many)
    wait_idle(page)
    assert page.status.level != "error"


def test_inspect_names_a_maps_quantity_and_plots_labels_in_their_colors(viewer, dock, wait_idle):
    soft = cqm.blur(SCENE, sigma=1)
    cqm.show([SCENE, soft, cqm.cmpsnr(SCENE, soft)], viewer)
    labels = viewer.add_labels(np.arange(64 * 70).reshape(64, 70) % 3)
    page = dock("Inspect")
    page.spectra.point_at((3, 3))
    wait_idle(page)
    assert page.spectra.map_values.entries[0].name == "CMPSNR error"
    for label, place in enumerate(page.spectra.places.all, start=1):
        plotted = list(bytes.fromhex(place.color[1:]))
        np.testing.assert_allclose(plotted, 255 * labels.get_color(label)[:3], atol=1)
    assert label == 2


def test_a_save_that_loses_the_wavelengths_is_noticed(viewer, dock, tmp_path):
    cqm.show(SCENE, viewer)
    page = dock("Inspect")
    viewer.layers.save(str(tmp_path / "ours.tif"), selected=True, plugin="napari-cqm")
    assert not page.status.text
    viewer.layers.save(str(tmp_path / "theirs.tif"), selected=True, plugin="napari")
    assert "without its wavelengths" in page.status.text
    assert "Save it with them…" in page.status.buttons
