"""File > Save."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.layers import Image
from npe2 import DynamicPlugin, PluginManager
from qtpy.QtWidgets import QApplication, QProgressDialog

import napari_cqm as cqm
from napari_cqm.viewer.layer_data import cube_data, map_data, picture_data, volume_data
from napari_cqm.viewer.writer import write_image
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


@pytest.fixture(params=["first", "last"])
def either_order(request, monkeypatch):
    """Our writer before or after the others, as different installs have it."""
    index = PluginManager.instance()._contrib
    ours_last = sorted(index._writers, key=lambda row: row[-1].plugin_name == "napari-cqm")
    monkeypatch.setattr(
        index, "_writers", ours_last if request.param == "last" else ours_last[::-1]
    )


@pytest.mark.usefixtures("either_order")
@pytest.mark.parametrize("name", ["a.tif", "a.tiff", "a.ome.tif", "a"])
@pytest.mark.parametrize("shape", [(2, 5, 8, 9), (8, 9, 4), (2, 8, 9, 3), (5, 8, 9), (8, 9)])
def test_other_layers_are_saved_as_they_are_without_us(tmp_path, name, shape):
    layer = Image(noise(shape, "u1"), rgb=shape[-1] < 5)
    [path] = layer.save(str(tmp_path / name))
    np.testing.assert_array_equal(tifffile.imread(path), layer.data, strict=True)
    assert b"cqm" not in Path(path).read_bytes()


@pytest.mark.parametrize("suffix", [".zarr", ".hdr"])
def test_another_plugin_keeps_its_suffix_for_its_layers(tmp_path, suffix):
    with DynamicPlugin("other-plugin") as plugin:

        @plugin.contribute.writer(filename_extensions=[suffix], layer_types=["image+", "labels*"])
        def write(path, layers):
            return [f"{len(layers)} layer of {layers[0][0].shape}"]

        plugin.plugin_manager._contrib.reindex(plugin.manifest)
        path = str(tmp_path / f"a{suffix}")
        assert Image(ramp()).save(path) == [f"1 layer of {ramp().shape}"]
        assert Image(ramp(), metadata={"wavelengths": WAVELENGTHS}).save(path) == [path]
    assert cqm.open_cube(path).wavelengths.tolist() == WAVELENGTHS


def test_alpha_is_never_dropped_in_silence(tmp_path):
    with pytest.raises(cqm.CqmError, match="alpha channel"):
        write_image(str(tmp_path / "a.hdr"), noise((8, 9, 4), "u1"), {"rgb": True})


def test_a_name_without_a_suffix_saves_a_cube_as_envi(tmp_path):
    layer = layer_of(cube_data(cqm.as_cube(ramp(), wavelengths=WAVELENGTHS)))
    assert layer.save(str(tmp_path / "x"), plugin="napari-cqm") == [str(tmp_path / "x.hdr")]
    assert (tmp_path / "x.hdr").read_text().startswith("ENVI")
    assert_values(cqm.open_cube(tmp_path / "x.hdr"), ramp())
