"""The base of the Reflectance and Crop tabs: one step, applied to either cube or to both."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.layers import to_world
from napari_cqm.viewer.calls import Code
from napari_cqm.viewer.layer_data import LayerData, derived_data
from napari_cqm.viewer.layers import put_on_top
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import combo, plain_label, tight

_ALL, _FIRST, _SECOND = "All chosen cubes", "The first only", "The second only"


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
        self.targets = combo("Which of the cubes above to change.")
        self.targets.addItems([_ALL, _FIRST, _SECOND])
        #: What the last step made. The status line is left to its warnings.
        self.note = plain_label()
        context.lifetime.listen(context.workspace.cubes_changed, self._clear_note)
        self.column = tight(QVBoxLayout(self))
        self.column.setContentsMargins(4, 4, 4, 4)

    def chosen_layers(self) -> list[Any]:
        """The layers to change."""
        workspace = self.context.workspace
        layers = {_FIRST: [workspace.reference], _SECOND: [workspace.test]}.get(
            self.targets.currentText(), [workspace.reference, *workspace.tests]
        )
        if not any(layers):
            raise CqmError("Choose a cube first.")
        return list(dict.fromkeys(filter(None, layers)))

    def run(self, plan: Planner, after: Callable[[], object] = lambda: None) -> None:
        context = self.context

        def work() -> list[tuple[StepResult, LayerData]]:
            results = [make() for make, _ in plans]
            return [(made, derived_data(made.cube)) for made in results]

        def done(results: list[tuple[StepResult, LayerData]]) -> None:
            context.workspace.choose()
            lines = []
            for old, (made, content) in zip(layers, results, strict=True):
                context.workspace.supersede(old, new := self._put(made, content, old))
                lines.append(f"{new.name}. {made.note[:1].upper()}{made.note[1:]}")
            context.set_call(f"cubes = [{', '.join(code for _, code in plans)}]", "cqm.show(cubes)")
            self.note.setText("\n".join(lines))
            context.display.suggest_color()
            after()

        with context.reporting():
            layers = self.chosen_layers()
            plans = list(map(plan, layers))
            context.start_job(work, done, *layers)

    def _clear_note(self) -> None:
        self.note.clear()

    def _put(self, made: StepResult, content: LayerData, old: Any) -> Any:
        """Show the new cube in place of the old one, and where its pixels were."""
        layer = put_on_top(self.context.viewer, content._replace(step=made.side), like=old)
        # A layer's translation comes before its affine.
        offset = np.linalg.solve(
            old.affine.linear_matrix[-2:, -2:], to_world(old)[:2, :2] @ made.start
        )
        layer.translate = (*layer.translate[:-2], *(layer.translate[-2:] + offset))
        return layer
