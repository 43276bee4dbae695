"""Atomic writes: a temporary file is written beside the target and then renamed."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from napari_cqm.errors import CqmError
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.files.temporary import (
    flush,
    move_into_place,
    recover_killed_saves,
    temporary_beside,
)
from napari_cqm.notes import Note
from napari_cqm.typing import PathLike


def write_text(text: str, path: PathLike, *, overwrite: bool = True) -> None:
    """Save text as UTF-8, with its line ends as they are."""
    with replacing(path, overwrite=overwrite) as temporary:
        temporary.write_bytes(text.encode(errors="replace"))


@contextmanager
def replacing(path: PathLike, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block raises no error.

    It has the target's file name, so libraries that go by the suffix can write it.
    """
    with replacing_all([as_path(path)], overwrite=overwrite) as (temporary,):
        yield temporary


@contextmanager
def replacing_all(targets: Sequence[Path], *, overwrite: bool) -> Iterator[list[Path]]:
    """Like `replacing`, for files that belong together: all are replaced, or none."""
    try:
        check_targets(targets, overwrite)
        # Writing through a link changes the file it points to, as a plain write would.
        destinations = [Path(os.path.realpath(target)) for target in targets]
        with ExitStack() as folders:
            temporaries = [
                folders.enter_context(temporary_beside(destination, target.name))
                for destination, target in zip(destinations, targets, strict=True)
            ]
            yield temporaries
            for temporary, destination in zip(temporaries, destinations, strict=True):
                _prepare_to_replace(temporary, destination)
            # Another process may have created the target meanwhile.
            check_targets(targets, overwrite)
            move_into_place(temporaries, destinations)
    except OSError as error:
        raise CqmError(f"Cannot write {targets[-1]}: {error.strerror or error}.") from error


def check_targets(targets: Sequence[Path], overwrite: bool) -> None:
    """Refuse targets that cannot or may not be written."""
    # A killed save may have hidden a target.
    for target in {target.parent: target for target in targets}.values():
        recover_killed_saves(target)
    for target in reversed(targets):
        if not target.parent.is_dir():
            raise CqmError(f"Cannot write {target}: the folder {target.parent} does not exist.")
        if not target.exists():
            continue
        if not overwrite:
            advice = "Choose another name, or pass overwrite=True."
            raise CqmError(Note(f"{target} exists.", advice, argument="overwrite", value=True))
        if not (target.is_file() or target.is_dir()):
            raise CqmError(f"Cannot write {target}: it is not an ordinary file.")
        if not os.access(target, os.W_OK):
            raise CqmError(f"Cannot write {target}: it is read-only. Choose another name.")


def _prepare_to_replace(temporary: Path, destination: Path) -> None:
    if destination.exists() and destination.is_dir() != temporary.is_dir():
        kind = "folder" if destination.is_dir() else "file"
        raise CqmError(f"Cannot write {destination}: a {kind} has that name. Choose another.")
    if not destination.exists():
        return
    # Flush first, so that a power cut cannot leave unwritten data in place of the old file.
    for each in (temporary, *temporary.rglob("*")):
        flush(each)
    with suppress(OSError):
        shutil.copymode(destination, temporary)
