"""Buttons that take the camera and the slider to a map's worst spots."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QHBoxLayout, QWidget

from napari_cqm.inspection.changes.hint import TWO_CAPTURES, look_like_two_captures
from napari_cqm.inspection.damage import Spot, worst_spots
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.camera import look_at
from napari_cqm.viewer.pages.inspect.bands import BandLink
from napari_cqm.viewer.pages.inspect.marks import Marks
from napari_cqm.viewer.pages.inspect.subjects import Subjects
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, tight
from napari_cqm.viewer.workspace import Score

_TITLE = "Worst spots"
# How many of the image's pixels the first step shows across.
_CLOSE_UP_PIXELS = 48


class Spots(QWidget):
    """Buttons for the previous spot, the next one, and the way in and out."""

    #: The camera is on a spot, at this (y, x) of the world.
    arrived = Signal(object)

    def __init__(self, context: Context, subjects: Subjects, link: BandLink) -> None:
        super().__init__(context.widget)
        self._context, self._viewer, self._subjects, self._link = (
            context,
            context.viewer,
            subjects,
            link,
        )
        self._jobs = context.quiet_jobs()
        self._score: Score | None = None
        self._view_before: dict[str, Any] = {}
        self.spots: list[Spot] | None = None
        self.index: int | None = None
        self.marks = Marks(context)
        self.previous_button = button("<", "Go to the previous spot.", partial(self.step, -1))
        self.next_button = button(">", "Go to the next spot.", partial(self.step, 1))
        self.button = button(
            _TITLE,
            "Zoom to the map's most damaged place, at its worst band. Click again to zoom out.",
            lambda: self.step(1) if self.index is None else self.leave(),
        )
        layout = tight(QHBoxLayout(self))
        layout.setSpacing(1)
        for control in (self.previous_button, self.button, self.next_button):
            layout.addWidget(control, control is self.button)
        for arrow in (self.previous_button, self.next_button):
            arrow.setFixedWidth(22)
        subjects.touched.connect(self._on_map)
        self._on_map()

    def step(self, by: int) -> None:
        """Go on by one spot, or back. The first step finds the spots and zooms in."""
        score = self._score
        if score is None:
            return
        if self.spots is None:
            self.button.setText("Searching…")
            self._jobs.start(lambda: worst_spots(score.result), self._take)
            return
        if not self.spots:
            self._context.status.say("This map has the same value everywhere, so no spot is worst.")
            return
        self.index = 0 if self.index is None else (self.index + by) % len(self.spots)
        with self._context.reporting():
            self._visit(score, self.spots[self.index])

    def leave(self) -> None:
        """Put the camera back where it was before the first step."""
        self._viewer.scene.camera.update(self._view_before)
        self._view_before, self.index = {}, None
        self._mark()

    def _take(self, spots: list[Spot]) -> None:
        self.spots = spots
        self._mark()
        self.step(1)
        if self._score and look_like_two_captures(
            self._score.result.reference, self._score.result.test
        ):
            self._context.status.say(TWO_CAPTURES)

    def _visit(self, score: Score, spot: Spot) -> None:
        camera = self._viewer.scene.camera
        footprint = self._subjects.footprint_of(score)
        world = footprint.in_world((spot.y, spot.x))
        view = {"center": camera.center, "zoom": camera.zoom}
        look_at(self._viewer, world)
        if not self._view_before:
            self._view_before = view
            pixel_size = np.sqrt(abs(np.linalg.det(footprint.to_world)))
            room = min(self._viewer.canvas.viewbox_size(self._viewer.layers))
            across = min(_CLOSE_UP_PIXELS, max(footprint.shape))
            camera.zoom = max(camera.zoom, room / (across * pixel_size))
        if spot.band is not None:
            self._link.go_to(spot.band)
        self._mark()
        self.arrived.emit(world)
        self._context.set_call(f"spots = {call('worst_spots', self._subjects.code_for(score))}")

    def _on_map(self) -> None:
        score = self._subjects.score
        self.setEnabled(score is not None and score.result.map is not None)
        if score is not self._score:
            self._jobs.cancel()
            self._score, self.spots, self.index, self._view_before = score, None, None, {}
        self._mark()

    def _mark(self) -> None:
        if self.index is None or not self.spots or self._score is None:
            self.button.setText(_TITLE)
            self.marks.show([])
            return
        self.button.setText(f"{self.index + 1} of {len(self.spots)}")
        world = self._subjects.footprint_of(self._score).in_world(self.spots[self.index][:2])
        self.marks.show([(world, "white")])
