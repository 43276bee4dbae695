"""Compiling the common measures' kernels before the first run needs them.

Another process measures a tiny pair, and so fills the kernels' disk cache. A thread would hold the
interpreter and numba's lock, and napari's window needs both.
"""

import atexit
import os
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

import dask.config
import numba
import numpy as np

from napari_cqm.compiled.numba_private import cache_folder
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.samples import sample_cube
from napari_cqm.measures.core.compare import compare
from napari_cqm.measures.core.table import PRESETS

_PACKAGE = Path(__file__).parents[1]


def start_warm_up() -> None:
    """Start it unless it has been done for this installation. It returns at once."""
    # A frozen program's executable is no interpreter.
    if dask.config.get("napari_cqm.warm-up", True) and not getattr(sys, "frozen", False):
        _start_once()


@cache
def _start_once() -> None:
    threading.Thread(target=_run_process, name="napari-cqm warm-up", daemon=True).start()


def _run_process() -> None:
    # Whatever goes wrong here, the first run compiles for itself.
    with suppress(OSError):
        newest = max((file.stat().st_mtime_ns for file in _PACKAGE.rglob("*.py")), default=0)
        # Without a cache on disk, this process would gain nothing from another's work.
        if (folder := cache_folder(measure_tiny_pairs)) is None:
            return
        marker, version = folder / "warm-up.done", f"{newest} {numba.__version__}".encode()
        if marker.is_file() and marker.read_bytes() == version:
            return
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        atexit.register(process.kill)
        if process.wait() == 0:
            marker.write_bytes(version)


def measure_tiny_pairs() -> None:
    """Run the presets on the kinds of cube that have kernels of their own, the commonest first."""
    samples = [sample_cube(name)[:, 96:128, 144:176] for name in ("still_life", "still_life_pca2")]
    for dtype in (np.float32, np.float64):
        planes = [np.asarray(sample).astype(dtype) for sample in samples]
        by_pixel = [np.moveaxis(np.moveaxis(values, 0, -1).copy(), -1, 0) for values in planes]
        by_pixel[0][0, 0, 0] = np.nan
        for preset in PRESETS:
            for arrays in (planes, by_pixel):
                reference, test = (
                    as_cube(values, wavelengths=sample.wavelengths, data_range=sample.data_range)
                    for values, sample in zip(arrays, samples, strict=True)
                )
                for result in compare(reference, test, preset).values():
                    if result.volume is not None:
                        result.volume[0].compute()


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(5)
    measure_tiny_pairs()
