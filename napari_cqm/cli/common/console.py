"""What goes to standard error, and the exit status."""

import io
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from functools import cache
from typing import Any

import click

from napari_cqm.errors import CqmError
from napari_cqm.progress import monitored

_DEBUG_VARIABLE = "NAPARI_CQM_DEBUG"
# Messages name their fixes as Python keywords. These are the ones that are options here.
_KEYWORDS = re.compile(
    r"(?<= )(?:(band_axis|scene_axis|data_range|nodata|resample|fwhm)(?=[ ,=]|\.( |$))"
    r"|(variable|wavelengths|calibrate|overwrite|align|white|white_tile|dark|camera|model)=)"
)


class Status(IntEnum):
    """Exit statuses. click gives 2 to a mistake in the command itself."""

    FAILED = 1
    THRESHOLD_MISSED = 3
    INTERRUPTED = 130


class Command(click.Command):
    """Ends in one message, never a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A console or pipe in a legacy code page has no Δ.
            sys.stdout.reconfigure(errors="replace")

        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            say("Interrupted.")
            ctx.exit(Status.INTERRUPTED)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            report_error(error)
            ctx.exit(Status.FAILED)


class ReadingCommand(Command):
    """A command that reads cubes, and so has progress and warnings to show."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        help_text = "Show no progress. Warnings and errors still show."
        self.params.append(click.Option(["-q", "--quiet"], is_flag=True, help=help_text))

    def invoke(self, ctx: click.Context) -> Any:
        quiet = ctx.meta["quiet"] = ctx.params.pop("quiet")
        with (
            showing_warnings(quiet=quiet),
            # A job scheduler's SIGTERM then finishes the output and removes drafts, as Ctrl-C does.
            _handling([signal.SIGTERM], signal.default_int_handler),
        ):
            return super().invoke(ctx)


def say(message: str) -> None:
    click.echo(printable(message), err=True)


def say_progress(message: str) -> None:
    if not click.get_current_context().meta["quiet"]:
        say(message)


def report_error(error: Exception, subject: str = "") -> None:
    """Show the error as one line, which begins with `subject` unless the error names it."""
    if isinstance(error, CqmError):
        message = _with_options(str(error), click.get_current_context().command)
    elif os.environ.get(_DEBUG_VARIABLE):
        raise error
    elif isinstance(error, OSError):
        message = f"{error}."
    elif isinstance(error, MemoryError):
        message = "There is not enough memory. Close other programs, or set DASK_NUM_WORKERS=1."
    else:
        message = f"Unexpected {type(error).__name__}: {error}. {_DEBUG_VARIABLE}=1 shows where."
    is_named = not subject or re.search(rf"(^|[ /\\]){re.escape(subject)}[ .,:]", message)
    say(f"Error: {message}" if is_named else f"Error: {subject}: {message}")


@contextmanager
def showing_warnings(*, quiet: bool = False) -> Iterator[None]:
    """Inside, each warning is shown once, as a line. `quiet` hides the progress."""
    command = click.get_current_context().command

    @cache
    def warn_once(message: str) -> None:
        say(f"Warning: {_with_options(message, command)}")

    with monitored((lambda *_: None) if quiet else None, warn=warn_once):
        yield


@contextmanager
def as_usage_error() -> Iterator[None]:
    """Inside, a `CqmError` is a mistake in the command and not in a file."""
    try:
        yield
    except CqmError as error:
        raise click.UsageError(printable(str(error))) from error


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a name cannot break a line."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: repr(found[0])[1:-1], text)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Rows of cells as lines, in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _with_options(message: str, command: click.Command) -> str:
    keywords = {found[1] or found[3] for found in _KEYWORDS.finditer(message)}
    options = [
        option
        for parameter in command.params
        if str(parameter.name).removeprefix("test_") in keywords
        for option in (*parameter.opts, *parameter.secondary_opts)
    ]
    return f"{message} (Options: {', '.join(options)})" if options else message


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends, so that no row is left half written."""
    held = []
    numbers = [
        number
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is signal.default_int_handler
    ]
    with _handling(numbers, lambda number, frame: held.append(number)):
        yield
    if held:
        raise KeyboardInterrupt


@contextmanager
def _handling(numbers: list[signal.Signals], handler: Callable[..., Any]) -> Iterator[None]:
    may_handle = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if may_handle}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier or signal.SIG_DFL)
