"""Repeating the steps of a cube's history, on another cube or on its own file."""

import importlib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, describe_wavelengths, replace_cube
from napari_cqm.errors import CqmError, suppress_notes, warn
from napari_cqm.io.conventions.cameras import reference_beside
from napari_cqm.io.conventions.gains import apply_gains
from napari_cqm.io.conventions.nodata import with_nodata
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.open import open_cube
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.notes import Note
from napari_cqm.pairs.pair import differing_wavelengths
from napari_cqm.preparation.alignment.align import align, replay_alignment
from napari_cqm.preparation.recipes import Recipe, decode_mask
from napari_cqm.preparation.references import ROLES
from napari_cqm.preparation.reflectance import is_reflectance, replay_reflectance, to_reflectance
from napari_cqm.typing import CubeLike

Step = Mapping[str, Any]

#: The operations that are one call of a public function: its name, and the step's keys it takes.
_CALLS = {
    "bin": ("bin_cube", "spatial", "spectral"),
    "resample": ("resample", "wavelengths", "fwhm"),
    "blur": ("blur", "sigma", "spectral_sigma"),
    "add_noise": ("add_noise", "sigma", "impulse", "seed", "clip"),
    "quantize": ("quantize", "bits", "levels", "channels", "clip"),
    "pca_compress": ("pca_compress", "components"),
    "compress": (
        "compress",
        "codec",
        "rate",
        "max_error",
        "keep",
        "percentile",
        "options",
        "drop_bad_bands",
    ),
    "adjust_appearance": ("adjust_appearance", "alpha", "beta", "kmax", "clip"),
}
_OPERATIONS = {*_CALLS, "crop", "calibrate", "to_reflectance", "align"}
_SLICE = r"-?\d*:-?\d*(?::-?\d*)?"
_INDEX = re.compile(rf"({_SLICE}|\[[\d, ]+\]), ({_SLICE}), ({_SLICE})")


def repeat_steps(like: CubeLike, cube: CubeLike) -> Cube:
    """Do to a cube what the history of another one records.

    Parameters
    ----------
    like : cube-like
        A cube that napari-cqm made, or its saved file.
    cube : cube-like
        The cube to work on, such as the next raw scan.

    Returns
    -------
    Cube
        The cube after the same steps. It uses the references that lie beside it, and else those
        that `like` was given. It is aligned anew to the cube that `like` was aligned to.

    Raises
    ------
    CqmError
        If `like` has no history, or has a step that cannot be repeated: your own function, a
        measure, a change of appearance in a region, or a step whose reference had no file.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> first = cqm.bin_cube(cqm.sample_cube()[:, :100, :60], spatial=2)
    >>> cqm.repeat_steps(first, cqm.sample_cube("metamer_chart")).shape
    (31, 50, 30)
    """
    like, cube = as_cube(like), as_cube(cube)
    steps = repeatable_steps(like)
    if is_reflectance(cube) and is_reflectance(like):
        raise CqmError(f"{cube.name} is reflectance already. Give the raw capture.")
    with _reading(f"The history of {like.name}"):
        has_white = reference_beside(cube, "white")
        for step in steps:
            if has_white and "white" in step and not reference_beside(cube, "white"):
                problem = f"{cube.name} takes the references of {like.name}, not those beside it."
                advice = "To use each scan's own, calibrate before any other step."
                warn(Note(problem, advice, kind="repeat_differs"))
            cube = _apply(step, cube, exactly=False)
    ours, theirs = cube.wavelengths, like.wavelengths
    if (ours is not None and theirs is not None) and (
        len(ours) != len(theirs) or differing_wavelengths(ours, theirs).any()
    ):
        problem = (
            f"{cube.name} ({describe_wavelengths(ours)}) ends with other bands than {like.name} "
            f"({describe_wavelengths(theirs)}). Steps pick bands by their numbers."
        )
        warn(Note(problem, kind="repeat_differs"))
    return cube


def repeatable_steps(like: Cube) -> list[Step]:
    """The steps to repeat. It raises if one of them cannot be."""
    steps: list[Step] = []
    with _reading(f"The history of {like.name}"):
        for step in like.metadata.get("history", ()):
            if obstacle := _obstacle(step, exactly=False):
                raise CqmError(f"The steps of {like.name} cannot be repeated: {obstacle}.")
            # An alignment resamples the bands itself, as far as the next cube needs it.
            del steps[len(steps) - int(step.get("band_steps", 0)) :]
            steps.append(step)
    if not steps:
        raise CqmError(f"{like.name} has no history. Give a cube that was calibrated or cropped.")
    return steps


def can_rebuild(recipe: Recipe) -> bool:
    """Whether `rebuild` knows every step."""
    return not any(_obstacle(step, exactly=True) for step in _steps_of(recipe))


def rebuild(recipe: Recipe) -> Cube:
    """The cube that a recipe describes, with the transforms and references that it had."""
    with _reading("The recipe of a cube"), suppress_notes():
        file = recipe["file"]
        options = {key: file.get(key) for key in ("variable", "band_axis", "calibrate")}
        cube = open_cube(file["path"], **options)
        for stage in recipe["stages"]:
            for step in stage["steps"]:
                if obstacle := _obstacle(step, exactly=True):
                    raise CqmError(f"{cube.name} cannot be rebuilt: {obstacle}.")
                cube = _apply(step, cube, exactly=True)
            cube = with_settings(cube, stage["settings"])
        return cube


@contextmanager
def _reading(subject: str) -> Iterator[None]:
    try:
        yield
    except CqmError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise CqmError(f"{subject} is damaged, or from a newer napari-cqm ({error!r}).") from error


def _steps_of(recipe: Recipe) -> list[Step]:
    return [step for stage in recipe["stages"] for step in stage["steps"]]


def _obstacle(step: Step, *, exactly: bool) -> str | None:
    """Why a step cannot be done again, if it cannot."""
    operation = step.get("operation")
    if operation not in _OPERATIONS:
        return f"{operation!r} is not a step that napari-cqm can repeat"
    if "labels" in step or "masked_pixels" in step:
        return "its appearance was changed in a region, which the history does not hold"
    if operation == "align" and not step.get("grid" if exactly else "reference_recipe"):
        return f"the history holds no file for {step.get('reference')}, to which it was aligned"
    if operation == "to_reflectance":
        if "references" not in step:
            older = exactly or step.get("white_tile_pixels")
            return (
                "it was calibrated by an older version, which recorded too little"
                if older
                else None
            )
        for role, recipe in step["references"].items():
            if recipe is None or ("stages" in recipe and not can_rebuild(recipe)):
                return f"its {role.replace('_', ' ')} reference has no file"
    return None


def _apply(step: Step, cube: Cube, *, exactly: bool) -> Cube:
    match step["operation"]:
        case "crop":
            return _crop(cube, step["index"], warns=not exactly)
        case "calibrate":
            return apply_gains(cube) if "gains" in cube.metadata else cube
        case "align" if exactly:
            return replay_alignment(cube, step)
        case "align":
            options = {key: step["asked"][key] for key in ("model", "interpolation")}
            return align(rebuild(step["reference_recipe"]), cube, **options).test
        case "to_reflectance" if exactly:
            references = {role: _reference(each) for role, each in step["references"].items()}
            return replay_reflectance(cube, references, step)
        case "to_reflectance":
            return _calibrate(cube, step)
    name, *keys = _CALLS[step["operation"]]
    # Some of these functions are in packages that import this one.
    function = getattr(importlib.import_module("napari_cqm"), name)
    made: Cube = function(cube, **{key: step[key] for key in keys if key in step})
    return made


def _crop(cube: Cube, index: str, *, warns: bool) -> Cube:
    if (match := _INDEX.fullmatch(index)) is None:
        raise ValueError(index)
    parts: list[Any] = [
        [int(each) for each in text[1:-1].split(",")]
        if text.startswith("[")
        else slice(*(int(end) if end else None for end in text.split(":")))
        for text in match.groups()
    ]
    ends = [part.stop or 0 if isinstance(part, slice) else 0 for part in parts]
    if warns and (np.array(ends) > cube.shape).any():
        problem = f"{cube.name} has shape {cube.shape}, so its crop to [{index}] is cut short."
        warn(Note(problem, kind="repeat_differs"))
    return replace_cube(cube[tuple(parts)], name=f"{cube.name} cropped")


def _reference(recorded: Recipe) -> Any:
    return rebuild(recorded) if "stages" in recorded else np.array(recorded["spectrum"], float)


def _calibrate(raw: Cube, step: Step) -> Cube:
    """References beside the capture come first, then those that the caller gave the first time."""
    options = {"white_reflectance": _panel(step["white_reflectance"], raw), **step.get("asked", {})}
    if options.get("saturation") == "none":
        options["saturation"] = np.inf
    if tile := step.get("white_tile"):
        try:
            options["white_tile"] = decode_mask(tile, raw.shape[1:])
        except ValueError:
            raise CqmError(f"The white tile lies outside {raw.name}.") from None
    own = {role for role in ROLES if reference_beside(raw, role)} - ({"white"} if tile else set())
    for role, recorded in step.get("references", {}).items():
        is_number = "spectrum" in recorded and role != "white"
        replaced_by_own = role in own or (role == "white_dark" and "white" in own)
        if role not in step["found"] and (is_number or not replaced_by_own):
            options[role] = _reference(recorded)
    if "white" in own and "white" not in step.get("found", own):
        # These were given for another white.
        options.pop("exposures", None)
    return to_reflectance(raw, **options)


def _panel(reflectance: float | Sequence[float | None], raw: Cube) -> Any:
    """Bands that the panel's table missed are recorded as missing, and stay so."""
    values = np.array(reflectance, float)
    if not np.isnan(values).any() or raw.wavelengths is None or len(values) != raw.shape[0]:
        return values
    return np.column_stack([raw.wavelengths, values])[~np.isnan(values)]


def with_settings(cube: Cube, settings: Mapping[str, Any]) -> Cube:
    if list(cube.shape) != settings["shape"]:
        raise CqmError(
            f"{cube.metadata.get('path')} has changed: it gives {settings['name']} the shape "
            f"{cube.shape}, not {tuple(settings['shape'])}."
        )
    if set(settings["nodata"]) != {value for value in cube.nodata_values if np.isfinite(value)}:
        cube = with_nodata(cube, settings["nodata"])
    changes = {key: settings[key] for key in ("name", "wavelengths", "rgb")}
    if settings["data_range"] != cube.data_range:
        changes["data_range"] = settings["data_range"]
        changes["range_origin"] = RangeOrigin(settings["range_origin"])
    good_bands = ~np.isin(np.arange(cube.shape[0]), settings["bad_bands"])
    return replace_cube(cube, good_bands=good_bands, **changes)
