"""How long a new process takes to import the package, and to give its first scores."""

import os
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.inputs import noisy_pair
from benchmarks.timing import (
    Plan,
    add_row,
    in_fresh_process,
    seconds,
    shown,
    side_by_side,
    speed_ratio,
    start_table,
)

_IMPORT = """
import time
start = time.perf_counter()
import napari_cqm
print(time.perf_counter() - start)
"""
_SCORE = """
import napari_cqm as cqm
cqm.compare(cqm.sample_cube(), cqm.sample_cube("still_life_pca2"))
"""
_COMMAND = """
from napari_cqm.cli import main
main(["compare", {0!r}, {1!r}, "-m", "psnr", "--band-axis", "0", "--quiet"])
"""
_SCRIPT = """
import numpy as np
from skimage.metrics import peak_signal_noise_ratio
print(peak_signal_noise_ratio(np.load({0!r}), np.load({1!r}), data_range=1))
"""


def importing() -> float:
    return float(in_fresh_process(_IMPORT))


def scoring() -> float:
    return seconds(partial(in_fresh_process, _SCORE))


def compiling_and_scoring() -> float:
    with tempfile.TemporaryDirectory() as cache:
        return seconds(partial(in_fresh_process, _SCORE, os.environ | {"NUMBA_CACHE_DIR": cache}))


def start_up(plan: Plan) -> None:
    start_table("A new process", "Time")
    for case, timed in (
        ("`import napari_cqm`", importing),
        ("Scores the sample pair (3D-SSIM, SIDM, BDMM)", scoring),
        ("The same on the first run ever, which compiles the kernels", compiling_and_scoring),
    ):
        if plan.includes(case):
            # The first time fills the caches.
            timed()
            add_row(case, shown([timed() for _ in range(plan.rounds)]))


def small_command(plan: Plan) -> None:
    start_table("A whole process, on 31 x 64 x 64", "Time", "A script with scikit-image", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, name)) for name in ("a.npy", "b.npy")]
        for path, cube in zip(paths, noisy_pair((31, 64, 64)), strict=True):
            np.save(path, cube)
        runs = (partial(in_fresh_process, code.format(*paths)) for code in (_COMMAND, _SCRIPT))
        ours, theirs = side_by_side(plan.rounds, *runs)
    case = "`napari-cqm compare a.npy b.npy -m psnr`"
    add_row(case, shown(ours), shown(theirs), speed_ratio(ours, theirs))
