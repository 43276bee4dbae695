"""What the scripts that report on the test data have in common."""

import argparse
import os
from collections.abc import Iterable, Sequence
from pathlib import Path


def new_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that takes the test data's folder."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "folder",
        nargs="?",
        default=os.environ.get("CQM_TEST_DATA"),
        help="the test data's folder; CQM_TEST_DATA if left out",
    )
    return parser


def data_folder_from(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> Path:
    """The folder that was given, or an exit that says how to give one."""
    if not arguments.folder:
        parser.error("give the test data's folder, or set CQM_TEST_DATA")
    folder = Path(arguments.folder)
    if not (folder / "reference").is_dir():
        parser.error(f"{folder} is not the test data's folder: it has no 'reference' folder")
    return folder


def print_table(heading: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table that is also easy to read in a terminal."""
    lines = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    print(f"### {heading}\n")
    for first, *rest in lines:
        cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
        print(f"| {' | '.join(cells)} |")
    print()
