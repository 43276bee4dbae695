"""The result of `find_changes`."""

import datetime
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.inspection.changes.hint import capture_time
from napari_cqm.inspection.places import Area
from napari_cqm.notes import Note
from napari_cqm.preparation.alignment.align import Alignment
from napari_cqm.results.table import Table, Tabular, number_cell
from napari_cqm.sources import Array
from napari_cqm.sources.mapped import in_memory
from napari_cqm.text import count_of, list_of

if TYPE_CHECKING:
    import pandas as pd

_TRACED_PIXELS = 2**22
_MOST_PRINTED = 20
#: The fields of a `Change` that are numbers in a table.
NUMBERS = "strength", "relative_change", "delta_e", "delta_l", "delta_a", "delta_b", "delta_c"


class Change(NamedTuple):
    """How one patch differs in one test, once the light is evened.

    Attributes
    ----------
    strength : float
        The peak of the change over the noise. Unchanged pixels have about 1, and a patch 3.5.
    detected : bool
        Whether this test shows a patch here. In a series, a patch may appear only later.
    before, after : numpy.ndarray
        The mean spectra, in the reference's units.
    relative_change : float
        The length of their difference over that of `before`.
    bands : tuple of int
        Up to three bands at which their difference peaks, largest first.
    wavelengths : tuple of float
        Those bands' wavelengths in nm, if they are known.
    delta_e, delta_l, delta_a, delta_b, delta_c : float
        ΔE00, ΔL*, Δa*, Δb* and ΔC* between them, for D65 and the 2° observer. NaN without color.
    description : str
        Such as "lighter and less red".
    doubt : str
        What else it could be, such as a shadow. Usually empty.
    """

    strength: float
    detected: bool
    before: Array
    after: Array
    relative_change: float
    bands: tuple[int, ...] = ()
    wavelengths: tuple[float, ...] = ()
    delta_e: float = math.nan
    delta_l: float = math.nan
    delta_a: float = math.nan
    delta_b: float = math.nan
    delta_c: float = math.nan
    description: str = ""
    doubt: str = ""


@dataclass(frozen=True, eq=False)
class Patch:
    """An area that changed, or a region that was drawn.

    Attributes
    ----------
    kind : str
        ``"patch"`` or ``"region"``.
    number : int
        Its value in `Changes.labels`, or the region's label.
    y, x : int
        A pixel in its middle, on the reference.
    area : int
        Its number of pixels.
    changes : dict of str to Change
        Its change in each test.
    name : str
        Such as "patch 1".
    box : (slice, slice)
        Its rows and columns.
    outline : numpy.ndarray
        The (y, x) corners of the polygon around it.
    strongest : str
        The test in which it changed most.
    """

    kind: str
    number: int
    y: int
    x: int
    area: int
    changes: Mapping[str, Change] = field(repr=False)
    _pixels: Area = field(repr=False)

    @property
    def name(self) -> str:
        return f"{self.kind} {self.number}"

    @property
    def box(self) -> tuple[slice, slice]:
        return self._pixels.rows, self._pixels.columns

    @property
    def strongest(self) -> str:
        return max(self.changes, key=lambda test: np.nan_to_num(self.changes[test].strength))

    @cached_property
    def outline(self) -> Array:
        from skimage.measure import approximate_polygon, find_contours

        area = self._pixels
        step = math.ceil(math.sqrt(area.plane.size / _TRACED_PIXELS))
        inside = np.pad(in_memory(area.plane[::step, ::step]) == area.label, 1)
        start = np.array([area.rows.start, area.columns.start])
        if not (contours := find_contours(inside, 0.5, fully_connected="high")):
            corners = np.array([[0, 0], [0, 1], [1, 1], [1, 0]]) * area.plane.shape
            return np.asarray(start + corners - 0.5)
        return np.asarray(
            start + step * (approximate_polygon(max(contours, key=len), 0.3)[:-1] - 1)
        )


@dataclass(frozen=True, eq=False)
class Survey:
    """The search of one test, apart from its patches.

    Attributes
    ----------
    test : Cube
        The test on the reference's pixels, under its light and in its units. It is lazy.
    original : Cube
        The test as it was given.
    alignment : Alignment or None
        How it was aligned.
    light : numpy.ndarray
        The test's light over the reference's, in each band.
    smallest_change, smallest_delta_e : (float, float)
        The least change that a patch 12 pixels across would need, on half of the examined pixels
        and on nine tenths: as a fraction of the brightness, and in ΔE00.
    unexamined : dict of str to float
        The fraction of the image left out as ``border``, ``missing`` (or saturated), ``glint`` or
        ``masked``.
    mostly_different : bool
        Whether so much differs that neither the patches nor their absence can be trusted.
    map : numpy.ndarray
        Each pixel's strength, and NaN where it was not examined.
    sentences : tuple of str
        What could have been seen, what was taken for light, and what was not examined.
    notes : tuple of str
        The doubts about this test.
    """

    test: Cube
    original: Cube
    alignment: Alignment | None
    light: Array = field(repr=False)
    smallest_change: tuple[float, float]
    smallest_delta_e: tuple[float, float]
    unexamined: Mapping[str, float]
    mostly_different: bool
    map: Array = field(repr=False)
    sentences: tuple[str, ...] = field(repr=False)
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Changes(Tabular):
    """What `find_changes` found. It prints as a finding and a table.

    Attributes
    ----------
    patches : tuple of Patch
        The areas that changed, strongest first. A series has one set for all its tests.
    regions : tuple of Patch
        The regions that were asked for, whether they changed or not.
    labels : numpy.ndarray
        A (y, x) image with each patch's number, and 0 elsewhere.
    map : numpy.ndarray
        Each pixel's greatest strength in any test, and NaN where it was never examined.
    surveys : dict of str to Survey
        For each test: its alignment, its light, and what could not be seen.
    reference : Cube
        The first capture.
    notes : tuple of str
        The doubts about the result.
    """

    patches: tuple[Patch, ...]
    regions: tuple[Patch, ...]
    labels: Array
    map: Array
    surveys: Mapping[str, Survey]
    reference: Cube
    notes: tuple[Note, ...]

    @property
    def finding(self) -> str:
        """The answer in a sentence or two."""
        different = [name for name, each in self.surveys.items() if each.mostly_different]
        if different:
            found = count_of(len(self.patches), "area")
            return (
                f"Much of {list_of(different)} differs from {self.reference.name}, so changes "
                f"cannot be told from the light with confidence. The search marked {found}."
            )
        if not self.patches:
            return "No change was found."
        first, count = self.patches[0], len(self.patches)
        change = first.changes[first.strongest]
        when = f" in {first.strongest}" if len(self.surveys) > 1 else ""
        lead = "One area changed. It" if count == 1 else f"{count} areas changed. The clearest"
        return (
            f"{lead} covers {count_of(first.area, 'pixel')} around row {first.y}, column "
            f"{first.x}, and is {change.description}{when}. {change.doubt}"
        ).strip()

    @property
    def sentences(self) -> list[str]:
        """Each test's limits, under its name if there are several."""
        if len(self.surveys) == 1:
            return [line for each in self.surveys.values() for line in each.sentences]
        return [f"{name}: {' '.join(each.sentences)}" for name, each in self.surveys.items()]

    def to_frame(self) -> "pd.DataFrame":
        """The patches, strongest first, and then the drawn regions.

        Returns
        -------
        pandas.DataFrame
            A row for each patch and test. The columns are `test`, `kind`, `patch` (its number),
            `y`, `x`, `area`, all of a `Change` but its spectra, and the test's `notes`.
        """
        import pandas as pd

        fields = *NUMBERS, "detected", "description", "doubt", "bands", "wavelengths"
        rows = [
            [
                *(test, each.kind, each.number, each.y, each.x, each.area),
                *(getattr(change, name) for name in fields),
                " ".join(self.surveys[test].notes),
            ]
            for each in (*self.patches, *self.regions)
            for test, change in each.changes.items()
        ]
        place = "test", "kind", "patch", "y", "x", "area"
        return pd.DataFrame(rows, columns=[*place, *fields, "notes"])

    def to_table(self, most: int | None = _MOST_PRINTED) -> Table:
        """The finding, the patches, and the limits of the search.

        Parameters
        ----------
        most
            How many patches to list, or None for all.

        Returns
        -------
        Table
            It converts to text, HTML, Markdown, LaTeX and CSV.
        """
        series, color = len(self.surveys) > 1, has_color(self)
        header = ["", *["test"] * series, "row", "column", "pixels", "strength"]
        header += ["ΔE00", "ΔL*", "Δa*", "Δb*", "ΔC*"] if color else ["change, %"]
        shown = self.patches[:most]
        rows, doubts = [], []
        for each in (*shown, *self.regions):
            for test, change in each.changes.items():
                sizes = [getattr(change, name) for name in NUMBERS[2:]]
                sizes = sizes if color else [100 * change.relative_change]
                numbers = (number_cell(value, 1) for value in (change.strength, *sizes))
                place = each.y, each.x, each.area
                rows.append([each.name, *[test] * series, *place, *numbers, change.description])
                doubts.append([change.doubt] if change.doubt else [])
        hidden = len(self.patches) - len(shown)
        footer = [f"Weaker patches that are not shown: {hidden}."] if hidden else []
        footer += [*self.sentences, *(f"Note: {note}" for note in self.notes)]
        header = [*header, "now"] if rows else []
        return Table(header, rows, self.finding, notes=doubts, footer=footer)


def has_color(changes: Changes) -> bool:
    return all(math.isfinite(each.smallest_delta_e[0]) for each in changes.surveys.values())


def capture_date(cube: Cube) -> str:
    """The day of the capture, as YYYY-MM-DD, if its header states one."""
    return day[0] if (day := re.search(r"\d{4}-\d\d-\d\d", capture_time(cube))) else ""


def time_axis(changes: Changes) -> tuple[str, list[float]]:
    """A label, and each test's time: from its name, its header, or else its place in the series."""
    names = list(changes.surveys)
    with suppress(ValueError):
        if np.isfinite(times := list(map(float, names))).all():
            return "time", times
    reference, stated = (
        changes.reference,
        [capture_date(s.original) for s in changes.surveys.values()],
    )
    # The days count from the reference's date, if that is known.
    starts: list[list[str]] = [[reference.name], [capture_date(reference)], []]
    for texts in (start + each for each in (names, stated) for start in starts):
        with suppress(ValueError, TypeError):
            dates = list(map(datetime.datetime.fromisoformat, texts))
            days = [(date - min(dates)) / datetime.timedelta(days=1) for date in dates]
            if len(set(days)) == len(days):
                return f"days since {min(dates):%Y-%m-%d}", days[-len(names) :]
    return "later capture", list(range(1, len(names) + 1))


def time_series(changes: Changes, patch: Patch) -> tuple[Array, Array]:
    """A patch's times and its sizes of change, in ΔE00 or else in percent, in order of time."""
    times, color = np.array(time_axis(changes)[1]), has_color(changes)
    sizes = [c.delta_e if color else 100 * c.relative_change for c in patch.changes.values()]
    return np.sort(times), np.array(sizes)[np.argsort(times, kind="stable")]
