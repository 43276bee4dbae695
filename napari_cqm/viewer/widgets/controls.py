"""Small controls that every widget builds from."""

import html
from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLayout,
    QMessageBox,
    QPushButton,
    QSizePolicy,
    QWidget,
)


def plain_label(text: str = "", *, wrap: bool = True) -> QLabel:
    """A label that never reads its text as markup, and never widens the dock."""
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setText(text)
    label.setWordWrap(wrap)
    if wrap:
        label.setMinimumWidth(1)
    return label


def heading(text: str) -> QLabel:
    label = plain_label(text, wrap=False)
    label.setStyleSheet("font-weight: bold")
    return label


def plain_tip(text: str) -> str:
    """Tooltip markup that shows the text as it is, wrapped."""
    return "<qt>" + html.escape(text).replace("\n", "<br>") + "</qt>"


def button(text: str, tip: str, on_click: Callable[[], object]) -> QPushButton:
    control = QPushButton(text)
    control.setToolTip(plain_tip(tip))
    control.clicked.connect(lambda: on_click())
    return control


def combo(tip: str) -> QComboBox:
    """A drop-down list that long entries do not widen."""
    control = QComboBox()
    narrow(control)
    control.setToolTip(plain_tip(tip))
    return control


def narrow(control: QComboBox) -> None:
    control.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    control.setMinimumContentsLength(6)
    control.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)


def row(*controls: QWidget) -> QWidget:
    """The controls side by side."""
    holder = QWidget()
    layout = tight(QHBoxLayout(holder))
    for control in controls:
        layout.addWidget(control)
    return holder


def form(parent: QWidget | None = None) -> QFormLayout:
    layout = tight(QFormLayout(parent))
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return layout


def tight(layout: QLayout) -> QLayout:
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    return layout


def ask_save_path(parent: QWidget, name: str, kinds: dict[str, str]) -> Path | None:
    """Ask where to save; `kinds` is {suffix: description}. None if the user backs out.

    The user has agreed to overwrite whatever is at the path.
    """
    filters = {f"{description} (*{suffix})": suffix for suffix, description in kinds.items()}
    chosen, used = QFileDialog.getSaveFileName(parent, "Save", name, ";;".join(filters))
    if not chosen:
        return None
    path = Path(chosen)
    if path.suffix.lower() in kinds:
        return path
    path = path.with_name(path.name + filters.get(used, next(iter(kinds))))
    # The dialog asked about the name without this suffix.
    if path.exists():
        question = html.escape(f"{path.name} exists. Replace it?")
        answer = QMessageBox.question(parent, "Save", f"<qt>{question}</qt>")
        return path if answer == QMessageBox.StandardButton.Yes else None
    return path
