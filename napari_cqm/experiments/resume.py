"""The file that lets an interrupted evaluation resume: JSON lines, which are only added to."""

import json
from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.experiments.scoring import Scored
from napari_cqm.io.files.paths import as_path, reading
from napari_cqm.results.result import Result
from napari_cqm.typing import PathLike

FORMAT, VERSION = "napari-cqm evaluation", 1
_OPTIONAL = "best", "meaning"
_KEPT = (
    "name",
    "title",
    "score",
    "higher_is_better",
    "unit",
    "details",
    "parameters",
    "convention",
)


class Journal:
    def __init__(self, path: PathLike) -> None:
        self._path = as_path(path)
        #: The pairs that are scored, by scene and key.
        self.known: dict[str, dict[str, Scored]] = defaultdict(dict)
        with reading(self._path):
            lines = self._path.read_bytes().splitlines() if self._path.exists() else []
        if not lines:
            self._write(json.dumps({"format": FORMAT, "version": VERSION}))
            return
        self._check(lines[0])
        # Finding out now that the file cannot be written saves the work of a scene.
        self._write("")
        for line in lines[1:]:
            # A line that an interruption cut short is scored again.
            with suppress(ValueError, KeyError, TypeError):
                scored = _scored(json.loads(line))
                self.known[scored.scene][scored.key] = scored

    def add(self, scored: Scored) -> None:
        if scored.error is None and scored.key not in self.known[scored.scene]:
            self._write("\n" + json.dumps(_record(scored)))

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


def _record(scored: Scored) -> dict[str, Any]:
    results = {
        name: {key: getattr(result, key) for key in (*_KEPT, *_OPTIONAL)}
        | {"per_band": None if result.per_band is None else result.per_band.tolist()}
        for name, result in scored.results.items()
    }
    pair = {"key": scored.key, "scene": scored.scene, "method": scored.method}
    return pair | {"warnings": scored.warnings, "results": results}


def _scored(record: dict[str, Any]) -> Scored:
    results = {
        name: Result(
            **{key: kept[key] for key in _KEPT},
            **{key: kept[key] for key in _OPTIONAL if key in kept},
            per_band=None if kept["per_band"] is None else np.array(kept["per_band"], float),
        )
        for name, kept in record["results"].items()
    }
    warnings = tuple(record["warnings"])
    return Scored(record["scene"], record["method"], results, warnings, key=record["key"])
