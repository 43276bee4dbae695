"""Cubes of 4 GB and more: peak memory, growth with size, and how quickly they can be browsed."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks.inputs import noisy_pair, write_envi
from benchmarks.timing import Plan, add_row, in_fresh_process, shown, start_table, summary

_STEPS = {
    "compare": "`compare`",
    "diagnose": "`diagnose`",
    "check": "`check_capture` of one",
    "adjust": "`adjust_appearance` with kmax, saved",
    "compress": "`pca_compress`, saved",
}
_MAPS = {"maps": "`ssim3d`, `sidm` and `bdmm`, then one map's worst spots, and saving it"}
_CMPSNR = {"cmpsnr": "`cmpsnr`"}
_STRIP_ROWS = 16


class Pair(NamedTuple):
    title: str
    shape: tuple[int, int, int]
    interleave: str
    as_dask_array: bool = False
    steps: Mapping[str, str] = _STEPS


_LARGE = 250, 2080, 2000
_PLAIN = [Pair(interleave.upper(), _LARGE, interleave) for interleave in ("bsq", "bil", "bip")]
_PAIRS = [
    Pair("BSQ, a tenth of the pixels", (250, 208, 2000), "bsq"),
    *_PLAIN,
    Pair("BSQ as a dask array, a band a chunk", _LARGE, "bsq", as_dask_array=True),
    Pair("BIL, 2,000 bands", (2000, 720, 720), "bil"),
]
_WIDE_PAIRS = [
    Pair("40 million pixels", (3, 2000, 20000), "bsq", steps=_MAPS),
    Pair("400 million pixels", (3, 20000, 20000), "bsq", steps=_MAPS),
    Pair("16 million pixels", (3, 1600, 10000), "bsq", steps=_CMPSNR),
    Pair("160 million pixels", (3, 16000, 10000), "bsq", steps=_CMPSNR),
]


@contextmanager
def written(pair: Pair) -> Iterator[list[str]]:
    """The pair's two headers, in a temporary folder."""
    bands, rows, columns = pair.shape
    strips = noisy_pair((bands, _STRIP_ROWS, columns))
    with tempfile.TemporaryDirectory() as folder:
        yield [
            str(write_envi(Path(folder, role), strip, pair.interleave, rows // _STRIP_ROWS))
            for role, strip in zip("ab", strips, strict=True)
        ]


def time_and_peak(step: str, paths: list[str], as_dask_array: bool) -> tuple[float, float]:
    """Seconds and MB. Each step runs in a process of its own, so that the peak is its own."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = step, paths, as_dask_array, str(Path(folder, "out.hdr"))
        output = in_fresh_process(f"from benchmarks.large_step import main; main{arguments!r}")
    time_taken, peak = map(float, output.split())
    return time_taken, peak / 1e6


def time_and_memory(plan: Plan) -> None:
    _print_steps(plan, _PAIRS)


def large_maps(plan: Plan) -> None:
    _print_steps(plan, _WIDE_PAIRS)


def _print_steps(plan: Plan, pairs: list[Pair]) -> None:
    start_table("A float32 pair, and the step", "Shape", "Time", "Peak memory")
    for pair in pairs:
        titles = {step: f"{pair.title}: {title}" for step, title in pair.steps.items()}
        steps = [step for step in titles if plan.includes(titles[step])]
        if not steps:
            continue
        with written(pair) as paths:
            for step in steps:
                runs = [time_and_peak(step, paths, pair.as_dask_array) for _ in range(plan.rounds)]
                times, peaks = zip(*runs, strict=True)
                shape = " x ".join(map(str, pair.shape))
                add_row(titles[step], shape, shown(times), summary(peaks, "MB"))


def browsing(plan: Plan) -> None:
    from benchmarks.browsing import COLUMNS, browse

    start_table("4 GB file", *COLUMNS)
    for pair in _PLAIN:
        if plan.includes(pair.title):
            with written(pair) as paths:
                add_row(pair.title, *browse(paths, plan.rounds))
