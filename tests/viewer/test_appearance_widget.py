import re
import threading

import dask.array as da
import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QApplication

import napari_cqm as cqm
from napari_cqm.appearance import preview
from napari_cqm.appearance.curves import Setting
from napari_cqm.viewer.layer_data import SERIES_KEY

PREVIEW = "toys: preview"
LEFT = Qt.MouseButton.LeftButton


@pytest.fixture
def toys(cave):
    values = np.ascontiguousarray(cave.source.read()[:, ::8, ::8])
    return cqm.as_cube(values, wavelengths=(400, 700), data_range=65535, name="toys")


@pytest.fixture
def widget(viewer, dock, wait_idle, toys):
    cqm.show(toys, viewer)
    widget = dock("Appearance")
    wait_idle(widget)
    return widget


@pytest.fixture
def click(qtbot, wait_idle):
    def press(widget, control):
        qtbot.mouseClick(control, LEFT, pos=QPoint(8, control.height() // 2))
        wait_idle(widget)

    return press


@pytest.fixture
def gated(toys):
    """A cube whose reads wait while `gate` is clear."""
    gate = threading.Event()
    gate.set()

    def held(block):
        assert gate.wait(60)
        return block

    values = da.from_array(np.asarray(toys), (31, 16, 64)).map_blocks(held, dtype=toys.dtype)
    yield cqm.as_cube(values, wavelengths=(400, 700), data_range=65535, name="slow"), gate
    gate.set()


def names(viewer):
    return [layer.name for layer in viewer.layers]


def assert_shows(picture, cube, step=1):
    np.testing.assert_allclose(picture, 255 * cqm.to_srgb(cube)[::step, ::step], atol=0.55)


def test_an_empty_widget_says_what_to_do(viewer, dock, wait_idle, toys):
    widget = dock("Appearance")
    assert widget.header.files.notice.text.startswith("No cube is open")
    assert not widget.apply_button.isEnabled()
    cqm.show(toys, viewer)
    wait_idle(widget)
    statistics = cqm.band_statistics(toys)
    peak = statistics.kurtosis.argmax()
    wanted = f"{statistics.kurtosis[peak]:.2f} at {toys.wavelengths[peak]:g} nm"
    assert widget.kurtosis_note.text().endswith(wanted)
    assert (names(viewer), widget.status.text) == (["toys", PREVIEW], "")
    assert_shows(viewer.layers[PREVIEW].data, toys)


def test_dragging_updates_the_preview_plots_and_note(viewer, widget, toys, qtbot, wait_idle):
    for slider in (widget.controls.beta.slider, widget.controls.kmax.slider):
        at = [QPoint(slider.width() * n // 200, slider.height() // 2) for n in range(200)]
        qtbot.mousePress(slider, LEFT, pos=at[slider.value()])
        for notch in (120, 140, 160):
            qtbot.mouseMove(slider, at[notch])
        qtbot.mouseRelease(slider, LEFT, pos=at[160])
    wait_idle(widget)
    setting = widget.controls.setting
    assert setting.beta > 1.6
    assert setting.kmax > 20
    exact = cqm.adjust_appearance(toys, **setting._asdict())
    assert names(viewer) == ["toys", PREVIEW]
    assert_shows(viewer.layers[PREVIEW].data, exact)
    for curve, cube in (("before", toys), ("after", exact)):
        figures = cqm.band_statistics(cube)
        for plot, values in (("std", figures.std / 65535), ("kurtosis", figures.kurtosis)):
            drawn = getattr(getattr(widget.plots, plot), curve).getData()
            np.testing.assert_allclose(drawn, [toys.wavelengths, values], 1e-4)
    values = np.asarray(exact)
    shares = re.findall(r"([\d.]+)% (?:below|above)", widget.range_note.text())
    wanted = [100 * (values < 0).mean(), 100 * (values > 65535).mean()]
    np.testing.assert_allclose(np.array(shares, float), wanted, atol=0.1)
    assert len(widget.workspace.cubes) == 1


def test_apply_adds_the_lazy_cube_and_its_picture_once(viewer, widget, toys, click):
    viewer.layers["toys"].scale = (1, 2, 3)
    widget.controls.preset.setCurrentText("Vividness: kmax 30")
    click(widget, widget.clip)
    for _ in range(2):
        click(widget, widget.apply_button)
    name = "toys: kmax 30, clipped"
    assert names(viewer) == ["toys", "toys: D65 color", name, f"{name}, D65 color"]
    exact = cqm.adjust_appearance(toys, kmax=30, clip=True)
    _, _, cube, picture = viewer.layers
    assert isinstance(cube.data, da.Array)
    np.testing.assert_array_equal(cube.data, exact)
    assert_shows(picture.data, exact)
    assert list(cube.scale[1:]) == list(picture.scale) == [2, 3]

    click(widget, widget.copy_button)
    scope = {"viewer": viewer}
    exec(QApplication.clipboard().text(), scope)
    np.testing.assert_array_equal(scope["adjusted"], exact)


def test_a_large_cube_previews_reduced(viewer, dock, toys, wait_idle, monkeypatch):
    monkeypatch.setattr(preview, "_PICTURE_PIXELS", 32 * 32)
    cqm.show(toys, viewer)[0].translate = (0, 5, 7)
    widget = dock("Appearance")
    widget.controls.choose(Setting(0.75, 1, 10))
    wait_idle(widget)
    layer = viewer.layers[PREVIEW]
    assert_shows(layer.data, cqm.adjust_appearance(toys, alpha=0.75, kmax=10), step=2)
    assert layer.data_to_world((10, 10)) == viewer.layers[0].data_to_world((0, 20, 20))[1:]
    assert "reduced 2 times" in widget.status.text


def test_painted_regions_are_followed(viewer, widget, toys, click, wait_idle):
    labels = viewer.add_labels(np.zeros(toys.shape, np.uint8))
    widget.workspace.choose(region=labels)
    widget.region_use.setCurrentText("Each label, and the rest")
    widget.controls.choose(Setting(0.55))
    wait_idle(widget)
    assert viewer.layers.selection.active is labels
    labels.brush_size = 30
    labels.paint((15, 30, 30), 4)
    QApplication.processEvents()
    wait_idle(widget)
    exact = cqm.adjust_appearance(toys, alpha=0.55, regions=labels.data[15])
    assert exact.metadata["history"][-1]["labels"] == [0, 4]
    assert_shows(viewer.layers[PREVIEW].data, exact)
    click(widget, widget.apply_button)
    np.testing.assert_array_equal(viewer.layers["toys: α 0.55, by region"].data, exact)


def test_a_painted_area_changes_alone_under_its_paint(viewer, widget, toys, click, wait_idle):
    click(widget, widget.header.paint_button)
    labels = widget.workspace.region
    assert (labels.mode, widget.status.level) == ("paint", "note")
    assert widget.quality.rated.isHidden()
    widget.controls.choose(Setting(0.3))
    labels.brush_size = 16
    for place in ((20, 20), (44, 40)):
        labels.paint(place, 1)
    wait_idle(widget)
    assert_shows(viewer.layers[PREVIEW].data, cqm.adjust_appearance(toys, alpha=0.3, mask=labels))
    labels.undo()
    wait_idle(widget)
    assert not labels.data[44, 40]
    exact = cqm.adjust_appearance(toys, alpha=0.3, mask=labels)
    assert_shows(viewer.layers[PREVIEW].data, exact)
    assert viewer.layers[-1] is viewer.layers.selection.active is labels
    click(widget, widget.apply_button)
    result, outside = np.asarray(widget.workspace.test.data), labels.data == 0
    np.testing.assert_array_equal(result, exact)
    np.testing.assert_array_equal(result[:, outside], np.asarray(toys)[:, outside])
    assert viewer.layers[-1] is labels


def test_a_hidden_page_takes_its_preview_along(viewer, widget, dock, wait_idle):
    dock("Compare")
    wait_idle(widget)
    assert names(viewer) == ["toys"]
    widget.parentWidget().show()
    wait_idle(widget)
    assert names(viewer) == ["toys", PREVIEW]


def test_wavelengths_turn_false_color_into_true(viewer, dock, toys, click, wait_idle):
    viewer.add_image(np.asarray(toys) / 65535, name="<b>bare</b>")
    widget = dock("Appearance")
    widget.controls.choose(Setting(1, 1.3))
    wait_idle(widget)
    assert names(viewer)[-1] == "<b>bare</b>: false-color preview"
    click(widget, widget.header.wavelengths.set_button)
    assert names(viewer)[1:] == ["<b>bare</b>: preview"]
    assert_shows(viewer.layers[1].data, cqm.adjust_appearance(toys, beta=1.3))


def test_the_ruler_is_one_layer_of_lazy_cubes(viewer, widget, toys, click):
    widget.tabs.setCurrentIndex(2)
    click(widget, widget.ruler.add_button)
    layer, wanted = viewer.layers["toys: colorfulness ruler"], cqm.quality_ruler(toys)
    assert list(layer.metadata[SERIES_KEY]) == list(wanted)
    for picture, (label, cube) in zip(layer.data, wanted.items(), strict=True):
        assert_shows(picture[0], cube)
        np.testing.assert_array_equal(layer.metadata[SERIES_KEY][label], cube)

    widget.ruler.series.setCurrentText("Original to current setting")
    click(widget, widget.ruler.add_button)
    assert widget.status.text.startswith("Move a slider first")
    widget.controls.choose(Setting(1, 2))
    widget.ruler.steps.setValue(3)
    click(widget, widget.ruler.add_button)
    assert list(viewer.layers[-1].metadata[SERIES_KEY]) == ["original", "β 1.5", "β 2"]
    scope = {"viewer": viewer}
    exec(widget.python_call, scope)
    assert list(scope["ruler"]) == ["original", "β 1.5", "β 2"]


def test_the_quality_panel_is_fed_and_obeyed(widget, toys, wait_idle):
    widget.tabs.setCurrentIndex(1)
    widget.quality.setting_chosen.emit(0.75, 2.0)
    wait_idle(widget)
    setting = widget.controls.setting
    assert setting == (0.75, 1, round(2 * cqm.band_statistics(toys).kurtosis.max(), 2))
    score = cqm.colorfulness(cqm.adjust_appearance(toys, **setting._asdict())).score
    assert widget.quality.readout.figures["Colorfulness"].text().startswith(f"{score:.1f}")


def test_misses_and_errors_are_shown_as_messages(viewer, dock, wait_idle):
    viewer.add_image(np.arange(400.0).reshape(20, 20) % 2, name="stripes")
    widget = dock("Appearance")
    widget.controls.choose(Setting(kmax=9))
    wait_idle(widget)
    assert widget.status.text.startswith("The kurtosis target was missed")
    viewer.layers["stripes"].data = da.full((20, 20), np.nan)
    wait_idle(widget)
    assert widget.status.text.startswith("stripes has no valid voxels")
    assert names(viewer) == ["stripes"]


def test_cancelling_renaming_and_removing(viewer, dock, gated, click, wait_idle):
    cube, gate = gated
    (layer,) = cqm.show(cube, viewer)
    widget = dock("Appearance")
    widget.controls.choose(Setting(0.5))
    wait_idle(widget)
    gate.clear()
    widget.apply_button.click()
    widget.status.cancel_button.click()
    gate.set()
    wait_idle(widget)
    assert (names(viewer), widget.status.text) == (["slow", "slow: preview"], "Cancelled.")

    layer.name = "new"
    click(widget, widget.apply_button)
    wanted = cqm.adjust_appearance(cube, alpha=0.5)
    np.testing.assert_array_equal(viewer.layers["new: α 0.5"].data, wanted)

    del viewer.layers[1:]
    widget.controls.choose(Setting(0.6))
    wait_idle(widget)
    gate.clear()
    widget.apply_button.click()
    viewer.layers.select_all()
    viewer.layers.remove_selected()
    gate.set()
    wait_idle(widget)
    assert not viewer.layers
    assert "new was removed" in widget.status.text
    assert widget.plots.std.after.getData()[0] is None


def test_closing_takes_the_preview_and_the_callbacks(viewer, dock, toys, wait_idle):
    cqm.show(toys, viewer)
    labels = viewer.add_labels(np.zeros(toys.shape[1:], int))
    emitters = viewer.layers.events.removed, labels.events.paint
    before = [len(emitter.callbacks) for emitter in emitters]
    widget = dock("Appearance")
    labels.data[:9] = 1
    widget.workspace.choose(region=labels)
    widget.controls.choose(Setting(0.5))
    wait_idle(widget)
    assert PREVIEW in names(viewer)
    viewer.window.remove_dock_widget(widget)
    assert PREVIEW not in names(viewer)
    assert [len(emitter.callbacks) for emitter in emitters] == before


@pytest.mark.slow
def test_the_viewer_can_close_mid_run(own_viewer, gated, wait_idle):
    cube, gate = gated
    cqm.show(cube, own_viewer)
    _, widget = own_viewer.window.add_plugin_dock_widget("napari-cqm", "Appearance")
    widget.controls.choose(Setting(0.5))
    wait_idle(widget)
    gate.clear()
    widget.apply_button.click()
    own_viewer.close()
    gate.set()
    for thread in threading.enumerate():
        if thread.name == "napari-cqm job":
            thread.join(60)
    QApplication.processEvents()
    assert not own_viewer.layers


def test_negative_values_get_a_warning_and_a_button(widget, click):
    widget.controls.choose(Setting(1, 1.6))
    click(widget, widget.apply_button)
    assert "negative" in widget.status.text
    click(widget, widget.status.buttons["Clip, and apply again"])
    assert np.min(widget.workspace.test.data).compute() == 0
