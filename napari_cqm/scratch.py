"""Scratch files, for values that do not fit in memory.

Each process keeps them in a locked folder of its own, which goes with the last of them. A folder
whose lock is free was left by a process that was killed, and the next one to need a file clears it.
"""

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import locket

from napari_cqm.errors import CqmError

_PREFIX, LOCK_FILE = "napari-cqm-scratch-", "lock"


class _ProcessFolder:
    def __init__(self, root: Path) -> None:
        _clear_abandoned(root)
        self.path = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=root))
        held = ExitStack()
        # A disk without locks still holds files, and nobody can take the lock to clear them.
        with suppress(OSError, locket.LockError):
            held.enter_context(lock_folder(self.path))
        weakref.finalize(self, _remove, self.path, os.getpid(), held)


_FOLDERS: weakref.WeakValueDictionary[tuple[int, Path], _ProcessFolder] = (
    weakref.WeakValueDictionary()
)


class Scratch:
    """An unused path for a file or folder, which is deleted when this object is collected."""

    def __init__(self) -> None:
        key = os.getpid(), _root()
        self._folder = _FOLDERS.get(key) or _FOLDERS.setdefault(key, _ProcessFolder(key[1]))
        self.path = self._folder.path / uuid.uuid4().hex
        self._remove = weakref.finalize(self, _remove, self.path, os.getpid())

    def keep_for(self, owner: object) -> None:
        """Keep the path for as long as `owner` lives."""
        weakref.finalize(owner, id, self)

    def discard(self) -> None:
        self._remove()
        del self._folder


@contextmanager
def scratch_space(nbytes: int) -> Iterator[Scratch]:
    """Room for this many bytes. If the block fails, what it wrote is deleted at once."""
    scratch = None
    try:
        # Better to say so now than when most of the work is done.
        if (free := shutil.disk_usage(_root()).free) < nbytes:
            raise _no_room(nbytes, f"only {free / 1e9:.1f} GB is free")
        yield (scratch := Scratch())
    except BaseException as error:
        if scratch is not None:
            scratch.discard()
        if isinstance(error, OSError) and error.errno:
            raise _no_room(nbytes, str(error.strerror)) from error
        raise


def _root() -> Path:
    # napari asks the reader about every file, and declining must not wait for dask.
    import dask.config

    return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).absolute()


def _no_room(nbytes: int, cause: str) -> CqmError:
    size = f"{nbytes / 1e9:.1f} GB of " if nbytes else ""
    return CqmError(
        f"Cannot write {size}scratch files in {_root()}: {cause}. "
        "Point dask's temporary-directory setting at a folder with room."
    )


def lock_folder(folder: Path) -> Any:
    """A lock that marks the folder as in use, and that ends with the process."""
    return locket.lock_file(str(folder / LOCK_FILE), timeout=0, retry_period=0)


def _clear_abandoned(root: Path) -> None:
    for folder in root.glob(f"{_PREFIX}*"):
        with suppress(OSError, locket.LockError):
            is_ours = not hasattr(os, "getuid") or folder.lstat().st_uid == os.getuid()
            # A folder gets files only once it is locked, so a new one is not mistaken for dead.
            if is_ours and any(file.name != LOCK_FILE for file in folder.iterdir()):
                with lock_folder(folder):
                    pass
                shutil.rmtree(folder)


def _remove(path: Path, process: int, held: ExitStack | None = None) -> None:
    # A forked child inherits its parent's objects, but does not own their files.
    if os.getpid() != process:
        return
    if held is not None:
        held.close()
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
