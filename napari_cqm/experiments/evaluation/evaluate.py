"""Scoring several methods over a test set."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from napari_cqm.errors import CqmError, warn
from napari_cqm.experiments.batch import run_batch
from napari_cqm.experiments.evaluation.table import Evaluation
from napari_cqm.experiments.folders import cube_name, distinct_names
from napari_cqm.experiments.pairing import REGULAR_PAIRING, UNCERTAIN_PAIRING, match_names, words_of
from napari_cqm.experiments.resume import ResumeFile
from napari_cqm.experiments.scenes import CubeInput, OpenOptions, Scenes, list_scenes
from napari_cqm.experiments.scoring import SceneTask, Scorer, score_scenes, share_guessed_ranges
from napari_cqm.io.wavelengths.lists import given_wavelengths
from napari_cqm.measures.core.compare import requests_for
from napari_cqm.measures.core.protocols import checked_protocol
from napari_cqm.measures.core.run import DataRange
from napari_cqm.notes import Note
from napari_cqm.text import count_of, list_of
from napari_cqm.typing import CubeLike, MaskLike, PathLike

DEFAULT_MEASURES = "paper"

#: A folder or a stack, or cubes in a list or by name.
ScenesLike: TypeAlias = CubeLike | Iterable[CubeLike] | Mapping[Any, CubeLike]
MethodsLike: TypeAlias = Mapping[Any, ScenesLike] | Sequence[PathLike] | CubeLike


def evaluate(
    references: ScenesLike,
    methods: MethodsLike,
    *,
    measures: Iterable[str] | str | None = None,
    protocol: str | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    wavelengths: ArrayLike | PathLike | None = None,
    band_axis: int | None = None,
    scene_axis: int | None = None,
    resume: PathLike | None = None,
    align: bool = False,
) -> Evaluation:
    """Score several methods over several scenes, for a paper's table.

    Scenes are matched by name, where ``scene01_pred`` matches ``scene01``, or in order if they
    have no names. A missing or broken file gives a warning, and the other pairs are still scored.

    Parameters
    ----------
    references
        The ground truth: a folder of cubes; a list or dict of cubes, paths, arrays or tensors; or
        a stack with four axes, as an array, a tensor or a file. ``"results.mat:truth"`` names the
        variable of a file, or of each file in a folder.
    methods
        A dict of each method's name to its scenes, given in any of those ways. Or a path or a list
        of paths, each of which is a method.
    measures
        Names or sets as for `compare`. The default is the set ``"paper"``.
    protocol
        A benchmark's way of scoring, such as ``"mst"``, in place of `measures`. See `compare`.
    options, mask, data_range, align
        As for `compare`. They apply to every pair.
    wavelengths, band_axis
        As for `open_cube`. They apply to every scene. For an (N, C, H, W) stack, `band_axis` may
        be 0 or 1.
    scene_axis
        The axis of a stack that holds the scenes. By default it is the first, or the last for a
        shape such as (256, 256, 28, 10).
    resume
        A file in which each score is saved at once. A later run with this file scores only the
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
    keywords = {"options": options, "mask": mask, "data_range": data_range, "align": align}
    if protocol is not None:
        keywords["protocol"] = checked_protocol(protocol, measures is not None)
        scorer = Scorer([], keywords)
    else:
        requests = requests_for(DEFAULT_MEASURES if measures is None else measures, options)
        for measure, chosen in requests.values():
            measure.checked(chosen)
        scorer = Scorer(list(requests), keywords)
    opening = OpenOptions(
        scene_axis=scene_axis, band_axis=band_axis, wavelengths=given_wavelengths(wavelengths)
    )
    named = _name_methods(methods)
    tasks, problems = plan_scenes(
        references, named, scorer, replace(opening, is_reference=True), opening
    )
    table = run_evaluation(tasks, list(named), problems, resume)
    table.inputs += [wavelengths, resume]
    for message in (*table.problems, *table.warnings):
        warn(message)
    return table


def plan_scenes(
    references: ScenesLike,
    methods: Mapping[str, ScenesLike],
    scorer: Scorer,
    reference_options: OpenOptions,
    test_options: OpenOptions,
) -> tuple[list[SceneTask], list[Note]]:
    """A task for each scene that some method has, and why any tests are in none."""
    scenes = list_scenes(references, reference_options, "the references")
    problems: list[Note] = []
    tests: dict[str, dict[str, CubeInput]] = defaultdict(dict)

    def pair(method: str) -> dict[str, CubeInput]:
        own = list_scenes(methods[method], test_options, method)
        return _pair_scenes(scenes, own, method, problems)

    for method, paired in run_batch(pair, methods):
        if paired.error is not None:
            problems.append(paired.error.about(f"{method} is left out"))
        for scene, test in (paired.value or {}).items():
            tests[scene][method] = replace(test, name=f"{_cube_label(scene)} by {method}")
    tasks = [
        SceneTask(name, replace(reference, name=_cube_label(name)), tests[name], scorer)
        for name, reference in scenes.inputs.items()
        if tests[name]
    ]
    return share_guessed_ranges(tasks), problems


def _cube_label(scene: str) -> str:
    """A bare number would not read as a name in a message."""
    return f"scene {scene}" if scene.isdecimal() else scene


def run_evaluation(
    tasks: Sequence[SceneTask],
    methods: Sequence[str],
    problems: Sequence[Note],
    resume: PathLike | None = None,
) -> Evaluation:
    """Score the tasks. Warnings are not issued, but kept in the result."""
    pairs = score_scenes(tasks, None if resume is None else ResumeFile(resume))
    problems = list(problems)
    for pair in pairs:
        if pair.error is not None:
            subject = f"{pair.scene} by {pair.method}" if pair.method else pair.scene
            problems.append(pair.error.about(f"{subject} is left out"))
    if not any(pair.results for pair in pairs):
        message = f"Nothing could be scored. {' '.join(problems[:3])}"
        raise CqmError(Note(message, argument=problems[0].argument if problems else None))
    return Evaluation(tasks, methods, pairs, problems)


def _name_methods(methods: Any) -> dict[str, Any]:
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


def _pair_scenes(
    scenes: Scenes, own: Scenes, method: str, problems: list[Note]
) -> dict[str, CubeInput]:
    """The method's test for each scene that it has. Scenes without one are added to `problems`."""
    references, tests = list(scenes.inputs), list(own.inputs)
    matches = match_names(references, tests)
    both_listed = scenes.ordered and own.ordered and len(references) == len(tests)
    if not (scenes.named and own.named) or (both_listed and not matches.names):
        return _pair_in_order(scenes, own, method)
    if not matches.names and not matches.ambiguous:
        raise CqmError(
            f"none of its names ({list_of(tests, 3)}) matches a reference's "
            f"({list_of(references, 3)}). Rename the files."
        )
    for scene, names in matches.ambiguous.items():
        problem = f"{method} has no clear match for {scene}: {list_of(names)}."
        problems.append(Note(problem, "Rename them."))
    if missing := [each for each in references if each not in matches.names | matches.ambiguous]:
        problems.append(Note(f"{method} has nothing for {list_of(missing)}."))
    used, notes = {*matches.names.values()}.union(*matches.ambiguous.values()), []
    if extra := [name for name in tests if name not in used]:
        problem = f"{method} also has {list_of(extra)}, which no reference was paired with."
        notes.append(Note(problem, kind="unpaired"))
    return {
        scene: own.inputs[name].with_notes(*matches.notes(scene, name, scene), *notes)
        for scene, name in matches.names.items()
    }


def _pair_in_order(scenes: Scenes, own: Scenes, method: str) -> dict[str, CubeInput]:
    if len(scenes.inputs) != len(own.inputs):
        raise CqmError(
            f"it has {count_of(len(own.inputs), 'scene')} and the references have "
            f"{len(scenes.inputs)}, with no names to match them by. Give both as folders or dicts."
        )
    names, notes = dict(zip(scenes.inputs, own.inputs, strict=True)), []
    if (scenes.named or own.named) and len(names) > 1:
        examples = list_of((f"{name} with {scene}" for scene, name in names.items()), most=3)
        regular = _is_numbered(scenes.inputs) and _is_numbered(own.inputs)
        problem = f"The scenes of {method} were paired by their order: {examples}."
        notes.append(Note(problem, kind=REGULAR_PAIRING if regular else UNCERTAIN_PAIRING))
    return {scene: own.inputs[name].with_notes(*notes) for scene, name in names.items()}


def _is_numbered(names: Iterable[str]) -> bool:
    """Whether the names differ only in a number that counts from 0 or 1, with no gap."""
    words = list(map(words_of, names))
    if len(set(map(len, words))) > 1:
        return False
    varying = [column for column in zip(*words, strict=True) if len(set(column)) > 1]
    counts = (tuple(str(start + n) for n in range(len(words))) for start in (0, 1))
    return any(varying == [count] for count in counts)
