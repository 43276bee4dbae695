"""`evaluate`: from the user's folders and arrays to the table."""

import os
import re
import uuid
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from dask.task_spec import Task

from napari_cqm.errors import CqmError, muted, warn
from napari_cqm.experiments import scoring
from napari_cqm.experiments.batch import Batch
from napari_cqm.experiments.evaluation.table import Evaluation
from napari_cqm.experiments.folders import cube_name, distinct_names
from napari_cqm.experiments.pairing import match_names
from napari_cqm.experiments.resume import Journal
from napari_cqm.experiments.scenes import Entry, Reading, Scenes, scenes_of
from napari_cqm.experiments.scoring import SceneTask, Scored, collected_warnings
from napari_cqm.io.wavelengths.lists import given_wavelengths
from napari_cqm.measures.core.compare import requests_for
from napari_cqm.measures.core.protocols import checked_protocol
from napari_cqm.measures.core.run import DataRange
from napari_cqm.text import counted, listed
from napari_cqm.tiling.scheduler import run_graph, stays_in_process
from napari_cqm.typing import PathLike

DEFAULT_MEASURES = "paper"


def evaluate(
    references: Any,
    methods: Any,
    *,
    measures: Iterable[str] | str | None = None,
    protocol: str | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    mask: Any = None,
    data_range: DataRange = None,
    wavelengths: Any = None,
    band_axis: int | None = None,
    scene_axis: int | None = None,
    resume: PathLike | None = None,
) -> Evaluation:
    """Score several methods over several scenes, for a paper's table.

    Scenes are matched by name, where ``scene01_pred`` matches ``scene01``, or in order if they
    have no names. A guess gives a warning. So does a missing or broken file, and the rest go on.

    Parameters
    ----------
    references
        The true scenes: a folder of cubes; a list or dict of cubes, paths, arrays or tensors; or
        a stack with four axes, as an array, a tensor or a file. ``"results.mat:truth"`` names the
        variable of a file, or of each file in a folder.
    methods
        A dict of each method's name to its scenes, given in any of those ways. Or a path or a list
        of paths, each of which is a method.
    measures
        Names or sets as for `compare`. The default is the set ``"paper"``.
    protocol
        A sub-field's way of scoring, such as ``"mst"``, in place of `measures`. See `compare`.
    options, mask, data_range
        As for `compare`. They hold for every pair.
    wavelengths, band_axis
        As for `open_cube`. They hold for every scene.
    scene_axis
        The axis of a stack that holds the scenes. By default it is the first, or the last for a
        shape such as (256, 256, 28, 10).
    resume
        A file that keeps each score as it is found. A later run with this file scores only the
        pairs that are new, or whose cubes or settings have changed.

    Returns
    -------
    Evaluation
        The scores, with their statistics and exports.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> truth = np.full((3, 4, 16, 16), 0.5)
    >>> methods = {"ours": truth + 0.125, "baseline": truth + 0.25}
    >>> cqm.evaluate(truth, methods, measures="mae").summary()["mae"].to_dict()
    {'ours': 0.125, 'baseline': 0.25}
    """
    keywords = {"options": options, "mask": mask, "data_range": data_range}
    if protocol is not None:
        batch = Batch([], keywords | {"protocol": checked_protocol(protocol, measures is not None)})
    else:
        requests = requests_for(DEFAULT_MEASURES if measures is None else measures, options)
        for measure, chosen in requests.values():
            measure.checked(chosen)
        batch = Batch(list(requests), keywords)
    how = Reading(
        False, scene_axis, band_axis=band_axis, wavelengths=given_wavelengths(wavelengths)
    )
    table = run_evaluation(references, methods, batch, replace(how, is_reference=True), how, resume)
    for message in (*table.problems, *table.notes):
        warn(message)
    return table


def run_evaluation(
    references: Any,
    methods: Any,
    batch: Batch,
    reference_reading: Reading,
    test_reading: Reading,
    resume: PathLike | None = None,
) -> Evaluation:
    """`evaluate` with checked settings. Its warnings are only in the table."""
    methods = named_methods(methods)
    problems: list[str] = []
    tests: dict[str, dict[str, Entry]] = defaultdict(dict)
    with collected_warnings() as said:
        scenes = scenes_of(references, reference_reading, "the references")
    warnings = defaultdict(set, {message: {"the references"} for message in said})
    for method, given in methods.items():
        try:
            with collected_warnings() as said:
                own = scenes_of(given, test_reading, method)
                for scene, entry in _paired(scenes, own, method, problems).items():
                    tests[scene][method] = entry
        except CqmError as error:
            problems.append(f"{method} is left out: {error}")
        for message in said:
            warnings[message].add(method)
    journal = None if resume is None else Journal(resume)
    tasks = [
        SceneTask(name, entry, tests[name], batch, dict(journal.known[name]) if journal else None)
        for name, entry in scenes.entries.items()
        if tests[name]
    ]
    pairs = _score(tasks, journal)
    for pair in pairs:
        if pair.error is not None:
            subject = f"{pair.scene} by {pair.method}" if pair.method else pair.scene
            problems.append(f"{subject} is left out: {pair.error}")
        for message in pair.warnings:
            warnings[message].add(str(pair.method))
    if not any(pair.results for pair in pairs):
        raise CqmError(f"Nothing could be scored. {' '.join(problems[:3])}")
    notes = scoring.without_repeats(warnings, {*scenes.entries, *methods})
    return Evaluation(tasks, list(methods), pairs, problems, notes)


def named_methods(methods: Any) -> dict[str, Any]:
    if isinstance(methods, Mapping):
        named = {str(name): scenes for name, scenes in methods.items()}
    elif getattr(methods, "ndim", None) == 4:
        named = {"test": methods}
    else:
        paths = methods if isinstance(methods, (list, tuple)) else [methods]
        if not all(isinstance(path, (str, os.PathLike)) for path in paths):
            raise CqmError("Give the methods by name, as in {'ours': scenes, 'baseline': scenes}.")
        named = dict(zip(method_names(list(map(os.fsdecode, paths))), paths, strict=True))
    if not named:
        raise CqmError("Give at least one method.")
    return named


def method_names(paths: Sequence[str]) -> list[str]:
    """Each path's name, or its folder's if all have one name, as in mst/results.mat."""
    files = [re.sub(r"(\.\w+):\w+$", r"\1", path) for path in paths]
    if len(set(files)) == 1 < len(set(paths)):
        return [path.rpartition(":")[2] for path in paths]
    while len(set(map(cube_name, files))) == 1 < len(set(files)):
        above = [str(Path(file).absolute().parent) for file in files]
        if len(set(above)) == 1 or above == files:
            break
        files = above
    return distinct_names(files)


def _paired(scenes: Scenes, own: Scenes, method: str, problems: list[str]) -> dict[str, Entry]:
    """The method's entry for each scene that it has. What is amiss is added to `problems`."""
    ours, theirs = list(scenes.entries), list(own.entries)
    found = match_names(ours, theirs)
    both_listed = scenes.ordered and own.ordered and len(ours) == len(theirs)
    if not (scenes.named and own.named) or (both_listed and not found.names):
        if len(ours) != len(theirs):
            raise CqmError(
                f"it has {counted(len(theirs), 'scene')} and the references have {len(ours)}, "
                "with no names to match them by. Give both as folders or dicts."
            )
        found.names = dict(zip(ours, theirs, strict=True))
        if (scenes.named or own.named) and len(ours) > 1:
            warn(f"The scenes of {method} were paired by their order: {found.examples(ours)}.")
        return {scene: own.entries[name] for scene, name in found.names.items()}
    if not found.names and not found.ambiguous:
        raise CqmError(
            f"none of its names ({listed(theirs, 3)}) matches a reference's ({listed(ours, 3)}). "
            "Rename the files."
        )
    if found.guessed:
        warn(f"The scenes of {method} were paired by like names: {found.examples(found.guessed)}.")
    for scene, names in found.ambiguous.items():
        problems.append(f"{method} has no clear match for {scene}: {listed(names)}. Rename them.")
    if missing := [each for each in ours if each not in found.names | found.ambiguous]:
        problems.append(f"{method} has nothing for {listed(missing)}.")
    used = {*found.names.values()}.union(*found.ambiguous.values())
    if extra := [name for name in theirs if name not in used]:
        warn(f"{method} also has {listed(extra)}, which no reference was paired with.")
    return {scene: own.entries[name] for scene, name in found.names.items()}


def _score(tasks: list[SceneTask], journal: Journal | None) -> list[Scored]:
    def keep(pairs: Iterable[Scored]) -> list[Scored]:
        kept = []
        for pair in pairs:
            kept.append(pair)
            if journal is not None:
                journal.add(pair)
        return kept

    if not _run_side_by_side(tasks):
        return [pair for task in tasks for pair in keep(task.scored())]
    token = uuid.uuid4().hex
    keys = [(f"scene-{token}", index) for index in range(len(tasks))]
    graph = {key: Task(key, task) for key, task in zip(keys, tasks, strict=True)}
    scenes = run_graph(graph, keys, keys, "Scoring the scenes", on_step=keep)
    return [pair for pairs in scenes for pair in pairs]


def _run_side_by_side(tasks: list[SceneTask]) -> bool:
    """Small scenes are a task each. Large ones take turns, and their tiles run in parallel."""
    if len(tasks) < 2:
        return False
    with suppress(CqmError), muted():
        if tasks[0].reference.open("").source.nbytes > scoring.HELD_BYTES:
            return False
    if stays_in_process():
        return True
    # Another process has neither the user's own measures nor their layers and dask graphs.
    batch = tasks[0].batch
    entries = [entry for task in tasks for entry in (task.reference, *task.tests.values())]
    given = [batch.keywords.get("mask"), *(entry.path or entry.content for entry in entries)]
    plain = all(isinstance(each, (Path, np.ndarray, type(None))) for each in given)
    return plain and all(map(scoring.is_built_in, batch.measures))
