"""The Folder tab, which does one cube's steps to every scan in a folder."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QCheckBox, QLineEdit, QVBoxLayout, QWidget

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.experiments.batch import run_batch
from napari_cqm.experiments.repeat import repeat_job
from napari_cqm.preparation.steps import repeatable_steps
from napari_cqm.progress import current_monitor
from napari_cqm.results.table import Table
from napari_cqm.text import count_of
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layers import cube_of
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, combo, form, plain_label, row
from napari_cqm.viewer.widgets.dialogs import ask_folder
from napari_cqm.viewer.widgets.files import CUBE_FILES
from napari_cqm.viewer.widgets.pickers import LayerPicker
from napari_cqm.viewer.widgets.tables import TableView

_OUTPUT_NAME = "prepared"


class FolderTab(QWidget):
    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context = context
        self.like = LayerPicker(
            context, "A cube that you have prepared.", default=self._last_result
        )
        self.steps = plain_label()
        self.scans, self.output = QLineEdit(), QLineEdit()
        self.scans.setToolTip("Its subfolders count too. White and dark references are left out.")
        self.output.setToolTip("Where the results go. No scan is ever replaced.")
        self.output.setPlaceholderText(f"Its subfolder {_OUTPUT_NAME}")
        self.format = combo("The format of the results.")
        for suffix, title in CUBE_FILES.items():
            self.format.addItem(title, suffix)
        self.overwrite = QCheckBox("Replace old results")
        self.overwrite.setToolTip("Otherwise a scan whose result exists is reported and skipped.")
        self.run_button = button(
            "Do the same to the folder",
            "Each scan finds its own references and its own alignment.",
            self.run,
        )
        self.table = TableView(context)
        self.table.hide()
        fields = form()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(4, 4, 4, 4)
        layout.addLayout(fields)
        layout.addStretch(1)
        fields.addRow("Steps of", self.like)
        fields.addRow(self.steps)
        for label, field in (("Scans in", self.scans), ("Save in", self.output)):
            fields.addRow(
                label, row(field, button("Choose…", "Choose a folder.", partial(self._ask, field)))
            )
        fields.addRow("Format", row(self.format, self.overwrite))
        fields.addRow(self.run_button)
        fields.addRow(self.table)
        self.like.changed.connect(self._describe)
        context.lifetime.listen(context.workspace.cubes_changed, self.like.refresh)
        self._describe()

    def run(self) -> None:
        context = self._context
        if not self.scans.text().strip():
            self._ask(self.scans)
        if not (folder := self.scans.text().strip()):
            return
        output = self.output.text().strip() or str(Path(folder, _OUTPUT_NAME))
        options = {"suffix": self.format.currentData(), "overwrite": self.overwrite.isChecked()}

        def done(table: Table) -> None:
            self.table.show_table(table)
            self.table.show()
            failed = [
                str(notes[0])
                for (_, state), notes in zip(table.rows, table.notes, strict=True)
                if state == "failed"
            ]
            total = count_of(len(table.rows), "scan")
            saved = f"Saved {len(table.rows) - len(failed)} of {total} in {output}."
            context.status.say([saved, *failed], "warning" if failed else "note")
            repeat = call("repeat_steps", layer, Code("path"))
            context.set_call(f"def prepare(path):\n    return {repeat}")

        with context.reporting():
            layer = self.like.layer
            context.start_job(partial(_repeat, cube_of(layer), folder, output, options), done)

    def _last_result(self, layers: Sequence[Any]) -> Any:
        workspace = self._context.workspace
        results = [layer for layer in workspace.sources if layer in layers]
        return results[-1] if results else workspace.reference

    def _ask(self, field: QLineEdit) -> None:
        if folder := ask_folder(self, "Choose a folder"):
            field.setText(folder)

    def _describe(self) -> None:
        try:
            if self.like.layer is None:
                raise CqmError("Prepare one scan by hand first.")
            steps = repeatable_steps(cube_of(self.like.layer))
        except CqmError as error:
            self.steps.setText(error.message.problem)
            self.run_button.setEnabled(False)
        else:
            self.steps.setText(", ".join(step["operation"].replace("_", " ") for step in steps))
            self.run_button.setEnabled(True)


def _repeat(like: Cube, folder: str, output: str, options: dict[str, Any]) -> Table:
    """A row for each scan, with its error or its warnings as notes."""
    job, scans = repeat_job(like, [folder], output, **options)
    rows, notes = [], []
    for scan, attempt in run_batch(job, scans):
        current_monitor().check()
        name = (
            str(Path(scan).relative_to(folder)) if Path(scan) != Path(folder) else Path(scan).name
        )
        rows.append([name, "failed" if attempt.error else "saved"])
        found = [attempt.error.about(name)] if attempt.error else attempt.warnings
        notes.append([note.problem for note in found])
    return Table(["Scan", "Result"], rows, notes=notes)
