"""Notes: messages with a kind, a problem and advice."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Self


class Note(str):
    """A warning, an error message or a doubt about a result.

    As a string it is the problem followed by the advice. Code reads the attributes, never the
    wording, so that the command line can name a flag and a widget can offer a button.

    Parameters
    ----------
    problem
        What was found, as a sentence, or as a clause that the advice completes.
    advice
        What to do about it in Python.
    kind
        A short name that notes of one cause share. It defaults to `argument`.
    argument
        The keyword that fixes the problem.
    value
        What to set `argument` to, where one value is right.
    """

    problem: str
    advice: str
    kind: str
    argument: str | None
    value: Any

    def __new__(
        cls,
        problem: str,
        advice: str = "",
        *,
        kind: str | None = None,
        argument: str | None = None,
        value: Any = None,
    ) -> Self:
        joint = " " if problem.endswith(".") else "; "
        note = super().__new__(cls, f"{problem}{joint}{advice}" if advice else problem)
        note.problem, note.advice = str(problem), advice
        note.kind, note.argument, note.value = kind or argument or "other", argument, value
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Note, **self._fields()), ()

    def about(self, subject: str) -> "Note":
        """The same note with "subject: " before it, and a full stop after it."""
        problem, advice = f"{subject}: {self.problem}", self.advice
        if not self.endswith("."):
            problem, advice = (problem, f"{advice}.") if advice else (f"{problem}.", "")
        return Note(**self._fields() | {"problem": problem, "advice": advice})

    def _fields(self) -> dict[str, Any]:
        return dict(vars(self))


def as_note(message: str) -> Note:
    """The message itself if it is a note, or else a note with no advice."""
    return message if isinstance(message, Note) else Note(message)


def unique_notes(messages: Iterable[str]) -> tuple[Note, ...]:
    """Each message once, in order."""
    return tuple(dict.fromkeys(map(as_note, messages)))
