"""Saving a report."""

import importlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from napari_cqm.checks.chart import ChartCheck
from napari_cqm.checks.edge import Sharpness
from napari_cqm.checks.health import Health
from napari_cqm.errors import CqmError
from napari_cqm.experiments.evaluation.table import Evaluation
from napari_cqm.experiments.rate_curves import RateDistortion
from napari_cqm.experiments.sweeps import Sweep
from napari_cqm.inspection.changes.result import Changes
from napari_cqm.inspection.diagnosis.result import Diagnosis
from napari_cqm.io.files.atomic import replacing_all
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.guard import refuse_inputs
from napari_cqm.io.save import check_output
from napari_cqm.reports.parts import Contents
from napari_cqm.results.result import Comparison, Result
from napari_cqm.typing import PathLike

#: For each type of result, the module here that has its ``contents(result)``.
KINDS: dict[type, str] = {
    Comparison: "comparison",
    Result: "comparison",
    Diagnosis: "diagnosis",
    Changes: "changes",
    Health: "checks",
    ChartCheck: "checks",
    Sharpness: "checks",
    Evaluation: "evaluation",
    Sweep: "series",
    RateDistortion: "series",
}
FIGURE_FORMATS = ("pdf", "svg", "png")


def save_report(
    result: Comparison
    | Result
    | Diagnosis
    | Changes
    | Health
    | ChartCheck
    | Sharpness
    | Evaluation
    | Sweep
    | RateDistortion,
    path: PathLike,
    *,
    title: str | None = None,
    remarks: str = "",
    figures: PathLike | None = None,
    figure_format: str = "pdf",
    overwrite: bool = False,
) -> Path:
    """Write a result as one HTML file, which needs no network and prints well.

    It has the tables, pictures with error maps on one scale, curves by band, the spectra at the
    worst spots, and a paragraph of methods. The cubes are read again for the pictures.

    Parameters
    ----------
    result
        What `compare`, a measure, `diagnose`, a check of a capture, chart or edge,
        `find_changes`, `sweep`, `rate_distortion` or `evaluate` returned.
    path
        The file to write, ending in ``.html``.
    title
        A heading in place of the usual one, such as the object's name.
    remarks
        Your own notes, which follow the first section. Each line is a paragraph.
    figures
        A folder in which each figure is also saved by itself. It is created if needed.
    figure_format
        ``"pdf"``, ``"svg"`` or ``"png"``, for those figures.
    overwrite
        Whether to replace files that exist.

    Returns
    -------
    pathlib.Path
        The report's absolute path.

    Examples
    --------
    >>> import tempfile, napari_cqm as cqm
    >>> results = cqm.compare(cqm.sample_cube(), cqm.sample_cube("still_life_pca2"), "sam")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cqm.save_report(results, f"{folder}/pca.html").name
    'pca.html'
    """
    from napari_cqm.reports.page import html_page

    target = check_report_path(path, [result], overwrite)
    if figure_format not in FIGURE_FORMATS:
        raise CqmError(f"figure_format must be pdf, svg or png, not {figure_format!r}.")
    contents = report_contents(result, title, remarks)
    files = {target: html_page(contents).encode(errors="replace")}
    if figures is not None:
        files |= _figure_files(contents, figures, figure_format)
    refuse_inputs(files, [result])
    _write(files, overwrite)
    return target


def save_figures(result: Any, folder: PathLike) -> None:
    """A report's figures alone, as PDF files that must be new."""
    _write(_figure_files(_contents(result), folder, "pdf"), overwrite=False)


def check_report_path(path: PathLike, inputs: Iterable[Any], overwrite: bool) -> Path:
    """Refuse a path that a report cannot be written to, before any work is done."""
    target = as_path(path)
    if target.suffix.lower() not in (".html", ".htm"):
        raise CqmError(f"A report is an HTML file, so {target.name} must end in .html.")
    check_output(target, inputs, overwrite=overwrite)
    return target


def report_contents(result: Any, title: str | None, remarks: str) -> Contents:
    """A result's report, with the user's own title and remarks."""
    contents = _contents(result)
    sections = list(contents.sections.items())
    if paragraphs := [line for line in str(remarks).splitlines() if line.strip()]:
        sections.insert(1, ("Remarks", paragraphs))
    return Contents(contents.title if title is None else str(title), dict(sections))


def _contents(result: Any) -> Contents:
    if isinstance(result, Contents):
        return result
    for kind, module in KINDS.items():
        if isinstance(result, kind):
            contents: Contents = importlib.import_module(f"{__package__}.{module}").contents(result)
            return contents
    known = ", ".join(kind.__name__ for kind in KINDS)
    raise CqmError(f"There is no report for a {type(result).__name__}. Give one of: {known}.")


def _figure_files(contents: Contents, folder: PathLike, suffix: str) -> dict[Path, bytes]:
    from napari_cqm.reports.figures import draw_figure

    where, files = _make_folder(as_path(folder)), {}
    for number, figure in enumerate(contents.figures, start=1):
        name = re.sub(r"[^\w-]+", "_", figure.name)[:50]
        files[where / f"{number:02}-{name}.{suffix}"] = draw_figure(figure, suffix)
    return files


def _write(files: dict[Path, bytes], overwrite: bool) -> None:
    with replacing_all(list(files), overwrite=overwrite) as temporaries:
        for temporary, content in zip(temporaries, files.values(), strict=True):
            temporary.write_bytes(content)


def _make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CqmError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    return folder
