"""The Start page: the tasks to choose from, and the files to carry on with."""

from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QPushButton, QSizePolicy, QVBoxLayout, QWidget

from napari_cqm.viewer.panel import PAGES, Page, open_page
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import button, heading, menu_text, plain_label, row, tight
from napari_cqm.viewer.widgets.dialogs import recent_files

_MOST_RECENT = 4
_LEFT_ALIGNED = "QPushButton { text-align: left; padding: %dpx 8px }"


class StartWidget(CqmWidget):
    """Asks what the user wants to do."""

    needs_layers = False
    allows_grid = True

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        #: By the name of the page that they open.
        self.task_buttons: dict[str, QPushButton] = {}
        self.sample_buttons: dict[str, QPushButton] = {}
        self.recent_buttons: list[QPushButton] = []
        self.body.addSpacing(6)
        self.body.addWidget(heading("What do you want to do?"))
        for page in PAGES:
            if page.task:
                self._offer(page)
        self._recent = QWidget()
        tight(QVBoxLayout(self._recent)).addWidget(heading("Carry on"))
        self.body.addSpacing(10)
        self.body.addWidget(self._recent)
        self.body.addStretch(1)

    def showEvent(self, event: QEvent) -> None:
        for old in self.recent_buttons:
            old.setParent(None)
        self.recent_buttons = list(map(self._recent_button, recent_files()[:_MOST_RECENT]))
        self._recent.setVisible(bool(self.recent_buttons))
        super().showEvent(event)

    def _offer(self, page: Page) -> None:
        tip = f"Go to {page.name}. If no cube is open, it asks for files."
        task = self.task_buttons[page.name] = button(page.task, tip, partial(self._begin, page))
        task.setStyleSheet(_LEFT_ALIGNED % 6)
        sample = self.sample_buttons[page.name] = button(
            "Sample", "Try it on synthetic cubes.", partial(self._try, page)
        )
        sample.setFixedWidth(68)
        sample.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
        self.body.addSpacing(4)
        self.body.addWidget(row(task, sample))
        self.body.addWidget(plain_label(page.summary))

    def _recent_button(self, path: Path) -> QPushButton:
        control = button(
            menu_text(path.name), f"Open {path}", partial(self.header.files.open, [str(path)])
        )
        control.setStyleSheet(_LEFT_ALIGNED % 3)
        control.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._recent.layout().addWidget(control)
        return control

    def _begin(self, page: Page) -> None:
        widget = open_page(self.viewer, page.name)
        if not self.workspace.cubes:
            widget.header.files.ask_for_files()

    def _try(self, page: Page) -> None:
        open_page(self.viewer, page.name).header.files.open_samples()
