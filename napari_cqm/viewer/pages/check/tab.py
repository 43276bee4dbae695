"""The base class of the Check page's tabs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.sources import Array
from napari_cqm.viewer.calls import Code
from napari_cqm.viewer.layers import cube_of
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import tight
from napari_cqm.viewer.widgets.plots import Plot


class CheckTab(QWidget):
    """Runs one check on the chosen cube, and shows its result until the cube changes."""

    def __init__(self, context: Context) -> None:
        super().__init__()
        self.context, self.column = context, tight(QVBoxLayout(self))
        self.column.setContentsMargins(4, 4, 4, 4)
        self.plot = Plot(context, height=110)
        self.plot.restyled.connect(self.show_result)
        self.result: Any = None
        self._checked: Cube | None = None

    def plan(self, layer: Any) -> tuple[Callable[[], Any], Code]:
        """The work for a cube's layer, and the Python that repeats it."""
        raise NotImplementedError

    def show_result(self) -> None:
        """Show `result`, which may be None."""
        raise NotImplementedError

    def run(self) -> None:
        layer = self.context.workspace.reference
        with self.context.reporting():
            if layer is None:
                raise CqmError("Open a cube to check.")
            (work, code), cube = self.plan(layer), cube_of(layer)

            def done(result: Any) -> None:
                self.result, self._checked = result, cube
                self.context.set_call(f"print({code})")
                self.show_result()

            def quietly() -> Any:
                # The tab shows the result's notes itself.
                with suppress_notes():
                    return work()

            self.context.start_job(quietly, done, layer)

    def follow_cube(self) -> None:
        """Drop a result that is of other values. Marking bad bands keeps it."""
        layer, old = self.context.workspace.reference, self._checked
        new = None if layer is None else cube_of(layer)
        if not (old and new and _values_of(old) == _values_of(new)):
            self.result = self._checked = None
        self.show_result()

    def plot_by_band(self, cube: Cube, values: Array, label: str) -> Array:
        """Draw one value for each band, and return the bands' places along the x axis."""
        places = np.arange(len(values)) if cube.wavelengths is None else cube.wavelengths
        order = np.argsort(places)
        dots: dict[str, Any] = {"symbol": "o", "symbolSize": 4, "symbolPen": None}
        self.plot.curve(places[order], values[order], symbolBrush=self.plot.color(0), **dots)
        self.plot.set_labels("Band" if cube.wavelengths is None else "Wavelength (nm)", label)
        self.plot.setXRange(places.min(), places.max())
        self.plot.setYRange(0, 1.05 * np.nan_to_num(values, posinf=0).max() or 1)
        return places


def _values_of(cube: Cube) -> tuple[Any, ...]:
    wavelengths = None if cube.wavelengths is None else cube.wavelengths.tolist()
    return cube.source, cube.nodata, cube.data_range, wavelengths
