"""Arrays, layers and other libraries' images as cubes."""

import dask.array as da
import numpy as np
import pytest
import spectral
from napari.components import ViewerModel
from napari.layers import Image, Points
from npe2 import PluginManager

import napari_cqm as cqm
from napari_cqm.viewer.layer_data import cube_data
from tests.io.files import WAVELENGTHS, assert_values, noise, ramp, with_warnings, write_envi

VALUES = noise((6, 20, 30))
BANDS_LAST = VALUES.transpose(1, 2, 0)
PICTURE = noise((20, 30, 4), "u1")


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_band_axis(wrap):
    with pytest.warns(cqm.CqmWarning, match="band_axis=-1"):
        assert cqm.as_cube(wrap(BANDS_LAST)).shape == (20, 30, 6)
    assert cqm.as_cube(wrap(BANDS_LAST), band_axis=0).shape == (20, 30, 6)
    assert_values(cqm.as_cube(wrap(BANDS_LAST), band_axis=-1), VALUES)
    assert_values(cqm.as_cube(wrap(VALUES[0])), VALUES[:1])
    assert_values(cqm.as_cube(wrap(VALUES[None])), VALUES)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (VALUES, {"band_axis": 3}, "must be 0, 1, 2 or -1"),
        (VALUES, {"band_axis": "last"}, "must be 0, 1, 2 or -1"),
        (VALUES, {"rgb": True}, "not RGB"),
        (VALUES * 1j, {}, "real numbers"),
        (np.ones(5), {}, "two or three axes"),
        (np.ones((2, 2, 2, 2)), {}, "two or three axes"),
        (None, {}, "not None"),
        ({"a": 1}, {}, "not a dict"),
        ([[1, 2], [3]], {}, "cannot be made into an array"),
        ("missing.hdr", {}, "does not exist"),
    ],
)
def test_bad_input(data, options, cause):
    with pytest.raises(cqm.CqmError, match=cause):
        cqm.as_cube(data, **options)


@pytest.mark.parametrize("wrap", [np.ma.array, da.from_array])
def test_masked_values_become_nan(wrap):
    cube = cqm.as_cube(wrap(np.ma.masked_less(VALUES, 9)))
    assert_values(cube, np.where(VALUES < 9, np.nan, VALUES).astype("f4"))


def test_rgb():
    picture = cqm.as_cube(PICTURE[..., :3])
    assert (picture.rgb, picture.data_range) == (True, 255)
    assert not cqm.as_cube(picture, rgb=False).rgb
    assert not cqm.as_cube(PICTURE[..., :3], band_axis=-1, wavelengths=[600, 700, 800]).rgb
    assert_values(cqm.as_cube(PICTURE, rgb=True), PICTURE.transpose(2, 0, 1)[:3])
    deep = cqm.as_cube(cqm.as_cube(VALUES[:3]), rgb=True)
    assert (deep.rgb, deep.data_range) == (True, 65535)


@pytest.mark.parametrize("values", [VALUES, VALUES[0], PICTURE[..., :3]])
def test_our_layers_give_back_their_cube(values):
    cube = cqm.as_cube(values, nodata=7)
    data, options, _ = cube_data(cube)
    layer = Image(data, **options)
    assert cqm.as_cube(layer) is cube
    layer.name, layer.data = "flipped", data[::-1]
    flipped = cqm.as_cube(layer)
    assert_values(flipped, np.flip(cube.source.read(), 0 if cube.shape[0] == 6 else 1))
    assert (flipped.name, flipped.nodata, flipped.rgb) == ("flipped", 7, cube.rgb)


@pytest.mark.parametrize(
    "metadata",
    [
        {"wavelength": WAVELENGTHS},
        {"Wavelengths": np.array(WAVELENGTHS) / 1000, "wavelength units": "Micrometers"},
        {"header": {"wavelength": [str(each) for each in WAVELENGTHS]}, 3: object()},
        {"wav": "{450, 500, 550, 600, 650, 700}"},
    ],
)
def test_other_plugins_layers(metadata):
    cube = cqm.as_cube(Image(BANDS_LAST, metadata=metadata))
    assert_values(cube, VALUES)
    assert cube.wavelengths.tolist() == WAVELENGTHS


def test_other_kinds_of_layer():
    assert_values(cqm.as_cube(Image([VALUES, VALUES[:, ::2, ::2]], multiscale=True)), VALUES)
    with pytest.warns(cqm.CqmWarning, match="dropped as alpha"):
        picture = cqm.as_cube(Image(PICTURE, rgb=True))
    assert cqm.as_cube(Image(PICTURE, rgb=True), rgb=False).shape[0] == 4
    assert picture.rgb
    assert_values(picture, PICTURE.transpose(2, 0, 1)[:3])
    with pytest.raises(cqm.CqmError, match="Points layer"):
        cqm.as_cube(Points())


def test_spectral_images(tmp_path):
    header = write_envi(
        tmp_path, data=ramp().astype(">i2").tobytes(), byte_order="1", data_ignore_value="1001"
    )
    image = spectral.open_image(str(header))
    with image.fid:
        cube = cqm.as_cube(image)
        assert_values(cube, ramp())
        assert (cube.wavelengths.tolist(), cube.data_range) == (WAVELENGTHS, 10000)
        part = spectral.io.spyfile.SubImage(image, (0, 3), (0, 4))
        for other, width in [(image.load(), 5), (image.load(scale=False), 5), (part, 4)]:
            cube = cqm.as_cube(other)
            values = np.asarray(cube)
            np.testing.assert_allclose(
                values / cube.data_range, ramp()[:, : width - 1, :width] / 10000, rtol=1e-6
            )
            assert values[0, 0, 1] == cube.nodata


def test_a_layer_or_a_cubes_data_keeps_every_rule_for_missing_data():
    cube = cqm.as_cube(VALUES, nodata=[7, 8])
    data, options, _ = cube_data(cube)
    assert cqm.as_cube(Image(data, **options)) is cube
    for again in (cube.data, Image(data, metadata={"nodata": 7})):
        found = cqm.mae(again, VALUES).details["invalid_voxels"]
        assert found == np.isin(VALUES, [7, 8]).sum()


@pytest.mark.parametrize(
    ("name", "lost"),
    [
        ("tiff-alpha-as-band/ref.tif", "no-data value"),
        ("imagej-signed/resaved.tif", "calibration"),
        ("tiff-min-is-white/a.tif", "calibration"),
    ],
)
def test_what_naparis_own_reader_misses_is_said(data_folder, name, lost):
    PluginManager.instance().discover()
    (layer,) = ViewerModel().open(data_folder / "misread" / name, plugin="napari")
    assert lost in with_warnings(cqm.as_cube, layer)[1]
