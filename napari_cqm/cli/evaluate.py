"""The `evaluate` command."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from napari_cqm.cli.common.console import (
    ExitStatus,
    ReadingCommand,
    as_usage_error,
    report_error,
    say,
    say_progress,
    set_exit_status,
    with_options,
)
from napari_cqm.cli.common.inputs import opening_options, opening_options_for_tests, read_labels
from napari_cqm.cli.common.score_options import (
    check_report,
    on_cluster,
    open_options,
    report_options,
    scoring_options,
    threshold_options,
    write_report,
)
from napari_cqm.errors import CqmError, warn

if TYPE_CHECKING:
    from napari_cqm.cli.common.plan import Plan
    from napari_cqm.experiments.evaluation.table import Evaluation


@click.command(cls=ReadingCommand, short_help="Make a table of several methods over a test set.")
@click.argument("references")
@click.argument("methods", metavar="[NAME=]METHOD...", nargs=-1, required=True)
@scoring_options("paper")
@threshold_options("The worst mean that passes, for every method.")
@click.option(
    "-f",
    "--format",
    "kind",
    type=click.Choice(["table", "csv", "json", "markdown", "latex"], case_sensitive=False),
    default="table",
    help="The output format. csv has every scene's scores, json has those and the means, and the "
    "others have the means.",
)
@click.option(
    "--by-scene", is_flag=True, help="Give each measure's table of scenes, in place of the means."
)
@report_options
@click.option("--overwrite", is_flag=True, help="Replace a report or figures that exist.")
@click.option("--resume", metavar="FILE", help="Save scores here, and reuse those that it has.")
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
    Exit status: 0 success, 1 a file is missing or failed (the others are still
    scored), 2 a mistake in the command, 3 a threshold was missed, 130 interrupted.
    """
    from napari_cqm.cli.common.plan import Plan
    from napari_cqm.experiments.evaluation.evaluate import (
        DEFAULT_MEASURES,
        plan_scenes,
        run_evaluation,
    )
    from napari_cqm.experiments.scoring import Scorer

    with as_usage_error():
        plan = Plan.of(options, DEFAULT_MEASURES)
        named = _name_methods(methods)
    check_report(options)
    keywords = plan.keywords | {"mask": read_labels(options["mask"]), "align": options["align"]}
    scorer = Scorer(plan.asked, keywords, options["resample"])
    with on_cluster(options["scheduler"]):
        tasks, problems = plan_scenes(references, named, scorer, *open_options(options))
        table = run_evaluation(tasks, list(named), problems, options["resume"])
        for problem in table.problems:
            report_error(problem)
        # The text table has the warnings, so a terminal need not show them twice.
        for note in () if options["kind"] == "table" and sys.stdout.isatty() else table.warnings:
            warn(note)
        misses = _misses(table, plan)
        if options["kind"] == "json":
            click.echo(_as_json(table, plan, misses))
        else:
            _write_tables(table, options["kind"], options["by_scene"])
        for remark in table.quiet_notes:
            say(with_options(remark))
        for method, reasons in misses.items():
            say(f"Threshold missed by {method}: {'; '.join(reasons.values())}.")
            set_exit_status(ExitStatus.THRESHOLD_MISSED)
        if options["report"] is not None:
            write_report(table, options)


def _misses(table: "Evaluation", plan: "Plan") -> dict[str, dict[str, str]]:
    """For each method that misses a threshold, the reason under the measure's name."""
    means, misses = table.summary(), {}
    for method in table.methods:
        pairs = [pair for (_, name), pair in table.pairs.items() if name == method]
        results = {}
        for name in plan.thresholds.keys() & means.columns:
            if own := [pair.results[name] for pair in pairs if name in pair.results]:
                least_covered = min(own, key=lambda result: result.coverage)
                results[name] = replace(least_covered, score=float(means.at[method, name]))
        if reasons := plan.misses(results):
            misses[method] = reasons
    return misses


def _write_tables(table: "Evaluation", kind: str, by_scene: bool) -> None:
    from napari_cqm.results.result import legend

    measures = table.measures if by_scene else [None]
    if kind == "table":
        click.echo("\n\n".join(str(replace(table.to_table(each), footer=())) for each in measures))
        for line in legend(table.columns):
            say_progress(line)
        return
    if kind == "csv":
        text = table.to_csv()
    else:
        export = table.to_latex if kind == "latex" else table.to_markdown
        text = "\n".join(export(by_scene=each) for each in measures)
    click.echo(text.encode(errors="replace"), nl=False)


def _as_json(table: "Evaluation", plan: "Plan", misses: dict[str, dict[str, str]]) -> str:
    from napari_cqm.cli.common.writers import json_text, score_record

    statistics = table.statistics().to_dict("records")
    for row in statistics:
        if (limit := plan.thresholds.get(row["measure"])) is not None:
            passed = row["measure"] not in misses.get(row["method"], {})
            row |= {"threshold": limit, "passed": passed}
    scores = [
        {"scene": scene, "method": method} | score_record(name, result)
        for (scene, method), pair in table.pairs.items()
        for name, result in pair.results.items()
    ]
    keys = "protocol", "scenes", "methods", "measures", "problems", "notes"
    facts = {key: getattr(table, key) for key in keys}
    return json_text(facts | {"statistics": statistics, "scores": scores})


def _name_methods(methods: tuple[str, ...]) -> dict[str, str]:
    """Each path under its NAME=, or else under a name made from the path."""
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
