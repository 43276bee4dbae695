"""Archives: other programs open them, and damage to them is never silent."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
import zarr

import napari_cqm as cqm
from napari_cqm.errors import collect_notes
from napari_cqm.io.codecs import source as coded_source
from napari_cqm.metadata.position import transform_of

SAVED = Path(__file__).with_name("saved")
TRANSFORM = rasterio.Affine(30, 0, 365000, 0, -30, 5807000)
WAVELENGTHS = [450, 550, 650, 750]
KINDS = ["plain.zarr", "coded.zarr", "coded.tif"]


def georeferenced(path, dtype="int16", nodata=-9999, shape=(4, 54, 40), seed=0):
    """A GeoTIFF as GDAL writes it."""
    values = np.random.default_rng(seed).normal(0, 9, shape).cumsum(axis=2) + 3000
    values[:, :3, :4] = 0 if nodata is None else nodata
    sizes = dict(zip(("count", "height", "width"), shape, strict=True))
    place = {"crs": "EPSG:32633", "transform": TRANSFORM}
    with rasterio.open(path, "w", "GTiff", dtype=dtype, nodata=nodata, **sizes, **place) as file:
        file.write(values.astype(dtype))
        file.update_tags(start_time="2022-07-24T10:45:26", operator="A & B <lab>")
        for band, wavelength in enumerate(WAVELENGTHS, start=1):
            file.update_tags(band, wavelength=wavelength, wavelength_units="nm")
    return cqm.open_cube(path)


def archive(folder, kind, seed=0):
    folder.mkdir(exist_ok=True)
    cube, coded = georeferenced(folder / "original.tif", seed=seed), kind.startswith("coded")
    cube = cqm.compress(cube, "lerc", max_error=4) if coded else cube
    cqm.save_cube(cube, folder / kind, coded=coded)
    return folder / kind


@pytest.fixture(params=KINDS)
def saved(request, tmp_path, monkeypatch, small_tiles):
    monkeypatch.setattr(coded_source, "_BLOCK_VOXELS", 1)
    return archive(tmp_path, request.param)


def contents(path):
    cube = cqm.open_cube(path)
    facts = cube.wavelengths, cube.data_range, cube.nodata, cube.good_bands, cube.metadata
    return cube.shape, cube.source.read().tobytes(), repr(facts)


@pytest.mark.parametrize("bound", [0, 20])
@pytest.mark.parametrize(
    ("dtype", "nodata"),
    [("int16", -9999), ("uint16", 0), ("int32", -1), ("float32", np.nan), ("float64", -9999.5)],
)
def test_gdal_reads_a_coded_tiff(tmp_path, dtype, nodata, bound):
    cube = georeferenced(tmp_path / "a.tif", dtype, nodata, (4, 270, 300))
    coded = cqm.compress(cube, "lerc" if bound else None, max_error=bound)
    cqm.save_cube(coded, path := tmp_path / "b.tif", coded=True)
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read(), np.asarray(coded), strict=True)
        np.testing.assert_equal(file.nodata, nodata)
        assert (file.transform, file.crs, file.block_shapes[0]) == (
            TRANSFORM,
            "EPSG:32633",
            (256,) * 2,
        )
        assert [float(file.tags(band)["wavelength"]) for band in file.indexes] == WAVELENGTHS
        assert file.tags()["start_time"] == "2022-07-24T10:45:26"
        assert file.tags()["operator"] == "A & B <lab>"
    np.testing.assert_array_equal(cqm.open_cube(path), coded)
    assert cqm.pae(cube, path).score <= bound
    assert path.stat().st_size < cube.source.nbytes * (0.2 if bound else 0.95)
    assert cqm.verify(path).intact == (path,)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("dtype", ["bool", "i1", "u8", "f2", "rgb"])
@pytest.mark.parametrize("memory", [0, 2**28])
def test_a_coded_tiff_holds_any_type(tmp_path, dtype, memory, memory_limit):
    memory_limit(memory)
    values = np.random.default_rng(0).integers(0, 100, (3 if dtype == "rgb" else 1, 5, 19))
    cube = cqm.as_cube(values.astype(dtype.replace("rgb", "u1")), band_axis=0, rgb=dtype == "rgb")
    cqm.save_cube(cqm.compress(cube), tmp_path / "a.tif", coded=True)
    np.testing.assert_array_equal(cqm.open_cube(tmp_path / "a.tif"), cube)
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read(), cube)


def test_another_lossy_codec_in_a_tiff_points_to_lerc(tmp_path):
    cube = georeferenced(tmp_path / "a.tif")
    with pytest.warns(cqm.CqmWarning, match="codec='lerc'"):
        cqm.save_cube(coded := cqm.compress(cube, max_error=9), tmp_path / "b.tif", coded=True)
    np.testing.assert_array_equal(cqm.open_cube(tmp_path / "b.tif"), coded)
    with pytest.raises(cqm.CqmError, match="codec='lerc'"):
        cqm.save_cube(cqm.compress(cube, keep={"rmse": 9}), tmp_path / "c.tif", coded=True)


@pytest.mark.parametrize("kind", KINDS)
def test_the_acquisition_time_is_kept(tmp_path, kind):
    tags = cqm.open_cube(archive(tmp_path, kind)).metadata["tags"]
    assert tags == {"start_time": "2022-07-24T10:45:26", "operator": "A & B <lab>"}


def test_so_is_that_of_a_netcdf_file(tmp_path):
    times = {"time_coverage_start": "2023-02-01T10:00:00Z"}
    cube = (("band", "y", "x"), np.ones((5, 6, 7)))
    xr.Dataset({"radiance": cube}, attrs=times).to_netcdf(tmp_path / "a.nc")
    cqm.save_cube(cqm.compress(tmp_path / "a.nc"), tmp_path / "b.zarr", coded=True)
    assert cqm.open_cube(tmp_path / "b.zarr").metadata["tags"] == times


@pytest.mark.usefixtures("small_pyramids")
@pytest.mark.parametrize(("dtype", "nodata"), [("int16", -9999), ("float32", -9999.9)])
def test_xarray_finds_the_position_and_no_data_of_a_pyramid(tmp_path, dtype, nodata):
    cube = georeferenced(tmp_path / "a.tif", dtype, nodata)
    cqm.save_cube(cqm.as_cube(cube, nodata=nodata), path := tmp_path / "a.zarr")
    levels = [str(level) for level in range(1, 30)]
    values = xr.open_zarr(path, consolidated=False, drop_variables=levels)["0"]
    assert (values.x[1], values.y[1]) == (365045, 5806955)
    assert int(values.isnull().sum()) == 4 * 3 * 4
    assert cqm.open_cube(path).nodata == nodata
    # GDAL reads these from version 3.13 on, which rasterio does not bring yet.
    node = json.loads((path / "0" / "zarr.json").read_text())
    assert node["fill_value"] == np.array(nodata, dtype).item()
    assert node["attributes"]["spatial:transform"] == list(TRANSFORM)[:6]
    assert [each["name"] for each in node["attributes"]["zarr_conventions"]] == [
        "spatial:",
        "proj:",
    ]


def gdal_version():
    if not shutil.which("gdal_translate"):
        return ()
    words = subprocess.check_output(["gdal_translate", "--version"], text=True).split()
    return tuple(map(int, words[1].split(".")[:2]))


@pytest.mark.skipif(gdal_version() < (3, 13), reason="needs the programs of GDAL 3.13 or later")
@pytest.mark.usefixtures("small_pyramids")
@pytest.mark.parametrize(("dtype", "nodata"), [("int16", -9999), ("float32", np.nan)])
def test_gdal_reads_a_plain_zarr(tmp_path, dtype, nodata):
    cqm.save_cube(cube := georeferenced(tmp_path / "a.tif", dtype, nodata), tmp_path / "a.zarr")
    subprocess.run(["gdal_translate", "-q", "a.zarr/0", "b.tif"], cwd=tmp_path, check=True)
    with rasterio.open(tmp_path / "b.tif") as file:
        np.testing.assert_array_equal(file.read(), np.asarray(cube), strict=True)
        np.testing.assert_equal(file.nodata, nodata)
        assert (file.transform, file.crs) == (TRANSFORM, "EPSG:32633")


def test_without_no_data_the_fill_value_is_no_value_of_the_cube(tmp_path):
    cqm.save_cube(cube := georeferenced(tmp_path / "a.tif", "uint16", None), tmp_path / "a.zarr")
    assert zarr.open_array(tmp_path / "a.zarr" / "0").fill_value not in np.asarray(cube)
    assert cqm.open_cube(tmp_path / "a.zarr").nodata is None


def test_no_flipped_bit_is_silent(saved):
    random, sound = np.random.default_rng(0), contents(saved)
    files = [file for file in sorted([saved, *saved.rglob("*")]) if file.is_file()]
    sizes = np.array([file.stat().st_size ** 0.5 for file in files])
    for file in random.choice(files, 60, p=sizes / sizes.sum()):
        data = bytearray(whole := file.read_bytes())
        # A TIFF's description is at its start.
        data[random.integers(min(len(data), random.choice([3000, 10**9])))] ^= 1 << random.integers(
            8
        )
        file.write_bytes(data)
        with pytest.raises(cqm.CqmError):
            cqm.verify(saved)
        with collect_notes(silently=True) as warnings:
            try:
                assert contents(saved) == sound or warnings
            except cqm.CqmError as error:
                assert saved.name in str(error)  # noqa: PT017 - a warning is right too
        file.write_bytes(whole)
    assert cqm.verify(saved).complete


@pytest.mark.parametrize("damage", ["flip", "remove", "empty"])
@pytest.mark.parametrize("level", ["", "0"])
def test_a_damaged_chunk_of_a_plain_store_is_an_error(tmp_path, damage, level):
    path = archive(tmp_path, "plain.zarr")
    np.asarray(cube := cqm.open_cube(path / level))
    data = bytearray((file := path / "0/c/0/0/0").read_bytes())
    data[99] ^= 4
    file.unlink() if damage == "remove" else file.write_bytes(data if damage == "flip" else b"")
    with pytest.raises(cqm.CqmError, match=r"c/0/0/0 (has changed|is missing)|CRC|checksum"):
        np.asarray(cube)


def test_a_block_or_chunk_from_another_store_is_noticed(tmp_path):
    for kind, name in (("coded.zarr", "c.0.0.0"), ("plain.zarr", "0/c/0/0/0")):
        ours, theirs = (archive(tmp_path / str(seed), kind, seed) for seed in (0, 1))
        shutil.copy(theirs / name, ours / name)
        with pytest.raises(cqm.CqmError, match=f"{name} has changed"):
            cqm.verify(ours)
    with pytest.raises(cqm.CqmError, match="not the block that was saved"):
        np.asarray(cqm.open_cube(tmp_path / "0" / "coded.zarr"))
    with pytest.warns(cqm.CqmWarning, match="values of .* have changed"):
        np.asarray(cqm.open_cube(tmp_path / "0" / "plain.zarr"))


def test_an_edited_description_counts_with_a_warning(saved):
    if saved.is_file():
        with rasterio.open(saved, "r+") as file:
            file.nodata = 7
    else:
        zarr.open_array(saved / "0" if "plain" in saved.name else saved).attrs["_FillValue"] = 7
    with pytest.warns(cqm.CqmWarning, match="another program"):
        cube = cqm.open_cube(saved)
    assert cube.nodata == 7
    assert np.asarray(cube).max() > 3000
    assert any("another program" in note for note in cube.notes)
    with pytest.raises(cqm.CqmError, match="not as it was saved"):
        cqm.verify(saved)


@pytest.mark.parametrize(
    "item",
    [
        "<GeoTransform>1, 2, 0, 3, 0, -2</GeoTransform>",
        '<PAMRasterBand band="1"><NoDataValue>5</NoDataValue></PAMRasterBand>',
        '<PAMRasterBand band="2"><Offset>5</Offset></PAMRasterBand>',
    ],
)
def test_so_does_a_sidecar_that_overrides_it(tmp_path, item):
    path = archive(tmp_path, "coded.tif")
    Path(f"{path}.aux.xml").write_text(f"<PAMDataset>{item}</PAMDataset>")
    os.utime(path, (0, 0))
    with pytest.warns(cqm.CqmWarning, match="overrode it with coded.tif.aux.xml"):
        cqm.open_cube(path, calibrate=False)
    with pytest.raises(cqm.CqmError, match=r"overridden by coded\.tif\.aux\.xml"):
        cqm.verify(path)


def test_gdals_statistics_and_an_envi_namesake_override_nothing(tmp_path):
    with rasterio.open(path := archive(tmp_path, "coded.tif")) as file:
        file.stats()
    assert Path(f"{path}.aux.xml").is_file()
    cqm.save_cube(np.ones((4, 54, 40)), path.with_suffix(".hdr"))
    assert cqm.verify(path).complete
    assert not cqm.open_cube(path).notes


def test_a_renamed_store_without_its_description_is_not_passed_over(tmp_path):
    (archive(tmp_path, "coded.zarr").rename(tmp_path / "scene") / "zarr.json").unlink()
    with pytest.raises(cqm.CqmError, match="scene"):
        cqm.verify(tmp_path)


@pytest.mark.usefixtures("small_pyramids")
@pytest.mark.parametrize("name", ["1/zarr.json", "1/c/0/0/0"])
def test_the_levels_of_a_store_without_checksums_are_read_too(tmp_path, name):
    path = archive(tmp_path, "plain.zarr")
    node = json.loads((path / "zarr.json").read_text())
    del node["attributes"]["napari_cqm_checksums"], node["attributes"]["napari_cqm"]["checksums"]
    (path / "zarr.json").write_text(json.dumps(node))
    (path / name).unlink() if "json" in name else (path / name).write_bytes(b"cut")
    with pytest.raises(cqm.CqmError, match=r"1/zarr\.json is missing|Cannot read"):
        cqm.verify(path)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_description_that_is_only_rewritten_is_no_change(tmp_path):
    zarr.consolidate_metadata(plain := archive(tmp_path, "plain.zarr"))
    zarr.open_array(coded := archive(tmp_path, "coded.zarr")).attrs.update({})
    assert cqm.verify(plain).complete
    assert not cqm.open_cube(coded).notes


def test_a_copy_by_gdal_opens_and_says_that_it_is_unchecked(tmp_path):
    path = archive(tmp_path, "coded.tif")
    rasterio.shutil.copy(path, tmp_path / "copy.tif", compress="lzw")
    with pytest.warns(cqm.CqmWarning, match="not checked"):
        np.testing.assert_array_equal(cqm.open_cube(tmp_path / "copy.tif"), cqm.open_cube(path))


def test_verify_says_what_it_cannot_check_in_older_files():
    with pytest.warns(cqm.CqmWarning, match="cannot be fully checked"):
        found = cqm.verify(SAVED)
    assert "none for its description" in found.unchecked[SAVED / "coded_version1" / "lerc.zarr"]
    assert "no checksums" in found.unchecked[SAVED / "version1.hdr"]
    assert not found.complete
    assert [path.name for path in found.intact] == sorted(KINDS)


@pytest.mark.parametrize(
    ("name", "file"),
    [("coded_version1/lerc.zarr", "c.0.1.0"), ("version1.zarr", "0/c/0/0/0")],
)
@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:-5])]
)
def test_verify_finds_what_it_can_in_older_stores(tmp_path, name, file, damage):
    damage(shutil.copytree(SAVED / name, tmp_path / "a.zarr") / file)
    with pytest.raises(cqm.CqmError, match=r"a\.zarr"):
        cqm.verify(tmp_path)


@pytest.mark.parametrize(
    "name",
    [*(f"checksums_version1/{kind}" for kind in KINDS), "3fd29f4/plain.zarr", "3fd29f4/coded.zarr"],
)
def test_archives_that_were_saved_before_open_whole(tmp_path, name):
    original, cube = georeferenced(tmp_path / "a.tif"), cqm.open_cube(SAVED / name)
    assert cqm.pae(original, cube).score == (4 if "coded" in name else 0)
    assert (cube.wavelengths.tolist(), cube.nodata) == (WAVELENGTHS, -9999)
    assert transform_of(cube.metadata).ravel().tolist() == list(TRANSFORM)
