"""Which pixels the model adjusts, and which of them share their statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.masks import checked_labels, checked_mask
from napari_cqm.sources import Array, ArraySource, DerivedSource, Region, Source
from napari_cqm.values import valid_source

#: The most bands times regions that the model keeps figures for.
_MOST_CURVES = 2**18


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
    def of(cls, cube: Cube, regions: Any = None, mask: Any = None, layer: Any = None) -> "Regions":
        """`layer` is the cube's own, which places layers of `regions` and `mask` on the cube."""
        bands, height, width = cube.shape
        if mask is not None:
            mask = checked_mask(mask, (height, width), layer)
        if regions is None:
            size = height * width if mask is None else mask.sum()
            return cls(np.zeros(1, int), np.array([size]), None, mask)
        image = checked_labels(regions, (height, width), layer)
        labels, sizes = np.unique(image if mask is None else image[mask], return_counts=True)
        if len(labels) > 1 and bands * len(labels) > _MOST_CURVES:
            raise CqmError(
                f"regions has {len(labels):,} different labels; with the {bands} bands of "
                f"{cube.name} the limit is {max(_MOST_CURVES // bands, 1):,}. Merge some."
            )
        if mask is not None:
            image[~mask] = labels[0]
        index = np.empty(image.shape, np.min_scalar_type(len(labels)))
        for row, given in zip(index, image, strict=True):
            row[:] = np.searchsorted(labels, given)
        return cls(labels, sizes, index, mask)

    def __len__(self) -> int:
        return len(self.labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Regions) and all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("labels", "index", "mask")
        )

    @property
    def index_sources(self) -> list[Source]:
        """What a pass reads beside the cube to know each pixel's region."""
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


def _nan_outside(wanted: Region, given: Region, values: Array, mask: Array) -> Array:
    return np.where(mask, values, np.nan)
