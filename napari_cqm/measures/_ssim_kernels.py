"""SSIM in one fused pass.

With s = a + b and d = a - b, SSIM needs four local moments (s, d, s², d²) where a and b need five:

    luminance            = 1 - 2 μd² / (μs² + μd² + 2 C1)
    contrast · structure = 1 - 2 σd² / (σs² + σd² + 2 C2)

Both are exactly 1 where d is 0. A tile is cut into patches that suit the caches. Each plane of a
patch is filtered along x and y into a ring of planes, and the ring is filtered along the bands.
Where there are invalid voxels a fifth moment, the window's valid weight, renormalizes the rest.

A patch's columns are deinterleaved into four phases (0, 4, 8, ..., then 1, 5, 9, ...). Neighbors
along x then lie in separate vectors, as those along y and the bands do, so one filter serves all.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, reflect, row_of
from napari_cqm.compiled.vectors import (
    FLOATS,
    advance,
    deinterleave,
    interleave,
    load,
    load_until,
    maximum,
    narrow,
    prefetch,
    splat,
    start_of,
    store,
    store_until,
    unless_nan,
    widen,
)
from napari_cqm.sources import Array

#: The window that the kernel is built for. A smaller one is padded with zeros.
RADIUS = 5
#: Columns, rows or bands that are filtered together, so that they share their loads.
GROUP = 4
#: How many of them a group reads.
SPAN = GROUP + 2 * RADIUS
#: The most columns in a patch. Long runs are what memory delivers quickly.
WIDTH = 512
#: The columns that are deinterleaved at once.
INTERLEAVE = GROUP * FLOATS
#: A patch's row with its halo.
LINE = WIDTH + INTERLEAVE
_PHASE = LINE // GROUP
_ROW_OFFSETS = tuple(range(0, SPAN * LINE, LINE))
_COLUMN_OFFSETS = tuple(x % GROUP * _PHASE + x // GROUP for x in range(SPAN))
#: Where each of a patch's columns lies in a filtered row.
_POSITIONS = np.arange(WIDTH).reshape(-1, GROUP, FLOATS).swapaxes(1, 2).ravel()


class SsimSettings(NamedTuple):
    #: The levels subtracted from a and b before squaring, to avoid cancellation.
    reference_level: float
    test_level: float
    #: 1 / data_range
    scale: float
    c1: float
    c2: float
    #: 4, or 5 where there are invalid voxels.
    moments: int
    #: Multiples of GROUP and of INTERLEAVE.
    patch_height: int
    patch_width: int
    #: Whether the window spans bands.
    spectral: bool


class SsimBuffers(NamedTuple):
    """Scratch arrays, in the blocks' dtype unless they say otherwise."""

    spatial_taps: Array  # (RADIUS + 1, FLOATS): the first half, and the middle
    spectral_taps: Array
    edges: Array  # (2, INTERLEAVE)
    lines: Array  # (moments, patch_height + 2 RADIUS, LINE)
    planes: Array  # (ring, patch_height · moments · patch_width and padding)
    means: Array  # (GROUP, moments, patch_width)
    losses: Array  # (patch_width)
    plane_offsets: Array  # (SPAN)
    selected: Array  # (patch_height, patch_width)
    pixel_loss: Array  # (patch_height, patch_width) float64


class SsimOutput(NamedTuple):
    """Sums of 1 - SSIM over valid voxels, or else SSIM itself. What is not wanted is empty."""

    selected: Array  # bool (y, x)
    pixel_loss: Array  # float64 (y, x)
    band_loss: Array  # float64 (band, FLOATS), over selected pixels
    volume: Array  # float32 (band, y, x)


@kernel
def ssim_losses(
    reference: Block,
    test: Block,
    box: tuple[int, int, int, int, int, int],
    settings: SsimSettings,
    work: SsimBuffers,
    out: SsimOutput,
) -> None:
    """Fill `out` for the voxels in `box`: (first, last + 1) along bands, y and x."""
    first_band, band_end, first_row, row_end, first_column, column_end = box
    radius, group = (RADIUS, GROUP) if settings.spectral else (0, 1)
    ring, plane_size = work.planes.shape
    planes, losses = start_of(work.planes), start_of(work.losses)
    row_size = settings.moments * settings.patch_width
    for top in range(first_row, row_end, settings.patch_height):
        height = min(settings.patch_height, row_end - top)
        for left in range(first_column, column_end, settings.patch_width):
            width = min(settings.patch_width, column_end - left)
            down, across = top - first_row, left - first_column
            if out.selected.size:
                _begin_patch((down, across, height, width), work, out)
            filtered = max(first_band - radius, 0)
            for lead in range(first_band, band_end, group):
                count = min(group, band_end - lead)
                while filtered < min(lead + count + radius, reference.bands):
                    patch = filtered, top, height, left
                    plane = advance(planes, filtered % ring * plane_size)
                    _raw_moments(reference, test, patch, settings, work)
                    _filter_plane(height, settings, work, plane)
                    filtered += 1
                for step in range(group + 2 * radius):
                    neighbor = reflect(lead - radius + step, reference.bands)
                    work.plane_offsets[step] = neighbor % ring * plane_size
                for y in range(height):
                    means = advance(planes, y * row_size)
                    if settings.spectral:
                        means = _filter_bands(means, row_size, work)
                    for band in range(lead, lead + count):
                        center = advance(row_of(reference, band, top + y), left)
                        _losses(means, center, width, settings, losses)
                        means = advance(means, row_size)
                        if not out.volume.size:
                            _add_losses(band, y, work, out)
                            continue
                        row = start_of(out.volume[band - first_band, down + y])
                        _store_similarities(losses, width, advance(row, across))
            if out.pixel_loss.size:
                for y in range(height):
                    for x in range(width):
                        out.pixel_loss[down + y, across + x] = work.pixel_loss[y, _POSITIONS[x]]


@inlined
def _store_similarities(losses: Any, width: int, row: Any) -> None:
    """Store 1 - loss, with the columns back in their order."""
    whole = width - width % INTERLEAVE
    for x in range(0, whole, INTERLEAVE):
        phases = (
            load(losses, x),
            load(losses, x + FLOATS),
            load(losses, x + 2 * FLOATS),
            load(losses, x + 3 * FLOATS),
        )
        columns = interleave(1 - phases[0], 1 - phases[1], 1 - phases[2], 1 - phases[3])
        for index in range(GROUP):
            store_until(row, x + index * FLOATS, width, columns[index])
    for x in range(whole, width):
        row[x] = 1 - losses[_POSITIONS[x]]


@inlined
def _begin_patch(box: tuple[int, int, int, int], work: SsimBuffers, out: SsimOutput) -> None:
    down, across, height, width = box
    for y in range(height):
        for x in range(work.losses.size):
            work.selected[y, _POSITIONS[x]] = x < width and out.selected[down + y, across + x]
            work.pixel_loss[y, x] = 0


@inlined
def _raw_moments(
    reference: Block,
    test: Block,
    patch: tuple[int, int, int, int],
    settings: SsimSettings,
    work: SsimBuffers,
) -> None:
    """Fill the lines with one plane of a patch and its halo."""
    band, top, height, left = patch
    lines, edges = start_of(work.lines), start_of(work.edges)
    moment_size = work.lines.shape[1] * LINE
    a_level, b_level = splat(lines, settings.reference_level), splat(lines, settings.test_level)
    scale, zero, one = splat(lines, settings.scale), splat(lines, 0), splat(lines, 1)
    for step in range(height + 2 * RADIUS):
        y = reflect(top - RADIUS + step, reference.height)
        a_row, b_row = row_of(reference, band, y), row_of(test, band, y)
        for x in range(0, settings.patch_width + INTERLEAVE, INTERLEAVE):
            for cache_line in range(left + x, left + x + INTERLEAVE, 16):
                prefetch(row_of(reference, band, y + 2), cache_line)
                prefetch(row_of(test, band, y + 2), cache_line)
            a_phases = _phases(a_row, left - RADIUS + x, reference.width, edges)
            b_phases = _phases(
                b_row, left - RADIUS + x, reference.width, advance(edges, INTERLEAVE)
            )
            for phase in range(GROUP):
                a, b = a_phases[phase] - a_level, b_phases[phase] - b_level
                s, d = (a + b) * scale, (a - b) * scale
                line = advance(lines, step * LINE + phase * _PHASE + x // GROUP)
                if settings.moments == 5:
                    s, d = unless_nan(a, s, zero), unless_nan(a, d, zero)
                    store(line, 4 * moment_size, unless_nan(a, one, zero))
                store(line, 0, s)
                store(line, moment_size, d)
                store(line, 2 * moment_size, s * s)
                store(line, 3 * moment_size, d * d)


@inlined
def _phases(row: Any, start: int, width: int, spare: Any) -> Any:
    """The INTERLEAVE columns from `start` on, mirrored at the row's ends."""
    values = advance(row, start)
    if start < 0 or start + INTERLEAVE > width:
        first, last = max(-start, 0), min(width - start, INTERLEAVE)
        for x in range(first, last, FLOATS):
            store_until(spare, x, last, load_until(values, x, last))
        for x in range(first):
            spare[x] = row[reflect(start + x, width)]
        # Columns further than the halo past the end feed no pixel that is kept.
        for x in range(max(last, 0), min(last + RADIUS, INTERLEAVE)):
            spare[x] = row[reflect(start + x, width)]
        values = spare
    return deinterleave(values, GROUP, None)


@inlined
def _filter_plane(height: int, settings: SsimSettings, work: SsimBuffers, plane: Any) -> None:
    """Filter the lines along y and then x."""
    taps, width = start_of(work.spatial_taps), settings.patch_width
    for moment in range(settings.moments):
        for y in range(0, height, GROUP):
            # Each group of results overwrites rows that no later group needs.
            lines = advance(start_of(work.lines), (moment * work.lines.shape[1] + y) * LINE)
            for phase in range(0, LINE, _PHASE):
                for x in range(phase, phase + width // GROUP + FLOATS, FLOATS):
                    _filter_group(advance(lines, x), _ROW_OFFSETS, taps, advance(lines, x), LINE)
            for row in range(GROUP):
                result = advance(plane, ((y + row) * settings.moments + moment) * width)
                for x in range(0, width, INTERLEAVE):
                    line = advance(lines, row * LINE + x // GROUP)
                    _filter_group(line, _COLUMN_OFFSETS, taps, advance(result, x), FLOATS)


@inlined
def _filter_bands(row: Any, row_size: int, work: SsimBuffers) -> Any:
    """Filter one row of the ring along the bands, for a group of bands."""
    taps, means = start_of(work.spectral_taps), start_of(work.means)
    for x in range(0, row_size, FLOATS):
        _filter_group(
            advance(row, x), start_of(work.plane_offsets), taps, advance(means, x), row_size
        )
    return means


@inlined
def _filter_group(values: Any, at: Any, taps: Any, results: Any, step: int) -> None:
    """Store GROUP neighboring results, `step` apart, from the SPAN vectors at these offsets.

    Going tap by tap keeps four sums under way at once, and fits in sixteen registers.
    """
    tap = load(taps, RADIUS * FLOATS)
    sums = (
        tap * load(values, at[RADIUS]),
        tap * load(values, at[RADIUS + 1]),
        tap * load(values, at[RADIUS + 2]),
        tap * load(values, at[RADIUS + 3]),
    )
    sums = _with_tap(sums, values, at, taps, 4)
    sums = _with_tap(sums, values, at, taps, 3)
    sums = _with_tap(sums, values, at, taps, 2)
    sums = _with_tap(sums, values, at, taps, 1)
    sums = _with_tap(sums, values, at, taps, 0)
    for index in range(GROUP):
        store(results, index * step, sums[index])


@inlined
def _with_tap(sums: Any, values: Any, at: Any, taps: Any, near: int) -> Any:
    tap, far = load(taps, near * FLOATS), 2 * RADIUS - near
    return (
        sums[0] + tap * (load(values, at[near]) + load(values, at[far])),
        sums[1] + tap * (load(values, at[near + 1]) + load(values, at[far + 1])),
        sums[2] + tap * (load(values, at[near + 2]) + load(values, at[far + 2])),
        sums[3] + tap * (load(values, at[near + 3]) + load(values, at[far + 3])),
    )


@inlined
def _losses(moments: Any, center: Any, width: int, settings: SsimSettings, losses: Any) -> None:
    """1 - SSIM for a row of a patch, with NaN at invalid voxels."""
    a_level = narrow(losses, settings.reference_level) * settings.scale
    b_level = narrow(losses, settings.test_level) * settings.scale
    s_level, d_level = splat(losses, a_level + b_level), splat(losses, a_level - b_level)
    c1, c2 = splat(losses, 2 * settings.c1), splat(losses, 2 * settings.c2)
    zero, one = splat(losses, 0), splat(losses, 1)
    size = settings.patch_width
    for x in range(0, size, FLOATS):
        s, d = load(moments, x), load(moments, size + x)
        ss, dd = load(moments, 2 * size + x), load(moments, 3 * size + x)
        if settings.moments == 5:
            scale = one / load(moments, 4 * size + x)
            s, d, ss, dd = s * scale, d * scale, ss * scale, dd * scale
        s_variance, d_variance = maximum(ss - s * s, zero), maximum(dd - d * d, zero)
        s, d = s + s_level, d + d_level
        luminance = (d * d + d * d) / (s * s + d * d + c1)
        texture = (d_variance + d_variance) / (s_variance + d_variance + c2)
        store(losses, x, luminance + texture - luminance * texture)
    if settings.moments == 5:
        for x in range(width):
            if math.isnan(center[x]):
                losses[_POSITIONS[x]] = math.nan


@inlined
def _add_losses(band: int, y: int, work: SsimBuffers, out: SsimOutput) -> None:
    """Add a row's losses to its pixels' sums, and the selected ones to the band's."""
    size = work.losses.size
    losses, pixels = start_of(work.losses), advance(start_of(work.pixel_loss), y * size)
    row_loss = zero = splat(losses, 0)
    for x in range(0, size, FLOATS):
        loss = unless_nan(load(losses, x), load(losses, x), zero)
        row_loss = row_loss + loss * load(start_of(work.selected), y * size + x)
        if out.pixel_loss.size:
            store(pixels, x, load(pixels, x) + widen(loss))
    bands = start_of(out.band_loss)
    store(bands, band * FLOATS, load(bands, band * FLOATS) + widen(row_loss))
