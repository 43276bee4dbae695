"""The `changes` command."""

from typing import TYPE_CHECKING, Any

import click

from napari_cqm.cli.common.console import ReadingCommand, say_progress
from napari_cqm.cli.common.inputs import (
    input_files,
    open_file,
    opening_options,
    opening_options_for_tests,
    read_labels,
)
from napari_cqm.cli.common.score_options import check_report, report_options, write_report

if TYPE_CHECKING:
    from napari_cqm.inspection.changes.result import Changes, Patch, Survey


@click.command(cls=ReadingCommand, short_help="Find where an object changed between captures.")
@click.argument("reference")
@click.argument("tests", metavar="TEST...", nargs=-1, required=True)
@click.option(
    "-f",
    "--format",
    "kind",
    type=click.Choice(["text", "csv", "json"], case_sensitive=False),
    default="text",
    help="A finding and a table (the default), the table as CSV, or every value as JSON.",
)
@click.option("--align/--no-align", default=True, help="Align each test first (the default).")
@click.option("--mask", metavar="FILE", help="Search only where this image is not 0.")
@click.option("--stable", metavar="FILE", help="An image that marks what cannot have changed.")
@click.option("--regions", metavar="FILE", help="Also measure each label of this image.")
@click.option("--labels", metavar="FILE", help="Save the patches' numbers as an image.")
@report_options
@click.option("--title", help="The report's heading, such as the object's name.")
@click.option("--remarks", default="", help="Your own notes, for the report.")
@click.option("--overwrite", is_flag=True, help="Replace labels, a report or figures that exist.")
@opening_options
@opening_options_for_tests
def changes(reference: str, tests: tuple[str, ...], **options: Any) -> None:
    """List the patches in which each TEST differs from REFERENCE by more than light and noise.

    A TEST may be written DATE=FILE, to give it a name and a place in time.

    \b
    Examples:
      napari-cqm changes may.hdr june.hdr --report june.html --title "Still life, 1640"
      napari-cqm changes day0.hdr 3=day3.hdr 7=day7.hdr --stable chart.png --format json
    """
    import os

    import napari_cqm as cqm
    from napari_cqm.cli.common.writers import json_text
    from napari_cqm.io.save import check_output
    from napari_cqm.io.text.tables import csv_text

    paths = {}
    for text in tests:
        name, _, path = text.partition("=")
        name, path = (name, path) if name and path and not os.path.lexists(text) else (text, text)
        if name in paths:
            raise click.UsageError(f"Two tests are named {name!r}.")
        paths[name] = path
    check_report(options)
    if options["labels"] is not None:
        check_output(options["labels"], input_files(), overwrite=options["overwrite"])
    found = cqm.find_changes(
        open_file(reference, options),
        {name: open_file(path, options, test=True) for name, path in paths.items()},
        align=options["align"],
        **{key: read_labels(options[key]) for key in ("mask", "stable", "regions")},
    )
    if options["kind"] == "json":
        click.echo(json_text(_record(found, reference, paths)))
    elif options["kind"] == "csv":
        click.echo(csv_text(found.to_frame()).encode(errors="replace"), nl=False)
    else:
        click.echo(found.to_table(most=None).to_text())
    if options["labels"] is not None:
        cqm.save_cube(_label_cube(found), options["labels"], overwrite=options["overwrite"])
        say_progress(f"Saved {options['labels']}")
    if options["report"] is not None:
        write_report(found, options, title=options["title"], remarks=options["remarks"])


def _label_cube(found: "Changes") -> Any:
    """The labels, at the reference's position on the map."""
    from napari_cqm.cube import Cube
    from napari_cqm.metadata.position import POSITION_KEYS
    from napari_cqm.sources import ArraySource

    position = {k: v for k, v in found.reference.metadata.items() if k in POSITION_KEYS}
    return Cube(ArraySource(found.labels[None]), name="patches", metadata=position)


def _record(found: "Changes", reference: str, paths: dict[str, str]) -> dict[str, Any]:
    return {
        "reference": reference,
        "finding": found.finding,
        "wavelengths": found.reference.wavelengths,
        "patches": list(map(_patch, found.patches)),
        "regions": list(map(_patch, found.regions)),
        "tests": [_survey(name, paths[name], each) for name, each in found.surveys.items()],
        "notes": found.notes,
    }


def _patch(patch: "Patch") -> dict[str, Any]:
    values = {key: getattr(patch, key) for key in ("number", "y", "x", "area", "outline")}
    return values | {"changes": [{"test": k, **v._asdict()} for k, v in patch.changes.items()]}


def _survey(name: str, path: str, survey: "Survey") -> dict[str, Any]:
    keys = "light", "smallest_change", "smallest_delta_e", "unexamined", "mostly_different"
    values = {key: getattr(survey, key) for key in (*keys, "sentences", "notes")}
    alignment = survey.alignment and {
        key: getattr(survey.alignment, key)
        for key in ("matrix", "overlap", "correlation", "ambiguous", "description")
    }
    return {"name": name, "path": path, "alignment": alignment, **values}
