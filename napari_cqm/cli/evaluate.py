"""The `evaluate` command."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from napari_cqm.cli.common.console import (
    ReadingCommand,
    Status,
    as_usage_error,
    report_error,
    say_progress,
)
from napari_cqm.cli.common.inputs import (
    OpenOptions,
    opening_options,
    opening_options_for_tests,
    read_plane,
)
from napari_cqm.cli.common.score_options import connected, report_options, scoring_options
from napari_cqm.errors import CqmError, warn


@click.command(cls=ReadingCommand, short_help="Make a table of several methods over a test set.")
@click.argument("references")
@click.argument("methods", metavar="[NAME=]METHOD...", nargs=-1, required=True)
@scoring_options("paper")
@click.option(
    "-f",
    "--format",
    "kind",
    type=click.Choice(["table", "csv", "markdown", "latex"], case_sensitive=False),
    default="table",
    help="How to write the means. csv has every scene's scores instead.",
)
@report_options
@click.option("--overwrite", is_flag=True, help="Replace a report or figures that exist.")
@click.option("--resume", metavar="FILE", help="Keep the scores here, and skip those that it has.")
@click.option("--mask", metavar="FILE", help="Score only where this image is not 0.")
@click.option("--resample", is_flag=True, help="Put each test on its reference's wavelengths.")
@click.option("--scheduler", metavar="ADDRESS", help="Compute on this dask cluster.")
@click.option(
    "--scene-axis",
    type=click.IntRange(-4, 3),
    metavar="AXIS",
    help="The axis of a stack that holds the scenes; -1 is the last.",
)
@opening_options
@opening_options_for_tests
def evaluate(references: str, methods: tuple[str, ...], **options: Any) -> None:
    """Score each METHOD against REFERENCES, and print a table of the means.

    Each is a folder of cubes, or a file with a stack of scenes. PATH:NAME picks a variable.

    \b
    Examples:
      napari-cqm evaluate truth ours baseline --protocol mst --report results.html
      napari-cqm evaluate result.mat:truth MST=result.mat:pred Ours=out.npy -f latex
      napari-cqm evaluate truth results/* -m psnr -m sam --resume scores.jsonl

    \b
    Exit status: 0 all is well, 1 a file is missing or failed (the others are
    still scored), 2 a mistake in the command, 130 interrupted.
    """
    from napari_cqm.cli.common.plan import Plan
    from napari_cqm.cli.common.report_files import ReportFile
    from napari_cqm.experiments.batch import Batch
    from napari_cqm.experiments.evaluation.evaluate import DEFAULT_MEASURES, run_evaluation
    from napari_cqm.experiments.scenes import Reading
    from napari_cqm.results.result import legend

    with as_usage_error():
        names = options["names"] or ([] if options["protocol"] else [DEFAULT_MEASURES])
        plan = Plan.of(names, options["settings"], (), options["protocol"])
        named = _named(methods)
    report = ReportFile.of(options)
    keywords = plan.keywords | {"mask": read_plane(options["mask"])}
    batch = Batch(plan.asked, keywords, options["resample"])
    readings = [
        Reading(not prefix, options["scene_axis"], **asdict(OpenOptions.of(options, prefix)))
        for prefix in ("", "test_")
    ]
    with connected(options["scheduler"]):
        table = run_evaluation(
            references, named, batch, readings[0], readings[1], options["resume"]
        )
        for problem in table.problems:
            report_error(CqmError(problem))
        for note in table.notes:
            warn(note)
        exports = {"csv": table.to_csv, "markdown": table.to_markdown, "latex": table.to_latex}
        if options["kind"] in exports:
            click.echo(exports[options["kind"]]().encode(errors="replace"), nl=False)
        else:
            click.echo(replace(table.to_table(), footer=()))
            for line in legend(table.columns):
                say_progress(line)
        if report is not None:
            report.save(table)
    click.get_current_context().exit(Status.FAILED if table.problems else 0)


def _named(methods: tuple[str, ...]) -> dict[str, str]:
    """Each path under the name in front of it, or else under its own."""
    from napari_cqm.experiments.evaluation.evaluate import method_names

    given, paths = zip(*map(_name_and_path, methods), strict=True)
    names = [name or own for name, own in zip(given, method_names(paths), strict=True)]
    if len(set(names)) < len(names):
        raise CqmError(f"Each method needs a name of its own, not {', '.join(names)}.")
    return dict(zip(names, paths, strict=True))


def _name_and_path(text: str) -> tuple[str, str]:
    name, _, path = text.partition("=")
    # A path may itself hold "=", as in runs/lr=0.1.
    is_path = any(each and Path(each).exists() for each in (text, text.rpartition(":")[0]))
    return ("", text) if is_path or not path else (name, path)
