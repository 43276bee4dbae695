"""The commands that make a new cube from another: `adjust`, `distort` and `convert`."""

from typing import Any

import click

from napari_cqm.cli.common.console import ReadingCommand, as_usage_error, say_progress
from napari_cqm.cli.common.inputs import (
    BandWidths,
    Wavelengths,
    open_file,
    read_labels,
)
from napari_cqm.cli.common.output import SUFFIXES, Output, input_and_output
from napari_cqm.errors import warn


@click.command(
    cls=ReadingCommand, short_help="Change a cube's colorfulness and vividness.", epilog=SUFFIXES
)
@click.option("--alpha", default=1.0, help="From 0 to 1. Below 1, colors fade.")
@click.option("--beta", default=1.0, help="Above 0. Above 1, contrast and saturation rise.")
@click.option("--kmax", type=float, help="The new largest kurtosis; a higher one is more vivid.")
@click.option("--regions", metavar="FILE", help="Adjust each label of this image by itself.")
@click.option("--clip", is_flag=True, help="Keep values between 0 and the range.")
@input_and_output
def adjust(source: str, output: str, regions: str | None, **options: Any) -> None:
    """Change INPUT's colorfulness and vividness with the statistical model of Kalenova (2009).

    \b
    Examples:
      napari-cqm adjust sample:still_life pale.hdr --alpha 0.55
      napari-cqm adjust leaf.hdr vivid.tif --beta 1.3 --kmax 30 --clip
    """
    from napari_cqm.appearance.curves import Setting
    from napari_cqm.appearance.model import adjust_appearance

    setting = {key: options[key] for key in ("alpha", "beta", "kmax")}
    with as_usage_error():
        Setting.checked(**setting)
    target = Output(output, options["overwrite"])
    cube, labels = open_file(source, options), read_labels(regions)
    target.save(adjust_appearance(cube, **setting, regions=labels, clip=options["clip"]))


def _list_distortions(context: click.Context, parameter: click.Parameter, wanted: bool) -> None:
    if not wanted:
        return
    from napari_cqm.cli.common.settings import option_lines
    from napari_cqm.distortions.table import DISTORTIONS

    for name, row in DISTORTIONS.items():
        lines = [f"-d {name}={row.default:g}", f"  {row.summary}"]
        lines += [f"  Strength: {row.strength.help}", *option_lines(row, prefix="-o ")]
        click.echo("\n".join(lines))
    context.exit()


@click.command(
    cls=ReadingCommand, short_help="Compress, blur, quantize or add noise.", epilog=SUFFIXES
)
@click.option(
    "-d",
    "--distortion",
    "steps",
    metavar="NAME=STRENGTH",
    multiple=True,
    required=True,
    help="What to do. Repeat it for several, which apply in order.",
)
@click.option(
    "-o",
    "--option",
    "settings",
    metavar="[NAME.]KEY=VALUE",
    multiple=True,
    help="An option of one distortion, or of all that have it.",
)
@click.option(
    "--list",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_list_distortions,
    help="List the distortions with their strengths and options, and exit.",
)
@input_and_output
def distort(source: str, output: str, steps: tuple[str, ...], **options: Any) -> None:
    """Apply distortions of known kind and strength to INPUT.

    \b
    Examples:
      napari-cqm distort sample:still_life pca3.hdr -d pca=3
      napari-cqm distort leaf.hdr worn.tif -d blur=1.5 -d noise=0.02 -o seed=7
      napari-cqm distort --list
    """
    from napari_cqm.cli.common.settings import parse_settings, parse_step
    from napari_cqm.metadata.history import COMPRESSION_RATIO

    with as_usage_error():
        chain = [parse_step(step) for step in steps]
        keywords = parse_settings(options["settings"], {row.name: row for row, _ in chain})
    target = Output(output, options["overwrite"])
    cube = open_file(source, options)
    for row, strength in chain:
        [cube] = row.cubes(cube, [strength], keywords[row.name]).values()
        if ratio := cube.metadata.get(COMPRESSION_RATIO):
            say_progress(f"{row.title}: ratio {ratio:.3g}")
    target.save(cube)


@click.command(cls=ReadingCommand, short_help="Save a cube in another format.", epilog=SUFFIXES)
@click.option(
    "--resample",
    "new_wavelengths",
    type=Wavelengths(needs_step=True),
    help="Interpolate to 400:700:10, a list with commas, or those in a text file or ENVI header.",
)
@click.option(
    "--fwhm",
    type=BandWidths(),
    help="With --resample, average over bands this wide, as a coarser sensor would: one width, a "
    "list with commas, or a cube that declares its widths.",
)
@click.option(
    "--illuminant",
    metavar="NAME",
    help="For a .png: a CIE name (D65 by default), or a file of wavelength and power.",
)
@input_and_output
def convert(
    source: str,
    output: str,
    new_wavelengths: Any,
    fwhm: Any,
    illuminant: str | None,
    **options: Any,
) -> None:
    """Save INPUT in another format, with its wavelengths, range and no-data value.

    \b
    Examples:
      napari-cqm convert scene.mat scene.hdr --wavelengths 400:700 --data-range 4095
      napari-cqm convert leaf.hdr leaf.zarr --resample 420:680:20 --fwhm 20
      napari-cqm convert sample:still_life tungsten.png --illuminant A
    """
    from napari_cqm.cli.common.settings import parse_illuminant
    from napari_cqm.color.spectra import why_no_color
    from napari_cqm.preparation.wavelengths import resample

    target = Output(output, options["overwrite"])
    if fwhm is not None and new_wavelengths is None:
        raise click.UsageError("--fwhm needs --resample, which gives the new bands' centers.")
    if illuminant is not None and not target.is_picture:
        raise click.UsageError("--illuminant applies only to a .png picture.")
    with as_usage_error():
        light = parse_illuminant(illuminant or "D65")
    cube = open_file(source, options)
    if new_wavelengths is not None:
        cube = resample(cube, new_wavelengths, fwhm=fwhm)
    if illuminant and (reason := "it has no spectra" if cube.rgb else why_no_color(cube)):
        warn(f"--illuminant is ignored for {source}: {reason}.")
    target.save(cube, light)
