"""Running one job over many inputs, where a failure does not stop the rest."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from napari_cqm.errors import CqmError, collect_notes
from napari_cqm.notes import Note, unique_notes
from napari_cqm.progress import Cancelled

T = TypeVar("T")
Item = TypeVar("Item")

_DEBUG_VARIABLE = "NAPARI_CQM_DEBUG"


@dataclass(frozen=True)
class Attempt(Generic[T]):
    """One job's return value or error, with its warnings."""

    value: T | None
    warnings: tuple[Note, ...]
    error: Note | None = None


def attempt(job: Callable[..., T], *arguments: Any) -> Attempt[T]:
    """Run a job, and keep its warnings and its error instead of raising them."""
    with collect_notes(silently=True) as warnings:
        try:
            return Attempt(job(*arguments), unique_notes(warnings))
        except Cancelled:
            raise
        except Exception as error:
            return Attempt(None, unique_notes(warnings), describe_error(error))


def run_batch(job: Callable[[Item], T], items: Iterable[Item]) -> Iterator[tuple[Item, Attempt[T]]]:
    """Each item with its attempt, as soon as that ends."""
    return ((item, attempt(job, item)) for item in items)


def describe_error(error: Exception) -> Note:
    """Any error as one message. In debug mode, an unexpected one is raised instead."""
    if isinstance(error, CqmError):
        return error.message
    if os.environ.get(_DEBUG_VARIABLE):
        raise error
    if isinstance(error, OSError):
        return Note(f"{error}.")
    if isinstance(error, MemoryError):
        advice = "Close other programs, or set DASK_NUM_WORKERS=1."
        return Note("There is not enough memory.", advice)
    problem = f"Unexpected {type(error).__name__}: {error}."
    return Note(problem, f"Set {_DEBUG_VARIABLE}=1 to see the traceback.")
