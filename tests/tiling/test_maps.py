"""Maps that are too large for memory. The budget is lowered, so that small ones are."""

import errno
import gc
import os
import pickle
import shutil
import sys
import threading
import tracemalloc
from pathlib import Path

import dask
import dask.local
import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_cqm as cqm
from napari_cqm.measures.sidm import median
from napari_cqm.progress import Cancelled, use_monitor
from napari_cqm.sources import source_of
from napari_cqm.tiling import map_tiles
from napari_cqm.tiling.maps import Mosaic, pad_map
from tests.cubes import noisy_pair

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="asks Linux about this process")
MEASURES = ["mae", "sidm", "cmpsnr"]


@pytest.fixture
def pair():
    return [cqm.as_cube(values, wavelengths=(400, 700)) for values in noisy_pair((8, 50, 150))]


def scratch_files(folder):
    """Those that this process has open, with or without a name."""
    gc.collect()
    descriptors = Path("/proc/self/fd").iterdir()
    files = (each.resolve() for each in descriptors)
    return [each for each in files if each.is_relative_to(folder) and each.name != "lock"]


def ignoring_callbacks(graph, keys, **options):
    return dask.local.get_sync(graph, keys)


@pytest.mark.parametrize("scheduler", ["threads", "sync", ignoring_callbacks])
@pytest.mark.parametrize("tile_size", ["2 KiB", "16 KiB"])
def test_results_on_disk_equal_those_in_memory(pair, scheduler, tile_size):
    regions = np.random.default_rng(0).integers(0, 3, (5, 15)).repeat(10, 0).repeat(10, 1)
    expected = cqm.compare(*pair, MEASURES, regions=regions)
    settings = {"napari_cqm.tile-size": tile_size, "napari_cqm.map-memory": 0}
    with dask.config.set(settings, scheduler=scheduler):
        found = cqm.compare(*pair, MEASURES, regions=regions)
    for name, result in found.items():
        assert type(expected[name].map) is np.ndarray
        assert type(result.map) is np.memmap
        np.testing.assert_allclose(result.map, expected[name].map, rtol=1e-5)
        assert result.score == pytest.approx(expected[name].score, rel=1e-6)
        assert result.regions == pytest.approx(expected[name].regions, rel=1e-6)
    assert found["sidm"].details["median"] == np.median(
        found["sidm"].map[regions > 0].astype(float)
    )


@pytest.mark.parametrize("name", ["colorfulness", "naturalness", "blurriness", "noisiness"])
def test_maps_without_a_reference_go_to_disk_too(name, request):
    cube = cqm.sample_cube()[:, :90, :120]
    expected = getattr(cqm, name)(cube)
    request.getfixturevalue("maps_on_disk")
    found = getattr(cqm, name)(cube)
    assert (type(found.map), found.map.dtype) == (np.memmap, np.float32)
    np.testing.assert_allclose(found.map, expected.map, atol=1e-6)


def test_a_mask_from_a_file_goes_to_disk(pair, maps_on_disk, tmp_path):
    labels = np.random.default_rng(0).integers(0, 3, (50, 150), np.uint8)
    np.save(tmp_path / "labels.npy", labels)
    upper = np.indices(labels.shape)[0] < 40
    result = cqm.compare(*pair, "mae", regions=tmp_path / "labels.npy", mask=upper)["mae"]
    assert isinstance(result.parameters["mask"], np.memmap)
    errors = np.abs(np.asarray(pair[0]) - np.asarray(pair[1]))
    expected = {label: errors[:, upper & (labels == label)].mean() for label in (1, 2)}
    assert result.regions == pytest.approx(expected)


def test_a_padded_map_stays_on_disk(pair, maps_on_disk):
    values = cqm.mae(*pair).map
    with dask.config.set({"napari_cqm.map-memory": "1 GiB"}):
        found = pad_map(values, (3, 2))
    assert isinstance(found, np.memmap)
    np.testing.assert_array_equal(found, np.pad(values, (3, 2), constant_values=np.nan))


def test_the_maps_of_one_call_share_the_budget(pair):
    with dask.config.set({"napari_cqm.map-memory": 2 * 4 * 50 * 150}):
        for names, kind in (["mae", "sidm"], np.ndarray), (["mae", "sidm", "sam"], np.memmap):
            assert {type(result.map) for result in cqm.compare(*pair, names).values()} == {kind}


def test_pieces_are_let_go_as_they_come(maps_on_disk):
    reference = np.broadcast_to(np.float32(0.5), (1, 2000, 1000))
    cqm.sidm(reference[:, :40], reference[:, :40], data_range=1)
    with dask.config.set({"napari_cqm.tile-size": "64 KiB"}, num_workers=1):
        tracemalloc.start()
        result = cqm.sidm(reference, reference, data_range=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < result.map.nbytes / 2


def test_a_tile_of_one_band_has_no_more_pixels_than_one_of_eight():
    def regions(bands):
        source = source_of(np.broadcast_to(np.uint8(0), (bands, 2000, 2000)))
        return [region[1:] for region, _ in map_tiles(lambda *_: None, [source], title="")]

    assert regions(1) == regions(8) != regions(9)


def test_a_map_on_disk_can_be_edited_and_pickled(pair, maps_on_disk):
    result = cqm.mae(*pair)
    result.map[3, 4] = 7
    assert source_of(result.map[None]).read()[0, 3, 4] == result.map[3, 4] == 7
    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.map, result.map)
    copy.map[3, 4] = 8
    assert result.map[3, 4] == 7


@linux_only
def test_a_scratch_file_lasts_as_long_as_any_view_of_its_map(pair, maps_on_disk):
    corner = cqm.compare(*pair, MEASURES)["cmpsnr"].map[:2, :2]
    assert len(scratch_files(maps_on_disk)) == 1
    assert np.isfinite(corner).all()
    del corner
    assert not scratch_files(maps_on_disk)
    assert not list(maps_on_disk.iterdir())


@linux_only
def test_cancelling_leaves_nothing(pair, maps_on_disk):
    cancel, seen = threading.Event(), []

    def report(title, done, total):
        if done == 2:
            seen.extend(scratch_files(maps_on_disk))
            cancel.set()

    with use_monitor(report, cancel), pytest.raises(Cancelled) as held:
        cqm.mae(*pair, data_range=1)
    assert seen
    assert held.tb
    assert not scratch_files(maps_on_disk)


def test_a_disk_without_room_is_named(pair, maps_on_disk, monkeypatch):
    usage = shutil.disk_usage(maps_on_disk)._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    with pytest.raises(cqm.CqmError, match=r"0\.0 GB is free.*temporary-directory"):
        cqm.mae(*pair)


@linux_only
def test_a_disk_that_fills_up_is_named(pair, maps_on_disk, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Mosaic, "_write", full)
    with pytest.raises(cqm.CqmError, match=r"No space left.*temporary-directory"):
        cqm.mae(*pair)
    assert not list(maps_on_disk.iterdir())


@linux_only
def test_the_maps_of_one_call_share_a_file_descriptor(pair, maps_on_disk):
    results = cqm.compare(*pair, ["mae", "mse", "sam", "sidm"])
    assert len(scratch_files(maps_on_disk)) == 1 < len(results)


@linux_only
def test_reading_a_memory_map_keeps_none_of_it_resident(tmp_path):
    values = np.random.default_rng(0).integers(0, 255, (3, 2000, 4000), np.uint8)
    np.save(tmp_path / "values.npy", values)
    source = source_of(np.load(tmp_path / "values.npy", mmap_mode="r+")[:, ::-1])
    np.testing.assert_array_equal(source.read(), values[:, ::-1])
    mappings = psutil.Process().memory_maps()
    assert [each.rss for each in mappings if each.path.endswith("values.npy")] == [0]


def test_reading_keeps_the_edits_of_a_copy_on_write_map(tmp_path):
    np.save(tmp_path / "zeros.npy", np.zeros((1, 4, 4)))
    edited = np.load(tmp_path / "zeros.npy", mmap_mode="c")
    edited += 1
    assert source_of(edited).read().all()
    assert edited.all()


@given(st.lists(st.lists(st.floats(-0.0, 1, width=32), max_size=9), min_size=2, max_size=4))
def test_the_median_of_several_parts_is_exact(parts):
    arrays = [np.array(part, np.float32) for part in parts]
    values = np.concatenate(arrays).astype(float)
    np.testing.assert_equal(median(arrays.__iter__), np.median(values) if values.size else np.nan)
