"""What makes a first run and a new process quick."""

import os
import subprocess
import sys
from unittest.mock import Mock

import dask
import pytest

from napari_cqm.viewer import warm_up

NOTHING_LEFT = """
import gc, numba, numpy as np, napari_cqm as cqm
from napari_cqm.viewer.warm_up import PRESETS, measure_tiny_pairs
def compiled():
    kernels = [each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher]
    return {(each.__name__, str(types)) for each in kernels for types in each.signatures}
measure_tiny_pairs()
before = compiled()
values = np.random.default_rng(0).integers(0, 4000, (2, 40, 50, 20), np.uint16)
pair = [cqm.as_cube(each, band_axis=-1, wavelengths=(400, 700), nodata=0) for each in values]
cqm.compare(*pair, list(PRESETS))["ssim3d"].volume[3].compute()
assert before and compiled() == before, compiled() - before
"""


def printed(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | variables
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.slow
def test_the_tiny_pairs_leave_the_presets_nothing_to_compile():
    printed(NOTHING_LEFT)


@pytest.fixture
def popen(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(warm_up.atexit, "register", Mock())
    monkeypatch.setattr(warm_up.subprocess, "Popen", Mock())
    return warm_up.subprocess.Popen


def test_it_runs_until_it_has_once_come_to_its_end(popen, tmp_path):
    popen.return_value.wait.side_effect = [-9, 0, 0]
    for _ in range(3):
        warm_up._run_process()
    assert popen.call_count == 2
    warm_up.atexit.register.assert_called_with(popen.return_value.kill)
    for file in tmp_path.rglob("*.done"):
        file.write_bytes(b"damaged")
    for _ in range(2):
        warm_up._run_process()
    assert popen.call_count == 3


@pytest.mark.parametrize("wanted", [False, True])
def test_a_setting_turns_it_off(monkeypatch, wanted):
    monkeypatch.setattr(warm_up, "_start_once", Mock())
    with dask.config.set({"napari_cqm.warm-up": True} if wanted else {}):
        warm_up.start_warm_up()
    assert warm_up._start_once.called == wanted
