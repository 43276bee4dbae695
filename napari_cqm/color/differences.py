"""Color difference formulas on CIELAB values, which are along the last axis."""

from dataclasses import dataclass

import numpy as np

from napari_cqm.color import _kernels
from napari_cqm.compiled.blocks import block_of
from napari_cqm.sources import Array

METHODS = ("ciede2000", "cie76", "cie94", "cmc", "bfd")
#: The methods that are written with their lightness and chroma weights, as in CMC(2:1).
WEIGHTED_METHODS = ("cmc", "bfd")
#: The CIEDE2000 difference from which we call a change visible, side by side.
JUST_NOTICEABLE = 1.0


@dataclass(frozen=True)
class Formula:
    """One of `METHODS`, with its weights."""

    method: str
    lightness_weight: float = 1.0
    chroma_weight: float = 1.0

    def __str__(self) -> str:
        if self.method not in WEIGHTED_METHODS:
            return self.method.upper()
        return f"{self.method.upper()}({self.lightness_weight:g}:{self.chroma_weight:g})"

    def __call__(self, standard: Array, sample: Array) -> Array:
        """The difference of each pair of colors, NaN where one of them is."""
        first, second = (
            np.ascontiguousarray(np.moveaxis(lab, -1, 0), np.float64).reshape(3, 1, -1)
            for lab in np.broadcast_arrays(standard, sample)
        )
        differences = np.empty_like(first[:1])
        weights = float(self.lightness_weight), float(self.chroma_weight)
        formula = getattr(_kernels, self.method)
        formula(block_of(first), block_of(second), weights, block_of(differences))
        return differences.reshape(standard.shape[:-1])
