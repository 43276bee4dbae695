"""Sources, which read regions of a cube from files, arrays and other sources."""

from napari_cqm.sources.arrays import ArraySource, DaskSource, source_of, to_dask
from napari_cqm.sources.base import Source
from napari_cqm.sources.derived import DerivedSource
from napari_cqm.sources.raw import RawSource
from napari_cqm.sources.regions import Array, Region, Shape

__all__ = [
    "Array",
    "ArraySource",
    "DaskSource",
    "DerivedSource",
    "RawSource",
    "Region",
    "Shape",
    "Source",
    "source_of",
    "to_dask",
]
