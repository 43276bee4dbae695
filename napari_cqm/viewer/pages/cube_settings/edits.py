"""The work behind Cube settings: from what the user typed to a corrected cube."""

import re
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.open import open_cube, origin_of
from napari_cqm.io.text.typed import typed_number, typed_numbers
from napari_cqm.io.wavelengths.lists import parse_wavelengths
from napari_cqm.sources import Array, Source, to_dask
from napari_cqm.sources.masked import split_missing
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.widgets.forms import number_text

# The array that a cube was transposed from, and its band axis, so that a wrong pick can be undone.
_TRANSPOSED: weakref.WeakKeyDictionary[Source, tuple[Any, int]] = weakref.WeakKeyDictionary()
_SPAN = re.compile(r"([\d.,]+)\s*(?:nm)?\s*(?:-|–|to|\.\.|…)\s*([\d.,]+\s*\D*)")


@dataclass
class Edits:
    """The user's changes. `facts` holds the text of wavelengths, data_range and nodata."""

    variable: str | None = None
    band_axis: int | None = None
    calibrate: bool | None = None
    rgb: bool | None = None
    facts: dict[str, str] = field(default_factory=dict)


def axis_choice(cube: Cube) -> tuple[tuple[int, ...], int] | None:
    """The shape to pick a band axis from, and the present pick; None if it is settled."""
    if (origin := origin_of(cube)) is not None:
        if origin.stored_shape is None or origin.band_axis is None:
            return None
        return origin.stored_shape, origin.band_axis
    if turned := _TRANSPOSED.get(split_missing(cube.source)[0]):
        array, axis = turned
        return tuple(array.shape), axis
    return None if cube.rgb or cube.shape[0] == 1 or cube.parent else (cube.shape, 0)


def apply_edits(cube: Cube, edits: Edits) -> Cube:
    """The cube with the edits made. It may open a file, so it belongs in a job."""
    facts = {key: _PARSERS[key](text) for key, text in edits.facts.items()}
    if (edits.variable, edits.band_axis, edits.calibrate) != (None, None, None):
        cube = _reopen(cube, edits, facts.get("wavelengths"))
    nodata = facts.pop("nodata", None)
    return as_cube(replace_cube(cube, **facts), nodata=nodata, rgb=edits.rgb)


def python_call(cube: Cube, layer: Any, edits: Edits) -> Code:
    """The call that gives the same cube."""
    origin = origin_of(cube)
    settings = {
        "wavelengths": _span(cube.wavelengths) or cube.wavelengths,
        "data_range": cube.data_range,
        "nodata": list(cube.nodata_values) if cube.nodata_values[1:] else cube.nodata,
        "rgb": cube.rgb if cube.shape[0] == 3 else None,
    }
    # No keyword takes a fact away, but the layer remembers that it is gone.
    if origin is None or "" in edits.facts.values():
        return call("as_cube", layer, **settings)
    path = [str(each) for each in origin.path] if isinstance(origin.path, tuple) else origin.path
    opened = call(
        "open_cube",
        path if isinstance(path, list) else str(path),
        variable=origin.variable if len(origin.variables) > 1 else None,
        band_axis=origin.band_axis,
        calibrate=origin.calibrated,
    )
    return call("as_cube", opened, **settings)


def wavelength_text(wavelengths: Array | None) -> str:
    """Wavelengths as the user would type them."""
    if span := _span(wavelengths):
        return " to ".join(map(number_text, span))
    return "" if wavelengths is None else ", ".join(map(number_text, wavelengths))


def typed_facts(cube: Cube) -> dict[str, str]:
    """The text for `Edits.facts` that leaves a cube as it is."""
    return {
        "wavelengths": wavelength_text(cube.wavelengths),
        "data_range": number_text(cube.data_range),
        "nodata": number_text(cube.nodata_values),
    }


def _span(wavelengths: Array | None) -> tuple[float, float] | None:
    """The first and last wavelength, if the rest lie evenly between them."""
    if wavelengths is None or len(wavelengths) < 3 or wavelengths[0] == wavelengths[-1]:
        return None
    ends = float(wavelengths[0]), float(wavelengths[-1])
    even = np.allclose(wavelengths, np.linspace(*ends, len(wavelengths)), rtol=1e-12, atol=0)
    return ends if even else None


def _reopen(cube: Cube, edits: Edits, wavelengths: Array | None) -> Cube:
    origin = origin_of(cube)
    if origin is None:
        stored = split_missing(cube.source)[0]
        array = _TRANSPOSED[stored][0] if stored in _TRANSPOSED else to_dask(stored)
        new = as_cube(array, band_axis=edits.band_axis, rgb=False, name=cube.name)
        _TRANSPOSED[new.source] = array, edits.band_axis or 0
    else:
        same_array = edits.variable is None
        new = open_cube(
            origin.path,
            variable=edits.variable or (origin.variable if len(origin.variables) > 1 else None),
            band_axis=origin.band_axis
            if same_array and edits.band_axis is None
            else edits.band_axis,
            wavelengths=wavelengths,
            calibrate=origin.calibrated if edits.calibrate is None else edits.calibrate,
        )
    if edits.variable is not None:
        return new
    if edits.calibrate is None:
        kept = {"data_range": cube.data_range, "range_origin": cube.range_origin}
        new = replace_cube(new, **kept)
        if new.nodata_values != cube.nodata_values:
            new = as_cube(new, nodata=cube.nodata_values)
    return replace_cube(new, wavelengths=cube.wavelengths) if edits.band_axis is None else new


def _wavelengths(text: str) -> Array | None:
    if span := _SPAN.fullmatch(text):
        text = f"{span[1]}; {span[2]}"
    return parse_wavelengths(text, "The wavelengths box") if text else None


def _range(text: str) -> float | None:
    try:
        return typed_number(text) if text else None
    except CqmError:
        raise CqmError(
            f"The range must be a plain number such as 4095 or 0.5, not {text!r}."
        ) from None


def _nodata(text: str) -> list[float] | str:
    return text if text.lower() == "auto" else typed_numbers(text)


_PARSERS: dict[str, Callable[[str], Any]] = {
    "wavelengths": _wavelengths,
    "data_range": _range,
    "nodata": _nodata,
}
