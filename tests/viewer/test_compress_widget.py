import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import QPointF, Qt
from qtpy.QtTest import QTest

import napari_cqm as cqm
from napari_cqm.viewer.layers import cube_of, result_of

LEFT = Qt.MouseButton.LeftButton


@pytest.fixture(scope="module")
def scene():
    values = np.asarray(cqm.sample_cube().data[:, 90:150, 130:220])
    return cqm.as_cube(values, wavelengths=(400, 700), data_range=10000, name="scene")


@pytest.fixture
def page(viewer, dock, scene):
    cqm.show(scene, viewer)
    return dock("Compress")


@pytest.fixture
def press(page, wait_idle):
    def click(control, *place):
        QTest.mouseClick(control, LEFT, Qt.KeyboardModifier.NoModifier, *place)
        wait_idle(page)

    return click


def on_screen(plot, x, y):
    return plot.mapFromScene(plot.getViewBox().mapViewToScene(QPointF(x, y)))


def test_the_defaults_keep_a_color_difference_and_save_the_coded_bytes(
    page, press, viewer, scene, save_as, tmp_path
):
    assert not page.save_button.isEnabled()
    press(page.compress_button)
    assert 0.9 < result_of(viewer.layers[-1]).score <= 1
    path = save_as(tmp_path / "small.zarr")
    press(page.save_button)
    opened = cqm.open_cube(path)
    np.testing.assert_array_equal(opened, cube_of(page.workspace.test))
    assert (path / "c.0.0.0").stat().st_size == page.coded.metadata["bytes"]
    exec(page.python_call.replace("small.zarr", "again.zarr"), {"viewer": viewer})
    np.testing.assert_array_equal(cqm.open_cube(tmp_path / "again.zarr"), opened)


@pytest.mark.parametrize(("goal", "largest"), [("", 0), ("max_error", 7)])
def test_other_goals(page, press, scene, goal, largest):
    page.goal.setCurrentIndex(page.goal.findData(goal))
    page.amount.setText("7")
    press(page.compress_button)
    assert np.abs(np.asarray(page.coded) - np.asarray(scene)).max() == largest


def test_a_geotiff_with_a_limit_on_every_pixel(page, press, scene, save_as, tmp_path):
    for control, choice in (
        (page.goal, "keep max_error"),
        (page.percentile, 100),
        (page.file, ".tif"),
    ):
        control.setCurrentIndex(control.findData(choice))
    page.amount.setText("40")
    press(page.compress_button)
    errors = cqm.delta_e(scene, page.coded).map
    assert f"mean {errors.mean():.4g}, 99th percentile" in page.status.text
    assert f"worst {errors.max():.4g}" in page.status.text
    assert errors.max() <= 1
    path = save_as(tmp_path / "small.tif")
    press(page.save_button)
    assert 0 < cqm.pae(scene, path).score <= 40
    assert f"{path.stat().st_size:,} bytes" in page.status.text


@pytest.mark.slow
def test_curves_a_dragged_limit_and_a_clicked_point(page, press, viewer, qtbot, save_as, tmp_path):
    page.rates.setText("0,25 1")
    press(page.curves_button)
    qtbot.wait(100)
    plot, curves = page.curves.plot, page.result.curves("delta_e")
    rates, scores = curves["jpeg2000"]
    start, end = (on_screen(plot, -0.3, y) for y in (1, scores[0] * 0.8))
    QTest.mousePress(plot.viewport(), LEFT, pos=start)
    for place in (start + (end - start) / 2, end):
        qtbot.wait(30)
        QTest.mouseMove(plot.viewport(), place)
    QTest.mouseRelease(plot.viewport(), LEFT, pos=end)
    assert page.curves.limit.value == pytest.approx(scores[0] * 0.8, rel=0.05)
    assert "KLT + JPEG 2000" in page.curves.reading.text()

    press(page.compress_button)
    press(plot.viewport(), on_screen(plot, np.log10(rates[0]), scores[0]))
    assert cube_of(page.workspace.test).source is page.result.cubes["jpeg2000", 0.25].source
    assert result_of(viewer.layers[-1]).score == scores[0]
    assert len(viewer.layers) == 3

    save_as(tmp_path / "curves.csv")
    press(page.export_button)
    assert len(pd.read_csv(tmp_path / "curves.csv")) == 6
    viewer.layers.remove("scene")
    assert page.result is page.coded is None
