"""The regions that the model adjusts, and its first pass: their moments and a sample of values."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.layers import Drawing
from napari_cqm.io.masks import checked_labels, checked_mask
from napari_cqm.sources import Array, ArraySource, DerivedSource, Region, Source
from napari_cqm.tiling import fold_tiles
from napari_cqm.typing import MaskLike
from napari_cqm.values import valid_source
from napari_cqm.values.moments import Moments, region_of_pixels

#: The limit on bands times regions.
_MAX_CURVES = 2**18
_SAMPLE_VOXELS = 2**20
_SAMPLE_PIXELS_PER_REGION = (16, 512)
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Regions:
    """The regions inside a mask, numbered from 0. Without a label image, there is one."""

    labels: Array
    #: How many pixels each region has.
    sizes: Array
    #: (y, x) region numbers, or None for one region. Outside the mask they are 0.
    index: Array | None
    #: (y, x), True at the pixels to adjust; or None for all.
    mask: Array | None

    @classmethod
    def of(
        cls,
        cube: Cube,
        regions: MaskLike | Drawing | None = None,
        mask: MaskLike | Drawing | None = None,
        layer: Any = None,
    ) -> "Regions":
        """`layer` is the cube's layer. Layers in `regions` and `mask` are aligned to it."""
        bands, height, width = cube.shape
        inside = None if mask is None else checked_mask(mask, (height, width), layer)
        if regions is None:
            size = height * width if inside is None else inside.sum()
            return cls(np.zeros(1, int), np.array([size]), None, inside)
        image = checked_labels(regions, (height, width), layer)
        labels, sizes = np.unique(image if inside is None else image[inside], return_counts=True)
        if len(labels) > 1 and bands * len(labels) > _MAX_CURVES:
            raise CqmError(
                f"regions has {len(labels):,} different labels; with the {bands} bands of "
                f"{cube.name} the limit is {max(_MAX_CURVES // bands, 1):,}. Merge some labels."
            )
        if inside is not None:
            image[~inside] = labels[0]
        index = np.empty(image.shape, np.min_scalar_type(len(labels)))
        for row, row_labels in zip(index, image, strict=True):
            row[:] = np.searchsorted(labels, row_labels)
        return cls(labels, sizes, index, inside)

    def __len__(self) -> int:
        return len(self.labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Regions) and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("labels", "index", "mask")
        )

    @property
    def index_sources(self) -> list[Source]:
        """The region numbers as a source, if there are several regions."""
        return [] if self.index is None else [ArraySource(self.index[None])]

    @property
    def mask_sources(self) -> list[Source]:
        return [] if self.mask is None else [ArraySource(self.mask[None])]

    def values_of(self, cube: Cube) -> Source:
        """The cube as floats, with NaN at invalid voxels and outside the mask."""
        values = valid_source(cube)
        if self.mask is None:
            return values
        return DerivedSource(_nan_outside, [values, *self.mask_sources], values.dtype)


def _nan_outside(box: Region, padded: Region, values: Array, mask: Array) -> Array:
    return np.where(mask, values, np.nan)


@dataclass(frozen=True)
class RegionSummary:
    moments: Moments
    #: (band, pixel) values of pixels spread over every region. Tiling does not affect them.
    sample: Array
    sample_region: Array

    @classmethod
    def of(cls, cube: Cube, regions: Regions) -> "RegionSummary":
        pixels = np.clip(
            _SAMPLE_VOXELS // (cube.shape[0] * len(regions)), *_SAMPLE_PIXELS_PER_REGION
        )
        summary = fold_tiles(
            partial(_summary_tile, pixels / regions.sizes, cube.shape[2]),
            _merge_summaries,
            [regions.values_of(cube), *regions.index_sources],
            title=f"Band statistics of {cube.name}",
        )
        if regions.mask is not None and not summary.moments.count.any():
            raise CqmError(
                f"{cube.name} has no valid voxel inside the mask. Mark other pixels, or check its "
                "no-data value and its list of bad bands."
            )
        summary.moments.require_valid(cube)
        return summary


def _summary_tile(
    sampled_fraction: Array, width: int, box: Region, padded: Region, values: Array, *index: Array
) -> RegionSummary:
    region = region_of_pixels(values, *index)
    rows, columns = np.ogrid[box[1], box[2]]
    # Multiples of the golden ratio spread evenly over 0..1, so no pattern in the image biases them.
    phases = ((rows * width + columns) * _GOLDEN_RATIO).ravel()
    sampled = np.flatnonzero(phases - np.floor(phases) < sampled_fraction[region])
    sample = values[:, sampled // values.shape[2], sampled % values.shape[2]]
    # Drop the pixels outside the mask, which may be nearly all of them.
    has_values = ~np.isnan(sample).all(axis=0)
    moments = Moments.of(values, region, len(sampled_fraction))
    return RegionSummary(moments, sample[:, has_values], region[sampled[has_values]])


def _merge_summaries(one: RegionSummary, other: RegionSummary) -> RegionSummary:
    return RegionSummary(
        one.moments + other.moments,
        np.concatenate([one.sample, other.sample], axis=1),
        np.concatenate([one.sample_region, other.sample_region]),
    )
