import threading

import numpy as np
import pandas as pd
import pyqtgraph as pg
import pytest
from qtpy.QtCore import Qt
from scipy import stats

import napari_cqm as cqm
from tests.viewer.inspect.driving import assert_draws

NM = np.arange(400, 701, 10)


def test_damage_shows_the_per_band_curve_and_the_histogram(
    inspect, cubes, pair, viewer, save_as, tmp_path
):
    results = cqm.compare(*cubes, ["mae", "sam"])
    user = inspect(*cubes, results)
    tab = user.widget.damage
    user.open_tab(tab)
    assert_draws(tab.per_band, NM, results["mae"].per_band)
    assert tab.legend.entries[0].value.endswith(f"at {NM[results['mae'].per_band.argmax()]} nm")
    counts, edges = np.histogram(results["mae"].map.astype(float), 64)
    bars = next(i for i in tab.histogram.getPlotItem().items if isinstance(i, pg.PlotCurveItem))
    np.testing.assert_allclose(bars.getData()[0], edges)
    np.testing.assert_allclose(np.floor(10 ** bars.getData()[1] + 0.01), counts)
    user.hover(30, 45)
    assert tab.cursor_line.value() == results["mae"].map[30, 45]
    path = save_as(tmp_path / "damage.csv")
    user.press(user.widget.export_button)
    table = pd.read_csv(path)
    assert table["pixels"].tolist() == counts.tolist()
    np.testing.assert_allclose(table["MAE: processed"][:31], results["mae"].per_band)

    user.qtbot.keyClick(user.widget.map, Qt.Key.Key_Down)
    user.wait()
    assert [layer.visible for layer in viewer.layers[2:]] == [False, True]
    assert tab.band_note.text() == "SAM has no per-band values."
    assert tab.cursor_line.value() == results["sam"].map[30, 45]
    assert user.run_copied_call()["result"] is results["sam"]
    user.widget.workspace.clear()
    user.wait()
    assert tab.summary.text().startswith("Run a measure")
    assert not user.widget.spots.isEnabled()


def test_worst_spots_move_the_camera_and_the_slider(inspect, cubes, pair, viewer):
    for layer in cqm.show([*cubes, cqm.as_cube(pair[0], name="newest")], viewer):
        layer.scale, layer.translate = (1, 2, 2), (0, 100, 0)
    user = inspect(cqm.mae(*cubes))
    widget, camera = user.widget, viewer.scene.camera
    center, zoom = camera.center, camera.zoom
    spots = cqm.worst_spots(viewer.layers[-1].metadata["napari_cqm_result"])
    for button, index, near, band in (
        (widget.spots.button, 0, (30, 45), 20),
        (widget.spots.next_button, 1, (10, 15), 6),
        (widget.spots.previous_button, 0, (30, 45), 20),
    ):
        user.press(button)
        y, x = spots[index][:2]
        np.testing.assert_allclose((y, x), near, atol=1)
        np.testing.assert_allclose(camera.center[1:], (100 + 2 * y, 2 * x))
        assert viewer.dims.current_step[0] == band
        assert camera.zoom > zoom
        assert widget.spots.button.text() == f"{index + 1} of {len(spots)}"
        assert_draws(widget.spectra.plot, NM, *(values[:, y, x] for values in pair))
    assert user.run_copied_call()["spots"] == spots
    user.press(widget.spots.button)
    np.testing.assert_allclose((*camera.center, camera.zoom), (*center, zoom))


def test_band_statistics_wait_for_their_tab_and_can_be_cancelled(inspect, cubes, pair):
    user = inspect(*cubes)
    tab, source = user.widget.statistics, cubes[0].source
    assert_draws(tab.plots["mean"], NM)
    source.forget()
    source.gate.clear()
    try:
        user.widget.tabs.setCurrentWidget(tab)
        tab.progress.cancel_button.click()
    finally:
        source.gate.set()
    user.wait()
    assert_draws(tab.plots["mean"], NM)
    user.press(tab.compute_button)
    assert threading.main_thread() not in source.threads
    flat = [values.reshape(31, -1).astype(float) for values in pair]
    assert_draws(tab.plots["mean"], NM, *(values.mean(axis=1) for values in flat))
    assert_draws(tab.plots["std"], NM, *(values.std(axis=1) for values in flat))
    assert_draws(tab.plots["kurtosis"], NM, *(stats.kurtosis(v, 1, fisher=False) for v in flat))
    np.testing.assert_allclose(user.run_copied_call()["statistics_2"].mean, flat[1].mean(axis=1))


@pytest.mark.slow
def test_true_and_false_color(inspect, cubes, viewer):
    user = inspect(*cubes)
    tab = user.widget.color
    user.open_tab(tab)

    def check(function, **options):
        user.wait()
        assert len(viewer.layers) == 4
        for layer, cube in zip(user.widget.display.color.layers, cubes, strict=True):
            expected = 255 * np.asarray(function(cube, **options))
            np.testing.assert_allclose(layer.data, expected, atol=0.51)
        user.run_copied_call()
        repeated = 255 * np.asarray(viewer.layers[-1].data)
        np.testing.assert_allclose(user.widget.display.color.layers[1].data, repeated, atol=0.51)
        del viewer.layers[4:]

    tab.illuminant.setCurrentIndex(tab.illuminant.findData("A"))
    tab.observer.setCurrentIndex(1)
    user.qtbot.keyClick(tab.exposure, Qt.Key.Key_PageUp)
    check(cqm.to_srgb, illuminant="A", observer="1964", exposure=2)

    tab.exposure.setValue(0)
    tab.mode.setCurrentIndex(1)
    user.wait()
    user.drag_on_plot(tab.plot, 660, 640, 620, 600)
    check(cqm.to_false_color, wavelengths=(600, 550, 440), stretch_like=cubes[0])

    viewer.layers["processed"].translate = (0, 7, 8)
    assert tuple(user.widget.display.color.layers[1].translate) == (7, 8)
    del viewer.layers[1::2]
    user.wait()
    assert not user.widget.color_box.isChecked()


def test_an_infrared_cube_gets_false_color_and_a_large_one_levels(inspect, pair, small_pyramids):
    user = inspect(cqm.as_cube(pair[0], wavelengths=(1000, 2500), name="swir"))
    tab = user.widget.color
    assert not tab.is_true_color
    assert "swir covers 1000-2500 nm" in tab.note.text()
    user.widget.color_box.click()
    user.wait()
    (layer,) = user.widget.display.color.layers
    assert (layer.data.shapes[:2], tuple(layer.scale)) == (((40, 60, 3), (20, 30, 3)), (1, 1))


@pytest.mark.slow
def test_side_by_side_and_back(inspect, cubes, pair, viewer):
    user = inspect(*cubes, cqm.compare(*cubes, ["mae", "sam"]))
    widget, grid = user.widget, viewer.canvas.grid

    def showing():
        return [layer.name for layer in viewer.layers if layer.visible]

    viewer.layers.move(0, 2)
    before = list(viewer.layers), showing(), grid.model_dump()
    user.toggle(widget.grid_box)
    assert grid.enabled
    assert showing() == [
        "original: D65 color",
        "processed: D65 color",
        "MAE: processed",
    ]
    user.hover(20, 31, cell=grid.position(viewer.layers.index("MAE: processed"), viewer.layers))
    assert_draws(widget.spectra.plot, NM, *(values[:, 20, 31] for values in pair))

    user.qtbot.keyClick(widget.map, Qt.Key.Key_Down)
    widget.color_box.click()
    user.wait()
    assert showing() == ["original", "processed", "SAM: processed"]
    user.qtbot.keyClick(widget.map, Qt.Key.Key_Up)
    user.wait()
    user.toggle(widget.grid_box)
    assert (list(viewer.layers), showing(), grid.model_dump()) == before
    assert not any(layer.name_overlay.visible for layer in viewer.layers)


@pytest.mark.parametrize("path", ["envi/ang2017*.hdr", "other/enmap_*.tif"])
def test_real_cubes_of_many_bands(inspect, data_folder, path):
    cube = cqm.open_cube(next((data_folder / "cubes").glob(path)))
    user = inspect(cube)
    user.hover(4, 5)
    stored = np.asarray(cube.data[:, 4, 5], float)
    expected = np.where(cube.good_bands & (stored != cube.nodata), stored, np.nan)
    order = np.argsort(cube.wavelengths, kind="stable")
    assert_draws(user.widget.spectra.plot, cube.wavelengths[order], expected[order])


def test_lab_of_the_pointer_and_of_named_regions(inspect, cubes, pair, viewer, save_as, tmp_path):
    user = inspect(*cubes)
    marked = np.zeros((40, 60), int)
    marked[28:33, 43:48] = 1
    viewer.add_labels(marked)
    user.open_tab(user.widget.lab)
    user.widget.spectra.point_at((10, 15))
    user.wait()
    user.widget.spectra.places.rename(0, "blot")
    user.wait()
    path = save_as(tmp_path / "colors.csv")
    user.press(user.widget.export_button)
    table = pd.read_csv(path)
    assert table["place"].tolist() == ["blot", "blot", "Pointer", "Pointer"]
    expected = [cqm.to_lab(cube)[10, 15].compute() for cube in cubes]
    np.testing.assert_allclose(table[["L*", "a*", "b*"]][2:], expected, atol=1e-3)
    means = [
        cqm.as_cube(
            v[:, marked > 0].mean(axis=1)[:, None, None],
            band_axis=0,
            wavelengths=NM,
            data_range=65535,
        )
        for v in pair
    ]
    wanted = cqm.delta_e(*means).score, cqm.delta_e(*cubes).map[10, 15]
    np.testing.assert_allclose(table["ΔE"][1::2], wanted, atol=1e-3)
    swatch = user.widget.lab.table.item(2, 0).background().color().getRgb()[:3]
    np.testing.assert_allclose(swatch, 255 * cqm.to_srgb(cubes[0])[10, 15].compute(), atol=1)


def test_the_lights_tab_names_the_worst_light_for_the_metamers(inspect):
    user = inspect()
    tab, workspace = user.widget.lights, user.widget.workspace
    user.open_tab(tab)
    user.press(tab.sample_button)
    expected = cqm.compare_illuminants(workspace.reference, workspace.test)
    pd.testing.assert_frame_equal(tab.frame(), expected.to_frame())
    assert expected["D65"].score < 0.1 < 1 < expected[expected.worst].score
    assert f"The worst light is {expected.worst}" in tab.note.text()
    assert workspace.picked.result.score == expected[expected.worst].score
