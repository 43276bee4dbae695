"""What a report is made of. All text is plain, and is escaped where it is written out."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from napari_cqm.sources import Array

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: The (row, column) of each cell to set in bold.
    marked: Collection[tuple[int, int]] = ()
    #: The columns that hold words. The others hold numbers, and align to the right.
    text_columns: Collection[int] = (0,)

    @classmethod
    def of(cls, caption: str, frame: "pd.DataFrame") -> "Table":
        """A frame's columns, without its index."""
        rows = [list(map(_cell, row)) for row in frame.itertuples(index=False, name=None)]
        words = [index for index, dtype in enumerate(frame.dtypes) if dtype.kind not in "iuf"]
        return cls(caption, list(map(str, frame.columns)), rows, text_columns=words)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.5g}" if value == value else ""
    return "" if value is None else str(value)


@dataclass(frozen=True)
class Plot:
    """One pair of axes."""

    x_label: str
    y_label: str
    #: Each line's (x, y) values under its name. A name has one style throughout a chart.
    lines: Mapping[str, tuple[Any, Any]]
    title: str = ""
    log_x: bool = False


@dataclass(frozen=True)
class Chart:
    """Line plots side by side, with one legend."""

    #: The file name, without a suffix, when it is saved by itself.
    name: str
    caption: str
    plots: Sequence[Plot]


class Scale(NamedTuple):
    """The values at the dark and the bright end of a map's colors."""

    label: str
    best: float
    worst: float


class Panel(NamedTuple):
    label: str
    #: A (y, x, 3) picture on 0..1, or a (y, x) map.
    values: Array
    scale: Scale | None = None
    #: Places to number, as (y, x) shares of the height and width.
    spots: Sequence[tuple[float, float]] = ()


@dataclass(frozen=True)
class Plate:
    """Pictures and maps in a grid. None leaves a cell empty."""

    name: str
    caption: str
    rows: Sequence[Sequence[Panel | None]]

    @property
    def panels(self) -> list[Panel]:
        return [panel for row in self.rows for panel in row if panel is not None]

    @property
    def shared_scale(self) -> Scale | None:
        """The scale of all its maps, if they have the same one."""
        scales = {panel.scale for panel in self.panels} - {None}
        return scales.pop() if len(scales) == 1 else None


@dataclass(frozen=True)
class Notes:
    """What the reader must not miss."""

    items: Sequence[str]


#: A string is a paragraph.
Part: TypeAlias = str | Notes | Table | Chart | Plate


@dataclass(frozen=True)
class Contents:
    title: str
    #: The parts under each heading. A section without parts is left out.
    sections: Mapping[str, Sequence[Part]] = field(default_factory=dict)

    @property
    def figures(self) -> list[Chart | Plate]:
        parts = [part for section in self.sections.values() for part in section]
        return [part for part in parts if isinstance(part, (Chart, Plate))]
