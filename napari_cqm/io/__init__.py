"""Reading and writing cubes."""

from napari_cqm.io.inputs import CubeLike, as_cube

__all__ = ["CubeLike", "as_cube"]
