"""Masks and label images, from arrays or napari layers."""

from typing import Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.sources import Array


def checked_mask(mask: Any, image_shape: tuple[int, int]) -> Array:
    """The (y, x) pixels that a mask selects: those that are neither 0 nor NaN."""
    values = _plane(mask, image_shape, "mask")
    selected = np.asarray((values != 0) & (values == values))
    if not selected.any():
        raise CqmError("The mask or region selects no pixels. Mark some, or leave it out.")
    return selected


def checked_labels(labels: Any, image_shape: tuple[int, int]) -> Array:
    """A (y, x) image of whole numbers, as a copy that later painting does not change."""
    values = _plane(labels, image_shape, "regions")
    if values.dtype.kind in "iu":
        return values.copy()
    if not (np.isfinite(values) & (values == np.round(values))).all():
        raise CqmError("regions must hold whole numbers, one for each region.")
    return values.astype(np.int64)


def _plane(given: Any, image_shape: tuple[int, int], keyword: str) -> Array:
    if hasattr(given, "to_labels"):
        raise CqmError(f"{keyword} cannot be a Shapes layer; pass its to_labels(...) image.")
    is_layer = hasattr(given, "multiscale")
    if is_layer:
        given = given.data[0] if given.multiscale else given.data
    values = np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise CqmError(f"{keyword} must be an array of numbers or a Labels layer.")
    if values.ndim == 3 and (is_layer or len(values) == 1):
        # A Labels layer over a cube has its bands too, and people paint on whichever is showing.
        values = values.max(axis=0)
    if values.shape != tuple(image_shape):
        raise CqmError(
            f"{keyword} has shape {values.shape}, but the image is {tuple(image_shape)} as (y, x). "
            "Give a 2-D array of that shape."
        )
    return values
