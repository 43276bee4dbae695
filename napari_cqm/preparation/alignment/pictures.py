"""Gray images of the cubes, and the filters that registration applies to them."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.preparation.alignment.warp import interpolate, overlap_mask, translation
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
#: Variation on a larger scale than this many pixels is shading, not detail.
SURROUND = 11


@dataclass(frozen=True)
class GrayImage:
    """(y, x) floats with NaN where nothing is valid."""

    values: Array
    #: The matrix from its pixels to the cube's.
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

    def at_most(self, side: int) -> "GrayImage":
        """The image binned to no more than about `side` squared pixels."""
        return self.downscale(self.step * math.sqrt(self.values.size) / side)

    def on_grid_of(self, other: "GrayImage", matrix: Array, order: int = 3) -> Array:
        """The values at another image's pixels, given the matrix from its cube to this one's."""
        local = np.linalg.solve(self.to_cube, matrix @ other.to_cube)
        inside = overlap_mask(local, other.values.shape, self.values.shape)
        return np.where(inside, interpolate(self.values, local, inside.shape, order), np.nan)

    def without(self, mask: Array) -> "GrayImage":
        """The image with NaN where `mask` is set."""
        return GrayImage(np.where(mask, np.nan, self.values), self.to_cube)


#: The reference's image and the test's.
ImagePair = tuple[GrayImage, GrayImage]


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
    """The image without its finest noise and its shading, and 0 where it is not valid."""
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


def gradients(values: Array, valid: Array) -> Array:
    """(2, y, x) gradients of the smoothed image, and 0 within reach of an invalid pixel."""
    from scipy.ndimage import gaussian_filter, minimum_filter

    if not valid.any() or min(values.shape) < 2:
        return np.zeros((2, *values.shape), np.float32)
    centered = np.where(valid, values - values[valid].mean(), 0)
    scaled = (centered / (np.abs(centered).max() or 1)).astype(np.float32)
    found = np.array(np.gradient(gaussian_filter(scaled, 1, radius=2)))
    return found if valid.all() else np.asarray(found * minimum_filter(valid, 7))


def local_correlation(first: Array, second: Array, *, window: int = 7) -> Array:
    """The correlation of two (2, y, x) gradient fields around each pixel; NaN where one is flat."""
    from scipy.ndimage import uniform_filter

    cross, *energies = (
        uniform_filter((a * b).sum(axis=0), window)
        for a, b in ((first, second), (first, first), (second, second))
    )
    flat = np.any([each <= 1e-6 * each.mean() for each in energies], axis=0)
    return np.asarray(cross / np.sqrt(np.where(flat, np.nan, np.prod(energies, 0, float))))


def doubled_angles(field: Array) -> Array:
    """(2, ...) gradients as complex numbers of the same size that ignore the gradient's sign."""
    vectors = field[0] + 1j * field[1]
    return np.asarray(vectors**2 / np.maximum(np.abs(vectors), 1e-30))


def has_structure(values: Array) -> bool:
    """Whether the valid pixels show a scene: there, unlike in noise, neighbors are most alike."""
    near, far = (np.abs(values[lag:, lag:] - values[:-lag, :-lag]) for lag in (1, 4))
    near, far = near[np.isfinite(near)], far[np.isfinite(far)]
    return far.size > 256 and bool(np.quantile(far, 0.8) > 1.3 * np.quantile(near, 0.8))


def _from_bins(side: int) -> Array:
    return np.asarray(translation((side - 1) / 2, (side - 1) / 2) @ np.diag([side, side, 1]))


def _band_mean(validity: Validity, region: Region, padded: Region, stored: Array) -> Array:
    valid = ~validity.invalid(stored, padded[0])
    counts = valid.sum(axis=0, dtype=np.int32, keepdims=True)
    sums = stored.sum(axis=0, dtype=float, where=valid, keepdims=True)
    return np.asarray(sums / np.where(counts, counts, np.nan))


def _plane(region: Region, padded: Region, values: Array) -> Array:
    return np.asarray(values[0])


def _fill_gaps(values: Array) -> Array:
    """Fill single NaNs and dead lines, which interpolation would widen."""
    from scipy.ndimage import uniform_filter

    if not (gaps := ~np.isfinite(values)).any():
        return values
    valid = uniform_filter((~gaps).astype(float), 3)
    around = uniform_filter(np.where(gaps, 0, values), 3) / np.where(valid > 0.5, valid, np.nan)
    return np.where(gaps, around, values)
