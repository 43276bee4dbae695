"""What `info` tells of a cube."""

from collections.abc import Iterator, Sequence

import click
import numpy as np
from dask.utils import format_bytes

from napari_cqm.cli.console import printable
from napari_cqm.cli.inputs import Opening, located
from napari_cqm.cli.reports import Record, Report, aligned
from napari_cqm.color.spectra import why_no_color
from napari_cqm.cube import describe_wavelengths
from napari_cqm.io.files import listed
from napari_cqm.io.formats import format_of
from napari_cqm.io.opening import origin_of
from napari_cqm.sources import Array
from napari_cqm.tiling import value_range


def facts_of(path: str, opening: Opening) -> Record:
    cube = opening.open(path)
    data_range, origin = value_range(cube), origin_of(cube)
    return {
        "file": path,
        "format": format_of(located(path)).title,
        "variable": cube.metadata.get("variable"),
        "variables": list(origin.variables) if origin else [],
        "shape": cube.shape,
        "dtype": str(cube.dtype),
        "bytes": cube.source.nbytes,
        "rgb": cube.rgb,
        "wavelengths": cube.wavelengths,
        "data_range": data_range.value,
        "range_origin": data_range.origin if opening.data_range is None else "--data-range",
        "nodata": cube.nodata,
        "bad_bands": np.flatnonzero(~cube.good_bands).tolist(),
        "why_no_color": why_no_color(cube),
        "history": cube.metadata.get("history", []),
    }


class FactsTable(Report):
    def add(self, records: Sequence[Record]) -> None:
        for facts in records:
            lines = [facts["file"], *(f"  {line}" for line in aligned(list(_rows(facts))))]
            click.echo("\n".join(map(printable, lines)))


def _rows(facts: Record) -> Iterator[tuple[str, str]]:
    yield "format", facts["format"]
    if facts["variable"]:
        others = [name for name in facts["variables"] if name != facts["variable"]]
        yield "variable", facts["variable"] + (f" (also {listed(others)})" if others else "")
    bands, height, width = facts["shape"]
    kind = "sRGB" if facts["rgb"] else f"{bands} band{'s' * (bands != 1)}"
    yield "shape", f"{kind}, {height} x {width} pixels (y, x)"
    yield "type", f"{facts['dtype']}, {format_bytes(facts['bytes'])}"
    yield "wavelengths", _wavelengths(facts["wavelengths"])
    yield "range", f"{facts['data_range']:g}, from {facts['range_origin']}"
    if facts["nodata"] is not None:
        yield "no-data", f"{facts['nodata']:g}"
    if bad := facts["bad_bands"]:
        yield "bad bands", f"{len(bad)}: {listed(bad)} (counted from 0)"
    yield "color", f"no: {facts['why_no_color']}" if facts["why_no_color"] else "yes"
    if facts["history"]:
        yield "made by", ", ".join(str(step.get("operation", "?")) for step in facts["history"])


def _wavelengths(wavelengths: Array | None) -> str:
    if wavelengths is None:
        return "none"
    if len(wavelengths) == 1:
        return f"{wavelengths[0]:g} nm"
    steps = np.abs(np.diff(wavelengths))
    spacing = " to ".join(dict.fromkeys(f"{step:.3g}" for step in (steps.min(), steps.max())))
    return f"{describe_wavelengths(wavelengths)}, in steps of {spacing} nm"
