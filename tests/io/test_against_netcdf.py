"""The CF conventions, held to what netCDF4 and xarray make of the same files."""

import pickle

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from napari.layers import Image

import napari_cqm as cqm
from tests.io.files import WAVELENGTHS, assert_values, noise, ramp, valid_values, with_warnings

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(Consolidated metadata|multiple fill values|without any _FillValue)"
)

FORMATS = [
    "NETCDF4",
    "NETCDF4_CLASSIC",
    "NETCDF3_CLASSIC",
    "NETCDF3_64BIT_OFFSET",
    "NETCDF3_64BIT_DATA",
]
MARKS = ["default", "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"]
VALUES = ramp((6, 7, 9))


def true_values(cube):
    return valid_values(cube) / (cube.data_range or 1)


def write_netcdf(path, seed, mark):
    """A cube in a random type, packing and axis order. It gives the order."""
    rng = np.random.default_rng(seed)
    kind = FORMATS[seed % 5]
    dtype = rng.choice(
        ["i2", "i4", "f4", "f8", *(["u2", "u1", "i1"] if seed % 5 in (0, 4) else [])]
    )
    sizes = {"wavelength": 6, "y": 7, "x": 9}
    order = [str(name) for name in rng.permutation(list(sizes))]
    values = (noise([sizes[name] for name in order], dtype, seed) // 2 + 1).astype(dtype)
    holes = rng.random(values.shape) < 0.2
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name in order:
            file.createDimension(name, None if name == order[0] and seed % 2 else sizes[name])
        bands = file.createVariable("wavelength", "i2", ("wavelength",))
        bands.setncatts({"units": "micrometers", "scale_factor": 0.001, "add_offset": 0.4})
        bands[:] = np.array(WAVELENGTHS) / 1000
        file.createVariable("exposure", "i1", order[:1])[:] = np.ones(sizes[order[0]])
        fill = 99 if mark == "_FillValue" else None
        packed = {"zlib": True} if kind.startswith("NETCDF4") and seed % 3 else {}
        cube = file.createVariable("r", dtype, order, fill_value=fill, **packed)
        limits = {
            "missing_value": [70, 80],
            "valid_range": [1, 69],
            "valid_min": 9,
            "valid_max": 69,
        }
        if mark in limits:
            cube.setncattr(mark, np.array(limits[mark], dtype))
            values[holes] = rng.choice([70, 80], holes.sum())
        cube[:] = values if mark in limits else np.ma.array(values, mask=holes)
        if "f" not in dtype:
            cube.scale_factor = 0.01
            if seed % 4 == 3:
                cube.add_offset = 0.5
    return [order.index(name) for name in sizes]


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("mark", MARKS)
def test_netcdf_in_many_encodings(tmp_path, mark, seed):
    order = write_netcdf(path := tmp_path / "a.nc", seed, mark)
    with netCDF4.Dataset(path) as file:
        wanted = file["r"][:].astype(float).filled(np.nan).transpose(order)
        cubes = [cqm.open_cube(path, calibrate=True)]
        assert with_warnings(cqm.as_cube, file["r"])[0].shape == wanted.shape
        is_byte = file["r"].dtype.itemsize == 1
    assert np.isnan(wanted).any() != (is_byte and mark == "default")
    for decoded in (False, True):
        cubes.append(cqm.as_cube(xr.load_dataset(path, mask_and_scale=decoded)))
    for cube in cubes:
        np.testing.assert_allclose(true_values(cube), wanted, rtol=1e-6)
        np.testing.assert_allclose(cube.wavelengths, WAVELENGTHS)
    assert pickle.loads(pickle.dumps(cubes[0].source)).read().shape == wanted.shape


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_unsigned_values_in_a_signed_type(tmp_path, kind):
    values = noise((3, 7, 9), "u2") * 516
    values[0, 0, :2] = 65535, 65534
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        for name, size in zip(("band", "y", "x"), values.shape, strict=True):
            file.createDimension(name, size)
        cube = file.createVariable("r", "i2", tuple(file.dimensions), fill_value=-1)
        cube[:] = values.view("i2")
        cube.setncatts({"_Unsigned": "true", "valid_range": np.array([0, -3], "i2")})
        wanted = cube[:].astype(float).filled(np.nan)
    assert np.isnan(wanted).sum() == 2
    arrays = [xr.load_dataarray(tmp_path / "a.nc", mask_and_scale=each) for each in (False, True)]
    for given in (tmp_path / "a.nc", *arrays):
        np.testing.assert_array_equal(valid_values(cqm.as_cube(given)), wanted)


@pytest.mark.parametrize("store", ["2.zarr", "3.zarr", "h5netcdf.nc", "scipy.nc"])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"_FillValue": -9999.9},
        {"dtype": "float32", "missing_value": -1.0, "_FillValue": None},
        {"dtype": "int16", "_FillValue": 0},
        {"dtype": "int16", "_FillValue": -32768, "scale_factor": 0.5},
        {"dtype": "int32", "_FillValue": -1, "scale_factor": 0.25, "add_offset": 1000.0},
    ],
)
def test_what_xarray_writes(tmp_path, store, encoding):
    values = np.where(noise(VALUES.shape) < 20, np.nan, VALUES + 1)
    coordinates = {"wl": ("layer", WAVELENGTHS, {"units": "nm"}), "lat": np.linspace(46, 45, 7)}
    array = xr.DataArray(values, coordinates, ("layer", "lat", "lon"), "r")
    turned, path = array.sortby("lat").transpose("lon", "layer", "lat"), tmp_path / store
    if path.suffix == ".zarr":
        turned.to_zarr(path, zarr_format=int(path.stem), encoding={"r": encoding})
    else:
        turned.to_netcdf(path, engine=path.stem, encoding={"r": encoding})
    with xr.open_dataset(path) as decoded, xr.open_dataset(path, mask_and_scale=False) as raw:
        np.testing.assert_array_equal(decoded["r"], turned)
        for cube in (
            cqm.open_cube(path, calibrate=True),
            *map(cqm.as_cube, (decoded, raw["r"], turned)),
        ):
            np.testing.assert_array_equal(true_values(cube), values)
            assert cube.wavelengths.tolist() == WAVELENGTHS


def test_hdf5_and_zarr_arrays_follow_the_same_rules(tmp_path):
    attributes = {"missing_value": [1000, 1001], "valid_max": 1560, "scale_factor": 1e-4}
    wanted = np.where((VALUES < 1002) | (VALUES > 1560), np.nan, VALUES)
    store = zarr.create_array(tmp_path / "a.zarr", data=VALUES, attributes=attributes)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("r", data=VALUES).attrs.update(attributes)
    with h5py.File(tmp_path / "a.h5") as file:
        for given in (store, file["r"], tmp_path / "a.zarr", tmp_path / "a.h5"):
            cube = cqm.as_cube(given, band_axis=0)
            np.testing.assert_array_equal(valid_values(cube), wanted)
            assert (cube.dtype, cube.data_range, cube.nodata_values) == ("i2", 1e4, (1000, 1001))


def test_a_valid_range_in_true_units():
    attributes = {"scale_factor": 1e-4, "valid_range": np.array([0.11, 0.15], "f4")}
    cube = cqm.as_cube(xr.DataArray(VALUES, dims=("band", "y", "x"), attrs=attributes))
    wanted = np.where((VALUES < 1100) | (VALUES > 1500), np.nan, VALUES)
    np.testing.assert_array_equal(valid_values(cube), wanted)


def test_rows_that_are_only_counted_stay_in_their_order():
    array = xr.DataArray(VALUES, {"y": range(7), "x": range(9)}, ("band", "y", "x"))
    assert_values(cqm.as_cube(array), VALUES)
    assert_values(cqm.as_cube(array[0].T), VALUES[:1])
    for twin in (array[:, ::-1], array[:, ::-1, ::-1].transpose("x", "y", "band"), VALUES):
        assert cqm.mae(array, twin).score == cqm.mae(twin, array).score == 0


def test_a_truncated_netcdf_3_file_is_refused_at_once(tmp_path):
    for seed in (2, 7):
        write_netcdf(path := tmp_path / "a.nc", seed, "default")
        content = path.read_bytes()
        for length in (4, 50, len(content) // 2, len(content) - 9):
            path.write_bytes(content[:length])
            with pytest.raises(cqm.CqmError, match=r"a\.nc"):
                with_warnings(cqm.open_cube, path)


def mission_file(path, dimensions, variables):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in dimensions.items():
            file.createDimension(name, size)
        for name, (axes, values) in variables.items():
            file.createVariable(name, np.asarray(values).dtype, axes.split())[:] = values
    return path


def test_emit(tmp_path):
    values = noise((6, 6, 6), "f4")
    variables = {
        "reflectance": ("downtrack crosstrack bands", values.transpose(1, 2, 0)),
        "sensor_band_parameters/good_wavelengths": ("bands", [1.0, 1, 0, 1, 1, 1]),
        "sensor_band_parameters/wavelengths": ("bands", WAVELENGTHS),
        "sensor_band_parameters/fwhm": ("bands", [8.5] * 6),
        "location/lat": ("downtrack crosstrack", values[0]),
    }
    sizes = {"downtrack": 6, "crosstrack": 6, "bands": 6}
    cube = cqm.open_cube(mission_file(tmp_path / "a.nc", sizes, variables))
    assert_values(cube, values)
    assert (cube.wavelengths.tolist(), cube.metadata["fwhm"]) == (WAVELENGTHS, [8.5] * 6)
    assert np.flatnonzero(~cube.good_bands).tolist() == [2]


def test_pace_level_2(tmp_path):
    axes = "number_of_lines pixels_per_line wavelength_3d"
    variables = {
        "geophysical_data/Rrs": (axes, VALUES.transpose(1, 2, 0)),
        "geophysical_data/Rrs_unc": (axes, VALUES.transpose(1, 2, 0) // 9),
        "sensor_band_parameters/wavelength": ("number_of_bands", np.arange(400, 490, 10)),
        "sensor_band_parameters/wavelength_3d": ("wavelength_3d", WAVELENGTHS),
    }
    sizes = {"number_of_lines": 7, "pixels_per_line": 9, "wavelength_3d": 6, "number_of_bands": 9}
    cube = cqm.open_cube(mission_file(tmp_path / "a.nc", sizes, variables))
    assert_values(cube, VALUES)
    assert cube.wavelengths.tolist() == WAVELENGTHS


@pytest.mark.parametrize(("color", "first"), [("blue", 450), ("red", 850)])
def test_pace_level_1(tmp_path, color, first):
    variables = {}
    for name, shift in [("blue", 0), ("red", 400)]:
        variables[f"observation_data/rhot_{name}"] = (f"{name}_bands scans pixels", VALUES)
        wavelengths = np.add(WAVELENGTHS, shift)
        variables[f"sensor_band_parameters/{name}_wavelength"] = (f"{name}_bands", wavelengths)
    sizes = {"blue_bands": 6, "red_bands": 6, "scans": 7, "pixels": 9}
    cube = cqm.open_cube(
        mission_file(tmp_path / "a.nc", sizes, variables), variable=f"rhot_{color}"
    )
    assert_values(cube, VALUES)
    assert cube.wavelengths[0] == first


def test_bands_named_for_their_wavelengths(tmp_path):
    variables = {f"Rrs_{w:g}": ("y x", band) for w, band in zip(WAVELENGTHS, VALUES, strict=True)}
    variables |= {f"Rrs_unc_{each:g}": ("y x", VALUES[0]) for each in WAVELENGTHS}
    cube = cqm.open_cube(mission_file(tmp_path / "a.nc", {"y": 7, "x": 9}, variables))
    assert_values(cube, VALUES)
    assert cube.wavelengths.tolist() == WAVELENGTHS


def test_rising_meters_are_northings_unless_the_array_is_a_layer():
    northings = {"y": ("y", np.arange(7) * 30.0, {"units": "m"})}
    array = xr.DataArray(VALUES[:, ::-1], northings, ("band", "y", "x"), attrs={"_FillValue": 1000})
    assert_values(cqm.as_cube(array), VALUES)
    shown = cqm.as_cube(Image(array))
    assert_values(shown, VALUES[:, ::-1])
    assert shown.nodata == 1000


def test_a_single_band(tmp_path):
    variables = {"Band1": ("y x", VALUES[0]), "x": ("x", np.arange(9.0))}
    assert_values(
        cqm.open_cube(mission_file(tmp_path / "a.nc", {"y": 7, "x": 9}, variables)), VALUES[:1]
    )


def test_a_dimension_called_sample_is_x_only_beside_a_line():
    values = np.moveaxis(ramp(), 0, -1)
    assert cqm.as_cube(xr.DataArray(values, dims=("sample", "point", "band"))).shape == (6, 4, 5)
    assert cqm.as_cube(xr.DataArray(values, dims=("sample", "line", "band"))).shape == (6, 5, 4)


def test_the_first_bands_tags_that_rioxarray_copies_are_no_cause_for_a_warning():
    names = tuple(f"band {i} ({450 + 50 * i} Nanometers)" for i in range(6))
    tags = {"wavelength": 450.0, "wavelength_units": "Nanometers", "bbl": 1, "fwhm": 7.0}
    cube = cqm.as_cube(
        xr.DataArray(ramp(), dims=("band", "y", "x"), attrs=tags | {"long_name": names})
    )
    assert cube.wavelengths.tolist() == list(range(450, 701, 50))
    assert "fwhm" not in cube.metadata
