"""File > Save."""

import numpy as np
import pytest
from napari.layers import Image
from qtpy.QtWidgets import QApplication, QProgressDialog

import napari_cqm as cqm
from napari_cqm.viewer.layer_data import cube_data, map_data, picture_data, volume_data
from napari_cqm.viewer.writing import write_image
from tests.io.files import WAVELENGTHS, assert_values, noise, ramp

# A viewer is what makes napari discover its plugins.
pytestmark = pytest.mark.usefixtures("viewer")


def layer_of(content):
    return Image(content.data, **content.options)


@pytest.mark.parametrize("suffix", [".hdr", ".zarr", ".tif"])
def test_a_layer_is_saved_with_its_facts(tmp_path, suffix):
    layer = layer_of(cube_data(cqm.as_cube(ramp(), wavelengths=WAVELENGTHS, nodata=7)))
    path = str(tmp_path / f"a{suffix}")
    for _ in range(2):
        assert layer.save(path, plugin="napari-cqm") == [path]
    cube = cqm.open_cube(path)
    assert_values(cube, ramp())
    assert (cube.wavelengths.tolist(), cube.nodata) == (WAVELENGTHS, 7)


def test_maps_and_volumes_keep_their_parameters(tmp_path):
    reference = cqm.as_cube(noise((6, 16, 17), "f4"), wavelengths=WAVELENGTHS, data_range=127)
    findings = {"map": noise((16, 17), "f4"), "volume": reference.data / 127}
    result = cqm.Result(
        "ssim3d", "3D-SSIM", 0.5, True, parameters={"data_range": 127}, test=reference, **findings
    )
    for name, content in [("map.tif", map_data(result)), ("volume.hdr", volume_data(result))]:
        layer_of(content).save(str(tmp_path / name), plugin="napari-cqm")
        cube = cqm.open_cube(tmp_path / name)
        np.testing.assert_array_equal(np.squeeze(cube), content.data)
        assert cube.metadata["history"][-1]["parameters"]["data_range"] == 127
    assert cube.wavelengths.tolist() == WAVELENGTHS


def test_pictures_and_other_plugins_layers(tmp_path):
    picture = noise((8, 9, 3), "u1")
    layer_of(picture_data(picture, "view")).save(str(tmp_path / "a.tif"), plugin="napari-cqm")
    assert cqm.open_cube(tmp_path / "a.tif").rgb
    Image([ramp(), ramp()[:, ::2, ::2]]).save(str(tmp_path / "b.hdr"), plugin="napari-cqm")
    assert_values(cqm.open_cube(tmp_path / "b.hdr"), ramp())


def test_only_what_napari_asked_about_is_replaced(tmp_path, caplog):
    (tmp_path / "a.img").write_text("mine")
    with pytest.raises(cqm.CqmError, match=r"a\.img exists"):
        write_image(str(tmp_path / "a.hdr"), ramp(), {})
    assert "a.img exists" in caplog.text


def test_cancel_leaves_nothing(tmp_path, small_tiles, monkeypatch):
    monkeypatch.setattr(QProgressDialog, "setValue", lambda dialog, _: dialog.canceled.emit())
    assert write_image(str(tmp_path / "a.hdr"), noise((6, 40, 50)), {}) == []
    assert not list(tmp_path.iterdir())
    assert QApplication.activeModalWidget() is None
