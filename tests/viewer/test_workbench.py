"""What the pages share: the panel, the header, and the Open and Save buttons."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from npe2 import PluginManifest
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QFileDialog,
    QScrollArea,
    QSlider,
)

import napari_cqm as cqm
from napari_cqm.viewer import panel as pages
from napari_cqm.viewer.widgets.base import DOCK_WIDTH
from tests.cubes import noisy_pair

NAMES = [page.name for page in pages.PAGES]


@pytest.fixture
def pair(viewer):
    cubes = [
        cqm.as_cube(values, wavelengths=(400, 700), name=name)
        for values, name in zip(noisy_pair((6, 20, 30)), ("a", "b: <c>"), strict=True)
    ]
    return cqm.show(cubes, viewer)


def on_show(viewer):
    return [name for name, widget in viewer.window.dock_widgets.items() if widget.isVisible()]


def test_every_menu_entry_is_a_page():
    manifest = PluginManifest.from_file(Path(cqm.__file__).parent / "napari.yaml")
    assert {widget.display_name for widget in manifest.contributions.widgets} <= set(NAMES)


def test_all_pages_share_one_panel_that_fits_a_laptop(viewer, dock, pair, wait_idle):
    window = viewer.window._qt_window
    size = window.size()
    for name in NAMES:
        widget = dock(name)
        wait_idle(widget)
        assert on_show(viewer) == [f"{name} (napari-cqm)"]
        assert (window.size(), widget.width()) == (size, DOCK_WIDTH)
        assert widget.height() > 650
        for area in widget.findChildren(QScrollArea):
            assert not area.isVisible() or area.horizontalScrollBar().maximum() == 0, name
            assert not area.findChildren(QScrollArea)
        assert widget.header.height() < 4 * 30
        assert widget.layout().minimumSize().width() <= DOCK_WIDTH
    widget.header.pages.buttons["Inspect"].click()
    assert on_show(viewer) == ["Inspect (napari-cqm)"]


def test_every_page_is_within_two_clicks(viewer, dock, choose):
    bar = dock("Start").header.pages
    assert list(bar.buttons) == ["Start", "Compare", "Inspect", "Appearance"]
    for button in (bar.file_button, *bar.buttons.values(), bar.more_button):
        assert button.width() > button.fontMetrics().horizontalAdvance(button.text())
    choose(bar.more_button, "Evaluate")
    assert on_show(viewer) == ["Evaluate (napari-cqm)"]
    entries = {entry.text() for entry in bar.more_button.menu().actions()}
    assert entries >= set(NAMES) - set(bar.buttons)


def test_the_wheel_changes_no_choice(dock, pair, wait_idle):
    widget = dock("Appearance")
    wait_idle(widget)
    before = widget.controls.setting, widget.workspace.reference, widget.ruler.steps.value()
    for control in widget.findChildren((QComboBox, QSlider, QAbstractSpinBox)):
        place, none = QPointF(5, 5), Qt.KeyboardModifier.NoModifier
        turn = (
            QPoint(),
            QPoint(0, -120),
            Qt.MouseButton.NoButton,
            none,
            Qt.ScrollPhase.NoScrollPhase,
        )
        QApplication.sendEvent(
            control, QWheelEvent(place, control.mapToGlobal(place), *turn, False)
        )
    assert (
        widget.controls.setting,
        widget.workspace.reference,
        widget.ruler.steps.value(),
    ) == before


def test_the_empty_workbench_opens_the_sample_pair(dock, wait_idle):
    widget = dock("Inspect")
    widget.header.files.notice.buttons["Sample"].click()
    wait_idle(widget)
    workspace = widget.workspace
    assert (workspace.reference.name, workspace.test.name) == ("still_life", "still_life_pca2")
    assert not widget.header.files.notice.text
    assert widget.viewer.canvas.grid.enabled
    assert [layer.name for layer in widget.viewer.layers if layer.visible] == [
        "still_life: D65 color",
        "still_life_pca2: D65 color",
    ]


def test_open_tells_cubes_from_band_images_and_moves_the_slider(
    viewer, dock, wait_idle, tmp_path, monkeypatch
):
    values = np.random.default_rng(0).integers(0, 255, (30, 8, 9), np.uint8)
    cqm.save_cube(values, tmp_path / "one.hdr")
    cqm.save_cube(values, tmp_path / "two.tif")
    for band in range(3):
        iio.imwrite(tmp_path / f"band_{band}.png", values[band])
    widget = dock("Compare")
    for pattern in ("[ot]*", "band_*"):
        paths = sorted(map(str, tmp_path.glob(pattern)))
        monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_, paths=paths: (paths, ""))
        widget.header.files.ask_for_files()
        wait_idle(widget)
    assert [layer.data.shape[0] for layer in viewer.layers] == [30, 30, 3]
    assert (widget.workspace.test, viewer.dims.point[0]) == (viewer.layers[2], 1)


def test_a_cube_and_a_map_are_saved_whole(viewer, dock, pair, wait_idle, save_as, choose, tmp_path):
    widget = dock("Compare")
    files = widget.header.pages.file_button
    path = save_as(tmp_path / "cube.tif")
    choose(files, "Save b")
    wait_idle(widget)
    saved = cqm.open_cube(path)
    np.testing.assert_array_equal(saved, pair[1].data)
    assert saved.wavelengths[[0, -1]].tolist() == [400, 700]

    widget.measures.tick_only(["sam"])
    widget.run()
    wait_idle(widget)
    layer = viewer.layers[-1]
    for name in ("map.hdr", "map.png"):
        path = save_as(tmp_path / name)
        choose(files, "Save the map")
        wait_idle(widget)
        assert widget.status.text == f"Saved {path}"
    np.testing.assert_array_equal(cqm.open_cube(tmp_path / "map.hdr").data[0], layer.data)
    picture = iio.imread(path)[..., :3]
    worst = np.round(255 * layer.colormap.map(1.0)[0, :3])
    columns = np.flatnonzero((picture == worst).all(axis=-1).any(axis=0))
    # The worst color is in the map, and again in the bar to its right.
    assert columns.min() < 540 < columns.max()


def test_a_pair_from_naparis_own_reader_is_noticed_and_reopened(
    viewer, dock, wait_idle, data_folder
):
    paths = sorted((data_folder / "cubes/other").glob("OSBS_*.tif"))
    layers = viewer.open(list(map(str, paths)), plugin="napari")
    with pytest.warns(cqm.CqmWarning, match="missed its band axis.*open_cube"):
        cqm.sidm(*layers)
    widget = dock("Compare")
    notice = widget.header.files.notice
    assert "missed its band axis" in notice.text
    notice.buttons["Reopen with napari-cqm"].click()
    wait_idle(widget)
    assert not notice.text
    assert cqm.sidm(*layers).score == cqm.sidm(*paths).score == pytest.approx(0.35, abs=0.01)


def test_only_what_another_reader_missed_is_reported(viewer, dock, tmp_path):
    values = np.random.default_rng(0).integers(0, 255, (5, 40, 50), np.uint8)
    cqm.save_cube(cqm.as_cube(values, wavelengths=(400, 700), nodata=3), tmp_path / "cube.tif")
    iio.imwrite(tmp_path / "gray.png", values[0])
    iio.imwrite(tmp_path / "color.png", values[:3].transpose(1, 2, 0))
    notice = dock("Compare").header.files.notice
    for name in ("gray.png", "color.png"):
        cqm.as_cube(viewer.open(str(tmp_path / name), plugin="napari")[0])
    assert not notice.text
    (layer,) = viewer.open(str(tmp_path / "cube.tif"), plugin="napari")
    assert "missed its wavelengths and no-data value" in notice.text
    cqm.as_cube(layer, wavelengths=(400, 700), nodata=3)
    notice.buttons["Keep"].click()
    assert not notice.text
