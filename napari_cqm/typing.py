"""Types of the arguments that public functions take."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Protocol, TypeAlias

__all__ = ["CubeLike", "MaskLike", "NoDataLike", "PathLike", "WavelengthsLike"]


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


class _Drawing(Protocol):
    """What a Labels or Shapes layer marked when a job started."""

    def plane(self, image_shape: tuple[int, int], /) -> Any: ...


#: A file or folder.
PathLike: TypeAlias = str | os.PathLike[str]
#: A Cube, a path, a napari Image layer, an array, a tensor, a `spectral` image or nested lists.
CubeLike: TypeAlias = _HasShape | _Layer | PathLike | Sequence[Any]
#: One wavelength per band in nm, ``(first, last)``, or a text file that lists them.
WavelengthsLike: TypeAlias = Sequence[float] | _HasShape | PathLike
#: A no-data value, a list of them, or ``"auto"``.
NoDataLike: TypeAlias = float | Sequence[float] | _HasShape | Literal["auto"]
#: Band numbers, one bool per band, or False for none.
BandsLike: TypeAlias = int | Iterable[int] | _HasShape
#: A 2-D array, a path, or a napari Labels or Shapes layer.
MaskLike: TypeAlias = _HasShape | _Layer | _Drawing | PathLike | Sequence[Any]
