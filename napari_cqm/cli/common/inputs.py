"""The options for opening files."""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import click

from napari_cqm.errors import CqmError

if TYPE_CHECKING:
    from napari_cqm.cube import Cube
    from napari_cqm.sources import Array

F = TypeVar("F", bound=Callable[..., Any])

_NUMBER = r"\s*(\d+\.?\d*)\s*"
_MOST_WAVELENGTHS = 100_000
#: The parameters that name a file to write.
_OUTPUTS = ("labels", "output", "report", "residual")
_MAY_NAME_FILES = ("settings", "illuminant")


class Wavelengths(click.ParamType):  # type: ignore[type-arg]  # generic only in recent click
    """FIRST:LAST, FIRST:LAST:STEP, a list with commas, or a file that lists them."""

    name = "nm"

    def __init__(self, *, needs_step: bool = False) -> None:
        self.needs_step = needs_step

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if span := re.fullmatch(rf"{_NUMBER}[:-]{_NUMBER}(?::{_NUMBER})?", value):
            first, last = float(span[1]), float(span[2])
            if span[3] is None and not self.needs_step:
                return first, last
            steps = abs(last - first) / float(span[3]) if float(span[3] or 0) else math.inf
            if steps > _MOST_WAVELENGTHS:
                self.fail(f"{value} needs a step in nm, as in 400:700:10.", param, ctx)
            step = math.copysign(float(span[3]), last - first)
            return [first + index * step for index in range(int(steps + 1e-9) + 1)]
        if re.fullmatch(rf"{_NUMBER}(,{_NUMBER})*", value):
            return [float(part) for part in value.split(",")]
        from napari_cqm.io.samples import file_or_sample
        from napari_cqm.io.wavelengths.lists import read_wavelengths

        _note_input(value, ctx)
        try:
            return read_wavelengths(file_or_sample(value))
        except CqmError as error:
            self.fail(f"{error} Give 400:700:10, a list with commas, or a file.", param, ctx)


class BandWidths(click.ParamType):  # type: ignore[type-arg]
    """One width, a list with commas, or a cube that declares its widths."""

    name = "nm"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if re.fullmatch(rf"{_NUMBER}(,{_NUMBER})*", value):
            widths = [float(part) for part in value.split(",")]
            return widths if len(widths) > 1 else widths[0]
        _note_input(value, ctx)
        try:
            return open_file(value)
        except CqmError as error:
            self.fail(f"{error} Give a width in nm, a list with commas, or a cube.", param, ctx)


def _band_numbers(text: str) -> list[int]:
    """Such as "0-3,9", where a range includes both ends."""
    bands: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,6})\s*(?:-\s*(\d{1,6})\s*)?", part)
        if found is None or int(found[2] or found[1]) < int(found[1]):
            raise ValueError(f"{text} is not a list of band numbers, such as 0-3,9.")
        bands += range(int(found[1]), int(found[2] or found[1]) + 1)
    return bands


_RANGE = click.FloatRange(0, math.inf, min_open=True, max_open=True)
_OPENING: dict[str, dict[str, Any]] = {
    "wavelengths": {
        "type": Wavelengths(),
        "help": "Replaces the file's: 400:700 (first and last), 400:700:10, a list with "
        "commas, or a text file.",
    },
    "data-range": {"type": _RANGE, "metavar": "VALUE", "help": "The value that stands for 1."},
    "variable": {"metavar": "NAME", "help": "The array to open, in a file that holds several."},
    "band-axis": {
        "type": click.IntRange(-3, 2),
        "metavar": "AXIS",
        "help": "The stored axis that holds the bands; -1 is the last.",
    },
    "nodata": {
        "type": lambda text: text if text == "auto" else [float(part) for part in text.split(";")],
        "metavar": "VALUE",
        "help": "The value that marks a missing voxel; several, as in '0;-9999'; or auto to "
        "detect a fill value.",
    },
    "bad-bands": {
        "type": _band_numbers,
        "metavar": "BANDS",
        "help": "The bands to leave out, counted from 0, as in 0-3,9.",
    },
}


def opening_options(command: F) -> F:
    """Add the options that `open_file` takes."""
    command = click.option(
        "--calibrate/--no-calibrate",
        default=None,
        help="Apply the file's gains and offsets, or keep its stored values.",
    )(command)
    for name, settings in reversed(_OPENING.items()):
        command = click.option(f"--{name}", **settings)(command)
    return command


def opening_options_for_tests(command: F) -> F:
    """Add the --test-* options, which apply to the test files only."""
    for name, settings in reversed(_OPENING.items()):
        own: dict[str, Any] = settings | {"help": f"--{name} for the test files only."}
        command = click.option(f"--test-{name}", **own)(command)
    return command


def opening_keywords(options: Mapping[str, Any], *, test: bool = False) -> dict[str, Any]:
    """The keywords for opening a reference, or a test, for which the --test-* options win."""
    names = [*(name.replace("-", "_") for name in _OPENING), "calibrate"]
    own = {name: options.get(f"test_{name}") if test else None for name in names}
    return {name: options.get(name) if own[name] is None else own[name] for name in names}


def open_file(path: str, options: Mapping[str, Any] | None = None, *, test: bool = False) -> "Cube":
    """Open a cube with a command's options."""
    from napari_cqm.io.open import open_cube
    from napari_cqm.io.samples import file_or_sample

    return open_cube(file_or_sample(path), **opening_keywords(options or {}, test=test))


def input_files() -> list[str]:
    """Every file that the running command was given to read, for `refuse_inputs`."""
    from napari_cqm.experiments.folders import cubes_in
    from napari_cqm.io.samples import file_or_sample

    context = click.get_current_context()
    texts = list(context.meta.get("inputs", []))
    for parameter in context.command.params:
        is_file = isinstance(parameter, click.Argument) or "FILE" in (parameter.metavar or "")
        if parameter.name not in _OUTPUTS and (is_file or parameter.name in _MAY_NAME_FILES):
            given = context.params.get(str(parameter.name))
            texts += given if isinstance(given, tuple) else [given]
    files = []
    for text in (text for text in texts if isinstance(text, str)):
        # A path may follow NAME= or KEY=, and be followed by :VARIABLE.
        paths = {text, text.partition("=")[2]}
        for path in paths | {path.rpartition(":")[0] for path in paths}:
            with suppress(CqmError):
                files += [str(file_or_sample(path)), *(cubes_in(path) or ())]
    return files


def _note_input(path: str, context: click.Context | None) -> None:
    """Remember a file that is read while the options are parsed."""
    if context is not None:
        context.meta.setdefault("inputs", []).append(path)


def read_labels(path: str | None) -> "Array | None":
    """A mask or label image as a (y, x) array, with 0 where the file has no data."""
    if path is None:
        return None
    from napari_cqm.io.masks import label_image

    return label_image(open_file(path))
