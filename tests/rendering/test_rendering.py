import dask.array as da
import imageio.v3 as iio
import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.color.cie import GRID, colour_science
from napari_cqm.rendering.pictures import render


@pytest.fixture
def wide():
    return np.random.default_rng(0).random((61, 33, 45))


@pytest.mark.parametrize("illuminant", ["D65", "A"])
@pytest.mark.parametrize("observer", ["1931 2", "1964 10"])
def test_true_color_agrees_with_colour_science(toys, illuminant, observer):
    colour = colour_science()
    cmfs = colour.MSDS_CMFS[f"CIE {observer} Degree Standard Observer"]
    lamp = colour.SDS_ILLUMINANTS[illuminant]
    lamp = colour.SpectralDistribution(np.interp(GRID, lamp.wavelengths, lamp.values), GRID)
    pixels = np.asarray(toys)[:, ::16, ::16].reshape(31, -1).T / 65535
    spectra = [np.interp(GRID, toys.wavelengths, pixel) for pixel in [np.ones(31), *pixels]]
    xyz = colour.msds_to_XYZ(np.array(spectra), cmfs, lamp, method="Integration", shape=cmfs.shape)
    wanted = colour.XYZ_to_sRGB(xyz[1:] / 100, colour.XYZ_to_xy(xyz[0]), "Bradford").clip(0, 1)
    picture = cqm.to_srgb(toys, illuminant=illuminant, observer=observer[:4])
    np.testing.assert_allclose(picture[::16, ::16].compute().reshape(-1, 3), wanted, atol=2e-3)


def test_it_is_lazy_and_reads_only_the_visible_bands(wide, counted, small_tiles):
    cube = counted(wide, wavelengths=(400, 1000), data_range=1)
    picture = cqm.to_srgb(cube)
    assert (picture.shape, picture.dtype) == ((33, 45, 3), "f4")
    assert not cube.source.reads.any()
    values = picture.compute()
    np.testing.assert_array_equal(cube.source.reads.max(axis=(1, 2)), cube.wavelengths <= 830)
    np.testing.assert_array_equal(render(cube).values, values)


def test_chunks_and_steps_change_nothing(wide, small_tiles):
    whole = cqm.to_srgb(cqm.as_cube(wide, wavelengths=(400, 1000))).compute()
    chunked = cqm.as_cube(da.from_array(wide, (25, 14, 31)), wavelengths=(400, 1000))
    np.testing.assert_allclose(cqm.to_srgb(chunked), whole, atol=1e-6)
    picture, label = render(chunked, step=4)
    np.testing.assert_allclose(picture, whole[::4, ::4], atol=1e-6)
    assert label == "true color, D65"


def test_exposure_scales_the_light(wide):
    cube, dimmed = (cqm.as_cube(wide, wavelengths=(400, 700), data_range=r) for r in (1, 4))
    np.testing.assert_allclose(cqm.to_srgb(dimmed, exposure=4), cqm.to_srgb(cube), atol=1e-6)


def test_an_rgb_picture_passes_through(data_folder):
    picture = iio.imread(data_folder / "reference" / "mandrill.png")[:64, :64]
    np.testing.assert_allclose(cqm.to_srgb(picture), picture / 255, atol=1e-7)
    assert render(cqm.as_cube(picture)).label == "sRGB"
    assert cqm.to_srgb(picture, exposure=2).mean().compute() > 1.2 * picture.mean() / 255


def test_gaps_are_bridged_and_empty_pixels_are_nan_or_black():
    values = np.full((31, 20, 20), 0.5)
    values[10:14, 0, 1] = values[:, 0, 2] = -1
    cube = cqm.as_cube(values, wavelengths=(400, 700), nodata=-1)
    picture = cqm.to_srgb(cube).compute()
    np.testing.assert_allclose(picture[0, 1], picture[0, 0], atol=1e-6)
    assert np.isnan(picture[0, 2]).all()
    assert not render(cube).values[0, 2].any()


@pytest.mark.parametrize(
    ("span", "options", "bands", "label"),
    [
        ((400, 1000), {"wavelengths": (861, 648, 550)}, [46, 25, 15], "860, 650, 550 nm"),
        ((500, 1100), {}, [36, 15, 5], "860, 650, 550 nm"),
        ((1500, 900), {}, [9, 30, 51], "1410, 1200, 990 nm"),
        (None, {}, [51, 30, 9], "bands 51, 30, 9"),
        (None, {"bands": (2, 2, 7)}, [2, 2, 7], "bands 2, 2, 7"),
    ],
)
def test_false_color_reads_three_bands_and_names_them(wide, counted, span, options, bands, label):
    cube = counted(wide, wavelengths=span)
    picture = render(cube, **options)
    assert picture.label == f"false color: {label}"
    assert set(np.flatnonzero(cube.source.reads.any(axis=(1, 2)))) == set(bands)
    channels = np.moveaxis(wide[bands], 0, -1)
    low, high = np.percentile(channels, (1, 99), axis=(0, 1))
    wanted = ((channels - low) / (high - low)).clip(0, 1)
    np.testing.assert_allclose(picture.values, wanted, atol=1e-6)


def test_a_flat_single_band_is_mid_gray():
    assert (render(cqm.as_cube(np.full((5, 5), 7))).values == 0.5).all()


@pytest.mark.parametrize(
    ("function", "span", "options", "message"),
    [
        (cqm.to_srgb, None, {}, "no wavelengths"),
        (cqm.to_srgb, (900, 1700), {}, "covers 900-1700 nm"),
        (cqm.to_srgb, (400, 700), {"exposure": -1}, "exposure"),
        (render, (400, 700), {"wavelengths": (860, 650, 550)}, "cannot show 860 nm"),
        (render, (400, 700), {"wavelengths": (650, 550)}, "three wavelengths"),
        (render, None, {"wavelengths": (650, 550, 450)}, "no wavelengths"),
        (render, None, {"bands": (0, 1, 61)}, "from 0 to 60"),
    ],
)
def test_what_cannot_be_shown_says_why(wide, function, span, options, message):
    with pytest.raises(cqm.CqmError, match=message):
        function(cqm.as_cube(wide, wavelengths=span), **options)


def test_a_rendering_is_taken_as_a_picture(tmp_path):
    cube = cqm.sample_cube()
    picture = cqm.to_srgb(cube)
    cqm.save_cube(picture, tmp_path / "picture.tif")
    saved = cqm.open_cube(tmp_path / "picture.tif")
    assert saved.rgb
    np.testing.assert_array_equal(saved, picture.compute().transpose(2, 0, 1))
    assert cqm.delta_e(picture, saved).score == 0
