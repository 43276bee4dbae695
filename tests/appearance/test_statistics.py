import dask.array as da
import numpy as np
import pytest
from scipy import stats

import napari_cqm as cqm


def assert_like_scipy(found, values, rtol=1e-9):
    rows = [band[np.isfinite(band)] for band in values.astype(float)]
    np.testing.assert_allclose(found.mean, [row.mean() for row in rows], rtol)
    np.testing.assert_allclose(found.std, [row.std() for row in rows], rtol)
    kurtosis = [stats.kurtosis(row, fisher=False) for row in rows]
    np.testing.assert_allclose(found.kurtosis, kurtosis, rtol)


def test_real_cubes_agree_with_scipy(toys, salinas, small_tiles):
    for cube in (toys, salinas):
        assert_like_scipy(cqm.band_statistics(cube), np.asarray(cube))


@pytest.mark.parametrize(("dtype", "offset"), [("f4", 1e4), ("f8", 1e9)])
def test_a_large_offset_costs_no_digits(dtype, offset, small_tiles):
    values = (offset + np.random.default_rng(0).gamma(2, 1, (3, 70, 90))).astype(dtype)
    found, plain = cqm.band_statistics(values), cqm.band_statistics(values - offset)
    np.testing.assert_allclose(found.std, plain.std, 1e-7)
    np.testing.assert_allclose(found.kurtosis, plain.kurtosis, 1e-6)


def test_invalid_voxels_are_left_out(small_tiles):
    values = np.random.default_rng(1).random((3, 70, 90))
    values[0, :40], values[1, 30:], values[2, 3, 3] = np.nan, -9999, np.inf
    found = cqm.band_statistics(cqm.as_cube(da.from_array(values, (2, 9, 31)), nodata=-9999))
    assert_like_scipy(found, np.where(values == -9999, np.nan, values))
    assert found.count.tolist() == [30 * 90, 30 * 90, 70 * 90 - 1]


def test_constant_and_bad_bands(counted, small_tiles):
    cube = counted(np.full((2, 70, 90), 0.1), good_bands=[True, False])
    found = cqm.band_statistics(cube)
    np.testing.assert_equal([found.mean, found.std], [[0.1, np.nan], [0, np.nan]])
    assert np.isnan(found.kurtosis).all()
    assert "kurtosis: undefined" in repr(found)
    assert (cube.source.reads == 1).all()


def test_nothing_valid_is_an_error():
    with pytest.raises(cqm.CqmError, match="void has no valid voxels"):
        cqm.band_statistics(cqm.as_cube(np.full((2, 4, 4), np.nan), name="void"))


def test_an_undeclared_fill_value_that_overflows_is_named(small_tiles):
    values = np.ones((2, 70, 90))
    values[:, 3:50] = np.finfo(float).min
    with pytest.raises(cqm.CqmError, match=r"holds -1\.797.*nodata"):
        cqm.band_statistics(values)


def test_summary_and_table_name_the_wavelengths(toys):
    found = cqm.band_statistics(toys)
    frame = found.to_frame()
    peak = frame.loc[frame["kurtosis"].idxmax()]
    assert f"{peak['kurtosis']:.5g}, largest at {peak['wavelength']:g} nm" in repr(found)


def test_a_notebook_shows_a_table_and_the_name_as_text():
    cube = cqm.as_cube(np.arange(8).reshape(2, 2, 2), wavelengths=[500, 600], name="<b>leaf")
    page = cqm.band_statistics(cube)._repr_html_()
    assert "&lt;b&gt;leaf" in page
    assert all(f">{cell}</td>" in page for cell in (500, 1.5, 600, 5.5))
