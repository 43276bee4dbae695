"""The Cube class: a lazy (band, y, x) array with its metadata."""

import dataclasses
import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from napari_cqm.errors import CqmError
from napari_cqm.metadata.bands import picked_bands
from napari_cqm.metadata.data_arrays import data_array
from napari_cqm.metadata.data_range import RangeOrigin, ValueRange
from napari_cqm.metadata.history import with_step
from napari_cqm.metadata.position import regrid_position
from napari_cqm.notes import Note
from napari_cqm.sources import Array, DaskSource, Shape, Source, to_dask
from napari_cqm.sources.arrays import read_only
from napari_cqm.sources.indexing import checked_index, describe_index
from napari_cqm.sources.masked import slice_source, split_missing, storable
from napari_cqm.text import count_of

if TYPE_CHECKING:
    import dask.array as da
    import xarray as xr

#: The key of a napari layer's `metadata` that holds its Cube.
LAYER_KEY = "napari_cqm"


@dataclass(frozen=True, eq=False, repr=False)
class Cube:
    """A spectral image. Make one with `open_cube`, `as_cube` or `sample_cube`.

    ``cube[bands, rows, columns]`` is a lazy part of it, with its wavelengths, bad bands, missing
    data and map position. Each index is a slice or a number, and the bands may also be a list or
    one bool per band. The result is always a Cube: ``cube[5]`` has one band.

    Attributes
    ----------
    data
        A dask array, (band, y, x), with the values and dtype as stored, in native byte order.
        Voxels that the file marks as missing in some other way read as `nodata` or NaN. To edit the
        values, copy it.
    wavelengths
        One value per band in nm, or None.
    data_range
        The value that stands for 1, if the caller or the file declared it. Where it is None, the
        measures infer it from the values and record it in their results.
    nodata
        The value that marks a missing voxel in `data`, or None. NaN always does.
    nodata_values
        Every stored value that marks a missing voxel. In `data`, they all read as `nodata`.
    good_bands
        One bool per band. Bad bands never enter a sum.
    rgb
        Whether the three bands are an sRGB picture.
    name, metadata
        A name for messages and layers, and whatever else the file held.
    notes
        The warnings from opening it. Every result of the cube repeats them.
    """

    source: Source
    wavelengths: Array | None = None
    data_range: float | None = None
    nodata: float | None = None
    good_bands: Array = field(default_factory=lambda: np.ones(0, bool))
    rgb: bool = False
    name: str = "cube"
    metadata: Mapping[str, Any] = field(default_factory=dict)
    range_origin: RangeOrigin = RangeOrigin.CALLER
    #: The cube that this one was derived from; an undeclared range is that cube's.
    parent: "Cube | None" = None
    #: The cube that the last step of the history started from, if it is still known.
    previous: "Cube | None" = None
    #: A guess that was saved with the cube. It takes the place of a new one.
    guessed_range: ValueRange | None = None
    notes: tuple[Note, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.source, Source):
            raise CqmError(
                f"Cube() does not take {type(self.source).__name__} input. Use as_cube(data) for "
                "an array or a layer, or open_cube(path) for a file."
            )
        if self.dtype.kind not in "biuf":
            raise CqmError(f"{self.name} holds {self.dtype} values; a cube needs real numbers.")
        if 0 in self.shape:
            raise CqmError(f"{self.name} is empty: its shape is {self.shape}.")
        if self.rgb and self.shape[0] != 3:
            raise CqmError(f"{self.name} has {self.shape[0]} bands, so it is not RGB. Drop rgb=.")
        checked = {
            "wavelengths": _checked_wavelengths(self.wavelengths, self.shape[0], self.name),
            "good_bands": _checked_good_bands(self.good_bands, self.shape[0], self.name),
            "data_range": None if self.data_range is None else checked_range(self.data_range),
            "nodata": _checked_nodata(self.nodata, self.name),
        }
        for attribute, value in checked.items():
            object.__setattr__(self, attribute, value)

    @cached_property
    def data(self) -> "da.Array":
        # A user's own dask array is the source, so the cube does follow its changes.
        array = to_dask(self.source)
        return array if isinstance(self.source, DaskSource) else read_only(array)

    @property
    def shape(self) -> Shape:
        return self.source.shape

    @property
    def ndim(self) -> int:
        return 3

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.dtype

    @property
    def nodata_values(self) -> tuple[float, ...]:
        return split_missing(self.source)[1].values or (
            () if self.nodata is None else (self.nodata,)
        )

    def __getitem__(self, key: Any) -> "Cube":
        bands, rows, columns = checked_index(key, self.shape, self.name)
        count, height, width = self.shape
        picked = np.arange(count)[bands]
        ys, xs = range(height)[rows], range(width)[columns]
        same_bands = np.array_equal(picked, range(count))
        metadata = self.metadata
        if not same_bands:
            metadata = picked_bands(metadata, count, picked.tolist())
        if (ys, xs) != (range(height), range(width)):
            axes = ((axis.start, axis.step, len(axis)) for axis in (ys, xs))
            metadata = regrid_position(metadata, (height, width), *axes)
        step = {"operation": "crop", "index": describe_index((bands, rows, columns))}
        return replace_cube(
            self,
            source=slice_source(self.source, (bands, rows, columns)),
            wavelengths=None if self.wavelengths is None else self.wavelengths[picked],
            good_bands=self.good_bands[picked],
            rgb=self.rgb and same_bands,
            metadata=with_step(metadata, step),
            parent=self,
        )

    def to_xarray(self) -> "xr.DataArray":
        """The cube as a lazy xarray DataArray, which `as_cube` and rioxarray can read.

        Returns
        -------
        xarray.DataArray
            `data` with the dimensions band, y and x. It has whichever of these are known: the
            coordinates `wavelength`, `fwhm`, `good_bands`, `y`, `x` and `spatial_ref`, and the
            attributes `_FillValue` and `data_range`.

        Examples
        --------
        >>> import napari_cqm as cqm
        >>> array = cqm.sample_cube().to_xarray()
        >>> array.dims, float(array.wavelength[0])
        (('band', 'y', 'x'), 400.0)
        """
        spectral = {"wavelength": self.wavelengths, "fwhm": self.metadata.get("fwhm")}
        by_band: dict[str, Any] = {
            key: (np.array(values, float), {"units": "nm"})
            for key, values in spectral.items()
            if values is not None and len(values) == self.shape[0]
        }
        if not self.good_bands.all():
            by_band["good_bands"] = self.good_bands.astype(np.uint8), {}
        owner = self
        while owner.data_range is None and owner.parent is not None:
            owner = owner.parent
        data_range = owner.data_range
        if data_range is None and owner.dtype == np.uint8 != self.dtype:
            data_range = 255.0
        fills = storable(() if self.nodata is None else (self.nodata,), self.dtype)
        attributes = {"_FillValue": next(iter(fills), None), "data_range": data_range}
        return data_array(self.data, self.metadata, self.name, attributes, by_band)

    # Python would otherwise iterate by indexing, and mistake a cube for a list of cubes.
    __iter__ = None

    def __array__(self, dtype: npt.DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.data, dtype)

    def __deepcopy__(self, memo: object) -> "Cube":
        # napari copies a layer's metadata deeply, and a cube never changes.
        return self

    def __repr__(self) -> str:
        return f"<Cube {self.name!r}: {', '.join(self._summary())}>"

    def _repr_html_(self) -> str:
        steps = [str(step.get("operation")) for step in self.metadata.get("history", ())]
        lines = self._summary() + ([f"made by {', '.join(steps)}"] if steps else [])
        cells = "".join(f"<td>{html.escape(line)}</td>" for line in lines)
        return f"<table><tr><th>{html.escape(self.name)}</th>{cells}</tr></table>"

    def _summary(self) -> list[str]:
        bands, height, width = self.shape
        kind = "sRGB" if self.rgb else count_of(bands, "band")
        parts = [f"{kind}, {height} x {width} pixels", str(self.dtype)]
        if self.wavelengths is not None:
            parts.append(describe_wavelengths(self.wavelengths))
        if self.data_range is not None:
            parts.append(f"range {self.data_range:g}")
        if self.nodata is not None:
            parts.append(f"no-data {self.nodata:g}")
        if bad_bands := int((~self.good_bands).sum()):
            parts.append(count_of(bad_bands, "bad band"))
        return parts


def replace_cube(cube: Cube, **changes: Any) -> Cube:
    """A copy with some attributes changed and checked."""
    if "data_range" in changes:
        changes.setdefault("range_origin", RangeOrigin.CALLER)
    if "data_range" in changes or "nodata" in changes:
        changes.setdefault("guessed_range", None)
    steps = len(changes.get("metadata", cube.metadata).get("history") or ())
    if steps > len(cube.metadata.get("history") or ()):
        changes.setdefault("previous", cube)
    elif split_missing(changes.get("source", cube.source))[0] is not split_missing(cube.source)[0]:
        # New values without a step: the history no longer tells how they were made.
        changes.setdefault("previous", None)
    return dataclasses.replace(cube, **changes)


def describe_wavelengths(wavelengths: Array) -> str:
    """The span of the bands, for a message."""
    return f"{wavelengths[0]:g}-{wavelengths[-1]:g} nm"


def band_spacing(wavelengths: Array) -> Array:
    """The width in nm of each band's interval, in any band order."""
    knots, band_knot, repeats = np.unique(wavelengths, return_inverse=True, return_counts=True)
    widths = np.gradient(knots) if len(knots) > 1 else np.full(1, 10.0)
    return np.asarray((widths / repeats)[band_knot])


def checked_range(data_range: Any) -> float:
    """The range as a float, if it is a positive number."""
    try:
        value = float(data_range)
    except (TypeError, ValueError):
        value = math.nan
    if not 0 < value < math.inf:
        raise CqmError(f"data_range must be a number above 0, not {data_range!r}.")
    return value


def _checked_nodata(nodata: Any, name: str) -> float | None:
    try:
        return None if nodata is None else float(nodata)
    except (TypeError, ValueError):
        raise CqmError(f"The nodata value of {name} must be a number, not {nodata!r}.") from None


def _checked_wavelengths(wavelengths: Any, bands: int, name: str) -> Array | None:
    if wavelengths is None:
        return None
    try:
        values = np.array(wavelengths, dtype=float).ravel()
    except (TypeError, ValueError):
        raise CqmError(f"The wavelengths of {name} must be numbers, in nm.") from None
    if values.size == 2 and bands > 2:
        if values[0] == values[1]:
            raise CqmError(f"The first and last wavelengths of {name} must differ.")
        values = np.linspace(values[0], values[1], bands)
    if values.size != bands:
        raise CqmError(
            f"{name} has {bands} bands but {values.size} wavelengths. Give one for each band, or "
            "(first, last); if the bands are along another axis, set band_axis."
        )
    if not (np.isfinite(values) & (values > 0)).all():
        raise CqmError(f"The wavelengths of {name} must all be finite and above 0, in nm.")
    values.setflags(write=False)
    return values


def _checked_good_bands(good_bands: Any, bands: int, name: str) -> Array:
    flags = np.ones(bands, bool) if np.size(good_bands) == 0 else np.array(good_bands, bool).ravel()
    if flags.size != bands:
        raise CqmError(f"{name} has {bands} bands but a bad-band list of {flags.size}.")
    flags.setflags(write=False)
    return flags
