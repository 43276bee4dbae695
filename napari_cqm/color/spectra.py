"""Spectra to XYZ, and the photopic weighting of bands."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_cqm.color import cie
from napari_cqm.cube import Cube, band_spacing, describe_wavelengths
from napari_cqm.errors import warn
from napari_cqm.notes import Note
from napari_cqm.sources import Array

#: The span, in nm, that a cube must cover for its color to be known.
VISIBLE = (420.0, 680.0)


def covers_visible(wavelengths: Array | None, good_bands: Array | None = None) -> bool:
    """Whether the good bands span 420-680 nm."""
    if wavelengths is None:
        return False
    usable = wavelengths if good_bands is None else wavelengths[good_bands]
    return bool(usable.size and usable.min() <= VISIBLE[0] and usable.max() >= VISIBLE[1])


def why_no_color(cube: Cube) -> str | None:
    """The reason that a cube's color cannot be computed, or None if it can."""
    if cube.rgb or covers_visible(cube.wavelengths, cube.good_bands):
        return None
    if cube.wavelengths is None:
        return Note(
            f"{cube.name} has no wavelengths",
            "give them, such as wavelengths=(400, 700)",
            argument="wavelengths",
        )
    span = describe_wavelengths(cube.wavelengths)
    if covers_visible(cube.wavelengths):
        return f"the good bands of {cube.name} ({span}) do not cover 420-680 nm"
    return f"{cube.name} covers {span}, and color needs 420-680 nm"


def warn_if_light_is_ignored(name: str, illuminant: cie.Illuminant, observer: str | int) -> None:
    """Warn that an RGB picture cannot be seen under another light or by another observer."""
    is_d65 = np.array_equal(cie.illuminant_power(illuminant), cie.illuminant_power("D65"))
    if not (is_d65 and cie.is_two_degree(observer)):
        problem = f"{name} is an sRGB picture, so the illuminant and observer are ignored."
        warn(Note(problem, "Leave them out.", kind="ignored_option"))


def _product(values: Array, matrix: Array) -> Array:
    planes = np.moveaxis(values, -1, 0).reshape(values.shape[-1], -1)
    used = matrix.any(axis=0)
    mixed = matrix[:, used].astype(planes.dtype) @ (planes if used.all() else planes[used])
    return np.asarray(mixed.T, np.float64).reshape(*values.shape[:-1], 3)


@dataclass(frozen=True)
class Tristimulus:
    """Turns reflectance spectra into XYZ, where a perfect white has Y = 100."""

    wavelengths: Array
    #: Illuminant times observer on `cie.GRID`.
    response: Array
    #: (3, bands)
    matrix: Array
    good_bands: Array

    @classmethod
    def of(
        cls,
        wavelengths: Array,
        illuminant: cie.Illuminant = "D65",
        observer: str | int = "1931",
        good_bands: Array | None = None,
    ) -> "Tristimulus":
        response = cie.matching_functions(observer) * cie.illuminant_power(illuminant)
        response *= 100 / response[1].sum()
        good = np.ones(len(wavelengths), bool) if good_bands is None else good_bands
        return cls(wavelengths, response, _matrix(wavelengths, response, good), good)

    @property
    def white(self) -> Array:
        return np.asarray(self.response.sum(axis=1))

    def __call__(
        self, spectra: Array, product: Callable[[Array, Array], Array] = _product
    ) -> Array:
        """XYZ, (..., 3), of (band, ...) floats. NaN bands are interpolated; all NaN gives NaN.

        Measures give `spaces.apply_matrix` as the matrix `product`. NumPy's, in the spectra's own
        precision, is good enough for a picture, which then waits for no compiler.
        """
        xyz = product(np.moveaxis(spectra, 0, -1), self.matrix)
        incomplete, good = np.isnan(xyz[..., 1]), self.good_bands
        if incomplete.any():
            interpolated = _interpolate_missing(
                spectra[:, incomplete][good], self.wavelengths[good]
            )
            xyz[incomplete] = product(interpolated.T, self.matrix[:, good])
        return xyz


def _matrix(wavelengths: Array, response: Array, good: Array) -> Array:
    """Linear interpolation onto the grid, with held ends, and integration, as one matrix."""
    knots, band_knot, repeats = np.unique(
        wavelengths[good], return_inverse=True, return_counts=True
    )
    position = np.interp(cie.GRID, knots, np.arange(len(knots)))
    below = np.floor(position).astype(int)
    above = np.minimum(below + 1, len(knots) - 1)
    by_knot = np.zeros((len(knots), 3))
    np.add.at(by_knot, below, (response * (1 - (position - below))).T)
    np.add.at(by_knot, above, (response * (position - below)).T)
    matrix = np.zeros((3, len(wavelengths)))
    matrix[:, good] = (by_knot / repeats[:, None])[band_knot].T
    return matrix


def _interpolate_missing(spectra: Array, wavelengths: Array) -> Array:
    """(band, pixel) spectra with each NaN interpolated from the valid bands around it."""
    filled = np.array(spectra, dtype=np.float64)
    some_valid = np.flatnonzero(~np.isnan(spectra).all(axis=0))
    order = np.argsort(wavelengths, kind="stable")
    values, knots = filled[np.ix_(order, some_valid)], wavelengths[order]
    last = len(knots) - 1
    index: Any = np.arange(len(knots), dtype=np.int32)[:, None]
    before = np.maximum.accumulate(np.where(np.isnan(values), -1, index), axis=0)
    after = np.minimum.accumulate(np.where(np.isnan(values), last + 1, index)[::-1], axis=0)[::-1]
    band, pixel = np.nonzero(np.isnan(values))
    low, high = before[band, pixel], after[band, pixel]
    low, high = np.where(low < 0, high, low), np.where(high > last, low, high)
    gap = knots[high] - knots[low]
    fraction = np.divide(knots[band] - knots[low], gap, out=np.zeros(gap.shape), where=gap > 0)
    filled[order[band], some_valid[pixel]] = (
        values[low, pixel] * (1 - fraction) + values[high, pixel] * fraction
    )
    return filled


def photopic_weights(wavelengths: Array, illuminant: cie.Illuminant = "D65") -> Array:
    """``R·V·sqrt(Δλ / 10 nm)``, with the illuminant R scaled so that ``Σ R V Δλ = Σ V Δλ``."""
    spacing = band_spacing(wavelengths)
    efficiency = cie.luminous_efficiency(wavelengths)
    seen = cie.illuminant_power(illuminant, wavelengths) * efficiency
    if not seen.any():
        return seen
    return np.asarray(seen * (efficiency @ spacing) / (seen @ spacing) * np.sqrt(spacing / 10))
