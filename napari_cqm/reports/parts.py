"""The parts of a report. All text is plain, and is escaped when it is written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from napari_cqm.results.table import Table
from napari_cqm.sources import Array


@dataclass(frozen=True)
class LinePlot:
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
    plots: Sequence[LinePlot]


class ColorScale(NamedTuple):
    """The values at the dark and the bright end of a map's colors."""

    label: str
    best: float
    worst: float


class ImagePanel(NamedTuple):
    label: str
    #: A (y, x, 3) picture on 0..1, or a (y, x) map.
    values: Array
    scale: ColorScale | None = None
    #: Places to number, as (y, x) fractions of the height and width.
    spots: Sequence[tuple[float, float]] = ()
    #: A second line of the label.
    score: str = ""


@dataclass(frozen=True)
class ImageGrid:
    """Pictures and maps in a grid. None leaves a cell empty."""

    name: str
    caption: str
    rows: Sequence[Sequence[ImagePanel | None]]

    @property
    def panels(self) -> list[ImagePanel]:
        return [panel for row in self.rows for panel in row if panel is not None]

    @property
    def shared_scale(self) -> ColorScale | None:
        """The scale of all its maps, if they have the same one."""
        scales = {panel.scale for panel in self.panels} - {None}
        return scales.pop() if len(scales) == 1 else None


@dataclass(frozen=True)
class Notes:
    """A highlighted list of notes."""

    items: Sequence[str]


#: A string is a paragraph.
Part: TypeAlias = str | Notes | Table | Chart | ImageGrid


@dataclass(frozen=True)
class Contents:
    title: str
    #: The parts under each heading. A section without parts is left out.
    sections: Mapping[str, Sequence[Part]] = field(default_factory=dict)

    @property
    def figures(self) -> list[Chart | ImageGrid]:
        parts = [part for section in self.sections.values() for part in section]
        return [part for part in parts if isinstance(part, (Chart, ImageGrid))]
