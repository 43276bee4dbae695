"""Converting band positions to nanometers, and finding them in band names."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from napari_cqm.errors import warn
from napari_cqm.notes import Note
from napari_cqm.sources import Array

_METER = r"met(?:er|re)s?"
# Each unit's spellings and its factor. For the reciprocal ones, nm = factor / value.
_UNITS = {
    "nm": (rf"nm|nano ?{_METER}", 1.0),
    "um": (rf"[uμ]m|microns?|micro ?{_METER}", 1e3),
    "mm": (rf"mm|milli ?{_METER}", 1e6),
    "angstrom": (r"[aå]ngstr[oö]e?ms?|å", 0.1),
    "wavenumber": (r"wave ?numbers?|cm ?(?:\^|\*\*)?[({]?[-−]1[)}]?|1 ?/ ?cm", 1e7),
    "thz": ("thz", 299_792.458),
    "ghz": ("ghz", 299_792_458.0),
    "mhz": ("mhz", 299_792_458e3),
    "ev": ("ev", 1239.841984),
    "kev": ("kev", 1.239841984),
    "cm": (rf"cm|centi ?{_METER}", 1e7),
    "m": (rf"m|{_METER}", 1e9),
    "index": (r"index|indices", 1.0),
}
_RECIPROCAL = {"wavenumber", "thz", "ghz", "mhz", "ev", "kev"}
_NO_UNIT = {"", "unknown", "none", "unspecified", "n/a", "<unspecified>", "<undefined>", "1"}
_IN_NAMES = ("nm", "um", "wavenumber")
# No imager works below 30 nm or, in micrometers, above 30.
_LARGEST_MICROMETERS = 30
# The optical range in nm, from the far ultraviolet to the far infrared.
_SHORTEST, _LONGEST = 100, 1e6
# Short-wave infrared cameras end here; beyond, a bare number is as likely a wavenumber.
_LONGEST_SWIR = 2700
_NUMBER = r"(?<!\d)(\d+(?:\.\d+)?)"


def find_unit(text: str) -> str | None:
    """The unit that a label such as "Wavelength (µm)" mentions, or None."""
    words = _normalize(text).replace("_", " ")
    for unit, (spellings, _) in _UNITS.items():
        if re.search(rf"(?<![^\W\d])(?:{spellings})(?![^\W\d])", words):
            return unit
    return None


def to_nanometers(values: Array, label: str, name: str, *, exact: bool = False) -> Array | None:
    """Positive band positions in the unit that `label` names, as nm; None for band numbers.

    With no unit, values up to 30 are micrometers and larger ones nanometers. `exact` trusts the
    unit however odd the values look.
    """
    unit = find_unit(label)
    small = values.max() <= _LARGEST_MICROMETERS
    if unit == "index" or (not exact and unit in (None, "nm") and is_counter(values)):
        return None
    if unit is None:
        unit = "m" if values.max() < 1e-4 else "um" if small else "nm"
        if _normalize(label).strip() not in _NO_UNIT and not re.fullmatch(r"[^\x00-\x7f]+m", label):
            problem = f"{name} gives its wavelengths in {label!r}, an unknown unit. "
            problem += f"They were read as {unit}."
            warn(Note(problem, "If that is wrong, pass wavelengths=.", argument="wavelengths"))
        elif unit == "nm" and _may_be_wavenumbers(values):
            problem = (
                f"{name} gives no unit for its wavelengths, {values[0]:g} to {values[-1]:g}. They "
                "were read as nm, but may be wavenumbers."
            )
            advice = "If they are, pass wavelengths=1e7 / cube.wavelengths."
            warn(Note(problem, advice, argument="wavelengths"))
    elif not exact and ((unit == "nm" and small) or (unit == "um" and values.min() > 200)):
        said, unit = unit, "um" if small else "nm"
        problem = (
            f"{name} says that its wavelengths are in {said}, but they run from {values.min():g} "
            f"to {values.max():g}, so they were read as {unit}."
        )
        warn(Note(problem, "If that is wrong, pass wavelengths=.", argument="wavelengths"))
    factor = _UNITS[unit][1]
    with np.errstate(over="ignore"):
        if unit in _RECIPROCAL:
            return np.asarray(factor / values)
        # 0.55 µm should be 550 nm, not 550.0000000000001.
        return values if unit == "nm" else np.array([float(f"{v:.14g}") for v in values * factor])


def _may_be_wavenumbers(values: Array) -> bool:
    """Infrared spectra are listed from high wavenumbers to low, or reach past any SWIR camera."""
    falling = len(values) > 1 and bool((np.diff(values) < 0).all())
    return bool((1100 if falling else _LONGEST_SWIR) < values.max() <= _LONGEST)


def why_implausible(nanometers: Array, label: str) -> str | None:
    """Why these cannot be a cube's wavelengths, as a clause after "they"; None if they can."""
    low, high = nanometers.min(), nanometers.max()
    if low == high and len(nanometers) > 1:
        return f"are all {low:g} nm"
    # X-rays and radio waves come in units of their own.
    if find_unit(label) in (*_RECIPROCAL, "angstrom") or _SHORTEST <= low <= high <= _LONGEST:
        return None
    return f"would run from {low:g} to {high:g} nm"


def widths_in_nanometers(widths: Array, label: str, positions: Array, nanometers: Array) -> Array:
    """Band widths, given in the unit that `label` names, or else in that of `positions`."""
    if (unit := find_unit(label)) and unit not in _RECIPROCAL:
        return widths * _UNITS[unit][1]
    # The ratio serves reciprocal units too.
    with np.errstate(all="ignore"):
        return np.asarray(widths * (nanometers / positions))


def is_counter(values: Array) -> bool:
    """Whether the values are band numbers: 0, 1, 2... or 1, 2, 3..."""
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def positions_in_names(names: Sequence[str]) -> tuple[Array, str] | None:
    """The number that every name gives with a unit, as in "band 3 (450.5 nm)", and that unit."""
    for unit in _IN_NAMES:
        number = rf"(?<!\d)(\d+(?:[.,]\d+|p\d+)?)[ _-]?(?:{_UNITS[unit][0]})(?![a-z])"
        found = []
        for name in names:
            if not (matches := re.findall(number, _normalize(name))):
                break
            found.append([float(re.sub("[,p]", ".", match)) for match in matches])
        else:
            # In "450nm_10nm" the width is the same in every name, and the center is not.
            for column in zip(*found, strict=False):
                if len(set(column)) > 1 or len(names) == 1:
                    return np.array(column), unit
    return None


def bare_positions_in_names(names: Sequence[str]) -> Array | None:
    """Wavelengths in names that are numbers, or end in one in parentheses as ENVI's do."""
    matches = [re.fullmatch(rf"{_NUMBER}|.*\( ?{_NUMBER} ?\)", name.strip()) for name in names]
    if len(names) < 2 or not all(matches):
        return None
    values = np.array([float(match[1] or match[2]) for match in matches if match])
    like_micrometers = values.max() <= _LARGEST_MICROMETERS and (values % 1).any()
    plausible = like_micrometers or (values.min() >= 200 and values.max() <= 20_000)
    return values if plausible and len(set(values)) > 1 else None


def _normalize(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower()
