"""Spectral resampling."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, band_spacing, replace_cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.files.paths import as_path, is_path
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.wavelengths.lists import read_wavelengths
from napari_cqm.metadata.bands import without_bands
from napari_cqm.metadata.history import with_step
from napari_cqm.notes import Note
from napari_cqm.preparation.band_response import (
    InterpolatedBand,
    NewBand,
    ResampledSource,
    averaged_bands,
)
from napari_cqm.sources import Array
from napari_cqm.typing import CubeLike, WavelengthsLike
from napari_cqm.values import valid_source

# Bands were cut out where a step is this many times both the median step and its neighbors.
_GAP_RATIO = 4
# A new band counts as narrower than the old ones below this fraction of their width.
_NARROWER = 0.9
_LIST_SUFFIXES = (".txt", ".csv", ".tsv")


def resample(
    cube: CubeLike, wavelengths: WavelengthsLike | CubeLike, *, fwhm: float | CubeLike | None = None
) -> Cube:
    """The cube at other wavelengths: interpolated, or averaged as a coarser sensor would.

    Without `fwhm`, each spectrum is interpolated linearly at the new wavelengths, so a narrow line
    between two of them is lost. With `fwhm`, each new band is a weighted mean of the old bands that
    it overlaps.

    Parameters
    ----------
    cube : cube-like
        A cube with wavelengths, whose bands may be in any order.
    wavelengths : array-like, path or cube-like
        The center of each new band in nm, in any order; or a .txt, .csv or .tsv list of them; or
        another cube, whose wavelengths are taken.
    fwhm : float, array-like or cube-like, optional
        The new bands' full width at half maximum in nm: one number, one for each band, or a cube
        that declares its widths in ``metadata["fwhm"]``.

    Returns
    -------
    Cube
        A lazy float cube in the same units and range. It declares band widths only if `fwhm` was
        given. Band names are dropped, and so are gains and offsets that differ between bands.

    Notes
    -----
    Nothing is extrapolated. A wavelength more than a tenth of a band beyond the cube's ends becomes
    a bad band, with a warning, and so is left out of every measure. So does one in a gap where
    bands were cut out: a step over four times the median step and the steps beside it.

    An interpolated voxel is NaN only where the nearest old one is invalid. If the other neighbor is
    invalid, the next band stands in for it; if that is invalid too, the nearest value is held.
    Old bands at one wavelength are averaged.

    The weights for `fwhm` are those of ``spectral.BandResampler``. A new band's response is a
    Gaussian that is cut off at its half maximum. An old band is flat over the width that the cube
    declares, or else over its spacing. The weights are shared among the valid old voxels, and the
    result is NaN where those hold under half of the weight. A band at the cube's end is the mean
    of the part that the cube covers.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cube = cqm.as_cube(np.reshape([0.2, 0.4, 0.8], (3, 1, 1)), wavelengths=(400, 600))
    >>> np.asarray(cqm.resample(cube, [450, 600])).ravel()
    array([0.3, 0.8])

    A line at 553 nm falls between two samples, but inside a band 10 nm wide.

    >>> line = cqm.as_cube(np.eye(21)[13, :, None, None], band_axis=0, wavelengths=(540, 560))
    >>> [np.asarray(cqm.resample(line, [550], fwhm=width)).round(3).item() for width in (None, 10)]
    [0.0, 0.096]
    """
    cube = as_cube(cube)
    old, new = wavelengths_of(cube), _checked_wavelengths(wavelengths)
    new_widths = None if fwhm is None else _checked_widths(fwhm, len(new))
    knots, widths = np.unique(old), band_spacing(np.unique(old))
    # The same tenth of a band that two cubes may differ by and still be compared.
    ends = knots[0] - widths[0] / 10, knots[-1] + widths[-1] / 10
    covered = (new >= ends[0]) & (new <= ends[1]) & ~_in_gap(knots, new)
    bands: list[NewBand]
    if new_widths is None:
        inside = np.clip(new, knots[0], knots[-1])
        bands = [InterpolatedBand.at(float(wavelength), knots, old) for wavelength in inside]
    else:
        bands = list(averaged_bands(old, _widths_of(cube), new, new_widths))
    bands = [band if known else None for band, known in zip(bands, covered, strict=True)]
    _report_uncovered(cube.name, knots, new, np.array([band is None for band in bands]))
    metadata = metadata_for_new_bands(cube, len(new))
    step = {"operation": "resample", "wavelengths": new.tolist()}
    for key, given in (("wavelengths_file", wavelengths), ("fwhm_file", fwhm)):
        # Saving then refuses to replace these files.
        if is_path(file := given.metadata.get("path") if isinstance(given, Cube) else given):
            step[key] = str(as_path(file).resolve())
    if new_widths is not None:
        metadata["fwhm"] = _resulting_widths(cube, bands, new_widths).tolist()
        step["fwhm"] = new_widths.tolist()
    return replace_cube(
        cube,
        source=ResampledSource(valid_source(cube), bands),
        wavelengths=new,
        good_bands=[band is not None and band.is_good(cube.good_bands) for band in bands],
        nodata=None,
        rgb=False,
        name=f"{cube.name} resampled",
        metadata=with_step(metadata, step),
        parent=cube,
    )


def wavelengths_of(cube: Cube, step: str = "resample") -> Array:
    if cube.wavelengths is None:
        raise CqmError(
            Note(
                f"{cube.name} has no wavelengths, which {step} needs.",
                "Give them first, as in as_cube(cube, wavelengths=(400, 700)).",
                argument="wavelengths",
            )
        )
    return cube.wavelengths


def _checked_wavelengths(wavelengths: Any) -> Array:
    if is_path(wavelengths) and Path(wavelengths).suffix.lower() in _LIST_SUFFIXES:
        return read_wavelengths(wavelengths)
    if _is_cube(wavelengths):
        return wavelengths_of(as_cube(wavelengths))
    if (values := _positive_numbers(wavelengths)) is None:
        raise CqmError("resample needs a list of wavelengths above 0, in nm, or a cube with some.")
    return values


def _checked_widths(fwhm: Any, count: int) -> Array:
    if _is_cube(fwhm):
        other = as_cube(fwhm)
        if (widths := declared_widths(other)) is None:
            raise CqmError(f"{other.name} declares no band widths. Give fwhm as numbers, in nm.")
    elif isinstance(fwhm, bool) or (widths := _positive_numbers(fwhm)) is None:
        raise CqmError(f"fwhm must be one or more band widths above 0, in nm, not {fwhm!r}.")
    if len(widths) not in (1, count):
        raise CqmError(
            f"fwhm has {len(widths)} widths for {count} wavelengths. Give one, or one for each."
        )
    return np.broadcast_to(widths, count)


def _is_cube(thing: Any) -> bool:
    return is_path(thing) or hasattr(thing, "metadata") or getattr(thing, "ndim", 0) == 3


def _positive_numbers(given: Any) -> Array | None:
    """A list of finite numbers above 0, or None if it is anything else."""
    try:
        values = np.atleast_1d(np.squeeze(np.array(given, float)))
    except (TypeError, ValueError):
        return None
    usable = values.ndim == 1 and values.size and (np.isfinite(values) & (values > 0)).all()
    return values if usable else None


def declared_widths(cube: Cube) -> Array | None:
    widths = _positive_numbers(cube.metadata.get("fwhm"))
    return widths if widths is not None and len(widths) == cube.shape[0] else None


def _widths_of(cube: Cube) -> Array:
    """Each band's declared width, or else its spacing, which does not reach into a gap."""
    if (declared := declared_widths(cube)) is not None:
        return declared
    knots, band_knot = np.unique(wavelengths_of(cube), return_inverse=True)
    steps = np.diff(knots)
    for gap, usual in find_gaps(knots).items():
        steps[gap] = usual
    return np.asarray(band_spacing(np.cumsum([0, *steps]))[band_knot])


def _resulting_widths(cube: Cube, bands: list[NewBand], asked: Array) -> Array:
    """The widths that were asked for, except where the old bands were already wider."""
    if (declared := declared_widths(cube)) is None:
        return asked
    finest = np.array([0 if band is None else declared[band.sources].min() for band in bands])
    too_narrow = asked < _NARROWER * finest
    if too_narrow.any():
        warn(
            f"{np.count_nonzero(too_narrow)} of the new bands are narrower than the bands of "
            f"{cube.name}, which are up to {finest[too_narrow].max():g} nm wide there. Averaging "
            "cannot sharpen a spectrum, so they keep the old width. Resample the finer cube."
        )
    return np.where(too_narrow, finest, asked)


def find_gaps(knots: Array) -> dict[int, float]:
    """The index of each step where bands were cut out, and the usual step there."""
    steps = np.diff(knots)
    if len(steps) <= 2:
        return {}
    beside = np.pad(steps, 1)
    usual = np.maximum(np.maximum(beside[:-2], beside[2:]), np.median(steps))
    return {int(gap): usual[gap] for gap in np.flatnonzero(steps > _GAP_RATIO * usual)}


def _in_gap(knots: Array, wavelengths: Array) -> Array:
    """Which wavelengths lie deep in a stretch that has no bands."""
    inside = np.zeros(len(wavelengths), bool)
    for gap, usual in find_gaps(knots).items():
        low, high = knots[gap] + usual / 2, knots[gap + 1] - usual / 2
        inside |= (wavelengths > low) & (wavelengths < high)
    return inside


def _report_uncovered(name: str, knots: Array, new: Array, uncovered: Array) -> None:
    span = f"{name} ({knots[0]:g}-{knots[-1]:g} nm)"
    if uncovered.all():
        raise CqmError(
            f"{span} has no bands around any of the wavelengths asked for ({_shorten(new)} nm). "
            "Give wavelengths that it covers, in nm."
        )
    if uncovered.any():
        warn(
            f"{span} has no bands around {np.count_nonzero(uncovered)} of the {len(new)} "
            f"wavelengths asked for ({_shorten(new[uncovered])} nm). They become bad bands, which "
            "the measures leave out. Ask only for wavelengths that it covers to avoid this."
        )


def _shorten(wavelengths: Array) -> str:
    words = [f"{wavelength:g}" for wavelength in np.sort(wavelengths)]
    return ", ".join(words if len(words) <= 6 else [*words[:3], "...", *words[-2:]])


def metadata_for_new_bands(cube: Cube, new_bands: int) -> dict[str, Any]:
    """The metadata without its lists of an entry for each old band, such as widths and names."""
    metadata = without_bands(cube.metadata, cube.shape[0])
    calibration = {key: cube.metadata[key] for key in ("gains", "offsets") if key in cube.metadata}
    if all(len(set(values)) == 1 for values in calibration.values()):
        return metadata | {key: [values[0]] * new_bands for key, values in calibration.items()}
    warn(
        f"The bands of {cube.name} differ in gain or offset. The new bands mix the stored "
        "values and drop that calibration; apply it to the values first if it matters."
    )
    return metadata
