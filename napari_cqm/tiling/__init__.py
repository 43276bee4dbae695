"""The engine: tiles with halos, their dask graph, and maps and sums over them."""

from napari_cqm.tiling.passes import fold_tiles, map_tiles
from napari_cqm.tiling.staging import stage

__all__ = ["fold_tiles", "map_tiles", "stage"]
