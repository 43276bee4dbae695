"""Responses to napari's own commands: closing the window, and saving a cube."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QApplication

from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.io.open import open_cube
from napari_cqm.viewer.compat import is_quitting, main_window
from napari_cqm.viewer.layers import cube_of, is_cube_layer
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.files import Files
from napari_cqm.viewer.widgets.messages import Remedy


class WindowWatcher(QObject):
    def __init__(self, context: Context, files: Files) -> None:
        super().__init__(context.widget)
        self._context, self._files, self._closing = context, files, False
        if (window := main_window(context.viewer)) is not None:
            window.installEventFilter(self)
            context.lifetime.at_end(partial(window.removeEventFilter, self))
        # A program may end the event loop without closing the window.
        context.lifetime.connect(QApplication.instance().aboutToQuit, self._end)
        context.lifetime.connect(context.display.saved, self._check_saved)

    def eventFilter(self, window: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Close:
            # A program that closes the viewer is never held up by a question.
            by_user = event.spontaneous() or is_quitting(window)
            if by_user and self._context.widget.isVisible() and not self._files.offer_to_save():
                event.ignore()
                return True
            self._closing = True
        elif event.type() == QEvent.Type.Hide and self._closing and not event.spontaneous():
            self._end()
        return False

    def _end(self) -> None:
        # Once the window is being destroyed, it is too late to take anything off the canvas.
        self._context.lifetime.end()

    def _check_saved(self, layers: list[Any], paths: list[str]) -> None:
        """Say if a cube's wavelengths did not reach its file."""
        for layer in filter(is_cube_layer, layers):
            with suppress(CqmError), suppress_notes():
                if cube_of(layer).wavelengths is None or any(map(_has_wavelengths, paths)):
                    continue
                self._context.status.warn(
                    f"napari saved {layer.name} without its wavelengths, in {Path(paths[0]).name}.",
                    [Remedy("Save it with them…", partial(self._files.save_cube, layer))],
                )


def _has_wavelengths(path: str) -> bool:
    with suppress(CqmError):
        return open_cube(path).wavelengths is not None
    return False
