"""The dock: the open study, and a page for each step."""

import os
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QTabBar, QWidget

from napari_cqm.viewer.pages.study.analysis_page import TABLE_FILES, AnalysisPage
from napari_cqm.viewer.pages.study.answers import AnswerSet
from napari_cqm.viewer.pages.study.run_page import RunPage
from napari_cqm.viewer.pages.study.setup_page import SetupPage
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import button, plain_label, plain_tip, row
from napari_cqm.viewer.widgets.dialogs import ask_file, ask_folder
from napari_cqm.viewer.widgets.messages import Remedy

SET_UP, RUN, ANALYZE = range(3)


class StudyWidget(CqmWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.opened: AnswerSet | None = None
        self._reading = self.context.quiet_jobs()
        self.title = plain_label()
        self.title.hide()
        self.open_button = button("Open study…", "Choose a study's folder.", self._ask_for_study)
        self.import_button = button(
            "Import CSV…",
            "Analyze trials, ratings or ranks collected elsewhere.",
            self._ask_for_table,
        )
        self.tabs = QTabBar()
        self.tabs.setDrawBase(False)
        self.setup_page = SetupPage(self.context, self.open)
        self.run_page = RunPage(self.context, self._reread)
        self.analysis_page = AnalysisPage(self.context, self._reread)
        self.remedies = {
            "exclude": Remedy("Choose observers", self.analysis_page.show_observers),
            "encoding": Remedy("Choose the encoding", self.analysis_page.show_encodings),
        }
        self._pages: list[tuple[str, QWidget, QWidget]] = [
            ("Set up", self.setup_page, self.setup_page.create_button),
            ("Run", self.run_page, self.run_page.start_button),
            ("Analyze", self.analysis_page, self.analysis_page.exports),
        ]
        for position, part in enumerate(
            [row(self.open_button, self.import_button), self.title, self.tabs]
        ):
            self.layout().insertWidget(position, part)
        for title, page, action in self._pages:
            self.tabs.addTab(title)
            self.body.addWidget(page)
            self.footer.addWidget(action)
        self.tabs.currentChanged.connect(self._turn_to)
        self._turn_to(SET_UP)
        # A second click would cancel the first, which then tidies away the folder of both.
        self.jobs.busy_changed.connect(self._set_busy)

    def open(self, path: str | os.PathLike[str]) -> None:
        """Open a study's folder, or a CSV file of answers."""
        self._reading.start(lambda: AnswerSet.read(Path(path)), self._on_opened)

    def _on_opened(self, opened: AnswerSet) -> None:
        self.tabs.setCurrentIndex(RUN if opened.study else ANALYZE)
        self._show(opened)

    def _reread(self, encoding: str | None = None) -> None:
        if (opened := self.opened) is not None:
            self._reading.start(lambda: AnswerSet.read(opened.path, encoding), self._show)

    def _show(self, opened: AnswerSet) -> None:
        self.opened = opened
        self.title.setText(opened.summary)
        self.title.setToolTip(plain_tip(str(opened.path)))
        self.title.show()
        self.run_page.show_opened(opened)
        self.analysis_page.show_opened(opened)

    def _turn_to(self, chosen: int) -> None:
        if self.analysis_page.isVisible() and chosen != ANALYZE:
            self.analysis_page.put_away()
        for index, (_, page, action) in enumerate(self._pages):
            page.setVisible(index == chosen)
            action.setVisible(index == chosen)

    def _set_busy(self, busy: bool) -> None:
        self.setup_page.setEnabled(not busy)
        self.setup_page.refresh()

    def _ask_for_study(self) -> None:
        if folder := ask_folder(self, "Open a study"):
            self.status.say("")
            self.open(folder)

    def _ask_for_table(self) -> None:
        path = ask_file(self, "Import answers", TABLE_FILES)
        if path:
            self.status.say("")
            self.open(path)
