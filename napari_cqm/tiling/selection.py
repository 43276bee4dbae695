"""Masks and label images, from arrays or napari layers.

`like` is the cube as the user gave it. If it is a layer too, both layers' transforms count.
"""

from typing import Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.sources import Array
from napari_cqm.tiling.drawings import Drawing, is_layer


def checked_mask(mask: Any, image_shape: tuple[int, int], like: Any = None) -> Array:
    """The (y, x) pixels that a mask selects: those that are neither 0 nor NaN."""
    values = _plane(mask, image_shape, "mask", like)
    selected = np.asarray((values != 0) & (values == values))
    if not selected.any():
        raise CqmError("The mask or region selects no pixels. Mark some, or leave it out.")
    return selected


def checked_labels(labels: Any, image_shape: tuple[int, int], like: Any = None) -> Array:
    """A (y, x) image of whole numbers, as a copy that later painting does not change."""
    values = _plane(labels, image_shape, "regions", like)
    if values.dtype.kind in "iu":
        return values.copy()
    if not (np.isfinite(values) & (values == np.round(values))).all():
        raise CqmError("regions must hold whole numbers, one for each region.")
    return values.astype(np.int64)


def _plane(given: Any, image_shape: tuple[int, int], keyword: str, like: Any) -> Array:
    if is_layer(given):
        given = Drawing.of(given, like)
    values = given.plane(image_shape) if isinstance(given, Drawing) else np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise CqmError(f"{keyword} must be an array of numbers, or a Labels or Shapes layer.")
    if values.ndim == 3 and len(values) == 1:
        values = values[0]
    if values.shape != tuple(image_shape):
        raise CqmError(
            f"{keyword} has shape {values.shape}, but the image is {tuple(image_shape)} as (y, x). "
            "Give a 2-D array of that shape."
        )
    return values
