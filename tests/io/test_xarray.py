"""Cubes and maps as DataArrays, and DataArrays as masks. rioxarray is used if it is installed."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.transform import Affine

import napari_cqm as cqm
from napari_cqm.metadata.position import epsg_of, transform_of

VALUES = np.random.default_rng(0).integers(100, 4000, (4, 6, 6)).astype(np.int16)
UPRIGHT = Affine(30, 0, 500000.1, 0, -30, 4100000.7)
TRANSFORMS = pytest.mark.parametrize(
    "transform", [UPRIGHT, Affine(24, 18, 500000, 18, -24, 4100000)], ids=["upright", "rotated"]
)


def geotiff(path, transform):
    shape = dict(zip(("count", "height", "width"), VALUES.shape, strict=True))
    with rasterio.open(
        path, "w", **shape, dtype="int16", nodata=-9999, crs="EPSG:32633", transform=transform
    ) as file:
        file.write(np.where(np.indices(VALUES.shape)[2] == 0, -9999, VALUES))
    return cqm.open_cube(path, wavelengths=[450, 550, 650, 850], data_range=10000)


def south_up(values, start=4100015):
    rows, columns = (30 * np.arange(size) for size in values.shape[-2:])
    dims = ("band", "y", "x")[-values.ndim :]
    return xr.DataArray(values, {"y": start + rows, "x": 500015 + columns}, dims)


def test_a_cube_is_not_read(counted):
    cube = counted(VALUES)
    assert cube.to_xarray().chunks
    assert not cube.source.reads.any()


@TRANSFORMS
@pytest.mark.parametrize("through_netcdf", [False, True])
def test_a_cube_comes_back_whole(tmp_path, transform, through_netcdf):
    cube = geotiff(tmp_path / "a.tif", transform)[:, 1:]
    array = cube.to_xarray()
    if through_netcdf:
        array.to_netcdf(tmp_path / "a.nc")
    back = cqm.as_cube(tmp_path / "a.nc" if through_netcdf else array)
    np.testing.assert_array_equal(back, cube)
    np.testing.assert_array_equal(back.wavelengths, cube.wavelengths)
    np.testing.assert_allclose(transform_of(back.metadata), transform_of(cube.metadata))
    assert (back.nodata, back.data_range, epsg_of(back.metadata)) == (-9999, 10000, 32633)


def test_bad_bands_and_plain_coordinates_come_back():
    array = xr.DataArray(
        VALUES,
        {"y": np.arange(6) / 2, "x": np.arange(6), "bbl": ("band", [1, 0, 1, 1])},
        ("band", "y", "x"),
    )
    back = cqm.as_cube(array).to_xarray()
    assert cqm.as_cube(back).good_bands.tolist() == [True, False, True, True]
    assert (back - array).shape == VALUES.shape


@TRANSFORMS
@pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")
@pytest.mark.filterwarnings("ignore:Transform that is non-rectilinear")
def test_rioxarray_reads_a_cube_and_a_map_as_it_reads_the_file(tmp_path, transform):
    rioxarray = pytest.importorskip("rioxarray")
    cube = geotiff(tmp_path / "a.tif", transform)
    result = cqm.mae(cube, cqm.add_noise(cube, sigma=0.01))
    with rioxarray.open_rasterio(tmp_path / "a.tif") as theirs:
        for array, nodata in ((cube.to_xarray(), -9999), (result.to_xarray(), np.nan)):
            array.rio.to_raster(tmp_path / "b.tif")
            with rasterio.open(tmp_path / "b.tif") as saved:
                assert (saved.crs, saved.transform.almost_equals(transform)) == (
                    theirs.rio.crs,
                    True,
                )
                np.testing.assert_array_equal(saved.nodata, nodata)
                np.testing.assert_array_equal(saved.read().squeeze(), array)
            if transform == UPRIGHT:
                assert (array - theirs).sizes == theirs.sizes


def test_a_map_of_a_south_up_input_lines_up_by_its_coordinates():
    reference = south_up(VALUES.astype(float))
    error = xr.zeros_like(reference).where(reference.y > reference.y[0], 7)
    result = cqm.mae(reference, reference + error)
    array = result.to_xarray()
    assert (result.map[-1] == 7).all()
    np.testing.assert_array_equal(array.reindex_like(reference, method="nearest"), error[0])
    assert (array.name, array.attrs["score"]) == ("mae", result.score)
    with pytest.raises(cqm.CqmError, match="has no map"):
        cqm.mae(reference, reference, maps=False).to_xarray()


@pytest.mark.parametrize("start", [4100015, 0], ids=["on the ground", "plain"])
@pytest.mark.parametrize("flip_cube", [False, True])
@pytest.mark.parametrize(
    "stored",
    [
        lambda mask: mask,
        lambda mask: mask[::-1],
        lambda mask: mask[:, ::-1].T,
        lambda mask: mask.chunk(2).expand_dims(band=1),
        lambda mask: mask.assign_attrs(scale_factor=0.5, add_offset=3, wavelength=[1, 2, 3]),
    ],
)
def test_a_mask_selects_the_pixels_that_xarray_selects(stored, flip_cube, start):
    reference = south_up(VALUES.astype(float), start)[:, :: -1 if flip_cube else 1]
    mask = (reference.y < start + 40) & (reference.x > 500100)
    expected = float(reference.where(mask).mean())
    assert cqm.mae(reference, 2 * reference, mask=stored(mask)).score == pytest.approx(expected)
    found = cqm.compare(
        reference, 2 * reference, "mae", regions=stored(mask.astype(int) + 1).drop_attrs(deep=False)
    )
    assert found["mae"].regions[2] == pytest.approx(expected)


def test_a_mask_that_cannot_be_lined_up_says_so():
    reference = south_up(VALUES.astype(float))
    mask = south_up(np.indices((6, 6))[0] == 0)
    with pytest.warns(cqm.CqmWarning, match="matched as they are stored"):
        result = cqm.mae(reference.values, 2 * reference.values, mask=mask)
    assert result.score == pytest.approx(VALUES[:, 0].mean())
    with pytest.warns(cqm.CqmWarning, match="different ground"):
        result = cqm.mae(reference, reference, mask=mask.assign_coords(x=mask.x + 9000))
    assert any("different ground" in note for note in result.notes)


def test_the_range_of_uint8_outlasts_a_change_to_floats():
    counts = cqm.as_cube(np.full((2, 8, 9), 40, np.uint8), band_axis=0)
    assert cqm.blur(counts, sigma=1).to_xarray().attrs["data_range"] == 255
    assert "data_range" not in counts.to_xarray().attrs


@pytest.mark.parametrize(
    "regrid",
    [
        lambda array: array,
        lambda array: array.assign_coords(y=4100015 + np.arange(6) ** 2),
        lambda array: array.rename(y="u", x="v").assign_coords(u=range(6), v=range(6)),
    ],
    ids=["even", "uneven", "other names"],
)
@pytest.mark.parametrize(
    "stored",
    [
        lambda mask: mask[::-1].T,
        lambda mask: mask[[2, 0, 1, 5, 4, 3]],
        lambda mask: mask.drop_vars(list(mask.coords)),
    ],
    ids=["flipped", "shuffled", "no coordinates"],
)
def test_a_mask_on_the_cubes_own_grid_is_matched_by_its_labels(stored, regrid):
    reference = regrid(south_up(VALUES.astype(float)))
    mask, batch = reference[0] > 2000, reference.expand_dims("time")
    expected = pytest.approx(float(reference.where(mask).mean()))
    assert cqm.mae(reference, 2 * reference, mask=stored(mask)).score == expected
    assert cqm.score_batch(batch, 2 * batch, "mae", mask=stored(mask))["mae"][0] == expected
    table = cqm.evaluate([reference], {"twice": [2 * reference]}, measures="mae", mask=stored(mask))
    assert table.to_frame()["score"].item() == expected
    assert table.compare(table.scenes[0], "twice")["mae"].score == expected
    assert cqm.spectra_at(reference, stored(mask))["region 1 mean"].mean() == expected


def test_a_bare_mask_for_a_south_up_cube_is_read_north_up_and_says_so():
    reference = south_up(VALUES.astype(float))
    with pytest.warns(cqm.CqmWarning, match="read north up"):
        result = cqm.mae(reference, 2 * reference, mask=np.indices((6, 6))[0] == 0)
    assert result.score == pytest.approx(VALUES[:, -1].mean())


def test_batches_are_lined_up_as_cubes_are():
    reference = south_up(np.where(VALUES < 300, -9999, VALUES)).assign_attrs(_FillValue=-9999)
    test = south_up(VALUES + np.arange(4)[:, None, None] * 100.0)
    references = reference.expand_dims("time").transpose("time", "y", "band", "x")
    tests = test[:, ::-1].expand_dims("time").transpose("time", "x", "y", "band")
    found = cqm.score_batch(references, tests, "sam")["sam"][0]
    assert found == pytest.approx(cqm.sam(reference, test).score)


def test_a_range_that_outlasts_a_division_is_doubted():
    array = cqm.as_cube(VALUES, band_axis=0, data_range=10000).to_xarray()
    scaled = (array / 10000).assign_attrs(array.attrs)
    with pytest.warns(cqm.CqmWarning, match="declares a range of 10000"):
        cqm.psnr(scaled, scaled + 0.1)
    assert cqm.psnr(scaled, scaled + 0.1, data_range=1).score == pytest.approx(20)
