"""The stored format of compressed cubes."""

import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import imagecodecs
import numpy as np
import pytest
import rasterio
import zarr

import napari_cqm as cqm
from napari_cqm.io.codecs import source as coded_source
from napari_cqm.io.codecs.table import CODECS
from napari_cqm.metadata.position import transform_of

SAVED = Path(__file__).with_name("saved") / "coded_version1"


def original():
    """What the saved stores were made from."""
    band, y, x = np.indices((4, 54, 20))
    values = (40 * band * y - 25 * x * (band + 1) + (x * y * 7 + band) % 23 * 9).astype(np.int16)
    values[:, :3, :4] = -9999
    return cqm.as_cube(values, band_axis=0, wavelengths=(400, 700), data_range=5000, nodata=-9999)


@pytest.fixture
def coded(monkeypatch):
    monkeypatch.setattr(coded_source, "_BLOCK_VOXELS", 1)
    return cqm.compress(cqm.sample_cube()[::4, 100:147, 100:153], rate=2)


@pytest.fixture
def store(coded, tmp_path):
    cqm.save_cube(coded, tmp_path / "small.zarr", coded=True)
    return tmp_path / "small.zarr"


def test_the_very_bytes_are_stored_and_can_be_copied_on(coded, store, tmp_path):
    opened = cqm.open_cube(store)
    np.testing.assert_array_equal(opened, coded, strict=True)
    np.testing.assert_array_equal(opened.wavelengths, coded.wavelengths)
    assert opened.metadata["history"] == coded.metadata["history"]
    cqm.save_cube(opened, tmp_path / "copy.zarr", coded=True)
    for folder in (store, tmp_path / "copy.zarr"):
        chunks = [file.read_bytes() for file in sorted(folder.glob("c.*"))]
        assert chunks == list(coded.source.blocks.values())
        assert sum(map(len, chunks)) == opened.metadata["bytes"]


@pytest.mark.parametrize("codec", CODECS)
def test_version_1_opens_whole(codec):
    opened, cube = cqm.open_cube(SAVED / f"{codec}.zarr"), original()
    np.testing.assert_array_equal(opened, np.load(SAVED / "decoded.npz")[codec], strict=True)
    assert 0 < np.abs(np.asarray(opened) - np.asarray(cube)).max() <= 10
    assert (opened.nodata, opened.data_range) == (-9999, 5000)
    assert opened.wavelengths.tolist() == [400, 500, 600, 700]


def test_a_real_scene_keeps_its_position_and_bad_bands(data_folder, tmp_path):
    path = data_folder / "cubes" / "other" / "enmap_potsdam_tile_96_96.tif"
    cube = cqm.open_cube(path)
    cqm.save_cube(coded := cqm.compress(cube, rate=2), tmp_path / "enmap.zarr", coded=True)
    opened = cqm.open_cube(tmp_path / "enmap.zarr")
    np.testing.assert_array_equal(opened, coded)
    np.testing.assert_array_equal(opened.good_bands, cube.good_bands)
    with rasterio.open(path) as file:
        np.testing.assert_allclose(transform_of(opened.metadata).ravel(), list(file.transform))


def test_zarr_finds_the_codec_through_its_entry_point(coded, store, tmp_path):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    [(name, target)] = project["project"]["entry-points"]["zarr.codecs"].items()
    (listed := tmp_path / "listed-1.dist-info").mkdir()
    (listed / "METADATA").write_text("Name: listed\n")
    (listed / "entry_points.txt").write_text(f"[zarr.codecs]\n{name} = {target}\n")
    script = "import numpy, zarr; numpy.save('read.npy', zarr.open_array('small.zarr')[:])"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "read.npy"), coded)
    with pytest.raises(cqm.CqmError, match="cannot be edited"):
        zarr.open_array(store)[0, 0, 0] = 1


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_bit,
        Path.unlink,
        lambda file: file.write_bytes(file.read_bytes()[:-9]),
        lambda file: file.write_bytes(b""),
        lambda file: shutil.copy(file.with_name("c.0.0.0"), file),
    ],
)
def test_a_damaged_block_is_named(store, damage):
    damage(store / "c.0.1.0")
    with pytest.raises(cqm.CqmError, match=r"small.zarr.*(c.0.1.0 is damaged|lacks c.0.1.0)"):
        np.asarray(cqm.open_cube(store))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":1,"codec"', '"version":2,"codec"', "Upgrade"),
        ('"codec":"klt_jpeg2000"}', '"codec":"jpegls"}', "damaged"),
        ('"data_type":"int16"', '"data_type":"uint16"', "damaged"),
        ('"chunk_grid"', '"grid"', "damaged"),
    ],
)
@pytest.mark.filterwarnings("ignore:The description of .* has changed")
def test_a_changed_description_is_not_misread(store, old, new, message):
    text = (store / "zarr.json").read_text()
    (store / "zarr.json").write_text(json.dumps(json.loads(text.replace(old, new, 1))))
    with pytest.raises(cqm.CqmError, match=message):
        np.asarray(cqm.open_cube(store))


def test_what_cannot_be_saved_coded(coded, store, tmp_path):
    with pytest.raises(cqm.CqmError, match=r"Save it as .*a\.zarr"):
        cqm.save_cube(coded, tmp_path / "a.tif", coded=True)
    with pytest.raises(cqm.CqmError, match=r"Save it as .*a\.zarr"):
        cqm.save_cube(coded, tmp_path / "a.hdr", coded=True)
    with pytest.raises(cqm.CqmError, match="no coded bytes"):
        cqm.save_cube(coded[:2], tmp_path / "a.zarr", coded=True)
    with pytest.raises(cqm.CqmError, match="Cannot save over"):
        cqm.save_cube(cqm.compress(store, rate=1), store, coded=True, overwrite=True)


def test_saving_without_coded_says_so_and_claims_no_small_size(coded, store, tmp_path):
    with pytest.warns(cqm.CqmWarning, match="coded=True"):
        cqm.save_cube(coded, tmp_path / "full.zarr")
    cqm.save_cube(store, tmp_path / "full.hdr")
    for name in ("full.zarr", "full.hdr"):
        assert not {"bytes", "bits_per_sample"} & set(cqm.open_cube(tmp_path / name).metadata)


def test_a_codec_that_the_build_lacks_is_not_offered_and_is_named(monkeypatch):
    monkeypatch.setattr(imagecodecs, "SPERR", SimpleNamespace(available=False))
    with pytest.raises(cqm.CqmError, match="sperr needs SPERR, which this build"):
        cqm.open_cube(SAVED / "sperr.zarr")
    with pytest.raises(cqm.CqmError, match="sperr needs SPERR"):
        cqm.compress(original(), "sperr")
    assert cqm.rate_distortion(original(), rates=[2]).codecs == ("klt_jpeg2000", "jpeg2000")


def test_what_zarr_does_with_a_lost_block_is_as_the_manual_says(store):
    (store / "c.0.1.0").unlink()
    assert not zarr.open_array(store)[:, -1, 0].any()
    zarr.open_array(store)[:] = 0
    assert not list(store.glob("c.*"))
    with pytest.raises(cqm.CqmError, match="is missing"):
        cqm.verify(store)
