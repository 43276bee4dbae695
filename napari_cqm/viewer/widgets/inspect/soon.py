"""Answering a burst of events once."""

from collections.abc import Callable

from qtpy.QtCore import QTimer

from napari_cqm.viewer.widgets.base import CqmWidget


class Soon:
    """Calls a function once after a burst of requests, and not after the widget has closed."""

    def __init__(self, owner: CqmWidget, function: Callable[[], object], delay_ms: int = 0) -> None:
        self._owner, self._function = owner, function
        self._timer = QTimer(owner)
        self._timer.setSingleShot(True)
        self._timer.setInterval(delay_ms)
        self._timer.timeout.connect(self._fire)
        self._open = True
        owner.lifetime.at_end(lambda: setattr(self, "_open", False))

    def request(self) -> None:
        self._timer.start()

    def _fire(self) -> None:
        if self._open:
            with self._owner.reporting():
                self._function()
