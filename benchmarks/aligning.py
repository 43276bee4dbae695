"""`align` and `find_changes`: their time on a pair in memory, and their memory on large files."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from scipy.ndimage import affine_transform, gaussian_filter, rotate

import napari_cqm as cqm
from benchmarks.inputs import noisy_pair, write_envi
from benchmarks.scale import time_and_peak
from benchmarks.timing import Plan, add_row, shown, side_by_side, speed_ratio, start_table, summary

_SHAPE, _LARGE = (31, 512, 512), (250, 2000, 2000)


def in_memory(plan: Plan) -> None:
    start_table("31 x 512 x 512, float32", "Time")
    reference, noisy = noisy_pair(_SHAPE)
    for degrees in (0, 3, 30):
        title = f"`align`, shifted and rotated by {degrees}°"
        if plan.includes(title):
            test = rotate(noisy[:, 3:, 5:], degrees, (1, 2), reshape=False, order=1)
            add_row(title, shown(*side_by_side(plan.rounds, partial(cqm.align, reference, test))))
    if plan.includes(title := "`find_changes`, shifted and rotated by 3°, one patch"):
        noisy[:, 200:220, 300:320] += 0.05
        test = rotate(noisy[:, 3:, 5:], 3, (1, 2), reshape=False, order=1, mode="mirror")
        pair = (cqm.as_cube(v, wavelengths=(400, 700), data_range=1) for v in (reference, test))
        add_row(title, shown(*side_by_side(plan.rounds, partial(cqm.find_changes, *pair))))
    reading(plan, reference)


def reading(plan: Plan, values: np.ndarray) -> None:
    """Computing the test that `align` returns, given the matching points."""

    def row(case: str, cube: cqm.Cube, name: str, peer: Callable[[], object]) -> None:
        if plan.includes(case):
            ours, theirs = side_by_side(plan.rounds, partial(np.asarray, cube), peer)
            add_row(case, shown(ours), name, shown(theirs), speed_ratio(ours, theirs))

    start_table("Reading an aligned test", "Time", "Beside", "Its time", "We are")
    size, points = values.shape[1:], np.array([[9.0, 9], [9, 54], [54, 9], [54, 54]])
    matrix = cv2.getRotationMatrix2D((255.5, 255.5), 3, 1)
    moved = 8 * points @ matrix[:, :2].T + matrix[:, 2]
    # In a blank reference, nothing can draw the result away from the points.
    blank = np.ones_like(values)
    row(
        "Rotated by 3°, 31 x 512 x 512",
        cqm.align(blank, values, points=np.stack([8 * points, moved], 1)).test,
        "OpenCV's cubic `warpAffine`, band by band",
        lambda: [cv2.warpAffine(band, matrix, size, flags=cv2.INTER_CUBIC) for band in values],
    )
    coarse = cqm.bin_cube(values, spatial=8)
    row(
        "From 8 times finer pixels, 31 x 512 x 512",
        cqm.align(blank[:, ::8, ::8], values, points=np.stack([points, 8 * points + 3.8], 1)).test,
        "`bin_cube`",
        partial(np.asarray, coarse),
    )


def on_files(plan: Plan) -> None:
    start_table("Two 4 GB files, rotated by 3°", "Time", "Peak memory")
    plane = gaussian_filter(np.random.default_rng(0).random(_LARGE[1:], np.float32), 3)
    turned = affine_transform(plane, [[0.99863, 0.05234], [-0.05234, 0.99863]], (-45, 58), order=1)
    with tempfile.TemporaryDirectory() as folder:
        paths = [
            str(_write_bands(Path(folder, role), each))
            for role, each in zip("ab", (plane, turned), strict=True)
        ]
        for step, title in (("align", "`align`"), ("changes", "`find_changes`")):
            if plan.includes(title):
                runs = [time_and_peak(step, paths, False) for _ in range(plan.rounds)]
                times, peaks = zip(*runs, strict=True)
                add_row(title, shown(times), summary(peaks, "MB"))


def _write_bands(path: Path, plane: np.ndarray) -> Path:
    """A BSQ file with this plane in every band."""
    header = write_envi(path, np.zeros((_LARGE[0], 1, _LARGE[2]), np.float32))
    header.write_text(header.read_text().replace("lines = 1\n", f"lines = {_LARGE[1]}\n"))
    with path.with_suffix(".img").open("wb") as file:
        for _ in range(_LARGE[0]):
            file.write(plane.data)
    return header
