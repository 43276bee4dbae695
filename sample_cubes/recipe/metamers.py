"""A chart of metameric pairs: each patch hides a disk that matches it under D65 alone."""

import numpy as np
from scipy.optimize import lsq_linear

from napari_cqm.color.spectra import Tristimulus

from .paints import WAVELENGTHS, color_checker

ROWS, COLUMNS, CELL, MARGIN = 3, 4, 35, 3
PATCH_HALF_SIZE, DISK_RADIUS = 15, 9.5
PATCHES = (
    *("light skin", "orange", "orange yellow", "yellow green"),
    *("moderate red", "purplish blue", "blue flower", "bluish green"),
    *("neutral 6.5 (.44 D)", "neutral 5 (.70 D)", "blue sky", "foliage"),
)
# How far the disk's X, Y and Z should move under A, as shares of the patch's.
_SHIFT = np.array([0.13, 0.03, 0.0])
_SMOOTHNESS, _EXACTLY = 2.0, 1e4


def metamer_chart():
    """Reflectances, (band, y, x)."""
    paints = color_checker()
    shape = ROWS * CELL + 2 * MARGIN, COLUMNS * CELL + 2 * MARGIN
    chart = np.tile(paints["black 2 (1.5 D)"][:, None, None], (1, *shape))
    fine = (np.arange(8 * CELL) + 0.5) / 8 - CELL / 2
    y, x = np.abs(np.meshgrid(fine, fine, indexing="ij"))
    corner = np.hypot(*np.maximum(np.array([y, x]) - (PATCH_HALF_SIZE - 3.5), 0))
    patch, disk = _coverage(corner < 3.5), _coverage(np.hypot(y, x) < DISK_RADIUS)
    for index, name in enumerate(PATCHES):
        top, left = (MARGIN + CELL * place for place in divmod(index, COLUMNS))
        cell = chart[:, top : top + CELL, left : left + CELL]
        cell += patch * (paints[name][:, None, None] - cell)
        cell += (
            disk
            * _invisible_change(paints[name], (-1) ** (index + index // COLUMNS))[:, None, None]
        )
    return chart


def _coverage(inside):
    return inside.reshape(CELL, 8, CELL, 8).mean(axis=(1, 3))


def _invisible_change(reflectance, sign):
    """A smooth change that keeps XYZ under D65, moves it under A and leaves a real reflectance."""
    daylight, tungsten = (Tristimulus.of(WAVELENGTHS, light).matrix for light in ("D65", "A"))
    identity = np.eye(len(WAVELENGTHS))
    relative = tungsten / (tungsten @ reflectance)[:, None]
    system = np.vstack(
        [_EXACTLY * daylight, 100 * relative, _SMOOTHNESS * np.diff(identity, 2, axis=0), identity]
    )
    goal = np.zeros(len(system))
    goal[3:6] = 100 * sign * _SHIFT
    return lsq_linear(system, goal, (0.02 - reflectance, 0.95 - reflectance), method="bvls").x
