"""The options that `compare` and `evaluate` share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from napari_cqm.cli.common.console import say, say_progress
from napari_cqm.cli.common.inputs import F, input_files, opening_keywords
from napari_cqm.errors import CqmError

if TYPE_CHECKING:
    from napari_cqm.experiments.scenes import OpenOptions


def scoring_options(default_set: str) -> Callable[[F], F]:
    """Add the options that say how and where each pair is scored."""
    measure = click.option(
        "-m",
        "--measure",
        "names",
        metavar="NAME",
        multiple=True,
        help="A measure, a variant such as sidm:sigmoid, or a set: thesis, paper, color or "
        "perceptual. The "
        f"default is {default_set}. Repeat it for more. 'napari-cqm measures' lists them.",
    )
    option = click.option(
        "-o",
        "--option",
        "settings",
        metavar="[NAME.]KEY=VALUE",
        multiple=True,
        help="An option of one measure, or of all that have it. 'napari-cqm measures NAME' lists "
        "them.",
    )
    protocol = click.option(
        "--protocol",
        metavar="NAME",
        help="Score as a benchmark's usual script does, in place of --measure: mst++, mst, "
        "mst-training, qrnn3d, sspsr, dlpan, or all.",
    )
    mask = click.option("--mask", metavar="FILE", help="Score only where this image is not 0.")
    resample = click.option(
        "--resample", is_flag=True, help="Resample each test to its reference's wavelengths."
    )
    align = click.option(
        "--align", is_flag=True, help="Put each test on its reference's pixels and wavelengths."
    )
    scheduler = click.option("--scheduler", metavar="ADDRESS", help="Compute on this dask cluster.")
    return lambda command: measure(option(protocol(mask(resample(align(scheduler(command)))))))


def threshold_options(meaning: str) -> Callable[[F], F]:
    """Add the options of a quality gate."""
    threshold = click.option(
        "-t",
        "--threshold",
        "gates",
        metavar="NAME=VALUE",
        multiple=True,
        help=f"{meaning} A worse one makes the exit status 3, as does a test that lost over 1% "
        "of the data.",
    )
    allow_missing = click.option(
        "--allow-missing", is_flag=True, help="Let a test that lost data pass a threshold."
    )
    return lambda command: threshold(allow_missing(command))


def open_options(options: dict[str, Any]) -> tuple["OpenOptions", "OpenOptions"]:
    """The options for opening the references, and the tests."""
    from napari_cqm.experiments.scenes import OpenOptions

    axis = options.get("scene_axis")
    return (
        OpenOptions(True, axis, **opening_keywords(options)),
        OpenOptions(False, axis, **opening_keywords(options, test=True)),
    )


def report_options(command: F) -> F:
    """Add the options that `check_report` and `write_report` take."""
    report = click.option("--report", metavar="FILE", help="Also save a report, as one HTML file.")
    figures = click.option("--figures", metavar="DIR", help="Save each of its figures here too.")
    kind = click.option(
        "--figure-format",
        type=click.Choice(["pdf", "svg", "png"], case_sensitive=False),
        default="pdf",
        help="The format of those figures; pdf by default.",
    )
    return report(figures(kind(command)))


def check_report(options: dict[str, Any]) -> None:
    """Refuse a report that cannot be written, before any work is done."""
    if options["report"] is not None:
        from napari_cqm.reports.save import check_report_path

        check_report_path(options["report"], input_files(), options["overwrite"])
    elif options["figures"] is not None:
        raise click.UsageError("--figures saves a report's figures. Add --report.")


def write_report(result: Any, options: dict[str, Any], **texts: Any) -> None:
    from napari_cqm.reports.save import save_report

    keywords = {key: options[key] for key in ("figures", "figure_format", "overwrite")} | texts
    say_progress(f"Saved {save_report(result, options['report'], **keywords)}")


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """Inside, passes run on the scheduler at `address`, or here if that is None."""
    if address is None:
        yield
        return
    if not address.strip():
        raise CqmError("--scheduler is empty. Give the address that dask scheduler prints.")
    import dask.config

    try:
        from distributed import Client
    except ImportError:
        raise CqmError(
            "--scheduler needs dask's distributed package. Install napari-cqm[distributed]."
        ) from None
    say_progress(f"Connecting to {address}")
    # A client changes this setting before it connects, and leaves it changed if that fails.
    with dask.config.set(scheduler=None):
        try:
            client = Client(address)
        except (OSError, ValueError, RuntimeError) as error:
            raise CqmError(
                f"Cannot connect to a dask scheduler at {address}: {error}. Check that it is "
                "running, and give the address that it prints."
            ) from error
        with client:
            if not client.nthreads():
                say(f"The cluster at {address} has no workers yet. Waiting for one.")
            yield
