"""What a report is made of. All text is plain, and is escaped where it is written out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from napari_cqm.results.table import Table
from napari_cqm.sources import Array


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
