"""Writing beside a target and moving into place, so that a failure loses nothing."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_cqm.errors import CqmError
from napari_cqm.io.files import PathLike, as_path


def write_text(text: str, path: PathLike, *, overwrite: bool = True) -> None:
    """Save text as UTF-8, with its line ends as they are."""
    with replacing(path, overwrite=overwrite) as draft:
        draft.write_bytes(text.encode(errors="replace"))


@contextmanager
def replacing(path: PathLike, *, overwrite: bool = True) -> Iterator[Path]:
    """Give a path to write to, which takes the place of `path` if the block ends well.

    The draft has the target's name, so libraries that go by the suffix can write it.
    """
    with replacing_all([as_path(path)], overwrite=overwrite) as (draft,):
        yield draft


@contextmanager
def replacing_all(targets: Sequence[Path], *, overwrite: bool) -> Iterator[list[Path]]:
    """Like `replacing`, for files that belong together: all are replaced, or none."""
    folders: list[Path] = []
    try:
        check_targets(targets, overwrite)
        # Writing through a link changes the file it points to, as a plain write would.
        places = [Path(os.path.realpath(target)) for target in targets]
        for place in places:
            folders.append(Path(tempfile.mkdtemp(prefix=".saving-", dir=place.parent)))
        drafts = [folder / target.name for folder, target in zip(folders, targets, strict=True)]
        yield drafts
        for draft, place in zip(drafts, places, strict=True):
            _finish(draft, place)
        # Somebody may have made the target while we wrote.
        check_targets(targets, overwrite)
        _move_into_place(drafts, places)
    except OSError as error:
        raise CqmError(f"Cannot write {targets[-1]}: {error.strerror or error}.") from error
    finally:
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)


def check_targets(targets: Sequence[Path], overwrite: bool) -> None:
    """Refuse targets that cannot or may not be written."""
    for target in reversed(targets):
        if not target.parent.is_dir():
            raise CqmError(f"Cannot write {target}: the folder {target.parent} does not exist.")
        if not target.exists():
            continue
        if not overwrite:
            raise CqmError(f"{target} exists. Choose another name, or pass overwrite=True.")
        if not (target.is_file() or target.is_dir()):
            raise CqmError(f"Cannot write {target}: it is not an ordinary file.")
        if not os.access(target, os.W_OK):
            raise CqmError(f"Cannot write {target}: it is read-only. Choose another name.")


def _finish(draft: Path, place: Path) -> None:
    if place.exists() and place.is_dir() != draft.is_dir():
        kind = "folder" if place.is_dir() else "file"
        raise CqmError(f"Cannot write {place}: a {kind} has that name. Choose another.")
    if not place.exists():
        return
    # After a power cut the name must not lead to unwritten data. A new file risks nothing.
    for each in (draft, *draft.rglob("*")):
        _flush(each)
    with suppress(OSError):
        shutil.copymode(place, draft)


def _flush(path: Path) -> None:
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
    else:
        sync_folder(path)


def sync_folder(path: Path) -> None:
    """Put the names in a folder on the disk. Windows and some network drives cannot."""
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _move_into_place(drafts: list[Path], places: list[Path]) -> None:
    if len(drafts) == 1 and drafts[0].is_file():
        drafts[0].replace(places[0])
        return
    # The old files wait outside the drafts' folders, which are removed whatever happens.
    asides = [draft.parent.with_name(f"{draft.parent.name}-old") for draft in drafts]
    moves = [(place, aside) for place, aside in zip(places, asides, strict=True) if place.exists()]
    moves += zip(drafts, places, strict=True)
    done: list[tuple[Path, Path]] = []
    try:
        for origin, destination in moves:
            origin.replace(destination)
            done.append((origin, destination))
    except BaseException:
        for origin, destination in reversed(done):
            destination.replace(origin)
        raise
    for draft, aside in zip(drafts, asides, strict=True):
        with suppress(OSError):
            aside.replace(draft)
