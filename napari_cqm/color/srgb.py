"""sRGB to and from XYZ. Colors are along the last axis."""

from functools import cache

import numpy as np

from napari_cqm.color.cie import colour_science
from napari_cqm.sources import Array


@cache
def _linear_to_xyz() -> Array:
    # Derived from the primaries: the standard's rounded matrix leaves white slightly tinted.
    colour = colour_science()
    space = colour.RGB_COLOURSPACES["sRGB"]
    return np.asarray(100 * colour.normalised_primary_matrix(space.primaries, space.whitepoint))


def srgb_white() -> Array:
    """XYZ of sRGB's white, with Y = 100."""
    return np.asarray(_linear_to_xyz().sum(axis=1))


def adaptation_to_d65(white: Array) -> Array:
    """The Bradford matrix that takes XYZ under `white` to XYZ under sRGB's white."""
    matrix = colour_science().adaptation.matrix_chromatic_adaptation_VonKries
    return np.asarray(matrix(white, srgb_white(), transform="Bradford"))


def xyz_to_linear_matrix(white: Array) -> Array:
    """The matrix that takes XYZ under `white` to linear sRGB, where `white` is (1, 1, 1)."""
    return np.asarray(np.linalg.solve(_linear_to_xyz(), adaptation_to_d65(white)))


def encode(linear: Array) -> Array:
    """Linear sRGB to display values, clipped to 0..1. The dtype is kept, and so is NaN."""
    clipped = np.clip(linear, 0, 1)
    curved = 1.055 * clipped ** (1 / 2.4) - 0.055
    return np.asarray(np.where(clipped <= 0.0031308, 12.92 * clipped, np.minimum(curved, 1)))


def decode(srgb: Array) -> Array:
    """Display values on 0..1 to linear sRGB."""
    return np.where(srgb <= 0.04045, srgb / 12.92, ((np.maximum(srgb, 0) + 0.055) / 1.055) ** 2.4)


def xyz_to_srgb(xyz: Array, white: Array) -> Array:
    """Display values on 0..1 for XYZ under `white`."""
    return encode(xyz @ xyz_to_linear_matrix(white).T)


def srgb_to_xyz(srgb: Array) -> Array:
    """XYZ, under `srgb_white`, of display values on 0..1."""
    return np.asarray(decode(srgb) @ _linear_to_xyz().T)
