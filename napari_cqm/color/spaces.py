"""Color spaces. Colors are along the last axis, XYZ has Y = 100 for white, and NaN stays NaN.

Results keep each channel together in memory, where the kernels read it fastest.

colour-science has one process-wide setting that rescales what most of its functions take and give.
Switching it would race with other threads, so only its parts that ignore the setting are used.
"""

import numpy as np

from napari_cqm.color import _kernels
from napari_cqm.color.cie import colour_science
from napari_cqm.compiled.blocks import block_of, has_contiguous_rows
from napari_cqm.sources import Array

#: Poirson and Wandell's luminance, red-green and blue-yellow planes, as S-CIELAB has them.
XYZ_TO_OPPONENT: Array = np.array(
    [
        [0.2787336, 0.7218031, -0.1065520],
        [-0.4487736, 0.2898056, 0.0771569],
        [0.0859513, -0.5899859, 0.5011089],
    ]
)
_OPPONENT_TO_XYZ = np.linalg.inv(XYZ_TO_OPPONENT)

_IPT_EXPONENT = 0.43

# Toet and Lucassen (2003), Eq. 5, which misprints 0.1228 as 0.1288.
_RGB_TO_CONES = np.array(
    [[0.3811, 0.5783, 0.0402], [0.1967, 0.7244, 0.0782], [0.0241, 0.1228, 0.8444]]
)
_CONES_TO_RGB = np.linalg.inv(_RGB_TO_CONES)
# Orthonormal, so its transpose is its inverse.
_LOG_CONES_TO_LALPHABETA = np.array([[1, 1, 1], [1, 1, -2], [1, -1, 0]]) / np.sqrt([[3], [6], [2]])
_LEVELS = 255


def apply_matrix(values: Array, matrix: Array) -> Array:
    """``values @ matrix.T`` in float64, for a matrix of three rows.

    Channels without weight are not read. Unlike with BLAS, a color's last digits do not depend on
    where in the array it lies.
    """
    planes, used = _planes(values), np.flatnonzero(matrix.any(axis=0))
    mixed = np.zeros((3, *planes.shape[1:]))
    _kernels.mix(
        block_of(planes), used, np.array(matrix.T[used], float, order="C"), block_of(mixed)
    )
    return _colors(mixed, values)


def xyz_to_lab(xyz: Array, white: Array) -> Array:
    """CIELAB. Negative values follow the linear part, and nothing is clipped."""
    planes = _planes(np.asarray(xyz, np.float64))
    lab = np.empty(planes.shape)
    _kernels.lab(block_of(planes), tuple(map(float, white)), block_of(lab))
    return _colors(lab, xyz)


def encode_srgb(linear: Array, out: Array) -> None:
    """Fill (3, y, x) `out` with what `srgb.encode` gives for (y, x, 3), to float32 precision."""
    _kernels.encode_srgb(block_of(_planes(linear)), block_of(out))


def _planes(values: Array) -> Array:
    """(..., channel) values as (channel, y, x) floats that a kernel can read."""
    planes = np.moveaxis(values, -1, 0)
    planes = planes if planes.ndim == 3 else planes.reshape(len(planes), 1, -1)
    if planes.dtype in (np.float32, np.float64) and has_contiguous_rows(planes):
        return planes
    return np.array(planes, np.float32 if planes.dtype == np.float32 else np.float64, order="C")


def _colors(planes: Array, like: Array) -> Array:
    return np.moveaxis(planes.reshape(3, *like.shape[:-1]), 0, -1)


def xyz_to_ipt(xyz: Array) -> Array:
    """IPT of XYZ under D65: I on 0..1, P (red-green) and T (yellow-blue) within about ±1."""
    tables = colour_science().models.ipt
    cones = apply_matrix(xyz, tables.MATRIX_IPT_XYZ_TO_LMS / 100)
    compressed = np.copysign(np.abs(cones) ** _IPT_EXPONENT, cones)
    return apply_matrix(compressed, tables.MATRIX_IPT_LMS_P_TO_IPT)


def xyz_to_opponent(xyz: Array) -> Array:
    """The luminance, red-green and blue-yellow planes."""
    return apply_matrix(xyz, XYZ_TO_OPPONENT)


def opponent_to_xyz(planes: Array) -> Array:
    """The inverse of `xyz_to_opponent`."""
    return apply_matrix(planes, _OPPONENT_TO_XYZ)


def rgb_to_lalphabeta(rgb: Array) -> Array:
    """Ruderman's lαβ of display values on 0..1, which are not linearized.

    The cone values are taken on 0..255 and floored at 1, so that black has a logarithm.
    """
    cones = np.maximum(rgb @ (_LEVELS * _RGB_TO_CONES.T), 1)
    return np.asarray(np.log10(cones) @ _LOG_CONES_TO_LALPHABETA.T)


def lalphabeta_to_rgb(lalphabeta: Array) -> Array:
    """Display values, nominally on 0..1 and not clipped, of lαβ."""
    cones = 10 ** (lalphabeta @ _LOG_CONES_TO_LALPHABETA)
    return np.asarray(cones @ (_CONES_TO_RGB.T / _LEVELS))
