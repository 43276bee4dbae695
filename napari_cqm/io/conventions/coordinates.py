"""A variable's axes, wavelengths and georeferencing, from the structure of its file.

Dimension names and attached coordinates take priority over the names of nearby variables.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_cqm.errors import warn
from napari_cqm.io.conventions.attributes import (
    WAVELENGTH_NAME,
    attribute_metadata,
    name_rank,
    plain_name,
    text_of,
    unit_in_name,
)
from napari_cqm.io.conventions.axes import named_axes
from napari_cqm.io.conventions.cf import cf_metadata, unpack_values
from napari_cqm.io.conventions.metadata import FileMetadata
from napari_cqm.io.files import limits
from napari_cqm.io.files.stored import Axes, StoredArray
from napari_cqm.io.wavelengths.units import find_unit
from napari_cqm.metadata import position
from napari_cqm.metadata.position import COORDINATES
from napari_cqm.notes import Note
from napari_cqm.sources import Array

_FWHM = re.compile(r"\w*(fwhm|bandpass)\w*|bandwidths?")
_GOOD_BANDS = re.compile(r"bbl|good(bands|wavelengths)")
_BANDS = re.compile(r"bands?|channels?")
_SCALARS = ("datarange", "nodata", "dataignorevalue", "reflectancescalefactor")
# Spectra that files keep beside the cube, on wavelengths of their own.
_OTHER_SPECTRUM = re.compile(r"(?i)illumin|light|lamp|observer|cmf|filter|solar|excitation")
_GEOGRAPHIC = {
    "y": re.compile(r"(grid_)?lat(itude)?|northing|projection_y_coordinate|degrees?_?n(orth)?"),
    "x": re.compile(r"(grid_)?lon(gitude)?|easting|projection_x_coordinate|degrees?_?e(ast)?"),
}


@dataclass
class Variable:
    """One entry in a file. Only arrays of real numbers have `open`, or `loaded` if in memory."""

    name: str
    shape: tuple[int, ...]
    kind: str
    open: Callable[[], StoredArray] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    axis_names: Sequence[str] = ()
    #: Its text, if it is a short string.
    text: str | None = None
    #: The name of the variable that is attached to each axis as its coordinate, or "".
    scales: Sequence[str] = ()
    loaded: Array | None = None
    #: Whether it is a link to a variable that is listed under its own name too.
    is_alias: bool = False

    @property
    def lengths(self) -> list[int]:
        return [size for size in self.shape if size != 1]

    @property
    def leaf(self) -> str:
        return plain_name(self.name.rpartition("/")[2])

    @property
    def is_numeric(self) -> bool:
        return self.open is not None or self.loaded is not None

    def is_list(self, name: re.Pattern[str] | None = None) -> bool:
        is_short = len(self.lengths) == 1 and self.lengths[0] <= limits.BANDS
        return is_short and self.is_numeric and (name is None or bool(name.fullmatch(self.leaf)))

    def attribute(self, *names: str) -> str:
        """The text of the first of these attributes that it has, by their plain names."""
        plain = {plain_name(key): value for key, value in self.attributes.items()}
        return next(filter(None, (text_of(plain.get(name)) for name in names)), "")

    def describe(self) -> str:
        return f"{' x '.join(map(str, self.shape))} {self.kind}".strip()

    def values(self) -> Array:
        """Its unpacked values, as a flat array of floats."""
        stored = self.open().read() if self.open else self.loaded
        return unpack_values(np.ravel(np.asarray(stored)), self.attributes)


def describe_variable(
    chosen: Variable, dtype: np.dtype[Any], variables: list[Variable], origin: str
) -> tuple[FileMetadata, Axes | None]:
    """The variable's metadata, and its axes if the file identifies them."""
    declared = cf_metadata(chosen.attributes, dtype)
    scales = [_coordinate(chosen, axis, variables) for axis in range(len(chosen.shape))]
    names = [_axis_name(chosen, axis, scale, variables) for axis, scale in enumerate(scales)]
    axes = named_axes(names, chosen.shape)
    band_axes = range(len(chosen.shape)) if axes is None else [a for a in axes[:1] if a is not None]
    if axes is not None and axes[0] is not None and chosen.shape[axes[0]] > 1:
        _drop_first_band_tags(declared, chosen)
    _add_band_lists(declared, chosen, band_axes, scales, variables, origin)
    _add_scalars(declared, chosen, variables)
    if axes is not None:
        _add_position(declared, chosen, scales[axes[1]], scales[axes[2]], variables)
    return declared, axes


def _drop_first_band_tags(declared: FileMetadata, chosen: Variable) -> None:
    """rioxarray copies the first band's tags to the array, and names all bands in `long_name`."""
    if declared.wavelengths is not None and np.size(declared.wavelengths) == 1:
        declared.wavelengths = None
        declared.fwhm = None if np.size(declared.fwhm) == 1 else declared.fwhm
    declared.good_bands = None if np.size(declared.good_bands) == 1 else declared.good_bands
    names = chosen.attributes.get("long_name")
    if declared.band_names is None and isinstance(names, (list, tuple)):
        declared.band_names = [str(name) for name in names]


def _coordinate(chosen: Variable, axis: int, variables: list[Variable]) -> Variable | None:
    """The 1-D variable that is attached to an axis, or that has the axis's name."""
    attached, name = (_entry(names, axis) for names in (chosen.scales, chosen.axis_names))
    fitting = [
        each
        for each in variables
        if each.is_numeric and each.shape == (chosen.shape[axis],) and each is not chosen
        if each.name == attached or (name and each.name.rpartition("/")[2] == name)
    ]
    return min(
        fitting, key=lambda e: (e.name != attached, _group_distance(chosen, e)), default=None
    )


def _entry(names: Sequence[str], axis: int) -> str:
    return names[axis] if axis < len(names) else ""


def _axis_name(
    chosen: Variable, axis: int, scale: Variable | None, variables: list[Variable]
) -> str:
    """The axis's name, or "band", "y" or "x" if its coordinate identifies it."""
    name = _entry(chosen.axis_names, axis)
    if scale is not None:
        for letter in "yx":
            if scale.attribute("axis").lower() == letter or _is_geographic(scale, letter):
                return letter
        if _is_spectral(scale):
            return "band"
    along = [each for each in variables if name and list(each.axis_names) == [name]]
    return "band" if any(each.is_list(WAVELENGTH_NAME) for each in along) else name


def _is_spectral(scale: Variable) -> bool:
    titles = scale.leaf, plain_name(scale.attribute("standardname", "longname"))
    return any(map(WAVELENGTH_NAME.fullmatch, titles))


def _is_geographic(scale: Variable, letter: str) -> bool:
    words = scale.leaf, scale.attribute("standardname"), scale.attribute("units")
    return any(_GEOGRAPHIC[letter].fullmatch(word.lower()) for word in words)


def _group_distance(chosen: Variable, other: Variable) -> tuple[int, int]:
    """The number of groups up from `chosen`, and then down, on the path to `other`."""
    ours, theirs = (each.name.split("/")[:-1] for each in (chosen, other))
    shared = [*(a == b for a, b in zip(ours, theirs, strict=False)), False].index(False)
    return len(ours) - shared, len(theirs) - shared


def _add_band_lists(
    declared: FileMetadata,
    chosen: Variable,
    band_axes: Sequence[int],
    scales: list[Variable | None],
    variables: list[Variable],
    origin: str,
) -> None:
    counts = {chosen.shape[axis] for axis in band_axes}
    dimensions = {_entry(chosen.axis_names, axis) for axis in band_axes} - {""}

    def is_other_spectrum(each: Variable) -> bool:
        return bool(_OTHER_SPECTRUM.search(each.name) and not _OTHER_SPECTRUM.search(chosen.name))

    def rank(each: Variable) -> tuple[Any, ...]:
        off_axis = dimensions.isdisjoint(each.axis_names)
        return (
            off_axis,
            is_other_spectrum(each),
            _group_distance(chosen, each),
            name_rank(each.leaf),
        )

    def lists(name: re.Pattern[str]) -> list[Variable]:
        return sorted(
            (v for v in variables if v.is_list(name) and v.lengths[0] in counts), key=rank
        )

    attached = scales[band_axes[0]] if len(band_axes) == 1 else None
    if attached is not None and (_is_spectral(attached) or find_unit(_unit_of(attached))):
        candidates = [attached]
    elif declared.wavelengths is None or np.size(declared.wavelengths) not in counts:
        candidates = lists(WAVELENGTH_NAME) or lists(_BANDS) or ([attached] if attached else [])
    else:
        candidates = []
    if candidates:
        best, *others = candidates
        _take_wavelengths(declared, best)
        tied = [each for each in others if rank(each) == rank(best) and _disagree(each, best)]
        if tied or is_other_spectrum(best):
            problem = f"The wavelengths of {origin} are those of {best.name}, which is a guess."
            warn(Note(problem, "Pass wavelengths= if they are wrong.", argument="wavelengths"))
    if declared.fwhm is None and (widths := lists(_FWHM)):
        declared.fwhm, declared.fwhm_unit = widths[0].values(), _unit_of(widths[0])
    if declared.good_bands is None and (flags := lists(_GOOD_BANDS)):
        declared.good_bands = np.nan_to_num(flags[0].values())


def _disagree(one: Variable, other: Variable) -> bool:
    """Whether two lists differ by more than their unit."""
    first, second = one.values(), other.values()
    return len(first) == len(second) and not np.allclose(first * second[0], second * first[0])


def _unit_of(variable: Variable) -> str:
    return variable.attribute("units", "unit") or unit_in_name(variable.leaf)


def _take_wavelengths(declared: FileMetadata, variable: Variable) -> None:
    values, unit = variable.values(), _unit_of(variable)
    # A list called "bands" often holds the indices of the bands that were kept.
    like_numbers = values.min() < 300 and (values == values.round()).all()
    if find_unit(unit) or _is_spectral(variable) or not like_numbers:
        declared.wavelengths, declared.unit = values, unit or declared.unit


def _add_scalars(declared: FileMetadata, chosen: Variable, variables: list[Variable]) -> None:
    """Add metadata that is stored as text or scalar variables, as in MATLAB files."""
    texts = [each for each in variables if each.text]
    numbers = [each for each in variables if each.is_numeric and not each.lengths]
    found: dict[str, Any] = {}
    for entries in (texts, numbers):
        nearest = min((_group_distance(chosen, each)[0] for each in entries), default=0)
        found |= {
            each.leaf: each.text or each.values()[0]
            for each in entries
            if _group_distance(chosen, each)[0] == nearest and (each.text or each.leaf in _SCALARS)
        }
    beside = attribute_metadata(found)
    declared.unit = declared.unit or beside.unit
    declared.data_range = beside.data_range if declared.data_range is None else declared.data_range
    declared.nodata = beside.nodata if declared.nodata is None else declared.nodata
    declared.extra = beside.extra | declared.extra


def _add_position(
    declared: FileMetadata,
    chosen: Variable,
    y: Variable | None,
    x: Variable | None,
    variables: list[Variable],
) -> None:
    mappings = {chosen.attribute("gridmapping"), "spatial_ref"}
    projection = next((v for v in variables if v.name.rpartition("/")[2] in mappings), None)
    if y is None and projection and (rotated := _rotated_transform(projection)) is not None:
        _add_transform(declared, rotated, projection)
        return
    if y is None:
        # GDAL writes the rows from the bottom up even where it has no coordinates for them.
        declared.flips = chosen.attribute("longname").startswith("GDAL Band Number"), False
        return
    ys, xs = y.values(), np.zeros(1) if x is None else x.values()
    # No camera's stage takes steps of a meter.
    in_meters = find_unit(_unit_of(y)) == "m" and np.ptp(ys) >= len(ys) - 1 > 0
    marked = projection or _is_geographic(y, "y") or y.attribute("axis") == "Y"
    if not (marked or in_meters or abs(ys[0]) >= position.LEAST_NORTHING):
        declared.extra[COORDINATES] = [ys[[0, -1]].tolist(), xs[[0, -1]].tolist()]
        return
    # Longitudes may fall once, where they cross the date line.
    declared.flips = bool(ys[0] < ys[-1]), len(xs) > 1 and bool((np.diff(xs) < 0).all())
    transform = None
    if (down := _even_step(ys)) and (across := _even_step(xs)):
        transform = np.array(
            [[across, 0, xs[0] - across / 2], [0, down, ys[0] - down / 2], [0, 0, 1]]
        )
    _add_transform(declared, transform, projection)


def _add_transform(
    declared: FileMetadata, transform: Array | None, projection: Variable | None
) -> None:
    text = projection.attribute("crswkt", "spatialref") if projection else ""
    code = re.fullmatch(r"EPSG:(\d+)", text)
    if text and not code:
        declared.extra["coordinate_system"] = text
    if transform is not None:
        tags = position.projection_tags(declared.extra, int(code[1]) if code else None)
        declared.extra["geotiff"] = position.transform_tags(transform, tags)


def _rotated_transform(projection: Variable) -> Array | None:
    """GDAL's transform, if it is one that coordinates along the axes could not express."""
    try:
        east, a, b, north, d, e = map(float, projection.attribute("geotransform").split())
    except ValueError:
        return None
    return np.array([[a, b, east], [d, e, north], [0, 0, 1]]) if b or d else None


def _even_step(values: Array) -> float | None:
    step = float(values[-1] - values[0]) / max(len(values) - 1, 1)
    return step if step and np.allclose(np.diff(values), step, rtol=0.05) else None
