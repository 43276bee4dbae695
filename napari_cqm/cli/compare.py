"""The `compare` command."""

import sys
from typing import TYPE_CHECKING, Any

import click

from napari_cqm.cli.common.console import (
    ReadingCommand,
    Status,
    as_usage_error,
    report_error,
    say,
    say_progress,
    uninterrupted,
)
from napari_cqm.cli.common.inputs import (
    OpenOptions,
    opening_options,
    opening_options_for_tests,
    read_plane,
)
from napari_cqm.cli.common.score_options import connected, report_options, scoring_options
from napari_cqm.errors import CqmError

if TYPE_CHECKING:
    from napari_cqm.cli.common.map_files import MapFolder
    from napari_cqm.cli.common.plan import Plan
    from napari_cqm.cli.common.records import Report
    from napari_cqm.cli.common.report_files import ReportFile
    from napari_cqm.experiments.batch import Batch
    from napari_cqm.experiments.folders import Pairing


@click.command(cls=ReadingCommand, short_help="Score test cubes against a reference.")
@click.argument("reference")
@click.argument("tests", metavar="TEST...", nargs=-1, required=True)
@scoring_options("thesis")
@click.option(
    "-t",
    "--threshold",
    "gates",
    metavar="NAME=VALUE",
    multiple=True,
    help="The worst score that passes. A worse one makes the exit status 3.",
)
@click.option(
    "-f",
    "--format",
    "kind",
    type=click.Choice(["table", "csv", "json"], case_sensitive=False),
    default="table",
    help="How to write the scores.",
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
@click.option("--mask", metavar="FILE", help="Score only where this image is not 0.")
@click.option("--regions", metavar="FILE", help="Also score each label of this image.")
@click.option("--resample", is_flag=True, help="Put each test on its reference's wavelengths.")
@click.option(
    "--align", is_flag=True, help="Put each test on its reference's pixels and wavelengths."
)
@click.option("--each", is_flag=True, help="Take a folder's gray images as files, not as bands.")
@click.option("--scheduler", metavar="ADDRESS", help="Compute on this dask cluster.")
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
    Exit status: 0 all is well, 1 a file failed (the others are still scored),
    2 a mistake in the command, 3 a threshold was missed, 130 interrupted.
    """
    from napari_cqm.cli.common.map_files import MapFolder
    from napari_cqm.cli.common.plan import Plan
    from napari_cqm.cli.common.records import make_report
    from napari_cqm.cli.common.report_files import ReportFile
    from napari_cqm.experiments.batch import Batch
    from napari_cqm.experiments.folders import Pairing

    with as_usage_error():
        plan = Plan.of(options["names"], options["settings"], options["gates"], options["protocol"])
    page = ReportFile.of(options)
    pairing = Pairing.of(reference, tests, each=options["each"])
    selection = {key: options[key] for key in ("mask", "regions") if options[key] is not None}
    maps = None
    if options["maps"] is not None:
        folder, suffix = options["maps"], options["map_format"]
        maps = MapFolder(folder, suffix, pairing.pairs, plan.measures, options["overwrite"])
    report = make_report(options["kind"], plan, pairing.pairs, "regions" in selection)
    with connected(options["scheduler"]), report:
        for problem in pairing.problems:
            report_error(problem)
        # What every pair needs is opened first, so that a fault in it is told once.
        planes = {key: read_plane(path) for key, path in selection.items()}
        with_maps = maps is not None or (page is not None and len(pairing.pairs) == 1)
        batch = Batch(
            plan.asked,
            {**plan.keywords, "maps": with_maps, "align": options["align"], **planes},
            options["resample"],
            OpenOptions.of(options).open,
            OpenOptions.of(options, "test_").open,
        )
        if len({pair.reference for pair in pairing.pairs}) == 1:
            batch.reference(pairing.pairs[0].reference)
        status = _score_all(batch, pairing, plan, selection, report, maps, page)
        if page is not None:
            page.save_pairs(pairing, batch)
    click.get_current_context().exit(status)


def _score_all(
    batch: "Batch",
    pairing: "Pairing",
    plan: "Plan",
    selection: dict[str, str],
    report: "Report",
    maps: "MapFolder | None",
    page: "ReportFile | None",
) -> int:
    """Report every pair that can be scored, and return the exit status."""
    from napari_cqm.cli.common.records import records_of
    from napari_cqm.results.result import cautions, legend

    meanings: dict[str, None] = {}
    pairs, failures, misses = pairing.pairs, len(pairing.problems), 0
    for number, pair in enumerate(pairs, start=1):
        # On a terminal the rows themselves show the progress.
        if len(pairs) > 1 and not sys.stdout.isatty():
            say_progress(f"[{number}/{len(pairs)}] {pair.test}")
        try:
            results = batch.score(pair)
        except Exception as error:
            report_error(error, pair.test)
            failures += 1
            continue
        if batch.keywords["align"] and (test := next(iter(results.values())).test):
            steps = [step for step in test.metadata["history"] if "matrix" in step]
            say_progress(f"{pair.test}: {steps[-1]['description']}")
        with uninterrupted():
            report.add(records_of(pair, results, plan, selection))
        if page is not None:
            page.add(pair, results, alone=len(pairs) == 1)
        meanings |= dict.fromkeys(legend(results))
        for note in cautions(results):
            say(f"{pair.test}: {note.replace('set min_', 'add -o min_')}")
        if missed := plan.misses(results):
            say(f"Threshold missed by {pair.test}: {'; '.join(missed)}.")
            misses += 1
        try:
            if maps is not None:
                maps.save(pair, results)
        except CqmError as error:
            report_error(error, pair.test)
            failures += 1
        # A large image's maps should be gone before the next ones are made.
        del results
    # On standard error, so that a script finds only scores in the output.
    for line in () if report.explains else meanings:
        say_progress(line)
    total = len(pairs) + len(pairing.problems)
    if total > 1 and (failures or misses):
        counts = {"failed": failures, "missed a threshold": misses}
        summary = " and ".join(f"{count} {what}" for what, count in counts.items() if count)
        say(f"Of {total} files, {summary}.")
    return Status.FAILED if failures else Status.THRESHOLD_MISSED if misses else 0
