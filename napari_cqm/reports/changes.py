"""The report of a search for changes, written for a reader who does not know the field's terms."""

from collections.abc import Iterator
from pathlib import PurePath

import numpy as np
from scipy.ndimage import binary_dilation

from napari_cqm.cube import Cube
from napari_cqm.inspection.changes.describe import describe_sensitivity
from napari_cqm.inspection.changes.model import THRESHOLD
from napari_cqm.inspection.changes.result import (
    Changes,
    Patch,
    capture_date,
    has_color,
    time_axis,
    time_series,
)
from napari_cqm.inspection.damage import worst_of_blocks
from napari_cqm.rendering.palettes import Palette
from napari_cqm.rendering.pictures import paint, palette_for
from napari_cqm.rendering.thumbnails import step_for
from napari_cqm.reports.parts import (
    Chart,
    ColorScale,
    Contents,
    ImageGrid,
    ImagePanel,
    LinePlot,
    Notes,
    Part,
)
from napari_cqm.results.table import Table
from napari_cqm.sources import Array
from napari_cqm.sources.mapped import in_memory
from napari_cqm.text import count_of

_OVERVIEW_PIXELS, _CLOSE_UP_PIXELS, _CLOSE_UP_SIDE = 600_000, 90_000, 320
_MOST_CLOSE_UPS, _MOST_LINES, _ACROSS = 24, 7, 4
_OUTLINE = (0, 1, 1)
_STRENGTH = (
    "Strength says how far a change stands out from the noise of the captures. Unchanged areas "
    f"have about 1, and an area is reported from {THRESHOLD:g} on. Rows and columns are counted "
    "in pixels from the top left of the first capture."
)
_COLOR = (
    "The size of a change is given as a color difference in daylight, written ΔE00. About 1 can "
    "just be seen side by side, and 3 is plain. Its parts are the change in lightness (ΔL*), from "
    "green toward red (Δa*), from blue toward yellow (Δb*), and in strength of color (ΔC*)."
)
_WAVELENGTHS = "Wavelengths of light are in nanometers (nm). The eye sees from about 400 to 700."
_METHOD = (
    "The captures were lightly smoothed. A smooth change of light, a small shift and a change of "
    "focus were fitted and taken away. What remained was compared with its usual size for pixels "
    "of the same brightness and detail. An area's change is that between its mean spectra."
)


def contents(changes: Changes) -> Contents:
    reference, color = changes.reference, has_color(changes)
    palette = palette_for(reference)
    terms = [_STRENGTH, *[_COLOR] * color, *[_WAVELENGTHS] * (reference.wavelengths is not None)]
    table = changes.to_table(most=None)
    listing = Table(table.header, table.rows, notes=table.notes)
    alignments = [
        f"{name}: {each.alignment or 'It was taken to lie on the first capture as it is.'}"
        for name, each in changes.surveys.items()
    ]
    return Contents(
        f"Changes in {reference.name}",
        {
            "Finding": [
                changes.finding.replace(" nm", " nanometers"),
                *([] if changes.patches else _limits(changes)),
                Notes([note.problem.replace(" nm", " nanometers") for note in changes.notes]),
                _overview(changes, palette),
            ],
            "Captures": [_captures(changes)],
            "Terms": terms,
            "Areas": [listing, *_series(changes)] if listing.rows else [],
            "Close-ups": list(_close_ups(changes, palette)),
            "What could be seen": changes.sentences,
            "Alignment and method": [*alignments, _METHOD],
        },
    )


def _limits(changes: Changes) -> list[str]:
    """What "no change" is worth, before any term has been explained."""
    fractions = np.max([each.smallest_change for each in changes.surveys.values()], axis=0)
    limit = describe_sensitivity(fractions, np.full(2, np.nan))
    return [f'{limit} "What could be seen", below, says what was taken for light or left out.']


def _captures(changes: Changes) -> Table:
    cubes = [(changes.reference.name, changes.reference)]
    cubes += [(name, each.original) for name, each in changes.surveys.items()]
    rows = [
        [
            name,
            _file_name(cube),
            capture_date(cube) or "not recorded",
            f"{cube.shape[1]} x {cube.shape[2]} pixels, {count_of(cube.shape[0], 'band')}",
        ]
        for name, cube in cubes
    ]
    caption = "Each later capture is compared with the first."
    return Table(["capture", "file", "date", "size"], rows, caption=caption)


def _file_name(cube: Cube) -> str:
    if "path" not in cube.metadata and cube.parent is not None:
        return _file_name(cube.parent)
    return PurePath(cube.metadata.get("path", "none")).name


def _overview(changes: Changes, palette: Palette) -> ImageGrid:
    height, width = changes.labels.shape
    step = step_for((height, width), _OVERVIEW_PIXELS)
    changed = in_memory(changes.labels[::step, ::step]) > 0
    picture = _with_outline(paint(changes.reference, palette, step), changed)
    # The numbers stand beside their patches, so as not to hide them.
    spots = [
        (each.box[0].start / height - 0.02, each.box[1].stop / width + 0.015)
        for each in changes.patches[:_MOST_CLOSE_UPS]
    ]
    scale = ColorScale("strength of change", 0, 2 * THRESHOLD)
    panels = [
        ImagePanel("the first capture", picture, spots=spots),
        ImagePanel("where it changed", worst_of_blocks(changes.map, step), scale),
    ]
    caption = "Changed areas are outlined and numbered. In the map, gray was not examined."
    if palette.label.startswith("false"):
        caption += " The colors are false: three bands stand for red, green and blue."
    return ImageGrid("overview", caption, [panels])


def _with_outline(picture: Array, inside: Array) -> Array:
    picture[binary_dilation(inside) & ~inside] = _OUTLINE
    return picture


def _series(changes: Changes) -> list[Part]:
    if len(changes.surveys) == 1:
        return []
    shown = [*changes.patches[:_MOST_LINES], *changes.regions[:_MOST_LINES]]
    lines = {each.name: time_series(changes, each) for each in shown}
    size = "color difference, ΔE00" if has_color(changes) else "change, %"
    plot = LinePlot(time_axis(changes)[0], size, lines)
    return [Chart("series", "Each area's change from the first capture, over time.", [plot])]


def _close_ups(changes: Changes, palette: Palette) -> Iterator[Part]:
    reference = changes.reference
    for patch in (*changes.patches[:_MOST_CLOSE_UPS], *changes.regions[:_MOST_CLOSE_UPS]):
        change, box = patch.changes[patch.strongest], surroundings(patch, changes.labels.shape, 2)
        views, step = close_up(changes, box, _CLOSE_UP_PIXELS, palette)
        names = ["before", *(f"after: {name}" for name in changes.surveys)]
        pictures, before = list(zip(names, views, strict=True)), views[0]
        if patch.kind == "patch":
            inside = in_memory(changes.labels[*box][::step, ::step]) == patch.number
            pictures.append(("outline", _with_outline(pictures[-1][1].copy(), inside)))
        # Whole copies of each pixel stay sharp in a compressed picture.
        zoom = max(_CLOSE_UP_SIDE // max(before.shape[:2]), 1)
        panels = [ImagePanel(name, each.repeat(zoom, 0).repeat(zoom, 1)) for name, each in pictures]
        caption = (
            f"{patch.name.capitalize()}, around row {patch.y}, column {patch.x}: "
            f"{change.description}. {change.doubt} Later captures are shown in the first one's "
            "light."
        )
        rows = [panels[start : start + _ACROSS] for start in range(0, len(panels), _ACROSS)]
        yield ImageGrid(patch.name, caption, rows)
        if not reference.rgb and reference.shape[0] > 1:
            yield _spectra(reference, patch)
    if (hidden := len(changes.patches) - _MOST_CLOSE_UPS) > 0:
        yield f"Weaker areas that have no close-up: {hidden}."


def close_up(
    changes: Changes, box: tuple[slice, slice], pixels: int, palette: Palette | None = None
) -> tuple[list[Array], int]:
    """A part of each capture, in the reference's light; and the step between the pixels shown."""
    palette = palette or palette_for(changes.reference)
    step = step_for([part.stop - part.start for part in box], pixels)
    cubes = changes.reference, *(each.test for each in changes.surveys.values())
    return [paint(cube[:, *box], palette, step) for cube in cubes], step


def surroundings(patch: Patch, image_shape: tuple[int, ...], times: int) -> tuple[slice, slice]:
    """A square inside the image that is about this many times as wide as the patch."""
    side = times * (max(part.stop - part.start for part in patch.box) + 8)

    def around(part: slice, size: int) -> slice:
        start = min(max((part.start + part.stop - side) // 2, 0), max(size - side, 0))
        return slice(start, min(start + side, size))

    return around(patch.box[0], image_shape[0]), around(patch.box[1], image_shape[1])


def _spectra(reference: Cube, patch: Patch) -> Chart:
    known = reference.wavelengths
    x, label = (
        (np.arange(reference.shape[0]), "band") if known is None else (known, "wavelength, nm")
    )
    scale = reference.data_range or 1
    means = {"reference": (x, patch.changes[patch.strongest].before / scale)}
    means |= {name: (x, each.after / scale) for name, each in patch.changes.items()}
    steps = {name: (x, (each.after - each.before) / scale) for name, each in patch.changes.items()}
    plots = [LinePlot(label, "mean value", means), LinePlot(label, "after − before", steps)]
    caption = f"The mean spectra of {patch.name}. The reference is the first capture."
    return Chart(f"{patch.name} spectra", caption, plots)
