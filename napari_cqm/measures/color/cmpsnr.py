"""The color masked signal-to-noise ratio: the error in units of what the eye can just detect."""

import dataclasses
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.color.spaces import XYZ_TO_OPPONENT, apply_matrix
from napari_cqm.color.srgb import adaptation_to_d65
from napari_cqm.compiled.vectors import FLOATS
from napari_cqm.measures.color._cmpsnr_kernels import add_masked_errors
from napari_cqm.measures.color.colorimetry import (
    LIGHT_OPTIONS,
    SAMPLES_PER_DEGREE,
    ColorCalculation,
)
from napari_cqm.measures.color.fourier import Fourier, fast_length
from napari_cqm.measures.color.gabor_bank import CHANNELS, SUBBANDS, GaborBank, Subband, sensitivity
from napari_cqm.measures.core.run import DataRange, measure_one
from napari_cqm.measures.core.spec import COLOR, Measure, Outcome
from napari_cqm.options import Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.progress import current_monitor
from napari_cqm.results.result import Result
from napari_cqm.sources import Array, Region
from napari_cqm.sources.regions import with_halo, within
from napari_cqm.tiling.maps import filter_planes
from napari_cqm.tiling.sums import Totals, mean_of
from napari_cqm.typing import CubeLike, MaskLike

_BLOCK_DEGREES = 2
_POOLING_EXPONENT = 4
# The eye adapts to no darker a field than this, where white is 87. It keeps contrast finite.
_DARKEST_FIELD = 1.0
# The planes are filtered in squares about this many pixels wide, whatever the cube's tiles were.
_SQUARE_PIXELS = 400
_KEPT_RESPONSE_PIXELS = 512**2


def cmpsnr(
    reference: CubeLike,
    test: CubeLike,
    *,
    samples_per_degree: float = 23.0,
    masking_exponent: float = 0.7,
    illuminant: Illuminant = "D65",
    observer: str | int = "1931",
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Result:
    """The color masked signal-to-noise ratio, in dB; identical is infinite.

    A Gabor bank splits the reference and the error into 35 channels of color, frequency and
    orientation. T is a channel's threshold on a plain field, and C the reference's contrast::

        error   the error's contrast / (T · max(1, C / T)^masking_exponent)
        E       (mean over channels of (mean over a 2° block of |error|)⁴)^¼
        score   -20 log10((mean of E⁴)^¼)

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Result
        The score in dB. `map` holds E, so low values are the good ones there. `details` has the
        pooled ``error`` and the ``max`` of E.

    Notes
    -----
    0 dB is an error at threshold in every channel at once, so an error can be seen at scores well
    above it. The paper gives no sensitivities, masking exponent or zero of the scale, so these dB
    values are not comparable with its own.

    Values become colors as in `delta_e`. For the filters, invalid pixels are filled from the valid
    ones around them; they are never counted. The colors wait for the filters at 24 bytes a pixel,
    in a scratch file if the image is large.

    References
    ----------
    {citation}

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> gray = np.full((32, 32, 3), 128, np.uint8)
    >>> cqm.cmpsnr(gray, gray).score, round(cqm.cmpsnr(gray, gray + 1).score, 1)
    (inf, 7.4)
    """
    return measure_one(
        CMPSNR,
        reference,
        test,
        mask,
        data_range,
        maps,
        samples_per_degree=samples_per_degree,
        masking_exponent=masking_exponent,
        illuminant=illuminant,
        observer=observer,
    )


@dataclass(frozen=True)
class _BlockErrors:
    """Turns a square of the six planes, the reference's and the error's, into block errors."""

    bank: GaborBank
    masking_exponent: float
    block: int
    #: The mean of each of the reference's planes.
    field: Array
    #: Most squares are of one shape, and share these.
    _responses: dict[Hashable, Array] = dataclasses.field(default_factory=dict)

    def __call__(self, region: Region, padded: Region, planes: Array) -> Array:
        core = within(region, padded)
        valid = ~np.isnan(planes[0][core[1:]])
        if not valid.any():
            return np.full(valid.shape, np.nan, np.float32)
        contrasts = self._contrasts(planes, core)
        tops, lefts = (range(0, size, self.block) for size in valid.shape)
        counts = np.add.reduceat([valid[top : top + self.block].sum(0) for top in tops], lefts, 1)
        sums = np.add.reduceat(list(self._column_sums(contrasts, valid)), lefts, axis=2)
        means = mean_of(sums, counts)
        by_block = (np.sum(means**_POOLING_EXPONENT, 0) / CHANNELS) ** (1 / _POOLING_EXPONENT)
        rows, columns = (np.arange(size) // self.block for size in valid.shape)
        return np.where(valid, by_block[np.ix_(rows, columns)], np.nan).astype(np.float32)

    def _contrasts(self, planes: Array, core: Region) -> Array:
        """The planes as contrasts, with no NaN, and padded by the filters' radius."""
        radius = self.bank.radius
        offsets = np.concatenate([self.field, np.zeros(3)])[:, None, None]
        contrasts = self._fill_missing((planes - offsets) / max(self.field[0], _DARKEST_FIELD))
        seen = with_halo(core, (0, radius, radius), planes.shape)
        missing = [
            (radius - (inner.start - outer.start), radius - (outer.stop - inner.stop))
            for inner, outer in zip(core[1:], seen[1:], strict=True)
        ]
        return np.pad(contrasts[seen].astype(np.float32), [(0, 0), *missing], mode="symmetric")

    def _fill_missing(self, planes: Array) -> Array:
        """NaNs take their blurred surroundings, as a fixed value would create an edge."""
        from scipy.ndimage import gaussian_filter

        missing = np.isnan(planes[0])
        if missing.any():
            blur = {"sigma": self.bank.low_pass_sigma, "radius": self.bank.radius}
            weight = gaussian_filter((~missing).astype(float), **blur)[missing]
            for plane in planes:
                plane[missing] = 0
                plane[missing] = np.nan_to_num(
                    mean_of(gaussian_filter(plane, **blur)[missing], weight)
                )
        return planes

    def _column_sums(self, contrasts: Array, valid: Array) -> Iterator[Array]:
        """Each channel's error in units of its masked threshold, summed down each block of rows."""
        fourier = Fourier(contrasts.shape[1:], self.bank.radius)
        spectra = [fourier.spectrum(plane) for plane in contrasts]
        masker, error = fourier.new_output(), fourier.new_output()
        weights = np.pad(valid, [(0, 0), (0, -valid.shape[1] % FLOATS)]).astype(np.float32, "C")
        sums = np.empty((math.ceil(len(valid) / self.block), weights.shape[1]))
        for band in SUBBANDS:
            current_monitor().check()
            response = self._response(fourier, band)
            for plane in band.planes:
                fourier.filter(spectra[plane], response, masker)
                fourier.filter(spectra[3 + plane], response, error)
                gain = sensitivity(plane, band.frequency)
                add_masked_errors(
                    masker, error, weights, gain, float(self.masking_exponent), self.block, sums
                )
                yield gain * sums

    def _response(self, fourier: Fourier, band: Subband) -> Array:
        response = self._responses.get((fourier.shape, band))
        if response is None:
            response = fourier.response(self.bank.kernel(band))
            if response.size <= _KEPT_RESPONSE_PIXELS:
                self._responses[fourier.shape, band] = response
        return response


class _Cmpsnr(ColorCalculation):
    def __init__(
        self, pair: Pair, *, samples_per_degree: float, masking_exponent: float, **light: Any
    ) -> None:
        viewing = f"{samples_per_degree:g} samples per degree"
        super().__init__(pair, f"masking exponent {masking_exponent:g}", viewing, **light)
        self.bank, self.masking_exponent = GaborBank(samples_per_degree), masking_exponent

    def on_tile(self, tile: PairTile) -> Totals:
        # Contrast needs the whole image's mean, so the filtering waits for `finish`.
        to_opponent = XYZ_TO_OPPONENT @ adaptation_to_d65(self.colors.white)
        reference, test = (
            np.moveaxis(apply_matrix(xyz[tile.core[1:]], to_opponent), -1, 0)
            for xyz in self.colors.xyz(tile)
        )
        valid = ~np.isnan(reference[0])
        sums = {"field": reference.sum(axis=(1, 2), where=valid), "valid": np.count_nonzero(valid)}
        planes = np.concatenate([reference, test - reference], dtype=np.float32)
        return Totals(sums, planes={"opponent": planes})

    def finish(self, totals: Totals) -> Outcome:
        # The whole image is finished first. Its labels share its planes, and so its map.
        if "errors" not in totals.planes:
            totals.planes["errors"] = self._block_errors(totals)
        total, count, largest = 0.0, 0, 0.0
        for errors in totals.selected_values(totals.planes["errors"]):
            total += np.square(np.square(errors, dtype=float)).sum()
            count, largest = count + errors.size, float(errors.max(initial=largest))
        error = mean_of(total, count) ** (1 / _POOLING_EXPONENT)
        details = {"error": error, "max": largest}
        score = math.inf if error == 0 else -20 * math.log10(error)
        return Outcome(score, details=details, map=totals.planes["errors"])

    def _block_errors(self, totals: Totals) -> Array:
        planes, valid = totals.planes["opponent"], totals.sums["valid"]
        field = mean_of(totals.sums["field"], valid)
        block = round(_BLOCK_DEGREES * self.bank.samples_per_degree)
        margins = 2 * self.bank.radius
        side = (fast_length(max(_SQUARE_PIXELS, block) + margins) - margins) // block * block
        return filter_planes(
            _BlockErrors(self.bank, self.masking_exponent, block, field),
            planes,
            title="CMPSNR",
            # NaNs within the filters' radius are filled from as far again.
            halo=self.bank.radius * (1 if valid == planes[0].size else 2),
            tile=(len(planes), side, side),
        )


CMPSNR = Measure(
    cmpsnr,
    _Cmpsnr,
    title="CMPSNR",
    group="Color",
    summary="The error as the eye's channels weigh it, where texture hides some of it.",
    higher_is_better=True,
    map_higher_is_better=False,
    best=math.inf,
    unit="dB",
    citation="van den Branden Lambrecht and Farrell (1996)",
    needs=(COLOR,),
    options=(
        SAMPLES_PER_DEGREE,
        Option(
            "masking_exponent",
            "Masking exponent",
            "How strongly the reference's own patterns hide an error; 0 is not at all.",
            minimum=0,
            maximum=1,
            advanced=True,
        ),
        *LIGHT_OPTIONS,
    ),
)
