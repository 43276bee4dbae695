"""The hidden folders that saves write into, and tidying up after a save that was killed.

A save holds a lock on each of its folders, which the system frees when the process ends. Before
it moves several files it writes down its plan, so that another process can undo the moves.
"""

import json
import os
import re
import secrets
import shutil
import socket
import stat
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import locket

from napari_cqm.errors import warn

_FOLDER_NAME = re.compile(r"\.saving-[0-9a-f]{12}")
_LOCK, _HOST, _PLAN, _NEW, _OLD = "lock", "host", "plan.json", "new", "old"
# A network drive may not show another computer's lock, so its folders must also have lain idle.
_IDLE_WHILE_WRITING, _IDLE_WHILE_MOVING = 24 * 3600, 600


@contextmanager
def draft_beside(place: Path, name: str) -> Iterator[Path]:
    """A path called `name`, in a hidden folder beside `place` that is removed afterward."""
    # Not mkdtemp: on Windows, what is made in its folder stays closed to other users once moved.
    folder = place.with_name(f".saving-{secrets.token_hex(6)}")
    folder.mkdir()
    try:
        with ExitStack() as locks:
            # A private file stays private while it is rewritten.
            with suppress(OSError):
                if place.exists() and not place.stat().st_mode & stat.S_IROTH:
                    folder.chmod(folder.stat().st_mode & ~(stat.S_IRWXG | stat.S_IRWXO))
            # A disk without locks still takes saves.
            with suppress(OSError, locket.LockError):
                locks.enter_context(_lock(folder))
                (folder / _HOST).write_bytes(socket.gethostname().encode())
            (folder / _NEW).mkdir()
            yield folder / _NEW / name
    finally:
        # A plan that is still there could not be undone, and the old file waits in the folder.
        if not (folder / _PLAN).exists():
            shutil.rmtree(folder, ignore_errors=True)


def move_into_place(drafts: Sequence[Path], places: Sequence[Path]) -> None:
    """Put drafts from `draft_beside` in their places: all of them, or none."""
    if len(drafts) == 1 and drafts[0].is_file():
        drafts[0].replace(places[0])
        return
    folders = [draft.parents[1] for draft in drafts]
    try:
        for folder, draft, place in zip(folders, drafts, places, strict=True):
            group = [each.name if each.parent == place.parent else str(each) for each in folders]
            plan = {"name": place.name, "draft": draft.name, "stamp": _stamp(draft), "group": group}
            unfinished = folder / f"{_PLAN}.part"
            unfinished.write_bytes(json.dumps(plan).encode())
            if place.exists():
                flush(unfinished)
            unfinished.rename(folder / _PLAN)
        for folder, place in zip(folders, places, strict=True):
            if place.exists():
                place.replace(folder / _OLD)
        for draft, place in zip(drafts, places, strict=True):
            draft.replace(place)
    finally:
        _settle(folders)


def recover_killed_saves(path: Path) -> None:
    """Undo the saves that were killed in the folder of `path`, and remove their drafts."""
    for parent in {Path(os.path.realpath(path.parent)), Path(os.path.realpath(path)).parent}:
        names = []
        with suppress(OSError):
            names = os.listdir(parent)  # noqa: PTH208 - much faster than iterdir in a large folder
        for name in filter(_FOLDER_NAME.fullmatch, names):
            # The save may still be running, or the folder may be somebody else's to change.
            with suppress(OSError, locket.LockError, ValueError, KeyError, TypeError):
                _recover(parent / name)


def flush(path: Path) -> None:
    """Put a file, or the names in a folder, on the disk."""
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        return
    # Windows and some network drives cannot flush a folder.
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _recover(found: Path) -> None:
    folders = [found]
    if (found / _PLAN).exists():
        group = (found.parent / each for each in _plan(found)["group"])
        folders += [each for each in group if each != found and each.is_dir()]
    if not all(map(_may_be_abandoned, folders)):
        return
    with ExitStack() as locks:
        for folder in folders:
            locks.enter_context(_lock(folder))
        restored = _settle(folders)
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
    if restored:
        names = " and ".join(map(str, restored))
        warn(f"A save was cut short, so the earlier version is back as {names}.")


def _may_be_abandoned(folder: Path) -> bool:
    # A folder of data may come from anyone, and links would lead our writes out of it.
    parts = folder, folder / _LOCK, folder / _NEW
    if any(map(Path.is_symlink, parts)) or not _FOLDER_NAME.fullmatch(folder.name):
        return False
    # The host is written once the lock is held, so a save that is just starting has none.
    if (folder / _HOST).exists() and (folder / _HOST).read_bytes() == socket.gethostname().encode():
        return True
    idle = time.time() - max(each.lstat().st_mtime for each in (folder, *folder.rglob("*")))
    return idle > (_IDLE_WHILE_MOVING if (folder / _PLAN).exists() else _IDLE_WHILE_WRITING)


def _settle(folders: Sequence[Path]) -> list[Path]:
    """Undo the moves unless all were made, drop the plans, and list the old files put back."""
    plans = {folder: _plan(folder) for folder in folders if (folder / _PLAN).exists()}
    restored = []
    if any((folder / _NEW / plan["draft"]).exists() for folder, plan in plans.items()):
        places = {folder: folder.with_name(plan["name"]) for folder, plan in plans.items()}
        # All new files leave before an old one returns, so the two never pass for one cube.
        for folder, plan in plans.items():
            draft, place = (folder / _NEW / "_").with_name(plan["draft"]), places[folder]
            if not draft.exists() and place.exists() and _stamp(place) == plan["stamp"]:
                place.replace(draft)
        # Whatever holds one of the names now was put there since, and stays.
        taken = [place for f, place in places.items() if place.exists() and (f / _OLD).exists()]
        prefix = f"recovered-{secrets.token_hex(2)}-" if taken else ""
        for folder, place in places.items():
            if (folder / _OLD).exists():
                restored.append((folder / _OLD).replace(place.with_name(prefix + place.name)))
    for folder in plans:
        (folder / _PLAN).unlink()
    return restored


def _plan(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / _PLAN).read_bytes()))


def _stamp(path: Path) -> list[int]:
    """What tells a draft from a file of its name that was written later."""
    files = [path] if path.is_file() else filter(Path.is_file, path.iterdir())
    return sorted(file.stat().st_mtime_ns for file in files)


def _lock(folder: Path) -> Any:
    return locket.lock_file(str(folder / _LOCK), timeout=0, retry_period=0)
