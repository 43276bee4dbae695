"""Flat-field calibration: from a camera's counts to reflectance."""

import math
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_mask
from napari_cqm.metadata.bands import ENVI_GAIN_KEYS
from napari_cqm.metadata.camera import CAMERA_SETTINGS
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.metadata.history import with_step
from napari_cqm.notes import Note, unique_notes
from napari_cqm.options import POSITIVE, Option, checked_positive
from napari_cqm.preparation.exposure import check_darks, stated_exposures, white_to_capture
from napari_cqm.preparation.recipes import decode_mask, encode_mask, recipe_of
from napari_cqm.preparation.reference_checks import check_plausible, count_without_white
from napari_cqm.preparation.references import (
    as_reference,
    camera_of,
    find_references,
    match_references,
    tile_mean,
)
from napari_cqm.preparation.white_panel import panel_reflectance
from napari_cqm.sources import Array, DerivedSource, Region, Source
from napari_cqm.text import percent
from napari_cqm.typing import CubeLike, MaskLike, PathLike
from napari_cqm.values import float_dtype, valid_source
from napari_cqm.values.saturation import Saturation, find_saturation

CAMERA = Option(
    "camera",
    "Camera",
    "A line scanner's references are averaged over their rows. A snapshot camera's are used pixel "
    "by pixel. Auto tells them apart by their size.",
    "choice",
    ("auto", "line", "snapshot"),
)
EXPOSURES = Option(
    "exposures", "Exposures", "The capture's and the white's exposure time.", count=2, **POSITIVE
)
_RAW_KEYS = ("gains", "offsets", *ENVI_GAIN_KEYS.values(), CAMERA_SETTINGS)
# These cast doubt on every score of the result. The others say what was done or left out.
_LASTING_NOTES = {"camera_settings", "dark", "dark_too_bright", "white_too_dark"}


def to_reflectance(
    raw: CubeLike,
    *,
    white: CubeLike | npt.ArrayLike | None = None,
    dark: CubeLike | npt.ArrayLike | None = None,
    white_reflectance: npt.ArrayLike | PathLike = 1.0,
    white_tile: MaskLike | None = None,
    white_dark: CubeLike | npt.ArrayLike | None = None,
    exposures: tuple[float, float] | None = None,
    saturation: float | None = None,
    camera: str = "auto",
) -> Cube:
    """Turn a raw capture into reflectance, with its white and dark references.

    ``(raw - dark) / (white - white_dark) * white_reflectance``, times the white's exposure time
    and gain over the capture's.

    A reference that is not given is looked for beside the capture's file, under Specim's names
    (``WHITEREF_``, ``DARKREF_``, ``WHITEDARKREF_``) and Headwall's (``whiteReference``,
    ``darkReference``). A warning says which were taken. Others say if the white is saturated or
    misses its panel, if the camera's settings differ in a way that cannot be applied, or if the
    result is implausible.

    Parameters
    ----------
    raw : cube-like
        The capture, in the camera's counts. It is read once, to find its saturated voxels.
    white, dark : cube-like, array-like or float, optional
        Captures of a white panel and with the shutter closed; or a spectrum, or one number. Pass
        ``dark=0`` if the camera has subtracted it already.
    white_reflectance : float, array-like or path, default 1.0
        The panel's own reflectance: a number, one for each band, or a table or text file with a
        column of wavelengths and one of reflectances, as fractions or in percent.
    white_tile : array-like, path or layer, optional
        In place of `white`, a (y, x) mask or a Shapes or Labels layer on a white tile in the scene.
    white_dark : cube-like, array-like or float, optional
        The dark reference at the white's exposure time. By default it is the dark beside the
        white's file, or else `dark`.
    exposures : (float, float), optional
        The capture's and the white's exposure time, in one unit. By default they come from the
        files, or else count as equal. Gains that the files state are applied either way.
    saturation : float, optional
        The count at which the sensor saturates; ``math.inf`` for none. By default it is the
        ceiling that the file states, a full scale such as 4095, or any top count at which values
        pile up.
    camera : {"auto", "line", "snapshot"}, default "auto"
        A line scanner's references have the capture's columns, and are averaged over their rows. A
        snapshot camera's have its size, and are used pixel by pixel. ``"auto"`` goes by the size,
        and warns where both would fit.

    Returns
    -------
    Cube
        A lazy float cube with a range of 1. Nothing is clipped. A voxel is NaN if it is saturated,
        if over a tenth of its white's readings are, or if its white is not above the dark. The last
        step in ``metadata["history"]`` names the references, and counts the ``saturated_voxels``
        and the ``voxels_without_white``.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> raw, white = np.full((2, 50, 4), 600), np.full((2, 10, 4), 2100)
    >>> float(np.mean(cqm.to_reflectance(raw, white=white, dark=100, white_reflectance=0.8)))
    0.2
    """
    layer, raw = raw, as_cube(raw)
    camera = CAMERA.checked(camera, "to_reflectance")
    if exposures is not None:
        exposures = EXPOSURES.checked(exposures, "to_reflectance")
    if saturation is not None and saturation != math.inf:
        saturation = checked_positive(saturation, "saturation")
    panel = panel_reflectance(white_reflectance, raw)
    tile = None if white_tile is None else checked_mask(white_tile, raw.shape[1:], layer)
    if tile is not None and any(each is not None for each in (white, white_dark, exposures)):
        raise CqmError("A white_tile is part of the capture. Drop white, white_dark and exposures.")
    is_file = isinstance(white_reflectance, (str, os.PathLike))
    asked = {"camera": camera, "exposures": exposures}
    asked["saturation"] = "none" if saturation == math.inf else saturation
    with collect_notes() as notes:
        given = {"white": white, "dark": dark, "white_dark": white_dark}
        references, found = find_references(raw, given, needs_white=tile is None)
        if "dark" not in references:
            problem = f"{raw.name} has no dark reference, so 0 was taken."
            warn(Note(problem, "Pass dark=, or dark=0 to confirm.", argument="dark", value=0))
            references["dark"], found = as_reference(0, raw, "dark"), [*found, "dark"]
        if is_reflectance(raw) and "white" in references and references["white"].dtype.kind != "f":
            problem = f"{raw.name} is reflectance already, and its white reference is not."
            warn(Note(problem, "Give the raw capture.", kind="calibrated_twice"))
        kind = camera_of(raw, list(references.values())) if camera == "auto" else camera
        ratios = {} if tile is not None else white_to_capture(raw, references["white"], exposures)
        check_darks(raw, references)
        in_raw, in_white = _saturation(raw, references.get("white"), saturation)
        if tile is None:
            exposures = exposures or stated_exposures(raw, references["white"])
        step = {
            "operation": "to_reflectance",
            "camera": kind,
            "exposures": exposures,
            **{role: cube.metadata.get("path", cube.name) for role, cube in references.items()},
            # Saving then refuses to replace the panel's table.
            **({"panel_file": str(as_path(white_reflectance).resolve())} if is_file else {}),
            "white_tile_pixels": 0 if tile is None else int(tile.sum()),
            "white_reflectance": _compact(panel),
            "saturation": in_white.level if in_white.counts.any() else in_raw.level,
            "saturated_voxels": int(in_raw.counts.sum()),
            # The rest lets the step be done again.
            "signal_ratio": _compact(np.asarray(math.prod(ratios.values()))),
            "saturation_levels": [_compact(each.levels) for each in (in_raw, in_white)],
            "white_tile": None if tile is None else encode_mask(tile),
            "references": {role: _record(cube) for role, cube in references.items()},
            "found": found,
            "asked": asked,
        }
        source, whites, good_bands = _calibration(raw, references, step)
        step["voxels_without_white"] = count_without_white(raw, whites, good_bands)
        if in_white.counts.any():
            step["saturated_white_voxels"] = int(in_white.counts.sum())
        check_plausible(source, good_bands, raw.name)
    lasting = [note for note in notes if note.kind in _LASTING_NOTES]
    step |= {"notes": [[note.kind, note.problem] for note in lasting]} if lasting else {}
    return _result(raw, source, good_bands, step)


def replay_reflectance(raw: Cube, references: Mapping[str, Any], step: Mapping[str, Any]) -> Cube:
    """Apply a recorded calibration to the same capture, without reading it."""
    cubes = {role: as_reference(each, raw, role) for role, each in references.items()}
    source, _, good_bands = _calibration(raw, cubes, step)
    return _result(raw, source, good_bands, step)


def is_reflectance(cube: Cube) -> bool:
    """Whether `to_reflectance` is in a cube's history."""
    return any(
        step.get("operation") == "to_reflectance" for step in cube.metadata.get("history", ())
    )


def describe_calibration(cube: Cube) -> str:
    """What `to_reflectance` left out of the cube that it has just made, in words."""
    step, voxels = cube.metadata["history"][-1], math.prod(cube.shape)
    text = "No voxel is saturated."
    if saturated := step["saturated_voxels"]:
        text = f"{percent(saturated / voxels)} of the voxels are saturated."
    if step.get("saturated_white_voxels"):
        text = text if saturated else "The capture is not saturated."
        text += " The white reference is saturated."
    if saturated or step.get("saturated_white_voxels"):
        text = f"{text.removesuffix('.')}, at {step['saturation']:g}."
    if unlit := step["voxels_without_white"]:
        text += f" {percent(unlit / voxels)} have no usable white."
    if (ratio := np.mean(step["signal_ratio"])) != 1:
        text += f" The white's exposure and gain are {ratio:.3g} times the capture's."
    return text


def _calibration(
    raw: Cube, references: Mapping[str, Cube], step: Mapping[str, Any]
) -> tuple[Source, tuple[Source, Source], Array]:
    """The reflectance, the white and its dark at every voxel, and the good bands."""
    bands = raw.shape[0]
    levels, white_levels = (
        np.nan_to_num(_per_band(each, bands), nan=np.inf, posinf=np.inf)
        for each in step["saturation_levels"]
    )
    counts = valid_source(raw)
    clips = step["asked"]["saturation"] != "none"
    sources = match_references(raw, references, step["camera"], white_levels if clips else None)
    if step["white_tile"] is None:
        whites = sources["white"], sources.get("white_dark", sources["dark"])
    else:
        tile = decode_mask(step["white_tile"], raw.shape[1:])
        whites = tile_mean(counts, tile, levels), tile_mean(sources["dark"], tile, levels)
    factors = _per_band(step["white_reflectance"], bands) * _per_band(step["signal_ratio"], bands)
    good_bands = np.all([cube.good_bands for cube in (raw, *references.values())], axis=0)
    function = partial(_reflectance, factors, levels)
    source = DerivedSource(function, [counts, sources["dark"], *whites], float_dtype(raw.dtype))
    return source, whites, good_bands & ~np.isnan(factors)


def _result(raw: Cube, source: Source, good_bands: Array, step: Mapping[str, Any]) -> Cube:
    metadata = {key: value for key, value in raw.metadata.items() if key not in _RAW_KEYS}
    doubts = (Note(problem, kind=kind) for kind, problem in step.get("notes", ()))
    return replace_cube(
        raw,
        source=source,
        data_range=1.0,
        range_origin=RangeOrigin.WHITE_REFERENCE,
        nodata=None,
        good_bands=good_bands,
        rgb=False,
        name=f"{raw.name} reflectance",
        metadata=with_step(metadata, step),
        notes=unique_notes([*raw.notes, *doubts]),
        parent=None,
    )


def _saturation(raw: Cube, white: Cube | None, level: float | None) -> list[Saturation]:
    """The saturation of the capture and of its white."""
    bands = raw.shape[0]
    if level == math.inf:
        return [Saturation(np.full(bands, np.inf), np.zeros(bands, int))] * 2
    if white is None or white.shape[1:] == (1, 1):
        (found,) = find_saturation([raw], level)
        return [found, found._replace(counts=np.zeros(bands, int))]
    in_raw, in_white = find_saturation([raw, white], level)
    if count := in_white.counts.sum():
        problem = (
            f"{percent(count / math.prod(white.shape))} of {white.name} is saturated, at "
            f"{in_white.level:g}. Voxels whose white is too saturated to use are left out."
        )
        warn(Note(problem, "Take the white again with a shorter exposure.", kind="saturation"))
    return [in_raw, in_white]


def _record(reference: Cube) -> dict[str, Any] | None:
    """A reference's recipe, or its values if it is one spectrum."""
    if reference.shape[1:] == (1, 1):
        return {"spectrum": _compact(valid_source(reference).read().ravel())}
    return recipe_of(reference)


def _compact(values: Array) -> float | list[float | None] | None:
    """One number if all are equal, and None for any that is not finite, as JSON needs."""
    plain = [
        value if math.isfinite(value) else None for value in np.ravel(values).astype(float).tolist()
    ]
    return plain[0] if len(set(plain)) == 1 else plain


def _per_band(compact: Any, bands: int) -> Array:
    return np.broadcast_to(np.array(compact, float), bands)


def _reflectance(
    factors: Array, levels: Array, region: Region, padded: Region, *counts: Array
) -> Array:
    raw, dark, white, white_dark = (each.astype(counts[0].dtype, copy=False) for each in counts)
    bands = region[0], None, None
    light = white - white_dark
    light[~(light > 0) | (raw >= levels[bands].astype(raw.dtype))] = np.nan
    return np.asarray((raw - dark) / light * factors[bands].astype(raw.dtype))
