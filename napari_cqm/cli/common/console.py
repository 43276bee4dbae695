"""Messages on standard error, and the exit status."""

import io
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from functools import cache
from typing import Any, TypeVar

import click

from napari_cqm.errors import CqmError, warn
from napari_cqm.experiments.batch import describe_error, run_batch
from napari_cqm.notes import Note, as_note
from napari_cqm.progress import use_monitor

T = TypeVar("T")

#: Other options that solve the problem of a note's argument.
_ALTERNATIVES = {"resample": ["align"], "white": ["white_tile"]}


class ExitStatus(IntEnum):
    """The lowest that applies is used. click gives 2 for a mistake in the command itself."""

    FAILED = 1
    THRESHOLD_MISSED = 3
    INTERRUPTED = 130


class Command(click.Command):
    """A command whose errors are one message each, never a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A console or pipe in a legacy code page has no Δ.
            sys.stdout.reconfigure(errors="replace")

        try:
            super().invoke(ctx)
        except KeyboardInterrupt:
            say("Interrupted.")
            ctx.exit(ExitStatus.INTERRUPTED)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            report_error(describe_error(error))
        ctx.exit(min(ctx.meta.get("statuses", [0])))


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
            # SIGTERM then closes the output and removes temporary files, as Ctrl-C does.
            _handling([signal.SIGTERM], signal.default_int_handler),
        ):
            return super().invoke(ctx)


def say(message: str) -> None:
    click.echo(printable(message), err=True)


def say_progress(message: str) -> None:
    if not click.get_current_context().meta["quiet"]:
        say(message)


def set_exit_status(status: ExitStatus) -> None:
    """Make the command exit with this status when it has finished."""
    click.get_current_context().meta.setdefault("statuses", []).append(status)


def report_error(message: str, subject: str = "") -> None:
    """Show an error as one line and make the exit status 1. The command goes on."""
    say(f"Error: {about(subject, with_options(message))}")
    set_exit_status(ExitStatus.FAILED)


def about(path: str, message: str) -> str:
    """The message with the path in front, unless it has the path already."""
    is_named = not path or re.search(rf"(^|[ /\\]){re.escape(path)}[ .,:]", message)
    return message if is_named else f"{path}: {message}"


def each_file(job: Callable[[str], T], paths: Iterable[str]) -> Iterator[tuple[str, T]]:
    """Each path with the job's value. A file that fails is reported, and the rest go on."""
    for path, done in run_batch(job, paths):
        for note in done.warnings:
            warn(note)
        if done.error is not None:
            report_error(done.error, path)
        elif done.value is not None:
            yield path, done.value


@contextmanager
def showing_warnings(*, quiet: bool = False) -> Iterator[None]:
    """Inside, each warning is shown once, as a line. `quiet` hides the progress."""
    context = click.get_current_context()

    @cache
    def warn_once(message: str) -> None:
        say(f"Warning: {with_options(message, context)}")

    with use_monitor((lambda *_: None) if quiet else None, warn=warn_once):
        yield


@contextmanager
def as_usage_error() -> Iterator[None]:
    """Inside, a `CqmError` is a mistake in the command and not in a file."""
    try:
        yield
    except CqmError as error:
        raise click.UsageError(printable(str(error))) from error


def printable(text: str) -> str:
    """The text with its control characters escaped, so that a name cannot break a line."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: repr(found[0])[1:-1], text)


def with_options(message: str, context: click.Context | None = None) -> str:
    """The message, followed by this command's options for the argument that fixes it."""
    note, command = as_note(message), (context or click.get_current_context()).command
    options = list(_options_for(note, command)) if note.argument else []
    return f"{note} (Options: {', '.join(options)})" if options else note


def _options_for(note: Note, command: click.Command) -> Iterator[str]:
    from napari_cqm.measures.core.table import BUILT_IN

    names = [note.argument, *_ALTERNATIVES.get(str(note.argument), [])]
    for parameter in command.params:
        if str(parameter.name).removeprefix("test_") in names:
            yield from (max(parameter.opts, key=len), *parameter.secondary_opts)
    takes_settings = any(parameter.name == "settings" for parameter in command.params)
    if takes_settings and any(note.argument in measure.defaults for measure in BUILT_IN):
        yield f"-o {note.argument}={'VALUE' if note.value is None else note.value}"


@contextmanager
def defer_interrupt() -> Iterator[None]:
    """Defer Ctrl-C until the block ends, so that no row is left half written."""
    deferred = []
    numbers = [
        number
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is signal.default_int_handler
    ]
    with _handling(numbers, lambda number, frame: deferred.append(number)):
        yield
    if deferred:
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
