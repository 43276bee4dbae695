"""Saving: what comes back, what others read, and that nothing is lost."""

import json
import os
import threading
from pathlib import Path

import dask
import imagecodecs
import numpy as np
import pytest
import spectral
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.io.conventions import record
from napari_cqm.progress import Cancelled, use_monitor
from tests.cubes import counting_cube
from tests.io.files import WAVELENGTHS, assert_values, noise, ramp, write_envi

SUFFIXES = [".hdr", ".zarr", ".tif"]
AWKWARD = "a {b}\nbands = 99\r\n; é 100% 葉 <&>, }"
METADATA = {
    "band_names": [AWKWARD, "b", "", "d, e", ";f", "450 nm"],
    "fwhm": [5.0, 5.5, 6.0, 6.5, 7.0, 7.5],
    "description": AWKWARD,
    "map_info": "UTM, 1, 1, 440720, 3751320, 60, 60, 11, North, WGS-84",
    "history": [{"operation": "blur", "sigma": 1.5, "limit": float("inf"), "note": AWKWARD}],
}


def described_cube():
    """The cube in the files under saved/, which later releases must go on reading."""
    cube = cqm.as_cube(ramp(), wavelengths=WAVELENGTHS[::-1], data_range=4095, nodata=-9999)
    return replace_cube(cube, name=AWKWARD, good_bands=[1, 1, 0, 1, 1, 1], metadata=METADATA)


def assert_same(cube, wanted):
    np.testing.assert_array_equal(cube.source.read(), wanted.source.read())
    for fact in ("wavelengths", "data_range", "nodata", "good_bands", "rgb"):
        np.testing.assert_equal(getattr(cube, fact), getattr(wanted, fact))
    assert {key: cube.metadata[key] for key in wanted.metadata} == wanted.metadata
    assert cube.metadata["saved_name"] == wanted.name


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".img", ".bil", ".bip", ".bil.hdr", ".TIFF"])
def test_everything_comes_back(tmp_path, suffix):
    cqm.save_cube(described_cube(), tmp_path / f"a{suffix}")
    assert_same(cqm.open_cube(tmp_path / f"a{suffix}"), described_cube())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_version_1_still_open(suffix):
    assert_same(cqm.open_cube(Path(__file__).parent / f"saved/version1{suffix}"), described_cube())


@st.composite
def cubes(draw):
    dtype = draw(st.sampled_from(["u1", "i1", "i2", ">u2", "i4", "u8", "f2", "f4", "f8", "?"]))
    values = draw(arrays.arrays(dtype, arrays.array_shapes(min_dims=3, max_dims=3, max_side=7)))
    bands, positive = len(values), st.floats(1e-3, 1e6)
    cube = cqm.as_cube(
        values,
        band_axis=0,
        wavelengths=draw(st.none() | st.lists(positive, min_size=bands, max_size=bands)),
        data_range=draw(st.none() | positive),
        nodata=draw(st.none() | st.floats()),
        name=draw(st.text()),
    )
    good_bands = draw(st.lists(st.booleans(), min_size=bands, max_size=bands))
    rgb = bands == 3 and cube.data_range is not None and draw(st.booleans())
    return replace_cube(cube, good_bands=good_bands, rgb=rgb)


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".bil", ".bip"])
@settings(max_examples=20)
@given(cubes())
def test_random_cubes_round_trip(tmp_path_factory, suffix, cube):
    path = tmp_path_factory.mktemp("trip") / f"a{suffix}"
    with dask.config.set({"napari_cqm.tile-size": "400 B"}):
        cqm.save_cube(cube, path)
    assert_same(cqm.open_cube(path), cube)


def test_other_libraries_read_our_files(tmp_path):
    for suffix in SUFFIXES:
        cqm.save_cube(described_cube(), tmp_path / f"a{suffix}")
    image = spectral.open_image(str(tmp_path / "a.hdr"))
    with image.fid:
        np.testing.assert_array_equal(image.open_memmap(interleave="bsq"), ramp())
    assert (image.bands.centers, image.scale_factor) == (WAVELENGTHS[::-1], 4095)
    assert (len(image.metadata["band names"]), image.metadata["bbl"]) == (6, [1, 1, 0, 1, 1, 1])
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), ramp())
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    level = group.attrs["ome"]["multiscales"][0]["datasets"][0]["path"]
    np.testing.assert_array_equal(group[level][:], ramp())
    json.loads((tmp_path / "a.zarr/zarr.json").read_text(), parse_constant=pytest.fail)


def test_edits_to_our_header_count(tmp_path):
    cqm.save_cube(described_cube(), header := tmp_path / "a.hdr")
    header.write_text(header.read_text().replace("factor = 4095", "factor = 1023"))
    assert cqm.open_cube(header).data_range == 1023


def test_a_later_version_opens_with_a_warning(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(record, "VERSION", 2)
        cqm.save_cube(described_cube(), tmp_path / "a.tif")
    with pytest.warns(cqm.CqmWarning, match="later napari-cqm"):
        assert_values(cqm.open_cube(tmp_path / "a.tif"), ramp())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_result_is_saved_as_its_map(tmp_path, suffix):
    result = cqm.Result(
        "ssim3d",
        "3D-SSIM",
        0.5,
        True,
        map=noise((4, 5), "f4"),
        parameters={"sigma": np.float32(1.5), "mask": np.ones((300, 300), bool)},
        reference=described_cube(),
    )
    cqm.save_cube(result, tmp_path / f"map{suffix}")
    cube = cqm.open_cube(tmp_path / f"map{suffix}")
    assert_values(cube, result.map[None])
    step = cube.metadata["history"][-1]
    assert (step["operation"], step["parameters"]["sigma"], step["score"]) == ("ssim3d", 1.5, 0.5)
    assert cube.metadata["map_info"] == METADATA["map_info"]
    with pytest.raises(cqm.CqmError, match="no map"):
        cqm.save_cube(cqm.Result("psnr", "PSNR", 30, True), tmp_path / f"none{suffix}")


def test_a_derived_cube_keeps_the_range_that_it_inherits(tmp_path):
    cqm.save_cube(cqm.add_noise(noise((4, 8, 9), "u1"), sigma=0.1), tmp_path / "a.hdr")
    assert cqm.open_cube(tmp_path / "a.hdr").data_range == 255


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".bil", ".bip"])
@pytest.mark.parametrize("bands_together", [False, True])
def test_saving_streams(tmp_path, small_tiles, suffix, bands_together):
    values = noise((20, 30, 40))
    cube = counting_cube(values, bands_together=bands_together)
    cqm.save_cube(cube, tmp_path / f"a{suffix}")
    assert (cube.source.reads == 1).all()
    assert max(values[region].size for region in cube.source.regions) <= 4096
    assert_values(cqm.open_cube(tmp_path / f"a{suffix}"), values)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_nothing_is_lost(tmp_path, small_tiles, suffix):
    path, new = tmp_path / f"a{suffix}", noise((6, 40, 50))
    cqm.save_cube(ramp(), path)
    before, old = contents(tmp_path), cqm.open_cube(path)
    with pytest.raises(cqm.CqmError, match="overwrite=True"):
        cqm.save_cube(new, path)
    with pytest.raises(cqm.CqmError, match="is an input"):
        cqm.save_cube(cqm.add_noise(old, sigma=0.1), path, overwrite=True)

    def disk_full():
        raise OSError(28, "No space left on device")

    with pytest.raises(cqm.CqmError, match="No space left"):
        cqm.save_cube(counting_cube(new, before_read=disk_full), path, overwrite=True)
    cancel = threading.Event()
    with pytest.raises(Cancelled), use_monitor(cancel=cancel):
        cqm.save_cube(counting_cube(new, before_read=cancel.set), path, overwrite=True)
    assert contents(tmp_path) == before

    cqm.save_cube(new, path, overwrite=True)
    assert_values(cqm.open_cube(path), new)
    assert not list(tmp_path.glob(".*"))
    with pytest.raises(cqm.CqmError, match="has changed since it was opened"):
        old.source.read()


def test_a_foreign_graph_over_the_target_is_saved_whole(tmp_path, small_tiles):
    cqm.save_cube(values := noise((6, 40, 50)), tmp_path / "a.hdr")
    cqm.save_cube(cqm.open_cube(tmp_path / "a.hdr").data * 2, tmp_path / "a.hdr", overwrite=True)
    assert_values(cqm.open_cube(tmp_path / "a.hdr"), values * 2)


def test_a_failed_move_puts_the_old_pair_back(tmp_path, monkeypatch):
    header = write_envi(tmp_path)
    before, move = contents(tmp_path), Path.replace

    def locked(origin, destination):
        if origin.name == "cube.hdr" and origin.parent != tmp_path:
            raise PermissionError(13, "Permission denied")
        return move(origin, destination)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(cqm.CqmError, match="Permission denied"):
        cqm.save_cube(noise((2, 3, 4)), header, overwrite=True)
    assert contents(tmp_path) == before


def test_neighbors_are_left_alone(tmp_path):
    write_envi(tmp_path)
    cqm.save_cube(values := noise((6, 4, 5), "i2"), tmp_path / "cube.raw")
    assert_values(cqm.open_cube(tmp_path / "cube.hdr"), ramp())
    assert_values(cqm.open_cube(tmp_path / "cube.raw"), values)
    (tmp_path / "other.img").write_text("mine")
    with pytest.raises(cqm.CqmError, match=r"other\.img exists"):
        cqm.save_cube(values, tmp_path / "other.hdr")
    (tmp_path / "notes.zarr").mkdir()
    (tmp_path / "notes.zarr/thesis.txt").write_text("mine")
    with pytest.raises(cqm.CqmError, match="not a Zarr store"):
        cqm.save_cube(values, tmp_path / "notes.zarr", overwrite=True)


def test_a_data_file_with_a_vendors_suffix_keeps_a_true_header(tmp_path):
    header, values = write_envi(tmp_path), noise((6, 4, 5), "i2")
    data = (tmp_path / "cube.img").rename(tmp_path / "cube.fla")
    (tmp_path / "cube.docx").write_text("mine")
    cqm.save_cube(values, tmp_path / "cube.bil", overwrite=True)
    assert_values(cqm.open_cube(header), ramp())
    cqm.save_cube(values, header, overwrite=True)
    assert_values(cqm.open_cube(data), values)
    assert (tmp_path / "cube.docx").read_text() == "mine"


@pytest.mark.parametrize("names", [["a.dat"], ["a.hdr", "a.img.gz"], ["a.img", "a.img.hdr"]])
def test_a_header_is_not_written_over_another_cubes_name(tmp_path, names):
    for name in names:
        (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(cqm.CqmError, match=f"{names[-1]}.*another name"):
        cqm.save_cube(ramp(), tmp_path / "a.hdr", overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_new_data_is_on_the_disk_before_the_old_goes(tmp_path, monkeypatch, suffix):
    path, flushed = tmp_path / f"a{suffix}", {}

    def note(handle):
        flushed[os.fstat(handle).st_ino] = path.stat().st_ino

    monkeypatch.setattr(os, "fsync", note)
    cqm.save_cube(ramp(), path)
    assert not flushed
    old = path.stat().st_ino
    cqm.save_cube(ramp() + 1, path, overwrite=True)
    assert {flushed[file.stat().st_ino] for file in tmp_path.rglob("*") if file.is_file()} == {old}


@pytest.mark.parametrize(("name", "cause"), [("a.png", "suffix"), ("no/a.hdr", "does not exist")])
def test_bad_targets(tmp_path, name, cause):
    with pytest.raises(cqm.CqmError, match=cause):
        cqm.save_cube(ramp(), tmp_path / name)


def test_saving_on_a_cluster(tmp_path, small_tiles):
    from distributed import Client, LocalCluster

    tifffile.imwrite(tmp_path / "in.tif", values := noise((6, 40, 50)), compression="zlib")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(processes=False, n_workers=1, **local) as cluster, Client(cluster):
        for suffix in SUFFIXES:
            cqm.save_cube(tmp_path / "in.tif", tmp_path / f"a{suffix}")
    for suffix in SUFFIXES:
        assert_values(cqm.open_cube(tmp_path / f"a{suffix}"), values)


@pytest.mark.parametrize("by_way_of", ["b.hdr", "b.tif", "b.zarr"])
@pytest.mark.parametrize(
    "gains",
    [
        {"data gain values": [0.5] * 6},
        {"data reflectance gain values": [1, 2, 3, 4, 5, 6]},
        {"data gain values": [6, 5, 4, 3, 2, 1], "data reflectance gain values": [0.25] * 6},
    ],
)
def test_envis_two_kinds_of_gain_stay_apart(tmp_path, gains, by_way_of):
    fields = {key: str(values).replace("[", "{").replace("]", "}") for key, values in gains.items()}
    cube = cqm.open_cube(
        write_envi(tmp_path, reflectance_scale_factor=None, **fields), calibrate=False
    )
    cqm.save_cube(cube, tmp_path / by_way_of)
    cqm.save_cube(cqm.open_cube(tmp_path / by_way_of, calibrate=False), tmp_path / "c.hdr")
    header = spectral.envi.read_envi_header(tmp_path / "c.hdr")
    assert {
        k: list(map(float, v)) for k, v in header.items() if "gain" in k or "scale" in k
    } == gains


def test_edits_to_our_band_names_count(tmp_path):
    cqm.save_cube(described_cube(), header := tmp_path / "a.hdr")
    header.write_text(header.read_text().replace(" b,\n", " blue,\n"))
    assert cqm.open_cube(header).metadata["band_names"][1] == "blue"


def test_edits_to_our_zarr_store_count(tmp_path):
    cqm.save_cube(described_cube(), path := tmp_path / "a.zarr")
    group = zarr.open_group(path, mode="r+")
    ome = group.attrs["ome"]
    ome["omero"]["channels"].reverse()
    group.attrs["ome"], group["0"][:] = ome, ramp()[::-1]
    moved = [60, 0, 100000, 0, -60, 3751320]
    group["0"].attrs.update({"_FillValue": 7, "scale_factor": 0.001, "spatial:transform": moved})
    with pytest.warns(cqm.CqmWarning, match="description of .* has changed"):
        cube = cqm.open_cube(path)
    with pytest.warns(cqm.CqmWarning, match="values of .* have changed"):
        np.testing.assert_array_equal(cube, ramp()[::-1])
    assert (cube.wavelengths.tolist(), cube.nodata, cube.data_range) == (WAVELENGTHS, 7, 1000)
    assert np.flatnonzero(~cube.good_bands).tolist() == [3]
    assert "map_info" not in cube.metadata
    assert cube.metadata["geotiff"]["tie_points"][3] == 100000


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_bit_depth_is_still_one_when_saved(tmp_path, suffix):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(ramp(dtype="u2")[0]))
    cqm.save_cube(tmp_path / "a.png", tmp_path / f"b{suffix}")
    assert cqm.mae(cqm.as_cube(ramp()[0], data_range=4095), tmp_path / f"b{suffix}").score == 0


def test_a_long_double_in_the_metadata_is_saved_as_a_number(tmp_path):
    cube = cqm.as_cube(np.ones((2, 4, 5), np.float32), band_axis=0)
    cube = replace_cube(cube, metadata={"lamp": np.longdouble(2.5)})
    cqm.save_cube(cube, tmp_path / "scene.zarr")
    assert cqm.open_cube(tmp_path / "scene.zarr").metadata["lamp"] == 2.5
