"""The `repeat` command."""

from functools import partial
from typing import Any

import click

from napari_cqm.cli.common.console import ReadingCommand, each_file
from napari_cqm.cli.common.inputs import open_file, opening_options


@click.command(cls=ReadingCommand, short_help="Do to many scans what was done to one.")
@click.argument("like")
@click.argument("scans", nargs=-1, required=True, metavar="FILES_OR_FOLDERS...")
@click.option("--output", "-o", required=True, metavar="FOLDER", help="Where to save the results.")
@click.option(
    "--suffix",
    type=click.Choice([".hdr", ".zarr", ".tif"]),
    default=".hdr",
    help="The format: ENVI, OME-Zarr or TIFF.",
)
@click.option("--overwrite", is_flag=True, help="Replace results that exist.")
@opening_options
def repeat(like: str, scans: tuple[str, ...], output: str, suffix: str, **options: Any) -> None:
    """Repeat the steps in LIKE's history on each scan. Subfolders are searched too.

    Each scan uses the references beside it, and gets its own alignment. A scan that fails is
    reported, and the rest go on.

    \b
    Examples:
      napari-cqm repeat first.hdr scans --output prepared
    """
    from napari_cqm.experiments.repeat import repeat_job

    job, found = repeat_job(
        open_file(like),
        scans,
        output,
        suffix=suffix,
        overwrite=options["overwrite"],
        opener=partial(open_file, options=options),
    )
    for _, saved in each_file(job, found):
        click.echo(f"Saved {saved}")
