"""Common axes and scaling for the spectra of several cubes."""

from collections.abc import Sequence

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.results.result import Result
from napari_cqm.sources import Array


class Overlay:
    """The band positions and gains for plotting cubes together. The first cube is the reference.

    Attributes
    ----------
    positions
        For each cube, where its bands lie: in nm if `in_nm`, or else their indices. A cube with no
        wavelengths takes those of another that has as many bands.
    gains
        The factor that takes each cube's values to the reference's range, where both declare one.
    """

    def __init__(self, cubes: Sequence[Cube]) -> None:
        self.cubes = tuple(cubes)
        # The first list of wavelengths for each band count.
        known = {c.shape[0]: c.wavelengths for c in reversed(cubes) if c.wavelengths is not None}
        self.in_nm = bool(cubes) and all(cube.shape[0] in known for cube in cubes)
        self.positions: list[Array] = [np.arange(cube.shape[0], dtype=float) for cube in cubes]
        if self.in_nm:
            self.positions = [
                known[cube.shape[0]] if cube.wavelengths is None else cube.wavelengths
                for cube in cubes
            ]
        self.gains = [_gain(cubes[0], cube) for cube in cubes]

    @classmethod
    def of_result(cls, result: Result) -> "Overlay":
        overlay = cls([cube for cube in (result.reference, result.test) if cube is not None])
        if len(overlay.cubes) == 2 and "data_range" in result.parameters:
            reference_range, test_range = np.broadcast_to(result.parameters["data_range"], 2)
            overlay.gains[1] = float(reference_range / test_range)
        return overlay

    @property
    def axis_label(self) -> str:
        return "Wavelength (nm)" if self.in_nm else "Band"

    def describe_band(self, band: int) -> str:
        """One of the reference's bands, in a few characters."""
        return f"{self.positions[0][band]:.5g} nm" if self.in_nm else f"band {band}"

    def shares_bands(self, index: int) -> bool:
        """Whether a cube's bands are the reference's, as the measures require."""
        ours, theirs = self.positions[0], self.positions[index]
        if len(ours) != len(theirs):
            return False
        spacing = np.ptp(ours) / max(len(ours) - 1, 1)
        return bool((np.abs(ours - theirs) <= spacing / 10 + 1e-9).all())

    def at_reference_bands(self, index: int, values: Array) -> Array:
        """A cube's values at the reference's bands: interpolated linearly, or NaN where unknown."""
        if self.shares_bands(index):
            return values
        if not self.in_nm:
            return np.full(len(self.positions[0]), np.nan)
        order = np.argsort(self.positions[index], kind="stable")
        known_at = self.positions[index][order]
        return np.asarray(np.interp(self.positions[0], known_at, values[order], np.nan, np.nan))

    def notes(self) -> list[str]:
        """What was done to make the cubes comparable, or why they are not."""
        notes = []
        for index, cube in enumerate(self.cubes):
            if self.gains[index] != 1:
                notes.append(f"{cube.name} is scaled by {self.gains[index]:.6g} to the same range.")
            if not self.shares_bands(index):
                notes.append(
                    f"{cube.name} has different bands, so its difference is interpolated."
                    if self.in_nm
                    else f"{cube.name} has different bands; a difference needs both wavelengths."
                )
        return notes


def _gain(reference: Cube, cube: Cube) -> float:
    if reference.data_range is None or cube.data_range is None:
        return 1.0
    # A bit depth says only what a file can hold, so values of one type stay as they are stored.
    if (
        RangeOrigin.BIT_DEPTH in (reference.range_origin, cube.range_origin)
        and reference.dtype == cube.dtype
    ):
        return 1.0
    return reference.data_range / cube.data_range
