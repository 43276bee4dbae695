"""The page that analyzes the open study or table."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_cqm.io.text.encodings import CODE_PAGES
from napari_cqm.io.text.tables import write_csv
from napari_cqm.options import Option
from napari_cqm.results.table import Table
from napari_cqm.studies.analysis.answers import TOO_QUICK, quicker_than
from napari_cqm.viewer.layer_data import LayerData
from napari_cqm.viewer.layers import cube_of, put_layer
from napari_cqm.viewer.pages.study import charts
from napari_cqm.viewer.pages.study.analyses import ANALYSES, Analysis, AnalysisResult, Choices
from napari_cqm.viewer.pages.study.answers import AnswerSet
from napari_cqm.viewer.pages.study.tick_list import TickList
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import (
    button,
    plain_label,
    row,
    scroll_to,
    tight,
)
from napari_cqm.viewer.widgets.dialogs import ask_file, ask_save_path
from napari_cqm.viewer.widgets.forms import OptionForm
from napari_cqm.viewer.widgets.pickers import LayerPicker
from napari_cqm.viewer.widgets.plots import Plot
from napari_cqm.viewer.widgets.tables import TableView

TABLE_FILES = "Tables (*.csv *.tsv *.txt);;All files (*)"
_NO_SCORES = "Choose a CSV file…"
_OPTIONS = (
    Option(
        "encoding",
        "Encoding",
        "The file is not Unicode. If names look wrong, choose the language that it was saved in.",
        "choice",
    ),
    Option("analysis", "Analysis", "What to work out from the answers.", "choice"),
    Option(
        "pool_scenes",
        "One scale for all scenes",
        "Stimuli that share a name count as one treatment.",
        "bool",
    ),
    Option("attribute", "Attribute", "The number that the stimuli vary in.", "choice"),
    Option("stimulus", "Stimulus", "The stimulus whose painted maps are averaged.", "choice"),
    Option(
        "kernel",
        "Kernel",
        "The SIDM's kernel. Enter the fitted values in Compare.",
        "choice",
        ("rbf", "polynomial", "sigmoid"),
    ),
)


class AnalysisPage(QWidget):
    def __init__(self, context: Context, reread: Callable[[str | None], object]) -> None:
        """`reread` reads the open file again in another encoding."""
        super().__init__()
        self._context, self._jobs, self._reread = context, context.quiet_jobs(), reread
        self._opened: AnswerSet | None = None
        self._scores: str | None = None
        self._stale = True
        self.outcome: AnalysisResult | None = None
        defaults = dict.fromkeys(option.name for option in _OPTIONS) | {"kernel": "rbf"}
        self.form = OptionForm("Analysis", _OPTIONS, defaults)
        encodings = {f"{title}: {page}": page for page, title in CODE_PAGES.items()}
        self.form.set_choices("encoding", {"As guessed": "", **encodings})
        self.observers = TickList("Untick an observer to leave them out. Nothing is deleted.")
        self.observer_box = QCollapsible("Observers")
        tight(self.observer_box.layout())
        tight(self.observer_box.content().layout())
        self.observer_box.addWidget(self.observers)
        self.scores = button(
            _NO_SCORES,
            "A table with a stimulus column and one for each measure, in place of the study's own. "
            "In a column that is not one of our measures, higher is taken as better.",
            self._choose_scores,
        )
        self.reference = LayerPicker(context, "The original cube.", none_text="Choose a cube")
        self.test = LayerPicker(context, "A changed version of it.", none_text="Choose a cube")
        self.note, self.plot, self.table = plain_label(), Plot(context), TableView(context)
        self.layer_button = button(
            "Add as a layer", "Put the mean map in the viewer.", self._add_layer
        )
        self.table_button = button("Table…", "Export the results as CSV.", self.table.ask_and_save)
        self.plot_button = button("Plot…", "Save the plot as PNG or SVG.", self.plot.ask_and_save)
        self.answers_button = button(
            "Answers…", "Export every answer as CSV.", self._export_answers
        )
        self.exports = row(
            plain_label("Export", wrap=False),
            self.table_button,
            self.plot_button,
            self.answers_button,
        )

        self._rows = {
            name: row(plain_label(name.capitalize(), wrap=False), control)
            for name, control in zip(
                ("scores", "reference", "test"),
                (self.scores, self.reference, self.test),
                strict=True,
            )
        }
        layout = tight(QVBoxLayout(self))
        for part in (self.form, *self._rows.values(), self.observer_box):
            layout.addWidget(part)
        for part in (self.plot, self.note, self.table, self.layer_button):
            layout.addWidget(part)
        layout.addStretch(1)
        for part in (self.form, self.observers, self.reference, self.test):
            part.changed.connect(self._on_change)
        self.plot.restyled.connect(self._draw)
        self._jobs.failed.connect(lambda _: self.note.setText(""))
        self.show_opened(None)

    def show_opened(self, opened: AnswerSet | None) -> None:
        same = bool(opened and self._opened and opened.path == self._opened.path)
        excluded = self._excluded_observers() if same else ()
        self._opened = opened
        if not same:
            self._use_scores(None)
        titles = [each.title for each in ANALYSES if each.suits(opened)]
        choices: dict[str, dict[str, Any]] = {
            "analysis": {title: title for title in titles},
            "attribute": {name: name for name in opened.attributes} if opened else {},
            "stimulus": _painted_stimuli(opened),
        }
        with QSignalBlocker(self.form):
            for name, entries in choices.items():
                before = self.form.value(name)
                # magicgui would leave the entries that it has at the top.
                self.form.set_choices(name, {})
                self.form.set_choices(name, entries)
                if same and before in entries.values():
                    self.form.set_value(name, before)
            self.form.set_value("encoding", (opened and opened.encoding) or "")
            self.form.show_row("encoding", bool(opened and opened.needs_encoding))
        rows = _observer_rows(opened.answers) if opened else []
        self.observers.fill(rows, [name for _, name in rows if name not in excluded])
        self.answers_button.setEnabled(bool(opened and len(opened.answers)))
        self._request()

    def show_observers(self) -> None:
        self.observer_box.expand(animate=False)
        scroll_to(self.observers)

    def show_encodings(self) -> None:
        choice = self.form.controls["encoding"].native
        scroll_to(choice)
        choice.showPopup()

    def put_away(self) -> None:
        """Clear the warnings, which could tell the next observer what others chose."""
        self._jobs.cancel()
        self._stale = True
        self._context.status.say("")

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        if self._stale:
            self._request()

    def _on_change(self) -> None:
        encoding = self.form.value("encoding") or None
        if self._opened is not None and encoding != self._opened.encoding:
            self._reread(encoding)
        else:
            self._request()

    def _excluded_observers(self) -> tuple[str, ...]:
        names, ticked = (
            self._opened.answers["observer"] if self._opened else (),
            self.observers.ticked,
        )
        return tuple(name for name in dict.fromkeys(names) if name not in ticked)

    def _request(self) -> None:
        opened, analysis, excluded = (
            self._opened,
            self._chosen_analysis(),
            self._excluded_observers(),
        )
        several_scenes = opened is not None and opened.answers["scene"].nunique() > 1
        self.form.show_row("pool_scenes", several_scenes and "pool_scenes" in analysis.controls)
        for name in ("attribute", "stimulus", "kernel"):
            self.form.show_row(name, name in analysis.controls)
        for name, part in self._rows.items():
            part.setVisible(name in analysis.controls)
        count = self.observers.count()
        self.observer_box.setVisible(bool(analysis.methods) and count > 0)
        self.observer_box.setText(f"Observers: {count - len(excluded)} of {count} included")
        self._jobs.cancel()
        self._show(None)
        # Results stay off the screen between sessions, where the next observer could see them.
        self._stale = not self.isVisible()
        if self._stale:
            return
        self._context.status.say("")
        if analysis.methods and opened is not None and opened.answers.empty:
            self.note.setText("There are no answers yet. Run an observer first.")
        elif not analysis.methods and None in (self.reference.layer, self.test.layer):
            first = "" if opened else "Open a study or import answers to analyze them. "
            self.note.setText(f"{first}To fit a kernel without observers, choose two cubes.")
        else:
            with self._context.reporting():
                choices = self._choices(analysis, several_scenes)
                self.note.setText("Working…")
                self._jobs.start(
                    lambda: analysis.run(opened and opened.without(excluded), choices), self._show
                )

    def _chosen_analysis(self) -> Analysis:
        return next(each for each in ANALYSES if each.title == self.form.value("analysis"))

    def _choices(self, analysis: Analysis, several_scenes: bool) -> Choices:
        layers = [] if analysis.methods else [self.reference.layer, self.test.layer]
        return Choices(
            pool_scenes=several_scenes and self.form.value("pool_scenes"),
            attribute=self.form.value("attribute"),
            kernel=self.form.value("kernel"),
            stimulus=self.form.value("stimulus"),
            scores=self._scores,
            cubes=[(cube_of(layer), layer) for layer in layers],
        )

    def _show(self, outcome: AnalysisResult | None) -> None:
        self.outcome = outcome
        has_rows = outcome is not None and not outcome.table.empty
        self.plot.setVisible(outcome is not None)
        self.plot_button.setEnabled(outcome is not None)
        self.table.setVisible(has_rows)
        self.table_button.setEnabled(has_rows)
        self.layer_button.setVisible(outcome is not None and outcome.chart.image is not None)
        self.note.setText(outcome.note if outcome else "")
        if outcome is None:
            return
        shown = outcome.table[list(outcome.shown)].copy()
        for column in {"stimulus", "measure"} & set(shown):
            shown[column] = charts.row_names(outcome.table, column)
        if outcome.chart.kind != "scatter":
            shown = shown.round(3)
        shown.columns = [_heading(text) for text in outcome.shown.values()]
        self.table.show_table(Table.from_frame(shown), outcome.table)
        self._draw()
        source = []
        if self._opened is not None and self._chosen_analysis().methods:
            source = [
                f"answers = {replace(self._opened, excluded=self._excluded_observers()).code}"
            ]
        self._context.set_call(*source, *outcome.code)

    def _draw(self) -> None:
        if self.outcome is not None:
            charts.draw(self.plot, self.outcome, "simulated" in self.outcome.table)

    def _choose_scores(self) -> None:
        chosen = ask_file(self, "The measures' scores", TABLE_FILES)
        self._use_scores(chosen or None)
        self._request()

    def _use_scores(self, path: str | None) -> None:
        self._scores = path
        own = "The study's own…" if self._opened and self._opened.study else _NO_SCORES
        self.scores.setText(Path(path).name[-30:].replace("&", "&&") if path else own)

    def _add_layer(self) -> None:
        if self.outcome is not None and self._opened is not None:
            kind = "Simulated PIDM" if self._opened.simulated else "PIDM"
            name = f"{kind}: {self.form.controls['stimulus'].current_choice}"
            options = {"name": name, "rgb": False, "contrast_limits": (0, 1)}
            slot = "pidm", str(self._opened.path), name
            put_layer(self._context.viewer, LayerData(self.outcome.chart.image, options), slot=slot)

    def _export_answers(self) -> None:
        opened = self._opened
        if opened and (path := ask_save_path(self, "answers.csv", {".csv": "CSV table"})):
            self._context.jobs.start(
                lambda: write_csv(opened.answers, path),
                lambda _: self._context.status.say(f"Saved {path}"),
            )


def _painted_stimuli(opened: AnswerSet | None) -> dict[str, tuple[str, str]]:
    """{label: (scene, stimulus)} for those that have a painted map."""
    if opened is None or opened.method != "pidm":
        return {}
    keys = ["scene", "stimulus"]
    painted = opened.answers[keys].drop_duplicates().sort_values(keys)
    labels = charts.row_names(painted, "stimulus")
    return dict(zip(labels, painted.itertuples(index=False, name=None), strict=True))


def _observer_rows(answers: pd.DataFrame) -> list[tuple[str, str]]:
    """(label, name) for each observer, those with the most quick answers first."""
    quick = quicker_than(answers, TOO_QUICK)["observer"].value_counts()
    names = sorted(answers["observer"].unique(), key=lambda name: -quick.get(name, 0))
    return [
        (f"{name}  ({quick[name]} too quick)" if name in quick else name, name) for name in names
    ]


def _heading(text: str) -> str:
    return {"jnd": "JND", "mos": "MOS", "r": "r"}.get(text, text.capitalize())
