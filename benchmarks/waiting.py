"""How long a user waits: for start-up, and for the live preview."""

import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial

import napari
from qtpy.QtWidgets import QApplication, QSlider

import napari_cqm as cqm
from benchmarks.inputs import noisy_pair
from benchmarks.timing import add_row, in_fresh_process, seconds, shown, start_table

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
_MOVES = 30


def start_up() -> None:
    imports = [float(in_fresh_process(_IMPORT)) for _ in range(5)]
    add_row("`import napari_cqm`", shown(statistics.median(imports)))
    with tempfile.TemporaryDirectory() as cache:
        score = partial(in_fresh_process, _SCORE, os.environ | {"NUMBA_CACHE_DIR": cache})
        first = seconds(score)
        later = statistics.median(seconds(score) for _ in range(5))
    add_row("A fresh process scores the sample pair (3D-SSIM, SIDM, BDMM)", shown(later))
    add_row("The first run ever, which compiles the kernels, takes longer by", shown(first - later))


def wait_until(condition: Callable[[], object]) -> None:
    while not condition():
        QApplication.processEvents()
        time.sleep(0.001)


def live_preview() -> None:
    """From a slider's move until the preview layer has its new picture, in a real viewer."""
    viewer = napari.Viewer()
    cube = cqm.as_cube(noisy_pair((31, 512, 512))[0], wavelengths=(400, 700))
    cqm.show(cube, viewer)
    _, widget = viewer.window.add_plugin_dock_widget("napari-cqm", "Appearance")

    def is_idle() -> bool:
        return not (widget.jobs.busy or widget.previews.busy)

    def move(slider: QSlider, notch: int) -> None:
        before = viewer.layers[-1].data
        slider.setValue(notch)
        wait_until(lambda: viewer.layers[-1].data is not before)

    for name in ("alpha", "beta", "kmax"):
        times = []
        for notch in range(60, 60 + 2 * _MOVES, 2):
            wait_until(is_idle)
            QApplication.processEvents()
            times.append(seconds(partial(move, getattr(widget.controls, name).slider, notch)))
        figures = f"{shown(statistics.median(times[1:]))} (slowest {shown(max(times[1:]))})"
        add_row(f"The preview follows the {name} slider, 31 x 512 x 512", figures)
    viewer.close()


def main() -> None:
    start_table("Wait", "Time")
    start_up()
    live_preview()
