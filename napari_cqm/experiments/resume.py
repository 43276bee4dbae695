"""The resume file of an evaluation, and the fingerprints that tell when a saved score is stale."""

import dis
import hashlib
import importlib
import inspect
import json
import sys
import sysconfig
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from dask.tokenize import tokenize

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.experiments.scenes import CubeInput
from napari_cqm.io.files.paths import as_path, reading
from napari_cqm.notes import Note, as_note
from napari_cqm.results.result import Result
from napari_cqm.sources import Array, Region
from napari_cqm.tiling import map_tiles
from napari_cqm.typing import PathLike

FORMAT, VERSION = "napari-cqm evaluation", 1
_REQUIRED = (
    "name",
    "title",
    "score",
    "higher_is_better",
    "unit",
    "details",
    "parameters",
    "convention",
)
#: Older files lack these.
_OPTIONAL = "best", "meaning", "coverage"


class SavedScores(NamedTuple):
    """One pair's line in the file."""

    results: Mapping[str, Result]
    warnings: tuple[Note, ...]


class ResumeFile:
    """JSON lines, which are only appended to."""

    def __init__(self, path: PathLike) -> None:
        self._path = as_path(path)
        #: The scores so far, by scene and key.
        self.saved: dict[str, dict[str, SavedScores]] = defaultdict(dict)
        with reading(self._path):
            lines = self._path.read_bytes().splitlines() if self._path.exists() else []
        if not lines:
            self._write(json.dumps({"format": FORMAT, "version": VERSION}))
            return
        self._check(lines[0])
        # A read-only file should fail now, not after the first scene.
        self._write("")
        for line in lines[1:]:
            # The pair of a truncated line is scored again.
            with suppress(ValueError, KeyError, TypeError):
                record = json.loads(line)
                self.saved[record["scene"]][record["key"]] = _read_scores(record)

    def add(self, scene: str, method: str, key: str, scores: SavedScores) -> None:
        if key not in self.saved[scene]:
            record = {"key": key, "scene": scene, "method": method, **_scores_record(scores)}
            self._write("\n" + json.dumps(record, default=str))

    def _check(self, first_line: bytes) -> None:
        version = None
        with suppress(ValueError, KeyError, TypeError):
            header = json.loads(first_line)
            version = header["version"] if header["format"] == FORMAT else None
        if version is None:
            raise CqmError(f"{self._path} is not an evaluation to resume. Choose another name.")
        if version != VERSION:
            raise CqmError(f"{self._path} is from a later napari-cqm. Update, or use a new file.")

    def _write(self, text: str) -> None:
        try:
            with self._path.open("ab") as file:
                file.write(text.encode())
        except OSError as error:
            raise CqmError(f"Cannot write {self._path}: {error.strerror}.") from error


def _scores_record(scores: SavedScores) -> dict[str, Any]:
    results = {
        name: {key: getattr(result, key) for key in (*_REQUIRED, *_OPTIONAL)}
        | {"per_band": None if result.per_band is None else result.per_band.tolist()}
        | {"notes": result.notes}
        for name, result in scores.results.items()
    }
    notes = [*scores.warnings, *(n for each in scores.results.values() for n in each.notes)]
    parts = {note: vars(as_note(note)) for note in notes}
    return {"warnings": scores.warnings, "results": results, "note_parts": parts}


def _read_scores(record: dict[str, Any]) -> SavedScores:
    def notes(texts: list[str]) -> tuple[Note, ...]:
        parts = record.get("note_parts", {})
        return tuple(Note(**parts[text]) if text in parts else Note(text) for text in texts)

    results = {
        name: Result(
            **{key: saved[key] for key in _REQUIRED},
            **{key: saved[key] for key in _OPTIONAL if key in saved},
            per_band=None if saved["per_band"] is None else np.array(saved["per_band"], float),
            notes=notes(saved.get("notes", [])),
        )
        for name, saved in record["results"].items()
    }
    return SavedScores(results, notes(record["warnings"]))


def cube_fingerprint(given: CubeInput, cube: Cube) -> list[Any]:
    """A file is known by its size and times, and any other cube by its values."""
    facts: list[Any] = [cube.shape, str(cube.dtype), cube.wavelengths, cube.good_bands, cube.rgb]
    facts += [cube.data_range, cube.guessed_range, cube.nodata]
    if given.path is None:
        tiles = map_tiles(_digest, [cube.source], title=f"Checking {cube.name}")
        return [*facts, [digest for _, digest in tiles]]
    paths = {given.path, *cube.source.paths}
    files = sorted(paths.union(*(path.rglob("*") for path in paths if path.is_dir())))
    return [*facts, vars(given.options), given.place, list(map(_stamp, files))]


def _stamp(file: Path) -> tuple[str, int, int, int]:
    status = file.stat()
    # A copy can keep the modification time, but not the status change time.
    return str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _digest(region: Region, padded: Region, values: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()


def code_fingerprint(function: Any) -> str:
    """A hash of a user's function, and of the functions, classes and values that it refers to.

    An installed library counts by its version. Files that the code reads are not noticed.
    """
    seen: dict[tuple[int, frozenset[str]], Any] = {}

    def describe(value: Any, names: frozenset[str]) -> Any:
        """`names` are the attributes that the calling code mentions."""
        if value is None or isinstance(value, (str, bytes, int, float, np.ndarray, np.generic)):
            return value
        key = id(value), frozenset() if isinstance(value, FunctionType) else names
        if key in seen:
            return "seen"
        # Keeping the value keeps its id from being reused.
        seen[key] = value
        label, parts, names = _parts_of(value, names)
        return label, [describe(part, names) for part in parts]

    try:
        return str(tokenize(describe(function, frozenset())))
    except RecursionError:
        # What cannot be fingerprinted is always scored again.
        return uuid.uuid4().hex


def _parts_of(value: Any, names: frozenset[str]) -> tuple[Any, list[Any], frozenset[str]]:
    """What identifies an object, the objects that it depends on, and the names to look up."""
    if isinstance(value, (list, tuple)):
        return "sequence", list(value), names
    if isinstance(value, (set, frozenset)):
        return "set", sorted(value, key=repr), names
    if isinstance(value, Mapping):
        return "mapping", list(value.items()), names
    if isinstance(value, partial):
        return "partial", [value.func, value.args, value.keywords], names
    if isinstance(value, MethodType):
        return "method", [value.__func__, value.__self__], names
    if isinstance(value, property):
        return "property", [value.fget], names
    if isinstance(value, CodeType):
        return (value.co_code, value.co_names), list(value.co_consts), names
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, (ModuleType, type)):
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__
        if version := _library_version(module):
            return (value.__name__, version), [], names
        if isinstance(value, ModuleType):
            return module, [vars(value).get(name) for name in sorted(names)], names
        members = [each for key, each in vars(value).items() if key[:2] != "__" or callable(each)]
        return value.__qualname__, [*value.__bases__, *members], names
    # A cached or compiled function, or a static method.
    if (wrapped := getattr(value, "__wrapped__", None)) is not None:
        return type(value).__name__, [wrapped], names
    if not _library_version(type(value).__module__) and hasattr(value, "__dict__"):
        return "instance", [type(value), vars(value)], names
    return tokenize(value), [], names


def _function_parts(function: FunctionType) -> tuple[Any, list[Any], frozenset[str]]:
    codes = list(_nested_code(function.__code__))
    names = frozenset(name for code in codes for name in code.co_names)
    parts: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            parts.append(cell.cell_contents)
    if version := _library_version(function.__globals__.get("__name__", "")):
        # A library's decorator holds the user's function in its closure.
        inner = [part for part in parts if inspect.isfunction(part)]
        return (function.__qualname__, version, function.__code__.co_code), inner, names
    parts += [function.__code__, *(function.__globals__.get(name) for name in sorted(names))]
    steps = (step for code in codes for step in dis.get_instructions(code))
    package = function.__globals__.get("__package__")
    for module in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
        for spelling in (module, f".{module}"):
            with suppress(Exception):
                parts.append(importlib.import_module(spelling, package))
    return function.__qualname__, parts, names


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def _library_version(module: str) -> str | None:
    """The version of the installed library that a module belongs to; None for a user's code."""
    name = str(module).partition(".")[0]
    package = sys.modules.get(name)
    file = Path(getattr(package, "__file__", None) or "")
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    standard = name in sys.stdlib_module_names and (
        not file.name or file.is_relative_to(sysconfig.get_path("stdlib"))
    )
    if standard or name == "napari_cqm":
        return "built in"
    # Without a version, only its code can show that an installed package has changed.
    version = getattr(package, "__version__", None)
    return str(version) if installed and version else None
