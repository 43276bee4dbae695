"""Remake the walk-through's pictures from the sample cubes. It needs a display, such as Xvfb.

python scripts/make_pictures.py [FOLDER]
"""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# An empty value keeps the settings of whoever runs this out of the pictures.
os.environ["NAPARI_CONFIG"] = ""

import numpy as np
from PIL import Image
from qtpy.QtWidgets import QApplication

import napari_cqm as cqm
from napari_cqm.appearance.curves import Setting
from napari_cqm.viewer.launch import open_demo
from napari_cqm.viewer.panel import open_page

WINDOW = (1366, 768)
# Rounds, not seconds, as one frame in software can take longer than any fixed wait.
_QUIET_ROUNDS = 20


def settle(widget: Any) -> None:
    """Let the widget finish its work and the window redraw. An error ends the script."""
    quiet = 0
    while quiet < _QUIET_ROUNDS:
        QApplication.processEvents()
        quiet = 0 if widget.busy else quiet + 1
        time.sleep(0.01)
    if widget.status.level == "error":
        sys.exit(widget.status.text)


def turn_to(viewer: Any, name: str) -> Any:
    widget = open_page(viewer, name)
    settle(widget)
    return widget


def keep_reference_alone(widget: Any) -> None:
    reference, layers = widget.workspace.reference, widget.viewer.layers
    for layer in [layer for layer in layers if layer is not reference]:
        layers.remove(layer)
    reference.visible = True
    settle(widget)


def whole_window(viewer: Any, widget: Any) -> Image.Image:
    settle(widget)
    return Image.fromarray(viewer.screenshot(canvas_only=False, flash=False)).convert("RGB")


def dock_alone(viewer: Any, widget: Any) -> Image.Image:
    picture = whole_window(viewer, widget)
    corner = widget.mapTo(widget.window(), widget.rect().topLeft())
    box = np.array([corner.x(), corner.y()] * 2) + np.array([0, 0, widget.width(), widget.height()])
    return picture.crop(tuple(box * picture.width // widget.window().width()))


def in_a_row(pictures: list[Image.Image]) -> Image.Image:
    return Image.fromarray(np.hstack([np.asarray(picture) for picture in pictures]))


def inspect_pictures(viewer: Any, widget: Any) -> Iterator[tuple[str, Image.Image]]:
    widget.display.set_side_by_side(True)
    settle(widget)
    spots = widget.spots
    spots.button.click()
    settle(widget)
    viewer.scene.camera.zoom /= 2
    yield "worst_spot", whole_window(viewer, widget)

    worst = spots.spots[0][:2]
    spots.button.click()
    for pin in ((135, 168), (185, 180)):
        widget.spectra.places.toggle_pin(pin)
    widget.spectra.point_at(worst)
    yield "inspect", whole_window(viewer, widget)

    tabs = []
    for tab in (widget.damage, widget.statistics, widget.color):
        widget.tabs.setCurrentWidget(tab)
        tabs.append(dock_alone(viewer, widget))
    yield "inspect_tabs", in_a_row(tabs)
    widget.display.set_side_by_side(False)
    settle(widget)


def table_picture(viewer: Any) -> Image.Image:
    """Three distortions of the reference, scored in one go."""
    widget = turn_to(viewer, "Distort")
    for name in ("pca", "noise", "blur"):
        widget.kind.setCurrentIndex(widget.kind.findData(name))
        widget.apply_button.click()
        settle(widget)
    widget.kind.setCurrentIndex(0)
    widget = turn_to(viewer, "Compare")
    workspace = widget.workspace
    workspace.clear()
    first, *rest = (layer for layer in workspace.cubes[1:] if layer.ndim == 3)
    workspace.choose(test=first, further_tests=rest)
    widget.run()
    return whole_window(viewer, widget)


def explain_picture(viewer: Any) -> Image.Image:
    """A second capture that is a little shifted, soft, dim and noisy."""
    cube = cqm.sample_cube()
    gains = np.linspace(0.85, 1, cube.shape[0])[:, None, None]
    moved = cqm.as_cube(np.roll(cube, 1, axis=2) * gains, data_range=cube.data_range)
    changed = cqm.add_noise(cqm.blur(moved, sigma=0.6), sigma=0.015)
    (layer,) = cqm.show(cqm.as_cube(changed, wavelengths=cube.wavelengths, name="friday"), viewer)
    widget = turn_to(viewer, "Explain")
    widget.run()
    picture = whole_window(viewer, widget)
    viewer.layers.remove(layer)
    return picture


def appearance_picture(viewer: Any) -> Image.Image:
    widget = turn_to(viewer, "Appearance")
    widget.header.paint_button.click()
    region = widget.workspace.region
    region.brush_size = 66
    region.paint((164, 116), 1)
    region.mode = "pan_zoom"
    widget.controls.choose(Setting(alpha=0.2))
    picture = whole_window(viewer, widget)
    viewer.layers.remove(region)
    return picture


def study_picture(viewer: Any) -> Image.Image:
    """A study of the three distortions, with answers from simulated observers."""
    reference, *tests = (cqm.as_cube(layer) for layer in viewer.layers if layer.ndim == 3)
    stimuli = {test.name.partition(": ")[2]: test for test in tests}
    widget = turn_to(viewer, "Study")
    with tempfile.TemporaryDirectory() as folder:
        study = cqm.studies.create_study(
            Path(folder, "simulated"), stimuli, reference=reference, simulated=True
        )
        cqm.studies.simulate(study, dict(zip(stimuli, (-1, 0.5, 0), strict=True)), observers=12)
        widget.open(study.folder)
        settle(widget)
        widget.tabs.setCurrentIndex(widget.tabs.count() - 1)
        return whole_window(viewer, widget)


def pictures() -> Iterator[tuple[str, Image.Image]]:
    viewer, widget = open_demo()
    viewer.window.resize(*WINDOW)
    settle(widget)
    viewer.fit_to_view()
    yield "compare", whole_window(viewer, widget)
    yield "start", dock_alone(viewer, turn_to(viewer, "Start")).crop((0, 0, widget.width(), 440))

    widget.display.set_side_by_side(False)
    widget.workspace.pick(widget.workspace.scores[0])
    yield from inspect_pictures(viewer, turn_to(viewer, "Inspect"))

    keep_reference_alone(widget)
    viewer.fit_to_view()
    yield "explain", explain_picture(viewer)
    yield "appearance", appearance_picture(viewer)

    widget = turn_to(viewer, "Distort")
    widget.sweep_button.click()
    settle(widget)
    widget.view.picked.emit(3)
    yield "distort", whole_window(viewer, widget)

    keep_reference_alone(widget)
    yield "table", table_picture(viewer)
    yield "study", study_picture(viewer)
    viewer.close()


def main() -> None:
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs/images"
    folder.mkdir(parents=True, exist_ok=True)
    for name, picture in pictures():
        path = folder / f"{name}.png"
        # A palette makes the file about a third of the size.
        palette = picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=3)
        picture.quantize(palette=palette).save(path, optimize=True)
        print(f"{path}: {path.stat().st_size // 1000} kB")


if __name__ == "__main__":
    main()
