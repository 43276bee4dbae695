"""The workspace: the chosen cubes and region, and every score so far. It is free of Qt."""

import itertools
import math
import re
import weakref
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from psygnal import Signal

from napari_cqm.cube import LAYER_KEY, Cube
from napari_cqm.inspection.damage import is_uniform
from napari_cqm.io.layers import is_points_layer
from napari_cqm.measures.core.spec import Measure
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.notes import Note, unique_notes
from napari_cqm.results.result import Result
from napari_cqm.viewer.compat import redo_count
from napari_cqm.viewer.layer_data import TITLE_KEY
from napari_cqm.viewer.layers import (
    is_cube_layer,
    is_region_layer,
    layer_of,
    result_of,
    transform_events,
)

#: Stands for the options of a score that was found on a layer, as those are not known.
FROM_LAYER = "from a layer"
_EARLIER_WORDS = {"before", "pre", "old", "original", "orig", "gt", "truth", "clean"}
_LATER_WORDS = {
    *("after", "post", "new", "test", "processed", "pred", "prediction"),
    *("compressed", "denoised", "reconstructed", "noisy"),
}


@dataclass(eq=False)
class Version:
    """A layer, for as long as its content stays the same."""

    layer: Any
    name: str
    state: Literal["current", "changed", "gone"] = "current"
    #: Tells it from every other version, where the object itself must not be kept.
    number: int = field(default_factory=itertools.count().__next__)

    @property
    def label(self) -> str:
        return self.name if self.state == "current" else f"({self.state}) {self.name}"


@dataclass(frozen=True, eq=False)
class Score:
    """A result, with the layers that it belongs to."""

    result: Result
    #: What `compare` was asked for, such as "sidm:sigmoid", and the same in print.
    name: str
    title: str
    reference: Version | None
    test: Version | None
    region: Version | None = None
    #: The options that differ from their defaults, in words.
    options: str = ""
    #: The Python that computes it again.
    code: str = ""
    measure: Measure | None = None
    #: The warnings that came while it was computed.
    warnings: tuple[str, ...] = ()
    #: Whether it had a map that was too large for the workspace's file.
    map_left_out: bool = False
    number: int = field(default_factory=itertools.count().__next__)

    @property
    def notes(self) -> tuple[Note, ...]:
        """Every doubt about it."""
        return unique_notes([*self.warnings, *self.result.notes])

    def noted_result(self) -> Result:
        """The result with every doubt among its notes, for a report."""
        return replace(self.result, notes=self.notes)

    @property
    def row(self) -> tuple[Version | None, ...]:
        return self.reference, self.test, self.region

    @property
    def column(self) -> str:
        return f"{self.title} ({self.options})" if self.options else self.title

    @property
    def label(self) -> str:
        """Its name among the scores of one pair."""
        name = self.title if self.options == FROM_LAYER else self.column
        return f"{name} in {self.region.name}" if self.region else name

    @property
    def outdated(self) -> list[str]:
        """What has changed or gone since it was measured, in words."""
        words = {"changed": "has changed", "gone": "is gone"}
        reasons = [f"{v.name} {words[v.state]}" for v in self.row if v and v.state != "current"]
        if self.measure is not None and MEASURES.get(self.result.name) is not self.measure:
            reasons.append(f"{self.result.title} was registered again")
        return reasons

    @property
    def layer(self) -> Any:
        """The layer that its map lies on, or None if both of its cubes are gone."""
        return next(
            (each.layer for each in (self.test, self.reference) if each and each.layer), None
        )

    @property
    def is_perfect(self) -> bool:
        """Whether it is the score of identical cubes, but for rounding."""
        measure = self.measure
        return measure is not None and math.isclose(self.result.score, measure.best, abs_tol=1e-12)

    @cached_property
    def is_flat(self) -> bool:
        """Whether it has a map with nothing to see."""
        if (values := self.result.map) is None:
            return False
        return is_uniform(values) or (self.test is not None and self.test is self.reference)

    def replaces(self, old: "Score") -> bool:
        """Whether it is a new run of the same measure on the same layers."""

        def row_names(score: Score) -> list[Any]:
            return [each and (id(each.layer), each.name) for each in score.row]

        return self.column == old.column and row_names(self) == row_names(old)


class Workspace:
    """The model behind all pages of one viewer; get it with `workspace_of`.

    Until they are chosen, the reference is the first cube, or one with a name such as "before",
    and the test is the newest other one of its shape. A cube that a step has superseded is neither.
    """

    #: A layer came, went, moved in the list or was renamed.
    layers_changed = Signal()
    #: This layer's content changed. For a Labels layer that includes painting, undo and redo.
    edited = Signal(object)
    #: Another reference, test or further test was chosen, or one of them was edited.
    cubes_changed = Signal()
    region_changed = Signal()
    #: A score came or went, or one of its layers changed, went or was renamed.
    scores_changed = Signal()
    #: `picked` is another score, or was picked again.
    picked_changed = Signal()
    #: A workspace file was opened, so `settings` are new.
    restored = Signal()

    def __init__(self, layers: Any) -> None:
        self.layers = layers
        self.reference: Any = None
        self.test: Any = None
        self.region: Any = None
        self.further_tests: list[Any] = []
        self.scores: list[Score] = []
        #: The score whose map is visible.
        self.picked: Score | None = None
        #: The layers from other readers that the user wants left as they are.
        self.accepted: weakref.WeakSet[Any] = weakref.WeakSet()
        #: The layer that each result of a preparation step has superseded.
        self.sources: dict[Any, Any] = {}
        #: What each row of scores comes to, in a sentence.
        self.summaries: dict[tuple[Version | None, ...], str] = {}
        #: What the panel remembers, such as the page and the ticked measures. Plain values only.
        self.settings: dict[str, Any] = {}
        #: The file that it was last saved to or opened from, and its `state` then.
        self.path: Path | None = None
        self.saved_state: tuple[Any, ...] = ()
        #: The layers that are hidden only for as long as the canvas is side by side.
        self.hidden_by_grid: list[Any] = []
        self._edits: dict[Any, int] = {}
        self._chosen: dict[str, Any] = {}
        self._versions: dict[Any, Version] = {}
        self._stamps: dict[Any, Any] = {}
        layers.events.inserted.connect(self._on_inserted)
        layers.events.removed.connect(self._on_removed)
        layers.events.reordered.connect(self._on_reordered)
        layers.selection.events.active.connect(self._on_selected)
        for layer in layers:
            self._watch(layer)
        self._update()
        for layer in layers:
            self._adopt(layer)

    @property
    def cubes(self) -> list[Any]:
        """The layers that can be a reference or a test."""
        return [layer for layer in self.layers if is_cube_layer(layer)]

    @property
    def tests(self) -> list[Any]:
        """The test and the further tests."""
        return [layer for layer in (self.test, *self.further_tests) if layer is not None]

    def choose(self, **roles: Any) -> None:
        """Set `reference`, `test`, `region` or `further_tests`. The pair then stays as it is."""
        if "test" not in roles and self.test is not None and roles.get("reference") is self.test:
            roles["test"] = self.reference
        present = {"reference": self.reference, "test": self.test}
        self._chosen |= {role: layer for role, layer in present.items() if layer is not None}
        self._chosen |= roles
        self._update()

    @contextmanager
    def replacing(self, layer: Any) -> Iterator[None]:
        """Pass a layer's role on to whichever takes its place in the list."""
        index, roles = self.layers.index(layer), {"reference": self.reference, "test": self.test}
        yield
        new = self.layers[index]
        if new is not layer:
            roles = {role: new if old is layer else old for role, old in roles.items()}
            self.choose(**{role: each for role, each in roles.items() if each is not None})

    def supersede(self, old: Any, new: Any) -> None:
        """Hide a step's input, and give its role to the result. Deleting the result undoes that."""
        self.sources[new], old.visible = old, False
        self._pass_role(old, new)
        self._update()

    def state(self) -> tuple[Any, ...]:
        """It differs after any change that saving would keep. It holds no layer."""
        kept = {
            layer.unique_id: (layer.name, self._edits.get(layer)) for layer in self._own_layers()
        }
        roles = [each and each.unique_id for each in (self.reference, self.region, *self.tests)]
        return kept, roles, [score.number for score in self.scores]

    @property
    def has_unsaved_work(self) -> bool:
        """Whether closing would lose more than the opening of some files."""
        has_drawings = len(self._own_layers()) > len(self.cubes)
        has_work = bool(self.cubes and (self.scores or self.sources or has_drawings))
        return has_work and self.state() != self.saved_state

    def version_of(self, layer: Any) -> Version | None:
        """The layer as it is now. Take it before the work starts, for the score to come."""
        if layer is None:
            return None
        return self._versions.setdefault(layer, Version(layer, layer.name))

    def add(self, scores: Iterable[Score]) -> None:
        for score in scores:
            places = [index for index, old in enumerate(self.scores) if score.replaces(old)]
            if not places:
                self.scores.append(score)
                continue
            old, self.scores[places[0]] = self.scores[places[0]], score
            if old is self.picked:
                self._set_picked(score)
        self.scores_changed.emit()

    def remove(self, scores: Collection[Score]) -> None:
        self.scores = [score for score in self.scores if score not in scores]
        if self.picked in scores:
            self._set_picked(None)
        self.scores_changed.emit()

    def clear(self) -> None:
        self.scores, self.summaries = [], {}
        self._set_picked(None)
        self.scores_changed.emit()

    def pick(self, score: Score | None) -> None:
        """Show a score's map, and choose the layers that it belongs to."""
        if score is not None and score.reference and score.test and not score.outdated:
            roles = {"reference": score.reference.layer, "test": score.test.layer}
            if score.options != FROM_LAYER:
                roles["region"] = score.region and score.region.layer
            if score.test.layer in self.further_tests:
                roles["further_tests"] = self.tests
            self.choose(**roles)
        self._set_picked(score)

    def is_of_pair(self, score: Score) -> bool:
        """Whether a score was measured on the chosen cubes, as they are now."""
        if score.test is None or score.outdated:
            return False
        if score.reference is None:
            return score.test.layer in (self.reference, self.test)
        return score.reference.layer is self.reference and score.test.layer is self.test

    def score_of(self, layer: Any) -> Score | None:
        """The score whose map or volume a layer shows."""
        result = result_of(layer)
        return next((score for score in self.scores if score.result is result), None)

    def _own_layers(self) -> list[Any]:
        kinds = is_cube_layer, is_region_layer, is_points_layer
        return [layer for layer in self.layers if any(is_kind(layer) for is_kind in kinds)]

    def _pass_role(self, old: Any, new: Any) -> None:
        for role in ("reference", "test"):
            if self._chosen.get(role) is old:
                self._chosen[role] = new
        further = self._chosen.get("further_tests", ())
        self._chosen["further_tests"] = [new if each is old else each for each in further]

    def _set_picked(self, score: Score | None) -> None:
        self.picked = score
        self.picked_changed.emit()

    def _update(self) -> None:
        """Work out the roles from the choices, and announce what that changed."""
        before, region_before = [self.reference, self.test, *self.further_tests], self.region
        cubes, chosen = self.cubes, self._chosen
        for role in ("reference", "test", "region"):
            # With no cube left, even a choice of none is forgotten.
            if role in chosen and chosen[role] not in self.layers and (chosen[role] or not cubes):
                del chosen[role]
        # A test that was chosen stays the test when its reference goes.
        current = [layer for layer in cubes if layer not in self.sources.values()]
        free = [layer for layer in current if layer is not chosen.get("test")]
        self.reference = chosen.get("reference") or first_cube(free or cubes)
        self.test = chosen.get("test", self._likely_test(current))
        self.region = chosen.get("region")
        further = [layer for layer in chosen.get("further_tests", ()) if layer in cubes]
        chosen["further_tests"] = further
        self.further_tests = [each for each in further if each not in (self.reference, self.test)]
        if [self.reference, self.test, *self.further_tests] != before:
            self._follow_pair()
            self.cubes_changed.emit()
        if self.region is not region_before:
            self.region_changed.emit()

    def _likely_test(self, cubes: list[Any]) -> Any:
        others = [layer for layer in reversed(cubes) if layer is not self.reference]
        others = [layer for layer in others if layer.ndim == self.reference.ndim]
        alike = [layer for layer in others if layer.data.shape == self.reference.data.shape]
        return next(iter(alike or others), None)

    def _follow_pair(self) -> None:
        """Move on from another pair's score to the same measure's for this pair, if it has one."""
        if (old := self.picked) is not None and not self.is_of_pair(old):
            alike = (
                new for new in self.scores if (new.column, new.region) == (old.column, old.region)
            )
            self._set_picked(next(filter(self.is_of_pair, alike), None))

    def _adopt(self, layer: Any) -> None:
        """List the result of a map that came from the console."""
        result = result_of(layer)
        if result is None or self.score_of(layer) is not None:
            return
        reference, test = map(self._version_of_cube, (result.reference, result.test))
        title = layer.metadata.get(TITLE_KEY, result.title)
        score = Score(result, result.name, title, reference, test, options=FROM_LAYER)
        self.add([score])
        if layer.visible:
            self.pick(score)

    def _version_of_cube(self, cube: Cube | None) -> Version | None:
        if cube is None:
            return None
        return self.version_of(layer_of(self.cubes, cube)) or Version(None, cube.name, "gone")

    def _listeners(self, layer: Any) -> list[tuple[Any, Any]]:
        events = layer.events
        edits = [events.data]
        if is_region_layer(layer):
            edits += transform_events(layer)
        if hasattr(events, "paint"):
            edits.append(events.paint)
        return [
            (events.name, self._on_renamed),
            (events.metadata, self._on_redrawn),
            (events.set_data, self._on_redrawn),
            *((emitter, self._on_edited) for emitter in edits),
        ]

    def _watch(self, layer: Any) -> None:
        self._edits[layer] = 0
        self._stamps[layer] = _stamp(layer)
        for emitter, callback in self._listeners(layer):
            emitter.connect(callback)

    def _on_inserted(self, event: Any) -> None:
        self._watch(event.value)
        self._update()
        self._adopt(event.value)
        self.layers_changed.emit()

    def _on_removed(self, event: Any) -> None:
        layer = event.value
        for emitter, callback in self._listeners(layer):
            emitter.disconnect(callback)
        self._stamps.pop(layer, None)
        self._edits.pop(layer, None)
        source = self.sources.pop(layer, None)
        followers = [new for new, old in self.sources.items() if old is layer]
        for new in followers:
            del self.sources[new]
            if source is not None:
                self.sources[new] = source
        if source is not None and source not in self.sources.values():
            source.visible = True
            self._pass_role(layer, source)
        current = self._versions.pop(layer, None)
        for version in (current, *(each for score in self.scores for each in score.row)):
            if version and version.layer is layer:
                version.layer, version.state = None, "gone"
        self._update()
        self.layers_changed.emit()
        self.scores_changed.emit()

    def _on_reordered(self) -> None:
        self.layers_changed.emit()

    def _on_selected(self, event: Any) -> None:
        score = self.score_of(event.value)
        if score and score is not self.picked and event.value.visible and self.is_of_pair(score):
            self._set_picked(score)

    def _on_renamed(self, event: Any) -> None:
        self.layers_changed.emit()
        if version := self._versions.get(event.source):
            version.name = event.source.name
            self.scores_changed.emit()

    def _on_redrawn(self, event: Any) -> None:
        if self._stamps.get(event.source) != _stamp(event.source):
            self._on_edited(event)

    def _on_edited(self, event: Any) -> None:
        layer = event.source
        self._edits[layer] += 1
        self._stamps[layer] = _stamp(layer)
        if version := self._versions.pop(layer, None):
            version.state = "changed"
            self.scores_changed.emit()
        self.edited.emit(layer)
        if layer is self.reference or layer in self.tests:
            self._follow_pair()
            self.cubes_changed.emit()
        elif layer is self.region:
            self._follow_pair()
            self.region_changed.emit()


_WORKSPACES: weakref.WeakKeyDictionary[Any, Workspace] = weakref.WeakKeyDictionary()


def workspace_of(viewer: Any) -> Workspace:
    """A viewer's one workspace, which lasts as long as the viewer does."""
    viewer = getattr(viewer, "__wrapped__", viewer)
    if viewer not in _WORKSPACES:
        _WORKSPACES[viewer] = Workspace(viewer.layers)
    return _WORKSPACES[viewer]


def first_cube(layers: Iterable[Any]) -> Any:
    """The likeliest original: one with bands if any has them, by its name, or else the first."""
    return min(layers, key=lambda layer: (layer.ndim != 3, name_rank(layer.name)), default=None)


def name_rank(name: str) -> int:
    """-1 for a name that suggests an original, 1 for a later or processed cube, and else 0."""
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    # "original_denoised" and "original: PCA 2" are both processed.
    return 1 if words & _LATER_WORDS or ": " in name else -1 if words & _EARLIER_WORDS else 0


def _stamp(layer: Any) -> tuple[Any, int]:
    """It changes with the edits that napari has no event for: a new cube, a Labels undo or redo."""
    return layer.metadata.get(LAYER_KEY), redo_count(layer)
