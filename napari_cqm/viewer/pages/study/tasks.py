"""An observer's task in one trial, for each method. No task knows a stimulus's name."""

import string
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Qt

from napari_cqm.sources import Array

MARKER = 4
#: The marker's grays, from black to white.
_LEVELS = {0.0: "not alike", 0.25: "", 0.5: "", 0.75: "", 1.0: "identical"}
_ENTER = (Qt.Key.Key_Return, Qt.Key.Key_Enter)
_ARROWS = {
    Qt.Key.Key_Left: (0, -1),
    Qt.Key.Key_Right: (0, 1),
    Qt.Key.Key_Up: (-1, 0),
    Qt.Key.Key_Down: (1, 0),
}


@dataclass
class Panel:
    #: uint8, (y, x, 3) or (y, x).
    pixels: Array
    caption: str = ""
    #: Where among the trial's stimuli it is; None for the labeled reference and the map.
    place: int | None = None
    #: The zoom that it was last drawn at, and what was drawn.
    image: tuple[float, Any] | None = None


@dataclass
class Button:
    text: str
    action: Callable[[], object]
    #: The shade of its face from 0 to 1, if it stands for one.
    gray: float | None = None
    chosen: bool = False


class Task:
    """`answer` is None until the observer has given one, which is by the pictures' places."""

    hint = ""
    one_row = True

    def __init__(self, pictures: list[Array], reference: Array | None) -> None:
        self.panels = [Panel(picture, place=place) for place, picture in enumerate(pictures)]
        self._own = list(self.panels)
        if reference is not None:
            self.panels.insert(self._reference_place(), Panel(reference, "Reference"))
        self.answer: Any = None

    @property
    def has_undo(self) -> bool:
        """Whether Backspace has something to undo within this trial."""
        return False

    def buttons(self) -> list[Button]:
        return []

    def key(self, key: int, text: str) -> None:
        raise NotImplementedError

    def press(self, panel: Panel, y: int, x: int) -> None:
        """The mouse went down on this pixel."""

    def _reference_place(self) -> int:
        return 0


class PairTask(Task):
    hint = "Press the left or right arrow key, or click the picture."

    def key(self, key: int, text: str) -> None:
        self.answer = {Qt.Key.Key_Left: 0, Qt.Key.Key_Right: 1}.get(key)

    def press(self, panel: Panel, y: int, x: int) -> None:
        self.answer = panel.place

    def _reference_place(self) -> int:
        return 1


class RatingTask(Task):
    def __init__(
        self, pictures: list[Array], reference: Array | None, categories: tuple[str, ...]
    ) -> None:
        super().__init__(pictures, reference)
        self._categories = categories
        ten = " (0 for 10)" if len(categories) == 10 else ""
        ends = "" if any(categories) else " 1 is the lowest."
        self.hint = f"Press a number key{ten}, or click a rating.{ends}"

    def buttons(self) -> list[Button]:
        return [
            Button(f"{rating}  {label}".strip(), partial(self._rate, rating))
            for rating, label in enumerate(self._categories, 1)
        ]

    def key(self, key: int, text: str) -> None:
        if text.isdecimal():
            self._rate(int(text) or 10)

    def _rate(self, rating: int) -> None:
        if rating <= len(self._categories):
            self.answer = rating


class RankingTask(Task):
    hint = (
        "Click the pictures, or press their letters, in that order. "
        "Backspace takes one back. Enter goes on."
    )
    one_row = False

    def __init__(self, pictures: list[Array], reference: Array | None) -> None:
        super().__init__(pictures, reference)
        self._order: list[int] = []
        self._label()

    @property
    def has_undo(self) -> bool:
        return bool(self._order)

    def buttons(self) -> list[Button]:
        return [Button("Done", self._finish)] if len(self._order) == len(self._own) else []

    def key(self, key: int, text: str) -> None:
        if key in _ENTER:
            self._finish()
        elif key == Qt.Key.Key_Backspace and self._order:
            self._toggle(self._order[-1])
        elif 0 <= key - Qt.Key.Key_A < len(self._own):
            self._toggle(key - Qt.Key.Key_A)

    def press(self, panel: Panel, y: int, x: int) -> None:
        if panel.place is not None:
            self._toggle(panel.place)

    def _toggle(self, place: int) -> None:
        if place in self._order:
            self._order.remove(place)
        else:
            self._order.append(place)
        self._label()

    def _label(self) -> None:
        for place, panel in enumerate(self._own):
            rank = f":  rank {self._order.index(place) + 1}" if place in self._order else ""
            panel.caption = string.ascii_uppercase[place] + rank

    def _finish(self) -> None:
        if len(self._order) == len(self._own):
            self.answer = list(self._order)


class PaintingTask(Task):
    """The marks go on a third panel, so that they never hide what is being judged."""

    hint = (
        "Drag on any panel, or use the arrow keys and Space. Keys 1 to 5 pick the gray. "
        "Backspace undoes. Enter goes on."
    )

    def __init__(
        self, pictures: list[Array], draft: Array, keep: Callable[[Array], object]
    ) -> None:
        super().__init__(pictures, None)
        self._marks = np.rint(draft * 255).astype(np.uint8)
        self.panels.append(Panel(self._marks, "Your marks"))
        self._keep, self._level = keep, 0.5
        #: The marker's top left pixel, (y, x).
        self.marker = np.zeros(2, int)
        #: For each stroke, the boxes that it covered and what they held.
        self._strokes: list[list[tuple[Any, Array]]] = []
        self._down = False

    @property
    def has_undo(self) -> bool:
        return bool(self._strokes)

    def buttons(self) -> list[Button]:
        shades = [
            Button(
                f"{key}  {label}".strip(), partial(self._pick, level), level, level == self._level
            )
            for key, (level, label) in enumerate(_LEVELS.items(), 1)
        ]
        return [*shades, Button("Done", self._finish)]

    def key(self, key: int, text: str) -> None:
        if key in _ENTER:
            self._finish()
        elif key in _ARROWS:
            self._place(self.marker + MARKER * np.array(_ARROWS[key]))
        elif key == Qt.Key.Key_Space:
            self._begin_stroke()
            self.release()
        elif key == Qt.Key.Key_Backspace and self._strokes:
            self._down = False
            for box, before in reversed(self._strokes.pop()):
                self._marks[box] = before
            self._keep(self._marks / 255)
        elif text.isdecimal() and 1 <= int(text) <= len(_LEVELS):
            self._pick(list(_LEVELS)[int(text) - 1])

    def press(self, panel: Panel, y: int, x: int) -> None:
        self._place(np.array([y, x]) - MARKER // 2)
        self._begin_stroke()

    def move(self, y: int, x: int) -> None:
        start = self.marker
        self._place(np.array([y, x]) - MARKER // 2)
        if self._down:
            for corner in np.linspace(start, self.marker, np.abs(self.marker - start).max() + 1):
                self._stamp(np.rint(corner).astype(int))

    def release(self) -> None:
        if self._down:
            self._down = False
            self._keep(self._marks / 255)

    def _begin_stroke(self) -> None:
        self._down = True
        self._strokes.append([])
        self._stamp(self.marker)

    def _place(self, corner: Array) -> None:
        self.marker = np.clip(corner, 0, np.maximum(np.array(self._marks.shape) - MARKER, 0))

    def _stamp(self, corner: Array) -> None:
        box = tuple(slice(start, start + MARKER) for start in corner)
        self._strokes[-1].append((box, self._marks[box].copy()))
        self._marks[box] = round(self._level * 255)

    def _pick(self, level: float) -> None:
        self._level = level

    def _finish(self) -> None:
        self.answer = self._marks / 255
