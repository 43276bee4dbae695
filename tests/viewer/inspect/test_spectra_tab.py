import gc
import threading
import weakref
from xml.etree import ElementTree

import imageio.v3 as iio
import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import (
    QApplication,
    QCheckBox,
    QComboBox,
    QDoubleSpinBox,
    QPushButton,
    QScrollArea,
    QSlider,
)

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from tests.viewer.inspect.driving import LEFT, assert_draws

NM = np.arange(400, 701, 10)


def test_hovering_plots_both_spectra_their_difference_and_the_maps(inspect, cubes, pair, viewer):
    result = cqm.mae(*cubes)
    user = inspect(*cubes, result)
    tab, (reference, test) = user.widget.spectra, (values[:, 30, 45] for values in pair)
    for cube in cubes:
        cube.source.forget()
    user.widget.spectra.point_at((3, 3))
    user.wait()
    for cube in cubes:
        assert cube.source.regions == [(slice(0, 31), slice(3, 4), slice(3, 4))]
        assert threading.main_thread() not in cube.source.threads

    viewer.dims.set_point(0, 20)
    user.hover(30, 45)
    assert_draws(tab.plot, NM, reference, test)
    assert_draws(tab.difference, NM, test.astype(float) - reference)
    assert [entry.name for entry in tab.where.entries] == ["y 30, x 45 at 600 nm"]
    assert float(tab.legend.entries[0].value) == reference[20]
    assert tab.map_values.entries[0][:2] == ("MAE", f"{result.map[30, 45]:.5g}")
    np.testing.assert_array_equal(user.run_copied_call()["spectrum_2"]["y 30, x 45"], test)

    user.hover(-1.5, 45)
    assert_draws(tab.plot, NM, reference, test)


def test_only_the_pairs_own_maps_are_read_and_the_one_on_show_leads(inspect, cubes, pair, viewer):
    third = cqm.as_cube(pair[1] / 2, wavelengths=(400, 700), data_range=65535, name="third")
    user = inspect(*cubes, third, cqm.compare(*cubes, ["mae", "sam"]))
    widget, tab = user.widget, user.widget.spectra
    user.qtbot.keyClick(widget.map, Qt.Key.Key_Down)
    user.hover(30, 45)
    assert [entry.name.split()[0] for entry in tab.map_values.entries] == ["SAM", "MAE"]
    widget.workspace.choose(test=viewer.layers["third"])
    user.open_tab(widget.damage)
    assert (tab.map_values.entries, widget.map.count(), widget.damage.bins) == ([], 0, None)
    assert not widget.spots.isEnabled()


def test_stale_requests_are_dropped(inspect, cubes, pair):
    user, source = inspect(cubes[0]), cubes[0].source
    source.forget()
    source.gate.clear()
    try:
        for x in range(5, 55, 10):
            user.move(10, x)
    finally:
        source.gate.set()
    user.wait()
    assert [x.start for bands, _, x in source.regions if bands == slice(0, 31)] == [5, 45]
    assert_draws(user.widget.spectra.plot, NM, pair[0][:, 10, 45])


def test_a_click_pins_and_a_drag_or_a_tool_does_not(inspect, cubes, pair, viewer, qtbot):
    user = inspect(cubes[0])
    tab, places = user.widget.spectra, user.widget.spectra.places
    user.click(5, 6)
    user.click(20, 30)
    user.click(33, 50)
    user.click(33, 50)
    user.drag((10, 10), (12, 14))
    user.hover(7, 7)
    assert_draws(tab.plot, NM, *(pair[0][:, y, x] for y, x in ((5, 6), (20, 30), (7, 7))))
    marks = [mark[:2] for mark in places.marks.overlay.rings]
    np.testing.assert_allclose(marks, [(5, 6), (20, 30)], atol=0.3)
    assert list(user.run_copied_call()["pins"]) == ["wavelength", "y 5, x 6", "y 20, x 30"]

    second = places.list.visualItemRect(places.list.item(1)).center()
    qtbot.mouseClick(places.list.viewport(), LEFT, pos=second)
    assert_draws(tab.plot, NM, pair[0][:, 20, 30], pair[0][:, 7, 7])
    qtbot.keyClick(places.list, Qt.Key.Key_Delete)
    user.wait()
    assert [place.reading.title for place in places.all] == ["Pin 1 (y 5, x 6)"]
    user.press(places.clear_button)

    points = viewer.add_points(ndim=3)
    points.mode = "add"
    user.click(11, 12)
    user.click(25, 40)
    assert [place.reading.name for place in places.all] == ["Point 1", "Point 2"]
    assert_draws(tab.plot, NM, *(pair[0][:, y, x] for y, x in ((11, 12), (25, 40), (7, 7))))


def test_rings_show_on_the_canvas_and_leave_with_the_widget(inspect, cubes, viewer, dock):
    def colored_pixels():
        return (np.ptp(viewer.screenshot(flash=False)[..., :3], axis=-1) > 60).sum()

    user = inspect(cubes[0])
    assert colored_pixels() == 0
    user.click(20, 30)
    assert colored_pixels() > 30
    other = dock("Distort")
    assert colored_pixels() == 0
    other.header.pages.buttons["Inspect"].click()
    assert colored_pixels() > 30
    viewer.window.remove_dock_widget(user.widget)
    assert colored_pixels() == 0


def test_regions_give_their_mean_and_spread_and_follow_edits(inspect, cubes, pair, viewer):
    user = inspect(*cubes)
    tab = user.widget.spectra

    def check(rows, columns):
        user.wait()
        boxes = [values[:, rows, columns].astype(float) for values in pair]
        means = [box.mean(axis=(1, 2)) for box in boxes]
        assert_draws(tab.plot, NM, *means)
        assert_draws(tab.difference, NM, means[1] - means[0])
        np.testing.assert_allclose(tab.plot.curves[1].spread, boxes[1].std(axis=(1, 2)))
        return means

    shapes = viewer.add_shapes()
    shapes.mode = "add_rectangle"
    user.drag((4.5, 9.5), (14.5, 29.5))
    means = check(slice(5, 15), slice(10, 30))
    assert tab.places.all[0].reading.title == "Shape 1 (200 pixels)"
    np.testing.assert_allclose(user.run_copied_call()["places_2"]["region 1 mean"], means[1])

    marked = np.zeros((40, 60), np.uint8)
    marked[20:30, 40:50] = 3
    labels = viewer.add_labels(marked)
    check(slice(20, 30), slice(40, 50))
    labels.data_setitem(tuple(np.mgrid[30:35, 40:50].reshape(2, -1)), 3)
    check(slice(20, 35), slice(40, 50))
    labels.undo()
    check(slice(20, 30), slice(40, 50))
    labels.translate = (-10, 0)
    check(slice(10, 20), slice(40, 50))


def test_gaps_and_uneven_bands_with_the_marker_and_the_slider(inspect, pair, viewer):
    values, nm = pair[0][:6].copy(), np.array([900, 700, 660, 520, 450, 440])
    values[1, 8, 9] = -1
    cube = cqm.as_cube(values, wavelengths=nm, nodata=-1)
    user = inspect(replace_cube(cube, good_bands=nm != 520))
    plot, caption = user.widget.spectra.plot, viewer.canvas.overlays.text
    viewer.layers[0].scale = (5, 1, 1)
    user.hover(8, 9)
    assert_draws(plot, nm[::-1], np.where(np.isin(nm, (700, 520)), np.nan, values[:, 8, 9])[::-1])
    dots = next(item for item in plot.getPlotItem().items if hasattr(item, "pointsAt"))
    assert dots.getData()[0].tolist() == [660, 900]

    viewer.dims.set_current_step(0, 3)
    assert (plot.marker.value(), caption.text) == (520, "520 nm (bad band 3)")
    user.drag_on_plot(plot, 520, 560, 600, 690)
    assert (viewer.dims.current_step[0], plot.marker.value()) == (1, 700)
    assert caption.visible
    assert caption.text == "700 nm (band 1)"
    user.drag_on_plot(plot, 860)
    assert viewer.dims.current_step[0] == 0


def test_layers_of_others_that_are_moved_renamed_and_removed(inspect, pair, viewer):
    reference = viewer.add_image(pair[0], name="a")
    test = viewer.add_image(pair[1], name="b")
    third = viewer.add_image(pair[0][:, ::2, ::2] / 2, name="c & d", scale=(1, 2, 2))
    viewer.add_image(np.zeros((2, 31, 40, 60)), name="four axes")
    user = inspect()
    widget, tab, bands = user.widget, user.widget.spectra, np.arange(31)
    assert (widget.workspace.reference, widget.workspace.test) == (reference, test)
    widget.header.more_button.menu().aboutToShow.emit()
    widget.header.more_button.menu().actions()[-1].trigger()
    user.hover(10, 20)
    assert_draws(tab.plot, bands, pair[0][:, 10, 20], pair[1][:, 10, 20], pair[0][:, 10, 20] / 2)
    viewer.layers.remove(third)

    test.translate = (0, 2, 0)
    user.wait()
    assert_draws(tab.plot, bands, pair[0][:, 10, 20], pair[1][:, 8, 20])
    test.translate = (0, 0, 70)
    viewer.fit_to_view()
    user.hover(5, 77)
    assert_draws(tab.plot, bands, pair[0][:, 5, 7], pair[1][:, 5, 7])

    test.name = "<b>bold</b>"
    user.press(widget.header.wavelengths.set_button)
    assert tab.legend.entries[1].name == "<b>bold</b>"
    assert "&lt;b&gt;" in tab.legend.toolTip()
    assert_draws(tab.plot, NM, pair[0][:, 5, 7], pair[1][:, 5, 7])
    user.click(6, 8)
    viewer.layers.remove(test)
    user.wait()
    assert tab.difference.isHidden()
    assert_draws(tab.plot, NM, pair[0][:, 6, 8])
    viewer.layers.clear()
    user.wait()
    assert_draws(tab.plot, NM)
    assert tab.hint.text().startswith("Open a cube")
    assert widget.status.text == ""


def test_exports(inspect, cubes, pair, viewer, save_as, tmp_path):
    user = inspect(*cubes)
    widget = user.widget
    user.press(widget.export_button)
    assert "nothing to save" in widget.status.text
    viewer.layers[1].name = "<i>&"
    user.click(30, 45)
    path = save_as(tmp_path / "curves.csv")
    user.press(widget.export_button)
    table = pd.read_csv(path)
    assert table["wavelength (nm)"].tolist() == NM.tolist()
    np.testing.assert_allclose(table["Pin 1 (y 30, x 45): <i>&"], pair[1][:, 30, 45])
    difference = table["Pin 1 (y 30, x 45): <i>& minus original"]
    np.testing.assert_allclose(difference, pair[1][:, 30, 45].astype(float) - pair[0][:, 30, 45])

    path = save_as(tmp_path / "plot.svg")
    user.press(widget.save_button)
    texts = {text.strip() for text in ElementTree.parse(path).getroot().itertext()}
    assert {"<i>&", "Pin 1 (y 30, x 45)", "Difference"} <= texts

    for theme, is_bright in (("dark", False), ("light", True)):
        viewer.theme = theme
        path = save_as(tmp_path / f"{theme}.png")
        user.press(widget.save_button)
        picture = iio.imread(path)[..., :3]
        assert (np.median(picture) > 128) == is_bright
        pin_color = list(bytes.fromhex(widget.spectra.plot.color(2)[1:]))
        assert (picture[len(picture) // 4 :] == pin_color).all(axis=-1).sum() > 500

    save_as(tmp_path / "missing" / "plot.png")
    user.press(widget.save_button)
    assert widget.status.text.startswith("Cannot write")


def test_a_file_that_goes_missing_gives_a_message(inspect, cubes, tmp_path):
    cqm.save_cube(cubes[0], tmp_path / "cube.hdr")
    cube = cqm.open_cube(tmp_path / "cube.hdr")
    user = inspect(cube)
    cube.source.paths[0].rename(tmp_path / "elsewhere")
    try:
        user.widget.spectra.point_at((3, 3))
        user.wait()
    finally:
        (tmp_path / "elsewhere").rename(cube.source.paths[0])
    assert user.widget.status.text.startswith("Cannot read")
    user.hover(5, 5)
    assert user.widget.status.text == ""


def test_it_fits_has_tooltips_and_lets_go_when_closed(inspect, cubes, viewer):
    cqm.show([*cubes, cqm.mae(*cubes)], viewer)
    labels = viewer.add_labels(np.arange(2400).reshape(40, 60) % 5)
    emitters = [
        viewer.dims.events.point,
        viewer.events.theme,
        viewer.layers.events.inserted,
        viewer.layers.events.removing,
        viewer.layers.selection.events.active,
        viewer.layers[0].events.scale,
        viewer.layers[2].events.visible,
        labels.events.paint,
    ]

    def callbacks():
        lists = viewer.mouse_move_callbacks, viewer.mouse_drag_callbacks, viewer.scene.overlays
        return [len(emitter.callbacks) for emitter in emitters], list(map(len, lists))

    before = callbacks()
    user = inspect()
    widget = user.widget
    user.hover(5, 5)
    for index in range(4):
        user.open_tab(widget.tabs.widget(index))
        area = widget.tabs.currentWidget().findChild(QScrollArea)
        assert area.horizontalScrollBar().maximum() == area.verticalScrollBar().maximum() == 0
    assert widget.width() <= 380
    kinds = QPushButton, QCheckBox, QComboBox, QDoubleSpinBox, QSlider
    controls = [control for kind in kinds for control in widget.findChildren(kind)]
    assert all(c.toolTip() for c in controls if c.parent() is not widget.tabs.tabBar())

    viewer.window.remove_dock_widget(widget)
    assert callbacks() == before
    assert not viewer.canvas.overlays.text.visible
    reference = weakref.ref(widget.subjects.overlay)
    widget.deleteLater()
    del user, widget, controls, area
    # The first round deletes the widget, and the second Qt's hold on its Python slots.
    for _ in range(2):
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        QApplication.processEvents()
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("shape", [(40, 60), (40, 60, 3)])
def test_plain_pictures_work(inspect, viewer, shape):
    values = np.random.default_rng(1).integers(0, 255, shape, np.uint8)
    viewer.add_image(values)
    user = inspect()
    user.hover(4, 5)
    expected = np.atleast_1d(values[4, 5])
    assert_draws(user.widget.spectra.plot, np.arange(len(expected)), expected)
    user.toggle(user.widget.grid_box)
    assert len(viewer.layers) == 1
    user.widget.color_box.click()
    user.wait()
    assert len(viewer.layers) == 2
    assert user.widget.workspace.test is None
    assert user.widget.status.text == ""
