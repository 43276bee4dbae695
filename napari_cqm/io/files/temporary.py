"""Temporary folders for atomic saves, and recovery after a save was killed.

A save locks each of its folders, and the system releases the lock when the process ends. Before it
renames several files it writes a plan, from which another process can roll back.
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
from napari_cqm.scratch import LOCK_FILE, lock_folder

_FOLDER_NAME = re.compile(r"\.saving-[0-9a-f]{12}")
_HOST, _PLAN, _NEW, _OLD = "host", "plan.json", "new", "old"
# A network drive may hide another computer's lock, so its folders must also have been idle.
_IDLE_WHILE_WRITING, _IDLE_WHILE_MOVING = 24 * 3600, 600


@contextmanager
def temporary_beside(destination: Path, name: str) -> Iterator[Path]:
    """A path called `name`, in a hidden folder beside `destination` that is removed afterward."""
    # Not mkdtemp: on Windows, what is made in its folder stays closed to other users once moved.
    folder = destination.with_name(f".saving-{secrets.token_hex(6)}")
    folder.mkdir()
    try:
        with ExitStack() as locks:
            # A private file stays private while it is rewritten.
            with suppress(OSError):
                if destination.exists() and not destination.stat().st_mode & stat.S_IROTH:
                    folder.chmod(folder.stat().st_mode & ~(stat.S_IRWXG | stat.S_IRWXO))
            # Saving still works on a file system without locks.
            with suppress(OSError, locket.LockError):
                locks.enter_context(lock_folder(folder))
                (folder / _HOST).write_bytes(socket.gethostname().encode())
            (folder / _NEW).mkdir()
            yield folder / _NEW / name
    finally:
        # If the plan remains, the rollback failed and the folder still holds the old file.
        if not (folder / _PLAN).exists():
            shutil.rmtree(folder, ignore_errors=True)


def move_into_place(temporaries: Sequence[Path], destinations: Sequence[Path]) -> None:
    """Rename the paths from `temporary_beside` to their destinations: all of them, or none."""
    if len(temporaries) == 1 and temporaries[0].is_file():
        temporaries[0].replace(destinations[0])
        return
    folders = [temporary.parents[1] for temporary in temporaries]
    try:
        for folder, temporary, destination in zip(folders, temporaries, destinations, strict=True):
            group = [
                each.name if each.parent == destination.parent else str(each) for each in folders
            ]
            plan = {
                "name": destination.name,
                "draft": temporary.name,
                "stamp": _stamp(temporary),
                "group": group,
            }
            unfinished = folder / f"{_PLAN}.part"
            unfinished.write_bytes(json.dumps(plan).encode())
            if destination.exists():
                flush(unfinished)
            unfinished.rename(folder / _PLAN)
        for folder, destination in zip(folders, destinations, strict=True):
            if destination.exists():
                destination.replace(folder / _OLD)
        for temporary, destination in zip(temporaries, destinations, strict=True):
            temporary.replace(destination)
    finally:
        _commit_or_roll_back(folders)


def recover_killed_saves(path: Path) -> None:
    """Roll back killed saves in the folder of `path`, and remove their temporary files."""
    for parent in {Path(os.path.realpath(path.parent)), Path(os.path.realpath(path)).parent}:
        names = []
        with suppress(OSError):
            names = os.listdir(parent)  # noqa: PTH208 - much faster than iterdir in a large folder
        for name in filter(_FOLDER_NAME.fullmatch, names):
            # The save may still be running, or the folder may be somebody else's to change.
            with suppress(OSError, locket.LockError, ValueError, KeyError, TypeError):
                _recover(parent / name)


def flush(path: Path) -> None:
    """Flush a file, or a folder's entries, to the disk."""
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
            locks.enter_context(lock_folder(folder))
        restored = _commit_or_roll_back(folders)
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
    if restored:
        names = " and ".join(map(str, restored))
        warn(f"A save was interrupted, so the earlier version was restored as {names}.")


def _may_be_abandoned(folder: Path) -> bool:
    # A folder of data may come from anyone, and links would lead our writes out of it.
    parts = folder, folder / LOCK_FILE, folder / _NEW
    if any(map(Path.is_symlink, parts)) or not _FOLDER_NAME.fullmatch(folder.name):
        return False
    # The host is written once the lock is held, so a save that is just starting has none.
    if (folder / _HOST).exists() and (folder / _HOST).read_bytes() == socket.gethostname().encode():
        return True
    idle = time.time() - max(each.lstat().st_mtime for each in (folder, *folder.rglob("*")))
    return idle > (_IDLE_WHILE_MOVING if (folder / _PLAN).exists() else _IDLE_WHILE_WRITING)


def _commit_or_roll_back(folders: Sequence[Path]) -> list[Path]:
    """Roll back unless every rename was made, delete the plans, and list the restored files."""
    plans = {folder: _plan(folder) for folder in folders if (folder / _PLAN).exists()}
    restored = []
    if any((folder / _NEW / plan["draft"]).exists() for folder, plan in plans.items()):
        destinations = {folder: folder.with_name(plan["name"]) for folder, plan in plans.items()}
        # Remove all new files before restoring an old one, so the two never open as one cube.
        for folder, plan in plans.items():
            temporary, destination = (
                (folder / _NEW / "_").with_name(plan["draft"]),
                destinations[folder],
            )
            if (
                not temporary.exists()
                and destination.exists()
                and _stamp(destination) == plan["stamp"]
            ):
                destination.replace(temporary)
        # A file that has one of the names now was created since, and is kept.
        taken = [
            destination
            for f, destination in destinations.items()
            if destination.exists() and (f / _OLD).exists()
        ]
        prefix = f"recovered-{secrets.token_hex(2)}-" if taken else ""
        for folder, destination in destinations.items():
            if (folder / _OLD).exists():
                restored.append(
                    (folder / _OLD).replace(destination.with_name(prefix + destination.name))
                )
    for folder in plans:
        (folder / _PLAN).unlink()
    return restored


def _plan(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / _PLAN).read_bytes()))


def _stamp(path: Path) -> list[int]:
    """Modification times, which tell our temporary file from a later one of the same name."""
    files = [path] if path.is_file() else filter(Path.is_file, path.iterdir())
    return sorted(file.stat().st_mtime_ns for file in files)
