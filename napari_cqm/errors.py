"""The package's error and warning classes."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from types import FrameType

from napari_cqm.notes import Note, as_note
from napari_cqm.progress import current_monitor, use_monitor

_PACKAGE_FOLDER = str(Path(__file__).parent)


class CqmError(ValueError):
    """Something the user can fix. The message names the file or layer, the cause and the fix."""

    @property
    def message(self) -> Note:
        """The message, with its kind and advice."""
        return as_note(self.args[0] if self.args and isinstance(self.args[0], str) else str(self))


class CqmWarning(UserWarning):
    """The work went on, but on a guess or with a shortfall that the user should know of."""


def warn(message: str) -> None:
    """Issue a `CqmWarning` that points at the user's line, however deep the call."""
    note = as_note(message)
    if listener := current_monitor().warn:
        listener(note)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, CqmWarning, stacklevel=level)


@contextmanager
def collect_notes(*, silently: bool = False) -> Iterator[list[Note]]:
    """Give a list of the warnings issued inside. They still show, unless `silently` is set."""
    outer = current_monitor()
    notes: list[Note] = []

    def listen(message: str) -> None:
        notes.append(as_note(message))
        if not silently:
            with use_monitor(outer.report, outer.cancel, outer.warn):
                warn(message)

    with use_monitor(outer.report, outer.cancel, listen):
        yield notes


def suppress_notes(*kinds: str) -> AbstractContextManager[None]:
    """Inside, drop the warnings of these kinds, or all of them if none is given."""
    outer = current_monitor()

    def listen(message: str) -> None:
        if kinds and as_note(message).kind not in kinds:
            with use_monitor(outer.report, outer.cancel, outer.warn):
                warn(message)

    return use_monitor(outer.report, outer.cancel, listen)
