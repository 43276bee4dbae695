"""The Cube settings widget, in a real viewer."""

import numpy as np
import pytest
import scipy.io
from qtpy.QtWidgets import QFileDialog

import napari_cqm as cqm
from napari_cqm.viewer.layers import cube_of
from tests.io.files import WAVELENGTHS, assert_values, noise, ramp, write_envi

VALUES = noise((6, 8, 9))
BANDS_LAST = VALUES.transpose(1, 2, 0)


@pytest.fixture
def widget(dock):
    return dock("Cube settings")


@pytest.fixture
def press(widget, wait_idle):
    def press(control, **texts):
        for name, text in texts.items():
            widget.form.controls[name].value = text
        control.click()
        wait_idle(widget)
        return cube_of(widget.picker.layer)

    return press


@pytest.fixture
def open_file(widget, wait_idle, monkeypatch):
    def open_file(path):
        monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([str(path)], ""))
        widget.header.files.ask_for_files()
        wait_idle(widget)
        return cube_of(widget.picker.layer)

    return open_file


def repeated(widget):
    names = {"viewer": widget.viewer}
    exec(widget.python_call, names)
    return names["cube"]


def test_facts_are_corrected_and_cleared(widget, open_file, press, tmp_path):
    assert not widget.settings.isVisible()
    open_file(write_envi(tmp_path))
    assert (
        widget.form.controls["wavelengths"].native.text(),
        widget.form.controls["data_range"].native.text(),
    ) == ("450 to 700", "10000")
    assert not any(
        each.isVisible()
        for each in (
            widget.form.controls["band_axis"].native,
            widget.form.controls["variable"].native,
        )
    )
    cube = press(widget.apply_button, wavelengths="0,9-0,4 µm", data_range="4095", nodata="1000")
    assert cube.wavelengths.tolist() == [900, 800, 700, 600, 500, 400]
    assert (cube.data_range, cube.nodata) == (4095, 1000)
    assert repr(repeated(widget)) == repr(cube)
    cube = press(widget.apply_button, wavelengths="", nodata="")
    assert (cube.wavelengths, cube.data_range, cube.nodata) == (None, 4095, None)
    assert repr(repeated(widget)) == repr(cube)


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        ({"wavelengths": "400, 500, 600"}, "6 bands but 3 wavelengths"),
        ({"data_range": "lots"}, "plain number"),
        ({"data_range": "-1"}, "above 0"),
    ],
)
def test_a_slip_changes_nothing(viewer, widget, press, texts, cause):
    viewer.add_image(VALUES)
    cube = press(widget.apply_button, nodata="5", **texts)
    assert (widget.status.level, cube.nodata, widget.form.controls["nodata"].native.text()) == (
        "error",
        None,
        "5",
    )
    assert cause in widget.status.text


def test_several_no_data_values_are_taken_shown_and_cleared(widget, open_file, press, tmp_path):
    open_file(write_envi(tmp_path))
    cube = press(widget.apply_button, nodata="1000, 1001")
    assert cube.nodata_values == repeated(widget).nodata_values == (1000, 1001)
    assert widget.form.value("nodata").split() == ["1000", "1001"]
    assert cqm.spectra_at(cube, [(0, 0), (0, 1), (0, 2)]).iloc[0].isna().sum() == 2
    cube = press(widget.apply_button, nodata="")
    assert cube.nodata_values == ()
    assert_values(cube, ramp())


def test_picking_a_variable_and_its_band_axis(
    viewer, widget, open_file, press, wait_idle, tmp_path
):
    scipy.io.savemat(tmp_path / "a.mat", {f"v{n}": BANDS_LAST + n for n in range(5)})
    assert_values(open_file(tmp_path / "a.mat"), VALUES)
    assert (widget.status.level, widget.form.controls["variable"].native.count()) == ("warning", 5)
    widget.form.controls["variable"].native.setCurrentIndex(3)
    widget.form.controls["variable"].native.activated.emit(3)
    wait_idle(widget)
    (layer,) = viewer.layers
    assert layer.name == "a v3"
    np.testing.assert_array_equal(layer.data, VALUES + 3)
    widget.form.controls["band_axis"].native.setCurrentIndex(0)
    cube = press(widget.apply_button, wavelengths="400 to 750")
    assert_values(cube, BANDS_LAST + 3)
    assert cube.wavelengths[1] == 450
    assert_values(repeated(widget), BANDS_LAST + 3)


def test_a_wrong_axis_of_another_plugins_layer_can_be_undone(viewer, widget, press):
    layer = viewer.add_image(BANDS_LAST, scale=(2, 3, 1))
    for axis in (1, 2):
        widget.form.controls["band_axis"].native.setCurrentIndex(axis)
        cube = press(widget.apply_button)
    assert_values(cube, VALUES)
    assert layer.scale.tolist() == [1, 2, 3]
    assert (widget.picker.layer, widget.form.controls["band_axis"].native.currentText()) == (
        layer,
        "Last: 6 bands",
    )


def test_wavelengths_from_a_file(viewer, widget, press, tmp_path, monkeypatch):
    viewer.add_image(VALUES)
    path = tmp_path / "bands.csv"
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(path), ""))
    path.write_text("400\n700\n")
    press(widget.list_button)
    assert "lists 2 wavelengths" in widget.status.text
    path.write_text("nm\n450,5\n500\n550\n600\n650\n700\n")
    press(widget.list_button)
    assert press(widget.apply_button).wavelengths.tolist() == [450.5, *WAVELENGTHS[1:]]


def test_three_bands_become_a_picture_and_back(viewer, widget, press):
    viewer.add_image(VALUES[:3].astype("u1"), name="photo", scale=(1, 2, 2))
    viewer.add_points()
    for rgb in (True, False):
        widget.form.controls["rgb"].native.setChecked(rgb)
        cube = press(widget.apply_button)
        layer = viewer.layers[0]
        assert (layer.name, layer.rgb, cube.rgb, layer.scale[-1]) == ("photo", rgb, rgb, 2)
        assert_values(cube, VALUES[:3].astype("u1"))


def test_gains_are_applied_on_request(widget, open_file, press, tmp_path):
    open_file(write_envi(tmp_path, data_gain_values="{1, 2, 3, 4, 5, 6}"))
    assert "gains" in widget.status.text
    widget.form.controls["calibrate"].native.setChecked(True)
    cube = press(widget.apply_button)
    assert_values(cube, ramp(dtype="f4") * np.arange(1, 7, dtype="f4")[:, None, None])
    assert widget.form.controls["calibrate"].native.isChecked()
