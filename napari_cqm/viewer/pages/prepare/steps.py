"""The base of the Reflectance and Crop tabs: one step, applied to either cube or to both."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.layers import to_world
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layer_data import LayerData, derived_data
from napari_cqm.viewer.layers import put_on_top
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import combo, plain_label, tight

_TARGETS = {
    "Both cubes": ("reference", "test"),
    "The reference": ("reference",),
    "The test": ("test",),
}


class StepResult(NamedTuple):
    """A step's result."""

    cube: Cube
    #: Its description for the user.
    note: str
    #: The center of its first pixel, and the side of each, in the old cube's pixels.
    start: tuple[float, float] = (0, 0)
    side: int = 1


#: Given a layer: the work to run in the background, and the Python that repeats it.
Planner = Callable[[Any], tuple[Callable[[], StepResult], Code]]


class StepTab(QWidget):
    def __init__(self, context: Context) -> None:
        super().__init__()
        self.context = context
        self.targets = combo("Which of the pair to change.")
        self.targets.addItems(list(_TARGETS))
        #: What the last step made. The status line is left to its warnings.
        self.note = plain_label()
        self.column = tight(QVBoxLayout(self))
        self.column.setContentsMargins(4, 4, 4, 4)

    def chosen_layers(self) -> dict[str, Any]:
        """The layers to change, by role."""
        workspace = self.context.workspace
        layers = {role: getattr(workspace, role) for role in _TARGETS[self.targets.currentText()]}
        if not any(layers.values()):
            raise CqmError("Choose a cube first.")
        return {role: layer for role, layer in layers.items() if layer is not None}

    def run(self, plan: Planner, after: Callable[[], object] = lambda: None) -> None:
        context = self.context

        def work() -> dict[str, tuple[StepResult, LayerData]]:
            results = {role: make() for role, (make, _) in plans.items()}
            return {role: (made, derived_data(made.cube)) for role, made in results.items()}

        def done(results: dict[str, tuple[StepResult, LayerData]]) -> None:
            context.workspace.choose()
            new = {role: self._put(*result, layers[role]) for role, result in results.items()}
            context.workspace.choose(**new)
            lines = [f"{role} = {code}" for role, (_, code) in plans.items()]
            context.set_call(*lines, call("show", [Code(role) for role in plans]))
            notes = {layers[role].name: made.note for role, (made, _) in results.items()}
            self.note.setText("\n".join(f"{name}: {note}" for name, note in notes.items()))
            after()

        with context.reporting():
            layers = self.chosen_layers()
            plans = {role: plan(layer) for role, layer in layers.items()}
            context.start_job(work, done, *layers.values())

    def _put(self, made: StepResult, content: LayerData, old: Any) -> Any:
        """Show the new cube in place of the old one, and where its pixels were."""
        layer = put_on_top(self.context.viewer, content._replace(step=made.side), like=old)
        old.visible = False
        # A layer's translation comes before its affine.
        offset = np.linalg.solve(
            old.affine.linear_matrix[-2:, -2:], to_world(old)[:2, :2] @ made.start
        )
        layer.translate = (*layer.translate[:-2], *(layer.translate[-2:] + offset))
        return layer
