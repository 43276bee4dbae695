"""The Align tab, and the work behind any page's Align button."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.inspection.places import points_of
from napari_cqm.options import option_defaults
from napari_cqm.preparation.alignment.align import INTERPOLATION, MODEL, align
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layer_data import LayerData, derived_data
from napari_cqm.viewer.layers import bring_into_view, cube_of, put_on_top
from napari_cqm.viewer.pages.prepare.pair_view import PairView
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, plain_label, row, tight
from napari_cqm.viewer.widgets.forms import OptionForm

_OPTIONS = MODEL, INTERPOLATION
_ORDINALS = {"reference": "first", "test": "second"}
_MARK_COLORS = {"reference": "red", "test": "cyan"}


def align_tests(
    context: Context, after: Callable[[], object] = lambda: None, **options: Any
) -> None:
    """Put the tests on the reference's grid, except those that are on it already.

    Marked points belong to the first test, so with them it is aligned alone.
    """
    workspace, reference = context.workspace, context.workspace.reference

    def work() -> dict[Any, tuple[str, LayerData]]:
        results = {}
        for layer, cube in cubes.items():
            try:
                found = align(fixed, cube, **options)
            except CqmError as error:
                if len(cubes) == 1:
                    raise
                warn(error.message)
            else:
                results[layer] = f"{cube.name}: {found.description}", derived_data(found.test)
        return results

    def done(results: dict[Any, tuple[str, LayerData]]) -> None:
        workspace.choose()
        for old, (_, content) in results.items():
            workspace.supersede(old, put_on_top(context.viewer, content, like=reference))
        calls = (Code(f"{call('align', reference, test, **options)}.test") for test in results)
        context.set_call(*(call("show", each) for each in calls))
        context.status.say([description for description, _ in results.values()])
        after()

    with context.reporting():
        if not workspace.tests:
            raise CqmError("Choose a second cube to align with the first.")
        fixed = cube_of(reference)
        if options.get("points") is not None:
            cubes = {workspace.tests[0]: cube_of(workspace.tests[0])}
        else:
            cubes = {layer: cube_of(layer) for layer in workspace.tests}
            cubes = {layer: cube for layer, cube in cubes.items() if not _is_aligned(cube, fixed)}
        if cubes:
            context.start_job(work, done, reference, *cubes)
        else:
            context.status.say(f"Already aligned with {fixed.name}. Delete a result to redo it.")


def _is_aligned(cube: Cube, reference: Cube) -> bool:
    step = (cube.metadata.get("history") or [{}])[-1]
    same_grid = step.get("reference") == reference.name and cube.shape == reference.shape
    return step.get("operation") == "align" and same_grid


class AlignTab(QWidget):
    def __init__(self, context: Context, view: PairView) -> None:
        super().__init__()
        self._context, self._view = context, view
        self._marks: dict[str, Any] = {}
        self.options = OptionForm("Align", _OPTIONS, option_defaults(align, _OPTIONS))
        self.run_button = button(
            "Align", "Put the other cubes on the first one's pixels.", self._run
        )
        self.mark_reference, self.mark_test = (
            button(
                f"Mark the {_ORDINALS[role]}",
                f"Show the {_ORDINALS[role]} cube, and click places on it.",
                partial(self._mark, role),
            )
            for role in _MARK_COLORS
        )
        hint = "If Align finds no match, click three places in each cube, in the same order."
        layout = tight(QVBoxLayout(self))
        layout.setContentsMargins(4, 4, 4, 4)
        marking = row(self.mark_reference, self.mark_test)
        for part in (self.options, self.run_button, plain_label(hint), marking):
            layout.addWidget(part)
        layout.addStretch()

    def _run(self) -> None:
        with self._context.reporting():
            align_tests(self._context, self._finish, points=self._points(), **self.options.values())

    def _finish(self) -> None:
        # The marks belong to the test as it lay before.
        for layer in self._mark_layers().values():
            self._context.viewer.layers.remove(layer)
        self._view.turn_on()

    def _mark_layers(self) -> dict[str, Any]:
        return {
            role: each for role, each in self._marks.items() if each in self._context.viewer.layers
        }

    def _mark(self, role: str) -> None:
        context, viewer = self._context, self._context.viewer
        if (cube := getattr(context.workspace, role)) is None:
            context.status.fail(f"Choose the {_ORDINALS[role]} cube.")
            return
        self._view.turn_off()
        bring_into_view(viewer, cube)
        if role not in self._mark_layers():
            size = np.ptp(cube.extent.world[:, -2:], axis=0).max() / 50
            self._marks[role] = viewer.add_points(
                name=f"Places in the {_ORDINALS[role]} cube",
                ndim=2,
                size=size,
                face_color=_MARK_COLORS[role],
            )
        for each, layer in self._mark_layers().items():
            layer.visible = each == role
        viewer.layers.selection.active = self._marks[role]
        self._marks[role].mode = "add"
        context.status.say(f"Click places in {cube.name} that you can find in both cubes.")

    def _points(self) -> Any:
        """The marked pairs in the cubes' pixels, or None."""
        marks, workspace = self._mark_layers(), self._context.workspace
        ours, theirs = (
            list(points_of(marks[role], getattr(workspace, role))) if role in marks else []
            for role in _MARK_COLORS
        )
        if len(ours) != len(theirs):
            raise CqmError(
                f"The first cube has {len(ours)} marks and the second has {len(theirs)}. Mark the "
                "same places in both."
            )
        return np.stack([ours, theirs], axis=1).round(2) if ours else None
