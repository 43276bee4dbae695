"""Spectral responses of resampled bands: interpolation at a point, or a mean over a width."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from napari_cqm.sources import Array, DerivedSource, Region, Source
from napari_cqm.sources.regions import shape_of

# Bands looked at on each side of a wavelength: the second stands in for an invalid first.
_REACH = 2
_SAME_NM = 1e-6
# An averaged voxel needs this fraction of its band's response to fall on valid voxels.
_ENOUGH_RESPONSE = 0.5 - 1e-9

#: A wavelength's distance in nm from the one wanted, and the old bands that lie there.
_Knot = tuple[float, Array]


@dataclass(frozen=True)
class InterpolatedBand:
    """A new band at one wavelength."""

    #: The knots on each side, nearest first. There are none above if one lies on the wavelength.
    below: list[_Knot]
    above: list[_Knot]
    #: The old bands of which one must be valid.
    nearest: Array

    @classmethod
    def at(cls, wavelength: float, knots: Array, old: Array) -> "InterpolatedBand":
        distances = np.abs(old - wavelength)
        nearest = np.flatnonzero(distances <= distances.min() + _SAME_NM)
        if distances.min() <= _SAME_NM:
            return cls([(0.0, nearest)], [], nearest)
        below, above = (
            [(abs(float(knot) - wavelength), np.flatnonzero(old == knot)) for knot in side[:_REACH]]
            for side in (knots[knots < wavelength][::-1], knots[knots > wavelength])
        )
        return cls(below, above, nearest)

    @property
    def sources(self) -> list[int]:
        return [int(band) for _, bands in self.below + self.above for band in bands]

    def is_good(self, good_bands: Array) -> bool:
        return bool(good_bands[self.nearest].any())

    def compute(self, values: Array, first_band: int) -> Array:
        """The new band, from (band, y, x) floats that start at `first_band`."""
        low, to_low = _first_valid(self.below, values, first_band)
        if not self.above:
            return low
        high, to_high = _first_valid(self.above, values, first_band)
        result: Array = low + (high - low) * (to_low / (to_low + to_high))
        if (one_sided := np.isnan(result)).any():
            result = np.where(one_sided, np.fmax(low, high), result)
        result[np.isnan(values[self.nearest - first_band]).all(axis=0)] = np.nan
        return result


def _first_valid(knots: list[_Knot], values: Array, first_band: int) -> tuple[Array, Any]:
    """Each pixel's value at the first knot where it is valid, and that knot's distance."""
    distance, bands = knots[0]
    plane = values[bands[0] - first_band]
    if len(bands) > 1:
        repeats = values[bands - first_band]
        valid = np.count_nonzero(~np.isnan(repeats), axis=0)
        plane = np.nansum(repeats, axis=0) / np.where(valid, valid, np.nan)
    if len(knots) == 1 or not (invalid := np.isnan(plane)).any():
        return plane, distance
    further, further_distance = _first_valid(knots[1:], values, first_band)
    return np.where(invalid, further, plane), np.where(invalid, further_distance, distance)


@dataclass(frozen=True)
class AveragedBand:
    """A new band with a width."""

    #: The old bands that it overlaps, and their weights, which sum to 1.
    sources: list[int]
    weights: Array

    def is_good(self, good_bands: Array) -> bool:
        return bool(self.weights @ good_bands[self.sources] >= _ENOUGH_RESPONSE)

    def compute(self, values: Array, first_band: int) -> Array:
        """The new band, from (band, y, x) floats that start at `first_band`."""
        total, response = np.zeros((2, *values.shape[1:]))
        for band, weight in zip(self.sources, self.weights, strict=True):
            plane = values[band - first_band]
            valid = ~np.isnan(plane)
            np.add(total, weight * plane, out=total, where=valid)
            np.add(response, weight, out=response, where=valid)
        return np.asarray(total / np.where(response >= _ENOUGH_RESPONSE, response, np.nan))


def averaged_bands(
    old: Array, old_widths: Array, new: Array, new_widths: Array
) -> Iterator[AveragedBand | None]:
    """Each new band, or None for one that overlaps no old band."""
    from spectral import BandResampler

    # It stops at the first old band that starts beyond the new one, so it needs them in that order.
    order = np.argsort(old - old_widths / 2, kind="stable")
    matrix = np.empty((len(new), len(old)))
    with np.errstate(invalid="ignore"):
        matrix[:, order] = BandResampler(old[order], new, old_widths[order], new_widths).matrix
    # Old bands at one wavelength share its weight.
    _, band_knot, repeats = np.unique(old, return_inverse=True, return_counts=True)
    for weights in np.nan_to_num(matrix) / repeats[band_knot]:
        used = np.flatnonzero(weights)
        yield AveragedBand(used.tolist(), weights[used] / weights.sum()) if used.size else None


#: None is a band that the old ones do not cover.
NewBand: TypeAlias = InterpolatedBand | AveragedBand | None


def _new_values(bands: list[NewBand], region: Region, padded: Region, values: Array) -> Array:
    result = np.empty(shape_of(region), values.dtype)
    for plane, band in zip(result, bands[region[0]], strict=True):
        plane[...] = np.nan if band is None else band.compute(values, padded[0].start)
    return result


class ResampledSource(DerivedSource):
    """Reads only the old bands around the new ones, so that showing one band stays cheap."""

    def __init__(self, parent: Source, bands: list[NewBand]) -> None:
        super().__init__(
            partial(_new_values, bands),
            [parent],
            parent.dtype,
            bands=len(bands),
            bands_together=parent.bands_together,
        )
        self._needs = [band.sources if band else [] for band in bands]

    def _padded_region(self, region: Region) -> Region:
        needed = [band for bands in self._needs[region[0]] for band in bands] or [0]
        return slice(min(needed), max(needed) + 1), region[1], region[2]
