"""Two captures on one grid, reduced to the means of a few groups of bands."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_cqm.color import srgb
from napari_cqm.color.spectra import covers_visible
from napari_cqm.compiled.filters import correlate_separable
from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError
from napari_cqm.pairs.pair import Pair
from napari_cqm.preparation.alignment.warp import overlap_mask, translation
from napari_cqm.sources import Array, ArraySource, DerivedSource, Region, Source
from napari_cqm.tiling import map_tiles
from napari_cqm.tiling.maps import Mosaic
from napari_cqm.values import valid_source
from napari_cqm.values.saturation import find_saturation

#: The σ, in pixels, of the Gaussians through which the captures are compared.
SCALES = (1.5, 3.0)
#: How far the widest of them reaches, with a derivative.
REACH = 10
#: The width of the edge of either capture that is not examined.
BORDER = 3
_GROUPS, _LONGEST_VISIBLE = 16, 700
# Fewer groups than this show no slope. Without wavelengths, they count as this many nm apart.
_FEWEST_IN_SPECTRUM, _NOMINAL_STEP = 6, 20.0
# A band that lacks this fraction of the pixels is left out, rather than those pixels.
_MOST_MISSING = 0.1
# Bands whose gains differ by more than this are evened before they are averaged.
_UNEVEN_GAIN = 0.015
# A search holds several maps at once, so they go to disk sooner than a measure's.
_PIXELS_IN_MEMORY = 2**23


class Exclusion(IntEnum):
    """Why a pixel was not examined."""

    EXAMINED = 0
    MASKED = 1
    BORDER = 2
    MISSING = 3
    GLINT = 4


class Captures(NamedTuple):
    """A pair's planes, in linear light and as fractions of each cube's range."""

    pair: Pair
    #: The bands of each group.
    groups: list[Array]
    #: Each band's gain over that of its group.
    band_gains: Array
    #: The reference's groups, the test's groups, each pixel's `Exclusion`, and the same with only
    #: the stable pixels unmasked.
    sources: list[Source]

    @property
    def group_of(self) -> Array:
        """Each band's group, or -1 for one that was left out."""
        index = np.full(len(self.band_gains), -1)
        for number, group in enumerate(self.groups):
            index[group] = number
        return index

    @property
    def used_bands(self) -> Array:
        return self.group_of >= 0

    @property
    def slopes(self) -> Array:
        """The matrix that takes the groups to their slopes per nm, or 0 if they are no spectrum."""
        count, nm = len(self.groups), self.pair.wavelengths
        if count < _FEWEST_IN_SPECTRUM or self.pair.rgb:
            return np.zeros((count, count), np.float32)
        steps = np.full(count - 1, _NOMINAL_STEP)
        if nm is not None:
            # Where two detectors overlap, groups can all but coincide.
            steps = np.diff([nm[group].mean() for group in self.groups])
            steps = np.maximum(steps, max(0.2 * steps.mean(), 1e-3))
        return np.asarray(np.gradient(np.eye(count), np.r_[0, steps.cumsum()], axis=0), np.float32)


class Features(NamedTuple):
    """Smoothed planes, as (group, pixel)."""

    reference: Array
    test: Array
    #: The reference's derivatives: what a shift and a change of focus add to it.
    down: Array
    across: Array
    laplacian: Array
    #: One row each: the energy of the finest detail, the fraction of the Gaussian that fell on
    #: examined pixels, and the place, from -1 to 1.
    detail: Array
    coverage: Array
    y: Array
    x: Array

    def at(self, pixels: Any) -> "Features":
        return Features(*(each[:, pixels] for each in self))


def without_saturation(cube: Cube) -> Cube:
    """The cube with NaN in each pixel that is saturated in any band."""
    (found,) = find_saturation([cube])
    if not found.counts.any():
        return cube
    good = cube.good_bands & (found.counts <= _MOST_MISSING * math.prod(cube.shape[1:]))
    usable = replace_cube(cube, good_bands=good if good.any() and not cube.rgb else cube.good_bands)
    values = valid_source(usable)
    blank = partial(_blank_saturated, found.levels[:, None, None])
    source = DerivedSource(blank, [values], values.dtype, bands=cube.shape[0])
    return replace_cube(usable, source=source, nodata=None, parent=cube)


def _blank_saturated(levels: Array, region: Region, padded: Region, values: Array) -> Array:
    return np.where((values >= levels).any(axis=0), np.nan, values[region[0]])


def to_linear(values: Array, data_range: float, rgb: bool) -> Array:
    """Stored values as fractions of the range, in proportion to the light."""
    scaled = np.multiply(values, 1 / data_range, dtype=np.float32)
    return srgb.decode(scaled) if rgb else scaled


def read_captures(
    pair: Pair, matrix: Array, test_shape: tuple[int, ...], mask: Array | None, stable: Array | None
) -> Captures:
    """Read the pair. `matrix` takes its pixels to those of the test before it was aligned."""
    shape = pair.reference.shape
    flags = [
        ArraySource(np.broadcast_to(True if each is None else each, (1, *shape[1:])))
        for each in (mask, mask if stable is None else stable)
    ]
    sources = [valid_source(pair.reference), valid_source(pair.test), *flags]
    ranges = pair.data_range, pair.test_range

    def read(groups: list[Array], gains: Array) -> tuple[list[Source], Array]:
        if not groups:
            raise CqmError(f"{pair.reference.name} and {pair.test.name} share no valid values.")
        reducer = _Reducer(groups, gains, ranges, pair.rgb, matrix, shape[1:], test_shape)
        planes, sums = stitch(reducer, sources, title=f"Reading {pair.test.name}")
        return [ArraySource(each) for each in planes], np.sum(sums, axis=0)

    groups = _group_bands(pair.wavelengths, pair.good_bands)
    planes, (counts, ours, theirs) = read(groups, np.ones(shape[0]))
    usable = counts > (1 - _MOST_MISSING) * counts.max()
    regrouped = _group_bands(pair.wavelengths, usable)
    gains = _band_gains(regrouped, ours, theirs)
    uneven = np.sqrt(np.average((gains - 1) ** 2, weights=np.abs(ours) + 1e-30)) > _UNEVEN_GAIN
    if uneven or (usable != pair.good_bands).any():
        del planes
        planes, _ = read(regrouped, gains)
    return Captures(pair, regrouped, gains, planes)


def _group_bands(wavelengths: Array | None, usable: Array) -> list[Array]:
    """Runs of neighboring bands. The visible range gets at least half of them."""
    bands = np.flatnonzero(usable)
    parts = [(bands, _GROUPS)]
    if wavelengths is not None:
        bands = bands[np.argsort(wavelengths[bands], kind="stable")]
        seen = wavelengths[bands] <= _LONGEST_VISIBLE
        parts = [(bands, _GROUPS)]
        if covers_visible(wavelengths, usable) and seen.mean() < 0.5:
            parts = [(bands[seen], _GROUPS // 2), (bands[~seen], _GROUPS * 3 // 4)]
    return [
        group
        for part, count in parts
        if len(part)
        for group in np.array_split(part, min(count, len(part)))
    ]


def _band_gains(groups: Iterable[Array], ours: Array, theirs: Array) -> Array:
    gains = np.ones(len(ours))
    for group in groups:
        first, second = ours[group], theirs[group]
        if first.sum() > 0 and second.sum() > 0:
            # A band with hardly any signal has no gain to speak of.
            lit = (first > 0.05 * first.mean()) & (second > 0)
            gains[group[lit]] = second[lit] / first[lit] * first.sum() / second.sum()
    return gains


@dataclass(frozen=True)
class _Reducer:
    groups: list[Array]
    gains: Array
    ranges: tuple[float, float]
    rgb: bool
    matrix: Array
    shape: tuple[int, ...]
    test_shape: tuple[int, ...]

    def __call__(self, region: Region, padded: Region, *tiles: Array) -> tuple[list[Array], Array]:
        """The tile's planes; and by band, its valid pixels and each cube's sum over them."""
        reference, test, (mask,), (stable,) = tiles
        planes = np.empty((2, len(self.groups), *mask.shape), np.float32)
        sums = np.zeros((3, len(reference)))
        for index, group in enumerate(self.groups):
            ours = to_linear(reference[group], self.ranges[0], self.rgb)
            theirs = to_linear(test[group], self.ranges[1], self.rgb)
            valid = np.isfinite(ours + theirs)
            ours[~valid] = theirs[~valid] = 0
            sums[0, group] = np.count_nonzero(valid & mask, axis=(1, 2))
            sums[1:, group] = [each.sum((1, 2), float, where=stable) for each in (ours, theirs)]
            theirs /= self.gains[group, None, None].astype(np.float32)
            with np.errstate(invalid="ignore"):
                planes[:, index] = [ours.sum(0), theirs.sum(0)] / valid.sum(0, np.float32)
        status = np.where(np.isnan(planes[0]).any(axis=0), Exclusion.MISSING, Exclusion.EXAMINED)
        start = translation(region[1].start, region[2].start)
        for matrix, shape in ((start, self.shape), (self.matrix @ start, self.test_shape)):
            inner = tuple(size - 2 * BORDER for size in shape)
            inside = overlap_mask(translation(-BORDER, -BORDER) @ matrix, mask.shape, inner)
            status[~inside] = Exclusion.BORDER
        # The stable pixels show the light even where they lie outside the mask.
        statuses = [np.where(chosen, status, Exclusion.MASKED) for chosen in (mask, stable)]
        return [*planes, *(each[None].astype(np.uint8) for each in statuses)], sums


def new_mosaic(image_shape: tuple[int, ...]) -> Mosaic:
    return Mosaic(image_shape, on_disk=math.prod(image_shape) > _PIXELS_IN_MEMORY)


def stitch(
    function: Callable[..., tuple[list[Array], Any]], sources: list[Source], **options: Any
) -> tuple[list[Array], list[Any]]:
    """`map_tiles` for a function that gives pieces of several arrays, and one more value."""
    with new_mosaic(sources[0].shape[1:]) as mosaic:

        def place(result: Any) -> Any:
            region, (pieces, rest) = result
            mosaic.put(region, dict(enumerate(pieces)))
            return rest

        tiles = map_tiles(partial(_with_region, function), sources, on_result=place, **options)
        return list(mosaic.arrays().values()), [rest for _, rest in tiles]


def _with_region(function: Callable[..., Any], region: Region, *rest: Any) -> Any:
    return region, function(region, *rest)


def places(region: Region, image_shape: tuple[int, ...]) -> list[Array]:
    """The y and x of a region's pixels, from -1 to 1 across the image."""
    grid = np.mgrid[region[1], region[2]].astype(np.float32)
    return [(2 * each + 1) / size - 1 for each, size in zip(grid, image_shape, strict=True)]


class Tile:
    """A tile's planes and derivatives, from which `smooth` makes the features at each scale."""

    def __init__(
        self,
        padded: Region,
        image_shape: tuple[int, ...],
        ours: Array,
        theirs: Array,
        status: Array,
    ) -> None:
        # A derivative needs its neighbors.
        near_gap = ndimage.maximum_filter(np.isnan(ours).any(axis=0), 3)
        self.status = np.where(near_gap & (status[0] == 0), np.uint8(Exclusion.MISSING), status[0])
        self.examined = self.status == Exclusion.EXAMINED
        self._places = places(padded, image_shape)
        self._groups = len(ours)
        self._planes = np.zeros((5 * len(ours) + 2, *ours.shape[1:]), np.float32)
        self.reference, self.test, down, across, laplacian = np.split(self._planes[:-2], 5)
        self.reference[:], self.test[:] = ours, theirs
        above, below = ours[:, :-2, 1:-1], ours[:, 2:, 1:-1]
        left, right = ours[:, 1:-1, :-2], ours[:, 1:-1, 2:]
        down[:, 1:-1, 1:-1], across[:, 1:-1, 1:-1] = (below - above) / 2, (right - left) / 2
        laplacian[:, 1:-1, 1:-1] = above + below + left + right - 4 * ours[:, 1:-1, 1:-1]
        self._planes[-2], self._planes[-1] = np.mean(laplacian**2, axis=0), 1
        self._planes[:, ~self.examined] = 0

    def smooth(self, sigma: float, core: tuple[slice, ...], pixels: Any = slice(None)) -> Features:
        """The features of some pixels of `core`, from examined pixels alone."""
        radius = min(round(3.3 * sigma), REACH - 1)
        taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
        planes = correlate_separable(self._planes, taps / taps.sum(), taps / taps.sum(), core)
        planes = planes.reshape(len(planes), -1)[:, pixels]
        planes[:-1] /= np.maximum(planes[-1], 1e-6)
        y, x = (each[core].reshape(1, -1)[:, pixels] for each in self._places)
        return Features._make([*np.split(planes[:-2], 5), planes[-2:-1], planes[-1:], y, x])
