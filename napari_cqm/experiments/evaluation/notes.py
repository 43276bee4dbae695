"""Gathering the notes of many pairs, so that each cause is told once for each method."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from napari_cqm.experiments.folders import cube_name
from napari_cqm.experiments.scoring import SceneTask, ScoredPair
from napari_cqm.notes import Note
from napari_cqm.text import count_of, list_of


class GatheredNote(NamedTuple):
    note: Note
    #: The methods that it concerns.
    methods: tuple[str, ...]
    is_warning: bool


class _Occurrence(NamedTuple):
    method: str
    note: Note
    #: The problem without the pair's names, so only its numbers can differ from another pair's.
    anonymous: str


def gather_notes(
    pairs: Iterable[ScoredPair], tasks: Mapping[tuple[str, str], SceneTask]
) -> list[GatheredNote]:
    """One note for each kind and method. Methods share it only if their numbers are the same."""
    methods = {method for _, method in tasks}
    kinds: dict[tuple[object, ...], dict[str, list[_Occurrence]]] = defaultdict(dict)
    for pair in pairs:
        if pair.method is None or not pair.notes:
            continue
        names = _names_in(tasks[pair.scene, pair.method], pair.method, methods)
        doubts = pair.doubts
        seen: Counter[tuple[object, ...]] = Counter()
        for note in pair.notes:
            problem, advice = names.sub("", note.problem), names.sub("", note.advice)
            kind = note.kind, problem if note.kind == "other" else advice, note in doubts
            seen[kind] += 1
            named = (
                note.about(f"{pair.scene} by {pair.method}") if problem == note.problem else note
            )
            found = _Occurrence(pair.method, named, problem)
            kinds[*kind, seen[kind]].setdefault(pair.method, []).append(found)
    gathered = []
    for (_, _, is_warning, _), by_method in kinds.items():
        alike: dict[frozenset[str], list[_Occurrence]] = defaultdict(list)
        for occurrences in by_method.values():
            alike[frozenset(each.anonymous for each in occurrences)] += occurrences
        gathered += [_merge(each, bool(is_warning)) for each in alike.values()]
    return gathered


def _names_in(task: SceneTask, method: str, methods: Iterable[str]) -> re.Pattern[str]:
    """A pattern for whatever a message may call the pair's cubes."""
    inputs = task.reference, task.tests[method]
    paths = [str(each.path) for each in inputs if each.path]
    names = {task.name, *methods, *paths, *map(cube_name, paths)}
    names |= {each.name or "" for each in inputs} | {Path(path).name for path in paths}
    # A name that is only a number could not be told from a measurement.
    words = sorted((name for name in names if re.search(r"[^\d.]", name)), key=len, reverse=True)
    return re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, words))})(?!\w)")


def _merge(occurrences: Sequence[_Occurrence], is_warning: bool) -> GatheredNote:
    first, *others = occurrences
    methods, note = tuple(dict.fromkeys(each.method for each in occurrences)), first.note
    if any(each.note != note for each in others):
        same = all(each.anonymous == first.anonymous for each in others)
        more = (
            f"{'The same applies' if same else 'With other values, this applies'} to "
            f"{count_of(len(others), 'more pair')} "
            f"({'methods' if methods[1:] else 'method'}: {list_of(methods)})."
        )
        problem = f"{note.problem.removesuffix('.')}. {more}"
        advice = note.advice[:1].upper() + note.advice[1:]
        note = Note(problem, advice, kind=note.kind, argument=note.argument, value=note.value)
    return GatheredNote(note, methods, is_warning)
