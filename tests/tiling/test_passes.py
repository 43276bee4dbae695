import gc
import io
import threading

import dask
import dask.array as da
import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm import progress
from napari_cqm.progress import Cancelled, use_monitor
from napari_cqm.sources.regions import shape_of, tile_shape, tile_voxels
from napari_cqm.tiling import passes
from tests.cubes import counting_cube, noisy_pair


@pytest.fixture
def little_memory(memory_limit, tmp_path, small_tiles):
    """Makes a small cube count as too large to keep in memory."""
    memory_limit(4000)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        yield tmp_path


@pytest.mark.parametrize(
    "shape",
    [(31, 512, 512), (2000, 700, 700), (200, 50_000, 50_000), (1, 10, 10**7), (400, 10**6, 3)],
)
@pytest.mark.parametrize("halo", [0, 1, 5])
def test_a_tile_is_bounded_whatever_the_cube(shape, halo):
    assert np.prod(tile_shape(shape, halo)) <= tile_voxels()


def test_progress_counts_every_tile(small_tiles):
    reference, test = (counting_cube(values) for values in noisy_pair((4, 100, 100)))
    reports = []
    with use_monitor(lambda title, done, total: total and reports.append((done, total))):
        cqm.sidm(reference, test)
    tiles = len(reference.source.regions)
    assert reports == [(done, tiles) for done in range(tiles + 1)]


def test_cancelling_stops_the_reading(small_tiles):
    cancel = threading.Event()
    values, test = noisy_pair((4, 400, 100))
    reference = counting_cube(values, before_read=cancel.set)
    with use_monitor(cancel=cancel), dask.config.set(num_workers=2), pytest.raises(Cancelled):
        cqm.sidm(reference, test)
    assert len(reference.source.regions) <= 2


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_shows_in_a_terminal_and_not_in_a_pipe(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "_BAR_DELAY_SECONDS", 0)
    cqm.sidm(*noisy_pair((4, 20, 20)))
    assert ("tile" in stream.getvalue()) == terminal


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_fold_combines_every_tile(small_tiles, scheduler):
    values = np.arange(4 * 90 * 90.0).reshape(4, 90, 90)
    with dask.config.set(scheduler=scheduler):
        source = cqm.as_cube(values).source
        total = passes.fold_tiles(lambda _, __, tile: tile.sum(), np.add, [source], title="Sum")
    assert total == values.sum()


def test_a_cube_stored_a_band_at_a_time_is_decoded_once_through_a_scratch_file(little_memory):
    values, test = noisy_pair((6, 100, 100))
    reference = counting_cube(values, chunk_shape=(1, 100, 100))
    assert cqm.ssim3d(reference, test).score == cqm.ssim3d(values, test).score
    assert reference.source.reads.max() == 1
    assert max(shape_of(region)[0] for region in reference.source.regions) == 1
    assert len(list(little_memory.iterdir())) == 1
    del reference
    gc.collect()
    assert not list(little_memory.iterdir())


@pytest.mark.parametrize("staged", [False, True])
def test_each_chunk_of_a_dask_array_is_computed_once(request, small_tiles, staged):
    if staged:
        request.getfixturevalue("little_memory")
    values, test = noisy_pair((6, 100, 100))
    computed = []
    lazy = da.from_array(values, (1, -1, -1)).map_blocks(
        lambda chunk: computed.append(1) or chunk, meta=values[:0], name="counted"
    )
    assert cqm.bdmm(lazy, test, data_range=1).score == cqm.bdmm(values, test).score
    assert len(computed) == 6
