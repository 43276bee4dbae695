"""A capture's statistics from one pass: sums of every voxel, and samples for other estimates."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.sources import Array, ArraySource, Region, Shape, Source
from napari_cqm.sources.regions import within
from napari_cqm.tiling import fold_tiles
from napari_cqm.values import valid_source
from napari_cqm.values.noise import join_rows, sample_rows, take_rows
from napari_cqm.values.saturation import Peaks, band_peaks, merge_peaks

Box = tuple[slice, slice]

_WINDOW_VOXELS, _WINDOW_SIDE = 2**24, 256
# A defect stands out by this fraction of the band's mean, and by this many times the spread of
# its eight neighbors.
_MIN_SPIKE, _SPIKE_RATIO, _SURE_RATIO = 0.4, 4, 15
_MAX_CANDIDATES, _MAX_SPIKES = 20_000, 1_000_000


class CaptureStatistics(NamedTuple):
    """What the pass found. Values are floats in stored units, with NaN at invalid voxels."""

    peaks: Peaks
    #: (band, x): the sum and the number of the valid voxels.
    sums: Array
    counts: Array
    #: (n, 4): the band, y and x of voxels that stand out from all their neighbors, and 1 if by far.
    spikes: Array
    #: (band, 3, n, x), as `scene_noise` takes it.
    rows: Array
    #: (band, y, x) windows of one size.
    windows: list[Array]
    #: (band, 2): where each band is brightest.
    brightest: Array
    #: The rows, and the columns, whose valid voxels all hold one value.
    blank: tuple[Array, Array]


class _Part(NamedTuple):
    peaks: Peaks
    totals: Array
    spikes: Array
    brightest: Array
    #: The highest value and the negated lowest: of each row, and then of each column.
    extremes: Array
    rows: list[tuple[Region, Array]]
    windows: list[tuple[int, Box, Array]]


def capture_statistics(cube: Cube, mask: Array | None, ceiling: Array) -> CaptureStatistics:
    """Read a cube once. `mask` selects (y, x) pixels, and `ceiling` is its stated one by band."""
    sources: list[Source] = [
        valid_source(cube),
        *([] if mask is None else [ArraySource(mask[None])]),
    ]
    rows, boxes = sample_rows(cube.shape, mask), _windows(cube.shape, mask)
    function = partial(_survey_tile, cube.shape, ceiling, np.unique(rows), boxes)
    total = fold_tiles(function, _merge, sources, title=f"Checking {cube.name}", halo=1)
    size = [part.stop - part.start for part in boxes[0]]
    windows = [np.empty((cube.shape[0], *size), np.float32) for _ in boxes]
    for index, place, values in total.windows:
        windows[index][:, *place] = values
    sample = join_rows(cube.shape, rows, total.rows)
    blank_rows, blank_columns = np.split(total.extremes[0] == -total.extremes[1], [cube.shape[1]])
    sums, counts = total.totals
    blank = blank_rows, blank_columns
    return CaptureStatistics(
        total.peaks, sums, counts, total.spikes, sample, windows, total.brightest, blank
    )


def _windows(shape: Shape, mask: Array | None) -> list[Box]:
    """The whole image if it is small, or else two windows along each long side."""
    side = max(min(_WINDOW_SIDE, int((_WINDOW_VOXELS / shape[0]) ** 0.5)), 32)
    spans = []
    for axis, size in enumerate(shape[1:]):
        used = np.flatnonzero(mask.any(axis=1 - axis)) if mask is not None else (0, size - 1)
        start, length = int(used[0]), int(used[-1] - used[0]) + 1
        starts = [start + int(length * place) - side // 4 for place in (0.3, 0.7)]
        halves = [slice(each, each + side // 2) for each in starts]
        spans.append(halves if length > side else [slice(start, start + length)])
    return list(itertools.product(*spans))


def _survey_tile(
    shape: Shape,
    ceiling: Array,
    rows: Array,
    boxes: list[Box],
    region: Region,
    padded: Region,
    with_halo: Array,
    mask: Array | None = None,
) -> _Part:
    if mask is not None:
        with_halo = np.where(mask, with_halo, np.nan)
    values = with_halo[within(region, padded)]
    totals = np.zeros((2, len(values), shape[2]))
    sums, counts = totals[..., region[2]]
    sums[:], counts[:] = values.sum(axis=1, dtype=float), values.shape[1]
    brightest = np.empty((len(values), 2), int)
    peaks = band_peaks(values, ceiling)
    for band, plane in enumerate(values):
        if np.isnan(sums[band]).any():
            valid = ~np.isnan(plane)
            sums[band], counts[band] = plane.sum(0, float, where=valid), valid.sum(axis=0)
        brightest[band] = np.unravel_index(np.argmax(plane == peaks.top[band]), plane.shape)
    means = np.abs(sums.sum(axis=1)) / counts.sum(axis=1).clip(1)
    spikes = _spikes(with_halo, means) + np.array([*(part.start for part in padded), 0])
    windows = []
    for index, box in enumerate(boxes):
        y, x = (
            slice(max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(box, region[1:], strict=True)
        )
        if y.start < y.stop and x.start < x.stop:
            shared = region[0], y, x
            windows.append(
                (
                    index,
                    within(shared, (region[0], *box))[1:],
                    values[within(shared, region)].astype(np.float32),
                )
            )
    brightest += [region[1].start, region[2].start]
    sample = [(region, take_rows(rows, region, values))]
    extremes = _extremes(values, region, shape)
    return _Part(peaks, totals, spikes, brightest, extremes, sample, windows)


def _extremes(values: Array, region: Region, shape: Shape) -> Array:
    by_pixel = np.array([np.fmax.reduce(values), -np.fmin.reduce(values)])
    rows, columns = (np.full((2, size), np.nan) for size in shape[1:])
    rows[:, region[1]], columns[:, region[2]] = (np.fmax.reduce(by_pixel, i) for i in (2, 1))
    return np.hstack([rows, columns])


def _spikes(values: Array, means: Array) -> Array:
    """The spikes: inner voxels that are far above or below all eight neighbors."""
    found = [np.empty((0, 4), int)]
    around = np.array([step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)])
    for band, (plane, mean) in enumerate(zip(values, means, strict=True)):
        # Comparing with one neighbor first leaves few voxels to look at.
        steps = np.abs(plane[1:-1, 1:-1] - plane[1:-1, 2:]) > _MIN_SPIKE * mean
        y, x = np.divmod(
            np.flatnonzero(steps[:, 1:] & steps[:, :-1])[:_MAX_CANDIDATES],
            max(steps.shape[1] - 1, 1),
        )
        y, x = y + 1, x + 2
        others = plane[y + around[:, :1], x + around[:, 1:]]
        low, high = others.min(axis=0), others.max(axis=0)
        excess = np.maximum(plane[y, x] - high, low - plane[y, x])
        hit = excess > np.maximum(_SPIKE_RATIO * (high - low), _MIN_SPIKE * mean)
        sure = (
            (excess > _SURE_RATIO * (high - low)) | (excess > 2 * high) | (plane[y, x] < 0.1 * low)
        )
        found.append(np.column_stack([np.full(len(y), band), y, x, sure])[hit])
    return np.concatenate(found)


def _merge(first: _Part, second: _Part) -> _Part:
    return _Part(
        merge_peaks(first.peaks, second.peaks),
        first.totals + second.totals,
        np.concatenate([first.spikes, second.spikes])[:_MAX_SPIKES],
        np.where((first.peaks.top >= second.peaks.top)[:, None], first.brightest, second.brightest),
        np.fmax(first.extremes, second.extremes),
        first.rows + second.rows,
        first.windows + second.windows,
    )
