"""Messages in a page, each with the button that fixes it, and the progress of a job."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from napari.utils.theme import get_theme
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QProgressBar, QVBoxLayout, QWidget

from napari_cqm.notes import Note
from napari_cqm.viewer.jobs import Jobs, Lifetime
from napari_cqm.viewer.widgets.controls import (
    button,
    column,
    menu_text,
    plain_label,
    row,
    scrolling,
    tight,
)

# napari's own warning and error colors are too faint as text on its backgrounds.
_TEXT_COLORS = {
    "dark": {"warning": "#f2c94c", "error": "#ff8f87"},
    "light": {"warning": "#7a4b00", "error": "#b00020"},
}
_AREA_HEIGHT = 84


class Remedy(NamedTuple):
    """A button under a message."""

    label: str
    #: None where the control is in view already, so that no button is needed.
    action: Callable[[], object] | None


RemedyFinder = Callable[[Note], Remedy | None]


def reword(message: str, find_remedy: RemedyFinder) -> tuple[str, Remedy | None]:
    """A message as a widget shows it: a button or a control stands in for advice about Python."""
    if not isinstance(message, Note):
        return message, None
    problem, remedy = f"{message.problem.rstrip('.')}.", find_remedy(message)
    if remedy is not None:
        return problem, remedy
    return (
        f"{problem} In Python: {message.advice}"
        if message.argument and message.advice
        else message,
        None,
    )


class Notice(QWidget):
    """A message and its buttons. It takes no room while it is empty."""

    changed = Signal()

    def __init__(self, viewer: Any, lifetime: Lifetime, find_remedy: RemedyFinder) -> None:
        super().__init__()
        self._viewer, self._find_remedy = viewer, find_remedy
        self.text = ""
        #: "note", "warning" or "error".
        self.level = "note"
        self.message = plain_label()
        self.message.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        #: The remedies' buttons, by label.
        self.buttons: dict[str, QWidget] = {}
        self.button_row = row()
        layout = tight(QVBoxLayout(self))
        for part in (self.message, self.button_row):
            layout.addWidget(part)
            part.hide()
        lifetime.listen(viewer.events.theme, self._restyle)

    def say(
        self, text: str | Sequence[str], level: str = "note", remedies: Sequence[Remedy] = ()
    ) -> None:
        """Show one message or several. A `Note` brings its own remedy."""
        lines, actions = [], {label: action for label, action in remedies if action}
        for message in filter(None, [text] if isinstance(text, str) else text):
            line, remedy = reword(message, self._find_remedy)
            lines.append(line)
            if remedy is not None and remedy.action is not None:
                actions[remedy.label] = remedy.action
        self.text, self.level = "\n".join(lines), level
        self.message.setText(self.text)
        self.message.setVisible(bool(lines))
        self._show_buttons(actions)
        self._restyle()
        self.changed.emit()

    def warn(self, text: str | Sequence[str], remedies: Sequence[Remedy] = ()) -> None:
        self.say(text, "warning", remedies)

    def fail(self, text: str, remedies: Sequence[Remedy] = ()) -> None:
        self.say(text, "error", remedies)

    def _show_buttons(self, actions: dict[str, Callable[[], object]]) -> None:
        for old in self.buttons.values():
            old.hide()
            old.deleteLater()
        self.buttons = {
            label: button(menu_text(label), label, act) for label, act in actions.items()
        }
        for control in self.buttons.values():
            self.button_row.layout().addWidget(control)
            control.show()
        self.button_row.setVisible(bool(actions))

    def _restyle(self) -> None:
        color = _TEXT_COLORS[get_theme(self._viewer.theme).type].get(self.level)
        self.message.setStyleSheet(f"color: {color}" if color else "")


class Status(Notice):
    """A notice, and while a job runs a progress bar with Cancel."""

    def __init__(
        self, viewer: Any, lifetime: Lifetime, find_remedy: RemedyFinder, jobs: Jobs
    ) -> None:
        super().__init__(viewer, lifetime, find_remedy)
        self._jobs = jobs
        self._pass_title: str | None = None
        self.bar = QProgressBar()
        self.cancel_button = button("Cancel", "Stop the work.", self._cancel)
        self.progress_row = row(self.bar, self.cancel_button)
        self.layout().addWidget(self.progress_row)
        self.progress_row.hide()
        lifetime.connect(jobs.busy_changed, self._set_busy)
        lifetime.connect(jobs.progressed, self._set_progress)

    def _cancel(self) -> None:
        self._jobs.cancel()
        self.say("Cancelled.")

    def _set_busy(self, busy: bool) -> None:
        self.bar.setRange(0, 0)
        self.progress_row.setVisible(busy)
        if not busy and self.text == self._pass_title:
            self.say("")

    def _set_progress(self, title: str, done: int, total: int) -> None:
        if title != self.text:
            self.say(title)
        self._pass_title = title
        # A bar that waits at 0% or at 100% would look stuck.
        self.bar.setRange(0, total if 0 < done < total else 0)
        self.bar.setValue(done)


class MessageArea(QWidget):
    """The status over some standing notices. Its height is fixed, so that nothing else moves.

    The text scrolls, while the status's buttons and progress bar stay in view.
    """

    def __init__(self, status: Status, *notices: QWidget) -> None:
        super().__init__()
        self.scroll_area = scrolling(column(status, *notices))
        self.scroll_area.widget().layout().setSpacing(2)
        self.scroll_area.setMinimumHeight(20)
        layout = tight(QVBoxLayout(self))
        layout.setSpacing(2)
        for part in (self.scroll_area, status.button_row, status.progress_row):
            layout.addWidget(part)
        self.setFixedHeight(_AREA_HEIGHT)
        status.changed.connect(self._scroll_to_top)

    def _scroll_to_top(self) -> None:
        self.scroll_area.verticalScrollBar().setValue(0)
