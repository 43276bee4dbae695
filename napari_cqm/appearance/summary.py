"""The model's first pass: each band's moments, and a sample of its values, region by region."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_cqm.appearance.regions import Regions
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.sources import Array, Region
from napari_cqm.tiling import fold_tiles
from napari_cqm.values.moments import Moments, region_of_pixels

_SAMPLE_VOXELS = 2**20
_SAMPLE_PIXELS_A_REGION = (16, 512)
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Summary:
    moments: Moments
    #: (band, pixel) values of pixels spread over every region, the same whatever the tiles.
    sample: Array
    sample_region: Array

    @classmethod
    def of(cls, cube: Cube, regions: Regions) -> "Summary":
        pixels = np.clip(_SAMPLE_VOXELS // (cube.shape[0] * len(regions)), *_SAMPLE_PIXELS_A_REGION)
        summary = fold_tiles(
            partial(_summary_tile, pixels / regions.sizes, cube.shape[2]),
            _joined,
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
    sampled_share: Array, width: int, wanted: Region, given: Region, values: Array, *index: Array
) -> Summary:
    region = region_of_pixels(values, *index)
    rows, columns = np.ogrid[wanted[1], wanted[2]]
    # Multiples of the golden ratio spread evenly over 0..1, so no pattern in the image biases them.
    turns = ((rows * width + columns) * _GOLDEN_RATIO).ravel()
    sampled = np.flatnonzero(turns - np.floor(turns) < sampled_share[region])
    sample = values[:, sampled // values.shape[2], sampled % values.shape[2]]
    # All that lies outside a small mask would otherwise be kept.
    has_values = ~np.isnan(sample).all(axis=0)
    moments = Moments.of(values, region, len(sampled_share))
    return Summary(moments, sample[:, has_values], region[sampled[has_values]])


def _joined(one: Summary, other: Summary) -> Summary:
    return Summary(
        one.moments + other.moments,
        np.concatenate([one.sample, other.sample], axis=1),
        np.concatenate([one.sample_region, other.sample_region]),
    )
