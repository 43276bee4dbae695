"""The `diagnose` command."""

import dataclasses
import shutil
import sys
import textwrap
from typing import TYPE_CHECKING, Any

import click

from napari_cqm.cli.common.console import ReadingCommand, as_usage_error, printable
from napari_cqm.cli.common.inputs import (
    OpenOptions,
    opening_options,
    opening_options_for_tests,
    read_plane,
)

if TYPE_CHECKING:
    from napari_cqm.inspection.diagnosis.result import Diagnosis


@click.command(cls=ReadingCommand, short_help="Say why a test differs from its reference.")
@click.argument("reference")
@click.argument("test")
@click.option(
    "-e",
    "--equivalents",
    "names",
    metavar="MEASURE",
    multiple=True,
    help="Also find the noise, blur, bit depth and PCA that score the same by this measure. It "
    "measures the cube about 30 times. Repeat it for more.",
)
@click.option(
    "-f",
    "--format",
    "kind",
    type=click.Choice(["text", "json"], case_sensitive=False),
    default="text",
    help="Sentences (the default), or every figure as JSON.",
)
@click.option("--mask", metavar="FILE", help="Explain only where this image is not 0.")
@click.option("--resample", is_flag=True, help="Put the test on the reference's wavelengths.")
@click.option("--residual", metavar="FILE", help="Save what the fitted causes leave, as a cube.")
@click.option("--overwrite", is_flag=True, help="Replace a residual that exists.")
@opening_options
@opening_options_for_tests
def diagnose(reference: str, test: str, **options: Any) -> None:
    """Share the error of TEST among shift, blur, wavelength shift, gain, stripes and noise.

    \b
    Examples:
      napari-cqm diagnose sample:still_life sample:still_life_pca2 -e ssim3d
      napari-cqm diagnose monday.hdr friday.hdr --format json > why.json
      napari-cqm diagnose monday.hdr friday.hdr --residual left.hdr
    """
    import napari_cqm as cqm
    from napari_cqm.cli.common.records import json_text
    from napari_cqm.measures.core.table import measure_names

    with as_usage_error():
        names = measure_names(options["names"])
    original = OpenOptions.of(options).open(reference)
    changed = OpenOptions.of(options, "test_").open(test)
    if options["resample"]:
        changed = cqm.resample(changed, original)
    mask = read_plane(options["mask"])
    why = cqm.diagnose(original, changed, mask=mask)
    alike = {name: cqm.equivalents(original, changed, name, mask=mask) for name in names}
    if options["kind"] == "json":
        scales = {
            name: {"score": each.result.score, **each, "sentences": each.sentences}
            for name, each in alike.items()
        }
        record = {"reference": reference, "test": test, **_figures(why), "equivalents": scales}
        click.echo(json_text(record))
    else:
        _echo(f"{test} against {reference}", why.sentences)
        for each in alike.values():
            _echo(each.title, each.sentences)
    if options["residual"] is not None:
        cqm.save_cube(why.residual, options["residual"], overwrite=options["overwrite"])


def _figures(why: "Diagnosis") -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(why)]
    figures = {n: getattr(why, n) for n in names if n not in ("reference", "test", "residual")}
    findings = [finding._asdict() for finding in why.findings]
    return figures | {"findings": findings, "wavelengths": why.residual.wavelengths}


def _echo(title: str, sentences: tuple[str, ...]) -> None:
    """A line for each sentence, wrapped only on a terminal."""
    width = min(shutil.get_terminal_size().columns, 100) if sys.stdout.isatty() else sys.maxsize
    click.echo(printable(title))
    for sentence in sentences:
        click.echo(textwrap.fill(sentence, width, initial_indent="  ", subsequent_indent="    "))
