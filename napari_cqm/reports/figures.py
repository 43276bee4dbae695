"""Drawing figures with Matplotlib. Without pyplot, it needs no display."""

import io
import math
import threading
import warnings
from itertools import cycle
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure

from napari_cqm.errors import warn
from napari_cqm.notes import Note
from napari_cqm.reports.parts import Chart, ColorScale, ImageGrid, ImagePanel
from napari_cqm.sources import Array

#: The name of the line that is drawn in black.
REFERENCE = "reference"
#: From no damage to the most, with gray where nothing is valid.
DAMAGE: Colormap = matplotlib.colormaps["inferno"].with_extremes(bad="gray")

# Okabe and Ito's colors suit color-blind readers, and the dashes suit gray print.
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777")
_DASHES = ("-", "--", "-.", ":")
_SETTINGS = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "font.size": 8,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "napari-cqm",
    "text.parse_math": False,
}
_PAGE_INCHES, _PLOTS_ACROSS, _MOST_MARKERS = 7.2, 3, 20
# Matplotlib's settings are global.
_DRAWING = threading.Lock()


def draw_figure(figure: Chart | ImageGrid, suffix: str) -> bytes:
    """The figure as an svg, pdf or png file."""
    file = io.BytesIO()
    with _DRAWING, matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawing = _chart(figure) if isinstance(figure, Chart) else _image_grid(figure)
        drawing.savefig(file, format=suffix, dpi=300)
        # An SVG file's text is set by whatever shows it, which has more fonts.
        missing_glyphs = suffix != "svg" and _lacks_glyphs(drawing)
    if missing_glyphs:
        problem = f"The font of {figure.name}.{suffix} lacks some of its characters."
        warn(Note(problem, "Save it as svg.", argument="figure_format", value="svg"))
    return file.getvalue()


def damage_colors(values: Array, scale: ColorScale) -> Array:
    """A map as (y, x, 3) bytes."""
    damage = np.clip((values - scale.best) / (scale.worst - scale.best), 0, 1)
    return np.asarray(DAMAGE(damage, bytes=True))[..., :3]


def _chart(chart: Chart) -> Figure:
    count = len(chart.plots)
    column_count = 2 if count == 4 else min(count, _PLOTS_ACROSS)
    row_count = math.ceil(count / column_count)
    size = (
        _PAGE_INCHES if column_count > 1 else 5,
        (2.1 if column_count > 2 else 2.6) * row_count + 0.3,
    )
    figure = Figure(size, layout="constrained")
    names = dict.fromkeys(name for plot in chart.plots for name in plot.lines if name != REFERENCE)
    styles: dict[str, dict[str, Any]] = {
        name: {"color": color, "linestyle": dash, "linewidth": 1.2}
        for name, color, dash in zip(names, cycle(_COLORS), cycle(_DASHES))
    }
    styles[REFERENCE] = {"color": "black", "linewidth": 1.8}
    legend = {}
    for number, plot in enumerate(chart.plots, start=1):
        axes = figure.add_subplot(row_count, column_count, number)
        axes.set(xlabel=plot.x_label, ylabel=plot.y_label, title=plot.title)
        axes.grid(color="0.92")
        for name, (x, y) in plot.lines.items():
            marker = "o" if len(x) <= _MOST_MARKERS else ""
            (legend[name],) = axes.plot(x, y, marker=marker, markersize=3, **styles[name])
        if plot.log_x:
            axes.set_xscale("log", subs=[2, 5])
            # The default labels need mathtext, which is switched off.
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter("{x:g}")
    if len(legend) > 1:
        columns = max(min(int(size[0] * 16) // (max(map(len, legend)) + 7), len(legend)), 1)
        place: Any = "outside lower center"
        figure.legend(legend.values(), list(legend), loc=place, ncols=columns, frameon=False)
    return figure


def _image_grid(images: ImageGrid) -> Figure:
    column_count, row_count = max(map(len, images.rows)), len(images.rows)
    height, width = images.panels[0].values.shape[:2]
    side = min(_PAGE_INCHES / column_count, 3) * min(height / width, 2)
    figure = Figure(
        (min(_PAGE_INCHES, 3 * column_count), (side + 0.25) * row_count + 0.5), layout="compressed"
    )
    grid = figure.subplots(row_count, column_count, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    for row, panels in zip(grid, images.rows, strict=True):
        for axes, panel in zip(row, panels, strict=False):
            if panel is not None:
                _show(axes, panel)
                if panel.scale and not images.shared_scale:
                    _color_bar(figure, axes, panel.scale)
    if images.shared_scale:
        _color_bar(figure, grid, images.shared_scale)
    return figure


def _show(axes: Axes, panel: ImagePanel) -> None:
    colors = panel.values if panel.scale is None else damage_colors(panel.values, panel.scale)
    axes.imshow(colors, interpolation="none")
    axes.set_title(panel.label, fontsize="small")
    axes.text(
        0.5, -0.03, panel.score, transform=axes.transAxes, ha="center", va="top", size="small"
    )
    box = {"boxstyle": "circle,pad=0.15", "facecolor": "none", "edgecolor": "cyan"}
    for number, (y, x) in enumerate(panel.spots, start=1):
        style: dict[str, Any] = {"color": "cyan", "ha": "center", "va": "center", "bbox": box}
        axes.text(x, 1 - y, str(number), transform=axes.transAxes, size="x-small", **style)


def _color_bar(figure: Figure, axes: Any, scale: ColorScale) -> None:
    colors = DAMAGE if scale.best < scale.worst else DAMAGE.reversed()
    low, high = sorted((scale.best, scale.worst))
    mapping = ScalarMappable(Normalize(low, high), colors)
    figure.colorbar(mapping, ax=axes, location="bottom", label=scale.label, shrink=0.7, aspect=40)


def _lacks_glyphs(figure: Figure) -> bool:
    from matplotlib.font_manager import findfont, get_font
    from matplotlib.text import Text

    known = get_font(findfont("DejaVu Sans")).get_charmap()
    letters = "".join(text.get_text() for text in figure.findobj(Text))
    return any(ord(letter) not in known for letter in letters if letter != "\n")
