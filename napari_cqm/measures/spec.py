"""What a row of the table of measures holds, and what a measure must do."""

import inspect
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import dask.array as da

from napari_cqm.color.cie import COMMON_ILLUMINANTS, OBSERVERS
from napari_cqm.color.spectra import why_no_color
from napari_cqm.cube import Cube, replaced
from napari_cqm.errors import CqmError
from napari_cqm.sources import Array
from napari_cqm.tiling.pair import Pair
from napari_cqm.tiling.pair_tile import PairTile
from napari_cqm.tiling.sums import Partial, Totals


@dataclass(frozen=True)
class Option:
    """One keyword of a measure. Its default is the one in the function's signature."""

    name: str
    label: str
    help: str
    kind: Literal["float", "int", "bool", "choice"] = "float"
    choices: tuple[Any, ...] = ()
    #: Whether values other than `choices` are passed on for the measure to judge.
    open_ended: bool = False
    minimum: float = -math.inf
    maximum: float = math.inf
    #: Whether the value must lie above `minimum`, not merely reach it.
    exclusive: bool = False
    #: How many numbers the value holds.
    count: int = 1
    #: The option matters only while another has one of these values: (name, values).
    only_with: tuple[str, tuple[Any, ...]] | None = None
    #: Whether a form may tuck it away.
    advanced: bool = False

    def checked(self, value: Any, measure: str) -> Any:
        """The value in its plain Python type, if it is allowed."""
        if self.kind == "choice":
            for choice in self.choices:
                if (
                    isinstance(value, (str, numbers.Integral))
                    and str(value).lower() == str(choice).lower()
                ):
                    return choice
            if self.open_ended:
                return value
        elif self.kind == "bool":
            if getattr(value, "ndim", 0) == 0 and value in (True, False):
                return bool(value)
        elif self.count == 1:
            if self._allows(value):
                return int(value) if self.kind == "int" else float(value)
        elif (
            hasattr(value, "__len__") and len(value) == self.count and all(map(self._allows, value))
        ):
            return tuple(map(float, value))
        raise CqmError(f"{measure}: {self.name} must be {self.expected}, not {value!r}.")

    @property
    def expected(self) -> str:
        """The allowed values, in words."""
        if self.kind == "choice":
            return "one of " + ", ".join(map(str, self.choices))
        if self.kind == "bool":
            return "True or False"
        noun = "whole number" if self.kind == "int" else "number"
        limits = []
        if self.minimum > -math.inf:
            limits.append(f"{'above' if self.exclusive else 'of at least'} {self.minimum:g}")
        if self.maximum < math.inf:
            limits.append(f"up to {self.maximum:g}")
        amount = f"a {noun}" if self.count == 1 else f"{self.count} {noun}s"
        return f"{amount} {', '.join(limits)}".strip()

    def _allows(self, value: Any) -> bool:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            return False
        number = float(value)
        if not math.isfinite(number) or (self.kind == "int" and not number.is_integer()):
            return False
        return self.minimum <= number <= self.maximum and not (
            self.exclusive and number == self.minimum
        )


ILLUMINANT = Option(
    "illuminant",
    "Illuminant",
    "The light that the scene is seen under: a CIE name, or (wavelengths, power).",
    "choice",
    COMMON_ILLUMINANTS,
    open_ended=True,
)
OBSERVER = Option(
    "observer",
    "Observer",
    "The CIE standard observer: 1931 (2°) or 1964 (10°).",
    "choice",
    tuple(OBSERVERS),
    open_ended=True,
)


@dataclass(frozen=True)
class Need:
    """Something a measure asks of its cubes. `unmet` gives the reason, and reads no pixels."""

    label: str
    unmet: Callable[[Cube, Cube], str | None]


def _why_no_shared_color(reference: Cube, test: Cube) -> str | None:
    known = reference if reference.wavelengths is not None or test.wavelengths is None else test
    if reference.rgb or test.rgb or reference.shape[0] != test.shape[0]:
        return None if reference.rgb or test.rgb else why_no_color(known)
    return why_no_color(replaced(known, good_bands=reference.good_bands & test.good_bands))


COLOR = Need("420-680 nm, or RGB", _why_no_shared_color)


@dataclass
class Outcome:
    """A measure's own part of a Result."""

    score: float
    per_band: Array | None = None
    details: dict[str, Any] = field(default_factory=dict)
    #: Only for a map that is made in `finish`; one made tile by tile is stitched by the engine.
    map: Array | None = None


class Calculation(ABC):
    """One measure, set up for one pair. It is pickled into tasks, so it must hold no cube.

    The constructor takes the `Pair` and the checked options as keywords, and raises `CqmError` for
    whatever else is wrong with them.
    """

    #: How many pixels around a tile `on_tile` needs.
    halo: int = 0
    #: What other tools might do differently, in a few words.
    convention: str = ""
    #: Options whose value was settled from the pair, such as an "auto".
    settled: Mapping[str, Any] = {}

    @abstractmethod
    def on_tile(self, tile: PairTile) -> Partial:
        """The figures of one tile."""

    @abstractmethod
    def finish(self, totals: Totals) -> Outcome:
        """The result for the image, or for one label. The score is NaN if nothing was counted."""

    def volume(self, pair: Pair) -> da.Array | None:
        """The measure at every voxel, lazily, if it has such a value."""
        return None


@dataclass(frozen=True)
class Measure:
    """A row of the table of measures."""

    function: Callable[..., Any]
    calculation: Callable[..., Calculation]
    title: str
    group: str
    #: What it means, in one line.
    summary: str
    higher_is_better: bool
    #: The score of identical cubes.
    best: float
    citation: str
    unit: str = ""
    options: tuple[Option, ...] = ()
    needs: tuple[Need, ...] = ()
    #: The option that a name such as "sidm:sigmoid" sets.
    variant: str | None = None
    #: Whether high values of the map are the good ones, where that differs from the score.
    map_higher_is_better: bool | None = None

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def defaults(self) -> dict[str, Any]:
        parameters = inspect.signature(self.function).parameters
        return {option.name: parameters[option.name].default for option in self.options}

    def checked(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Every option's value, with the defaults filled in."""
        defaults = self.defaults
        if unknown := [key for key in given if key not in defaults]:
            known = f"Its options are {', '.join(defaults)}." if defaults else "It takes none."
            raise CqmError(f"{self.name} has no option {unknown[0]!r}. {known}")
        values = defaults | dict(given)
        return {
            option.name: None
            if values[option.name] is None and defaults[option.name] is None
            else option.checked(values[option.name], self.name)
            for option in self.options
        }

    def why_unavailable(self, reference: Cube, test: Cube) -> str | None:
        """The reason that the measure cannot run on these cubes, or None if it can."""
        return next(filter(None, (need.unmet(reference, test) for need in self.needs)), None)
