"""Fixtures that the whole suite shares."""

import gc
import json
import os
from contextlib import ExitStack
from pathlib import Path

import dask
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import napari_cqm as cqm
from napari_cqm.cube import Cube
from tests.cubes import CountingSource

# An empty value keeps napari from reading or writing the settings of whoever runs the tests.
os.environ["NAPARI_CONFIG"] = ""
# napari would otherwise spend seconds compiling for its first Shapes and Labels layers.
os.environ["NAPARI_TRIANGULATION_BACKEND"] = "Pure python"
os.environ["NAPARI_COLORMAP_BACKEND"] = "Pure Python"
# Tests compile what they use. The variable reaches the processes that they start too.
os.environ["DASK_NAPARI_CQM__WARM_UP"] = "False"
dask.config.refresh()
# These reach pytest's workers, which fill the cores already: more threads would only spin.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("LP_NUM_THREADS", "0")
# glibc would hand each large array's memory back to the system, and fault it in again for the next.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))
# Importing and compiling make millions of objects, which the default would walk again and again.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    """Other people's cubes and reference figures, which cannot ship with the project."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("CQM_TEST_DATA", default))
    if not folder.is_dir():
        reason = "the real test data is absent; point CQM_TEST_DATA at it"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def expected(data_folder):
    return json.loads((data_folder / "expected.json").read_text())


@pytest.fixture(scope="session")
def cave(data_folder):
    """The CAVE stuffed toys in memory: uint16, 31 x 512 x 512, 400-700 nm, range 65535."""
    import imageio.v3 as iio

    files = sorted((data_folder / "cubes" / "stuffed_toys_ms").glob("*_ms_??.png"))
    values = np.stack([iio.imread(file) for file in files]).astype(np.uint16)
    values.setflags(write=False)
    return cqm.as_cube(values, wavelengths=(400, 700), data_range=65535, name="stuffed toys")


@pytest.fixture(scope="session")
def toys(cave):
    """Every fourth pixel of the CAVE scene."""
    values = np.ascontiguousarray(cave.source.read()[:, ::4, ::4])
    return cqm.as_cube(values, wavelengths=(400, 700), data_range=65535, name="toys")


@pytest.fixture(scope="session")
def salinas(data_folder):
    """Salinas-A: int16, with one band of kurtosis 7,000."""
    from scipy.io import loadmat

    values = loadmat(data_folder / "cubes" / "matlab" / "SalinasA.mat")["salinasA"]
    return cqm.as_cube(values, band_axis=-1, name="Salinas-A")


@pytest.fixture
def counted():
    """Makes a cube whose `source.reads` counts the reads of each voxel."""
    return lambda values, **facts: Cube(CountingSource(values), **facts)


@pytest.fixture
def small_tiles():
    """Cuts even a small cube into many tiles."""
    with dask.config.set({"napari_cqm.tile-size": "16 KiB"}):
        yield


@pytest.fixture
def maps_on_disk(small_tiles, tmp_path_factory):
    """Treats every map as too large for memory, and gives the folder of the scratch files."""
    folder = tmp_path_factory.mktemp("scratch")
    with dask.config.set({"napari_cqm.map-memory": 0, "temporary-directory": str(folder)}):
        yield folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep a file's tests on one worker, and all that use the screen and clipboard together."""
    for item in items:
        on_screen = "qapp" in getattr(item, "fixturenames", ())
        item.add_marker(pytest.mark.xdist_group("screen" if on_screen else item.path.stem))
        if on_screen:
            item.add_marker(pytest.mark.screen)


def pytest_collection_finish():
    """The modules and the tests last until the end, so no search for garbage need visit them."""
    gc.freeze()


@pytest.fixture
def small_pyramids(monkeypatch):
    """An image of over 2,000 pixels counts as large."""
    settings = {
        "rendering.pyramids.LARGE_PIXELS": 2000,
        "rendering.pyramids.LARGE_MAP_PIXELS": 2000,
        "rendering.pyramids.OVERVIEW_PIXELS": 1000,
        "rendering.pyramids.SMALLEST_SIDE": 16,
        "rendering.tile_cache.TILE_SIDE": 8,
        "io.formats.zarr.writer.SMALLEST_SIDE": 32,
        "io.formats.zarr.writer._LEVEL_CHUNK_SIDE": 16,
    }
    for name, value in settings.items():
        monkeypatch.setattr(f"napari_cqm.{name}", value)


@pytest.fixture
def memory_limit():
    """Sets the memory limit, in bytes, for the rest of the test."""
    with ExitStack() as settings:
        yield lambda size: settings.enter_context(dask.config.set({"napari_cqm.memory": size}))
