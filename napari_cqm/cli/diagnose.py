"""The `diagnose` command."""

import dataclasses
import shutil
import sys
import textwrap
from typing import TYPE_CHECKING, Any

import click

from napari_cqm.cli.common.console import ReadingCommand, as_usage_error, printable
from napari_cqm.cli.common.inputs import (
    input_files,
    open_file,
    opening_options,
    opening_options_for_tests,
    read_labels,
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
    help="Sentences (the default), or every value as JSON.",
)
@click.option("--mask", metavar="FILE", help="Explain only where this image is not 0.")
@click.option("--resample", is_flag=True, help="Resample the test to the reference's wavelengths.")
@click.option("--residual", metavar="FILE", help="Save the residual of the fit, as a cube.")
@click.option("--overwrite", is_flag=True, help="Replace a residual that exists.")
@opening_options
@opening_options_for_tests
def diagnose(reference: str, test: str, **options: Any) -> None:
    """Attribute the error of TEST to shift, blur, wavelength shift, gain, stripes and noise.

    \b
    Examples:
      napari-cqm diagnose sample:still_life sample:still_life_pca2 -e ssim3d
      napari-cqm diagnose monday.hdr friday.hdr --format json > why.json
      napari-cqm diagnose monday.hdr friday.hdr --residual left.hdr
    """
    import napari_cqm as cqm
    from napari_cqm.cli.common.writers import json_text
    from napari_cqm.io.save import check_output
    from napari_cqm.measures.core.table import measure_names

    with as_usage_error():
        names = measure_names(options["names"])
    if options["residual"] is not None:
        check_output(options["residual"], input_files(), overwrite=options["overwrite"])
    reference_cube = open_file(reference, options)
    test_cube = open_file(test, options, test=True)
    if options["resample"]:
        test_cube = cqm.resample(test_cube, reference_cube)
    mask = read_labels(options["mask"])
    diagnosis = cqm.diagnose(reference_cube, test_cube, mask=mask)
    equivalents = {
        name: cqm.equivalents(reference_cube, test_cube, name, mask=mask) for name in names
    }
    if options["kind"] == "json":
        scales = {
            name: {"score": each.result.score, **each, "sentences": each.sentences}
            for name, each in equivalents.items()
        }
        record = {"reference": reference, "test": test, **_values(diagnosis), "equivalents": scales}
        click.echo(json_text(record))
    else:
        _echo(f"{test} against {reference}", diagnosis.sentences)
        for each in equivalents.values():
            _echo(each.title, each.sentences)
    if options["residual"] is not None:
        cqm.save_cube(diagnosis.residual, options["residual"], overwrite=options["overwrite"])


def _values(diagnosis: "Diagnosis") -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(diagnosis)]
    values = {n: getattr(diagnosis, n) for n in names if n not in ("reference", "test", "residual")}
    findings = [finding._asdict() for finding in diagnosis.findings]
    return values | {"findings": findings, "wavelengths": diagnosis.residual.wavelengths}


def _echo(title: str, sentences: tuple[str, ...]) -> None:
    """A line for each sentence, wrapped only on a terminal."""
    width = min(shutil.get_terminal_size().columns, 100) if sys.stdout.isatty() else sys.maxsize
    click.echo(printable(title))
    for sentence in sentences:
        click.echo(textwrap.fill(sentence, width, initial_indent="  ", subsequent_indent="    "))
