"""SSIM in one fused pass.

With s = a + b and d = a - b, SSIM needs four local moments (s, d, s², d²) where a and b need five:

    luminance            = 1 - 2 μd² / (μs² + μd² + 2 C1)
    contrast · structure = 1 - 2 σd² / (σs² + σd² + 2 C2)

Both are exactly 1 where d is 0. A tile is cut into patches that fit the cache. Each plane of a
patch is filtered along x and y into a ring of planes, and the ring is filtered along the bands.
Where there are invalid voxels a fifth moment, the window's valid weight, renormalises the rest.
"""

import math
from typing import Any, NamedTuple

from numba.np.unsafe.ndarray import to_fixed_tuple

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, mirrored, row_of
from napari_cqm.compiled.lanes import (
    FLOATS,
    ahead,
    greater,
    load,
    loads,
    narrowed,
    prefetch,
    sliding,
    splat,
    start_of,
    store,
    unless_nan,
    widened,
)
from napari_cqm.sources import Array

#: The window that the kernel is built for. A smaller one is padded with zeros.
REACH = 5
#: Rows or bands that are filtered together, so that they share their loads.
GROUP = 4
#: How many rows or bands a group draws on.
SPAN = GROUP + 2 * REACH
WIDTH = 4 * FLOATS
#: A patch's row with its halo, in whole vectors.
LINE = WIDTH + FLOATS
_LINE_OFFSETS = tuple(range(0, SPAN * LINE, LINE))


class Settings(NamedTuple):
    #: The levels that are taken off a and b before squaring, against cancellation.
    reference_level: float
    test_level: float
    #: 1 / data_range
    scale: float
    c1: float
    c2: float
    #: 4, or 5 where there are invalid voxels.
    moments: int
    #: A multiple of GROUP.
    patch_height: int
    #: Whether the window spans bands.
    spectral: bool


class Workspace(NamedTuple):
    """Scratch arrays, in the blocks' dtype but for the offsets."""

    spatial_taps: Array
    spectral_taps: Array
    edges: Array  # (2, LINE)
    lines: Array  # (moments, patch_height + 2 REACH, LINE)
    planes: Array  # (ring, patch_height · moments · WIDTH and some room)
    means: Array  # (GROUP, moments, WIDTH)
    losses: Array  # (WIDTH)
    plane_offsets: Array  # (SPAN)


class Output(NamedTuple):
    """Sums of 1 - SSIM over valid voxels. Pixel arrays are cut into (patch column, y, WIDTH)."""

    selected: Array
    pixel_loss: Array  # float64
    band_loss: Array  # float64 (band, FLOATS), over selected pixels
    volume: Array  # float32 (band, y, x) to receive SSIM itself, or empty


@kernel
def ssim_losses(
    reference: Block,
    test: Block,
    box: tuple[int, int, int, int, int, int],
    settings: Settings,
    work: Workspace,
    out: Output,
) -> None:
    """Fill `out` for the voxels in `box`: (first, last + 1) along bands, y and x."""
    first_band, band_end, first_row, row_end, first_column, column_end = box
    reach, group = (REACH, GROUP) if settings.spectral else (0, 1)
    ring, plane_size = work.planes.shape
    planes, losses = start_of(work.planes), start_of(work.losses)
    row_size = settings.moments * WIDTH
    for top in range(first_row, row_end, settings.patch_height):
        height = min(settings.patch_height, row_end - top)
        for left in range(first_column, column_end, WIDTH):
            width = min(WIDTH, column_end - left)
            filtered = max(first_band - reach, 0)
            for lead in range(first_band, band_end, group):
                count = min(group, band_end - lead)
                while filtered < min(lead + count + reach, reference.bands):
                    _raw_moments(reference, test, (filtered, top, height, left), settings, work)
                    _filter_plane(
                        height, settings, work, ahead(planes, filtered % ring * plane_size)
                    )
                    filtered += 1
                for step in range(group + 2 * reach):
                    neighbor = mirrored(lead - reach + step, reference.bands)
                    work.plane_offsets[step] = neighbor % ring * plane_size
                for row in range(top - first_row, top - first_row + height):
                    means = ahead(planes, (row + first_row - top) * row_size)
                    if settings.spectral:
                        means = _filter_bands(means, row_size, work)
                    else:
                        means = ahead(means, work.plane_offsets[0])
                    start = ((left - first_column) // WIDTH * (row_end - first_row) + row) * WIDTH
                    for band in range(lead, lead + count):
                        centre = ahead(row_of(reference, band, first_row + row), left)
                        _losses(
                            ahead(means, (band - lead) * row_size), centre, width, settings, losses
                        )
                        if out.volume.size:
                            for x in range(width):
                                out.volume[band - first_band, row, left - first_column + x] = (
                                    1 - losses[x]
                                )
                        else:
                            _add_losses(losses, band, start, out)


@inlined
def _raw_moments(
    reference: Block,
    test: Block,
    patch: tuple[int, int, int, int],
    settings: Settings,
    work: Workspace,
) -> None:
    """Fill the lines with one plane of a patch and its halo."""
    band, top, height, left = patch
    lines, edges, moment_size = (
        start_of(work.lines),
        start_of(work.edges),
        work.lines.shape[1] * LINE,
    )
    a_level, b_level = splat(lines, settings.reference_level), splat(lines, settings.test_level)
    scale, zero, one = splat(lines, settings.scale), splat(lines, 0), splat(lines, 1)
    start = left - REACH
    # Away from the edges whole vectors can be read in place; elsewhere a mirrored copy is made.
    in_place = start >= 0 and start + LINE <= reference.width
    for step in range(height + 2 * REACH):
        y = mirrored(top - REACH + step, reference.height)
        a_line, b_line = (
            ahead(row_of(reference, band, y), start),
            ahead(row_of(test, band, y), start),
        )
        # These runs are too short for the processor to see the next band coming.
        for x in range(0, LINE + FLOATS, FLOATS // 2 if work.lines.itemsize == 8 else FLOATS):
            prefetch(row_of(reference, band + 1, y), start + x)
            prefetch(row_of(test, band + 1, y), start + x)
        if not in_place:
            a_line = _mirrored_copy(row_of(reference, band, y), reference.width, start, edges)
            b_line = _mirrored_copy(
                row_of(test, band, y), reference.width, start, ahead(edges, LINE)
            )
        line = ahead(lines, step * LINE)
        for x in range(0, LINE, FLOATS):
            a, b = load(a_line, x) - a_level, load(b_line, x) - b_level
            s, d = (a + b) * scale, (a - b) * scale
            if settings.moments == 5:
                s, d = unless_nan(a, s, zero), unless_nan(a, d, zero)
                store(line, 4 * moment_size + x, unless_nan(a, one, zero))
            store(line, x, s)
            store(line, moment_size + x, d)
            store(line, 2 * moment_size + x, s * s)
            store(line, 3 * moment_size + x, d * d)


@inlined
def _mirrored_copy(row: Any, width: int, start: int, line: Any) -> Any:
    first, last = max(-start, 0), min(width - start, LINE)
    for x in range(first):
        line[x] = row[mirrored(start + x, width)]
    if last - first >= FLOATS:
        for x in range(first, last - FLOATS, FLOATS):
            store(line, x, load(row, start + x))
        store(line, last - FLOATS, load(row, start + last - FLOATS))
    else:
        for x in range(first, last):
            line[x] = row[start + x]
    # Columns further than the halo past the edge feed no pixel that is kept.
    for x in range(last, min(last + REACH, LINE)):
        line[x] = row[mirrored(start + x, width)]
    return line


@inlined
def _filter_plane(height: int, settings: Settings, work: Workspace, plane: Any) -> None:
    """Filter the lines along y and then x, without leaving the registers between the two."""
    taps, row_size = _taps(work.spatial_taps), settings.moments * WIDTH
    for moment in range(settings.moments):
        for y in range(0, height, GROUP):
            lines = ahead(start_of(work.lines), (moment * work.lines.shape[1] + y) * LINE)
            result = ahead(plane, y * row_size + moment * WIDTH)
            here = _filter_group(lines, _LINE_OFFSETS, taps)
            for x in range(0, WIDTH, FLOATS):
                beside = _filter_group(ahead(lines, x + FLOATS), _LINE_OFFSETS, taps)
                store(result, x, _filtered(sliding(here[0], beside[0]), taps))
                store(result, x + row_size, _filtered(sliding(here[1], beside[1]), taps))
                store(result, x + 2 * row_size, _filtered(sliding(here[2], beside[2]), taps))
                store(result, x + 3 * row_size, _filtered(sliding(here[3], beside[3]), taps))
                here = beside


@inlined
def _filter_bands(row: Any, row_size: int, work: Workspace) -> Any:
    """Filter one row of the ring along the bands, for a group of bands."""
    taps, means = _taps(work.spectral_taps), start_of(work.means)
    offsets = to_fixed_tuple(work.plane_offsets, SPAN)
    for x in range(0, row_size, FLOATS):
        first, second, third, fourth = _filter_group(ahead(row, x), offsets, taps)
        store(means, x, first)
        store(means, x + row_size, second)
        store(means, x + 2 * row_size, third)
        store(means, x + 3 * row_size, fourth)
    return means


@inlined
def _taps(taps: Array) -> Any:
    """The first half of a symmetric filter, and its middle, as vectors."""
    at = start_of(taps)
    return (
        splat(at, at[0]),
        splat(at, at[1]),
        splat(at, at[2]),
        splat(at, at[3]),
        splat(at, at[4]),
        splat(at, at[5]),
    )


@inlined
def _filtered(v: Any, taps: Any) -> Any:
    outer = taps[0] * (v[0] + v[10]) + taps[1] * (v[1] + v[9]) + taps[2] * (v[2] + v[8])
    return outer + taps[3] * (v[3] + v[7]) + taps[4] * (v[4] + v[6]) + taps[5] * v[5]


@inlined
def _filter_group(rows: Any, offsets: Any, taps: Any) -> tuple[Any, Any, Any, Any]:
    """GROUP neighbouring results from the SPAN vectors at these offsets."""
    v = loads(rows, offsets)
    return (
        _filtered(v[:11], taps),
        _filtered(v[1:12], taps),
        _filtered(v[2:13], taps),
        _filtered(v[3:], taps),
    )


@inlined
def _losses(moments: Any, centre: Any, width: int, settings: Settings, losses: Any) -> None:
    """1 - SSIM for a row of a patch, with NaN at invalid voxels."""
    a_level = narrowed(losses, settings.reference_level) * settings.scale
    b_level = narrowed(losses, settings.test_level) * settings.scale
    s_level, d_level = splat(losses, a_level + b_level), splat(losses, a_level - b_level)
    c1, c2 = splat(losses, 2 * settings.c1), splat(losses, 2 * settings.c2)
    zero, one = splat(losses, 0), splat(losses, 1)
    for x in range(0, WIDTH, FLOATS):
        s, d = load(moments, x), load(moments, WIDTH + x)
        ss, dd = load(moments, 2 * WIDTH + x), load(moments, 3 * WIDTH + x)
        if settings.moments == 5:
            share = one / load(moments, 4 * WIDTH + x)
            s, d, ss, dd = s * share, d * share, ss * share, dd * share
        s_variance, d_variance = greater(ss - s * s, zero), greater(dd - d * d, zero)
        s, d = s + s_level, d + d_level
        luminance = (d * d + d * d) / (s * s + d * d + c1)
        texture = (d_variance + d_variance) / (s_variance + d_variance + c2)
        store(losses, x, luminance + texture - luminance * texture)
    if settings.moments == 5:
        for x in range(width):
            losses[x] = math.nan if math.isnan(centre[x]) else losses[x]


@inlined
def _add_losses(losses: Any, band: int, start: int, out: Output) -> None:
    """Add a row's losses to its pixels' sums, and the selected ones to the band's."""
    pixels, selected = ahead(start_of(out.pixel_loss), start), ahead(start_of(out.selected), start)
    zero = splat(losses, 0)
    row_loss = zero
    for x in range(0, WIDTH, FLOATS):
        loss = load(losses, x)
        loss = unless_nan(loss, loss, zero)
        store(pixels, x, load(pixels, x) + widened(loss))
        row_loss = row_loss + loss * load(selected, x)
    bands = start_of(out.band_loss)
    store(bands, band * FLOATS, load(bands, band * FLOATS) + widened(row_loss))
