"""Path checks, and turning read failures into `CqmError`."""

import os
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeGuard

from napari_cqm.errors import CqmError
from napari_cqm.notes import Note
from napari_cqm.progress import Cancelled
from napari_cqm.typing import PathLike


class NotACubeError(CqmError):
    """The file may be valid, but holds no cube. napari's reader declines such files."""


def is_path(thing: Any) -> TypeGuard[PathLike]:
    return isinstance(thing, (str, os.PathLike))


def as_path(path: Any) -> Path:
    """An absolute path, which stays valid in other working directories and processes."""
    try:
        text = os.fsdecode(path)
    except TypeError:
        raise CqmError(f"Expected the path of a file, not a {type(path).__name__}.") from None
    if not text or "\0" in text:
        raise CqmError(f"{text!r} is not the path of a file.")
    if "://" in text:
        raise CqmError(f"{text} is a web address. Only files on a disk can be used.")
    return Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 - pathlib raises on "~x"


def check_readable(path: Path) -> None:
    """Refuse what is missing, empty, or neither a file nor a folder."""
    with reading(path):
        if not path.exists():
            raise CqmError(f"{path} does not exist.")
        if path.is_dir():
            return
        if not path.is_file():
            raise CqmError(f"{path} is not an ordinary file.")
        if not path.stat().st_size:
            raise CqmError(f"{path} is empty. Copy or export it again.")


def fold_case(name: str) -> str:
    """Normalize a name as a case-insensitive file system does."""
    return unicodedata.normalize("NFC", name).casefold()


def same_name(one: Path, other: Path) -> bool:
    """Whether two paths name one directory entry, also on a case-insensitive file system."""
    if str(one) == str(other):
        return True
    alike = fold_case(str(one)) == fold_case(str(other))
    return alike and one.exists() and other.exists() and one.samefile(other)


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


@contextmanager
def reading(path: Path, kind: str = "") -> Iterator[None]:
    """Turn whatever a decoder raises on a bad file into a `CqmError` that names the file."""
    try:
        yield
    except (CqmError, Cancelled, Warning):
        raise
    except MemoryError as error:
        raise CqmError(f"There is not enough memory to read {path}.") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno and error.errno > 0:
            raise CqmError(f"Cannot read {path}: {os.strerror(error.errno)}.") from error
        cause = str(error).strip().rstrip(".")[:300] or type(error).__name__
        problem = f"Cannot read {path}{f' as {kind}' if kind else ''}: {cause}."
        if isinstance(error, (NotImplementedError, ImportError)):
            advice = "It uses a feature that is not supported; save it in another way."
            raise CqmError(Note(problem, advice, kind="unsupported")) from error
        advice = "It may be damaged or truncated; copy or export it again."
        raise CqmError(Note(problem, advice, kind="unreadable")) from error
