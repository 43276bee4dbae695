import threading

import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import QPointF, Qt
from qtpy.QtTest import QTest

import napari_cqm as cqm
from napari_cqm.io.text.typed import typed_series
from napari_cqm.sources import Source
from napari_cqm.viewer import layer_data
from napari_cqm.viewer.layer_data import SERIES_KEY

LEFT = Qt.MouseButton.LeftButton


@pytest.fixture(scope="module")
def scene():
    values = np.asarray(cqm.sample_cube().data[:, 90:150, 130:220])
    return cqm.as_cube(values, wavelengths=(400, 700), data_range=10000, name="scene")


@pytest.fixture
def widget(viewer, dock, scene):
    (layer,) = cqm.show(scene, viewer)
    layer.scale, layer.translate = (1, 2, 3), (0, 10, 20)
    return dock("Distort")


@pytest.fixture
def press(wait_idle):
    def click(widget, button):
        QTest.mouseClick(button, LEFT)
        wait_idle(widget)

    return click


@pytest.fixture
def swept(widget, press, qtbot):
    type_into(widget.series, "1-6")
    widget.measures.entries["rmse"].trigger()
    press(widget, widget.sweep_button)
    qtbot.wait(50)
    return widget


def type_into(edit, text):
    edit.selectAll()
    QTest.keyClicks(edit, text)


def choose(widget, distortion):
    widget.kind.setCurrentIndex(widget.kind.findData(distortion))


def on_screen(plot, x, y):
    return plot.mapFromScene(plot.getViewBox().mapViewToScene(QPointF(x, y)))


def run_copied_call(widget):
    namespace = {"viewer": widget.viewer}
    exec(widget.python_call, namespace)
    return namespace


class Gated(Source):
    """Reads in a job wait at a gate, so that a test can act in the middle of a run."""

    def __init__(self):
        super().__init__((4, 16, 16), float)
        self.open, self.reached = threading.Event(), threading.Event()

    def _read(self, region):
        if not self.open.is_set():
            assert threading.current_thread() is not threading.main_thread()
            self.reached.set()
            self.open.wait(30)
        return np.random.default_rng(0).random(self.shape)[region]


def test_apply_adds_a_lazy_layer_in_place_and_once(viewer, widget, press, scene):
    choose(widget, "noise")
    type_into(widget.page.form.controls["sigma"].native, "0.05")
    type_into(widget.page.form.controls["seed"].native, "7")
    for _ in range(2):
        press(widget, widget.apply_button)
    _, _, layer, picture = viewer.layers
    noisy = cqm.add_noise(scene, sigma=0.05, seed=7)
    assert hasattr(layer.data, "dask")
    np.testing.assert_array_equal(layer.data, noisy)
    np.testing.assert_allclose(picture.data, 255 * cqm.to_srgb(noisy), atol=0.51)
    for added in (layer, picture):
        assert (*added.scale[-2:], *added.translate[-2:]) == (2, 3, 10, 20)
    np.testing.assert_array_equal(run_copied_call(widget)["distorted"], noisy)
    assert (layer.name, picture.name) == ("scene: noise 0.05", "scene: noise 0.05, D65 color")
    assert widget.workspace.test is layer


def test_the_widget_offers_what_the_layer_can_take(viewer, dock, press):
    widget = dock("Distort")
    assert "No cube is open" in widget.header.files.notice.text
    assert not widget.apply_button.isEnabled()
    viewer.add_image(np.zeros((4, 8, 8)))
    assert widget.apply_button.isEnabled()
    assert widget.series.text().split() == ["1", "2", "3", "4"]
    assert not widget.measures.entries["delta_e"].isEnabled()

    choose(widget, "lalphabeta")
    assert "not an RGB picture" in widget.hint.text
    assert not widget.sweep_button.isEnabled()
    picture = np.random.default_rng(0).integers(0, 256, (20, 30, 3), np.uint8)
    widget.workspace.choose(reference=viewer.add_image(picture, rgb=True))
    widget.page.form.controls["channels"].native.setCurrentText("beta")
    press(widget, widget.apply_button)
    expected = cqm.quantize(picture, levels=16, channels="beta")
    np.testing.assert_array_equal(viewer.layers[-1].data, np.moveaxis(np.asarray(expected), 0, -1))
    assert list(viewer.layers[-1].contrast_limits) == [0, 255]


def test_the_plot_and_its_exports_hold_the_sweeps_numbers(swept, scene, press, save_as, tmp_path):
    expected = cqm.sweep(scene, "pca", range(1, 7), measures=["ssim3d", "rmse"])
    view, fewest = swept.view, expected.strongest("ssim3d", 0.98)
    np.testing.assert_array_equal(
        view.points.getData(), [expected.compression_ratios, expected.scores["ssim3d"]]
    )
    assert f"≥ 0.98:\n{fewest} components" in view.reading.text()
    view.by_ratio.click()
    view.measure.setCurrentIndex(view.measure.findData("rmse"))
    swept.viewer.theme = "light"
    np.testing.assert_array_equal(view.points.getData(), [range(1, 7), expected.scores["rmse"]])
    type_into(view.threshold, f"{expected.scores['rmse'][2] + 1:.1f}")
    assert ":\n3 components" in view.reading.text()
    type_into(view.threshold, "0")
    assert view.reading.text().startswith("No strength")
    pd.testing.assert_frame_equal(run_copied_call(swept)["result"].to_frame(), expected.to_frame())

    table = save_as(tmp_path / "sweep.csv")
    press(swept, swept.csv_button)
    pd.testing.assert_frame_equal(pd.read_csv(table), swept.view.result.to_frame())
    for name, mark in (("plot.png", b"PNG"), ("plot.svg", b"Components")):
        picture = save_as(tmp_path / name)
        press(swept, swept.picture_button)
        assert mark in picture.read_bytes()


def test_the_line_drags_and_a_click_shows_that_cube(viewer, swept, wait_idle, scene, qtbot):
    view = swept.view
    x, y = view.points.getData()
    middle, goal = (x[0] + x[1]) / 2, (y[0] + y[1]) / 2
    start, end = on_screen(view.plot, middle, 0.98), on_screen(view.plot, middle, goal)
    QTest.mousePress(view.plot.viewport(), LEFT, pos=start)
    for place in (start + (end - start) / 2, end):
        qtbot.wait(30)
        QTest.mouseMove(view.plot.viewport(), place)
    QTest.mouseRelease(view.plot.viewport(), LEFT, pos=end)
    assert y[0] < float(view.threshold.text()) < y[1]
    assert ":\n2 components" in view.reading.text()

    viewer.layers["scene"].name = "<b>renamed</b>"
    for components in (1, 5):
        place = on_screen(view.plot, x[components - 1], y[components - 1])
        QTest.mouseClick(view.plot.viewport(), LEFT, pos=place)
        wait_idle(swept)
        _, _, layer, _ = viewer.layers
        expected = cqm.pca_compress(scene, components=components)
        np.testing.assert_allclose(layer.data, expected, atol=2e-3)
        assert view.ring.getData()[1].tolist() == [y[components - 1]]
    np.testing.assert_array_equal(run_copied_call(swept)["result"].cubes[5], expected)


def test_the_sweep_becomes_one_layer_with_a_slider(viewer, swept, press, monkeypatch):
    press(swept, swept.layer_button)
    _, layer = viewer.layers
    cubes = layer.metadata[SERIES_KEY]
    assert list(cubes)[:2] == ["1 component", "2 components"]
    picture = 255 * np.asarray(cqm.to_srgb(cubes["3 components"]))
    np.testing.assert_allclose(layer.data[2, 0], picture, atol=0.51)

    monkeypatch.setattr(layer_data, "SERIES_PIXELS", 6 * 30 * 45)
    press(swept, swept.layer_button)
    _, layer = viewer.layers
    np.testing.assert_allclose(layer.data[2, 0], picture[::2, ::2], atol=0.51)
    assert tuple(layer.scale[-2:]) == (4, 6)


def test_a_plot_leaves_with_its_cube(viewer, swept, scene):
    assert swept.view.isVisible()
    swept.workspace.choose(reference=viewer.add_image(np.asarray(scene) // 2))
    assert not swept.view.isVisible()


def test_a_bad_series_is_explained_and_an_infinite_score_left_off_the_plot(widget, press):
    for text, cause in (("1 two", "'two'"), ("1-99", "at most 31")):
        type_into(widget.series, text)
        press(widget, widget.sweep_button)
        assert widget.status.level == "error"
        assert cause in widget.status.text

    choose(widget, "noise")
    type_into(widget.series, "0 0.01 0.1")
    widget.measures.entries["ssim3d"].trigger()
    widget.measures.entries["psnr"].trigger()
    press(widget, widget.sweep_button)
    np.testing.assert_allclose(widget.view.points.getData(), [[0.01, 0.1], [40, 20]], atol=0.05)


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("1-3, 8", [1, 2, 3, 8]),
        ("1,2,3", [1, 2, 3]),
        ("0,5 1 1,5", [0.5, 1, 1.5]),
        (" 1e-3;0.5 ", [0.001, 0.5]),
    ],
)
def test_ways_to_type_a_series(text, numbers):
    assert list(typed_series(text)) == numbers


def test_a_sweep_can_be_interrupted(viewer, dock, wait_idle):
    source = Gated()
    source.open.set()
    for name in ("one", "other"):
        cqm.show(cqm.Cube(source, data_range=1, name=name), viewer)
    widget = dock("Distort")
    for interrupt in (
        widget.status.cancel_button.click,
        lambda: viewer.layers.remove("one"),
        lambda: viewer.window.remove_dock_widget(widget),
    ):
        source.open.clear()
        source.reached.clear()
        QTest.mouseClick(widget.sweep_button, LEFT)
        assert source.reached.wait(30)
        assert not widget.apply_button.isEnabled()
        interrupt()
        source.open.set()
        wait_idle(widget)
        assert widget.view.result is None
        assert widget.apply_button.isEnabled()
