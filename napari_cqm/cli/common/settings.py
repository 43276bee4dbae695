"""``-o KEY=VALUE`` for measures and distortions."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from napari_cqm.color import cie
from napari_cqm.distortions.spec import Distortion
from napari_cqm.distortions.table import find_distortion
from napari_cqm.errors import CqmError
from napari_cqm.io.text.numerals import is_number
from napari_cqm.io.text.tables import read_grid, spectrum_rows
from napari_cqm.measures.core.spec import ILLUMINANT, OBSERVER, Measure
from napari_cqm.options import Option

Row: TypeAlias = Measure | Distortion

_WIDTH, _INDENT = 100, " " * 6
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def parse_settings(settings: Iterable[str], rows: Mapping[str, Row]) -> dict[str, dict[str, Any]]:
    """Each chosen row's checked keywords, under the name that it was chosen by.

    ``key=value`` reaches every row that has the option, ``name.key=value`` one row with its
    variants, and ``name:variant.key=value`` one variant. The narrower setting wins.
    """
    chosen: dict[str, dict[str, Any]] = {name: {} for name in rows}
    parts = [_split_setting(setting) for setting in settings]
    for owner, key, text in sorted(parts, key=lambda part: len(part[0])):
        for name, option in _options_named(owner, key, rows).items():
            unset = text.lower() == "none" and rows[name].defaults[option.name] is None
            chosen[name][option.name] = None if unset else parse_value(option, text, name)
    return chosen


def parse_step(step: str) -> tuple[Distortion, float]:
    """The distortion and the checked strength in ``name=strength``."""
    name, _, text = step.partition("=")
    row = find_distortion(name.strip())
    if not text:
        raise CqmError(f"{row.name} needs a strength, such as {row.name}={row.default:g}.")
    return row, parse_value(row.strength, text, row.name)


def parse_value(option: Option, text: str, owner: str) -> Any:
    """The option's checked value from the text for it."""
    if option.name == ILLUMINANT.name:
        return parse_illuminant(text)
    if option.name == OBSERVER.name:
        cie.matching_functions(text)
    value: Any = text
    if option.kind == "bool":
        value = _BOOLEANS.get(text.lower(), _number(text))
    elif option.count > 1:
        value = tuple(_number(part) for part in text.strip("()[]").split(","))
    elif option.kind != "choice":
        value = _number(text)
    return option.checked(value, owner)


def parse_illuminant(text: str) -> cie.Illuminant:
    """A CIE name, or the spectrum in a text file with columns of wavelength and power."""
    illuminant: cie.Illuminant = text
    if Path(text).suffix and (Path(text).is_file() or Path(text).suffix in (".csv", ".txt")):
        illuminant = _read_spectrum(text)
    cie.illuminant_power(illuminant)
    return illuminant


def _read_spectrum(path: str) -> list[list[float]]:
    """[wavelengths, power] from two columns in either order. Text beside them is ignored."""
    grid = read_grid(path)
    rows = spectrum_rows(grid, "a power")
    wanted = f"{path} must hold two columns of numbers: wavelength in nm, and power."
    if len(rows) < 2:
        raise CqmError(wanted)
    for line, cells in rows:
        if any(map(is_number, cells[2:])):
            raise CqmError(f"{wanted} Line {line} does not.")
    return [grid.numbers([(row.line, row.cells[i]) for row in rows]) for i in (0, 1)]


def normalize_name(name: str) -> str:
    """A name without what does not matter on the command line: letter case, and - for _."""
    return name.strip().lower().replace("-", "_")


def option_lines(row: Row, prefix: str = "") -> Iterator[str]:
    """Each option as one would set it to its default, over its help."""
    for option in row.options:
        yield f"  {prefix}{option.name}={as_text(row.defaults[option.name])}"
        values = "true or false" if option.kind == "bool" else option.expected
        if option.open_ended and option.choices:
            values = f"for example {', '.join(map(as_text, option.choices))}"
        text = f"{option.help} Values: {values}.".lstrip()
        if option.only_with:
            other, allowed = option.only_with
            text += f" Only with {other} {' or '.join(map(as_text, allowed))}."
        yield textwrap.fill(text, _WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT)


def as_text(value: Any) -> str:
    """A value as one would type it."""
    if isinstance(value, tuple):
        return ",".join(map(as_text, value))
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def _split_setting(setting: str) -> tuple[str, str, str]:
    name, _, text = setting.partition("=")
    if not name or not text:
        raise CqmError(f"Write an option as KEY=VALUE or NAME.KEY=VALUE, not {setting!r}.")
    owner, _, key = name.strip().rpartition(".")
    return normalize_name(owner), key, text.strip()


def _options_named(owner: str, key: str, rows: Mapping[str, Row]) -> dict[str, Option]:
    named = {
        name: row
        for name, row in rows.items()
        if owner in ("", normalize_name(name), normalize_name(row.name))
    }
    if not named:
        raise CqmError(f"{owner}.{key} names {owner}, which is not among {', '.join(rows)}.")
    options = {
        name: option
        for name, row in named.items()
        # Where a plugin has both k and K, the one that is spelled as typed comes last and wins.
        for option in sorted(row.options, key=lambda option: option.name == key)
        if normalize_name(option.name) == normalize_name(key)
    }
    if not options:
        known = dict.fromkeys(option.name for row in named.values() for option in row.options)
        listed = f"The options are {', '.join(known)}." if known else "There are none to set."
        raise CqmError(f"There is no option {key!r} for {', '.join(named)}. {listed}")
    if len({option.help for option in options.values()}) > 1:
        choices = " or ".join(f"{name}.{key}" for name in options)
        raise CqmError(f"{key} means different things to {', '.join(options)}. Write {choices}.")
    return options


def _number(text: str) -> Any:
    """The number, or else the text, which the option then rejects."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
