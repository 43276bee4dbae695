"""Creating a study's folder from cubes."""

import hashlib
import io
import numbers
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from napari_cqm import __version__
from napari_cqm.color.cie import Illuminant, illuminant_name, illuminant_power
from napari_cqm.color.spectra import why_no_color
from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.inputs import as_cube
from napari_cqm.measures.core.table import measure_names
from napari_cqm.measures.core.weights import Weighting
from napari_cqm.pairs.pair import Pair, why_mismatched
from napari_cqm.rendering.pictures import render
from napari_cqm.studies import designs, measurements
from napari_cqm.studies.storage.files import encode_png, write_atomically, writing
from napari_cqm.studies.storage.journal import name_key
from napari_cqm.studies.storage.manifest import (
    FILE_NAME,
    Design,
    Manifest,
    Scene,
    Stimulus,
    check_method,
    write_manifest,
)
from napari_cqm.studies.study import MAP_PREFIX, Study
from napari_cqm.typing import CubeLike, PathLike
from napari_cqm.values import value_range

#: More pixels than an 8K screen has.
_MOST_PIXELS = 40_000_000
#: One for each letter key.
_MOST_RANKED = 26


_Stimuli: TypeAlias = Mapping[str, CubeLike] | Sequence[CubeLike]


class _SceneCubes(NamedTuple):
    name: str
    stimuli: dict[str, Cube]
    reference: Cube | None


def create_study(
    folder: PathLike,
    stimuli: _Stimuli | Mapping[str, _Stimuli],
    *,
    method: str = "pairs",
    reference: CubeLike | Mapping[str, CubeLike | None] | None = None,
    show_reference: bool = False,
    question: str | None = None,
    instructions: str | None = None,
    categories: int | Sequence[str] = designs.DEFAULT_CATEGORIES,
    repeats: int = 1,
    max_pairs: int | None = None,
    pause: float = 0.3,
    zoom: int | None = None,
    seed: int = 0,
    measures: Sequence[str] | None = None,
    illuminant: Illuminant = "D65",
    simulated: bool = False,
) -> Study:
    """Render the stimuli into a new folder, from which the study then runs without the cubes.

    Parameters
    ----------
    folder : path
        A new or empty folder.
    stimuli : dict or list
        One scene as ``{name: cube}`` or a list of cubes, or several as ``{scene: {name: cube}}``.
    method : str
        "pairs", "rating", "ranking" or "pidm".
    reference : cube-like or dict, optional
        The scene's original, or ``{scene: cube}``. The measures score each stimulus against it, and
        "pidm" needs it. To have it judged too, put it among the stimuli as well.
    show_reference : bool
        Whether observers see the reference, labeled, beside the stimuli. In "pidm" they always see
        it, unlabeled and on a random side.
    question, instructions : str, optional
        What observers read on each trial, and before the first.
    categories : int or list of str
        The labels of the ratings from worst to best, or how many there are: 2 to 10.
    repeats : int
        How often an observer gets each trial. Pairs change sides each time.
    max_pairs : int, optional
        The most pairs of a scene that one observer gets. Each observer gets a different subset.
    pause : float
        Seconds of plain gray between trials.
    zoom : int, optional
        The largest magnification. By default, the largest integer one that fits the screen.
    seed : int
        With the observer's name, it determines the order and the sides.
    measures : list of str, optional
        Names as for `compare`. By default, those of eight common ones that the cubes allow.
    illuminant : str or array-like
        The illuminant for rendering the pictures and for the measures.
    simulated : bool
        Whether a program will give the answers, as `simulate` does.

    Returns
    -------
    Study
        The new study, with no answers yet.

    Examples
    --------
    >>> import tempfile, numpy as np, napari_cqm as cqm
    >>> grays = {"dark": np.full((8, 8, 3), 60, "u1"), "light": np.full((8, 8, 3), 200, "u1")}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = cqm.studies.create_study(folder, grays)
    ...     print(study.question)
    Which picture looks better?
    """
    check_method(method)
    show_reference = bool(show_reference) and method != "pidm"
    design = Design(
        method=method,
        question=question or designs.default_question(method, show_reference),
        instructions=designs.INSTRUCTIONS if instructions is None else instructions,
        categories=_category_labels(categories) if method == "rating" else (),
        show_reference=show_reference,
        repeats=repeats,
        max_pairs=max_pairs,
        pause=pause,
        zoom=zoom,
        seed=seed,
        simulated=bool(simulated),
    )
    measures = None if measures is None else measure_names(measures)
    illuminant_power(illuminant)
    scenes = _scenes(stimuli, reference)
    for scene in scenes:
        _check_scene(scene, design)
    path = Path(folder).expanduser().absolute()
    existed = _make_empty_folder(path)
    try:
        writer = _SceneWriter(path, design, measures, illuminant)
        stored = tuple(writer.write(number, scene) for number, scene in enumerate(scenes, 1))
        made_with = {"napari-cqm": __version__, "illuminant": illuminant_name(illuminant)}
        write_manifest(Manifest(design, stored, made_with), path)
    except BaseException:
        for made in [path / "pictures", path / "measured"] if existed else [path]:
            shutil.rmtree(made, ignore_errors=True)
        raise
    return Study(path)


def _category_labels(categories: Any) -> tuple[str, ...]:
    if isinstance(categories, numbers.Integral):
        return ("",) * min(int(categories), 1000)
    if np.ndim(categories) != 1:
        raise CqmError(f"categories must be a count or a list of labels, not {categories!r}.")
    return tuple(map(str, categories))


def _scenes(stimuli: Any, reference: Any) -> list[_SceneCubes]:
    nested = isinstance(stimuli, Mapping) and all(
        isinstance(value, (Mapping, list, tuple)) for value in stimuli.values()
    )
    if not nested or not stimuli:
        if isinstance(reference, Mapping):
            raise CqmError("The stimuli are one scene, so reference must be one cube.")
        cubes = _named_cubes(stimuli)
        original = None if reference is None else as_cube(reference)
        origin = original or next(iter(cubes.values()))
        while origin.parent is not None:
            origin = origin.parent
        return [_SceneCubes(_checked_names([origin.name], "scene")[0], cubes, original)]
    if not isinstance(reference, Mapping):
        if reference is not None and len(stimuli) > 1:
            raise CqmError("Each scene has its own reference. Give them as {scene: cube}.")
        reference = dict.fromkeys(stimuli, reference)
    if unknown := [scene for scene in reference if scene not in stimuli]:
        raise CqmError(f"reference names the scene {unknown[0]!r}, which stimuli does not have.")
    return [
        _SceneCubes(
            name,
            _named_cubes(cubes),
            None if reference.get(key) is None else as_cube(reference[key]),
        )
        for name, (key, cubes) in zip(
            _checked_names(stimuli, "scene"), stimuli.items(), strict=True
        )
    ]


def _named_cubes(stimuli: Any) -> dict[str, Cube]:
    if not isinstance(stimuli, (Mapping, list, tuple)) or not stimuli:
        raise CqmError("Give the stimuli as {name: cube}, or as {scene: {name: cube}}.")
    named = isinstance(stimuli, Mapping)
    cubes = [
        as_cube(item) for item in (stimuli.values() if isinstance(stimuli, Mapping) else stimuli)
    ]
    names = _checked_names(stimuli if named else [cube.name for cube in cubes], "stimulus")
    return dict(zip(names, cubes, strict=True))


def _checked_names(given: Any, what: str) -> list[str]:
    names: dict[str, str] = {}
    for name in (" ".join(str(each).split()) for each in given):
        if not name or name_key(name) in names:
            raise CqmError(
                f"Each {what} needs a name of its own, ignoring letter case, and {name!r} is "
                f"empty or taken. Rename it."
            )
        names[name_key(name)] = name
    return list(names.values())


def _check_scene(scene: _SceneCubes, design: Design) -> None:
    count, method = len(scene.stimuli), design.method
    if method in ("pairs", "ranking") and count < 2:
        raise CqmError(f"{scene.name} has one stimulus, and a comparison needs two. Add another.")
    if method == "ranking" and count > _MOST_RANKED:
        raise CqmError(
            f"{scene.name} has {count} stimuli, and at most {_MOST_RANKED} can be ranked at once. "
            "Use fewer, or paired comparison."
        )
    if scene.reference is None and (method == "pidm" or design.show_reference):
        raise CqmError(f"This design shows a reference, and {scene.name} has none. Give it one.")
    cubes = [*scene.stimuli.values(), *filter(None, [scene.reference])]
    for cube in cubes:
        if cube.shape[1] * cube.shape[2] > _MOST_PIXELS:
            raise CqmError(
                f"{cube.name} has {cube.shape[1]} x {cube.shape[2]} pixels, more than any screen "
                "shows. Crop it to the part that observers should judge."
            )
    if len({cube.shape[1:] for cube in cubes}) > 1:
        problem = f"The pictures of {scene.name} differ in size"
        if method == "pidm":
            raise CqmError(
                f"{problem}, so one map cannot cover them. Crop them to the same pixels."
            )
        if method != "rating":
            warn(f"{problem}, which tells observers which is which. Crop them to the same size.")


def _make_empty_folder(folder: Path) -> bool:
    """Create the folder or check that it is empty, and return whether it existed."""
    with writing(folder):
        existed = folder.exists()
        if (folder / FILE_NAME).exists():
            raise CqmError(f"{folder} already holds a study. Open that, or choose a new folder.")
        if existed and (not folder.is_dir() or any(folder.glob("[!.]*"))):
            raise CqmError(f"{folder} is not an empty folder. Choose a new one for the study.")
        folder.mkdir(exist_ok=True)
    return existed


@dataclass(frozen=True)
class _SceneWriter:
    folder: Path
    design: Design
    measures: Sequence[str] | None
    illuminant: Illuminant

    def write(self, number: int, scene: _SceneCubes) -> Scene:
        # One range and one stretch for the scene, or each picture would get its own exposure.
        baseline = scene.reference or next(iter(scene.stimuli.values()))
        scale = value_range(baseline).value
        original = baseline
        if baseline.data_range is None:
            baseline = replace_cube(baseline, data_range=scale)
        reference, stimuli, false_color = None, [], set()
        if scene.reference is not None:
            reference, label = self._save_picture(
                f"{number:02}-reference", original.name, baseline, baseline
            )
        for index, (name, cube) in enumerate(scene.stimuli.items(), 1):
            stem, cube = f"{number:02}-{index:03}", _fill_in_from(baseline, cube)
            stimulus, label = self._save_picture(stem, name, cube, baseline)
            if why_no_color(cube):
                false_color.add(label)
            if scene.reference is not None:
                stimulus = self._save_measurements(stem, stimulus, baseline, cube)
            stimuli.append(stimulus)
        if false_color:
            warn(
                f"Observers will see {scene.name} in {min(false_color)}. For true color, give it "
                "wavelengths that cover 420-680 nm, and create the study again."
            )
        return Scene(scene.name, tuple(stimuli), reference)

    def _save_picture(
        self, stem: str, name: str, cube: Cube, baseline: Cube
    ) -> tuple[Stimulus, str]:
        like = baseline if baseline.shape[0] == cube.shape[0] else None
        picture = render(cube, illuminant=self.illuminant, stretch_like=like)
        content = encode_png(np.rint(picture.values * 255).astype(np.uint8))
        relative = f"pictures/{stem}.png"
        write_atomically(self.folder / relative, content)
        steps = cube.metadata.get("history")
        steps = steps if isinstance(steps, (list, tuple)) else ()
        history = [dict(step) for step in steps if isinstance(step, Mapping)]
        return Stimulus(name, relative, hashlib.sha256(content).hexdigest(), history), picture.label

    def _save_measurements(
        self, stem: str, stimulus: Stimulus, reference: Cube, cube: Cube
    ) -> Stimulus:
        if self.measures is not None and not self.measures:
            return stimulus
        if problem := why_mismatched(reference, cube):
            warn(f"{stimulus.name} is in the study without scores. {problem}")
            return stimulus
        maps = self.design.method == "pidm"
        results = measurements.results_for(reference, cube, self.measures, self.illuminant, maps)
        pair, pixels = Pair.of(reference, cube), measurements.sampled_pixels(cube.shape[1:])
        norms = measurements.norms_at(pair, Weighting.of(pair, "auto", self.illuminant), pixels)
        arrays: dict[str, Any] = {"pixels": pixels, "norms": norms}
        for name, result in results.items():
            if result.map is not None:
                arrays[MAP_PREFIX + name] = measurements.similarity_map(result)
        buffer, relative = io.BytesIO(), f"measured/{stem}.npz"
        np.savez_compressed(buffer, **arrays)
        write_atomically(self.folder / relative, buffer.getvalue())
        scores = {name: result.score for name, result in results.items()}
        return replace(stimulus, scores=scores, measured=relative)


def _fill_in_from(baseline: Cube, cube: Cube) -> Cube:
    """The cube with the baseline's range and wavelengths where it has none, as in a pair."""
    changes: dict[str, Any] = {}
    if cube.shape[0] == baseline.shape[0] and cube.rgb == baseline.rgb:
        if cube.data_range is None:
            changes["data_range"] = baseline.data_range
        if cube.wavelengths is None:
            changes["wavelengths"] = baseline.wavelengths
    return replace_cube(cube, **changes)
