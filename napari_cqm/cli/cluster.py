"""Sending the work to a dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

import dask.config

from napari_cqm.cli.console import say, say_progress
from napari_cqm.errors import CqmError


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Inside, passes run on the scheduler at `address`, or here if that is None."""
    if address is None:
        yield
        return
    if not address.strip():
        raise CqmError("--scheduler is empty. Give the address that dask scheduler prints.")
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
