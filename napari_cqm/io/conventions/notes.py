"""Keeping the warnings from opening a cube with the cube, so that its results repeat them."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.notes import Note, unique_notes

#: The kind of a warning that casts no doubt on the cube.
IGNORED_ARGUMENT = "ignored_argument"


def with_notes(cube: Cube, notes: Iterable[Note], path: Path | None = None) -> Cube:
    """The cube with more notes. Reports show them, so they name `path` without its folder."""
    folder = "" if path is None or path.parent == path.parent.parent else f"{path.parent}{os.sep}"
    kept = [
        Note(
            note.problem.replace(folder, ""),
            note.advice.replace(folder, ""),
            kind=note.kind,
            argument=note.argument,
            value=note.value,
        )
        for note in notes
        if note.kind != IGNORED_ARGUMENT
    ]
    return replace_cube(cube, notes=unique_notes([*cube.notes, *kept])) if kept else cube


def without_notes(cube: Cube, **arguments: Any) -> Cube:
    """The cube without the notes that are settled by those arguments that are not None."""
    kept = tuple(note for note in cube.notes if arguments.get(note.kind) is None)
    return cube if len(kept) == len(cube.notes) else replace_cube(cube, notes=kept)
