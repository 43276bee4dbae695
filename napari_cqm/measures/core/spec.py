"""The classes that define a measure."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.color.cie import COMMON_ILLUMINANTS, OBSERVERS
from napari_cqm.color.spectra import why_no_color
from napari_cqm.cube import Cube, replace_cube
from napari_cqm.notes import Note
from napari_cqm.options import (
    Option,
    document_options,
    fill_docstring,
    option_defaults,
    refuse_unknown_options,
)
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile, TileMaker
from napari_cqm.pairs.tile_sums import SumRequest
from napari_cqm.sources import Array, DerivedSource, Region, Shape, to_dask
from napari_cqm.tiling.sums import Totals

if TYPE_CHECKING:
    import dask.array as da

# Pieces this small keep NumPy's temporary arrays in the processor's cache.
_BATCH_VOXELS = 2**16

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

CUBE_PARAMETERS = """\
reference, test : cube-like
    The original and the cube to judge, of one shape. Each is a `Cube`, a path, a napari layer,
    or a (band, y, x) array."""
SHARED_PARAMETERS = """\
mask : array-like or layer, optional
    The pixels to score: a (y, x) array, or a Labels or Shapes layer. The map stays whole.
data_range : float or (float, float), optional
    The value that stands for 1: one number, or (reference, test). By default it is the range
    that the cubes declare, or else is inferred from the reference.
maps : bool, default True
    Whether to keep the map."""

#: The convention of a score that is not divided by the range.
STORED_UNITS = "in the reference's stored units"


@dataclass(frozen=True)
class Need:
    """A measure's requirement on its cubes. `unmet` gives the reason, and reads no pixels."""

    label: str
    unmet: Callable[[Cube, Cube], str | None]


def _why_no_shared_color(reference: Cube, test: Cube) -> str | None:
    if reference.rgb or test.rgb:
        return None
    known = test if reference.wavelengths is None and test.wavelengths is not None else reference
    if reference.shape[0] == test.shape[0]:
        known = replace_cube(known, good_bands=reference.good_bands & test.good_bands)
    return why_no_color(known)


def _why_no_shared_spectra(reference: Cube, test: Cube) -> str | None:
    if picture := next((cube for cube in (reference, test) if cube.rgb), None):
        return (
            f"{picture.name} is an RGB picture, and only spectra tell a color under another light"
        )
    return _why_no_shared_color(reference, test)


COLOR = Need("420-680 nm, or RGB", _why_no_shared_color)
SPECTRA = Need("420-680 nm", _why_no_shared_spectra)


@dataclass
class Outcome:
    """A measure's own part of a Result."""

    score: float
    per_band: Array | None = None
    details: dict[str, Any] = field(default_factory=dict)
    #: Only for a map that is made in `finish`; one made tile by tile is put together by the engine.
    map: Array | None = None
    #: Why the score may mislead.
    notes: tuple[Note, ...] = ()
    #: The fraction of the pixels that it could have scored, had the test not been zero there.
    skipped: float = 0.0


class Calculation(ABC):
    """One measure, set up for one pair. It is pickled into tasks, so it must hold no cube.

    The constructor takes the `Pair` and the checked options as keywords, and raises `CqmError` for
    whatever else is wrong with them.
    """

    #: How many pixels around a tile `on_tile` needs.
    halo: int = 0
    #: What other tools might do differently, in a few words.
    convention: str = ""
    #: Options whose value was resolved from the pair, such as an "auto".
    settled: Mapping[str, Any] = {}
    #: How small scenes can share a tile. "bands": every sum is by band, and no band affects
    #: another. "rows": the score is the mean of a map that needs no halo.
    stacks_along: str | None = None
    #: Whether the constructor read the cubes' values, so that it serves no other pair.
    reads_values: bool = False
    #: The score's unit, where an option changes it.
    unit: str | None = None
    #: What to do if there was nothing to score.
    advice: str = "Select more pixels."
    #: Why it can score nothing in this pair, if that is known before the pass.
    obstacle: Note | None = None
    #: Whether the score depends on the data range.
    uses_range: bool = True
    #: Whether it sees only the shape of a spectrum, which one band does not have.
    needs_spectra: bool = False

    def __init__(self, pair: Pair) -> None:  # noqa: B027 - enough for a measure without options
        pass

    def sum_request(self, maps: bool) -> SumRequest | None:
        """What `on_tile` will ask `PairTile.sums` for. Knowing that saves a scan of the tile."""
        return None

    @abstractmethod
    def on_tile(self, tile: PairTile) -> Totals:
        """The sums of one tile."""

    @abstractmethod
    def finish(self, totals: Totals) -> Outcome:
        """The result for the image, or for one label. The score is NaN if nothing was counted."""

    def volume(self, pair: Pair) -> "da.Array | None":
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
    #: The score of identical cubes; NaN if a user's measure does not declare it.
    best: float
    citation: str
    unit: str = ""
    options: tuple[Option, ...] = ()
    needs: tuple[Need, ...] = ()
    #: The option that a name such as "sidm:sigmoid" sets.
    variant: str | None = None
    #: Whether high values of the map are the good ones, where that differs from the score.
    map_higher_is_better: bool | None = None
    #: Given only for a user's measure. Ours take their function's name, and fill in its docstring.
    name: str = ""

    def __post_init__(self) -> None:
        if not self.name:
            object.__setattr__(self, "name", self.function.__name__)
            own = document_options(self.function, self.options)
            parameters = "\n".join(filter(None, [CUBE_PARAMETERS, own, SHARED_PARAMETERS]))
            fill_docstring(self.function, parameters=parameters, citation=f"{self.citation}.")

    @property
    def defaults(self) -> dict[str, Any]:
        return option_defaults(self.function, self.options)

    def checked(self, padded: Mapping[str, Any]) -> dict[str, Any]:
        """Every option's value, with the defaults filled in."""
        defaults = self.defaults
        refuse_unknown_options(padded, defaults, self.name)
        values = defaults | dict(padded)
        return {
            option.name: None
            if values[option.name] is None and defaults[option.name] is None
            else option.checked(values[option.name], self.name)
            for option in self.options
        }

    def why_unavailable(self, reference: Cube, test: Cube) -> str | None:
        """The reason that the measure cannot run on these cubes, or None if it can."""
        return next(filter(None, (need.unmet(reference, test) for need in self.needs)), None)


def lazy_volume(
    pair: Pair, function: Callable[[PairTile], Array], halo: Shape = (0, 0, 0)
) -> "da.Array":
    """``function(tile)`` over the pair. It must be picklable; `halo` is its halo by axis."""
    source = DerivedSource(
        partial(_on_region, function, TileMaker.of(pair)),
        [pair.reference.source, pair.test.source],
        np.float32,
        halo=halo,
    )
    return to_dask(source, by_band=True)


def _on_region(
    function: Callable[[PairTile], Array],
    make_tile: TileMaker,
    region: Region,
    padded: Region,
    *values: Array,
) -> Array:
    return function(make_tile(region, padded, *values))


def batches(count: int, voxels_each: int) -> Iterator[slice]:
    """Slices that cover `count` rows or bands, of `voxels_each` voxels."""
    step = max(_BATCH_VOXELS // voxels_each, 1)
    return (slice(start, start + step) for start in range(0, count, step))


def left_out_notes(count: int, noun: str, reason: str) -> tuple[Note, ...]:
    """A note that a measure left out this many bands, pixels or voxels, if it left out any."""
    things = f"{count:,} {noun}{'s' * (count != 1)}"
    return (Note(f"The score leaves out {things} {reason}.", kind="undefined"),) if count else ()
