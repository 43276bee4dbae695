"""The gray pictures that stand for the cubes while a transform is sought."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.preparation.alignment.warp import translation
from napari_cqm.preparation.binning import BinnedSource, block_means
from napari_cqm.sources import Array, DerivedSource, Region
from napari_cqm.sources.regions import tile_shape
from napari_cqm.sources.views import SlicedSource
from napari_cqm.tiling import map_tiles
from napari_cqm.values.validity import Validity

# A larger image is binned as it is read.
_MAX_PIXELS = 1024**2
_MIN_SIDE = 32
_VISIBLE_NM = (420, 680)
#: The width in pixels of the neighborhood whose mean is taken for shading, not for detail.
SURROUND = 11


@dataclass(frozen=True)
class GrayImage:
    """(y, x) floats with NaN where nothing is valid."""

    values: Array
    #: Takes its pixels to the cube's.
    to_cube: Array
    _binned: dict[int, "GrayImage"] = field(default_factory=dict)

    @property
    def step(self) -> float:
        """The side of its pixels, in the cube's."""
        return float(self.to_cube[0, 0])

    def downscale(self, step: float) -> "GrayImage":
        """The picture binned to pixels of about this side, in the cube's pixels."""
        side = min(int(step / self.step + 0.25), min(self.values.shape) // 4)
        if side < 2:
            return self
        if side not in self._binned:
            values = block_means((1, side, side), side**2 / 2, self.values[None])[0]
            self._binned[side] = GrayImage(values, self.to_cube @ _from_bins(side))
        return self._binned[side]


def shared_bands(cube: Cube, other: Cube) -> Array:
    """Which of a cube's good bands see what the other cube sees; all of them, if none does."""
    theirs = _VISIBLE_NM if other.rgb else other.wavelengths
    if cube.wavelengths is None or theirs is None:
        return cube.good_bands
    shared = cube.good_bands & (cube.wavelengths >= min(theirs)) & (cube.wavelengths <= max(theirs))
    return np.asarray(shared if shared.any() else cube.good_bands)


def read_picture(cube: Cube, bands: Array, box: tuple[slice, slice] | None = None) -> GrayImage:
    """The mean of the flagged bands, over the whole image or a box. This reads them once."""
    rows, columns = box or (slice(0, None), slice(0, None))
    used = np.flatnonzero(bands)
    span = slice(int(used[0]), int(used[-1]) + 1) if used.size else slice(None)
    part = SlicedSource(cube.source, (span, rows, columns))
    validity = Validity(Validity.of(cube).nodata, bands[span])
    gray = DerivedSource(partial(_band_mean, validity), [part], float, bands=1)
    _, height, width = part.shape
    side = math.ceil(math.sqrt(height * width / _MAX_PIXELS))
    side = max(min(side, min(height, width) // _MIN_SIDE), 1)
    binned = BinnedSource(gray, (1, side, side), np.ones(1, bool))
    # A tile of the picture draws on one tile of the cube.
    tile = tile_shape((part.shape[0] * side**2, *binned.shape[1:]))
    tiles = map_tiles(_plane, [binned], title=f"Reading {cube.name}", tile=(1, *tile[1:]))
    values = np.empty(binned.shape[1:])
    for region, plane in tiles:
        values[region[1:]] = plane
    return GrayImage(_fill_gaps(values), translation(rows.start, columns.start) @ _from_bins(side))


def band_pass(values: Array, valid: Array) -> Array:
    """The picture without its finest noise and its shading, and 0 where it is not valid."""
    from scipy.ndimage import gaussian_filter, uniform_filter

    known = np.where(valid, values - values[valid].mean(), 0)
    means = []
    for smooth in (partial(gaussian_filter, sigma=1), partial(uniform_filter, size=SURROUND)):
        weights = smooth(valid.astype(float), mode="constant")
        means.append(smooth(known, mode="constant") / np.maximum(weights, 1e-9))
    return np.where(valid, means[0] - means[1], 0)


def contrast_weights(energy: Array, valid: Array) -> Array:
    """Weights under which faint detail counts about as much as a few strong edges."""
    from scipy.ndimage import uniform_filter

    floor = 0.3 * energy[valid].mean() + np.finfo(float).tiny
    return np.asarray(valid / (np.abs(uniform_filter(energy, SURROUND)) + floor))


def _from_bins(side: int) -> Array:
    return np.asarray(translation((side - 1) / 2, (side - 1) / 2) @ np.diag([side, side, 1]))


def _band_mean(validity: Validity, wanted: Region, given: Region, stored: Array) -> Array:
    valid = ~validity.invalid(stored, given[0])
    counts = valid.sum(axis=0, dtype=np.int32, keepdims=True)
    sums = stored.sum(axis=0, dtype=float, where=valid, keepdims=True)
    return np.asarray(sums / np.where(counts, counts, np.nan))


def _plane(wanted: Region, given: Region, values: Array) -> Array:
    return np.asarray(values[0])


def _fill_gaps(values: Array) -> Array:
    """The picture with lone holes and dead lines filled, which interpolation would widen."""
    from scipy.ndimage import uniform_filter

    if not (holes := ~np.isfinite(values)).any():
        return values
    share = uniform_filter((~holes).astype(float), 3)
    around = uniform_filter(np.where(holes, 0, values), 3) / np.where(share > 0.5, share, np.nan)
    return np.where(holes, around, values)
