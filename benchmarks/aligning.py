"""`align`: its time on a pair in memory, its memory on large files, and the cost of its warning."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import affine_transform, gaussian_filter, rotate

import napari_cqm as cqm
from benchmarks.inputs import noisy_pair, write_envi
from benchmarks.scale import time_and_peak
from benchmarks.timing import Plan, add_row, shown, side_by_side, start_table, summary

_SHAPE, _LARGE = (31, 512, 512), (250, 2000, 2000)


def in_memory(plan: Plan) -> None:
    start_table("31 x 512 x 512, float32", "Time")
    reference, noisy = noisy_pair(_SHAPE)
    for degrees in (0, 3, 30):
        title = f"`align`, shifted and rotated by {degrees}°"
        if plan.includes(title):
            test = rotate(noisy[:, 3:, 5:], degrees, (1, 2), reshape=False, order=1)
            add_row(title, shown(*side_by_side(plan.rounds, partial(cqm.align, reference, test))))


def on_files(plan: Plan) -> None:
    start_table("Two 4 GB files, rotated by 3°", "Time", "Peak memory")
    plane = gaussian_filter(np.random.default_rng(0).random(_LARGE[1:], np.float32), 3)
    turned = affine_transform(plane, [[0.99863, 0.05234], [-0.05234, 0.99863]], (-45, 58), order=1)
    with tempfile.TemporaryDirectory() as folder:
        paths = [
            str(_write_bands(Path(folder, role), each))
            for role, each in zip("ab", (plane, turned), strict=True)
        ]
        runs = [time_and_peak("align", paths, False) for _ in range(plan.rounds)]
    times, peaks = zip(*runs, strict=True)
    add_row("`align`", shown(times), summary(peaks, "MB"))


def _write_bands(path: Path, plane: np.ndarray) -> Path:
    """A BSQ file with this plane in every band."""
    header = write_envi(path, np.zeros((_LARGE[0], 1, _LARGE[2]), np.float32))
    header.write_text(header.read_text().replace("lines = 1\n", f"lines = {_LARGE[1]}\n"))
    with path.with_suffix(".img").open("wb") as file:
        for _ in range(_LARGE[0]):
            file.write(plane.data)
    return header
