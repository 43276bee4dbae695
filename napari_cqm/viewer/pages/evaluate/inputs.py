"""The form for `evaluate`: the references, the methods, and how to score them."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QLineEdit, QListWidget, QListWidgetItem, QWidget

from napari_cqm.errors import CqmError
from napari_cqm.experiments.evaluation.evaluate import DEFAULT_MEASURES, method_names
from napari_cqm.io.text.typed import typed_number, typed_numbers
from napari_cqm.measures.core.protocols import PROTOCOLS
from napari_cqm.measures.core.table import MEASURES, PRESETS
from napari_cqm.viewer.widgets.controls import button, combo, form, plain_label, plain_tip, row

_PATH, _GIVEN_NAME = Qt.ItemDataRole.UserRole, Qt.ItemDataRole.UserRole + 1
_STACK = "A file with a stack of scenes, such as a .mat or .npy file."


class Inputs(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.references = _field("The true scenes", "PATH:NAME picks a variable of a file.")
        self.methods = QListWidget()
        self.methods.setToolTip("Double-click a method to rename it.")
        self.methods.setMinimumHeight(60)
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
        keywords = {
            "wavelengths": typed_numbers(self.wavelengths.text()) or None,
            "data_range": typed_number(data_range) if data_range else None,
            "band_axis": self.band_axis.currentData(),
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

    def _offer(self, label: str, tip: str, **keywords: str) -> None:
        self.scoring.addItem(label, keywords)
        last = self.scoring.count() - 1
        self.scoring.setItemData(last, plain_tip(tip), Qt.ItemDataRole.ToolTipRole)

    def _items(self) -> list[QListWidgetItem]:
        return [self.methods.item(index) for index in range(self.methods.count())]

    def _start(self) -> str:
        """Results mostly lie beside their references."""
        return str(Path(self.references.text()).parent)

    def _folder(self) -> str:
        return str(QFileDialog.getExistingDirectory(self, "Choose a folder", self._start()))

    def _file(self) -> str:
        return str(QFileDialog.getOpenFileName(self, "Choose a stack of scenes", self._start())[0])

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
