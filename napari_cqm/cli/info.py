"""The `info` command."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import click

from napari_cqm.cli.common.console import ReadingCommand, each_file, printable
from napari_cqm.cli.common.inputs import open_file, opening_options


@click.command(cls=ReadingCommand, short_help="Show a cube's shape, type, wavelengths and range.")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option(
    "-f",
    "--format",
    "kind",
    type=click.Choice(["table", "json"], case_sensitive=False),
    default="table",
    help="The output format.",
)
@opening_options
def info(files: tuple[str, ...], kind: str, **options: Any) -> None:
    """Show each FILE as the measures will see it.

    A file that declares no range is read once to find it.

    \b
    Examples:
      napari-cqm info sample:still_life
      napari-cqm info scene.mat --variable cube --format json
    """
    from napari_cqm.cli.common.writers import JsonList
    from napari_cqm.results.table import Table

    with JsonList() if kind == "json" else nullcontext() as writer:
        for path, facts in each_file(lambda path: _describe(path, options), files):
            if writer is not None:
                writer.add([facts])
            else:
                click.echo(Table(rows=list(_rows(facts)), title=printable(path)))


def _describe(path: str, options: dict[str, Any]) -> dict[str, Any]:
    from napari_cqm.color.spectra import why_no_color
    from napari_cqm.io.formats import format_of
    from napari_cqm.io.open import origin_of
    from napari_cqm.io.samples import file_or_sample
    from napari_cqm.values import value_range

    cube = open_file(path, options)
    data_range, origin = value_range(cube), origin_of(cube)
    return {
        "file": path,
        "format": format_of(file_or_sample(path)).title,
        "variable": cube.metadata.get("variable"),
        "variables": list(origin.variables) if origin else [],
        "shape": cube.shape,
        "dtype": str(cube.dtype),
        "bytes": cube.source.nbytes,
        "rgb": cube.rgb,
        "wavelengths": cube.wavelengths,
        "data_range": data_range.value,
        "range_origin": data_range.origin if options["data_range"] is None else "--data-range",
        "nodata": cube.nodata,
        "bad_bands": [band for band, good in enumerate(cube.good_bands) if not good],
        "why_no_color": why_no_color(cube),
        "history": cube.metadata.get("history", []),
    }


def _rows(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from dask.utils import format_bytes

    from napari_cqm.text import count_of, list_of

    yield "format", facts["format"]
    if facts["variable"]:
        others = [name for name in facts["variables"] if name != facts["variable"]]
        yield "variable", facts["variable"] + (f" (also {list_of(others)})" if others else "")
    bands, height, width = facts["shape"]
    kind = "sRGB" if facts["rgb"] else count_of(bands, "band")
    yield "shape", f"{kind}, {height} x {width} pixels (y, x)"
    yield "type", f"{facts['dtype']}, {format_bytes(facts['bytes'])}"
    yield "wavelengths", _wavelengths(facts["wavelengths"])
    yield "range", f"{facts['data_range']:g}, from {facts['range_origin']}"
    if facts["nodata"] is not None:
        yield "no-data", f"{facts['nodata']:g}"
    if bad := facts["bad_bands"]:
        yield "bad bands", f"{len(bad)}: {list_of(bad)} (counted from 0)"
    yield "color", f"no: {facts['why_no_color']}" if facts["why_no_color"] else "yes"
    if facts["history"]:
        yield "made by", ", ".join(str(step.get("operation", "?")) for step in facts["history"])


def _wavelengths(wavelengths: Any) -> str:
    from napari_cqm.cube import describe_wavelengths

    if wavelengths is None:
        return "none"
    if len(wavelengths) == 1:
        return f"{wavelengths[0]:g} nm"
    steps = abs(wavelengths[1:] - wavelengths[:-1])
    spacing = " to ".join(dict.fromkeys(f"{step:.3g}" for step in (steps.min(), steps.max())))
    return f"{describe_wavelengths(wavelengths)}, in steps of {spacing} nm"
