"""The `verify` command."""

from pathlib import Path

import click

from napari_cqm.cli.common.console import (
    ExitStatus,
    ReadingCommand,
    each_file,
    printable,
    set_exit_status,
)


@click.command(cls=ReadingCommand, short_help="Check that saved cubes are as they were saved.")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@click.option("--strict", is_flag=True, help="Exit with 3 if a file cannot be fully checked.")
def verify(paths: tuple[str, ...], strict: bool) -> None:
    """Check each file or store, and all those under each folder, against its own checksums.

    It prints a line for each. The exit status is 1 if any is damaged or was edited. A file without
    checksums is read through, and its line says what could not be checked.

    \b
    Examples:
      napari-cqm verify small.zarr
      napari-cqm verify archive --strict
    """
    from napari_cqm.io.verification import files_to_verify, verify_file

    files = [str(file) for _, found in each_file(files_to_verify, paths) for file in found]
    for path, unchecked in each_file(lambda path: verify_file(Path(path)), dict.fromkeys(files)):
        verdict = f"not fully checked: {unchecked}" if unchecked else "intact"
        click.echo(printable(f"{path}: {verdict}"))
        if unchecked and strict:
            set_exit_status(ExitStatus.THRESHOLD_MISSED)
