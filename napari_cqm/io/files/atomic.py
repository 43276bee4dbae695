"""Writing beside a target and moving into place, so that a failure loses nothing."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from napari_cqm.errors import CqmError
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.files.temporary import draft_beside, flush, move_into_place, recover_killed_saves
from napari_cqm.typing import PathLike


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
    try:
        check_targets(targets, overwrite)
        # Writing through a link changes the file it points to, as a plain write would.
        places = [Path(os.path.realpath(target)) for target in targets]
        with ExitStack() as folders:
            drafts = [
                folders.enter_context(draft_beside(place, target.name))
                for place, target in zip(places, targets, strict=True)
            ]
            yield drafts
            for draft, place in zip(drafts, places, strict=True):
                _finish(draft, place)
            # Somebody may have made the target while we wrote.
            check_targets(targets, overwrite)
            move_into_place(drafts, places)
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
        flush(each)
    with suppress(OSError):
        shutil.copymode(place, draft)
