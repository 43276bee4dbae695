"""The commands that make two cubes comparable: `reflectance`, `crop`, `bin` and `align`."""

import re
from typing import Any

import click

from napari_cqm.cli.common.console import ReadingCommand, say
from napari_cqm.cli.common.inputs import (
    Wavelengths,
    open_file,
    opening_options_for_tests,
    read_labels,
)
from napari_cqm.cli.common.output import SUFFIXES, Output, input_and_output

_POSITIVE = click.FloatRange(0, min_open=True)


def _number_or_path(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _span(text: str) -> slice:
    if not re.fullmatch(r"(-?\d+)?(:(-?\d+)?){1,2}", text):
        raise ValueError(f"{text} is not START:STOP or START:STOP:STEP.")
    return slice(*(int(part) if part else None for part in text.split(":")))


@click.command(
    cls=ReadingCommand, short_help="Convert a raw capture to reflectance.", epilog=SUFFIXES
)
@click.option("--white", type=_number_or_path, metavar="FILE", help="The white reference.")
@click.option(
    "--dark", type=_number_or_path, metavar="FILE", help="The dark reference, or a count."
)
@click.option(
    "--white-dark", type=_number_or_path, metavar="FILE", help="The dark at the white's exposure."
)
@click.option("--white-tile", metavar="FILE", help="A mask of a white tile in the scene.")
@click.option(
    "--white-reflectance",
    type=_number_or_path,
    default="1",
    metavar="FRACTION|FILE",
    help="The panel's own reflectance, or a table of wavelength and reflectance.",
)
@click.option(
    "--exposures",
    type=_POSITIVE,
    nargs=2,
    metavar="CAPTURE WHITE",
    help="The exposure times, in place of those in the headers.",
)
@click.option(
    "--saturation",
    type=_POSITIVE,
    metavar="COUNT",
    help="Where the sensor saturates; inf for never.",
)
@click.option(
    "--camera",
    type=click.Choice(["auto", "line", "snapshot"]),
    default="auto",
    help="Average the references' rows (line), or use them pixel by pixel (snapshot).",
)
@input_and_output
def reflectance(source: str, output: str, **options: Any) -> None:
    """Convert INPUT to reflectance. References beside it are found by their usual names.

    \b
    Examples:
      napari-cqm reflectance sample:capture_1 first.hdr
      napari-cqm reflectance scan.hdr leaf.hdr --white w.hdr --dark d.hdr --white-reflectance 0.99
    """
    from napari_cqm.preparation.reflectance import describe_calibration, to_reflectance

    target = Output(output, options["overwrite"])
    given = {
        key: options[key] for key in ("white_reflectance", "exposures", "saturation", "camera")
    }
    for role in ("white", "dark", "white_dark"):
        given[role] = open_file(path, options) if isinstance(path := options[role], str) else path
    tile = read_labels(options["white_tile"])
    cube = to_reflectance(open_file(source, options), white_tile=tile, **given)
    say(describe_calibration(cube))
    target.save(cube)


@click.command(cls=ReadingCommand, short_help="Keep a part of a cube.", epilog=SUFFIXES)
@click.option("--rows", type=_span, default=":", metavar="START:STOP", help="As a Python slice.")
@click.option("--columns", type=_span, default=":", metavar="START:STOP", help="Likewise.")
@click.option("--bands", type=_span, default=":", metavar="START:STOP", help="Likewise.")
@click.option("--between", type=Wavelengths(), help="The wavelengths to keep, as in 450:650.")
@click.option("--region", metavar="FILE", help="Keep the box around this mask's pixels.")
@input_and_output
def crop(source: str, output: str, rows: slice, columns: slice, **options: Any) -> None:
    """Keep some of INPUT's rows, columns and bands. They count from 0, and STOP is left out.

    \b
    Examples:
      napari-cqm crop sample:still_life part.hdr --rows 20:120 --columns 50: --between 450:650
    """
    import napari_cqm as cqm

    if options["region"] and not rows == columns == slice(None):
        raise click.UsageError("Give --region, or --rows and --columns, but not both.")
    target = Output(output, options["overwrite"])
    cube = open_file(source, options)
    if options["bands"] != slice(None):
        cube = cube[options["bands"]]
    region = read_labels(options["region"]) if options["region"] else (rows, columns)
    target.save(cqm.crop(cube, region, wavelengths=options["between"]))


@click.command("bin", cls=ReadingCommand, short_help="Average pixels or bands.", epilog=SUFFIXES)
@click.option("--spatial", type=click.IntRange(1), default=1, help="The side of a bin, in pixels.")
@click.option("--spectral", type=click.IntRange(1), default=1, help="The number of bands in a bin.")
@input_and_output
def bin_command(source: str, output: str, spatial: int, spectral: int, **options: Any) -> None:
    """Average blocks of INPUT's pixels and bands.

    \b
    Examples:
      napari-cqm bin sample:still_life coarse.hdr --spatial 4 --spectral 2
    """
    from napari_cqm.preparation.binning import bin_cube

    target = Output(output, options["overwrite"])
    target.save(bin_cube(open_file(source, options), spatial=spatial, spectral=spectral))


@click.command(cls=ReadingCommand, short_help="Register a cube to a reference.", epilog=SUFFIXES)
@click.argument("reference")
@click.option(
    "--model",
    type=click.Choice(["auto", "shift", "rigid", "similarity", "affine"]),
    default="auto",
    help="The kind of transform. By default, the simplest that fits.",
)
@click.option(
    "--point",
    "points",
    type=float,
    nargs=4,
    multiple=True,
    metavar="Y X Y X",
    help="A point in REFERENCE, and the same one in INPUT. Repeat it for more.",
)
@click.option(
    "--interpolation",
    type=click.Choice(["cubic", "linear", "nearest"]),
    default="cubic",
    help="The interpolation between pixels.",
)
@input_and_output
@opening_options_for_tests
def align(reference: str, source: str, output: str, **options: Any) -> None:
    """Save INPUT on REFERENCE's pixels and wavelengths, and print the transform.

    \b
    Examples:
      napari-cqm align first.hdr second.hdr aligned.hdr
      napari-cqm align leaf.hdr photo.png aligned.tif --point 10 12 80 95 --point 60 70 410 480
    """
    import napari_cqm as cqm

    target = Output(output, options["overwrite"])
    fixed = open_file(reference, options)
    found = cqm.align(
        fixed,
        open_file(source, options, test=True),
        model=options["model"],
        points=[(point[:2], point[2:]) for point in options["points"]] or None,
        interpolation=options["interpolation"],
    )
    click.echo(found.description)
    target.save(found.test)
