"""CIE illuminants and observers, sampled every nanometer."""

import json
import sys
import threading
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.sources import Array


class SpectralDistribution(Protocol):
    @property
    def wavelengths(self) -> Any: ...

    @property
    def values(self) -> Any: ...


#: A CIE name, a (wavelengths, power) pair, a {wavelength: power} mapping, or a colour-science
#: spectral distribution.
Illuminant: TypeAlias = str | Sequence[Any] | Array | Mapping[float, float] | SpectralDistribution

#: The wavelengths, in nm, that every table here is sampled at.
GRID: Array = np.arange(360.0, 831.0)
#: The illuminants that menus offer. Every name that colour-science knows is accepted.
COMMON_ILLUMINANTS = ("D65", "D50", "D55", "D75", "A", "C", "E", "FL2", "FL7", "FL11", "LED-B3")
OBSERVERS = {
    "1931": "CIE 1931 2 Degree Standard Observer",
    "1964": "CIE 1964 10 Degree Standard Observer",
}
_OBSERVERS_BY_FIELD_SIZE = {"2": "1931", "10": "1964"}
_PHOTOPIC = "CIE 1924 Photopic Standard Observer"

_IMPORTING = threading.Lock()


def colour_science() -> Any:
    """The `colour` package, imported without its warnings or its change to NumPy's printing."""
    with _IMPORTING:
        if "colour" in sys.modules:
            import colour

            return colour
        modules_before = set(sys.modules)
        with warnings.catch_warnings(), np.printoptions():
            warnings.simplefilter("ignore")
            import colour
        # Without matplotlib, colour leaves mocks in its place that would fool other packages.
        for name in set(sys.modules) - modules_before:
            if type(sys.modules[name]).__name__ == "MagicMock":
                del sys.modules[name]
        return colour


@cache
def matching_functions(observer: str | int = "1931") -> Array:
    """The observer's color matching functions, (3, len(GRID))."""
    key = _OBSERVERS_BY_FIELD_SIZE.get(str(observer), str(observer))
    if key not in OBSERVERS:
        raise CqmError(f"Unknown observer {observer!r}. Use '1931' (2°) or '1964' (10°).")
    samples, values = _common_tables()[OBSERVERS[key]]
    return np.stack([np.interp(GRID, samples, column) for column in values.T])


def is_two_degree(observer: str | int) -> bool:
    return matching_functions(observer).tobytes() == matching_functions("1931").tobytes()


def luminous_efficiency(wavelengths: Array) -> Array:
    """CIE 1924 V(λ), which is 0 outside the visible range."""
    samples, values = _common_tables()[_PHOTOPIC]
    return np.asarray(np.interp(wavelengths, samples, values, left=0, right=0))


def illuminant_power(illuminant: Illuminant, wavelengths: Array = GRID) -> Array:
    """The illuminant's relative power: interpolated linearly, with its ends held."""
    samples, power = (
        _standard_illuminant(illuminant)
        if isinstance(illuminant, str)
        else _custom_illuminant(illuminant)
    )
    return np.asarray(np.interp(wavelengths, samples, power))


def illuminant_name(illuminant: Illuminant) -> str:
    """What to call the illuminant in a result."""
    return illuminant if isinstance(illuminant, str) else "the given spectrum"


@cache
def _common_tables() -> dict[str, tuple[Array, Array]]:
    """Wavelengths and values by name.

    The file is a copy of colour-science's tables, as importing it takes longer than most measures.
    """
    tables = json.loads(Path(__file__).with_name("cie_tables.json").read_bytes())
    return {
        name: (np.array(table["wavelengths"], float), np.array(table["values"]))
        for name, table in tables.items()
    }


@cache
def _standard_illuminant(name: str) -> tuple[Array, Array]:
    if name in COMMON_ILLUMINANTS:
        return _common_tables()[name]
    tables = colour_science().SDS_ILLUMINANTS
    wanted = name.strip().upper()
    # The CIE has called its fluorescent lamps both F2 and FL2.
    spellings = (wanted, "FL" + wanted.removeprefix("F"))
    for known in tables:
        if known.upper() in spellings:
            return tables[known].wavelengths, tables[known].values
    raise CqmError(
        f"Unknown illuminant {name!r}. Use a CIE name such as {', '.join(COMMON_ILLUMINANTS)}, "
        "or give (wavelengths, power)."
    )


def _custom_illuminant(spectrum: Any) -> tuple[Array, Array]:
    if hasattr(spectrum, "wavelengths"):
        spectrum = spectrum.wavelengths, spectrum.values
    elif isinstance(spectrum, Mapping):
        spectrum = list(spectrum), list(spectrum.values())
    try:
        table = np.array(spectrum, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim == 2 and table.shape[0] != 2:
        table = table.T
    if table.ndim != 2 or table.shape[0] != 2 or not np.isfinite(table).all():
        raise CqmError("An illuminant is a CIE name, or (wavelengths, power) of equal length.")
    wavelengths, power = table[:, np.argsort(table[0])]
    if power.min() < 0 or not np.interp(GRID, wavelengths, power, left=0, right=0).any():
        raise CqmError("The illuminant needs power in the visible range (nm), and none below 0.")
    return wavelengths, power
