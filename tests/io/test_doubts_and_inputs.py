"""Guesses stay guesses when they are saved, and a save never replaces an input."""

import shutil
from functools import partial

import dask.array as da
import numpy as np
import pytest
import rasterio
import spectral
import xarray as xr
import zarr
from PIL import Image

import napari_cqm as cqm
from napari_cqm.errors import suppress_notes
from napari_cqm.io.formats.zarr import writer
from napari_cqm.io.save import check_output
from napari_cqm.values import value_range
from tests.io.files import assert_values, ramp, with_warnings, write_envi

NAMES = ["a.hdr", "a.tif", "a.zarr", "coded.zarr"]
COUNTS = ramp(dtype=np.uint16)


def archive(cube, path):
    with suppress_notes("full_size"):
        cqm.save_cube(cqm.compress(cube, "jpegls"), path, coded="coded" in path.name)
    return cqm.open_cube(path)


@pytest.mark.parametrize("name", NAMES)
def test_a_guessed_range_stays_a_guess(tmp_path, name):
    whole = cqm.as_cube(COUNTS)
    saved = archive(whole[:2], tmp_path / name)
    again = archive(saved, tmp_path / f"again-{name}")
    for cube in (saved, again):
        assert cube.data_range is None
        assert value_range(cube) == value_range(whole)
    dark = archive(cqm.as_cube(COUNTS // 3 * 2)[:2], tmp_path / f"dark-{name}")
    assert cqm.psnr(saved, dark).score == cqm.psnr(whole[:2], COUNTS[:2] // 3 * 2).score


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_other_programs_see_no_scale_factor(tmp_path, dtype):
    for name in ("a.hdr", "b.tif"):
        cqm.save_cube(cqm.as_cube(COUNTS.astype(dtype))[:2], tmp_path / name)
    assert spectral.open_image(str(tmp_path / "a.hdr")).scale_factor == 1
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.scales == (1, 1)


def test_archiving_a_real_pair_does_not_change_its_score(data_folder, tmp_path):
    files = sorted((data_folder / "cubes/other").glob("OSBS*"))
    saved = [archive(file, tmp_path / f"coded-{file.stem}.zarr") for file in files]
    assert with_warnings(cqm.rmse, *saved)[0].score == pytest.approx(529.41, abs=0.005)


@pytest.mark.parametrize("name", NAMES)
def test_a_doubt_stays_with_the_cube(tmp_path, name):
    np.save(tmp_path / "x.npy", COUNTS)
    with pytest.warns(cqm.CqmWarning, match="which axis"):
        cube = cqm.open_cube(tmp_path / "x.npy")
    for each in (cube, cqm.blur(cube[1:], sigma=1), archive(cube, tmp_path / name)):
        [note] = each.notes
        assert (note.kind, note[:15]) == ("band_axis", "x.npy has shape")
    assert not cqm.open_cube(tmp_path / "x.npy", band_axis=0).notes


def test_an_argument_settles_its_doubt(tmp_path):
    cube, _ = with_warnings(cqm.open_cube, write_envi(tmp_path, wavelength="{1, 7}"))
    assert [note.argument for note in cqm.as_cube(cube, data_range=9).notes] == ["wavelengths"]
    assert not cqm.as_cube(cube, wavelengths=(400, 700)).notes
    array, _ = with_warnings(cqm.as_cube, np.zeros((20, 20, 5)))
    assert [note.kind for note in array.notes] == ["band_axis"]


def test_nodata_on_opening(tmp_path):
    cube = cqm.open_cube(write_envi(tmp_path, data_ignore_value=1000), nodata=[1001, 1002])
    assert cube.nodata_values == (1001, 1002)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    "kind",
    ["reference", "test", "mask", "white", "beside", "wavelengths", "dask", "xarray", "palette"],
)
def test_no_input_is_replaced(tmp_path, kind):
    other, target = cqm.as_cube(COUNTS + 1, data_range=10000), write_envi(tmp_path)
    if kind in ("reference", "test"):
        made = cqm.sam(*(target, other)[:: 1 if kind == "reference" else -1])
    elif kind == "mask":
        cqm.save_cube(COUNTS[0], target := tmp_path / "mask.tif")
        made = cqm.sam(other, other, mask=target)
    elif kind == "white":
        made = cqm.to_reflectance(other, white=target, dark=0, camera="line")
    elif kind == "beside":
        cqm.save_cube(other, white := tmp_path / "WHITEREF_cube.hdr")
        made, target = with_warnings(cqm.to_reflectance, target, dark=0)[0], white
    elif kind == "wavelengths":
        np.save(tmp_path / "x.npy", COUNTS)
        made = cqm.open_cube(tmp_path / "x.npy", wavelengths=target)
    elif kind == "palette":
        Image.fromarray(COUNTS[:3].T.astype("u1")).quantize().save(target := tmp_path / "a.tif")
        made = cqm.open_cube(target)
    else:
        target = tmp_path / "a.zarr"
        xr.Dataset({"a": (("band", "y", "x"), COUNTS)}).to_zarr(target, consolidated=False)
        lazy = xr.open_zarr(target, consolidated=False).a
        made = (lazy if kind == "xarray" else da.from_zarr(target / "a")) * 2
    before = contents(tmp_path)
    with pytest.raises(cqm.CqmError, match="is an input"):
        cqm.save_cube(made, target, overwrite=True)
    assert contents(tmp_path) == before


def test_a_path_stands_for_every_file_that_it_opens(tmp_path):
    header = write_envi(tmp_path)
    (tmp_path / "link.tif").symlink_to(tmp_path / "cube.img")
    (tmp_path / "old.csv").write_text("old")
    check = partial(check_output, inputs=[{"a": header}, tmp_path, None, 0.5], overwrite=True)
    for name in ("cube.hdr", "cube.img", "link.tif"):
        with pytest.raises(cqm.CqmError, match="is an input"):
            check(tmp_path / name)
    for name in ("old.csv", "new.hdr"):
        check(tmp_path / name)


def test_workers_that_write_to_another_disk_replace_nothing(tmp_path, monkeypatch):
    from distributed import Client

    cqm.save_cube(COUNTS, target := tmp_path / "a.zarr")

    def write_elsewhere(array, region, values):
        copy = shutil.copytree(array.store.root, tmp_path / "worker", dirs_exist_ok=True)
        zarr.open_array(copy, path=array.path)[region] = values
        return 0, 1

    monkeypatch.setattr(writer, "_write", write_elsewhere)
    with (
        Client(processes=False, n_workers=1, dashboard_address=None),
        pytest.raises(cqm.CqmError, match="every worker shares"),
    ):
        cqm.save_cube(COUNTS + 1, target, overwrite=True)
    assert_values(cqm.open_cube(target), COUNTS)


@pytest.mark.filterwarnings("ignore::napari_cqm.CqmWarning")
def test_an_aligned_cube_does_not_replace_its_reference(tmp_path):
    scene = cqm.sample_cube()[::10, :64, :64]
    cqm.save_cube(scene, target := tmp_path / "a.tif")
    made = cqm.align(target, scene[:, 2:, 3:], model="shift").test
    with pytest.raises(cqm.CqmError, match="is an input"):
        cqm.save_cube(made, target, overwrite=True)
