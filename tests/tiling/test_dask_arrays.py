"""A user's own dask arrays."""

import dask
import dask.array as da
import numpy as np
import pytest

import napari_cqm as cqm
from tests.cubes import counting_cube, noisy_pair

VALUES = noisy_pair((40, 48, 64))[0]


def counted(chunks, step=lambda chunk: chunk):
    """A dask array, and the list that grows by one for each chunk that is computed."""
    calls = []
    array = da.from_array(VALUES, chunks)
    return array.map_blocks(
        lambda c: calls.append(1) or step(c), meta=VALUES[:0], name=f"step-{id(calls)}"
    ), calls


@pytest.fixture(params=["512 MiB", 100_000], ids=["in memory", "in scratch files"])
def limit(request, tmp_path, small_tiles):
    with dask.config.set(
        {"napari_cqm.memory": request.param, "temporary-directory": str(tmp_path)}
    ):
        yield


@pytest.mark.usefixtures("limit")
@pytest.mark.parametrize("data_range", [1, None])
@pytest.mark.parametrize("test_of", [lambda r: r * 1, lambda r: r.rechunk((-1, 1, -1))])
def test_steps_that_two_arrays_share_run_once(data_range, test_of):
    random = np.random.default_rng(0)
    noisy, calls = counted((1, -1, -1), lambda chunk: chunk * random.random(chunk.shape, "f4"))
    assert cqm.mse(noisy, test_of(noisy), data_range=data_range).score == 0
    assert len(calls) == 40


@pytest.mark.usefixtures("limit")
@pytest.mark.parametrize("key", [np.s_[3:5, :32, :32], np.s_[[0, 39], 5:9], np.s_[7::20, ::-3]])
def test_a_crop_computes_only_its_chunks(key, monkeypatch):
    array, calls = counted((1, -1, -1))
    crop = cqm.as_cube(array, data_range=1)[key]
    np.testing.assert_array_equal(crop, VALUES[key])
    assert len(calls) == 2
    assert cqm.mse(crop, cqm.as_cube(VALUES[key], band_axis=0, data_range=1)).score == 0
    assert len(calls) == 4


def test_a_crop_of_a_large_compressed_file_decodes_only_its_pages(memory_limit, small_tiles):
    memory_limit(100_000)
    cube = counting_cube(VALUES, chunk_shape=(1, 48, 64))
    assert cqm.mse(cube[3:5, 8:], cqm.as_cube(VALUES[3:5, 8:], data_range=1)).score == 0
    assert cube.source.reads.max(axis=(1, 2)).tolist() == [0] * 3 + [1] * 2 + [0] * 35


def test_a_cubes_data_cannot_be_changed_behind_its_back():
    cube = cqm.as_cube(VALUES)
    with pytest.raises(cqm.CqmError, match=r"read-only.*copy"):
        cube.data[5] = 0
    with pytest.raises(cqm.CqmError, match="read-only"):
        np.add(cube.data, 1, out=cube.data)
    np.testing.assert_array_equal(np.concatenate([cube.data, cube.data + 0]), [*VALUES, *VALUES])
    edited = cube.data.copy()
    edited[5] = 0
    assert cqm.pae(cube, edited).score == VALUES[5].max()


def test_a_change_to_ones_own_dask_array_holds_everywhere():
    cube = cqm.as_cube(da.from_array(VALUES))
    cube.data[5] = 0
    assert not np.asarray(cube)[5].any()
    assert cqm.pae(VALUES, cube).score == VALUES[5].max()


def test_the_name_of_a_dask_array_means_nothing():
    array = da.from_array(np.ones((3, 3, 3)), name="srgb-mine")
    assert not cqm.as_cube(array).rgb
    assert cqm.as_cube(cqm.to_srgb(cqm.sample_cube()).persist()).rgb
