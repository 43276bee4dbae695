"""The pyramids in OME-Zarr and TIFF files."""

import json
import shutil

import numpy as np
import pytest
import rasterio
import tifffile
import yaozarrs
import zarr
from rasterio.enums import Resampling
from skimage.measure import block_reduce

import napari_cqm as cqm
from napari_cqm.io.open import stored_levels
from napari_cqm.rendering.pictures import palette_for
from napari_cqm.rendering.pyramids import color_levels, cube_levels

pytestmark = pytest.mark.usefixtures("small_pyramids")
VALUES = np.random.default_rng(0).integers(1, 4000, (10, 123, 70), np.uint16)


@pytest.fixture
def store(tmp_path, small_pyramids):
    cqm.save_cube(cqm.as_cube(VALUES, wavelengths=(400, 700)), tmp_path / "scan.zarr")
    return tmp_path / "scan.zarr"


def test_a_saved_store_is_a_valid_pyramid_whose_levels_lie_on_the_image(tmp_path):
    # Each pixel holds its own coordinates, so a mean holds those of its center.
    cqm.save_cube(np.indices((128, 96), float), tmp_path / "grid.zarr")
    document = json.loads((tmp_path / "grid.zarr/zarr.json").read_text())
    (image,) = yaozarrs.validate_ome_object(document).attributes.ome.multiscales
    assert [dataset.path for dataset in image.datasets] == ["0", "1", "2"]
    for dataset in image.datasets:
        level = zarr.open_array(tmp_path / "grid.zarr" / dataset.path)[:]
        scale, translation = dataset.coordinateTransformations
        for axis in (0, 1):
            places = np.indices(level.shape[1:])[axis] * scale.scale[axis + 1]
            np.testing.assert_array_equal(level[axis], places + translation.translation[axis + 1])


@pytest.mark.filterwarnings("ignore:Mean of empty")
@pytest.mark.parametrize(("dtype", "nodata"), [(np.uint16, 65535), (np.float32, -9999.9)])
def test_a_saved_level_is_the_mean_of_the_valid_pixels(tmp_path, dtype, nodata):
    values = np.where(VALUES < 2000, nodata, VALUES).astype(dtype)
    cqm.save_cube(cqm.as_cube(values, nodata=nodata), tmp_path / "scan.zarr")
    valid = np.where(VALUES < 2000, np.nan, VALUES)
    expected = np.nan_to_num(block_reduce(valid, (1, 2, 2), np.nanmean, np.nan), nan=nodata)
    level = zarr.open_array(tmp_path / "scan.zarr/1")[:]
    assert level.dtype == dtype
    np.testing.assert_allclose(level, expected, atol=0.5 if dtype == np.uint16 else 1e-3)


@pytest.mark.parametrize("suffix", [".zarr", ".hdr", ".tif"])
def test_a_saved_map_keeps_one_bad_pixel_at_every_level(tmp_path, suffix):
    test = VALUES.copy()
    test[:, 77, 33] += 100
    cqm.save_cube(cqm.compare(VALUES, test, "mae")["mae"], tmp_path / f"map{suffix}")
    cube = cqm.open_cube(tmp_path / f"map{suffix}")
    peaks = {level.read().max() for level in [*cube_levels(cube), *stored_levels(cube)]}
    assert peaks == {np.asarray(cube).max()} != {0}


@pytest.mark.filterwarnings("ignore:Some values of .* have changed")
def test_stored_levels_are_shown_and_never_measured(store):
    zarr.open_array(store / "2").with_config({"write_empty_chunks": True})[:] = 0
    cube = cqm.open_cube(store)
    levels = cube_levels(cube)
    np.testing.assert_array_equal(levels[1].read(), zarr.open_array(store / "1")[:])
    assert [level.read().any() for level in levels] == [True, True, False, False]
    colors = color_levels(cube, palette_for(cube))
    assert [level.read().any() for level in colors] == [True, True, False, False]
    assert cqm.compare(cube, VALUES, "mae")["mae"].score == 0


def test_a_changed_cube_loses_its_stored_levels(store):
    cube = cqm.open_cube(store)
    assert len(stored_levels(cqm.as_cube(cube, wavelengths=(500, 600), nodata=[1, 2]))) == 2
    for changed in (cube[:, 1:], cube[::-1], cube[:, ::-1], cqm.blur(cube, sigma=1)):
        assert not stored_levels(changed)
    with pytest.warns(cqm.CqmWarning, match="70 bands"):
        assert not stored_levels(cqm.open_cube(store, band_axis=2))


@pytest.mark.filterwarnings("ignore:The description of .* has changed")
def test_levels_that_are_missing_or_do_not_fit_are_passed_over(store):
    shutil.rmtree(store / "1")
    levels = cube_levels(cqm.open_cube(store))
    np.testing.assert_array_equal(levels[1].read(), VALUES[:, ::2, ::2])
    np.testing.assert_array_equal(levels[2].read(), zarr.open_array(store / "2")[:])
    for shape in ((5, 62, 35), (10, 62, 70), (62, 35)):
        zarr.create_array(store / "1", shape=shape, dtype=VALUES.dtype, overwrite=True)
        assert [level.shape for level in stored_levels(cqm.open_cube(store))] == [(10, 31, 18)]
    (store / "1/zarr.json").write_text("{")
    assert len(stored_levels(cqm.open_cube(store))) == 1


@pytest.mark.parametrize("options", [{}, {"tile": (16, 16), "compression": "zlib"}])
def test_the_levels_of_an_ome_tiff(tmp_path, options):
    smaller = [VALUES[:, 1::2, 1::2], VALUES[:, 2::4, 2::4]]
    with tifffile.TiffWriter(tmp_path / "scan.ome.tif") as file:
        file.write(VALUES, subifds=2, metadata={"axes": "CYX"}, **options)
        for level in smaller:
            file.write(level, subfiletype=1, **options)
    levels = cube_levels(cqm.open_cube(tmp_path / "scan.ome.tif"))
    for level, expected in zip(levels, [VALUES, *smaller, smaller[1][:, ::2, ::2]], strict=True):
        np.testing.assert_array_equal(level.read(), expected)


def write_with_overviews(path, factors, *, north_up=True, **options):
    place = rasterio.Affine(10, 0, 5e5, 0, -10 if north_up else 10, 6e6)
    with rasterio.open(
        path, "w", "GTiff", 70, 123, 10, "EPSG:32632", place, "uint16", **options
    ) as file:
        file.write(VALUES)
        file.build_overviews(factors, Resampling.average)
    return path


@pytest.mark.parametrize(
    ("factors", "options"),
    [([2, 4], {"interleave": "band"}), ([3, 9], {"tiled": True, "compress": "lzw", "nodata": 0})],
)
def test_the_overviews_of_a_geotiff_are_read_as_gdal_reads_them(tmp_path, factors, options):
    path = write_with_overviews(tmp_path / "scan.tif", factors, **options)
    for number, level in zip((0, 1), stored_levels(cqm.open_cube(path)), strict=True):
        with rasterio.open(path, overview_level=number) as file:
            np.testing.assert_array_equal(level.read(), file.read())


def test_a_flipped_or_calibrated_geotiff_loses_its_overviews(tmp_path):
    path = write_with_overviews(tmp_path / "south.tif", [2], north_up=False)
    np.testing.assert_array_equal(cube_levels(cqm.open_cube(path))[1].read(), VALUES[:, ::-2, ::2])
    path = write_with_overviews(tmp_path / "gains.tif", [2])
    with rasterio.open(path, "r+") as file:
        file.scales = range(1, 11)
    assert stored_levels(cqm.open_cube(path, calibrate=False))
    assert not stored_levels(cqm.open_cube(path, calibrate=True))
