"""The `info` command."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import click

from napari_cqm.cli.common.console import ReadingCommand, Status, aligned, printable, report_error
from napari_cqm.cli.common.inputs import OpenOptions, opening_options


@click.command(cls=ReadingCommand, short_help="Show a cube's shape, type, wavelengths and range.")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option(
    "-f",
    "--format",
    "kind",
    type=click.Choice(["table", "json"], case_sensitive=False),
    default="table",
    help="How to write the facts.",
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
    from napari_cqm.cli.common.records import JsonReport

    status = 0
    with JsonReport() if kind == "json" else nullcontext() as report:
        for path in files:
            try:
                facts = _describe(path, OpenOptions.of(options))
            except Exception as error:
                report_error(error, path)
                status = Status.FAILED
                continue
            if report is not None:
                report.add([facts])
            else:
                lines = [path, *(f"  {line}" for line in aligned(list(_rows(facts))))]
                click.echo("\n".join(map(printable, lines)))
    click.get_current_context().exit(status)


def _describe(path: str, opening: OpenOptions) -> dict[str, Any]:
    from napari_cqm.color.spectra import why_no_color
    from napari_cqm.io.formats import format_of
    from napari_cqm.io.open import origin_of
    from napari_cqm.io.samples import file_or_sample
    from napari_cqm.values import value_range

    cube = opening.open(path)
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
        "range_origin": data_range.origin if opening.data_range is None else "--data-range",
        "nodata": cube.nodata,
        "bad_bands": [band for band, good in enumerate(cube.good_bands) if not good],
        "why_no_color": why_no_color(cube),
        "history": cube.metadata.get("history", []),
    }


def _rows(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from dask.utils import format_bytes

    from napari_cqm.text import counted, listed

    yield "format", facts["format"]
    if facts["variable"]:
        others = [name for name in facts["variables"] if name != facts["variable"]]
        yield "variable", facts["variable"] + (f" (also {listed(others)})" if others else "")
    bands, height, width = facts["shape"]
    kind = "sRGB" if facts["rgb"] else counted(bands, "band")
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


def _wavelengths(wavelengths: Any) -> str:
    from napari_cqm.cube import describe_wavelengths

    if wavelengths is None:
        return "none"
    if len(wavelengths) == 1:
        return f"{wavelengths[0]:g} nm"
    steps = abs(wavelengths[1:] - wavelengths[:-1])
    spacing = " to ".join(dict.fromkeys(f"{step:.3g}" for step in (steps.min(), steps.max())))
    return f"{describe_wavelengths(wavelengths)}, in steps of {spacing} nm"
