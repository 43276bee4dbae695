"""The `compare` command."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click

from napari_cqm.cli.common.console import (
    ExitStatus,
    ReadingCommand,
    about,
    as_usage_error,
    defer_interrupt,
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
from napari_cqm.notes import Note

if TYPE_CHECKING:
    from napari_cqm.cli.common.map_files import MapFolder
    from napari_cqm.cli.common.plan import Plan
    from napari_cqm.cli.common.writers import ScoreWriter
    from napari_cqm.experiments.pairing import FilePair
    from napari_cqm.experiments.scoring import SceneTask, ScoredPair, Scorer

#: Each pair of files under the names of its scene and its method.
NamedPairs: TypeAlias = "dict[tuple[str, str], FilePair]"


@click.command(cls=ReadingCommand, short_help="Score test cubes against a reference.")
@click.argument("reference")
@click.argument("tests", metavar="TEST...", nargs=-1, required=True)
@scoring_options("thesis")
@threshold_options("The worst score that passes.")
@click.option(
    "-f",
    "--format",
    "kind",
    type=click.Choice(["table", "csv", "json"], case_sensitive=False),
    default="table",
    help="The output format.",
)
@click.option("--maps", metavar="DIR", help="Save each map here, with a PNG preview.")
@click.option(
    "--map-format",
    type=click.Choice(["tif", "hdr", "zarr"], case_sensitive=False),
    default="tif",
    help="TIFF (the default), ENVI or OME-Zarr.",
)
@report_options
@click.option("--overwrite", is_flag=True, help="Replace maps, a report or figures that exist.")
@click.option("--regions", metavar="FILE", help="Also score each label of this image.")
@click.option("--each", is_flag=True, help="Take a folder's gray images as files, not as bands.")
@opening_options
@opening_options_for_tests
def compare(reference: str, tests: tuple[str, ...], **options: Any) -> None:
    """Score each TEST against REFERENCE. Two folders are matched by file name.

    \b
    Examples:
      napari-cqm compare sample:still_life sample:still_life_pca2
      napari-cqm compare leaf.hdr pca.hdr jpeg.tif -m psnr -m delta_e -o illuminant=A
      napari-cqm compare originals decoded -m paper --format csv > scores.csv
      napari-cqm compare leaf.hdr pca.hdr --threshold ssim3d=0.95 --maps maps
      napari-cqm compare truth.mat ours.mat --protocol mst --report ours.html

    \b
    Exit status: 0 success, 1 a file failed (the others are still scored),
    2 a mistake in the command, 3 a threshold was missed, 130 interrupted.
    """
    from napari_cqm.cli.common.plan import Plan
    from napari_cqm.cli.common.writers import make_writer
    from napari_cqm.experiments.pairing import pair_files
    from napari_cqm.experiments.scoring import Scorer

    with as_usage_error():
        plan = Plan.of(options, "thesis")
    check_report(options)
    files, problems = pair_files(reference, tests, each=options["each"])
    selection = {key: options[key] for key in ("mask", "regions") if options[key] is not None}
    maps = None
    if options["maps"] is not None:
        from napari_cqm.cli.common.map_files import MapFolder

        folder, suffix = options["maps"], options["map_format"]
        maps = MapFolder(folder, suffix, files, plan.measures, options["overwrite"])
    writer = make_writer(options["kind"], plan, files, selection)
    with on_cluster(options["scheduler"]), writer:
        for problem in problems:
            report_error(problem)
        keywords = plan.keywords | {key: read_labels(path) for key, path in selection.items()}
        keywords["align"] = options["align"]
        keywords["maps"] = maps is not None or (options["report"] is not None and len(files) == 1)
        scorer = Scorer(plan.asked, keywords, options["resample"], whole_results=True)
        pairs = _name_pairs(files)
        tasks = _plan_scenes(pairs, scorer, options)
        scored = _score_all(tasks, pairs, problems, plan, writer, maps)
        if options["report"] is not None and scored:
            write_report(_report_subject(tasks, pairs, scored, problems), options)


def _name_pairs(files: Sequence["FilePair"]) -> NamedPairs:
    from napari_cqm.experiments.folders import distinct_names

    def names(paths: list[str]) -> list[str]:
        unique = list(dict.fromkeys(paths))
        by_path = dict(zip(unique, distinct_names(unique), strict=True))
        return [by_path[path] for path in paths]

    scenes = names([pair.reference for pair in files])
    # With several scenes, a method is a folder that has one test for each.
    methods = names([str(Path(pair.test).parent) for pair in files])
    if len(set(scenes)) == 1 or len(set(zip(scenes, methods, strict=True))) < len(files):
        methods = names([pair.test for pair in files])
    return dict(zip(zip(scenes, methods, strict=True), files, strict=True))


def _plan_scenes(pairs: NamedPairs, scorer: "Scorer", options: dict[str, Any]) -> list["SceneTask"]:
    """A task for each run of pairs with one reference, so that the rows keep their order."""
    from napari_cqm.experiments.scenes import CubeInput
    from napari_cqm.experiments.scoring import SceneTask

    for_references, for_tests = open_options(options)
    tasks = []
    for (scene, path), run in groupby(pairs.items(), lambda item: (item[0][0], item[1].reference)):
        tests = {
            method: CubeInput.of(pair.test, for_tests).with_notes(*pair.notes)
            for (_, method), pair in run
        }
        tasks.append(SceneTask(scene, CubeInput.of(path, for_references), tests, scorer))
    return tasks


def _score_all(
    tasks: Sequence["SceneTask"],
    pairs: NamedPairs,
    problems: list[Note],
    plan: "Plan",
    writer: "ScoreWriter",
    maps: "MapFolder | None",
) -> list["ScoredPair"]:
    """Write each pair's scores as they come, and return them. Failures are added to `problems`."""
    from napari_cqm.experiments.scoring import score_in_order, without_maps
    from napari_cqm.results.result import legend

    references = {scene: pair.reference for (scene, _), pair in pairs.items()}
    total, attempted, misses = len(pairs) + len(problems), 0, 0
    scored: list[ScoredPair] = []
    told: set[Note] = set()
    for pair in score_in_order(tasks):
        if pair.method is None:
            assert pair.error is not None
            report_error(pair.error, references[pair.scene])
            problems.append(Note(f"{references[pair.scene]} could not be opened: {pair.error}"))
            continue
        files, attempted = pairs[pair.scene, pair.method], attempted + 1
        # On a terminal the rows themselves show the progress.
        if len(pairs) > 1 and not sys.stdout.isatty():
            say_progress(f"[{attempted}/{len(pairs)}] {files.test}")
        for note in pair.warnings:
            warn(note)
        if pair.error is not None:
            report_error(pair.error, files.test)
            problems.append(pair.error.about(f"{files.test} could not be scored"))
            continue
        with defer_interrupt():
            writer.add_pair(files, pair)
        for note in pair.notes[len(pair.warnings) :]:
            if note not in told:
                say(f"Note: {about(files.test, with_options(note))}")
            told.add(note)
        if missed := plan.misses(pair.results):
            say(f"Threshold missed by {files.test}: {'; '.join(missed.values())}.")
            set_exit_status(ExitStatus.THRESHOLD_MISSED)
            misses += 1
        try:
            if maps is not None:
                maps.save(files, pair.results)
        except CqmError as error:
            report_error(error.message, files.test)
        scored.append(
            pair if len(pairs) == 1 else replace(pair, results=without_maps(pair.results))
        )
        # A large image's maps should be freed before the next ones are made.
        del pair
    # On standard error, so that a script finds only scores in the output.
    lines = () if writer.has_legend else (line for p in scored for line in legend(p.results))
    for line in dict.fromkeys(lines):
        say_progress(line)
    counts = {"failed": total - len(scored), "missed a threshold": misses}
    if total > 1 and attempted and any(counts.values()):
        summary = " and ".join(f"{count} {what}" for what, count in counts.items() if count)
        say(f"Of {total} files, {summary}.")
    return scored


def _report_subject(
    tasks: Sequence["SceneTask"],
    pairs: NamedPairs,
    scored: Sequence["ScoredPair"],
    problems: Sequence[Note],
) -> Any:
    """One pair's comparison, or else a table like that of `evaluate`."""
    from napari_cqm.experiments.evaluation.table import Evaluation
    from napari_cqm.results.result import Comparison

    if len(pairs) == 1:
        return Comparison(scored[0].results, tasks[0].scorer.keywords["protocol"])
    methods = dict.fromkeys(str(pair.method) for pair in scored)
    return Evaluation(tasks, list(methods), scored, problems)
