import csv
import html
import threading
import time

import dask
import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication

import napari_cqm as cqm
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.viewer.compat import colorbar_title_of
from napari_cqm.viewer.layer_data import RESULT_KEY
from napari_cqm.viewer.panel import open_page
from napari_cqm.viewer.workspace import workspace_of
from tests.cubes import counting_cube, noisy_pair

THESIS = ["ssim3d", "bdmm", "sidm:rbf", "sidm:polynomial", "sidm:sigmoid"]


def click(qtbot, control):
    qtbot.mouseClick(control, Qt.MouseButton.LeftButton)


def maps(viewer):
    return [layer for layer in viewer.layers if RESULT_KEY in layer.metadata]


def scores(widget):
    frame = widget.scores.table.frame
    return dict(zip(frame["measure"], frame["score"], strict=True))


def rows(widget):
    """The table as it reads on screen, with a star for bold and a cross for struck out."""
    table = widget.scores.table

    def text(item):
        return item.text() + ("*" if item.font().bold() else "x" if item.font().strikeOut() else "")

    return [
        [table.verticalHeaderItem(row).text()]
        + [text(item) for n in range(table.columnCount()) if (item := table.item(row, n))]
        for row in range(table.rowCount())
    ]


def click_cell(qtbot, widget, row, column):
    table = widget.scores.table
    place = table.visualItemRect(table.item(row, column)).center()
    qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=place)
    qtbot.waitUntil(lambda: not widget.busy)


@pytest.fixture
def pair(viewer):
    names = ("original", "=noisy <b>copy</b>")
    return [
        viewer.add_image(values, name=name, scale=(1, 2, 3), translate=(0, 10, -20))
        for name, values in zip(names, noisy_pair((8, 40, 50)), strict=True)
    ]


@pytest.fixture
def run(qtbot, wait_idle):
    def run_widget(widget):
        click(qtbot, widget.run_button)
        wait_idle(widget)

    return run_widget


@pytest.fixture
def slow_pair():
    """Two cubes of many tiles, and an event that is set once a job has begun to read them."""
    begun = threading.Event()

    def dawdle():
        if threading.current_thread() is not threading.main_thread() and armed:
            begun.set()
            time.sleep(0.05)

    armed = []
    reference, test = noisy_pair((4, 2000, 100))
    cubes = counting_cube(reference, "slow", dawdle), counting_cube(test, "other")

    def start(qtbot, viewer):
        cqm.show(list(cubes), viewer)
        _, widget = viewer.window.add_plugin_dock_widget("napari-cqm", "Compare")
        cubes[0].source.regions.clear()
        armed.append(True)
        click(qtbot, widget.run_button)
        qtbot.waitUntil(lambda: begun.is_set() and widget.status.bar.value() > 0, timeout=120_000)
        return widget, cubes[0].source

    with dask.config.set({"napari_cqm.tile-size": "16 KiB"}):
        yield start


@pytest.mark.slow
def test_the_cave_scene_gives_the_expected_scores(viewer, dock, qtbot, run, cave, expected):
    bare = cqm.as_cube(np.asarray(cave), data_range=65535, name="toys")
    cqm.show([bare, cqm.pca_compress(bare, components=2)], viewer)
    widget = dock("Compare")
    assert widget.header.wavelengths.isVisible()
    click(qtbot, widget.header.wavelengths.set_button)
    assert not widget.header.wavelengths.isVisible()
    run(widget)
    known = expected["scores"]["pca_2"]
    for name, score in scores(widget).items():
        assert score == pytest.approx(known[name.replace(":", "_")], abs=1e-4)
    for layer in maps(viewer):
        low, high = layer.contrast_limits
        assert 0.005 < np.mean(layer.data <= low) < 0.1
        assert high == layer.data.max()


def test_one_map_is_on_show_and_the_user_keeps_others(viewer, dock, pair, run, qtbot):
    widget = dock("Compare")
    run(widget)
    expected = cqm.compare(pair[0].data, pair[1].data, THESIS)
    assert scores(widget) == {name: result.score for name, result in expected.items()}
    assert widget.scores.table.horizontalScrollBar().maximum() == 0
    (layer,) = maps(viewer)
    np.testing.assert_array_equal(layer.extent.world, pair[1].extent.world[:, 1:])
    assert layer.colorbar.visible
    pair[1].name = "renamed"
    widget.options.section("ssim3d").form.controls["window"].value = "7"
    run(widget)
    assert len(widget.workspace.scores) == 6
    click_cell(qtbot, widget, 1, 1)
    assert (maps(viewer), layer.name, colorbar_title_of(layer)) == (
        [layer],
        "renamed: BDMM",
        "BDMM",
    )
    np.testing.assert_array_equal(layer.data, expected["bdmm"].map)

    click(qtbot, widget.scores.keep_button)
    widget.workspace.pick(widget.workspace.scores[-1])
    qtbot.wait(20)
    kept, shown = maps(viewer)
    assert (kept, kept.visible, shown.name) == (layer, False, "renamed: 3D-SSIM (window 7)")
    np.testing.assert_array_equal(shown.data, cqm.ssim3d(*pair, window=7).map)
    click_cell(qtbot, widget, 1, 1)
    assert (maps(viewer), layer.visible) == ([layer], True)


@pytest.mark.parametrize("name", ["ssim3d", "mae", "mse"])
def test_a_volume_is_lazy_and_uses_its_colors(viewer, dock, pair, run, qtbot, name):
    widget = dock("Compare")
    widget.measures.tick_only([name])
    run(widget)
    click(qtbot, widget.scores.volume_button)
    volume = viewer.layers[-1]
    assert dask.is_dask_collection(volume.data)
    np.testing.assert_array_equal(volume.extent.world, pair[1].extent.world)
    np.testing.assert_allclose(volume.data.mean(axis=0), maps(viewer)[0].data, atol=1e-5)
    low, high = volume.contrast_limits
    assert (
        np.ptp(np.percentile(np.clip(volume.data.compute(), low, high), (5, 95))) > (high - low) / 5
    )


def test_several_tests_add_up_and_say_when_they_are_out_of_date(
    viewer, dock, run, qtbot, wait_idle, choose
):
    base = np.random.default_rng(0).integers(0, 100, (4, 20, 20)).astype(float)
    layers = [viewer.add_image(base + n, name=name) for n, name in enumerate("abcd")]
    viewer.add_image(base[:2], name="other size")
    widget = dock("Compare")
    widget.measures.tick_only(["mae", "pae"])
    menu = widget.header.more_button.menu()
    menu.aboutToShow.emit()
    menu.actions()[0].trigger()
    assert widget.run_button.text() == "Run on 3 tests"
    run(widget)
    heading = ["", "Against a", ""]
    assert rows(widget) == [heading, ["d", "3", "3"], ["b", "1*", "1*"], ["c", "2", "2"]]
    click_cell(qtbot, widget, 3, 0)
    assert (widget.workspace.test, len(widget.workspace.tests)) == (layers[2], 3)

    viewer.window.remove_dock_widget(widget)
    layers[1].data = base + 4
    viewer.layers.remove("d")
    widget = dock("Compare")
    stale = [["(gone) d", "3x", "3x"], ["(changed) b", "1x", "1x"]]
    assert rows(widget) == [heading, *stale, ["c", "2", "2"]]
    widget.measures.tick_only(["mae", "pae"])
    run(widget)
    assert rows(widget) == [heading, stale[0], ["b", "4", "4"], ["c", "2*", "2*"]]
    choose(widget.scores.table_button, "Clear")
    wait_idle(widget)
    assert not widget.scores.isVisible()


def test_another_test_takes_the_old_map_off_the_canvas(viewer, dock, pair, run, wait_idle):
    widget = dock("Compare")
    run(widget)
    distort = dock("Distort")
    distort.apply_button.click()
    wait_idle(distort)
    wait_idle(widget)
    assert widget.header.pickers["test"].currentText() == "original: PCA 2"
    assert (maps(viewer), widget.scores.table.currentRow()) == ([], -1)
    wait_idle(open_page(viewer, "Compare"))
    run(widget)
    assert [row[0] for row in rows(widget)] == ["", pair[1].name, "PCA 2"], widget.status.text
    assert [layer.name for layer in maps(viewer)] == ["original: PCA 2, 3D-SSIM"]
    assert len(viewer.layers) == 4


@pytest.mark.parametrize(("copy", "words"), [(False, "with itself"), (True, "no difference")])
def test_identical_cubes_say_so_and_add_no_map(viewer, dock, pair, run, copy, words):
    widget = dock("Compare")
    widget.workspace.choose(test=viewer.add_image(pair[0].data.copy()) if copy else pair[0])
    run(widget)
    assert words in widget.status.text
    assert not maps(viewer)


def test_a_registered_measure_appears_and_can_be_replaced(viewer, dock, pair, run, monkeypatch):
    widget = dock("Compare")
    monkeypatch.setattr(MEASURES, "_rows", MEASURES._rows)
    difference = np.abs(pair[0].data - pair[1].data).max(axis=0)

    @cqm.register_measure(higher_is_better=False)
    def mine(reference, test, *, power: float = 1.0):
        return np.abs(reference - test).max(axis=0) ** power

    widget.measures.tick_only(["mine"])
    widget.options.section("mine").form.controls["power"].value = "0.707"
    run(widget)
    np.testing.assert_allclose(maps(viewer)[0].data, difference**0.707, rtol=1e-4)

    @cqm.register_measure(higher_is_better=False)
    def mine(reference, test, *, twice: bool = True, note: str = "a"):  # noqa: F811
        return np.abs(reference - test).max(axis=0) * (2 if twice else 1)

    assert list(widget.options.section("mine").form.controls) == ["twice", "note"]
    assert widget.measures.ticked == ["mine"]
    assert widget.workspace.scores[0].outdated == ["mine was registered again"]
    run(widget)
    np.testing.assert_allclose(maps(viewer)[0].data, 2 * difference, rtol=1e-4)
    viewer.window.remove_dock_widget(widget)


def test_the_table_and_the_call_can_be_copied(
    viewer, dock, pair, run, qtbot, save_as, choose, tmp_path
):
    widget = dock("Compare")
    widget.options.section("sidm").form.controls["sigma"].native.setText("0,25")
    run(widget)
    choose(widget.scores.table_button, "Copy")
    pasted = list(csv.DictReader(QApplication.clipboard().text().splitlines(), delimiter="\t"))
    assert {row["measure"]: float(row["score"]) for row in pasted} == scores(widget)
    path = save_as(tmp_path / "scores.csv")
    choose(widget.scores.table_button, "Export")
    saved = next(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    assert saved["test"] == "'=noisy <b>copy</b>"
    click(qtbot, widget.copy_button)
    console = {"viewer": viewer}
    exec(QApplication.clipboard().text(), console)
    assert {name: result.score for name, result in console["results"].items()} == scores(widget)
    assert console["results"]["sidm:rbf"].parameters["sigma"] == 0.25


def test_shapes_and_labels_limit_the_score(viewer, dock, pair, run):
    widget = dock("Compare")
    widget.measures.tick_only(["bdmm"])
    labels = np.zeros((40, 50), np.uint8)
    labels[5:16, 10:21], labels[25:31, 30:46] = 1, 2
    expected = cqm.compare(pair[0].data, pair[1].data, ["bdmm"], regions=labels)["bdmm"]
    boxes = [np.array([[4.6, 9.6], [15.4, 20.4]]), np.array([[24.6, 29.6], [30.4, 45.4]])]
    shapes = viewer.add_shapes([box * (2, 3) + (10, -20) for box in boxes])
    painted = np.zeros((8, 40, 50), np.uint8)
    painted[3] = labels
    for layer in (shapes, viewer.add_labels(painted, scale=(1, 2, 3), translate=(0, 10, -20))):
        widget.workspace.clear()
        widget.workspace.choose(region=layer)
        widget.by_label.setChecked(False)
        run(widget)
        assert scores(widget) == {"bdmm": expected.score}
        widget.by_label.setChecked(True)
        run(widget)
        rows = widget.scores.table.frame["score"].tolist()
        assert rows == [expected.score, *expected.regions.values()]


def test_measures_that_cannot_run_are_disabled_with_the_reason(viewer, dock, pair, run, qtbot):
    widget = dock("Compare")
    item = widget.measures.items["delta_e"]
    assert item.isDisabled()
    assert "no wavelengths" in item.toolTip(0)
    widget.preset.setCurrentIndex(widget.preset.findData("color"))
    run(widget)
    assert widget.status.level == "error"
    assert widget.status.text.endswith("original has no wavelengths.")
    assert list(widget.status.buttons) == ["Go to Cube settings"]
    click(qtbot, widget.header.wavelengths.set_button)
    assert not item.isDisabled()
    assert widget.options.section("ssim3d").isHidden()
    assert not widget.options.section("delta_e").isHidden()


def test_a_bad_option_is_named(dock, pair, run, viewer):
    widget = dock("Compare")
    widget.options.section("bdmm").form.controls["weights"].native.setText("1 2")
    run(widget)
    assert "BDMM: Weights must be 3 numbers" in widget.status.text
    assert not maps(viewer)


def test_mismatched_cubes_add_and_lose_nothing(viewer, dock, pair, run, wait_idle):
    widget = dock("Compare")
    run(widget)
    widget.workspace.choose(test=viewer.add_image(np.ones((5, 40, 50)), name="fewer"))
    wait_idle(widget)
    layers, before = list(viewer.layers), scores(widget)
    run(widget)
    assert widget.status.level == "error"
    assert all(word in widget.status.text for word in ("original", "fewer"))
    assert (list(viewer.layers), scores(widget)) == (layers, before)


def test_a_message_has_the_button_that_fixes_it(viewer, dock, run, wait_idle):
    reference = cqm.as_cube(noisy_pair((7, 20, 20))[0], wavelengths=(400, 700), name="a")
    test = cqm.as_cube(noisy_pair((9, 20, 20))[0], wavelengths=(400, 700), name="b")
    cqm.show([reference, test], viewer)
    widget = dock("Compare")
    assert "resample" not in widget.status.text
    widget.status.buttons["Resample the test to match"].click()
    wait_idle(widget)
    run(widget)
    assert scores(widget)["ssim3d"] == cqm.ssim3d(reference, cqm.resample(test, reference)).score


def test_an_empty_widget_says_what_to_do_and_follows_the_layers(viewer, dock):
    widget = dock("Compare")
    assert "No cube is open" in widget.header.files.notice.text
    assert not widget.run_button.isEnabled()
    layers = [viewer.add_image(values) for values in noisy_pair((4, 20, 20))]
    assert [widget.header.pickers[role].layer for role in ("reference", "test")] == layers
    layers[1].name = "new name"
    assert (widget.header.pickers["test"].currentText(), widget.status.text) == ("new name", "")


def test_cancel_stops_the_work(viewer, qtbot, wait_idle, slow_pair):
    widget, source = slow_pair(qtbot, viewer)
    click(qtbot, widget.status.cancel_button)
    wait_idle(widget)
    assert widget.status.text == "Cancelled."
    assert not maps(viewer)
    assert not source.reads[:, -1].any()


def test_deleting_a_layer_stops_the_run(viewer, qtbot, wait_idle, slow_pair):
    widget, source = slow_pair(qtbot, viewer)
    viewer.layers.remove("slow")
    wait_idle(widget)
    assert "slow was removed" in widget.status.text
    assert [layer.name for layer in viewer.layers] == ["other"]
    assert not source.reads[:, -1].any()


@pytest.mark.slow
def test_closing_the_viewer_stops_the_run(own_viewer, qtbot, slow_pair):
    _, source = slow_pair(qtbot, own_viewer)
    own_viewer.close()
    qtbot.waitUntil(lambda: all(t.name != "napari-cqm job" for t in threading.enumerate()))
    assert not own_viewer.layers
    assert not source.reads[:, -1].any()


def test_closing_the_widget_releases_its_callbacks(viewer, dock, pair):
    emitters = viewer.layers.events.removed, viewer.events.theme
    listeners = len(workspace_of(viewer).cubes_changed)
    before = [len(emitter.callbacks) for emitter in emitters]
    widget = dock("Compare")
    assert all(len(e.callbacks) > count for e, count in zip(emitters, before, strict=True))
    viewer.window.remove_dock_widget(widget)
    assert [len(emitter.callbacks) for emitter in emitters] == before
    assert len(workspace_of(viewer).cubes_changed) == listeners


@pytest.mark.slow
def test_a_note_stays_on_its_row_and_in_the_exports(
    viewer, dock, run, wait_idle, save_as, tmp_path
):
    scene = cqm.sample_cube()[::6, 60:160, 40:160]
    flipped = cqm.as_cube(scene[:, ::-1], name="flipped")
    layers = cqm.show([scene, flipped, cqm.add_noise(scene, sigma=0.4)], viewer)
    widget = dock("Compare")
    widget.workspace.choose(test=layers[1], further_tests=layers[2:])
    widget.measures.tick_only(["mse"])
    run(widget)
    (note,) = (note for note in widget.workspace.picked.notes if note.argument == "align")
    widget.scores.keep_button.click()
    dock("Distort")
    wait_idle(open_page(viewer, "Compare"))
    assert rows(widget)[1][0] == "⚠ flipped"
    # It has the lower error, but a score in doubt is not bold.
    assert widget.scores.table.frame["score"].idxmin() == 0
    assert not rows(widget)[1][1].endswith("*")
    assert "Align" in widget.scores.doubts.buttons
    assert note in widget.scores.table.frame["notes"][0]
    report = save_as(tmp_path / "report.html")
    widget.header.files.save_report()
    wait_idle(widget)
    assert html.escape(note.problem) in report.read_text("utf-8")
