"""The rules for ranges, invalid voxels, masks and pairs."""

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.values import value_range
from tests.cubes import noisy_pair


def assert_same_results(found, expected):
    for name, result in expected.items():
        assert found[name].score == pytest.approx(result.score, abs=1e-6), name
        np.testing.assert_allclose(found[name].map, result.map, atol=2e-5, err_msg=name)


@pytest.mark.parametrize(
    ("values", "nodata", "expected"),
    [
        (np.array([3, 9], np.uint8), None, 255),
        (np.array([0.1, 0.3]), None, 1),
        (np.array([0.1, 2.0]), None, 1),
        (np.array([0.01, 0.021]), None, 1),
        (np.array([0.01, 0.02]), None, 0.02),
        (np.array([-0.9, 0.8]), None, 2),
        (np.array([-0.4, 0.8]), None, 1),
        (np.array([-1.2, 0.8]), None, 1),
        (np.array([np.inf, 40.0]), None, 40),
        (np.array([4000, 65535], np.uint16), 65535, 4000),
        (np.array([-5, 0], np.int16), None, 1),
    ],
)
def test_an_undeclared_range(values, nodata, expected):
    assert value_range(cqm.as_cube(values.reshape(1, 1, 2), nodata=nodata)).value == expected


def test_the_test_cube_shares_the_range_unless_it_declares_one():
    reference, test = noisy_pair((4, 20, 20))
    expected = cqm.compare(reference, test)
    assert_same_results(cqm.compare(reference, cqm.as_cube(test * 1e4, data_range=1e4)), expected)
    assert_same_results(cqm.compare(reference, test * 1e4, data_range=(1, 1e4)), expected)
    assert expected["bdmm"].parameters["data_range"] == 1
    with pytest.warns(cqm.CqmWarning, match="data_range"):
        cqm.sidm(reference, test * 1e4)


def as_bit_depth(values, white):
    return replace_cube(cqm.as_cube(values), data_range=white, range_origin=RangeOrigin.BIT_DEPTH)


SHARES = np.round(noisy_pair((4, 20, 24))[0] * 0.9 * 255).astype(float) / 255
LEVELS = np.round(SHARES * 255).astype("u2")


@pytest.mark.parametrize(
    ("first", "second", "ranges"),
    [
        (cqm.as_cube(LEVELS * 16, data_range=4095), as_bit_depth(LEVELS * 16, 65535), 4095),
        (as_bit_depth(LEVELS * 16, 4095), as_bit_depth(LEVELS * 16, 65535), 4095),
        (as_bit_depth(LEVELS * 16, 65535), LEVELS * 16.0, 65535),
        (cqm.as_cube(LEVELS * 16, data_range=10000), LEVELS * 16, 10000),
        (LEVELS.astype("u1"), LEVELS.astype("f4"), 255),
        (LEVELS.astype("u1"), as_bit_depth(LEVELS * 257, 65535), (255, 65535)),
        (LEVELS.astype("u1"), SHARES, (255, 1)),
        (cqm.as_cube(LEVELS * 40, data_range=10200), SHARES, (10200, 1)),
    ],
)
def test_the_means_settle_a_bit_depth_or_a_guess_in_either_order(first, second, ranges):
    forward, backward = cqm.mrae(first, second), cqm.mrae(second, first)
    assert max(forward.score, backward.score) < 1e-6
    assert forward.parameters["data_range"] == ranges
    np.testing.assert_array_equal(backward.parameters["data_range"], np.flip(ranges))


def test_a_darker_copy_is_not_scaled_back_up():
    reference = cqm.as_cube(LEVELS * 40.0, data_range=10000)
    assert cqm.mrae(reference, LEVELS * 24).score == pytest.approx(0.4)
    with pytest.warns(cqm.CqmWarning, match="differ 4 times.*data_range"):
        assert cqm.mrae(reference, LEVELS * 10).score == pytest.approx(0.75)


def test_a_scale_from_the_largest_value_is_said():
    with pytest.warns(cqm.CqmWarning, match="largest value.*data_range"):
        assert cqm.psnr(SHARES, LEVELS * 40).parameters["data_range"] == (1, LEVELS.max() * 40)


@pytest.mark.parametrize(
    ("dtype", "fill", "rows"),
    [("f4", -9999, 1), ("f4", 9.96921e36, 1), ("f8", -1, 5), ("i2", -32768, 1), ("u2", 65535, 5)],
)
def test_a_fill_that_nobody_declared(small_tiles, dtype, fill, rows):
    clean = [(v if "f" in dtype else v * 4000).astype(dtype) for v in noisy_pair((6, 40, 50))]
    reference, test = (values.copy() for values in clean)
    reference[:, :rows] = test[:, :rows] = fill
    with pytest.warns(cqm.CqmWarning, match="looks like missing data.*nodata='auto'"):
        cqm.psnr(reference, test)
    found = cqm.psnr(cqm.as_cube(reference, nodata="auto"), test)
    assert found.score == pytest.approx(cqm.psnr(*(v[:, rows:] for v in clean)).score)


def test_a_black_border_in_a_file_is_suspect_but_a_few_saturated_voxels_are_not(tmp_path):
    values = (noisy_pair((6, 40, 50))[0] * 4000).astype("u2")
    values[2, 30, :9] = 65535
    cqm.save_cube(values, tmp_path / "a.hdr")
    assert cqm.mae(tmp_path / "a.hdr", values).score == 0
    values[:, :15] = 0
    cqm.save_cube(values, tmp_path / "b.hdr")
    with pytest.warns(cqm.CqmWarning, match="0 in every band"):
        cqm.mae(tmp_path / "b.hdr", values)


def test_several_nodata_values_can_be_given_and_taken_back():
    cube = cqm.as_cube(LEVELS, nodata=[100, 101])
    wanted = np.isin(LEVELS, [100, 101]).sum()
    for each in (cube, cqm.blur(cube, sigma=1)):
        assert cqm.mae(each, LEVELS).details["invalid_voxels"] == wanted
    assert (cube.nodata, cube.nodata_values) == (100, (100, 101))
    np.testing.assert_array_equal(cqm.as_cube(cube, nodata=0), LEVELS)


@pytest.mark.parametrize("kind", ["zarr array", "zarr store", "memory map"])
def test_the_range_follows_values_that_change_in_place(tmp_path, memory_limit, small_tiles, kind):
    memory_limit(4000)
    values = noisy_pair((4, 120, 130))[0]
    if "zarr" in kind:
        array = zarr.create_array(tmp_path / "a.zarr", data=values * 50, chunks=(1, 120, 130))
    else:
        array = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", values.dtype, values.shape)
        array[:] = values * 50
    cube = cqm.as_cube(tmp_path / "a.zarr" if kind == "zarr store" else array, band_axis=0)
    assert cqm.psnr(cube, cube).parameters["data_range"] > 10
    array[:] = values
    assert cqm.psnr(cube, values + 0.01).score == pytest.approx(40, abs=1e-3)


def test_every_kind_of_invalid_voxel_acts_like_nan():
    reference, test = noisy_pair((6, 24, 40))
    holed = reference.copy()
    holed[1, 12, 13] = holed[4] = holed[:, 8, 30] = np.nan
    expected = cqm.compare(holed, test)
    reference[1, 12, 13], test[:, 8, 30], test[4] = np.inf, -9999.9, 1e9
    flagged = replace_cube(cqm.as_cube(test, nodata=-9999.9), good_bands=np.arange(6) != 4)
    found = cqm.compare(reference, flagged)
    assert_same_results(found, expected)
    assert found["sidm"].details["invalid_voxels"] == np.isnan(holed).sum()
    assert np.argwhere(np.isnan(found["ssim3d"].map)).tolist() == [[8, 30]]


def test_nothing_valid_is_an_error():
    with pytest.raises(cqm.CqmError, match="no voxel that is valid"):
        cqm.sidm(np.full((2, 4, 4), np.nan), np.ones((2, 4, 4)))


def test_a_mask_selects_pixels_but_windows_see_past_it():
    reference, test = noisy_pair((4, 30, 30))
    mask = np.zeros((30, 30), bool)
    mask[10:14, 8:20] = True
    expected = cqm.ssim3d(reference, test).map[mask].mean()
    assert cqm.ssim3d(reference, test, mask=mask).score == pytest.approx(expected, abs=1e-6)
    for bad, message in ((mask[1:], "shape"), (mask & False, "no pixels")):
        with pytest.raises(cqm.CqmError, match=message):
            cqm.ssim3d(reference, test, mask=bad)


@pytest.mark.parametrize(
    ("shape", "wavelengths", "mend"),
    [
        ((20, 20, 12), None, "band_axis"),
        ((6, 20, 20), None, "resample"),
        ((12, 20, 20), (404, 704), "resample"),
    ],
)
def test_a_mismatch_names_both_cubes_and_the_mend(shape, wavelengths, mend):
    reference = cqm.as_cube(np.ones((12, 20, 20)), wavelengths=(400, 700), name="before")
    test = cqm.as_cube(np.ones(shape), wavelengths=wavelengths, band_axis=0, name="after")
    with pytest.raises(cqm.CqmError, match=f"before.*after.*{mend}"):
        cqm.sidm(reference, test)


def ragged(size):
    cuts = st.sets(st.integers(1, size), max_size=4).map(lambda inner: sorted({0, *inner, size}))
    return cuts.map(lambda edges: tuple(np.diff(edges).tolist()))


@given(st.data(), st.integers(1, 10), st.integers(1, 30), st.integers(1, 30), st.integers(1, 4000))
def test_ragged_chunks_and_tiny_tiles_give_the_whole_array_result(data, bands, height, width, size):
    arrays = noisy_pair((bands, height, width))
    expected = cqm.compare(*(cqm.as_cube(v, band_axis=0, data_range=1) for v in arrays))
    chunks = st.tuples(ragged(bands), ragged(height), ragged(width))
    lazy = [
        cqm.as_cube(da.from_array(v, data.draw(chunks)), band_axis=0, data_range=1) for v in arrays
    ]
    with dask.config.set({"napari_cqm.tile-size": size}):
        found = cqm.compare(*lazy)
    assert_same_results(found, expected)
    np.testing.assert_allclose(found["ssim3d"].volume, expected["ssim3d"].volume, atol=1e-4)


@pytest.mark.parametrize("order", [(1, 0, 2), (1, 2, 0), (2, 1, 0)])
@pytest.mark.parametrize("dtype", ["<u2", ">u2", "<f4", "<i4"])
def test_memory_layout_and_type_change_nothing(order, dtype):
    arrays = [np.round(values * 60000) for values in noisy_pair((19, 14, 37))]
    moved = [
        np.ascontiguousarray(v.transpose(order), dtype).transpose(np.argsort(order)) for v in arrays
    ]
    assert_same_results(
        cqm.compare(*moved, data_range=65535), cqm.compare(*arrays, data_range=65535)
    )
