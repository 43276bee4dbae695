"""A red-cyan or flickering overlay of the pair, which shows misalignment."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QTimer
from qtpy.QtWidgets import QCheckBox, QHBoxLayout, QWidget

from napari_cqm.cube import Cube
from napari_cqm.preparation.alignment.pictures import read_picture, shared_bands
from napari_cqm.preparation.alignment.warp import interpolate, overlap_mask
from napari_cqm.sources import Array
from napari_cqm.viewer.layer_data import as_preview, picture_data
from napari_cqm.viewer.layers import cube_of, find_layer, put_on_top, remove_layer
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import combo, tight

SLOT = "pair view"
_OFF, _RED_CYAN, _FLICKER = "No overlay", "Red-cyan", "Flicker"
_FLICKER_MS = 500


class PairView(QWidget):
    """Its layer is on the canvas only while the page is visible."""

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context, self._jobs = context, context.quiet_jobs()
        self.mode = combo(
            "Red-cyan shows the first cube in red and the second in cyan, so misaligned "
            "edges get colored fringes. Flicker shows them in turns."
        )
        self.mode.addItems([_OFF, _RED_CYAN, _FLICKER])
        self.before = QCheckBox("Before")
        self.before.setToolTip("Show the second cube as it was before it was aligned.")
        layout = tight(QHBoxLayout(self))
        layout.addWidget(self.mode)
        layout.addWidget(self.before)
        self._frames: Iterator[Array] = iter(())
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._next_frame)
        self._update = context.debounce(self._refresh)
        self.mode.currentIndexChanged.connect(self._update.request)
        self.before.toggled.connect(self._update.request)
        context.lifetime.listen(context.workspace.cubes_changed, self._update.request)
        context.lifetime.at_end(self._clear)

    def turn_on(self) -> None:
        self.before.setChecked(False)
        if self.mode.currentText() == _OFF:
            self.mode.setCurrentText(_RED_CYAN)

    def turn_off(self) -> None:
        self.mode.setCurrentText(_OFF)

    def showEvent(self, event: QEvent) -> None:
        self._update.request()
        super().showEvent(event)

    def hideEvent(self, event: QEvent) -> None:
        self._update.request()
        super().hideEvent(event)

    def _refresh(self) -> None:
        reference, test = self._context.workspace.reference, self._context.workspace.test
        cube = None if test is None else cube_of(test)
        original = None if cube is None else _before_aligning(cube)
        self.before.setEnabled(original is not None)
        if original is None:
            self.before.setChecked(False)
        if cube is None or self.mode.currentText() == _OFF or not self.isVisible():
            self._clear()
            return
        shown = original if original is not None and self.before.isChecked() else cube
        work = partial(_gray_pair, cube_of(reference), shown)
        self._jobs.start(work, partial(self._show, reference))

    def _show(self, like: Any, result: tuple[Array, Array, int]) -> None:
        ours, theirs, step = result
        flickers = self.mode.currentText() == _FLICKER
        frames = [(ours,) * 3, (theirs,) * 3] if flickers else [(ours, theirs, theirs)]
        contents = [picture_data(np.dstack(each), self.mode.currentText(), step) for each in frames]
        put_on_top(self._context.viewer, as_preview(contents[-1]), like=like, slot=SLOT)
        self._frames = itertools.cycle([content.data for content in contents])
        self._timer.stop()
        if flickers:
            self._timer.start(_FLICKER_MS)

    def _next_frame(self) -> None:
        if (layer := find_layer(self._context.viewer, SLOT)) is None:
            self.turn_off()
        else:
            layer.data = next(self._frames)

    def _clear(self) -> None:
        remove_layer(self._context.viewer, SLOT)
        self._jobs.cancel()
        self._timer.stop()


def _before_aligning(cube: Cube) -> Cube | None:
    history = cube.metadata.get("history") or [{}]
    return cube.parent if history[-1].get("operation") == "align" else None


def _gray_pair(reference: Cube, test: Cube) -> tuple[Array, Array, int]:
    """Both on 0..1, pixel for pixel over the reference, and the side of the pictures' pixels."""
    ours = read_picture(reference, shared_bands(reference, test))
    theirs = read_picture(test, shared_bands(test, reference))
    matrix, shape = np.linalg.solve(theirs.to_cube, ours.to_cube), ours.values.shape
    laid = interpolate(theirs.values, matrix, shape, 0)
    laid[~overlap_mask(matrix, shape, theirs.values.shape)] = np.nan
    shared = np.isfinite(ours.values + laid)
    return _stretch(ours.values, shared), _stretch(laid, shared), int(ours.step)


def _stretch(values: Array, shared: Array) -> Array:
    """Stretched by the pixels that both have, so that aligned content comes out gray."""
    low, high = np.percentile(values[shared], (1, 99)) if shared.any() else (0, 1)
    return np.asarray(np.sqrt(np.clip((values - low) / ((high - low) or 1), 0, 1)))
