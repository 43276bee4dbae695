"""Scoring one scene for all its methods. That is one task, here or on a cluster."""

import hashlib
import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from dask.tokenize import tokenize

from napari_cqm import __version__
from napari_cqm.cube import Cube, replaced
from napari_cqm.errors import CqmError
from napari_cqm.experiments.batch import Batch
from napari_cqm.experiments.scenes import Entry
from napari_cqm.io.masks import checked_mask
from napari_cqm.measures.core.table import BUILT_IN, find_measure
from napari_cqm.progress import Cancelled, current_monitor, monitored
from napari_cqm.results.result import Comparison, Result, cautions
from napari_cqm.sources import Array, ArraySource, Region
from napari_cqm.tiling import map_tiles
from napari_cqm.tiling.scheduler import serially, stays_in_process

#: A reference up to this size is read once, and held for all the methods.
HELD_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Scored:
    """What is kept of one pair."""

    scene: str
    #: None if it is the reference that failed.
    method: str | None
    #: Without cubes or maps. Empty if the pair failed.
    results: Mapping[str, Result] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    error: str | None = None
    #: Changes with the cubes and the settings. Empty unless the run can resume.
    key: str = ""


@dataclass(frozen=True)
class SceneTask:
    name: str
    reference: Entry
    tests: Mapping[str, Entry]
    batch: Batch
    #: What earlier runs found for this scene, by key; None if the run cannot resume.
    known: Mapping[str, Scored] | None = None

    def __call__(self) -> list[Scored]:
        """Score all the pairs in this thread, as other scenes have the other cores."""
        with serially(), monitored(lambda *_: None, current_monitor().cancel):
            return list(self.scored())

    def scored(self) -> Iterator[Scored]:
        try:
            with collected_warnings() as opening:
                reference = self.reference.open(self.name)
            shared = "" if self.known is None else self._shared_key(reference)
        except Exception as error:
            yield Scored(self.name, None, error=_explained(error))
            return
        held = None
        for method, entry in self.tests.items():
            failing: str | None = method
            try:
                with collected_warnings() as said:
                    test = entry.open(f"{self.name} by {method}")
                    key = shared and tokenize(shared, method, _fingerprint(entry, test))
                    if self.known and key in self.known:
                        scored = self.known[key]
                    else:
                        failing = None
                        held = held or _held(reference)
                        failing = method
                        results = self.batch.compare(held, test, maps=False)
                        said += [f"{test.name}. {note}" for note in cautions(results)]
                        kept = summarized(results)
                        scored = Scored(self.name, method, kept, (*opening, *said), key=key)
            except Exception as error:
                scored = Scored(self.name, failing, error=_explained(error))
            yield scored
            if scored.method is None:
                return

    def _shared_key(self, reference: Cube) -> str:
        keywords = dict(self.batch.keywords)
        if keywords.get("mask") is not None:
            keywords["mask"] = checked_mask(keywords["mask"], reference.shape[1:])
        measures = [(name, _own_code(name)) for name in self.batch.measures]
        settings = __version__, measures, keywords, self.batch.resample
        return str(tokenize(settings, self.name, _fingerprint(self.reference, reference)))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    outer, said = current_monitor(), list[str]()
    with monitored(outer.report, outer.cancel, lambda message: said.append(str(message))):
        yield said


def without_repeats(warnings: Mapping[str, set[str]], names: set[str]) -> list[str]:
    """One of each kind of warning. `warnings` has the methods that each message came from."""
    longest_first = sorted(map(re.escape, names), key=len, reverse=True)
    particulars = re.compile(rf"\S*[/\\]\S*|(?<!\w)({'|'.join(longest_first)})(?!\w)|[\d.,]+")
    kinds: dict[str, list[str]] = {}
    for message in warnings:
        kinds.setdefault(particulars.sub("", message), []).append(message)
    return [
        f"{first} The like holds for {len(others)} more, with "
        f"{', '.join(sorted(set().union(*(warnings[message] for message in others))))}."
        if others
        else first
        for first, *others in kinds.values()
    ]


def summarized(results: Comparison) -> dict[str, Result]:
    """The results with only the plain values that a table needs and a journal can hold."""
    return {
        name: Result(
            result.name,
            result.title,
            result.score,
            result.higher_is_better,
            result.unit,
            per_band=result.per_band,
            details={key: _plain(result.details[key]) for key in ("valid_voxels", "range_origin")},
            parameters={key: _plain(value) for key, value in result.parameters.items()},
            convention=result.convention,
            best=result.best,
            meaning=result.meaning,
        )
        for name, result in results.items()
    }


def is_built_in(measure: str) -> bool:
    return any(find_measure(measure) is row for row in BUILT_IN)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return f"{value.sum():,} pixels"
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    if isinstance(value, (list, tuple)):
        return list(map(_plain, value))
    return value if value is None or isinstance(value, (str, int, float)) else str(value)


def _explained(error: Exception) -> str:
    if isinstance(error, Cancelled):
        raise error
    return str(error) if isinstance(error, CqmError) else f"{type(error).__name__}: {error}."


def _held(cube: Cube) -> Cube:
    if cube.source.nbytes > HELD_BYTES or not stays_in_process():
        return cube
    values = np.array(cube.source.read(), order="C")
    # The copy is ours alone, so its range need be found only once.
    return replaced(cube, source=ArraySource(values, editable=False))


def _fingerprint(entry: Entry, cube: Cube) -> list[Any]:
    """Files are known by their sizes and times, and other cubes by their values."""
    facts: list[Any] = [cube.shape, str(cube.dtype), cube.wavelengths, cube.good_bands, cube.rgb]
    facts += [cube.data_range, cube.nodata]
    if entry.path is None:
        tiles = map_tiles(_digest, [cube.source], title=f"Checking {cube.name}")
        return [*facts, [digest for _, digest in tiles]]
    paths = {entry.path, *cube.source.paths}
    files = sorted(paths.union(*(path.rglob("*") for path in paths if path.is_dir())))
    return [*facts, vars(entry.reading), entry.variable, entry.place, list(map(_stamp, files))]


def _stamp(file: Path) -> tuple[str, int, int, int]:
    status = file.stat()
    # A copy can keep the time of the last write, but not that of the last change of status.
    return str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _digest(wanted: Region, given: Region, values: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()


def _own_code(measure: str) -> Any:
    """What tells a user's measure from an earlier one of the same name."""
    if is_built_in(measure):
        return None
    row, source = find_measure(measure), None
    with suppress(OSError, TypeError):
        source = inspect.getsource(row.function)
    return row.function, row.higher_is_better, source
