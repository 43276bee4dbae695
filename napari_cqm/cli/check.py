"""The `check` command."""

from typing import TYPE_CHECKING, Any

import click

from napari_cqm.cli.common.console import (
    ExitStatus,
    ReadingCommand,
    as_usage_error,
    printable,
    report_error,
    set_exit_status,
)
from napari_cqm.cli.common.inputs import open_file, opening_options, read_labels

if TYPE_CHECKING:
    from napari_cqm.checks.health import Health
    from napari_cqm.results.finding import Finding

_COLUMNS = "saturated range_used snr stripes band_shift bad_bands dead_columns bad_pixels".split()  # noqa: SIM905


def _limit(text: str) -> tuple[str, float | None]:
    name, _, value = text.partition("=")
    try:
        return name.strip().replace("-", "_"), None if value.lower() == "none" else float(value)
    except ValueError:
        raise ValueError(f"{text} is not NAME=NUMBER or NAME=none.") from None


@click.command(cls=ReadingCommand, short_help="Say whether captures are any good.")
@click.argument("paths", nargs=-1, required=True, metavar="FILES_OR_FOLDERS...")
@click.option("--white", metavar="FILE", help="The white reference, if it is not beside the scans.")
@click.option("--dark", metavar="FILE", help="The dark reference, if it is not beside the scans.")
@click.option("--mask", metavar="FILE", help="Check only where this image is not 0.")
@click.option(
    "--limit",
    "limits",
    type=_limit,
    multiple=True,
    metavar="NAME=VALUE",
    help=f"Your own limit, or none to lift one, on: {', '.join(_COLUMNS)}. Repeat it for more.",
)
@click.option("--baseline", metavar="FILE", help="An earlier check's JSON. Says what has drifted.")
@click.option(
    "-f",
    "--format",
    "kind",
    type=click.Choice(["text", "csv", "json"], case_sensitive=False),
    default="text",
    help="A row for each scan with its findings (the default), CSV, or every value as JSON.",
)
@opening_options
def check(paths: tuple[str, ...], kind: str, **options: Any) -> None:
    """Check scans for saturation, noise, bad bands, dead columns, stripes and band shift.

    Subfolders are searched too. The exit status is 3 if a scan breaks a limit.

    \b
    Examples:
      napari-cqm check sample:capture_1
      napari-cqm check scans --limit snr=50 --format json > today.json
      napari-cqm check scans --baseline last-month.json
    """
    from napari_cqm.checks.capture import check_capture
    from napari_cqm.checks.drift import check_record, find_drift, read_baseline
    from napari_cqm.checks.findings import checked_limits
    from napari_cqm.cli.common.writers import json_text
    from napari_cqm.experiments.batch import run_batch
    from napari_cqm.experiments.repeat import find_scans
    from napari_cqm.io.files.paths import as_path

    limits = dict(options["limits"])
    with as_usage_error():
        checked_limits(limits)
    baseline = read_baseline(options["baseline"]) if options["baseline"] else None
    given = {role: options[role] for role in ("white", "dark") if options[role]}
    keywords: dict[str, Any] = {role: open_file(path, options) for role, path in given.items()}
    mask = read_labels(options["mask"])

    def job(path: str) -> tuple["Health", "list[Finding] | None"]:
        health = check_capture(open_file(path, options), mask=mask, limits=limits, **keywords)
        return health, None if baseline is None else find_drift(health, baseline)

    records: list[dict[str, Any]] = []
    for path, done in run_batch(job, find_scans(paths, list(map(as_path, given.values())))):
        if done.value is None:
            report_error(done.error or "", path)
            records.append({"file": path, "passed": False, "error": done.error})
            continue
        health, drift = done.value
        drifted = {} if drift is None else {"drift": [each.text for each in drift]}
        records.append({"file": path, **check_record(health), **drifted, "doubts": health.doubts})
        if not health.passed:
            set_exit_status(ExitStatus.THRESHOLD_MISSED)
    if kind == "json":
        click.echo(json_text(records))
    else:
        click.echo(_csv(records) if kind == "csv" else _text(records), nl=False)


def _csv(records: list[dict[str, Any]]) -> str:
    import pandas as pd

    from napari_cqm.io.text.tables import csv_text

    rows = [
        {"file": each["file"], "passed": each["passed"]}
        | {name: each.get("summary", {}).get(name) for name in _COLUMNS}
        | {"findings": " ".join(finding["text"] for finding in each.get("findings", ()))}
        | {key: " ".join(each.get(key, ())) for key in ("doubts", "drift", "notes")}
        | {"error": each.get("error", "")}
        for each in records
    ]
    return csv_text(pd.DataFrame(rows, dtype=object))


def _text(records: list[dict[str, Any]]) -> str:
    import math

    from napari_cqm.results.table import Cell, Table

    rows, lines = [], []
    for each in records:
        values = [each.get("summary", {}).get(name, math.nan) for name in _COLUMNS]
        verdict = "error" if "error" in each else "pass" if each["passed"] else "FAIL"
        rows.append(
            [
                each["file"],
                verdict,
                *(Cell(v, "–" if math.isnan(v) else f"{v:.3g}") for v in values),
            ]
        )
        drift = each.get("drift", ()) or ["Nothing has drifted."] * ("drift" in each)
        sentences = [*(finding["text"] for finding in each.get("findings", ())), *drift]
        if sentences := [*sentences, *each.get("doubts", ()), *each.get("notes", ())]:
            lines += ["", f"{each['file']}:", *(f"  {sentence}" for sentence in sentences)]
    text = Table(["scan", "result", *_COLUMNS], rows, footer=lines).to_text()
    return "".join(f"{printable(line)}\n" for line in text.splitlines())
