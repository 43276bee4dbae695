"""The Evaluate page: several methods scored over a test set."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QCheckBox,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QVBoxLayout,
    QWidget,
)

from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.experiments.evaluation.evaluate import DEFAULT_MEASURES, evaluate, method_names
from napari_cqm.experiments.evaluation.table import Evaluation
from napari_cqm.io.text.typed import typed_number, typed_numbers
from napari_cqm.measures.core.dark_pixels import DARK, MIN_BRIGHTNESS
from napari_cqm.measures.core.protocols import PROTOCOLS
from napari_cqm.measures.core.table import MEASURES, PRESETS
from napari_cqm.notes import Note
from napari_cqm.results.result import Comparison
from napari_cqm.scratch import Scratch
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layer_data import LayerData, cube_data, result_title
from napari_cqm.viewer.layers import put_on_top
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import (
    button,
    column,
    combo,
    form,
    plain_label,
    plain_tip,
    row,
    scrolling,
    shrinking_tabs,
    tight,
)
from napari_cqm.viewer.widgets.dialogs import ask_file, ask_folder, ask_save_path
from napari_cqm.viewer.widgets.messages import Remedy
from napari_cqm.viewer.widgets.tables import TableView
from napari_cqm.viewer.workspace import Score

_EXPORTS = {".tex": "LaTeX table", ".md": "Markdown table", ".csv": "Every score as CSV"}
_PATH, _GIVEN_NAME = Qt.ItemDataRole.UserRole, Qt.ItemDataRole.UserRole + 1
_STACK = "A file with a stack of scenes, such as a .mat or .npy file."


class Inputs(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.references = _field("The true scenes", "PATH:NAME picks a variable of a file.")
        self.methods = QListWidget()
        self.methods.setToolTip("Double-click a method to rename it.")
        self.methods.setMinimumHeight(24)
        self.scoring = combo("A set of measures, or a sub-field's protocol.")
        for name in sorted(PRESETS, key=lambda name: name != DEFAULT_MEASURES):
            titles = ", ".join(MEASURES[measure].title for measure in PRESETS[name])
            self._offer(titles, titles, measures=name)
        for name, protocol in PROTOCOLS.items():
            self._offer(f"{protocol.title} protocol", protocol.summary, protocol=name)
        self.wavelengths = _field("From the files", "The first and the last in nm, or all of them.")
        self.data_range = _field("From the files or the values", "The value that stands for 1.")
        self.band_axis = combo("Where the bands lie, in files that do not say.")
        for label, axis in (("Guess", None), ("First", 0), ("Last", -1)):
            self.band_axis.addItem(label, axis)
        self.skip_dark = QCheckBox("Leave out dark pixels")
        self.skip_dark.setToolTip(plain_tip(f"{MIN_BRIGHTNESS.help} A protocol does not allow it."))
        self.scoring.currentIndexChanged.connect(self._on_scoring)
        self._lay_out()

    def add_methods(self, *paths: str) -> None:
        """Add those that are new. A name that the user has not changed follows the paths."""
        known = [item.data(_PATH) for item in self._items()]
        for path in (path for path in paths if path and path not in known):
            item = QListWidgetItem("", self.methods)
            item.setFlags(item.flags() | Qt.ItemFlag.ItemIsEditable)
            item.setData(_PATH, path)
            item.setToolTip(plain_tip(path))
        names = method_names([item.data(_PATH) for item in self._items()])
        for item, name in zip(self._items(), names, strict=True):
            if item.text() in ("", item.data(_GIVEN_NAME)):
                item.setText(name)
                item.setData(_GIVEN_NAME, name)

    def arguments(self) -> tuple[str, dict[str, str], dict[str, Any]]:
        """The references, the methods and the keywords for `evaluate`."""
        methods = {item.text(): item.data(_PATH) for item in self._items()}
        if not (references := self.references.text().strip()):
            raise CqmError("Choose the folder or file with the references.")
        if not methods:
            raise CqmError("Add a folder or file for each method.")
        if len(methods) < self.methods.count():
            raise CqmError("Two methods have the same name. Double-click one to rename it.")
        data_range = self.data_range.text().strip()
        keywords: dict[str, Any] = {
            "wavelengths": typed_numbers(self.wavelengths.text()) or None,
            "data_range": typed_number(data_range) if data_range else None,
            "band_axis": self.band_axis.currentData(),
        }
        if self.skip_dark.isChecked() and self.skip_dark.isEnabled():
            keywords["options"] = {
                name: {MIN_BRIGHTNESS.name: DARK}
                for name in PRESETS[self.scoring.currentData()["measures"]]
                if MIN_BRIGHTNESS in MEASURES[name].options
            }
        return references, methods, self.scoring.currentData() | keywords

    def _lay_out(self) -> None:
        choose = (
            button("Folder…", "A folder of cubes.", lambda: self._set_references(self._folder())),
            button("File…", _STACK, lambda: self._set_references(self._file())),
        )
        add = (
            button("Folder…", "One method's cubes.", lambda: self.add_methods(self._folder())),
            button("Subfolders…", "A folder with a folder for each method.", self._add_subfolders),
            button("File…", _STACK, lambda: self.add_methods(self._file())),
            button("Remove", "Take the selected method off the list.", self._remove),
        )
        fields = form(self)
        fields.addRow("References", row(self.references, *choose))
        fields.addRow(plain_label("Methods"))
        fields.addRow(self.methods)
        fields.addRow(row(*add))
        fields.addRow("Score by", self.scoring)
        fields.addRow("Wavelengths", self.wavelengths)
        fields.addRow("Range", self.data_range)
        fields.addRow("Band axis", self.band_axis)
        fields.addRow(self.skip_dark)

    def _on_scoring(self) -> None:
        self.skip_dark.setEnabled("measures" in self.scoring.currentData())

    def _offer(self, label: str, tip: str, **keywords: str) -> None:
        self.scoring.addItem(label, keywords)
        last = self.scoring.count() - 1
        self.scoring.setItemData(last, plain_tip(tip), Qt.ItemDataRole.ToolTipRole)

    def _items(self) -> list[QListWidgetItem]:
        return [self.methods.item(index) for index in range(self.methods.count())]

    def _folder(self) -> str:
        return ask_folder(self, "Choose a folder")

    def _file(self) -> str:
        return ask_file(self, "Choose a stack of scenes")

    def _set_references(self, path: str) -> None:
        if path:
            self.references.setText(path)

    def _add_subfolders(self) -> None:
        if parent := self._folder():
            folders = sorted(each for each in Path(parent).glob("[!.]*") if each.is_dir())
            references = Path(self.references.text())
            self.add_methods(
                *(str(each) for each in folders or [Path(parent)] if each != references)
            )

    def _remove(self) -> None:
        self.methods.takeItem(self.methods.currentRow())


def _field(placeholder: str, tip: str) -> QLineEdit:
    field = QLineEdit()
    field.setPlaceholderText(placeholder)
    field.setToolTip(plain_tip(tip))
    return field


class Results(QWidget):
    """A click calls `on_click` with the cell's scene, method and measure."""

    def __init__(self, context: Context, on_click: Callable[[str, str, str], object]) -> None:
        super().__init__()
        self._on_click = on_click
        self.evaluation: Evaluation | None = None
        self.view = combo("The means, or one measure's scores.")
        self.cells = TableView(context, frozen_names=True, scrolls=True)
        self.caption, self.notes = plain_label(), context.notice()
        layout = tight(QVBoxLayout(self))
        self.window_button = button("Window", "Show the table in a window.", self.cells.open_window)
        layout.addWidget(row(self.view, self.window_button))
        layout.addWidget(self.cells, 2)
        layout.addWidget(scrolling(column(self.notes, self.caption)), 1)
        self.view.activated.connect(self._fill)
        self.cells.cellClicked.connect(self._on_cell)

    def show_evaluation(self, evaluation: Evaluation) -> None:
        self.evaluation = evaluation
        self.view.clear()
        self.view.addItem("Means")
        for measure in evaluation.measures:
            self.view.addItem(f"{measure} of each scene", measure)
        caption = evaluation.to_table().caption
        self.notes.warn([*evaluation.problems, *(n for n in evaluation.notes if n not in caption)])
        self._fill()

    def _fill(self) -> None:
        assert self.evaluation is not None
        measure = self.view.currentData()
        table = self.evaluation.to_table(measure)
        self.cells.show_table(table)
        loaded = "its method's worst scene" if measure is None else "that pair"
        self.caption.setText(f"Click a cell to load {loaded}. {table.caption}")

    def _on_cell(self, row: int, index: int) -> None:
        table, measure = self.evaluation, self.view.currentData()
        assert table is not None
        if measure is not None:
            self._on_click(table.scenes[row], table.methods[index], measure)
            return
        method, measure = table.methods[row], table.measures[index]
        if (worst := table.worst_scene(method, measure)) is not None:
            self._on_click(worst, method, measure)


class EvaluateWidget(CqmWidget):
    """Scores several methods over a test set."""

    needs_layers = scrolls = False

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.inputs, self.results = Inputs(), Results(self.context, self.load)
        self.tabs = shrinking_tabs()
        self.tabs.addTab(self.inputs, "Inputs")
        self.tabs.addTab(self.results, "Table")
        self.tabs.setTabEnabled(1, False)
        self.run_button = button("Run", "Score the pairs that are new or have changed.", self.run)
        self.export_button = button("Export…", "Save as LaTeX, Markdown or CSV.", self.export)
        self.export_button.setEnabled(False)
        self.body.addWidget(self.tabs, 1)
        self.footer.addWidget(row(self.run_button, self.export_button))
        self._scratch = Scratch()
        self.lifetime.at_end(self._scratch.discard)
        inputs = Remedy("Show the inputs", partial(self.tabs.setCurrentIndex, 0))
        self.remedies = dict.fromkeys(("wavelengths", "data_range", "band_axis"), inputs)
        self._code = ""
        self._loaded: list[Score] = []

    def run(self) -> None:
        with self.context.reporting():
            references, methods, keywords = self.inputs.arguments()
            journal = self._scratch.path

            def work() -> Evaluation:
                # The table shows its own problems and notes.
                with suppress_notes():
                    return evaluate(references, methods, **keywords, resume=journal)

            code = call("evaluate", references, methods, **keywords)
            self.context.start_job(work, partial(self._show, code))

    def remedy_for(self, note: Note) -> Remedy | None:
        if note.argument == MIN_BRIGHTNESS.name and self.inputs.skip_dark.isEnabled():
            return Remedy("Leave out dark pixels", self._leave_out_dark)
        # The other pages change layers, and this one reads files.
        return self.remedies.get(note.argument or "")

    def _leave_out_dark(self) -> None:
        self.inputs.skip_dark.setChecked(True)
        self.run()

    def export(self) -> None:
        table = self.results.evaluation
        if table is not None and (path := ask_save_path(self, "results.tex", _EXPORTS)):
            writers = {".tex": table.to_latex, ".md": table.to_markdown, ".csv": table.to_csv}
            self.status.say("")
            with self.context.reporting():
                writers[path.suffix.lower()](path)
                self.status.say([f"Saved {path}", self.status.text])

    def load(self, scene: str, method: str, measure: str) -> None:
        """Make a pair the reference and the test, in place of the last one, and show its map."""
        table = self.results.evaluation
        assert table is not None

        def work() -> tuple[Comparison, list[LayerData]]:
            results = table.compare(scene, method)
            first, *_ = results.values()
            return results, [cube_data(cube) for cube in (first.reference, first.test) if cube]

        code = f"{self._code}.compare({scene!r}, {method!r})"
        self.context.start_job(work, lambda found: self._put(found[0], found[1], measure, code))

    def report_subject(self) -> Any:
        return self.results.evaluation or super().report_subject()

    def _show(self, code: Code, table: Evaluation) -> None:
        self._code = code
        self.results.show_evaluation(table)
        self.tabs.setTabEnabled(1, True)
        self.tabs.setCurrentIndex(1)
        self.export_button.setEnabled(True)
        self.context.set_call(f"table = {code}")

    def _put(self, results: Comparison, cubes: list[LayerData], measure: str, code: str) -> None:
        workspace = self.workspace
        reference, test = (
            put_on_top(self.viewer, content, slot=("evaluate", number))
            for number, content in enumerate(cubes)
        )
        workspace.choose(reference=reference, test=test, further_tests=[], region=None)
        pair = workspace.version_of(reference), workspace.version_of(test)
        options = f"{results.protocol} protocol" if results.protocol else ""
        scores = {
            name: Score(
                each, name, result_title(name, each), *pair, None, options, f"{code}[{name!r}]"
            )
            for name, each in results.items()
        }
        # The last pair's layers have been replaced, so its scores would only pile up.
        workspace.remove([old for old in self._loaded if old.outdated])
        self._loaded = list(scores.values())
        workspace.add(self._loaded)
        workspace.pick(scores[measure])
        self.viewer.fit_to_view()
        self.status.say(f"Loaded {test.name}. Inspect shows its spectra.")
