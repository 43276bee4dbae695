"""The options that `compare` and `evaluate` share, and connecting to a cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from napari_cqm.cli.common.console import say, say_progress
from napari_cqm.cli.common.inputs import F
from napari_cqm.errors import CqmError


def scoring_options(default_set: str) -> Callable[[F], F]:
    """Add the options that `Plan.of` takes."""
    measure = click.option(
        "-m",
        "--measure",
        "names",
        metavar="NAME",
        multiple=True,
        help="A measure, a variant such as sidm:sigmoid, or a set: thesis, paper or color. The "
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
        help="Score as a sub-field's usual script does, in place of --measure: mst++, mst, "
        "mst-training, qrnn3d, sspsr, dlpan, or all.",
    )
    return lambda command: measure(option(protocol(command)))


def report_options(command: F) -> F:
    """Add the options that `ReportFile.of` takes."""
    report = click.option("--report", metavar="FILE", help="Also save a report, as one HTML file.")
    figures = click.option("--figures", metavar="DIR", help="Save each of its figures here too.")
    kind = click.option(
        "--figure-format",
        type=click.Choice(["pdf", "svg", "png"], case_sensitive=False),
        default="pdf",
        help="The format of those figures; pdf by default.",
    )
    return report(figures(kind(command)))


@contextmanager
def connected(address: str | None) -> Iterator[None]:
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
