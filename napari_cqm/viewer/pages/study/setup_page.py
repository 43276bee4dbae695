"""The page that makes a study."""

import inspect
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import (
    QFileDialog,
    QLineEdit,
    QPlainTextEdit,
    QVBoxLayout,
    QWidget,
)
from superqt import QCollapsible

from napari_cqm.color.cie import COMMON_ILLUMINANTS
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.options import Option
from napari_cqm.studies import designs
from napari_cqm.studies.create import create_study
from napari_cqm.studies.measurements import USUAL_MEASURES
from napari_cqm.studies.storage.journal import name_key
from napari_cqm.studies.storage.manifest import METHODS
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.jobs import Lifetime
from napari_cqm.viewer.layer_data import SERIES_KEY
from napari_cqm.viewer.layers import cube_of, is_cube_layer
from napari_cqm.viewer.pages.study.tick_list import TickList
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import (
    button,
    plain_label,
    plain_tip,
    row,
    tight,
)
from napari_cqm.viewer.widgets.dialogs import last_folder
from napari_cqm.viewer.widgets.forms import OptionForm, text_option
from napari_cqm.viewer.widgets.pickers import LayerPicker, WavelengthRow

_OPTIONS = (
    Option("method", "Method", "What observers do with the pictures.", "choice", tuple(METHODS)),
    Option(
        "show_reference",
        "Show the reference beside them",
        "Ask about fidelity rather than preference. The reference is labeled as such.",
        "bool",
        only_with=("method", ("pairs", "rating", "ranking")),
    ),
    text_option("question", "Question", "What observers read on every trial."),
    replace(
        text_option(
            "categories",
            "Ratings",
            "Two to ten labels from worst to best, between commas; or just how many.",
        ),
        only_with=("method", ("rating",)),
    ),
)
_MORE_OPTIONS = (
    Option("repeats", "Repeats", "How often an observer gets each trial.", "int", minimum=1),
    Option(
        "max_pairs",
        "Pairs",
        "The most pairs of a scene for one observer.",
        "int",
        minimum=1,
        only_with=("method", ("pairs",)),
    ),
    Option("pause", "Pause (s)", "How long gray shows between trials.", minimum=0, maximum=60),
    Option("zoom", "Zoom", "The most screen pixels for one of a picture's.", "int", minimum=1),
    Option("seed", "Seed", "With the observer's name, it settles the order.", "int", minimum=0),
    Option(
        "illuminant",
        "Illuminant",
        "The light that the pictures are rendered and measured under.",
        "choice",
        tuple(COMMON_ILLUMINANTS),
    ),
    Option(
        "simulated",
        "The answers will be simulated",
        "For trying things out. Every answer and result is then marked as simulated.",
        "bool",
    ),
)
_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(create_study).parameters.items()
} | {"categories": ", ".join(designs.DEFAULT_CATEGORIES)}


@dataclass(frozen=True)
class PickedScene:
    name: str
    stimuli: dict[str, Cube]
    reference: Cube | None
    #: What stands for the two in the copied call.
    stimuli_code: Any
    reference_code: Any


class StimulusList(TickList):
    """The viewer's images, rulers and sweeps."""

    def __init__(self, context: Context) -> None:
        super().__init__(
            "Ticked images make one scene together. A ruler or sweep is a scene by itself."
        )
        self._viewer = context.viewer
        self._watching = Lifetime()
        context.lifetime.at_end(self._watching.end)
        events = self._viewer.layers.events
        for emitter in (events.inserted, events.removed, events.reordered):
            context.lifetime.listen(emitter, self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        self._watching.end()
        rows = []
        for layer in self._viewer.layers:
            if series := layer.metadata.get(SERIES_KEY):
                rows.append((f"{layer.name}  ({len(series)} pictures)", layer))
            elif is_cube_layer(layer):
                rows.append((layer.name, layer))
        for _, layer in rows:
            self._watching.listen(layer.events.name, self._refresh)
            self._watching.listen(layer.events.metadata, self._refresh)
        self.fill(rows, self.ticked)
        self.changed.emit()


def scenes_of(layers: list[Any], reference: Any) -> list[PickedScene]:
    """A scene for each series, and one for the other layers, which `reference` then belongs to."""
    images = [layer for layer in layers if SERIES_KEY not in layer.metadata]
    scenes = []
    for layer in (layer for layer in layers if SERIES_KEY in layer.metadata):
        cubes = dict(layer.metadata[SERIES_KEY])
        code = Code(f"viewer.layers[{layer.name!r}].metadata[{SERIES_KEY!r}]")
        first = Code(f"{code}[{next(iter(cubes))!r}]")
        scenes.append(_scene(cubes, code, first, None if images else reference, layer.name))
    if images:
        cubes = {layer.name: cube_of(layer) for layer in images}
        codes = {
            layer.name: call("as_cube", layer, band_axis=0 if layer.ndim == 3 else None)
            for layer in images
        }
        scenes.append(_scene(cubes, codes, codes[images[0].name], reference, None))
    return scenes


def _scene(
    cubes: dict[str, Cube], code: Any, first_code: Code, reference: Any, name: str | None
) -> PickedScene:
    if reference is not None:
        return PickedScene(name or reference.name, cubes, cube_of(reference), code, reference)
    lineages = [_lineage(cube) for cube in cubes.values()]
    for steps, origin in enumerate(lineages[0]):
        shared = all(any(each.source is origin.source for each in line) for line in lineages)
        # One stimulus is not its own reference.
        if shared and (steps or len(cubes) > 1):
            origin_code = Code(first_code + ".parent" * steps)
            return PickedScene(name or origin.name, cubes, origin, code, origin_code)
    return PickedScene(name or next(iter(cubes)), cubes, None, code, None)


def _lineage(cube: Cube) -> list[Cube]:
    return [cube] if cube.parent is None else [cube, *_lineage(cube.parent)]


class SetupPage(QWidget):
    def __init__(self, context: Context, on_created: Callable[[Path], object]) -> None:
        super().__init__()
        self._context, self._on_created = context, on_created
        self._kept: list[PickedScene] = []
        self.stimuli = StimulusList(context)
        self.reference = LayerPicker(
            context,
            "The original, which the measures score each stimulus against. To have it judged too, "
            "tick it above.",
            none_text="Their common original",
        )
        self.keep_button = button(
            "Add another scene", "Keep these ticks as a scene, and pick the next.", self._keep_scene
        )
        self.clear_button = button("Start over", "Forget the scenes kept so far.", self._forget)
        self.summary = plain_label()
        self.form = OptionForm("Study", _OPTIONS, _DEFAULTS)
        self.form.set_choices("method", {title: name for name, title in METHODS.items()})
        self.folder = QLineEdit()
        self.folder.setToolTip(plain_tip("A new or empty folder for the pictures and answers."))
        self.folder.setPlaceholderText("A new folder")
        self.browse_button = button("Browse…", "Choose where the study goes.", self._browse)
        self.create_button = button(
            "Create study", "Render and measure the stimuli into the folder.", self._create
        )
        layout = tight(QVBoxLayout(self))
        for part in (
            self.stimuli,
            self.summary,
            row(plain_label("Reference", wrap=False), self.reference),
            WavelengthRow(context, self.reference),
            row(self.keep_button, self.clear_button),
            self.form,
            row(plain_label("Folder", wrap=False), self.folder, self.browse_button),
            self._more_options(),
        ):
            layout.addWidget(part)
        layout.addStretch(1)
        for part in (self.stimuli, self.reference, self.form, self.more_form):
            part.changed.connect(self.refresh)
        self.refresh()

    def _more_options(self) -> QWidget:
        self.more_form = OptionForm("Study", _MORE_OPTIONS, _DEFAULTS)
        self.more_form.set_placeholder("max_pairs", "all")
        self.more_form.set_placeholder("zoom", "as fits")
        self.instructions = QPlainTextEdit(designs.INSTRUCTIONS)
        self.instructions.setFixedHeight(72)
        self.instructions.setStyleSheet("QPlainTextEdit { border: 1px solid gray }")
        self.measures = TickList("They run once, when the study is created.")
        self._list_measures(USUAL_MEASURES)
        self._context.lifetime.listen(MEASURES.changed, self._on_measure_added)
        self.more = QCollapsible("More options")
        tight(self.more.layout())
        tight(self.more.content().layout())
        for part in (
            self.more_form,
            plain_label("What observers read before the first trial"),
            self.instructions,
            plain_label("Measures to check against the observers"),
            self.measures,
        ):
            self.more.addWidget(part)
        return self.more

    def _list_measures(self, ticked: Collection[str]) -> None:
        self.measures.fill([(measure.title, name) for name, measure in MEASURES.items()], ticked)

    def _on_measure_added(self) -> None:
        self._list_measures(self.measures.ticked)

    def _scenes(self) -> list[PickedScene]:
        scenes: dict[str, PickedScene] = {}
        for scene in [*self._kept, *scenes_of(self.stimuli.ticked, self.reference.layer)]:
            name = scene.name
            while name_key(name) in scenes:
                name = f"{name} ({len(scenes) + 1})"
            scenes[name_key(name)] = replace(scene, name=name)
        return list(scenes.values())

    def refresh(self, *_: object) -> None:
        method = self.form.value("method")
        self.more_form.set_outside({"method": [method]})
        question = designs.default_question(method, self.form.value("show_reference"))
        self.form.set_placeholder("question", question)
        self.keep_button.setEnabled(bool(self.stimuli.ticked))
        self.clear_button.setEnabled(bool(self._kept))
        try:
            scenes = self._scenes()
            self.summary.setText(self._describe(scenes))
        except CqmError as error:
            scenes = []
            self.summary.setText(str(error))
        self.create_button.setEnabled(bool(scenes) and not self._context.jobs.busy)

    def _describe(self, scenes: list[PickedScene]) -> str:
        if not scenes:
            if self.stimuli.count():
                return "Tick the layers that observers should judge."
            return "Open some images, or make a ruler in Appearance or a sweep in Distort."
        sizes = [len(scene.stimuli) for scene in scenes]
        most = self.more_form.values().get("max_pairs", math.inf)
        pairs = sum(min(math.comb(size, 2), most) for size in sizes)
        trials = {"pairs": pairs, "ranking": len(sizes)}.get(self.form.value("method"), sum(sizes))
        text = (
            f"Scenes: {len(sizes)}. Stimuli: {sum(sizes)}. "
            f"Trials per observer: {trials * self.more_form.value('repeats')}."
        )
        if any(scene.reference is None for scene in scenes):
            text += " Without a reference, the measures do not run."
        return text

    def _keep_scene(self) -> None:
        with self._context.reporting():
            self._kept = self._scenes()
            self.stimuli.tick([])
            self.reference.choose(None)

    def _forget(self) -> None:
        self._kept = []
        self.refresh()

    def _browse(self) -> None:
        chosen, _ = QFileDialog.getSaveFileName(
            self, "Name the study's folder", str(Path(last_folder(), "study")), ""
        )
        if chosen:
            self.folder.setText(chosen)

    def _options(self) -> dict[str, Any]:
        """The keywords that differ from their defaults."""
        options = self.form.values() | self.more_form.values()
        if "categories" in options:
            labels = tuple(filter(None, map(str.strip, options["categories"].split(","))))
            is_count = len(labels) == 1 and labels[0].isdecimal()
            options["categories"] = int(labels[0]) if is_count else labels
        if (instructions := self.instructions.toPlainText()) != designs.INSTRUCTIONS:
            options["instructions"] = instructions
        if set(self.measures.ticked) != set(USUAL_MEASURES):
            options["measures"] = self.measures.ticked
        return options

    def _create(self) -> None:
        if not self.folder.text().strip():
            self._browse()
        if not (folder := self.folder.text().strip()):
            return
        with self._context.reporting():
            scenes, options = self._scenes(), self._options()
            stimuli = {scene.name: scene.stimuli for scene in scenes}
            references: dict[str, Any] = {scene.name: scene.reference for scene in scenes}
            code = call(
                "studies.create_study",
                folder,
                {scene.name: scene.stimuli_code for scene in scenes},
                reference={scene.name: scene.reference_code for scene in scenes},
                **options,
            )

            def on_created(path: Path) -> None:
                self._context.set_call(f"study = {code}")
                self._on_created(path)

            self._context.status.say("")
            self._context.jobs.start(
                lambda: create_study(folder, stimuli, reference=references, **options).folder,
                on_created,
            )
