"""Product-specific HDF5 metadata: PRISMA and HyperSpy."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from napari_cqm.io.conventions.attributes import text_of
from napari_cqm.io.conventions.coordinates import Variable

_PRISMA_STEPS = 65535


def with_product_metadata(variable: Variable, dataset: Any) -> list[Variable]:
    """The variable with conventional attributes added, and any coordinates that it needs."""
    if len(variable.shape) < 2:
        return [variable]
    if prisma := re.search(r"/(VNIR|SWIR)_Cube$", variable.name):
        return [_prisma(variable, dataset.file.attrs, prisma[1].title())]
    if variable.name.endswith("/data") and "axis-0" in dataset.parent:
        return _hyperspy(variable, dataset.parent)
    return [variable]


def _prisma(variable: Variable, root: Any, detector: str) -> Variable:
    if f"List_Cw_{detector}" not in root:
        return variable
    wavelengths = np.asarray(root[f"List_Cw_{detector}"])
    attributes = {
        "wavelengths": wavelengths,
        "wavelength_units": "nm",
        "fwhm": root.get(f"List_Fwhm_{detector}"),
        "bbl": (wavelengths > 0) & (np.asarray(root.get(f"List_Cw_{detector}_Flags", 1)) != 0),
    }
    if f"L2Scale{detector}Max" in root:
        low, high = (root[f"L2Scale{detector}{end}"] for end in ("Min", "Max"))
        attributes |= {
            "scale_factor": (float(high) - float(low)) / _PRISMA_STEPS,
            "add_offset": low,
        }
    elif f"ScaleFactor_{detector}" in root:
        gain, offset = 1 / float(root[f"ScaleFactor_{detector}"]), root.get(f"Offset_{detector}", 0)
        attributes |= {"scale_factor": gain, "add_offset": -offset}
    attributes |= variable.attributes
    return replace(variable, attributes=attributes, axis_names=("line", "band", "sample"))


def _hyperspy(variable: Variable, group: Any) -> list[Variable]:
    """Each axis is a group. The band axis is the one whose `navigate` flag differs."""
    axes = [group.get(f"axis-{index}") for index in range(len(variable.shape))]
    if len(axes) != 3 or None in axes:
        return [variable]
    navigated = [bool(axis.attrs.get("navigate")) for axis in axes]
    odd = [index for index, each in enumerate(navigated) if navigated.count(each) == 1]
    names = [text_of(axis.attrs.get("name")) or "" for axis in axes]
    if not odd:
        return [replace(variable, axis_names=names)]
    axis, count = axes[odd[0]], variable.shape[odd[0]]
    names[odd[0]] = "band"
    if "axis" in axis or "axis" in axis.attrs:
        values = np.asarray(axis["axis"] if "axis" in axis else axis.attrs["axis"])
    elif "scale" in axis.attrs and "expression" not in axis.attrs:
        values = axis.attrs.get("offset", 0) + axis.attrs["scale"] * np.arange(count)
    else:
        return [replace(variable, axis_names=names)]
    units = {"units": text_of(axis.attrs.get("units")) or ""}
    scale = Variable(axis.name.lstrip("/"), values.shape, "axis", None, units, loaded=values)
    scales = [scale.name if index == odd[0] else "" for index in range(3)]
    return [replace(variable, axis_names=names, scales=scales), scale]
