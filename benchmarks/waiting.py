"""How long a user waits: for the live preview, and for a workspace to open."""

import tempfile
import time
from collections.abc import Callable
from functools import partial

import napari
import numpy as np
from qtpy.QtWidgets import QApplication, QSlider

import napari_cqm as cqm
from benchmarks.inputs import noisy_pair
from benchmarks.timing import Plan, add_row, seconds, shown, start_table


def wait_until(condition: Callable[[], object]) -> None:
    while not condition():
        QApplication.processEvents()
        time.sleep(0.001)


def live_preview(plan: Plan) -> None:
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

    start_table("The preview of 31 x 512 x 512 follows", "Time")
    for name in filter(plan.includes, ("alpha", "beta", "kmax")):
        times = []
        for number in range(1 + plan.rounds):
            notch = 60 + 2 * (number % 30)
            wait_until(is_idle)
            QApplication.processEvents()
            times.append(seconds(partial(move, getattr(widget.controls, name).slider, notch)))
        add_row(name, shown(times[1:]))
    viewer.close()


def workspace(plan: Plan) -> None:
    """Opening a workspace of two 4 GB cubes, their crops and a score. The files are sparse."""
    start_table("Opening a workspace", "Time")
    with tempfile.TemporaryDirectory() as folder:
        viewer, cubes = napari.components.ViewerModel(), []
        for name in ("a", "b"):
            path = f"{folder}/{name}.npy"
            np.lib.format.open_memmap(path, "w+", np.float32, (31, 5888, 5888))[:, 0, 0] = 1
            cube = cqm.open_cube(path, band_axis=0, wavelengths=(400, 700), data_range=1)
            cubes += [cube, cube[:, :1000, :1000]]
        cqm.show([*cubes, cqm.mae(cubes[1], cubes[3])], viewer)
        saved = cqm.save_workspace(f"{folder}/day.cqm", viewer)
        times = [
            seconds(partial(cqm.open_workspace, saved, napari.components.ViewerModel()))
            for _ in range(plan.rounds)
        ]
        add_row("two cubes of 4 GB", shown(times))
