"""The page that starts and resumes observers' sessions."""

from collections.abc import Callable

from qtpy.QtWidgets import QLineEdit, QVBoxLayout, QWidget

from napari_cqm.results.table import Table
from napari_cqm.studies.session import Session
from napari_cqm.studies.storage.journal import name_key
from napari_cqm.studies.study import Study
from napari_cqm.viewer.pages.study.answers import AnswerSet
from napari_cqm.viewer.pages.study.observer_window import ObserverWindow
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, form, plain_label, plain_tip, tight
from napari_cqm.viewer.widgets.tables import TableView


class RunPage(QWidget):
    def __init__(self, context: Context, on_ended: Callable[[], object]) -> None:
        super().__init__()
        self._context, self._on_ended = context, on_ended
        self._study: Study | None = None
        self._begun: list[str] = []
        self.session_window: ObserverWindow | None = None
        self.note = plain_label()
        self.observer = QLineEdit()
        self.observer.setPlaceholderText("A name or a code")
        self.observer.setToolTip(
            plain_tip("It is stored with the answers. The same name resumes where it stopped.")
        )
        self.start_button = button("", "Cover the screen and show the instructions.", self._start)
        self.progress = TableView(context)
        self.progress.cellClicked.connect(lambda row, _: self.observer.setText(self._begun[row]))
        self.observer.textChanged.connect(self._refresh)
        self.observer.returnPressed.connect(self.start_button.click)
        fields = form()
        fields.addRow("Observer", self.observer)
        layout = tight(QVBoxLayout(self))
        layout.addWidget(self.note)
        layout.addLayout(fields)
        layout.addWidget(self.progress)
        layout.addStretch(1)
        context.lifetime.at_end(self._abandon)
        self.show_opened(None)

    def show_opened(self, opened: AnswerSet | None) -> None:
        self._study = opened.study if opened else None
        progress = opened.progress if opened else None
        self._begun = [] if progress is None else list(progress["observer"])
        if progress is not None:
            self.progress.show_table(
                Table.from_frame(progress.rename(columns=str.capitalize)), progress
            )
        self.progress.setVisible(bool(self._begun))
        self.note.setText(
            "Enter the next observer, or click one below to resume. Every answer is saved as it "
            "is given."
            if self._study
            else "Create a study in Set up, or open one."
        )
        self.observer.setEnabled(self._study is not None)
        self._refresh()

    def _refresh(self, *_: object) -> None:
        key = name_key(self.observer.text())
        resuming = key in map(name_key, self._begun)
        self.start_button.setText("Resume session" if resuming else "Start session")
        self.start_button.setEnabled(bool(self._study and key))

    def _start(self) -> None:
        if (study := self._study) is not None and self.session_window is None:
            name = self.observer.text()
            self._context.status.say("")
            self._context.jobs.start(lambda: study.session(name), lambda it: self._begin(study, it))

    def _begin(self, study: Study, session: Session) -> None:
        if session.trial is None:
            self._context.status.say(f"{session.observer} has answered all {session.total} trials.")
            return
        self.session_window = ObserverWindow(study, session)
        self.session_window.ended.connect(lambda error: self._end(session, error))
        self.session_window.cover(self.screen())

    def _end(self, session: Session, error: str) -> None:
        window, self.session_window = self.session_window, None
        if window is None:
            return
        window.deleteLater()
        saved = f"{session.observer}: {session.done} of {session.total} answers are saved."
        if error:
            self._context.status.fail(f"{error}\n{saved}")
        else:
            self._context.status.say(saved)
        if session.trial is None:
            self.observer.clear()
        self._on_ended()

    def _abandon(self) -> None:
        window, self.session_window = self.session_window, None
        if window is not None:
            window.close()
            window.deleteLater()
