"""A file's metadata in one form for every format, and the cube that is built from it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import warn
from napari_cqm.io.conventions.nodata import with_more_missing
from napari_cqm.io.files.stored import Axes, StoredArray
from napari_cqm.io.wavelengths import units
from napari_cqm.metadata import position
from napari_cqm.metadata.data_range import RangeOrigin, ValueRange
from napari_cqm.notes import Note
from napari_cqm.sources import Array, Source
from napari_cqm.sources.masked import Missing, slice_source
from napari_cqm.sources.views import TransposedSource

if TYPE_CHECKING:
    from napari_cqm.io.conventions.color import ColorSpace

# For each EXIF orientation: whether to transpose, and then to flip the rows and the columns.
_ORIENTATIONS = {
    2: (False, False, True),
    3: (False, True, True),
    4: (False, True, False),
    5: (True, False, False),
    6: (True, False, True),
    7: (True, True, True),
    8: (True, True, False),
}


@dataclass
class FileMetadata:
    """A file's metadata before validation. Lists may hold numbers or their text."""

    wavelengths: Any = None
    unit: str = ""
    fwhm: Any = None
    #: Only where it is stated apart from `unit`.
    fwhm_unit: str = ""
    band_names: Sequence[str] | None = None
    good_bands: Any = None
    data_range: Any = None
    range_origin: RangeOrigin = RangeOrigin.FILE
    #: One value or several, which count in any band.
    nodata: Any = None
    #: The other ways in which the file marks missing data.
    missing: Missing = field(default_factory=Missing)
    gains: Any = None
    offsets: Any = None
    rgb: bool = False
    #: Whether the rows run south to north, and the columns east to west.
    flips: tuple[bool, bool] = (False, False)
    #: The EXIF or TIFF orientation, from 1 to 8.
    orientation: Any = 1
    #: Whether the values went through lossy compression.
    lossy: bool = False
    #: A range that was guessed before the file was saved, and the doubts that were saved with it.
    guessed_range: ValueRange | None = None
    notes: tuple[Note, ...] = ()
    #: Whether napari-cqm wrote the file, in which case unusual values are trusted.
    ours: bool = False
    #: Further entries for `Cube.metadata`.
    extra: dict[str, Any] = field(default_factory=dict)


@dataclass
class ReadResult:
    """The result of a format's reader."""

    array: StoredArray
    declared: FileMetadata = field(default_factory=FileMetadata)
    #: The axes, if the file names them.
    axes: Axes | None = None
    #: Whether the format leaves no doubt about `axes`, so that `band_axis` does not apply.
    fixed: bool = False
    #: The format's conventional band axis, 0 or -1, as a fallback.
    usual_axis: int | None = None
    variable: str | None = None
    #: Converts stored values to the ones that the format's own software shows.
    decode: Callable[[Array], Array] | None = None
    #: The color space of a picture that is not sRGB.
    color_space: "ColorSpace | None" = None
    #: A short description of each variable that could be opened.
    variables: dict[str, str] = field(default_factory=dict)
    #: The file's downsampled copies of `array`, if it holds a pyramid.
    levels: list[StoredArray] = field(default_factory=list)
    #: The reader's warnings.
    notes: Sequence[Note] = ()


def make_cube(source: Source, declared: FileMetadata, name: str, origin: str) -> Cube:
    """Build a cube from a source and its file's metadata. Invalid entries give a warning."""
    source, declared = _apply_orientation(source, declared, origin)
    bands = source.shape[0]
    metadata = dict(declared.extra)
    if declared.band_names is not None and len(declared.band_names) == bands:
        metadata["band_names"] = list(declared.band_names)
    flags = _per_band(declared.good_bands, bands, "bad-band flags", origin)
    good_bands = np.ones(bands, bool) if flags is None else flags != 0
    wavelengths = _wavelengths(declared, good_bands, origin, metadata)
    data_range = _number(declared.data_range, "scale factor", origin)
    range_origin = declared.range_origin
    if data_range is not None and not 0 < data_range < math.inf:
        data_range = None
    gain = _common_gain(declared, bands, origin, metadata)
    if data_range is None and gain is not None and gain != 1:
        data_range, range_origin = float(f"{1 / gain:.12g}"), RangeOrigin.GAIN
    rgb = declared.rgb and bands == 3
    if data_range is None and rgb and (data_range := picture_range(source.dtype)):
        range_origin = RangeOrigin.BIT_DEPTH
    cube = Cube(
        source,
        wavelengths=wavelengths,
        data_range=data_range,
        range_origin=range_origin,
        good_bands=good_bands,
        rgb=rgb,
        name=name,
        metadata=metadata,
    )
    cube = with_more_missing(cube, _missing(declared, source, origin))
    guess = declared.guessed_range if cube.data_range is None else None
    cube = replace_cube(cube, guessed_range=guess, notes=declared.notes)
    return _north_up(_flip(cube, rows=declared.flips[0], columns=declared.flips[1]))


def _apply_orientation(
    source: Source, declared: FileMetadata, origin: str
) -> tuple[Source, FileMetadata]:
    """Transpose the source as its orientation tag says, and add the tag's flips to `declared`."""
    if not isinstance(declared.orientation, int) or declared.orientation not in _ORIENTATIONS:
        return source, declared
    if position.transform_of(declared.extra) is not None:
        problem = f"{origin} has both an orientation tag and a map position."
        warn(Note(problem, "As in GDAL, only the position is used.", kind="orientation"))
        return source, declared
    transpose, rows, columns = _ORIENTATIONS[declared.orientation]
    missing = declared.missing
    if transpose:
        source = TransposedSource(source)
        missing = replace(missing, masks=tuple(map(TransposedSource, missing.masks)))
    return source, replace(declared, flips=(rows, columns), missing=missing)


def _north_up(cube: Cube) -> Cube:
    """Flip a georeferenced cube so that north is at the top and west on the left."""
    transform = position.transform_of(cube.metadata)
    if transform is None or transform[0, 1] or transform[1, 0]:
        return cube
    if (
        not position.has_projection(cube.metadata)
        and abs(transform[1, 2]) < position.LEAST_NORTHING
    ):
        # Its y may be a row number, so the direction is settled only when it is paired.
        return cube
    return _flip(cube, rows=transform[1, 1] > 0, columns=transform[0, 0] < 0)


def _flip(cube: Cube, *, rows: bool, columns: bool) -> Cube:
    """Reverse the rows or the columns, and update the georeferencing."""
    if not (rows or columns):
        return cube
    _, height, width = cube.shape
    y, x = (-1 if rows else 1), (-1 if columns else 1)
    to_old = np.array([[x, 0, width if columns else 0], [0, y, height if rows else 0], [0, 0, 1]])
    source = slice_source(cube.source, (slice(None), slice(None, None, y), slice(None, None, x)))
    return replace_cube(
        cube, source=source, metadata=position.transform_position(cube.metadata, to_old)
    )


def stacked_metadata(bands: Sequence[FileMetadata]) -> FileMetadata:
    """Combine the metadata of single bands into that of their stack."""
    first = bands[0]
    whole = replace(first, wavelengths=None, fwhm=None, good_bands=None, rgb=False, ours=False)
    whole.guessed_range = None
    whole.extra = {
        key: value for key, value in first.extra.items() if key in position.POSITION_KEYS
    }
    defaults = {"wavelengths": None, "fwhm": None, "good_bands": 1, "gains": 1, "offsets": 0}
    for key, default in defaults.items():
        values: list[Any] = [
            default if (own := getattr(band, key)) is None else own for band in bands
        ]
        complete = all(value is not None and np.size(value) == 1 for value in values)
        setattr(whole, key, [np.ravel(value)[0] for value in values] if complete else None)
    whole.missing = replace(first.missing, masks=())
    fills = [as_floats(() if band.nodata is None else band.nodata) for band in bands]
    if len({str(fill) for fill in fills}) > 1:
        by_band = tuple(math.nan if fill is None or not fill.size else fill[0] for fill in fills)
        whole.nodata, whole.missing = None, replace(whole.missing, by_band=by_band)
    return whole


def picture_range(dtype: np.dtype[Any]) -> float | None:
    """The value of white in an 8- or 16-bit picture; None for other types."""
    return float(np.iinfo(dtype).max) if dtype.kind == "u" and dtype.itemsize <= 2 else None


def as_floats(values: Any) -> Array | None:
    """Numbers or their text as a flat array, or None if any is neither."""
    try:
        with np.errstate(all="ignore"):
            given = np.ravel(values)
            given = given.astype(given.dtype.newbyteorder("="))
            # Converting through text keeps a float32 0.1 at 0.1.
            return (given.astype(str) if given.dtype == np.float32 else given).astype(float)
    except (TypeError, ValueError, OverflowError):
        return None


def _number(value: Any, what: str, origin: str) -> float | None:
    if value is None:
        return None
    numbers = as_floats(value)
    if numbers is not None and len(np.unique(numbers)) == 1:
        return float(numbers[0])
    problem = f"The {what} of {origin} is not one number ({str(value)[:40]}), so it is not used."
    warn(Note(problem, "Pass data_range=.", argument="data_range"))
    return None


def _missing(declared: FileMetadata, source: Source, origin: str) -> Missing:
    values = as_floats(() if declared.nodata is None else declared.nodata)
    if values is None:
        text = str(declared.nodata)[:40]
        problem = f"The no-data value of {origin} is not a number ({text}), so it is not used."
        warn(Note(problem, "Pass nodata=.", argument="nodata"))
    missing = declared.missing
    return replace(
        missing,
        values=(*(() if values is None else values.tolist()), *missing.values),
        # These apply only if the band axis is the one that the file means.
        by_band=missing.by_band if len(missing.by_band) == source.shape[0] else (),
        masks=tuple(mask for mask in missing.masks if mask.shape[1:] == source.shape[1:]),
    )


def _per_band(
    values: Any, bands: int, what: str, origin: str, report: Callable[[str], None] = warn
) -> Array | None:
    if values is None or not np.size(values):
        return None
    numbers = as_floats(values)
    if numbers is None or not np.isfinite(numbers).all():
        problem = f"The {what} of {origin} are not all numbers, so they are not used."
    elif len(numbers) != bands:
        problem = f"{origin} has {bands} bands but {len(numbers)} {what}, so they are not used."
    else:
        return numbers
    report(problem)
    return None


def _warn_of_wavelengths(problem: str) -> None:
    warn(Note(problem, "Correct the file, or pass wavelengths=.", argument="wavelengths"))


def _wavelengths(
    declared: FileMetadata, good_bands: Array, origin: str, metadata: dict[str, Any]
) -> Array | None:
    bands, unit = len(good_bands), declared.unit
    listed = _interpolate_gaps(declared.wavelengths, good_bands)
    positions = _per_band(listed, bands, "wavelengths", origin, _warn_of_wavelengths)
    if positions is not None and not declared.ours and units.is_counter(positions):
        positions = positions if units.find_unit(unit) not in (None, "nm", "index") else None
    if positions is None and not declared.ours and (names := metadata.get("band_names")):
        in_names = units.positions_in_names(names)
        positions, unit = in_names or (units.bare_positions_in_names(names), unit)
    if positions is None or units.find_unit(unit) == "index":
        return None
    nanometers = None
    if (positions > 0).all():
        nanometers = units.to_nanometers(positions, unit, origin, exact=declared.ours)
        if nanometers is None:
            return None
    if nanometers is None or not (np.isfinite(nanometers) & (nanometers > 0)).all():
        _warn_of_wavelengths(
            f"The wavelengths of {origin} are not all above 0, so they are not used."
        )
        return None
    if not declared.ours:
        if reason := units.why_implausible(nanometers, unit):
            _warn_of_wavelengths(f"The wavelengths of {origin} {reason}, so they are not used.")
            return None
        values, counts = np.unique(nanometers[good_bands], return_counts=True)
        if (counts > 1).any():
            twice = values[counts.argmax()]
            _warn_of_wavelengths(f"{origin} has {counts.max()} bands at {twice:g} nm.")
    widths = _per_band(_broadcast(declared.fwhm, bands), bands, "band widths (fwhm)", origin)
    if widths is not None:
        in_nm = units.widths_in_nanometers(widths, declared.fwhm_unit, positions, nanometers)
        metadata["fwhm"] = in_nm.tolist()
    return nanometers


def _interpolate_gaps(wavelengths: Any, good_bands: Array) -> Any:
    """Interpolate wavelengths for bad bands that have none, such as PRISMA's unused ones."""
    values = None if wavelengths is None else as_floats(wavelengths)
    if values is None or values.shape != good_bands.shape:
        return wavelengths
    gaps = ~good_bands & ~(values > 0)
    if not gaps.any() or (~gaps).sum() < 2 or not np.isfinite(values[~gaps]).all():
        return wavelengths
    from scipy.interpolate import make_interp_spline

    values[gaps] = make_interp_spline(np.flatnonzero(~gaps), values[~gaps], 1)(np.flatnonzero(gaps))
    return values


def _common_gain(
    declared: FileMetadata, bands: int, origin: str, metadata: dict[str, Any]
) -> float | None:
    """The gain, if all bands share one with no offset. Otherwise the lists go into `metadata`."""
    if declared.gains is None and declared.offsets is None:
        return 1.0
    gains = _per_band(_broadcast(declared.gains, bands), bands, "gains", origin)
    offsets = _per_band(_broadcast(declared.offsets, bands), bands, "offsets", origin)
    gains = np.ones(bands) if gains is None or not gains.any() else gains
    offsets = np.zeros(bands) if offsets is None else offsets
    if (gains == gains[0]).all() and 1e-300 < gains[0] < 1e300 and not offsets.any():
        return float(gains[0])
    metadata.update(gains=gains.tolist(), offsets=offsets.tolist())
    return None


def _broadcast(values: Any, bands: int) -> Any:
    return np.repeat(values, bands) if values is not None and np.size(values) == 1 else values
