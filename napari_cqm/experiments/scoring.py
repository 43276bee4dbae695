"""Scoring a batch of pairs, scene by scene, here or on a cluster."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from dask.task_spec import Task
from dask.tokenize import tokenize

from napari_cqm import __version__
from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import collect_notes, warn
from napari_cqm.experiments.batch import attempt, run_batch
from napari_cqm.experiments.pairing import REGULAR_PAIRING
from napari_cqm.experiments.resume import (
    ResumeFile,
    SavedScores,
    code_fingerprint,
    cube_fingerprint,
)
from napari_cqm.experiments.scenes import NAMED_VARIABLE, CubeInput
from napari_cqm.io.arrays import is_xarray
from napari_cqm.io.masks import checked_mask
from napari_cqm.io.text.json_values import to_json
from napari_cqm.measures.core.compare import compare
from napari_cqm.measures.core.table import BUILT_IN, find_measure
from napari_cqm.metadata.data_range import RangeOrigin, ValueRange
from napari_cqm.notes import Note, unique_notes
from napari_cqm.preparation.wavelengths import resample
from napari_cqm.progress import current_monitor, use_monitor
from napari_cqm.results.result import Comparison, Result
from napari_cqm.sources import ArraySource
from napari_cqm.sources.cache import fits_in_memory
from napari_cqm.text import without_folders
from napari_cqm.tiling.scheduler import run_graph, serially, stays_in_process
from napari_cqm.values.ranges import range_owner, stated_range, value_range

_NORMALIZED = RangeOrigin.REFLECTANCE, RangeOrigin.SIGNED_FLOATS
#: The kinds of note that record a well-supported guess, and so give no warning.
_QUIET_KINDS = {NAMED_VARIABLE, REGULAR_PAIRING, "shared_range"}


@dataclass(frozen=True)
class Scorer:
    """The settings that every pair of a batch is scored with."""

    #: Empty if a protocol chooses them.
    measures: Sequence[str]
    #: Keywords for `compare`, such as options, mask and maps.
    keywords: Mapping[str, Any] = field(default_factory=dict)
    #: Whether each test is first resampled to its reference's wavelengths.
    resample: bool = False
    #: Whether results keep their maps and cubes. A table of many pairs has no room for them.
    whole_results: bool = False

    def compare(self, reference: Cube, test: Cube, **changes: Any) -> Comparison:
        if self.resample:
            test = resample(test, reference)
        named: dict[str, Any] = {"measures": list(self.measures)} if self.measures else {}
        return compare(reference, test, **{"maps": False, **named, **self.keywords, **changes})

    @cached_property
    def own_measures(self) -> dict[str, Any]:
        """The fingerprint of each measure that is not built in."""
        rows = {name: find_measure(name) for name in self.measures if not _is_built_in(name)}
        return {
            name: code_fingerprint([row.function, row.higher_is_better, row.unit])
            for name, row in rows.items()
        }


@dataclass(frozen=True)
class ScoredPair:
    """One pair's results, or why it has none."""

    scene: str
    #: None if the reference failed.
    method: str | None
    results: Mapping[str, Result] = field(default_factory=dict)
    #: The notes that the user should be warned of.
    warnings: tuple[Note, ...] = ()
    error: Note | None = None
    #: A hash of the cubes and the settings. Empty unless the run can resume.
    key: str = ""

    @property
    def notes(self) -> tuple[Note, ...]:
        """The warnings, and the other notes of every result."""
        others = (note for result in self.results.values() for note in result.notes)
        return _distinct([*self.warnings, *others])

    @property
    def doubts(self) -> tuple[Note, ...]:
        """The notes that a table must show with the pair: its warnings, and any loss of data."""
        return tuple(n for n in self.notes if n in self.warnings or n.kind == "coverage")

    def with_notes(self, warnings: Sequence[Note], quiet: Sequence[Note] = ()) -> "ScoredPair":
        """The pair with more notes, which each of its results carries too."""
        if not (notes := (*warnings, *quiet)):
            return self
        results = {
            name: replace(result, notes=_distinct([*notes, *result.notes]))
            for name, result in self.results.items()
        }
        loud = [note for note in warnings if note.kind not in _QUIET_KINDS]
        return replace(self, results=results, warnings=unique_notes([*loud, *self.warnings]))


@dataclass(frozen=True)
class SceneTask:
    """One reference with each method's test."""

    name: str
    reference: CubeInput
    tests: Mapping[str, CubeInput]
    scorer: Scorer
    #: The scores of earlier runs, by key; None if the run cannot resume.
    saved: Mapping[str, SavedScores] | None = None

    def __call__(self) -> list[ScoredPair]:
        """Score all the pairs in this thread, as other scenes have the other cores."""
        with serially(), use_monitor(lambda *_: None, current_monitor().cancel):
            return list(self.pairs())

    def pairs(self) -> Iterator[ScoredPair]:
        opened = attempt(self._open_reference)
        if opened.value is None:
            yield ScoredPair(self.name, None, error=opened.error)
            return
        reference, key = opened.value
        warnings, quiet = self._split_guesses(opened.warnings, self.reference, reference)
        for method, done in run_batch(lambda each: self._score(each, reference, key), self.tests):
            pair = done.value or ScoredPair(self.name, method, error=done.error)
            yield pair.with_notes(done.warnings).with_notes(warnings, quiet)
            # One pair's maps should be freed before the next pair's are made.
            del pair, done

    def compare(self, reference: Cube, test: Cube, **changes: Any) -> Comparison:
        """Score one of the scene's pairs."""
        mask, given = self.scorer.keywords.get("mask"), self.reference.content
        if mask is not None and is_xarray(given):
            # The cube no longer has the labels that line a mask up.
            changes.setdefault("mask", checked_mask(mask, reference.shape[1:], given))
        return self.scorer.compare(reference, test, **changes)

    def _open_reference(self) -> tuple[Cube, str]:
        """The reference, and the part of the key that the scene's pairs share."""
        cube, key = self.reference.open(), ""
        if self.saved is not None:
            scorer, keywords = self.scorer, dict(self.scorer.keywords)
            if keywords.get("mask") is not None:
                given = self.reference.content if is_xarray(self.reference.content) else None
                keywords["mask"] = checked_mask(keywords["mask"], cube.shape[1:], given)
            measures = scorer.measures, scorer.own_measures
            settings = __version__, measures, keywords, scorer.resample
            key = tokenize(settings, self.name, cube_fingerprint(self.reference, cube))
        # A resumed run may have no need of the values.
        worth_holding = len(self.tests) > 1 and len(self.saved or ()) < len(self.tests)
        return (_in_memory(cube) if worth_holding else cube), key

    def _score(self, method: str, reference: Cube, scene_key: str) -> ScoredPair:
        given = self.tests[method]
        with collect_notes(silently=True) as opening:
            test = given.open()
        key = scene_key and tokenize(scene_key, method, cube_fingerprint(given, test))
        if self.saved and key in self.saved:
            return ScoredPair(self.name, method, *self.saved[key], key=key)
        warnings, quiet = self._split_guesses(opening, given, test)
        for note in warnings:
            warn(note)
        results = self.compare(reference, test)
        if self.scorer.keywords.get("align"):
            quiet.append(_alignment_note(test.name, results))
        kept = results if self.scorer.whole_results else without_maps(results)
        return ScoredPair(self.name, method, kept, key=key).with_notes((), quiet)

    def _split_guesses(
        self, notes: Sequence[Note], given: CubeInput, cube: Cube
    ) -> tuple[list[Note], list[Note]]:
        """The warnings of opening a cube, and the guesses too plain to warn a table's reader of."""
        bands, height, width = cube.shape
        plain = height == width != bands or 2 * bands < min(height, width)
        plain &= given.options.band_axis is None and not self.scorer.whole_results
        quiet = [note for note in notes if plain and note.kind == "band_axis"]
        return [note for note in notes if note not in quiet], quiet


def score_in_order(
    tasks: Iterable[SceneTask], keep: Callable[[ScoredPair], None] | None = None
) -> Iterator[ScoredPair]:
    """Each pair as soon as it is scored. The tiles of a pair run in parallel."""
    for task in tasks:
        yield from map(partial(_finish, task, keep), task.pairs())


def score_scenes(tasks: Sequence[SceneTask], resume: ResumeFile | None = None) -> list[ScoredPair]:
    """All the pairs. Small scenes run in parallel, and large ones in order."""

    def keep(pair: ScoredPair) -> None:
        if resume is not None and pair.method is not None and pair.error is None:
            resume.add(pair.scene, pair.method, pair.key, SavedScores(pair.results, pair.warnings))

    if resume is not None:
        # A measure that changes its own state must have one fingerprint for the whole run.
        _ = [task.scorer.own_measures for task in tasks]
        tasks = [replace(task, saved=dict(resume.saved[task.name])) for task in tasks]
    if not _can_run_in_parallel(tasks):
        return list(score_in_order(tasks, keep))
    token, by_name = uuid.uuid4().hex, {task.name: task for task in tasks}
    keys = [(f"scene-{token}", index) for index in range(len(tasks))]
    graph = {key: Task(key, task) for key, task in zip(keys, tasks, strict=True)}

    def finish(pairs: list[ScoredPair]) -> list[ScoredPair]:
        return [_finish(by_name[pair.scene], keep, pair) for pair in pairs]

    scenes = run_graph(graph, keys, keys, "Scoring the scenes", on_step=finish)
    return [pair for pairs in scenes for pair in pairs]


def share_guessed_ranges(tasks: Sequence[SceneTask]) -> list[SceneTask]:
    """Give references of one type and band count one guess, if they declare no range.

    Otherwise a dark scene would be scored on a smaller range than a bright one.
    """
    if len(tasks) < 2 or tasks[0].scorer.keywords.get("data_range") is not None:
        return list(tasks)
    groups: dict[tuple[Any, int], dict[int, ValueRange]] = defaultdict(dict)
    shared, preloaded_bytes = list(tasks), 0

    def guess(index: int) -> None:
        nonlocal preloaded_bytes
        given = tasks[index].reference
        with collect_notes(silently=True) as warnings:
            cube = given.open()
        if stated_range(range_owner(cube)) is not None:
            return
        preloaded_bytes += cube.source.nbytes
        if fits_in_memory(preloaded_bytes) and stays_in_process():
            cube = _in_memory(cube)
            shared[index] = replace(
                tasks[index], reference=replace(given, preloaded=[(cube, warnings)])
            )
        kind = "float" if cube.dtype.kind == "f" else cube.dtype
        groups[kind, cube.shape[0]][index] = value_range(cube)

    # A reference that fails here is reported when it is scored.
    for index in range(len(tasks)):
        attempt(guess, index)
    for guesses in groups.values():
        normalized = [each for each in guesses.values() if each.origin in _NORMALIZED]
        # One highlight or fill value does not put a set of reflectances on another scale.
        common = max(normalized if 2 * len(normalized) >= len(guesses) else guesses.values())
        for index, own in guesses.items():
            if own.value != common.value:
                problem = (
                    f"{tasks[index].name} is scored on its test set's range, {common.value:g}."
                )
                note = Note(problem, "Set data_range to choose another.", kind="shared_range")
                reference = replace(shared[index].reference, shared_range=common)
                shared[index] = replace(tasks[index], reference=reference.with_notes(note))
    return shared


def without_maps(results: Mapping[str, Result]) -> dict[str, Result]:
    """The results with only the plain values that a table needs and JSON can hold."""
    return {
        name: replace(
            result,
            map=None,
            volume=None,
            reference=None,
            test=None,
            details={key: to_json(result.details[key]) for key in ("valid_voxels", "range_origin")},
            parameters={key: _option_value(value) for key, value in result.parameters.items()},
        )
        for name, result in results.items()
    }


def _distinct(notes: Sequence[str]) -> tuple[Note, ...]:
    """Each note once. A cube repeats the warnings of its opening, but without its folder."""
    repeats = {short for note in notes if (short := without_folders(note)) != note}
    return unique_notes(note for note in notes if note not in repeats)


def _finish(
    task: SceneTask, keep: Callable[[ScoredPair], None] | None, pair: ScoredPair
) -> ScoredPair:
    """Save a pair, and add the notes of its pairing, which a later run may do differently."""
    if keep is not None:
        keep(pair)
    paired = () if pair.method is None else task.tests[pair.method].notes
    return pair.with_notes([*task.reference.notes, *paired])


def _can_run_in_parallel(tasks: Sequence[SceneTask]) -> bool:
    if len(tasks) < 2:
        return False
    first = attempt(replace(tasks[0].reference, preloaded=[]).open).value
    if first is not None and not fits_in_memory(first.source.nbytes):
        return False
    if stays_in_process():
        return True
    # Another process has neither the user's own measures nor their layers and dask graphs.
    scorer = tasks[0].scorer
    inputs = [each for task in tasks for each in (task.reference, *task.tests.values())]
    given = [scorer.keywords.get("mask"), *(each.path or each.content for each in inputs)]
    plain = all(isinstance(each, (Path, np.ndarray, type(None))) for each in given)
    return plain and all(map(_is_built_in, scorer.measures))


def _is_built_in(measure: str) -> bool:
    return any(find_measure(measure) is row for row in BUILT_IN)


def _alignment_note(name: str, results: Comparison) -> Note:
    aligned = next(iter(results.values())).test
    assert aligned is not None
    steps = [step for step in aligned.metadata["history"] if "matrix" in step]
    return Note(f"{name} was aligned. {steps[-1]['description']}", kind="aligned")


def _option_value(value: Any) -> Any:
    is_mask = isinstance(value, np.ndarray) and value.dtype == bool
    return f"{value.sum():,} pixels" if is_mask else to_json(value)


def _in_memory(cube: Cube) -> Cube:
    """The cube with its values read once, if they fit."""
    if not (fits_in_memory(cube.source.nbytes) and stays_in_process()):
        return cube
    if isinstance(cube.source, ArraySource) and cube.source.unchanging:
        return cube
    values = np.array(cube.source.read(), order="C")
    # Nobody else can edit the copy, so its range need be found only once.
    return replace_cube(cube, source=ArraySource(values, editable=False, paths=cube.source.paths))
