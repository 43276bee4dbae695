"""The observer's session: a window of its own that covers the screen and leaves the viewer be."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

from qtpy.QtCore import QPointF, QRectF, Qt, QTimer, Signal
from qtpy.QtGui import QKeyEvent, QMouseEvent, QPainter
from qtpy.QtWidgets import QWidget

from napari_cqm.sources import Array
from napari_cqm.studies.designs import Trial
from napari_cqm.studies.session import Session
from napari_cqm.studies.study import Study
from napari_cqm.viewer.jobs import Jobs, describe_error
from napari_cqm.viewer.pages.study import screen
from napari_cqm.viewer.pages.study.tasks import (
    PaintingTask,
    PairTask,
    Panel,
    RankingTask,
    RatingTask,
    Task,
)

_GO_ON = (Qt.Key.Key_Space, Qt.Key.Key_Return, Qt.Key.Key_Enter)
# Time for a painted trial to reach the screen, and for earlier clicks to arrive and be dropped.
_ARMING_MILLISECONDS = 40
_ONCE = (Qt.Key.Key_Return, Qt.Key.Key_Enter, Qt.Key.Key_Backspace)
# X11 repeats a held key as a release and a press at one instant. No finger is this fast.
_REPEAT_MILLISECONDS = 15
_LONGEST_DELAY_SECONDS = 10


class Keyboard:
    """Follows every press and release. Qt's own mark on repeats is lost on a busy machine."""

    def __init__(self) -> None:
        self._down: set[int] = set()
        self._released_at: dict[int, int] = {}
        #: Our clock less the events' clock, in seconds, by the event that reached us soonest.
        self._offset = math.inf
        self._since = -math.inf
        self._fresh: set[int] = set()

    def restart(self) -> None:
        """From now on, presses that were made earlier are not fresh, however late they arrive."""
        self._since = time.monotonic()
        self._fresh.clear()

    def press(self, event: QKeyEvent) -> bool:
        """Whether the key has just gone down, and did so since the restart."""
        code, stamp = _code(event), event.timestamp()
        is_fresh = not event.isAutoRepeat() and code not in self._down
        self._down.add(code)
        # Events that a program makes have no time.
        if stamp:
            if 0 <= stamp - self._released_at.get(code, -math.inf) < _REPEAT_MILLISECONDS:
                is_fresh = False
            if self._time_of(stamp) < self._since:
                is_fresh = False
        if is_fresh:
            self._fresh.add(code)
        return is_fresh

    def release(self, event: QKeyEvent) -> None:
        if not event.isAutoRepeat():
            self._down.discard(_code(event))
        if stamp := event.timestamp():
            self._released_at[_code(event)] = stamp
            self._time_of(stamp)

    def was_fresh(self, event: QKeyEvent) -> bool:
        """Whether the key has had a fresh press since the restart."""
        return _code(event) in self._fresh

    def forget(self) -> None:
        """The keys go to another window for now, and their releases with them."""
        self._down.clear()
        self._offset = math.inf

    def _time_of(self, stamp: int) -> float:
        offset = time.monotonic() - stamp / 1000
        # No event is this late: its clock has wrapped, or stood still while the computer slept.
        is_new_clock = offset - self._offset > _LONGEST_DELAY_SECONDS
        self._offset = offset if is_new_clock else min(offset, self._offset)
        return stamp / 1000 + self._offset


def _code(event: QKeyEvent) -> int:
    # The key's meaning can change with Shift between its press and its release.
    return int(event.nativeScanCode() or event.key())


class _LoadedTrial(NamedTuple):
    trial: Trial
    pictures: list[Array]
    reference: Array | None
    draft: Array | None


class ObserverWindow(QWidget):
    """Shows instructions, then trials with a gray pause before each, then thanks."""

    #: The window has closed, with this error or with "".
    ended = Signal(str)

    def __init__(self, study: Study, session: Session) -> None:
        super().__init__()
        self._study, self._session, self._design = study, session, study._manifest.design
        #: "instructions", "pause" (until a trial has been drawn), "trial", "thanks" or "closed".
        self.stage = "instructions"
        self.task: Task | None = None
        self._loaded: _LoadedTrial | None = None
        self._error, self._shown_at = "", 0.0
        self._dragged: tuple[Panel, QRectF] | None = None
        # Unlike a job, a write on this thread is never dropped, even when Python exits.
        self._disk = ThreadPoolExecutor(1, "napari-cqm study")
        self._last: Future[Any] | None = None
        self._jobs = Jobs(self, finish_running=True)
        self._jobs.failed.connect(self._fail)
        self._keyboard = Keyboard()
        self._can_take_back = False
        self._pause = self._timer(round(self._design.pause * 1000), self._show_next)
        self._arming = self._timer(_ARMING_MILLISECONDS, self._arm)
        self.setWindowTitle("Observer session")
        self.setWindowModality(Qt.WindowModality.ApplicationModal)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setMouseTracking(True)

    def cover(self, display: Any) -> None:
        self.setGeometry(display.geometry())
        self.showFullScreen()
        self.activateWindow()
        self.setFocus()

    def arrangement(self, task: Task) -> screen.Arrangement:
        return screen.arrange(task, self.size(), self.devicePixelRatioF(), self._design.zoom)

    def paintEvent(self, event: Any) -> None:
        painter = QPainter(self)
        painter.fillRect(self.rect(), screen.gray(screen.SURROUND))
        if self.stage == "instructions":
            screen.draw_page(painter, self.size(), self._instructions())
        elif self.stage == "thanks":
            screen.draw_page(
                painter, self.size(), "That was the last one. Thank you.\n\nPress Enter."
            )
        elif self.task is not None and self._loaded is not None:
            count = f"{self._loaded.trial.number} of {self._session.total}"
            where = self.arrangement(self.task)
            screen.draw_trial(painter, self.size(), self.task, where, self._design.question, count)
        if self._can_take_back and (self.task is not None or self.stage == "thanks"):
            screen.draw_back_button(painter, self.size())
        painter.end()
        if self.task is not None and self.stage == "pause" and not self._arming.isActive():
            self._shown_at = time.monotonic()
            self._arming.start()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        key, is_fresh = event.key(), self._keyboard.press(event)
        # The marker may be moved with a key that is held.
        moves_marker = isinstance(self.task, PaintingTask) and key not in _ONCE
        if key == Qt.Key.Key_Escape:
            self.close()
        elif self.stage == "pause":
            return
        elif is_fresh or (moves_marker and self._keyboard.was_fresh(event)):
            if key == Qt.Key.Key_Backspace and not (self.task and self.task.has_undo):
                self._take_back()
            elif self.task is not None:
                self.task.key(key, event.text())
                self._after_input()
            elif key in _GO_ON:
                self._turn_page()

    def keyReleaseEvent(self, event: QKeyEvent) -> None:
        self._keyboard.release(event)

    def focusOutEvent(self, event: Any) -> None:
        self._keyboard.forget()

    def mousePressEvent(self, event: QMouseEvent) -> None:
        if event.button() != Qt.MouseButton.LeftButton or self.stage == "pause":
            return
        if self._can_take_back and screen.back_box(self.size()).contains(QPointF(event.pos())):
            self._take_back()
            return
        if self.task is None:
            if self.stage == "instructions":
                self._turn_page()
            return
        buttons, point = self.task.buttons(), QPointF(event.pos())
        for each, box in zip(buttons, screen.button_boxes(len(buttons), self.size()), strict=True):
            if box.contains(point):
                each.action()
        self._dragged = self._panel_at(self.task, point)
        if self._dragged is not None:
            self.task.press(self._dragged[0], *_pixel_at(*self._dragged, point))
        self._after_input()

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        # The second click would undo a rank, or answer a trial that was not seen.
        if isinstance(self.task, PaintingTask) and self._panel_at(self.task, QPointF(event.pos())):
            self.mousePressEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        point = QPointF(event.pos())
        if isinstance(self.task, PaintingTask) and (
            under := self._dragged or self._panel_at(self.task, point)
        ):
            self.task.move(*_pixel_at(*under, point))
            self.update()

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        self._dragged = None
        if isinstance(self.task, PaintingTask):
            self.task.release()

    def closeEvent(self, event: Any) -> None:
        if self.stage != "closed":
            if isinstance(self.task, PaintingTask):
                self.task.release()
            self.stage, self.task = "closed", None
            self._pause.stop()
            self._arming.stop()
            self._jobs.cancel()
            self._disk.shutdown()
            if self._last is not None and (error := self._last.exception()) and not self._error:
                self._error = describe_error(error)
            self.ended.emit(self._error)
        super().closeEvent(event)

    def _timer(self, milliseconds: int, slot: Callable[[], object]) -> QTimer:
        timer = QTimer(self)
        timer.setSingleShot(True)
        timer.setTimerType(Qt.TimerType.PreciseTimer)
        timer.setInterval(milliseconds)
        timer.timeout.connect(slot)
        return timer

    def _instructions(self) -> str:
        done, total = self._session.done, self._session.total
        count = f"{total - done} of {total} trials are left" if done else f"Trials: {total}"
        parts = self._design.question, self._design.instructions, f"{count}. Press Space to begin."
        return "\n\n".join(filter(None, parts))

    def _panel_at(self, task: Task, point: QPointF) -> tuple[Panel, QRectF] | None:
        placed = zip(task.panels, self.arrangement(task).panels, strict=True)
        return next(((panel, box) for panel, box in placed if box.contains(point)), None)

    def _turn_page(self) -> None:
        if self.stage == "instructions":
            self._go_on(lambda: None)
        elif self.stage == "thanks":
            self.close()

    def _after_input(self) -> None:
        task, loaded = self.task, self._loaded
        if task is not None and loaded is not None and task.answer is not None:
            answer, shown = task.answer, loaded.trial.shown
            if isinstance(task, PairTask):
                answer = shown[answer]
            elif isinstance(task, RankingTask):
                answer = [shown[place] for place in answer]
            seconds, zoom = time.monotonic() - self._shown_at, self.arrangement(task).zoom
            self._can_take_back = True
            self._go_on(partial(self._session.answer, answer, seconds=seconds, zoom=zoom))
        self.update()

    def _take_back(self) -> None:
        """Only the last answer, so that a slip can be fixed and a whole session cannot."""
        if self._can_take_back:
            self._can_take_back = False
            self._go_on(self._session.take_back)

    def _go_on(self, save: Callable[[], object]) -> None:
        """Show gray until the pause is over, the answer is saved and the next trial is read."""
        self.stage, self.task, self._loaded, self._dragged = "pause", None, None, None
        self.repaint()
        self._pause.start()
        self._on_disk(partial(self._save_and_load, save), self._on_loaded)

    def _on_disk(self, work: Callable[[], Any], on_done: Callable[[Any], object]) -> None:
        self._last = self._disk.submit(work)
        self._jobs.start(self._last.result, on_done)

    def _save_and_load(self, save: Callable[[], object]) -> _LoadedTrial | None:
        save()
        if (trial := self._session.trial) is None:
            return None
        picture = partial(self._study.picture, scene=trial.scene)
        return _LoadedTrial(
            trial,
            [picture(name) for name in trial.shown],
            picture(None) if self._design.show_reference else None,
            self._session._draft_marks() if self._design.method == "pidm" else None,
        )

    def _on_loaded(self, loaded: _LoadedTrial | None) -> None:
        self._loaded = loaded
        if loaded is None:
            self._keyboard.restart()
            self.stage = "thanks"
            self.update()
        elif not self._pause.isActive():
            self._show_next()

    def _show_next(self) -> None:
        if self.stage != "pause" or self._loaded is None:
            return
        _, pictures, reference, draft = self._loaded
        if draft is not None:
            self.task = PaintingTask(pictures, draft, self._keep_draft)
        elif self._design.method == "rating":
            self.task = RatingTask(pictures, reference, self._design.categories)
        else:
            kind = PairTask if self._design.method == "pairs" else RankingTask
            self.task = kind(pictures, reference)
        self.update()

    def _arm(self) -> None:
        """Take answers, now that the trial has been on the screen."""
        self._keyboard.restart()
        self.stage = "trial"

    def _keep_draft(self, marks: Array) -> None:
        self._on_disk(partial(self._session._keep_marks, marks), lambda _: None)

    def _fail(self, message: str) -> None:
        self._error = message
        self.close()


def _pixel_at(panel: Panel, box: QRectF, point: QPointF) -> tuple[int, int]:
    scale = box.width() / panel.pixels.shape[1]
    return int((point.y() - box.top()) // scale), int((point.x() - box.left()) // scale)
