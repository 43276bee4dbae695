"""Telling a fresh key press from a key that is held, or that was pressed too early."""

import math
import time

from qtpy.QtGui import QKeyEvent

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
