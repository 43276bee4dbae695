"""One band of the 3D-SSIM volume, quickly enough to follow the band slider.

The main kernel filters each plane along x and y and then combines the planes, which suits a run of
bands. For a single band the other order does a fraction of the work: the window's planes are added
up first, and only their sum is filtered. The moments are those of `_ssim_kernels`.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_cqm.compiled import inlined, kernel
from napari_cqm.compiled.blocks import Block, aligned_zeros, block_of, reflect, round_up, row_of
from napari_cqm.compiled.vectors import (
    FLOATS,
    advance,
    load,
    maximum,
    prefetch,
    splat,
    start_of,
    store,
    unless_nan,
)
from napari_cqm.measures.ssim_window import SsimWindow
from napari_cqm.pairs.tile import PairTile
from napari_cqm.sources import Array
from napari_cqm.sources.regions import shape_of


class _BandSettings(NamedTuple):
    #: The levels subtracted from a and b before squaring, to avoid cancellation.
    reference_level: float
    test_level: float
    #: 1 / data_range
    scale: float
    c1: float
    c2: float


class _BandBuffers(NamedTuple):
    """The moments are s, d, s² and d², and the valid weight if there are invalid voxels."""

    band_weights: Array  # (given bands)
    taps: Array
    rows: Array  # (len(taps), moments, stride): a ring of rows, added up over the bands
    row_offsets: Array  # (len(taps))
    line: Array  # (moments, stride): a row filtered along y, between its mirrored ends
    means: Array  # (moments, FLOATS)


class BandWindow(SsimWindow):
    """An `SsimWindow` that is faster for the volume of a single band."""

    def volume(self, tile: PairTile) -> Array:
        bands, _, width = tile.reference.shape
        count, height, wanted_width = shape_of(tile.region)
        if count > 1 or bands == 1 or width < FLOATS or self.exponents != (1, 1, 1):
            return super().volume(tile)
        dtype = tile.reference.dtype if self._fits_float32(tile) else np.dtype(float)
        reference, test = np.asarray(tile.reference, dtype), np.asarray(tile.test, dtype)
        band, top, left = (part.start for part in tile.core)
        spectral, size = self.spectral_taps, len(self.spatial_taps)
        neighbors = np.pad(np.arange(bands), len(spectral) // 2, "symmetric")[band:]
        moments, stride = 4 + tile.has_nan, round_up(width + size, FLOATS) + FLOATS
        work = _BandBuffers(
            np.bincount(neighbors[: len(spectral)], spectral, bands).astype(dtype),
            self.spatial_taps.astype(dtype),
            aligned_zeros((size, moments, stride), dtype),
            np.zeros(size, np.int64),
            aligned_zeros((moments, stride), dtype),
            aligned_zeros((moments, FLOATS), dtype),
        )
        settings = _BandSettings(*self._levels(tile), 1 / tile.data_range, self.c1, self.c2)
        out = np.empty((height, round_up(wanted_width, FLOATS)), dtype)
        _ssim_of_band(block_of(reference), block_of(test), (top, left), settings, work, out)
        volume = out[None, :, :wanted_width].astype(np.float32, copy=False)
        if tile.has_nan:
            volume[np.isnan(reference[tile.core])] = np.nan
        return volume


@kernel
def _ssim_of_band(
    reference: Block,
    test: Block,
    corner: tuple[int, int],
    settings: _BandSettings,
    work: _BandBuffers,
    out: Array,
) -> None:
    top, left = corner
    height, width = out.shape
    radius = len(work.taps) // 2
    added = max(top - radius, 0)
    for y in range(height):
        while added < min(top + y + radius + 1, reference.height):
            _add_bands(reference, test, added, settings, work)
            added += 1
        _filter_rows(top + y, reference.height, reference.width, work)
        for x in range(0, width, FLOATS):
            _filter_line(left + x, work)
            store(start_of(out), y * width + x, _similarity(settings, work))


@inlined
def _add_bands(
    reference: Block, test: Block, y: int, settings: _BandSettings, work: _BandBuffers
) -> None:
    """Put the weighted sums of one row's moments over the bands into the ring."""
    size, moments, stride = work.rows.shape
    row = advance(start_of(work.rows), y % size * moments * stride)
    a_level, b_level = splat(row, settings.reference_level), splat(row, settings.test_level)
    scale, zero = splat(row, settings.scale), splat(row, 0)
    for start in range(0, reference.width, FLOATS):
        # The last vector overlaps the one before it.
        x = min(start, reference.width - FLOATS)
        s_sum = d_sum = ss_sum = dd_sum = weight_sum = zero
        for band in range(reference.bands):
            a_row, b_row = row_of(reference, band, y), row_of(test, band, y)
            # The hardware prefetcher cannot follow this many rows.
            prefetch(a_row, x + 8 * FLOATS)
            prefetch(b_row, x + 8 * FLOATS)
            a, b = load(a_row, x) - a_level, load(b_row, x) - b_level
            s, d, weight = (a + b) * scale, (a - b) * scale, splat(row, work.band_weights[band])
            if moments == 5:
                s, d = unless_nan(a, s, zero), unless_nan(a, d, zero)
                weight_sum = weight_sum + unless_nan(a, weight, zero)
            s_sum, ss_sum = s_sum + weight * s, ss_sum + weight * s * s
            d_sum, dd_sum = d_sum + weight * d, dd_sum + weight * d * d
        store(row, x, s_sum)
        store(row, stride + x, d_sum)
        store(row, 2 * stride + x, ss_sum)
        store(row, 3 * stride + x, dd_sum)
        if moments == 5:
            store(row, 4 * stride + x, weight_sum)


@inlined
def _filter_rows(y: int, height: int, width: int, work: _BandBuffers) -> None:
    """Fill the line from the ring's rows around `y`."""
    size, moments, stride = work.rows.shape
    radius = size // 2
    for step in range(size):
        work.row_offsets[step] = reflect(y - radius + step, height) % size * moments * stride
    for moment in range(moments):
        rows = advance(start_of(work.rows), moment * stride)
        line = advance(start_of(work.line), moment * stride + radius)
        for x in range(0, width, FLOATS):
            mean = splat(line, work.taps[radius]) * load(rows, work.row_offsets[radius] + x)
            for step in range(radius):
                above, below = work.row_offsets[step], work.row_offsets[size - 1 - step]
                both = load(rows, above + x) + load(rows, below + x)
                mean = mean + splat(line, work.taps[step]) * both
            store(line, x, mean)
        for step in range(radius):
            line[-1 - step] = line[reflect(-1 - step, width)]
            line[width + step] = line[reflect(width + step, width)]


@inlined
def _filter_line(x: int, work: _BandBuffers) -> None:
    """Fill the means of the pixels from column `x` on."""
    moments, stride = work.line.shape
    radius = len(work.taps) // 2
    for moment in range(moments):
        line = advance(start_of(work.line), moment * stride + x)
        mean = splat(line, work.taps[radius]) * load(line, radius)
        for step in range(radius):
            both = load(line, step) + load(line, 2 * radius - step)
            mean = mean + splat(line, work.taps[step]) * both
        store(start_of(work.means), moment * FLOATS, mean)


@inlined
def _similarity(settings: _BandSettings, work: _BandBuffers) -> Any:
    means = start_of(work.means)
    s, d = load(means, 0), load(means, FLOATS)
    ss, dd = load(means, 2 * FLOATS), load(means, 3 * FLOATS)
    zero, one = splat(means, 0), splat(means, 1)
    if len(work.means) == 5:
        scale = one / load(means, 4 * FLOATS)
        s, d, ss, dd = s * scale, d * scale, ss * scale, dd * scale
    s_variance, d_variance = maximum(ss - s * s, zero), maximum(dd - d * d, zero)
    a_level = splat(means, settings.reference_level) * splat(means, settings.scale)
    b_level = splat(means, settings.test_level) * splat(means, settings.scale)
    s, d = s + (a_level + b_level), d + (a_level - b_level)
    luminance = (d * d + d * d) / (s * s + d * d + splat(means, 2 * settings.c1))
    texture = (d_variance + d_variance) / (s_variance + d_variance + splat(means, 2 * settings.c2))
    return (one - luminance) * (one - texture)
