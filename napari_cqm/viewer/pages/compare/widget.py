"""The Compare page: each test's scores and maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QCheckBox

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.io.layers import Drawing
from napari_cqm.measures.core.compare import compare
from napari_cqm.measures.core.dark_pixels import DARK, MIN_BRIGHTNESS
from napari_cqm.measures.core.table import MEASURES, PRESETS, find_measure
from napari_cqm.notes import Note, as_note
from napari_cqm.pairs.pair import why_mismatched
from napari_cqm.preparation.wavelengths import resample
from napari_cqm.progress import current_monitor, use_monitor
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layer_data import LayerData, derived_data, result_title
from napari_cqm.viewer.layers import cube_of, put_on_top, why_other_units
from napari_cqm.viewer.pages.compare.measure_list import MeasureList
from napari_cqm.viewer.pages.compare.measure_options import MeasureOptions
from napari_cqm.viewer.pages.compare.scores import Scores, report_of
from napari_cqm.viewer.pages.prepare.align_tab import align_tests
from napari_cqm.viewer.panel import open_page
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import button, combo, form, row, shrinking_tabs
from napari_cqm.viewer.widgets.header import PAIR_AND_REGION
from napari_cqm.viewer.widgets.messages import Remedy
from napari_cqm.viewer.workspace import Score, Version

_PRESET_LABELS = {
    "thesis": "Structure and spectra",
    "paper": "Usual in papers",
    "color": "Color",
    "perceptual": "Perceived quality",
}


@dataclass(frozen=True)
class _Run:
    """One test's comparison, with all that it needs of the viewer."""

    cubes: tuple[Cube, Cube]
    names: list[str]
    keywords: dict[str, Any]
    #: The reference, the test and the region.
    versions: tuple[Version | None, Version | None, Version | None]
    #: Each measure's options in words, by its name without a variant.
    words: dict[str, str]
    code: str

    def scores(self) -> list[Score]:
        found = []
        with collect_notes(silently=True) as warnings:
            results = compare(*self.cubes, self.names, **self.keywords)
        # A warning that is one result's note is no doubt about the others.
        own = {note for result in results.values() for note in result.notes}
        shared = tuple(warning for warning in warnings if warning not in own)
        for name, result in results.items():
            measure, title = find_measure(name), result_title(name, result)
            options, code = self.words[measure.name], f"{self.code}[{name!r}]"
            found.append(Score(result, name, title, *self.versions, options, code, measure, shared))
        return found


class CompareWidget(CqmWidget):
    """Measures how test cubes differ from a reference."""

    roles = PAIR_AND_REGION
    scrolls, allows_grid = False, True
    # A measure may be registered in any thread, and Qt brings this signal to its own.
    _measure_registered = Signal(str)

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.remedies = {
            "resample": Remedy("Resample the test to match", self._resample),
            MIN_BRIGHTNESS.name: Remedy("Leave out dark pixels", self._leave_out_dark),
            "align": Remedy("Align", partial(align_tests, self.context)),
        }
        self.by_label = QCheckBox("Each label")
        self.by_label.setToolTip("Also score each label or shape of the region by itself.")
        self.preset = combo("Ticks a set of measures.")
        for name, measures in PRESETS.items():
            self.preset.addItem(_PRESET_LABELS.get(name, name), name)
            self.preset.setItemData(
                self.preset.count() - 1, _titles(measures), Qt.ItemDataRole.ToolTipRole
            )
        self.list_button = button(
            "Choose", "Show the measures and their options, or the scores.", self._toggle_list
        )
        self.list_button.setFixedWidth(62)
        self.measures, self.options = MeasureList(self.context), MeasureOptions()
        self.run_button = button("Run", "Compute the ticked measures in one pass.", self.run)
        self.scores = Scores(self.context)
        self._lay_out()

        for signal in (self.workspace.cubes_changed, self.workspace.region_changed):
            self.lifetime.listen(signal, self._on_layers)
        self.lifetime.listen(MEASURES.changed, self._announce_measure)
        self._measure_registered.connect(self._on_measure)
        self.preset.currentIndexChanged.connect(self._on_preset)
        self.measures.changed.connect(self._on_ticks)
        self.lifetime.listen(self.workspace.scores_changed, self._on_scores)
        self.lifetime.listen(self.workspace.restored, self._restore_choices)
        self._restore_choices()
        self.options.changed.connect(self._remember_choices)
        self._on_layers()

    def run(self) -> None:
        """Start the ticked measures on every test, in the background."""
        workspace = self.workspace
        with self.context.reporting():
            if not workspace.tests:
                return
            workspace.choose()
            runs: list[_Run] = []
            skipped: list[str] = []
            for test in workspace.tests:
                if (run := self._plan(test, skipped)) is not None:
                    runs.append(run)
            if not runs:
                self.status.say(skipped or "Tick at least one measure.", "error")
                return
            done = partial(self._finish, [run.code for run in runs])
            self.context.start_job(
                partial(_score, runs, skipped), done, workspace.reference, *workspace.tests
            )

    def report_subject(self) -> Any:
        """The table on screen, with the pictures and maps of each of its pairs."""
        return report_of(self.workspace.scores)

    def remedy_for(self, note: Note) -> Remedy | None:
        if remedy := super().remedy_for(note):
            return remedy
        options = (option for name in self.measures.ticked for option in MEASURES[name].options)
        if any(option.name == note.argument for option in options):
            return Remedy("Show the options", self._show_options)
        return None

    def _show_options(self) -> None:
        self.options.advanced.setChecked(True)
        self.tabs.setCurrentWidget(self.options)
        self._show_list(True)

    def _plan(self, test: Any, skipped: list[str]) -> _Run | None:
        """What to compute for a test. The reasons for what cannot be are added to `skipped`."""
        workspace = self.workspace
        reference, region = workspace.reference, workspace.region
        cubes = cube_of(reference), cube_of(test)
        if problem := why_mismatched(*cubes):
            skipped.append(problem)
            return None
        reasons = {name: MEASURES[name].why_unavailable(*cubes) for name in self.measures.ticked}
        for reason in filter(None, dict.fromkeys(reasons.values())):
            titles = ", ".join(MEASURES[name].title for name in reasons if reasons[name] == reason)
            skipped.append(as_note(reason).about(f"{titles} cannot run"))
        runnable = [name for name, reason in reasons.items() if not reason]
        if not runnable:
            return None
        names, options = self.options.request(runnable)
        keywords = {"options": options or None, **self.options.shared.values()}
        area = "regions" if self.by_label.isChecked() else "mask"
        code = call("compare", reference, test, names, **keywords, **{area: region})
        keywords[area] = None if region is None else Drawing.of(region, reference)
        version = workspace.version_of
        words = {name: self.options.in_words(name) for name in runnable}
        return _Run(
            cubes,
            names,
            keywords,
            (version(reference), version(test), version(region)),
            words,
            code,
        )

    def _finish(self, calls: Sequence[str], scores: list[Score]) -> None:
        workspace, before = self.workspace, self.workspace.picked
        workspace.add(scores)
        self._show_list(not workspace.scores)
        # The user may have gone on to another pair meanwhile, which must stay chosen.
        ours = [
            s
            for s in scores
            if workspace.is_of_pair(s) and (s.region and s.region.layer) is workspace.region
        ]
        if ours:
            same = [score for score in ours if before and score.column == before.column]
            mapped = [score for score in ours if score.result.map is not None]
            workspace.pick((same or mapped or ours)[0])
        listed = calls[0] if len(calls) == 1 else f"[{', '.join(calls)}]"
        self.context.set_call(f"results = {listed}", call("show", Code("results")))
        self.status.say(_describe_identical(scores))

    def _lay_out(self) -> None:
        fields = form()
        fields.addRow("Measures", row(self.preset, self.list_button))
        self.tabs = shrinking_tabs()
        self.tabs.addTab(self.measures, "Measures")
        self.tabs.addTab(self.options, "Options")
        self.body.addLayout(fields)
        self.body.addWidget(self.tabs, 1)
        self.body.addWidget(self.scores, 1)
        self.footer.addWidget(actions := row(self.run_button, self.by_label))
        actions.layout().setStretch(0, 1)

    def _show_list(self, shown: bool) -> None:
        """The measures and the scores take turns, so that each gets all the room."""
        self.tabs.setVisible(shown)
        self.scores.setVisible(not shown)
        self.list_button.setText("Scores" if shown and self.workspace.scores else "Choose")
        self.list_button.setEnabled(bool(self.workspace.scores))

    def _toggle_list(self) -> None:
        self._show_list(self.tabs.isHidden())

    def _on_scores(self) -> None:
        # The first scores may come from another page, or from the console.
        had_none = not self.list_button.isEnabled()
        self._show_list(not self.workspace.scores or not (had_none or self.tabs.isHidden()))

    def _remember_choices(self) -> None:
        self.workspace.settings["measures"] = self.measures.ticked
        self.workspace.settings["options"] = self.options.state()

    def _restore_choices(self) -> None:
        ticked, options = map(self.workspace.settings.get, ("measures", "options"))
        if isinstance(ticked, list):
            known = [name for name in MEASURES if name in ticked]
            presets = [name for name, names in PRESETS.items() if set(names) == set(known)]
            self.preset.setCurrentIndex(self.preset.findData(presets[0]) if presets else -1)
            self.measures.tick_only(known)
            self.options.set_state(options)
        else:
            self.preset.setCurrentIndex(0)
            self._on_preset()
        self._remember_choices()
        self._show_list(not self.workspace.scores)

    def _on_layers(self) -> None:
        workspace, count = self.workspace, len(self.workspace.tests)
        self.by_label.setEnabled(workspace.region is not None)
        self.run_button.setEnabled(count > 0)
        self.run_button.setText(f"Run on {count} tests" if count > 1 else "Run")
        self.measures.set_cubes(None)
        self.status.say("")
        if workspace.reference is not None and not count:
            distort = Remedy("Go to Distort", partial(open_page, self.viewer, "Distort"))
            self.status.say("Open a second cube as the test, or make one.", remedies=[distort])
        elif count:
            with self.context.reporting():
                cubes = cube_of(workspace.reference), cube_of(workspace.tests[0])
                self.measures.set_cubes(cubes)
                if workspace.reference is workspace.test:
                    self.status.say(
                        "The test is the reference itself, so every score will be perfect."
                    )
                elif problem := why_mismatched(*cubes):
                    self.status.warn(problem)
                else:
                    self.status.warn(why_other_units(*cubes))

    def _resample(self) -> None:
        """Put each test whose wavelengths differ on the reference's."""
        with self.context.reporting():
            reference, tests = cube_of(self.workspace.reference), self.workspace.tests
            cubes = {layer: cube_of(layer) for layer in tests}
            unlike = {
                layer: cube
                for layer, cube in cubes.items()
                if getattr(why_mismatched(reference, cube), "argument", None) == "resample"
            }

            def work() -> dict[Any, LayerData]:
                return {
                    old: derived_data(resample(cube, reference)) for old, cube in unlike.items()
                }

            def done(contents: dict[Any, LayerData]) -> None:
                self.workspace.choose()
                for old, new in contents.items():
                    self.workspace.supersede(old, put_on_top(self.viewer, new, like=old))

            if unlike:
                self.context.start_job(work, done, *unlike)

    def _leave_out_dark(self) -> None:
        for name in self.measures.ticked:
            if MIN_BRIGHTNESS in MEASURES[name].options:
                self.options.section(name).form.set_value(MIN_BRIGHTNESS.name, DARK)
        self.run()

    def _announce_measure(self, name: str) -> None:
        self._measure_registered.emit(name)

    def _on_measure(self, name: str) -> None:
        self.options.add(MEASURES[name])
        self.measures.add(MEASURES[name])
        self.workspace.scores_changed.emit()
        self._on_layers()

    def _on_preset(self) -> None:
        name = self.preset.currentData()
        if name is None:
            return
        self.measures.tick_only(PRESETS[name])
        if name == "thesis":
            for kernel in self.options.section("sidm").variants.values():
                kernel.setChecked(True)

    def _on_ticks(self) -> None:
        ticked = self.measures.ticked
        self.options.show_only(ticked)
        self.preset.setPlaceholderText(_titles(ticked) or "None ticked")
        self._remember_choices()
        if set(PRESETS.get(self.preset.currentData(), ticked)) != set(ticked):
            self.preset.setCurrentIndex(-1)


def _titles(names: Sequence[str]) -> str:
    return ", ".join(MEASURES[name].title for name in names)


def _score(runs: Sequence[_Run], skipped: Sequence[str]) -> list[Score]:
    """Every run's scores. Of several tests, one that fails does not cost the others theirs."""
    for reason in skipped:
        warn(reason)
    if len(runs) == 1:
        return runs[0].scores()
    outer, scores = current_monitor(), []

    def report(number: int, title: str, done: int, total: int) -> None:
        if outer.report is not None:
            outer.report(f"Test {number} of {len(runs)}. {title}", done, total)

    for number, run in enumerate(runs, start=1):
        try:
            with use_monitor(partial(report, number), outer.cancel, outer.warn):
                scores += run.scores()
        except CqmError as error:
            warn(error.message)
    return scores


def _describe_identical(scores: Sequence[Score]) -> list[str]:
    """A line for each test in which no measure found a difference."""
    lines = []
    for test in dict.fromkeys(score.test for score in scores):
        own = [score for score in scores if score.test is test]
        reference = own[0].reference
        if test is None or reference is None:
            continue
        if test is reference:
            lines.append(f"{test.name} was compared with itself, so there is no damage to show.")
        elif all(score.is_perfect for score in own):
            lines.append(
                f"These measures find no difference between {test.name} and {reference.name}."
            )
    return lines
