"""study.json: the design and the stimuli, which are fixed when a study is created."""

import hashlib
import io
import json
import numbers
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io.text.json_values import to_json
from napari_cqm.sources import Array
from napari_cqm.studies.storage.files import decode_png, read_file, write_atomically

FILE_NAME = "study.json"
FORMAT = "napari-cqm study"
VERSION = 1

#: Each method's name in print.
METHODS = {
    "pairs": "Paired comparison",
    "rating": "Category rating",
    "ranking": "Rank order",
    "pidm": "Distortion map (PIDM)",
}
#: One for each digit key.
MOST_CATEGORIES = 10


@dataclass(frozen=True)
class Stimulus:
    name: str
    #: A PNG file, relative to the study's folder.
    picture: str
    sha256: str
    #: The steps that made the cube, each with its parameters.
    history: list[dict[str, Any]] = field(default_factory=list)
    #: Each measure's score against the scene's reference.
    scores: dict[str, float] = field(default_factory=dict)
    #: The file with the measures' maps and the sampled spectra, if there is a reference.
    measured: str | None = None


@dataclass(frozen=True)
class Scene:
    name: str
    stimuli: tuple[Stimulus, ...]
    reference: Stimulus | None = None


@dataclass(frozen=True)
class Design:
    """How the stimuli are presented."""

    method: str
    question: str
    instructions: str
    categories: tuple[str, ...]
    show_reference: bool
    repeats: int
    max_pairs: int | None
    pause: float
    zoom: int | None
    seed: int
    simulated: bool

    def __post_init__(self) -> None:
        check_method(self.method)
        for name, least in {"repeats": 1, "seed": 0, "max_pairs": 1, "zoom": 1}.items():
            value = getattr(self, name)
            if value is None and name in ("max_pairs", "zoom"):
                continue
            if not isinstance(value, numbers.Integral) or int(value) < least:
                raise CqmError(f"{name} must be an integer of at least {least}, not {value!r}.")
            object.__setattr__(self, name, int(value))
        if not isinstance(self.pause, (int, float)) or not 0 <= self.pause <= 60:
            raise CqmError(f"pause must be 0 to 60 seconds, not {self.pause!r}.")
        if self.method == "rating" and not 2 <= len(self.categories) <= MOST_CATEGORIES:
            raise CqmError(
                f"A rating study takes 2 to {MOST_CATEGORIES} categories, one for each digit key, "
                f"not {len(self.categories)}."
            )


@dataclass(frozen=True)
class Manifest:
    design: Design
    scenes: tuple[Scene, ...]
    #: The release that made the study, and the illuminant and weighting that it used.
    made_with: dict[str, Any]


def check_method(method: object) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise CqmError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")


def write_manifest(manifest: Manifest, folder: Path) -> None:
    content = {"format": FORMAT, "version": VERSION, **asdict(manifest)}
    content = to_json(content, non_finite=str, largest_array=4096)
    text = json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False)
    write_atomically(folder / FILE_NAME, f"{text}\n".encode())


def read_manifest(folder: Path) -> Manifest:
    path = folder / FILE_NAME
    if not path.is_file():
        raise CqmError(
            f"{folder} is not a study: it has no {FILE_NAME}. Choose the study's folder."
        )
    text = read_file(path)
    try:
        content = json.loads(text)
        _check_version(content, path)
        design = content["design"] | {"categories": tuple(content["design"]["categories"])}
        scenes = tuple(map(_scene, content["scenes"]))
        if not scenes or not all(scene.stimuli for scene in scenes):
            raise ValueError("it lists no stimuli")
        return Manifest(Design(**_known_fields(Design, design)), scenes, dict(content["made_with"]))
    except _OtherFormatError as error:
        raise CqmError(str(error)) from None
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise CqmError(f"{path} is damaged: {cause}. Restore it from a copy.") from None


def read_picture(folder: Path, stimulus: Stimulus) -> Array:
    """A stimulus's picture, if it is unchanged since the study was created."""
    path = path_inside(folder, stimulus.picture)
    content = read_file(path)
    if hashlib.sha256(content).hexdigest() != stimulus.sha256:
        raise CqmError(
            f"{path} has changed since the study was made, so observers would not all see the "
            "same. Restore it from a copy of the study."
        )
    return decode_png(content, path)


def read_measured(folder: Path, stimulus: Stimulus) -> dict[str, Array]:
    """The measures' maps and the sampled spectra; none where there was no reference."""
    if stimulus.measured is None:
        return {}
    path = path_inside(folder, stimulus.measured)
    content = read_file(path)
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return dict(arrays)
    except (ValueError, EOFError, zipfile.BadZipFile):
        raise CqmError(f"{path} is damaged. Restore it from a copy of the study.") from None


def path_inside(folder: Path, relative: str) -> Path:
    """The path of a study's file. A study is untrusted, so it may not point outside."""
    if PureWindowsPath(relative).anchor or ".." in PureWindowsPath(relative).parts:
        raise CqmError(f"The study in {folder} names {relative!r}, which lies outside its folder.")
    return folder / PurePosixPath(relative)


class _OtherFormatError(Exception):
    pass


def _check_version(content: Any, path: Path) -> None:
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise _OtherFormatError(f"{path} is not a napari-cqm study. Choose the study's folder.")
    if content["version"] > VERSION:
        raise _OtherFormatError(
            f"{path} is a study of format version {content['version']}, and this release reads up "
            f"to version {VERSION}. Update napari-cqm to open it."
        )


def _scene(content: Mapping[str, Any]) -> Scene:
    reference = content.get("reference")
    return Scene(
        str(content["name"]),
        tuple(map(_stimulus, content["stimuli"])),
        None if reference is None else _stimulus(reference),
    )


def _stimulus(content: Mapping[str, Any]) -> Stimulus:
    scores = {name: float(score) for name, score in content.get("scores", {}).items()}
    return Stimulus(**_known_fields(Stimulus, {**content, "scores": scores}))


def _known_fields(kind: Any, content: Mapping[str, Any]) -> dict[str, Any]:
    # A later release may add fields without a new version, if this one can do without them.
    return {key: value for key, value in content.items() if key in kind.__dataclass_fields__}
