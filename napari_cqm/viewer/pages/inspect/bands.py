"""The reference's current band: on napari's slider and on the plots."""

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_cqm.viewer.camera import go_to_band
from napari_cqm.viewer.pages.inspect.subjects import Subjects
from napari_cqm.viewer.widgets.context import Context


class BandLink(QObject):
    """Follows napari's slider and moves it. `band` is None where the reference has no slider."""

    moved = Signal()

    def __init__(self, context: Context, subjects: Subjects) -> None:
        super().__init__(context.widget)
        self._viewer, self._subjects = context.viewer, subjects
        self.band: int | None = None
        subjects.changed.connect(self._follow)
        subjects.touched.connect(self._follow)
        context.lifetime.listen(self._viewer.dims.events.point, self._follow)

    @property
    def position(self) -> float | None:
        """Where the band lies on a plot's axis."""
        return None if self.band is None else float(self._subjects.overlay.positions[0][self.band])

    def go_to(self, band: int) -> None:
        if self._has_slider() and band != self.band:
            go_to_band(self._viewer, self._subjects.layers[0], band)

    def go_near(self, position: float) -> None:
        """Show the band that is nearest to a place on a plot's axis."""
        if self._has_slider():
            self.go_to(int(np.abs(self._subjects.overlay.positions[0] - position).argmin()))

    def _has_slider(self) -> bool:
        layers = self._subjects.layers
        return bool(layers) and layers[0].ndim == 3 and self._viewer.dims.ndim >= 3

    def _follow(self) -> None:
        self.band = None
        if self._has_slider():
            band = int(np.round(self._subjects.layers[0].world_to_data(self._viewer.dims.point)[0]))
            if 0 <= band < self._subjects.overlay.cubes[0].shape[0]:
                self.band = band
        self.moved.emit()
