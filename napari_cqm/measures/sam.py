"""How the shape of each pixel's spectrum changes, whatever its brightness."""

from typing import Any

import numpy as np

from napari_cqm.compiled.blocks import block_of
from napari_cqm.measures import _spectral_kernels
from napari_cqm.measures.core.dark_pixels import MIN_BRIGHTNESS, DarkPixels
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome, batches
from napari_cqm.measures.spectral_geometry import geometry, geometry_sweep
from napari_cqm.options import Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.survey import Sweep
from napari_cqm.pairs.tile import PairTile
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Partial, Totals, mean_of, pixel_partial
from napari_cqm.typing import CubeLike


def sam(
    reference: CubeLike,
    test: CubeLike,
    *,
    radians: bool = False,
    epsilon: float = 0.0,
    min_brightness: float = 0.0,
    mask: Any = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The spectral angle mapper, in degrees by default; 0 is identical.

    The angle between a pixel's unit spectra u and v is ``acos(u · v)``. It is computed as
    ``2 asin(‖u - v‖ / 2)``, which stays exact near 0.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean of `map`, which holds each pixel's angle. ``details["max"]`` is the largest.

    Notes
    -----
    A pixel where either spectrum is zero has no angle. It is NaN in the map, left out of the score,
    and counted in ``details["zero_spectra"]``.

    With `epsilon` the cosine is ``(x · y + ε) / ((‖x‖ + ε) (‖y‖ + ε))``, as some scripts have it,
    and every pixel counts. A cosine above 1 gives 0, and is counted in
    ``details["undefined_angles"]``.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> round(cqm.sam([[[1.0]], [[0.0]]], [[[1.0]], [[1.0]]]).score, 9)
    45.0
    """
    options = {"radians": radians, "epsilon": epsilon, "min_brightness": min_brightness}
    return measure_one(SAM, reference, test, mask, data_range, maps, **options)


def sid(
    reference: CubeLike,
    test: CubeLike,
    *,
    floor: float = 1e-12,
    min_brightness: float = 0.0,
    mask: Any = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The spectral information divergence, in nats; 0 is identical.

    A pixel's divergence is ``Σ (p - q) ln(p / q)``, where p and q are each band's share of the sum
    of its spectrum.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean of `map`, which holds each pixel's divergence. `per_band` holds each band's part of
        the score, and ``details["max"]`` is the largest divergence.

    Notes
    -----
    Negative values count as 0, and a share under `floor` is raised to it. If
    ``details["floored_voxels"]`` is not 0, the score depends on `floor`, so report it.

    A pixel where either spectrum has nothing above 0 is NaN in the map, left out of the score, and
    counted in ``details["zero_spectra"]``.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> round(cqm.sid([[[1.0]], [[1.0]]], [[[1.0]], [[3.0]]]).score, 4)
    0.2747
    """
    return measure_one(
        SID, reference, test, mask, data_range, maps, floor=floor, min_brightness=min_brightness
    )


class _ShapeMeasure(Calculation):
    def __init__(self, pair: Pair, convention: str, min_brightness: float) -> None:
        self.dark = DarkPixels(min_brightness, np.ones(pair.reference.shape[0]), 0)
        self.convention, self.advice = convention + self.dark.convention, self.dark.advice
        self._sweep = geometry_sweep(self.dark.weights, pair.data_range)

    def sweep(self, maps: bool) -> Sweep:
        return self._sweep

    def finish(self, totals: Totals) -> Outcome:
        sums = totals.sums
        details = {
            "max": float(totals.maxima["largest"]) if sums["count"] else np.nan,
            "zero_spectra": int(sums["valid"] - sums["count"] - sums.get("left_out", 0)),
        }
        outcome = Outcome(mean_of(sums["total"], sums["count"]), details=details)
        return self.dark.noted(outcome, totals)

    def _partial(self, values: Array, tile: PairTile) -> Partial:
        dark = self.dark.apply(tile, values)
        figures = pixel_partial(values, tile.selected)
        valid = tile.selected & (tile.valid_bands > 0) if tile.has_holes else tile.selected
        figures.sums |= dark | {"valid": np.count_nonzero(valid)}
        return figures


class _Sam(_ShapeMeasure):
    def __init__(self, pair: Pair, *, radians: bool, epsilon: float, min_brightness: float) -> None:
        self.unit, self.epsilon = "radians" if radians else "degrees", epsilon
        self.per_radian = 1 if radians else 180 / np.pi
        ending = f", epsilon {epsilon:g}" if epsilon else ""
        super().__init__(pair, f"{self.unit}, mean over pixels{ending}", min_brightness)

    def on_tile(self, tile: PairTile) -> Partial:
        return self._with_epsilon(tile) if self.epsilon else self._exact(tile)

    def finish(self, totals: Totals) -> Outcome:
        outcome = super().finish(totals)
        if self.epsilon:
            outcome.details["undefined_angles"] = int(totals.sums["undefined"])
        return outcome

    def _with_epsilon(self, tile: PairTile) -> Partial:
        norms = geometry(tile, np.ones(len(tile.reference)))
        lengths = (np.sqrt(norms.reference) + self.epsilon) * (np.sqrt(norms.test) + self.epsilon)
        cosine = (norms.dot + self.epsilon) / lengths
        figures = self._partial(np.arccos(np.clip(cosine, -1, 1)) * self.per_radian, tile)
        figures.sums["undefined"] = np.count_nonzero(tile.selected & (cosine > 1))
        return figures

    def _exact(self, tile: PairTile) -> Partial:
        norms, angles = geometry(tile, self.dark.weights), np.empty((1, *tile.selected.shape))
        _spectral_kernels.angles(
            (block_of(tile.reference[tile.core]), block_of(tile.test[tile.core])),
            1 / tile.data_range,
            tuple(block_of(each[None]) for each in (norms.reference, norms.test, norms.difference)),
            block_of(angles),
        )
        return self._partial(angles[0] if self.unit == "degrees" else np.radians(angles[0]), tile)


class _Sid(_ShapeMeasure):
    def __init__(self, pair: Pair, *, floor: float, min_brightness: float) -> None:
        self.floor = floor
        super().__init__(pair, f"natural logarithm, shares of at least {floor:g}", min_brightness)

    def on_tile(self, tile: PairTile) -> Partial:
        reference, test = tile.reference[tile.core], tile.test[tile.core]
        bands, height, width = reference.shape
        values, by_band, floored = np.empty((height, width)), np.zeros(bands), 0
        selected = tile.selected & ~self.dark.left_out(tile)
        for rows in batches(height, bands * width):
            (p, p_total), (q, q_total) = _shares(reference[:, rows]), _shares(test[:, rows])
            defined = (p_total > 0) & (q_total > 0)
            counted = defined & selected[rows]
            low = (p < self.floor) | (q < self.floor)
            if tile.has_holes:
                low &= ~np.isnan(reference[:, rows])
            floored += int(np.count_nonzero(low & counted))
            # An invalid voxel is at the floor in both, and so adds nothing.
            p, q = np.maximum(p, self.floor, out=p), np.maximum(q, self.floor, out=q)
            terms = (p - q) * np.log(p / q)
            values[rows] = np.where(defined, terms.sum(axis=0), np.nan)
            by_band += np.einsum("byx,yx->b", terms, counted.astype(float))
        figures = self._partial(values, tile)
        seen = tile.valid_pixels(tile.selected & ~np.isnan(values))
        figures.sums |= {"bands": by_band, "seen": seen, "floored": floored}
        return figures

    def finish(self, totals: Totals) -> Outcome:
        outcome, sums = super().finish(totals), totals.sums
        outcome.per_band = mean_of(sums["bands"], np.where(sums["seen"] > 0, sums["count"], 0))
        outcome.details["floored_voxels"] = sums["floored"]
        return outcome


def _shares(spectra: Array) -> tuple[Array, Array]:
    """Each band's share of its spectrum, with 0 for negative and invalid values; and the totals."""
    shares = np.fmax(spectra, 0, dtype=np.float64)
    totals = shares.sum(axis=0)
    shares /= np.where(totals > 0, totals, 1)
    return shares, totals


SAM = Measure(
    sam,
    _Sam,
    title="SAM",
    group="Spectral shape",
    summary="The mean angle between the two spectra of a pixel; blind to brightness.",
    higher_is_better=False,
    best=0.0,
    citation="The usual definition",
    unit="degrees",
    options=(
        Option("radians", "Radians", "Give the angle in radians.", "bool", advanced=True),
        Option(
            "epsilon",
            "Epsilon",
            "Added to the dot product and to each length.",
            minimum=0,
            advanced=True,
        ),
        MIN_BRIGHTNESS,
    ),
)
SID = Measure(
    sid,
    _Sid,
    title="SID",
    group="Spectral shape",
    summary="How far the two spectra of a pixel diverge as distributions; dark bands weigh most.",
    higher_is_better=False,
    best=0.0,
    citation="The usual definition",
    options=(
        Option(
            "floor",
            "Smallest share",
            "A band's share of its spectrum is raised to this, as the logarithm of 0 is infinite.",
            minimum=0,
            maximum=1e-3,
            exclusive=True,
            advanced=True,
        ),
        MIN_BRIGHTNESS,
    ),
)
