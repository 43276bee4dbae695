"""TIFF, ENVI and NetCDF files that GDAL wrote, or reads: values, validity and position."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from napari.layers import Image
from rasterio import Affine
from rasterio.enums import ColorInterp

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.viewer.layer_data import cube_data
from tests.io.files import WAVELENGTHS, assert_values, noise, ramp, valid_values, write_envi

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

NORTH_UP = Affine(30, 0, 400000, 0, -30, 5000000)
UTM = {"crs": "EPSG:32633", "transform": NORTH_UP}
CODECS = [None, "lzw", "deflate", "zstd", "packbits", "lerc", "lerc_deflate", "lerc_zstd"]


def write(path, values, edit=None, **options):
    bands, height, width = values.shape
    sizes = {"count": bands, "height": height, "width": width, "dtype": values.dtype}
    with rasterio.open(path, "w", **({"driver": "GTiff"} | UTM | sizes | options)) as file:
        file.write(values)
        if edit:
            edit(file)
    return path


def gdal_values(path):
    with rasterio.open(path) as file:
        return file.read(masked=True).astype(float).filled(np.nan)


def gdal_position(path):
    with rasterio.open(path) as file:
        return pytest.approx(tuple(file.transform)), file.crs and file.crs.to_epsg()


def label_bands(file):
    for band, wavelength in enumerate(WAVELENGTHS[: file.count], 1):
        file.update_tags(band, wavelength=wavelength / 1000, wavelength_units="Micrometers")


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("kind", ["nodata", "nan", "mask", "mask file", "alpha", "spectrum"])
def test_tiff_in_many_encodings(tmp_path, kind, seed):
    rng = np.random.default_rng(seed)
    types = {"nan": ["f4", "f8"], "alpha": ["u1", "u2"]}
    dtype = rng.choice(types.get(kind, ["u1", "u2", "i2", "i4", "f4", "f8"]))
    bands = rng.choice([1, 3] if kind == "alpha" else [1, 2, 5, 6])
    values, holes = noise((bands, 37, 45), dtype, seed) + 1, rng.random((bands, 37, 45)) < 0.1
    options = {"compress": CODECS[seed % 8], "interleave": ["pixel", "band"][seed // 8]}
    options |= {"endianness": "little" if seed % 8 > 4 else rng.choice(["little", "big"])}
    if rng.random() < 0.5:
        options |= {"tiled": True, "blockxsize": 16, "blockysize": 32, "sparse_ok": True}
    if kind == "nodata":
        fills = {"u": [0, 255], "i": [-9999, 0], "f": [-9999.9, float(np.finfo("f4").min)]}
        options["nodata"] = values[holes] = values[:, :32, :16] = rng.choice(fills[dtype[0]])
    elif kind == "nan":
        values[holes if seed % 2 else (slice(None), holes[0])] = np.nan
    elif kind == "alpha":
        values = np.concatenate([values, (~holes[:1] * np.iinfo(dtype).max).astype(dtype)])
        options |= {"alpha": "yes", "photometric": "rgb" if bands == 3 else "minisblack"}
    elif kind == "spectrum":
        values[:, holes[0]] = np.arange(1, bands + 1)[:, None]

    def edit(file):
        if kind != "alpha":
            label_bands(file)
        if "mask" in kind:
            file.write_mask(~holes[0])
            file.build_overviews([2])
        if kind == "spectrum":
            file.update_tags(NODATA_VALUES=" ".join(map(str, range(1, bands + 1))))

    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind != "mask file"):
        path = write(tmp_path / "a.tif", values, edit, **options)
    cube, wanted = cqm.open_cube(path), gdal_values(path)[:bands]
    assert np.isnan(wanted).any()
    np.testing.assert_array_equal(valid_values(cube), wanted)
    assert cqm.mae(cube, cube).details["valid_voxels"] == np.isfinite(wanted).sum()
    if kind != "alpha":
        assert cube.wavelengths.tolist() == WAVELENGTHS[:bands]
    cqm.save_cube(cube, tmp_path / "b.tif")
    np.testing.assert_array_equal(gdal_values(tmp_path / "b.tif"), wanted)


def test_alpha_that_was_marked_afterwards(tmp_path):
    values = noise((6, 20, 30))
    values[5], values[5, :4] = 65535, 0

    with rasterio.open(write(tmp_path / "a.tif", values), "r+") as file:
        file.colorinterp = [*file.colorinterp[:5], ColorInterp.alpha]
        file.descriptions = [f"{each:g} nm" for each in WAVELENGTHS[:5]] + ["alpha"]
    cube = cqm.open_cube(tmp_path / "a.tif")
    np.testing.assert_array_equal(valid_values(cube), np.where(values[5], values[:5], np.nan))
    assert cube.wavelengths.tolist() == WAVELENGTHS[:5]


def test_each_band_may_have_its_own_nodata_or_mask(tmp_path):
    values = noise((3, 20, 30), "i2")
    path = write(tmp_path / "a.tif", values)
    bands = "".join(
        f'<PAMRasterBand band="{band}"><NoDataValue>{band}</NoDataValue></PAMRasterBand>'
        for band in (1, 3)
    )
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    np.testing.assert_array_equal(valid_values(cqm.open_cube(path)), gdal_values(path))
    files = [
        write(tmp_path / "b1.tif", values[:1], nodata=5),
        write(tmp_path / "b2.tif", values[1:2], nodata=6),
        write(tmp_path / "b3.tif", values[2:], lambda file: file.write_mask(values[2] > 9)),
    ]
    wanted = np.concatenate([gdal_values(file) for file in files])
    np.testing.assert_array_equal(valid_values(cqm.open_cube(files)), wanted)


@pytest.mark.parametrize("kind", ["NC", "NC2", "NC4", "NC4C"])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
@pytest.mark.parametrize("place", [UTM, {"crs": None, "transform": None}])
def test_netcdf_with_a_variable_for_each_band(tmp_path, kind, dtype, place):
    values = noise((12, 7, 9), dtype)

    def edit(file):
        for band in file.indexes:
            file.update_tags(band, wavelength=400 + 10 * band)

    source = write(tmp_path / "a.tif", values, edit, nodata=7, **place)
    rasterio.shutil.copy(source, tmp_path / "a.nc", driver="netCDF", FORMAT=kind)
    cube = cqm.open_cube(tmp_path / "a.nc")
    np.testing.assert_array_equal(valid_values(cube), gdal_values(source))
    assert cube.wavelengths.tolist() == list(range(410, 521, 10))
    cqm.save_cube(cube, tmp_path / "b.tif")
    wanted = tuple(place["transform"] or Affine.identity()), place["crs"] and 32633
    assert gdal_position(tmp_path / "b.tif") == wanted


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.img", "ENVI")])
def test_rows_from_south_to_north(tmp_path, name, driver):
    values = noise((3, 7, 9))
    south_up = NORTH_UP @ Affine(1, 0, 0, 0, -1, 7)
    cube = cqm.open_cube(write(tmp_path / name, values[:, ::-1], driver=driver, transform=south_up))
    assert_values(cube, values)
    for saved in ("b.tif", "c.img"):
        cqm.save_cube(cube, tmp_path / saved)
        assert gdal_position(tmp_path / saved) == (tuple(NORTH_UP), 32633)


def test_twins_without_a_projection_compare_by_their_coordinates(tmp_path):
    values, up = noise((3, 7, 9)), Affine(2, 0, 10, 0, 2, 20)
    first = write(tmp_path / "a.tif", values, crs=None, transform=up)
    second = write(
        tmp_path / "b.tif", values[:, ::-1], crs=None, transform=up @ Affine(1, 0, 0, 0, -1, 7)
    )
    assert_values(cqm.open_cube(first), values)
    assert cqm.mae(first, second).score == cqm.mae(second, first).score == 0
    rising = xr.DataArray(values, {"y": 21 + 2 * np.arange(7)}, ("band", "y", "x"))
    assert cqm.mae(rising, second).score == 0


@pytest.mark.parametrize("degrees", [0, 20, -75])
@pytest.mark.parametrize("crs", [32633, 32721, 4326])
@pytest.mark.parametrize("point", [False, True])
def test_a_position_crosses_between_formats(tmp_path, degrees, crs, point):
    transform = Affine(0.5, 0, 10, 0, -0.5, 50) @ Affine.rotation(degrees)
    edit = lambda file: file.update_tags(AREA_OR_POINT="Point" if point else "Area")  # noqa: E731
    write(tmp_path / "a.tif", ramp(), edit, crs=f"EPSG:{crs}", transform=transform)
    write(tmp_path / "b.img", ramp(), driver="ENVI", crs=f"EPSG:{crs}", transform=transform)
    for source, target in [
        ("a.tif", "c.img"),
        ("b.img", "d.tif"),
        ("c.img", "e.zarr"),
        ("e.zarr", "f.tif"),
    ]:
        cqm.save_cube(tmp_path / source, tmp_path / target)
    for name in ("c.img", "d.tif", "f.tif"):
        assert gdal_position(tmp_path / name) == (tuple(transform), crs)


def test_what_a_format_cannot_carry_is_said(tmp_path):
    sheared = write(tmp_path / "a.tif", ramp(), transform=NORTH_UP @ Affine.shear(10))
    with pytest.warns(cqm.CqmWarning, match="ENVI has no native field.*map position"):
        cqm.save_cube(sheared, tmp_path / "a.img")
    cqm.save_cube(tmp_path / "a.img", tmp_path / "back.tif")
    assert gdal_position(tmp_path / "back.tif") == (tuple(NORTH_UP @ Affine.shear(10)), 32633)
    with pytest.warns(cqm.CqmWarning, match="ENVI has no native field.*projection"):
        cqm.save_cube(write(tmp_path / "b.tif", ramp(), crs="EPSG:3035"), tmp_path / "b.img")
    albers = write_envi(tmp_path, map_info="{Albers Conical Equal Area, 1, 1, 5, 6, 30, 30}")
    for name, title in [("c.tif", "TIFF"), ("c.zarr", "Zarr")]:
        with pytest.warns(cqm.CqmWarning, match=f"{title} has no native field.*projection"):
            cqm.save_cube(albers, tmp_path / name)
        assert cqm.open_cube(tmp_path / name).metadata["map_info"].startswith("Albers")


@pytest.fixture
def saved(tmp_path):
    cube = cqm.open_cube(write(tmp_path / "source.tif", ramp(), label_bands, nodata=1001))
    cube = replace_cube(cube, data_range=4095, good_bands=[1, 0, 1, 1, 1, 1])
    cqm.save_cube(cube, tmp_path / "a.tif")
    return tmp_path / "a.tif"


def test_our_record_yields_to_gdals_edits(saved):
    with rasterio.open(saved, "r+") as file:
        file.nodata, file.scales, file.transform = 1002, [0.001] * 6, NORTH_UP @ Affine.scale(2)
        file.update_tags(1, wavelength=444)
    cube = cqm.open_cube(saved)
    assert (cube.nodata, cube.data_range, cube.wavelengths[0]) == (1002, 1000, 444)
    cqm.save_cube(cube, saved.with_name("b.img"))
    assert gdal_position(saved.with_name("b.img")) == (tuple(NORTH_UP @ Affine.scale(2)), 32633)
    with rasterio.open(saved, "r+") as file:
        file.nodata = None
    assert cqm.open_cube(saved).nodata is None


def test_our_record_yields_to_a_new_band_order(saved):
    rasterio.shutil.copy(
        f"vrt://{saved}?bands=6,5,4,3,2,1", saved.with_name("b.tif"), driver="GTiff"
    )
    cube = cqm.open_cube(saved.with_name("b.tif"))
    assert_values(cube, ramp()[::-1])
    assert (cube.wavelengths.tolist(), cube.data_range) == (WAVELENGTHS[::-1], 4095)
    assert np.flatnonzero(~cube.good_bands).tolist() == [4]


def test_our_record_yields_to_an_edited_map_info(saved):
    header = saved.with_name("b.hdr")
    cqm.save_cube(saved, header)
    text = header.read_text()
    header.write_text(
        text.replace("1.0, 400000.0", "1.0, 400300.0").replace("33, North", "34, North")
    )
    cqm.save_cube(header, saved.with_name("c.tif"))
    assert gdal_position(saved.with_name("c.tif")) == (
        tuple(NORTH_UP @ Affine.translation(10, 0)),
        32634,
    )
    header.write_text(text.replace("map info", "; map info"))
    assert "geotiff" not in cqm.open_cube(header).metadata


@pytest.mark.parametrize("part", [np.s_[:, 1:, 2:], np.s_[:, ::-1]])
def test_a_cropped_layer_is_not_saved_at_its_old_position(saved, part):
    data, options, _ = cube_data(cqm.open_cube(saved))
    cqm.save_cube(Image(data[part], **options), saved.with_name("b.tif"))
    assert gdal_position(saved.with_name("b.tif")) == (tuple(Affine.identity()), None)
    assert cqm.open_cube(saved.with_name("b.tif")).wavelengths.tolist() == WAVELENGTHS


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.img", "ENVI")])
def test_overwriting_removes_gdals_stale_files(tmp_path, name, driver):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        path = write(
            tmp_path / name, ramp(), lambda file: file.write_mask(ramp()[0] > 1010), driver=driver
        )
    stale = '<PAMRasterBand band="1"><NoDataValue>1000</NoDataValue></PAMRasterBand>'
    (tmp_path / f"{name}.aux.xml").write_text(f"<PAMDataset>{stale}</PAMDataset>")
    cqm.save_cube(ramp(), path, overwrite=True)
    np.testing.assert_array_equal(gdal_values(path), ramp())
    np.testing.assert_array_equal(valid_values(cqm.open_cube(path)), ramp())
