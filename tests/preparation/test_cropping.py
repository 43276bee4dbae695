"""Indexing, crop and bin_cube."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from skimage.measure import block_reduce

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.metadata.position import transform_of
from napari_cqm.sources.regions import tile_voxels
from tests.cubes import counting_cube

VALUES = np.arange(6 * 9 * 11, dtype=np.int16).reshape(6, 9, 11)
PLACE = "UTM, 1, 1, 500000, 4000000, 2, 2, 33, North, WGS-84, units=Meters"


def placed():
    cube = cqm.as_cube(VALUES, wavelengths=(400, 900), nodata=[7, 120], data_range=1000)
    metadata = {"map_info": PLACE, "fwhm": [10, 11, 12, 13, 14, 15], "band_names": list("abcdef")}
    metadata["header"] = {"default bands": "1, 2, 3", "x start": "5", "tint": "1, 2, 3, 4, 5, 6"}
    return replace_cube(cube, good_bands=[1, 1, 0, 1, 1, 1], metadata=metadata)


def center(cube, y, x):
    return transform_of(cube.metadata) @ [x + 0.5, y + 0.5, 1]


@given(st.slices(6), st.slices(9), st.slices(11))
def test_slices_are_numpys_and_every_pixel_keeps_its_place(bands, rows, columns):
    cube = placed()
    assume(VALUES[bands, rows, columns].size)
    part = cube[bands, rows, columns]
    np.testing.assert_array_equal(part, np.asarray(cube)[bands, rows, columns])
    np.testing.assert_array_equal(part.wavelengths, cube.wavelengths[bands])
    np.testing.assert_array_equal(part.good_bands, cube.good_bands[bands])
    assert part.metadata["band_names"] == list("abcdef")[bands]
    assert part.nodata_values == (7, 120)
    for end in (0, -1):
        y, x = (range(size)[end] for size in part.shape[1:])
        expected = center(cube, range(9)[rows][end], range(11)[columns][end])
        np.testing.assert_allclose(center(part, y, x), expected, atol=1e-6)


def test_numbers_lists_and_dots_keep_three_axes():
    cube = placed()
    assert (cube[-1].shape, cube[..., 3].shape) == ((1, 9, 11), (6, 9, 1))
    assert cube[cube.good_bands].wavelengths.tolist() == [400, 500, 700, 800, 900]
    part = cube[[5, 3], 2:]
    np.testing.assert_array_equal(part, VALUES[[5, 3], 2:])
    assert part.metadata["header"] == {"tint": "6, 4"}
    assert part.metadata["history"] == [{"operation": "crop", "index": "[5, 3], 2:, :"}]


@pytest.mark.parametrize(
    "key", [6, np.s_[:, 20:], np.s_[0, 0, 0, 0], np.s_[:, [1, 2]], 1.5, "a", None, [], np.s_[::0]]
)
def test_a_bad_index_is_refused(key):
    with pytest.raises(cqm.CqmError, match="array"):
        placed()[key]


def test_a_part_keeps_the_range_of_the_whole_and_only_all_bands_are_rgb():
    cube = cqm.as_cube(VALUES)
    assert cqm.psnr(cube[:1], cube[:1]).parameters["data_range"] == VALUES.max()
    picture = cqm.as_cube(np.zeros((8, 8, 3), np.uint8))
    assert (picture[:, 2:].rgb, picture[::-1].rgb, picture[0].rgb) == (True, False, False)


@pytest.mark.parametrize("suffix", ["hdr", "tif", "zarr"])
def test_a_cropped_and_binned_cube_is_saved_with_its_place(tmp_path, suffix):
    cube = placed()
    made = cqm.bin_cube(cqm.crop(cube, np.s_[1:, 2:], wavelengths=(500, 800)), spatial=3)
    cqm.save_cube(made, tmp_path / f"part.{suffix}")
    back = cqm.open_cube(tmp_path / f"part.{suffix}")
    np.testing.assert_array_equal(back, made)
    np.testing.assert_allclose(center(back, 1, 1), center(cube, 5, 6), atol=1e-6)
    assert back.good_bands.tolist() == [True, False, True, True]
    assert list(back.metadata["fwhm"]) == [11, 12, 13, 14]
    assert [step["operation"] for step in back.metadata["history"]] == ["crop", "bin"]


def test_crop_takes_the_box_around_a_mask():
    mask = np.zeros((9, 11), bool)
    mask[2, 7] = mask[5, 3] = True
    np.testing.assert_array_equal(cqm.crop(VALUES, mask), VALUES[:, 2:6, 3:8])
    with pytest.raises(cqm.CqmError, match="no band from 1 to 2 nm"):
        cqm.crop(placed(), wavelengths=(1, 2))
    with pytest.raises(cqm.CqmError, match="no wavelengths, which crop needs"):
        cqm.crop(VALUES, wavelengths=(1, 2))


def test_bins_are_scikit_images_means(small_tiles):
    values = np.random.default_rng(0).random((7, 61, 83))
    expected = block_reduce(values[:6, :60, :80], (2, 3, 4), np.mean)
    np.testing.assert_allclose(cqm.bin_cube(values, spatial=(3, 4), spectral=2), expected)


def test_bins_leave_out_bad_bands_and_missing_voxels():
    binned = cqm.bin_cube(placed(), spectral=2)
    assert binned.wavelengths.tolist() == [450, 700, 850]
    assert binned.metadata["fwhm"] == [110.5, 13, 114.5]
    np.testing.assert_array_equal(binned[1], VALUES[3:4])
    assert np.asarray(binned)[0, 0, 7] == VALUES[1, 0, 7]
    holes = np.array([[[1, np.nan, 1, np.nan], [3, np.nan, np.nan, np.nan]]])
    np.testing.assert_array_equal(cqm.bin_cube(holes, spatial=2), [[[2, np.nan]]])


@pytest.mark.parametrize("options", [{"spatial": 0}, {"spatial": 1.5}, {"spectral": 7}])
def test_a_bad_bin_is_refused(options):
    with pytest.raises(cqm.CqmError, match="bin"):
        cqm.bin_cube(VALUES, **options)


@pytest.mark.parametrize("shrink", [lambda c: c[:, ::8, ::8], lambda c: cqm.bin_cube(c, spatial=8)])
def test_a_much_smaller_cube_is_lazy_and_read_in_pieces(small_tiles, shrink):
    cube = counting_cube(np.ones((4, 128, 128), np.float32))
    small = shrink(cube)
    assert not cube.source.regions
    assert cqm.mse(small, small).score == 0
    assert max(cube.source.values[part].size for part in cube.source.regions) <= 2 * tile_voxels()
