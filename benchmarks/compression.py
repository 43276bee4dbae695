"""The time and peak memory of `compress`, and the time of `verify`."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import napari_cqm as cqm
from benchmarks.scale import Pair, written
from benchmarks.timing import (
    Plan,
    add_row,
    in_fresh_process,
    ratios,
    shown,
    side_by_side,
    start_table,
    summary,
)

_REQUESTS = {
    "a largest error": {"max_error": 0.1},
    "a largest error, as GeoTIFF": {"codec": "lerc", "max_error": 0.01},
    "a rate": {"rate": 1},
    "keeping PSNR": {"keep": {"psnr": 35}},
}
_CODE = """
import time, napari_cqm as cqm
from benchmarks.large_step import peak_bytes
cube, start = cqm.open_cube({path!r}), time.perf_counter()
cqm.save_cube(cqm.compress(cube, **{request!r}), {output!r}, coded=True, overwrite=True)
print(time.perf_counter() - start, peak_bytes() / 1e6)
"""


def small(plan: Plan) -> None:
    _table(plan, (31, 512, 512))


def large(plan: Plan) -> None:
    _table(plan, (250, 2080, 2000))


def _table(plan: Plan, shape: tuple[int, int, int]) -> None:
    start_table("`compress` of noisy float32, saved", "Shape", "Time", "Peak memory")
    with written(Pair("", shape, "bil")) as (path, _), tempfile.TemporaryDirectory() as folder:
        for title in filter(plan.includes, _REQUESTS):
            output = str(Path(folder, "small.tif" if "GeoTIFF" in title else "small.zarr"))
            code = _CODE.format(path=path, request=_REQUESTS[title], output=output)
            runs = [in_fresh_process(code).split() for _ in range(plan.rounds)]
            times, peaks = ([float(run[index]) for run in runs] for index in (0, 1))
            add_row(title, " x ".join(map(str, shape)), shown(times), summary(peaks, "MB"))


def verifying(plan: Plan) -> None:
    """The whole command, start-up included, beside `sha256sum` on the same files."""
    start_table("`napari-cqm verify`", "Size", "Time", "Over `sha256sum`")
    run = partial(subprocess.run, check=True, capture_output=True)
    with (
        written(Pair("", (250, 528, 2000), "bil")) as (path, _),
        tempfile.TemporaryDirectory() as folder,
    ):
        names = {"plain Zarr": "plain.zarr", "coded Zarr": "coded.zarr", "GeoTIFF": "coded.tif"}
        coded = cqm.compress(path, "lerc")
        for title in filter(plan.includes, names):
            saved, is_coded = Path(folder, names[title]), title != "plain Zarr"
            cqm.save_cube(coded if is_coded else path, saved, coded=is_coded)
            files = [file for file in (saved, *saved.rglob("*")) if file.is_file()]
            ours, theirs = side_by_side(
                plan.rounds,
                partial(run, [sys.executable, "-m", "napari_cqm.cli", "verify", saved]),
                partial(run, ["sha256sum", *files]),
            )
            size = f"{sum(file.stat().st_size for file in files) / 1e6:.0f} MB"
            add_row(title, size, shown(ours), summary(ratios(ours, theirs), "x"))
