"""User-defined distortions for sweeps."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.distortions.spec import Distortion
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.metadata.history import with_step
from napari_cqm.options import Option, is_number
from napari_cqm.progress import Cancelled

_STRENGTH = Option("strength", "strength", "The function's second argument.")


@dataclass(frozen=True)
class _CustomDistortion(Distortion):
    """Strengths and options reach the function as they were given, so that 3 stays an int."""

    def checked(self, cube: Cube, strengths: Iterable[Any]) -> list[float]:
        values = list(strengths)
        if not values or not all(is_number(value) and math.isfinite(value) for value in values):
            raise CqmError(
                f"A sweep of {self.name} needs its strengths, as finite numbers such as "
                f"strengths=[1, 2, 4], not {values or None}."
            )
        return sorted(set(values))

    def for_cube(self, cube: Cube, options: Mapping[str, Any]) -> Callable[[float], Cube]:
        return partial(self._apply, cube, options)

    def _apply(self, cube: Cube, options: Mapping[str, Any], strength: float) -> Cube:
        call = f"The distortion {self.name}, at strength {strength:g},"
        try:
            returned: Any = self.function(cube, strength, **options)
        except Cancelled:
            raise
        except Exception as error:
            raise CqmError(f"{call} raised {type(error).__name__}: {error}") from error
        if returned is None:
            raise CqmError(f"{call} returned None. It must return a cube or an array.")
        try:
            distorted = _as_distorted(returned, cube, f"{cube.name} {self.name} {strength:g}")
        except CqmError as error:
            raise CqmError(f"{call} returned no cube: {error}") from error
        if distorted.shape != cube.shape:
            raise CqmError(
                f"{call} returned shape {distorted.shape}. It must keep the shape {cube.shape}, "
                "as (band, y, x)."
            )
        return distorted


def custom_distortion(function: Callable[..., Any]) -> Distortion:
    """Wrap ``function(cube, strength)`` as a `Distortion`."""
    name = getattr(function, "__name__", "")
    name = name if name.isidentifier() else "custom"
    summary = (inspect.getdoc(function) or "").partition("\n")[0]
    return _CustomDistortion(
        name, name, summary, function, _STRENGTH, "", 1, series=(), larger_is_stronger=None
    )


def _as_distorted(returned: Any, original: Cube, name: str) -> Cube:
    """A bare array of the original's shape takes its wavelengths, range, no-data and bad bands."""
    if isinstance(returned, Cube) or getattr(returned, "shape", None) != original.shape:
        return as_cube(returned)
    source = as_cube(returned, band_axis=0, rgb=False).source
    metadata = with_step(original.metadata, {"operation": "custom", "name": name})
    return replace_cube(original, source=source, name=name, metadata=metadata, parent=original)
