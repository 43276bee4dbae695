"""Types of the arguments that public functions take."""

import os
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

__all__ = ["CubeLike", "MaskLike", "PathLike"]


class _HasShape(Protocol):
    """A Cube, an array of any library, a tensor or an open `spectral` image."""

    @property
    def shape(self) -> Any: ...


class _Layer(Protocol):
    """A napari layer."""

    @property
    def data(self) -> Any: ...

    @property
    def name(self) -> str: ...


#: A file or folder.
PathLike: TypeAlias = str | os.PathLike[str]
#: A Cube, a path, a napari Image layer, an array, a tensor, a `spectral` image or nested lists.
CubeLike: TypeAlias = _HasShape | _Layer | PathLike | Sequence[Any]
#: A 2-D array, a path, or a napari Labels or Shapes layer.
MaskLike: TypeAlias = _HasShape | _Layer | PathLike | Sequence[Any]
