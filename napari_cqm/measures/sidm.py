"""The spectral image distortion map: a kernel's similarity of the two spectra at each pixel."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.compiled.blocks import block_of
from napari_cqm.errors import CqmError
from napari_cqm.measures import _spectral_kernels
from napari_cqm.measures.core.dark_pixels import MIN_BRIGHTNESS, DarkPixels
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome
from napari_cqm.measures.core.weights import WEIGHTING_OPTIONS, Weighting
from napari_cqm.measures.spectral_geometry import (
    DISTANCE,
    NORMS,
    Geometry,
    geometry,
    geometry_request,
    squared_distances,
)
from napari_cqm.options import POSITIVE, Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.pairs.tile_sums import SumRequest
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.tiling.sums import Totals, mean_of, quantile_bounds, selected_values
from napari_cqm.typing import CubeLike, MaskLike

_SAMPLE = 4096


def sidm(
    reference: CubeLike,
    test: CubeLike,
    *,
    kernel: str = "rbf",
    weighting: str = "auto",
    illuminant: Illuminant = "D65",
    sigma: float = 0.707,
    power: float = 2.0,
    degree: float = 7,
    gain: float = 1.0,
    offset: float = 0.7,
    normalize: bool = True,
    min_brightness: float = 0.0,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The spectral image distortion map: a kernel's similarity of two spectra; 1 is identical.

    Each pixel's spectra are divided by the range and multiplied by the band weights, which gives a
    and b, with the angle θ between them. The similarity, clipped to 0..1, is::

        rbf          exp(-‖a - b‖^power / (2 sigma²))
        polynomial   (cos θ)^degree
        sigmoid      tanh(gain · cos θ + offset) / tanh(gain + offset)

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The mean of `map`, which holds each pixel's similarity. `details` has the map's ``median``
        and ``std``, the ``weighting`` used, and the number of ``ignored_bands``, whose weight is 0.

    Notes
    -----
    The polynomial and sigmoid kernels see only θ, so they are blind to brightness and sensitive to
    noise in dark pixels; the result's `notes` say when those decide the score. They are not the
    kernels behind Table 5.4 of Kalenova (2009). ``normalize=False`` gives them as that work prints
    them: on the dot product of a and b, with the sigmoid not divided by its peak.

    cos θ is 1 if both spectra are zero, and 0 if only one is.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> gray = np.full((4, 2, 2), 0.5)
    >>> round(cqm.sidm(gray, gray + 0.1).score, 4)
    0.9608
    >>> round(cqm.sidm(gray, gray + 0.1, kernel="sigmoid").score, 4)
    1.0
    """
    return measure_one(
        SIDM,
        reference,
        test,
        mask,
        data_range,
        maps,
        kernel=kernel,
        weighting=weighting,
        illuminant=illuminant,
        sigma=sigma,
        power=power,
        degree=degree,
        gain=gain,
        offset=offset,
        normalize=normalize,
        min_brightness=min_brightness,
    )


def kernel_values(
    spectra: Geometry,
    kernel: str,
    *,
    sigma: float,
    power: float = 2.0,
    degree: float,
    gain: float,
    offset: float,
    normalize: bool,
) -> Array:
    """The similarity, on 0..1, of pairs of spectra with this geometry."""
    if kernel == "rbf":
        return _rbf(spectra.difference, sigma, power)
    product = spectra.cosine if normalize else spectra.dot
    if kernel == "polynomial":
        # Clipping first keeps an even degree from calling opposite spectra alike.
        return np.asarray(np.clip(product, 0, 1) ** degree)
    peak = np.tanh(gain + offset) if normalize else 1
    return np.asarray(np.clip(np.tanh(gain * product + offset) / peak, 0, 1))


def _rbf(squares: Array, sigma: float, power: float) -> Array:
    distances = squares if power == 2 else squares ** (power / 2)
    plane = np.asarray(np.reshape(distances, (1, 1, -1)), float, order="C")
    values = np.empty_like(plane)
    _spectral_kernels.decay(block_of(plane), float(0.5 / sigma**2), block_of(values))
    return values.reshape(np.shape(distances))


class _Sidm(Calculation):
    def __init__(
        self,
        pair: Pair,
        *,
        kernel: str,
        weighting: str,
        illuminant: Illuminant,
        min_brightness: float,
        **constants: Any,
    ) -> None:
        if (
            kernel == "sigmoid"
            and constants["normalize"]
            and constants["gain"] + constants["offset"] <= 0
        ):
            raise CqmError("sidm: gain + offset must be above 0 for identical spectra to score 1.")
        self.kernel, self.constants = kernel, constants
        self.weighting = Weighting.of(pair, weighting, illuminant)
        self.settled = {"weighting": self.weighting.kind}
        self.convention = f"{kernel} kernel, {self.weighting.description}"
        by_shape = kernel != "rbf" and constants["normalize"]
        self.dark = DarkPixels(min_brightness, self.weighting.weights, 1, by_shape)
        self.convention += self.dark.convention
        self.advice = self.dark.advice
        self.needs_spectra, self.uses_range = by_shape, bool(min_brightness) or not by_shape
        terms = DISTANCE if kernel == "rbf" and not min_brightness else NORMS
        self._request = geometry_request(self.weighting.weights, pair.data_range, terms)

    def sum_request(self, maps: bool) -> SumRequest:
        return self._request

    def on_tile(self, tile: PairTile) -> Totals:
        weights, constants = self.weighting.weights, self.constants
        if self.kernel == "rbf":
            values = _rbf(squared_distances(tile, weights), constants["sigma"], constants["power"])
        else:
            values = kernel_values(geometry(tile, weights), self.kernel, **constants)
        dark = self.dark.apply(tile, values)
        plane = values.astype(np.float32)
        # Distances from 1 keep the variance accurate when the values are near 1.
        loss = selected_values(np.subtract(1, values, out=values), tile.selected)
        sums = {"loss": loss.sum(), "squares": np.einsum("i,i", loss, loss), "count": loss.size}
        return Totals(sums | dark, planes={"map": plane})

    def finish(self, totals: Totals) -> Outcome:
        sums, values = totals.sums, totals.planes["map"]
        loss = mean_of(sums["loss"], sums["count"])
        if totals.label is not None:
            return Outcome(1 - loss)
        details = {
            "median": median(partial(totals.selected_values, values)),
            "std": float(np.sqrt(np.maximum(mean_of(sums["squares"], sums["count"]) - loss**2, 0))),
            **self.weighting.details,
        }
        return self.dark.add_notes(Outcome(1 - loss, details=details, map=values), totals)


def median(parts: Callable[[], Iterator[Array]]) -> float:
    """The median of all the flat arrays that ``parts()`` gives: float32, and none below 0."""
    iterator = parts()
    first = next(iterator)
    if next(iterator, None) is None:
        return _median_of_array(first)
    return sum(quantile_bounds(parts, 0.5)) / 2


def _median_of_array(values: Array) -> float:
    """Several times as fast as np.median, as only the values near a sample's median are ordered."""
    if not values.size:
        return float("nan")
    ranks = np.array([values.size - 1, values.size]) // 2
    sample = np.sort(values[:: values.size // _SAMPLE | 1])
    low, high = (sample[int(fraction * sample.size)] for fraction in (0.47, 0.53))
    above = values >= low
    near = values.compress(above & (values <= high))
    near_ranks = ranks - (values.size - np.count_nonzero(above))
    if near_ranks[0] >= 0 and near_ranks[1] < near.size:
        values, ranks = near, near_ranks
    return float(np.partition(values, ranks)[ranks].mean(dtype=float))


def _for(*kernels: str) -> dict[str, Any]:
    return {"only_with": ("kernel", kernels)}


SIDM = Measure(
    sidm,
    _Sidm,
    title="SIDM",
    group="Spectral shape",
    summary="How alike the two spectra are at each pixel, through a kernel.",
    higher_is_better=True,
    best=1.0,
    citation="Kalenova (2009), Eqs. 2.50-2.52",
    variant="kernel",
    options=(
        Option(
            "kernel",
            "Kernel",
            "rbf sees distance; polynomial and sigmoid see only the angle between spectra.",
            "choice",
            ("rbf", "polynomial", "sigmoid"),
        ),
        *WEIGHTING_OPTIONS,
        Option(
            "sigma",
            "Width σ",
            "The kernel's width; a smaller one is stricter.",
            **POSITIVE,
            **_for("rbf"),
        ),
        Option(
            "power",
            "Power b",
            "The power of the distance; 2 makes the kernel Gaussian.",
            advanced=True,
            **POSITIVE,
            **_for("rbf"),
        ),
        Option(
            "degree",
            "Degree d",
            "The polynomial's degree; a higher one is stricter.",
            **POSITIVE,
            **_for("polynomial"),
        ),
        Option("gain", "Gain k", "The slope of the sigmoid.", **POSITIVE, **_for("sigmoid")),
        Option("offset", "Offset ϑ", "The shift of the sigmoid.", **_for("sigmoid")),
        Option(
            "normalize",
            "Unit vectors",
            "Use unit spectra. If not, identical spectra need not score 1.",
            "bool",
            advanced=True,
            **_for("polynomial", "sigmoid"),
        ),
        MIN_BRIGHTNESS,
    ),
)
