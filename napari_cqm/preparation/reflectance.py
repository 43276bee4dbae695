"""From a camera's counts to reflectance."""

import math
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, replaced
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.conventions.cameras import reference_beside
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_mask
from napari_cqm.metadata.bands import ENVI_GAIN_KEYS
from napari_cqm.metadata.camera import camera_setting, signal_ratio
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.metadata.history import with_step
from napari_cqm.notes import Note
from napari_cqm.options import POSITIVE, Option, checked_positive
from napari_cqm.preparation.references import (
    camera_of,
    checked_reference,
    laid_over,
    panel_reflectance,
    tile_mean,
)
from napari_cqm.sources import Array, DerivedSource, Region, Source
from napari_cqm.tiling import map_tiles
from napari_cqm.typing import CubeLike
from napari_cqm.values import float_dtype, valid_source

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
# The top counts of 8- to 16-bit sensors, also where they are stored in the high bits of 16.
_FULL_SCALES = {(2**bits - 1) << shift for bits in range(8, 17) for shift in (0, 16 - bits)}
# A few dead pixels are usual, and no cause for a warning.
_MANY = 0.01
_CALIBRATION_KEYS = ("gains", "offsets", *ENVI_GAIN_KEYS.values())


def to_reflectance(
    raw: CubeLike,
    *,
    white: Any = None,
    dark: Any = None,
    white_reflectance: Any = 1.0,
    white_tile: Any = None,
    white_dark: Any = None,
    exposures: tuple[float, float] | None = None,
    saturation: float | None = None,
    camera: str = "auto",
) -> Cube:
    """Turn a raw capture into reflectance, with its white and dark references.

    ``(raw - dark) / (white - white_dark) * white_reflectance * white exposure / raw exposure``

    A reference that is not given is looked for beside the capture's file, under Specim's names
    (``WHITEREF_``, ``DARKREF_``, ``WHITEDARKREF_``) and Headwall's (``whiteReference``,
    ``darkReference``). A warning says which were taken.

    Parameters
    ----------
    raw : cube-like
        The capture, in the camera's counts. It is read once, to count its saturated voxels.
    white, dark : cube-like, array-like or float, optional
        Captures of a white panel and with the shutter closed; or a spectrum, or one number. Pass
        ``dark=0`` if the camera has subtracted it already.
    white_reflectance : float, array-like or path, default 1.0
        The panel's own reflectance: a number, one for each band, or a table or text file with a
        column of wavelengths and one of reflectances, as shares or in percent.
    white_tile : array-like, path or layer, optional
        In place of `white`, a (y, x) mask or a Shapes or Labels layer on a white tile in the scene.
    white_dark : cube-like, array-like or float, optional
        The dark reference at the white's exposure time. By default it is `dark`.
    exposures : (float, float), optional
        The capture's and the white's exposure time, in one unit. By default they come from the
        ENVI headers, or else count as equal.
    saturation : float, optional
        The count at which the sensor saturates; ``math.inf`` for none. By default it is the largest
        count in the capture and the white, if that is a sensor's full scale such as 4095.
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
    references = _references(raw, white, dark, white_dark, has_tile=tile is not None)
    kind = camera_of(raw, list(references.values())) if camera == "auto" else camera
    level, saturated = _saturation(raw, references.get("white"), saturation)

    counts = valid_source(raw)
    sources = {role: laid_over(raw, cube, kind, level) for role, cube in references.items()}
    if tile is None:
        whites = sources["white"], sources.get("white_dark", sources["dark"])
        exposures = exposures or _stated_exposures(raw, references["white"])
    else:
        whites = tile_mean(counts, tile, level), tile_mean(sources["dark"], tile)
    factors = panel * (exposures[1] / exposures[0] if exposures else 1)
    good_bands = np.all([cube.good_bands for cube in (raw, *references.values())], axis=0)
    good_bands &= ~np.isnan(factors)
    without_white = _count_without_white(raw, whites, good_bands)

    step = {"operation": "to_reflectance", "camera": kind, "exposures": exposures}
    step |= {role: cube.metadata.get("path", cube.name) for role, cube in references.items()}
    step |= {
        "white_tile_pixels": 0 if tile is None else int(tile.sum()),
        "white_reflectance": panel.tolist() if np.ptp(panel) else float(panel[0]),
        "saturation": None if level == math.inf else level,
        "saturated_voxels": saturated,
        "voxels_without_white": without_white,
    }
    function = partial(_reflectance, factors, level)
    source = DerivedSource(function, [counts, sources["dark"], *whites], float_dtype(raw.dtype))
    metadata = {key: value for key, value in raw.metadata.items() if key not in _CALIBRATION_KEYS}
    return replaced(
        raw,
        source=source,
        data_range=1.0,
        range_origin=RangeOrigin.WHITE_REFERENCE,
        nodata=None,
        good_bands=good_bands,
        rgb=False,
        name=f"{raw.name} reflectance",
        metadata=with_step(metadata, step),
        parent=None,
    )


def describe_calibration(cube: Cube) -> str:
    """What `to_reflectance` left out of the cube that it has just made, in words."""
    step, voxels = cube.metadata["history"][-1], math.prod(cube.shape)
    text = "No voxel is saturated."
    if saturated := step["saturated_voxels"]:
        share = _percent(saturated / voxels)
        text = f"{share} of the voxels are saturated, at {step['saturation']:g}."
    if unlit := step["voxels_without_white"]:
        text += f" {_percent(unlit / voxels)} have no usable white."
    return text


def _references(
    raw: Cube, white: Any, dark: Any, white_dark: Any, *, has_tile: bool
) -> dict[str, Cube]:
    """Each reference by its role, given or found."""
    given = {"white": white, "dark": dark, "white_dark": white_dark}
    sought = ["dark"] if has_tile or white is not None else list(given)
    found = {
        role: path
        for role in sought
        if given[role] is None and (path := reference_beside(raw, role))
    }
    given |= found
    if given["white"] is None and not has_tile:
        problem = f"{raw.name} needs a white reference, and none was found beside it."
        advice = "Pass white=, or mark a white tile in the scene and pass white_tile=."
        raise CqmError(Note(problem, advice, argument="white"))
    if found:
        taken = (f"{path.name} as the {role.replace('_', ' ')}" for role, path in found.items())
        warn(f"For {raw.name}, took {' and '.join(taken)} reference.")
    if given["dark"] is None:
        problem = f"{raw.name} has no dark reference, so 0 was taken."
        warn(Note(problem, "Pass dark=, or dark=0 to confirm.", argument="dark"))
        given["dark"] = 0
    return {
        role: checked_reference(each, raw, role) for role, each in given.items() if each is not None
    }


def _stated_exposures(raw: Cube, white: Cube) -> tuple[float, float] | None:
    ours, theirs = (camera_setting(c.metadata, "exposure", c.shape[0]) for c in (raw, white))
    if ours is None or theirs is None or (ours.field != theirs.field and not ours.certain):
        return None
    ratio = signal_ratio("exposure", ours, theirs)
    if ratio is None or not np.allclose(ratio, ratio[0], rtol=1e-4):
        problem = (
            f"The sensors of {raw.name} differ in how their exposure compares with the white's."
        )
        advice = "Calibrate each sensor's bands apart, with exposures=(capture, white)."
        raise CqmError(Note(problem, advice, argument="exposures"))
    return ours.values[0], theirs.values[0]


def _saturation(raw: Cube, white: Cube | None, given: float | None) -> tuple[float, int]:
    """The count at which the sensor saturates, and how many of the capture's voxels reach it."""
    if given == math.inf:
        return given, 0
    cubes = [raw] if white is None or white.shape[1:] == (1, 1) else [raw, white]
    title = "Looking for saturation"
    peaks = [
        [peak for _, peak in map_tiles(partial(_peak, given), [valid_source(cube)], title=title)]
        for cube in cubes
    ]
    top = max(value for each in peaks for value, _ in each)
    level = given or (top if top in _FULL_SCALES else math.inf)
    counts = [sum(count for value, count in each if value >= level) for each in peaks]
    if counts[1:] and counts[1]:
        warn(
            f"{_percent(counts[1] / math.prod(cubes[1].shape))} of {cubes[1].name} is saturated, "
            f"at {level:g}. Voxels whose white is too saturated to use are left out. Take the "
            "white again with a shorter exposure."
        )
    return level, counts[0]


def _peak(level: float | None, wanted: Region, given: Region, values: Array) -> tuple[float, int]:
    """A tile's largest value, and how many voxels reach the level, or else that value."""
    top = float(np.fmax.reduce(values, axis=None, initial=-np.inf))
    return top, int(np.count_nonzero(values >= (level or top)))


def _count_without_white(raw: Cube, whites: tuple[Source, Source], good_bands: Array) -> int:
    tiles = map_tiles(_unlit, whites, title="Checking the white")
    per_band = np.sum([counts for _, counts in tiles], axis=0)[good_bands]
    count, voxels = int(per_band.sum()), len(per_band) * math.prod(raw.shape[1:])
    cause = "it is missing, saturated or not above the dark"
    if count == voxels:
        raise CqmError(
            f"No voxel of {raw.name} has a usable white: {cause}. Check that the two references "
            "are not swapped, and that the white is not overexposed."
        )
    if count > _MANY * voxels:
        warn(f"{_percent(count / voxels)} of {raw.name} has no usable white: {cause}.")
    return count


def _unlit(wanted: Region, given: Region, white: Array, dark: Array) -> Array:
    return np.asarray((~(white > dark)).sum(axis=(1, 2)))


def _reflectance(
    factors: Array, level: float, wanted: Region, given: Region, *counts: Array
) -> Array:
    raw, dark, white, white_dark = (each.astype(counts[0].dtype, copy=False) for each in counts)
    light = white - white_dark
    light[~(light > 0) | (raw >= level)] = np.nan
    return np.asarray((raw - dark) / light * factors[wanted[0], None, None].astype(raw.dtype))


def _percent(share: float) -> str:
    return f"{np.format_float_positional(100 * share, 2, fractional=False, trim='-')}%"
