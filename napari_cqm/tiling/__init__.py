"""The one engine: tiles with halos, a single pass, and the rules for ranges and invalid voxels."""

from napari_cqm.tiling.deriving import derive
from napari_cqm.tiling.passes import fold_tiles, map_tiles, stage
from napari_cqm.tiling.ranges import ValueRange, value_range
from napari_cqm.tiling.validity import float_dtype, valid_source

__all__ = [
    "ValueRange",
    "derive",
    "float_dtype",
    "fold_tiles",
    "map_tiles",
    "stage",
    "valid_source",
    "value_range",
]
