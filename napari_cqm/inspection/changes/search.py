"""The search of one pair: every pixel's strength of change, and the areas that stand out."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.system
import numpy as np
from scipy import ndimage, sparse

from napari_cqm.errors import CqmError
from napari_cqm.inspection.changes.captures import (
    REACH,
    SCALES,
    Captures,
    Exclusion,
    Features,
    Tile,
    new_mosaic,
    stitch,
)
from napari_cqm.inspection.changes.model import THRESHOLD, Model, fit_model
from napari_cqm.notes import Note
from napari_cqm.progress import current_monitor
from napari_cqm.sources import Array, Region
from napari_cqm.sources.regions import tile_voxels, with_halo, within
from napari_cqm.tiling import map_tiles
from napari_cqm.tiling.maps import strips

MOVED = 2
_GRID_POINTS = 8000
# With fewer pixels than this, a pair cannot show its own noise.
_MIN_PIXELS = 300
# An outline lies where the change is half of the largest within this many pixels, at each scale.
_WINDOWS = (4, 6)
# It encloses only pixels of this strength.
_FAINTEST = 1.7
_OUTLINE_REACH = 10
# An area is a glint if this fraction of it is glare.
_GLARE = 0.4
_EIGHT = np.ones((3, 3), bool)


class Areas(NamedTuple):
    """Connected areas. Every field but `labels` has a row for each, from label 1 on."""

    labels: Array
    #: top, left, bottom, right
    boxes: Array
    sizes: Array


@dataclass(frozen=True)
class Search:
    captures: Captures
    model: Model
    #: The features of a grid of examined pixels, at each scale.
    grid: list[Features]
    #: The reference's mean over the pixels that the light was fitted to.
    fitted_level: float
    #: (y, x) maps. The strength is NaN where the status is not EXAMINED. `changed` is 0 outside
    #: the patches, and MOVED where a shift of the reference would explain them.
    strength: Array
    status: Array
    changed: Array


def search(captures: Captures, *, has_stable: bool) -> Search:
    """Fit the model, apply it to every pixel, and keep the areas that are strong and no glints."""
    pair, shape = captures.pair, captures.pair.reference.shape[1:]
    grid, step = _read_grid(captures, stable=False)
    fitted, step = _read_grid(captures, stable=True) if has_stable else (grid, step)
    model = fit_model(fitted, grid[-1], shape, step, captures.slopes)
    bright = float(np.quantile(grid[0].reference.mean(axis=0), 0.99))
    (strength, outlined, moved, glare, status), _ = stitch(
        partial(_search_tile, model, shape, bright),
        captures.sources[:3],
        title=f"Searching {pair.test.name}",
        **_tiling(captures, REACH + _OUTLINE_REACH),
    )
    areas = label_areas(outlined)
    strong = reduce_areas(np.fmax, areas, strength) >= THRESHOLD
    glints = strong & (reduce_areas(np.add, areas, glare) > _GLARE * areas.sizes)
    is_glint, is_change = np.r_[False, glints], np.r_[False, strong & ~glints]

    def settle(
        labels: Array, strength: Array, status: Array, glare: Array, moved: Array
    ) -> list[Array]:
        glint = is_glint[labels] | (glare & (strength >= THRESHOLD) & ~is_change[labels])
        status = np.where(glint, np.uint8(Exclusion.GLINT), status)
        changed = is_change[labels] * np.where(moved, MOVED, 1).astype(np.uint8)
        return [np.where(status, np.float32(np.nan), strength), status, changed]

    maps = join_strips(
        (settle(*each) for _, each in strips(areas.labels, strength, status, glare, moved)), shape
    )
    return Search(captures, model, grid, float(fitted[-1].reference.mean()), *maps)


def _tiling(captures: Captures, halo: int) -> dict[str, Any]:
    # A tile is held about sixteen times over.
    side = max(math.isqrt(tile_voxels() // 64), 2 * halo)
    height, width = captures.pair.reference.shape[1:]
    sides = (math.ceil(size / math.ceil(size / side)) for size in (height, width))
    threads = min(dask.system.CPU_COUNT, 3)
    return {"halo": halo, "tile": (len(captures.groups), *sides), "threads": threads}


def _read_grid(captures: Captures, *, stable: bool) -> tuple[list[Features], int]:
    """The features at each scale on an even grid of the examined pixels, and its step."""
    pair, sources = captures.pair, [*captures.sources[:2], captures.sources[2 + stable]]
    shape = pair.reference.shape[1:]
    counts = map_tiles(_count_examined, sources[2:], title="Counting pixels")
    pixels = sum(count for _, count in counts)
    step = max(math.ceil(math.sqrt(pixels / _GRID_POINTS)), 1)
    title = f"Smoothing {pair.test.name}"
    tiles = map_tiles(
        partial(_grid_tile, shape, step), sources, title=title, **_tiling(captures, REACH)
    )
    grid = [
        Features(*map(np.hstack, zip(*scale, strict=True)))
        for scale in zip(*(features for _, features in tiles), strict=True)
    ]
    # In one order, so that the fit does not depend on the tiles.
    order = np.lexsort((grid[0].x[0], grid[0].y[0]))
    if (usable := len(order) * step**2) >= _MIN_PIXELS:
        return [each.at(order) for each in grid], step
    needed = f"It takes {_MIN_PIXELS} to tell a change from noise."
    if stable:
        problem = f"Only {usable} of the stable pixels can be examined. {needed}"
        raise CqmError(Note(problem, "Mark a larger area.", argument="stable"))
    problem = (
        f"Only {usable} pixels of {pair.reference.name} and {pair.test.name} can be examined, "
        f"without the border and what is missing, saturated or masked. {needed}"
    )
    raise CqmError(Note(problem, "Compare their spectra instead.", kind="too_small"))


def _count_examined(region: Region, padded: Region, status: Array) -> int:
    return int(np.count_nonzero(status == Exclusion.EXAMINED))


def _grid_tile(
    shape: tuple[int, ...], step: int, region: Region, padded: Region, *planes: Array
) -> list[Features]:
    tile, core = Tile(padded, shape, *planes), within(region, padded)[1:]
    y, x = np.ogrid[region[1], region[2]]
    # Each row of the grid starts one pixel later, so that a narrow strip is not missed.
    on_grid = (y % step == 0) & ((x + y // step) % step == 0)
    pixels = np.flatnonzero(on_grid & tile.examined[core])
    return [tile.smooth(sigma, core, pixels) for sigma in SCALES]


def _search_tile(
    model: Model,
    shape: tuple[int, ...],
    bright: float,
    region: Region,
    padded: Region,
    *planes: Array,
) -> tuple[list[Array], None]:
    """The strength, the pixels inside an outline, those that moved, the glare, and the status."""
    tile = Tile(padded, shape, *planes)
    around = with_halo(
        region, (0, _OUTLINE_REACH, _OUTLINE_REACH), (len(planes[0]), shape[0], shape[1])
    )
    near, core = within(around, padded)[1:], within(region, around)[1:]
    examined = tile.examined[near]
    strongest = np.zeros(examined.shape, np.float32)
    outlined, settled, moved = np.zeros((3, *examined.shape), bool)
    for sigma, window, noise in zip(SCALES, _WINDOWS, model.noise, strict=True):
        at = tile.smooth(sigma, near)
        residual = model.light.residual(at)
        strength = noise.strength(at, residual).reshape(examined.shape) * examined
        strongest = np.maximum(strongest, strength)
        if strength.max() < _FAINTEST:
            continue
        amplitude = noise.amplitude(at, residual).reshape(examined.shape) * (strength > _FAINTEST)
        peak, top = (ndimage.maximum_filter(each, 2 * window + 1) for each in (strength, amplitude))
        inside = (strength > _FAINTEST) & ((amplitude > top / 2) | (strength > peak / 2))
        # The finest scale at which a change is clear draws its outline.
        clear = (peak >= THRESHOLD) | (sigma == SCALES[-1])
        outlined |= inside & clear & ~settled
        settled |= clear
        moved |= _moved_pixels(at, residual, examined)
    outlined = ndimage.minimum_filter(ndimage.maximum_filter(outlined, 5), 5) & examined
    glare = _glare(tile, model, bright)[near] if outlined.any() else outlined
    return [each[core] for each in (strongest, outlined, moved, glare, tile.status[near])], None


def _moved_pixels(at: Features, residual: Array, examined: Array) -> Array:
    """The pixels around which one shift explains most of the residual."""

    def mean(first: Array, second: Array) -> Array:
        products = np.einsum("gp,gp->p", first, second).reshape(examined.shape) * examined
        return np.asarray(ndimage.uniform_filter(products.astype(float), 13))

    yy, yx, xx = mean(at.down, at.down), mean(at.down, at.across), mean(at.across, at.across)
    y, x = mean(at.down, residual), mean(at.across, residual)
    explained = xx * y * y - 2 * yx * y * x + yy * x * x
    return np.asarray(explained > 0.75 * mean(residual, residual) * (yy * xx - yx**2))


def _glare(tile: Tile, model: Model, bright: float) -> Array:
    """The pixels around a large difference that is brighter than white or next to saturation."""
    ours = tile.reference.mean(axis=0)
    theirs = tile.test.mean(axis=0) / max(float(model.noise[0].gain.mean()), 1e-6)
    gaps = tile.status == Exclusion.MISSING
    # A dead row or column is no saturation.
    for line in ((1, 19), (19, 1)):
        gaps = gaps & ~ndimage.grey_opening(tile.status == Exclusion.MISSING, line, mode="constant")
    suspect = ndimage.maximum_filter(gaps, 3) | (np.maximum(ours, theirs) > 1.05 * max(bright, 1))
    difference = np.abs(theirs - ours)
    # A glint is a peak, unlike a wider change that happens to lie around a gap.
    filled = np.where(tile.examined, difference, np.inf)
    peak = difference - np.minimum(ndimage.grey_opening(filled, 11), difference)
    glaring = suspect & (peak > np.maximum(0.03 * bright, difference / 2))
    return np.asarray(ndimage.maximum_filter(glaring, 7))


def join_strips(pieces: Iterable[list[Array]], image_shape: tuple[int, ...]) -> list[Array]:
    """Whole maps from their strips, which come from the top down."""
    with new_mosaic(image_shape) as mosaic:
        top = 0
        for each in pieces:
            current_monitor().check()
            rows = slice(top, top := top + each[0].shape[-2])
            mosaic.put((slice(0, 1), rows, slice(0, image_shape[1])), dict(enumerate(each)))
        return list(mosaic.arrays().values())


def label_areas(marked: Array) -> Areas:
    """The connected areas of a map, found a strip at a time and joined across the seams."""
    boxes: list[tuple[int, ...]] = []
    sizes, seams = [], [np.zeros((2, 0), int)]

    def label_strips() -> Iterator[list[Array]]:
        above = np.zeros(marked.shape[1] + 2, int)
        for rows, (values,) in strips(marked):
            strip = values != 0
            labels, _ = ndimage.label(strip, _EIGHT)
            found = ndimage.find_objects(labels)
            sizes.append(np.bincount(labels[strip])[1:])
            labels[strip] += len(boxes)
            top = rows.start
            boxes.extend((top + y.start, x.start, top + y.stop, x.stop) for y, x in found)
            for shift in range(3):
                touching = np.array([above[shift : shift + len(labels[0])], labels[0]])
                seams.append(touching[:, touching.all(axis=0)] - 1)
            above = np.pad(labels[-1], 1)
            yield [labels]

    (parts,) = join_strips(label_strips(), marked.shape)
    first, second = np.hstack(seams)
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(len(boxes),) * 2)
    count, whole = sparse.csgraph.connected_components(graph, directed=False)
    corners = np.array(boxes, int).reshape(-1, 4)
    joined = np.tile([*marked.shape, 0, 0], (count, 1))
    np.minimum.at(joined[:, :2], whole, corners[:, :2])
    np.maximum.at(joined[:, 2:], whole, corners[:, 2:])
    total = np.bincount(whole, np.concatenate(sizes), count).astype(int)
    return Areas(relabel(parts, whole + 1), joined, total)


def relabel(labels: Array, numbers: Array) -> Array:
    """The label image with label n replaced by ``numbers[n - 1]``."""
    table = np.r_[0, numbers].astype(np.int32)
    return join_strips(([table[each]] for _, (each,) in strips(labels)), labels.shape)[0]


def reduce_areas(combine: np.ufunc, areas: Areas, values: Array) -> Array:
    """The sum or the maximum of a map that is not negative, over each area."""
    result = np.zeros(len(areas.sizes) + 1)
    for _, (labels, strip) in strips(areas.labels, values):
        inside = labels > 0
        combine.at(result, labels[inside], strip[inside].astype(float))
    return result[1:]
