"""The `measures` command."""

import itertools
import math
from collections.abc import Iterator

import click

from napari_cqm.cli.common.console import Command, as_usage_error, showing_warnings


@click.command(cls=Command, short_help="List the measures, or one measure's options.")
@click.argument("names", metavar="[NAME]...", nargs=-1)
def measures(names: tuple[str, ...]) -> None:
    """List the measures, or describe those named.

    \b
    Examples:
      napari-cqm measures
      napari-cqm measures sidm delta_e
    """
    with as_usage_error(), showing_warnings():
        pages = ["\n".join(_page(name)) for name in names] or ["\n".join(_overview())]
    click.echo("\n\n".join(pages))


def _overview() -> Iterator[str]:
    from napari_cqm.measures.core.table import MEASURES, PRESETS
    from napari_cqm.results.table import align_columns

    rows = [
        (name, "higher" if measure.higher_is_better else "lower", measure.summary)
        for name, measure in MEASURES.items()
    ]
    lines = zip(MEASURES.values(), align_columns(rows), strict=True)
    for group, members in itertools.groupby(lines, key=lambda line: line[0].group):
        yield group
        yield from (f"  {line}" for _, line in members)
    yield "Sets"
    yield from align_columns([(f"  {name}", ", ".join(names)) for name, names in PRESETS.items()])
    yield "\nThe second column says which scores are better. 'napari-cqm measures NAME' says more."


def _page(name: str) -> Iterator[str]:
    from napari_cqm.cli.common.settings import option_lines
    from napari_cqm.measures.core.table import find_measure

    measure = find_measure(name)
    direction = f"{'Higher' if measure.higher_is_better else 'Lower'} is better"
    if not math.isnan(measure.best):
        direction += f"; identical cubes score {measure.best:g} {measure.unit}".rstrip()
    yield f"{measure.name}: {measure.title}"
    yield f"  {measure.summary}"
    yield f"  {direction}."
    yield from (f"  Needs {need.label}." for need in measure.needs)
    yield f"  Source: {measure.citation}"
    if measure.variant:
        yield f"  -m {measure.name}:VALUE sets {measure.variant}, and can be repeated."
    if measure.options:
        yield f"Options, as -o {measure.name}.KEY=VALUE, with their defaults:"
        yield from option_lines(measure)
