"""Scratch files and the memory cache."""

import gc
import os
import subprocess
import sys

import dask
import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.scratch import scratch_space
from napari_cqm.sources.cache import CACHE
from tests.cubes import CountingSource

WRITES_AND_WAITS = """
from napari_cqm.scratch import scratch_space
with scratch_space(1) as scratch:
    scratch.path.write_bytes(b"x")
    print(scratch.path, flush=True)
    input()
"""


@pytest.fixture
def root(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        yield tmp_path


def use_a_scratch_file():
    with scratch_space(1) as scratch:
        scratch.path.touch()


def test_the_files_of_a_killed_process_are_cleared_and_those_of_a_live_one_are_not(root):
    command, pipe = [sys.executable, "-c", WRITES_AND_WAITS], subprocess.PIPE
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(root)}
    (root / "napari-cqm-notes").mkdir()
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment) as other:
        theirs = root / other.stdout.readline().strip()
        use_a_scratch_file()
        assert theirs.read_bytes() == b"x"
        other.kill()
    assert theirs.exists()
    use_a_scratch_file()
    assert [each.name for each in root.iterdir()] == ["napari-cqm-notes"]


def test_a_missing_folder_is_named(root):
    with (
        dask.config.set({"temporary-directory": str(root / "gone")}),
        pytest.raises(cqm.CqmError, match=r"gone.*temporary-directory"),
    ):
        use_a_scratch_file()


def test_decoded_cubes_share_one_limit_and_go_with_their_sources(memory_limit):
    values, pixel = np.ones((2, 10, 10)), (slice(0, 2), slice(0, 1), slice(0, 1))
    memory_limit(4 * values.nbytes)
    sources = [CountingSource(values, chunk_shape=(1, 10, 10)) for _ in range(6)]
    for index in (0, 1, 2, 3, 0, 4, 5, 0, 1):
        sources[index].read(pixel)
        assert CACHE.nbytes <= 4 * values.nbytes
    assert [len(source.regions) for source in sources] == [1, 2, 1, 1, 1, 1]
    sources.clear()
    gc.collect()
    assert CACHE.nbytes == 0
