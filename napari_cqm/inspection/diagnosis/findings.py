"""The sentences of a diagnosis."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from napari_cqm import text
from napari_cqm.inspection.diagnosis.budget import Budget, share_key
from napari_cqm.inspection.diagnosis.causes import choose_causes
from napari_cqm.inspection.diagnosis.defects import CLIPPED_ENDS
from napari_cqm.inspection.diagnosis.evidence import Evidence
from napari_cqm.inspection.diagnosis.model import DegradationModel, sigma_of
from napari_cqm.inspection.diagnosis.sample import Pixels, Sample, scatter
from napari_cqm.notes import Note
from napari_cqm.results.finding import Finding
from napari_cqm.sources import Array

TITLES = {
    "shift": "Shift",
    "band_shift": "Shift that varies by band",
    "keystone": "Keystone",
    "affine": "Rotation or scale",
    "local_shift": "Local shifts",
    "blur": "Blur",
    "wavelength_shift": "Wavelength shift",
    "smile": "Smile",
    "spectral_blur": "Spectral blur",
    "band_mixing": "Band mixing",
    "lost_components": "Lost spectral components",
    "gain": "Gain and offset",
    "uneven_light": "Uneven light",
    "uneven_offset": "Uneven offset",
    "tone_curve": "Tone curve",
    "stripes": "Stripes",
    "noise": "Noise",
    "impulse_noise": "Impulse noise",
    "quantization": "Quantization",
    "processing": "Processing",
    "local_change": "Local change",
    "stuck": "Dead or stuck pixels",
    "dead_columns": "Dead columns",
    "dead_rows": "Dead rows",
    "clipping": "Clipping",
    "bands": "Single bands",
    "unexplained": "Unexplained",
}
# The model is not exact enough to size a remainder below this share.
_MIN_LEFT = 0.01
_MAX_LISTED = 5


class _Description(NamedTuple):
    what: str
    advice: str
    bands: tuple[int, ...] = ()
    place: tuple[slice, slice] | None = None


def psnr_of(mean_square: float) -> float:
    return -10 * math.log10(mean_square) if mean_square > 0 else math.inf


def share_text(share: float) -> str:
    """A share as a percentage, with no more digits than the model deserves."""
    if 0 < share < 0.001:
        return "under 0.1%"
    return (
        "over 99%"
        if 0.99 < share < 1 - 1e-12
        else text.percent(round(share, 3 if share < 0.1 else 2))
    )


def describe_unknown(unknown: dict[str, str]) -> Iterator[str]:
    for reason in dict.fromkeys(unknown.values()):
        causes = [cause.replace("_", " ") for cause in unknown if unknown[cause] == reason]
        yield f"Unknown: {text.join_with_and(causes)}, as {reason}."


@dataclass(frozen=True)
class FindingWriter:
    """Describes one pair's causes. Each has a method with its name."""

    budget: Budget
    sample: Sample
    wavelengths: Array | None
    data_range: float
    #: The reference's own noise in each band of the sample.
    own_noise: Array

    def findings(self) -> list[Finding]:
        """Largest first."""
        if not self.budget.error:
            return []
        found = [self._finding(cause, share) for cause, share in self._shares.items()]
        if worse := self.budget.worse_bands:
            found.append(self._finding("bands", sum(worse.values())))
        return sorted(found, key=lambda finding: -finding.share)

    @property
    def suggests_two_captures(self) -> bool:
        """Whether both cubes have noise of their own, and the light or the position has changed."""
        changed = {"gain", "shift"} & set(map(share_key, self._shares))
        if not (changed and "noise" in self._shares and self._evidence.usable):
            return False
        return self._evidence.white and abs(self._evidence.added_detail) < 0.5

    @property
    def _model(self) -> DegradationModel:
        return self.budget.model

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(self.sample, self.budget)

    @cached_property
    def _shares(self) -> dict[str, float]:
        return choose_causes(self.budget, self._evidence)

    @cached_property
    def _has_photon_noise(self) -> bool:
        has_noise = self._shares.get("noise", 0) > self.budget.parts["unexplained"]
        evidence = self._evidence
        grows = has_noise and evidence.usable and 0.5 < evidence.noise_exponent < 1.5
        return grows and evidence.filters.edge_ratio < 1.25

    @cached_property
    def _is_capture(self) -> bool:
        """Whether the test bears a mark that only a camera leaves."""
        marks = {"uneven_light", "keystone", "smile", "dead_columns", "stuck", "stripes"}
        return bool(marks & set(self._shares)) or self._has_photon_noise

    def _finding(self, cause: str, share: float) -> Finding:
        describe: Callable[[], _Description] = (
            partial(self._clipping, cause) if cause in CLIPPED_ENDS else getattr(self, f"_{cause}")
        )
        what, advice, bands, place = describe()
        cause = "clipping" if cause in CLIPPED_ENDS else cause
        left = 1 - share
        if cause in self.budget.left:
            left = max(self.budget.left[cause] - (share - self.budget.parts[cause]), 0)
        psnr = psnr_of(self.budget.error * left)
        score = f" Without it, PSNR would be {psnr:.1f} dB."
        if left > 1:
            score = f"{score[:-1]}, as it hides some of the rest."
        elif left < _MIN_LEFT:
            floor = math.floor(psnr_of(self.budget.error * _MIN_LEFT))
            score = "" if cause == "unexplained" else f" Without it, PSNR would be over {floor} dB."
        title = "Sharpening" if cause == "blur" and self._model.blur < 0 else TITLES[cause]
        note = Note(f"{title}, {share_text(share)}: {what}.{score}", f"{advice}.", kind=cause)
        bands = tuple(self.sample.bands[list(bands)].tolist())
        return Finding(cause, float(share), psnr, note, bands=bands, place=place)

    def _shift(self) -> _Description:
        what = f"the test lies {_displacement(*self._model.shift)}"
        return _Description(what, "Align the cubes before you compare them")

    def _band_shift(self) -> _Description:
        shifts = self._model.terms["band_shift"]
        order = np.argsort(-np.hypot(*shifts.T))
        what = (
            f"the test's bands lie up to {np.hypot(*np.ptp(shifts, axis=0)):.2f} pixels apart; "
            f"{self._band(order[0])} is furthest out, {_displacement(*shifts[order[0]])}"
        )
        return _Description(what, "Register the bands to each other", tuple(order[:1]))

    def _keystone(self) -> _Description:
        spans = np.ptp(self._model.terms["keystone"], axis=0)
        sides = [
            f"{span:.2f} pixels at the {side} edges"
            for span, side in zip(spans, ("top and bottom", "left and right"), strict=True)
            if span >= spans.max() / 4
        ]
        what = f"the test's magnification varies with the band, by {' and '.join(sides)}"
        return _Description(what, "Correct the lens's keystone or lateral chromatic aberration")

    def _affine(self) -> _Description:
        radius = np.maximum(np.ptp(self._model.box, axis=0) / 2, 1)
        (yy, yx), (xy, xx) = self._model.terms["affine"].reshape(2, 2) / radius
        angle = math.degrees(xy - yx) / 2
        parts = {
            f"rotated by {abs(angle):.2f}° {'counter' * bool(angle > 0)}clockwise": abs(xy - yx)
            / 2,
            f"scaled by {1 / (1 - yy):.4f} along y": abs(yy),
            f"scaled by {1 / (1 - xx):.4f} along x": abs(xx),
            f"sheared by {math.degrees(abs(xy + yx)):.2f}°": abs(xy + yx) / 2,
        }
        named = [part for part, size in parts.items() if size >= max(parts.values()) / 4]
        return _Description(
            f"the test is {text.join_with_and(named)}", "Align the cubes before you compare them"
        )

    def _local_shift(self) -> _Description:
        unit = self._evidence.local_shift[1]
        moved = "parts of the test are" if unit == "block" else f"the test's {unit}s are"
        advice = "No single transform aligns them; look for motion, parallax or an unsteady scan"
        return _Description(f"{moved} displaced by different amounts", advice)

    def _blur(self) -> _Description:
        sigma, gaussian = self._model.blur, self.budget.parts["blur"] / self._shares["blur"]
        how = "as" if gaussian > 0.9 else "roughly as"
        if sigma < 0:
            what = f"the test is sharper, {how} by an unsharp mask of σ = {-sigma:.2f} pixels"
            return _Description(what, "Look for sharpening of the test, or blur in the reference")
        what = f"the test is softer, {how} by a Gaussian of σ = {sigma:.2f} pixels"
        if gaussian <= 0.9:
            what += "; the blur has another shape, or varies by band or place"
        if self._is_capture:
            return _Description(what, "Check the focus, and whether anything moved")
        return _Description(what, "Optics, motion, resampling and smoothing can all do this")

    def _wavelength_shift(self) -> _Description:
        shift = self._model.wavelength_shift
        ways = "toward shorter wavelengths", "toward longer wavelengths"
        ways = ("earlier", "later") if self.wavelengths is None else ways
        size = f"{abs(shift):.{_decimals(shift, 2)}f} {self._unit}"
        what = f"the test's spectral features lie {size} {ways[shift > 0]}"
        return _Description(what, "Check the wavelengths of both cubes, then resample")

    def _smile(self) -> _Description:
        shifts = self._model.field("smile", self._model.lattice)
        line = "column" if np.ptp(shifts, axis=1).max() >= np.ptp(shifts, axis=0).max() else "row"
        what = (
            f"the wavelength shift depends on the {line}, from {_span(shifts, '+.2f')} {self._unit}"
        )
        return _Description(what, f"Calibrate the wavelengths of each {line}, then resample")

    def _spectral_blur(self) -> _Description:
        sigma = sigma_of(self._model.terms["spectral_blur"][0])
        how = "smoother, as by a Gaussian" if sigma > 0 else "sharper, as by an unsharp mask"
        what = f"the test's spectra are {how} of σ = {abs(sigma):.2f} bands"
        return _Description(what, "Look for other bandwidths, or filtering along the spectrum")

    def _band_mixing(self) -> _Description:
        what = "the test's bands are linear mixtures of the reference's"
        return _Description(what, "Look for crosstalk, other band responses or another band order")

    def _lost_components(self) -> _Description:
        *_, count, _, truncated = self._evidence.spectral_map
        what = f"the test's spectra span only {text.count_of(count, 'dimension')}"
        if not truncated:
            what = f"the test keeps only about {count} of the reference's principal components"
        return _Description(what, "PCA and estimation from few channels do this; keep more of them")

    def _gain(self) -> _Description:
        gain, offset = np.asarray(self._model.gain), np.asarray(self._model.offset)
        added = abs(offset).max()
        digits = _decimals(max(abs(gain - 1).max(), added), 3)
        what = f"the test's bands are {_span(gain, f'.{digits}f')} times the reference's"
        if round(added, digits):
            percents = 100 * offset.round(digits + 1) + 0
            what += f", plus {_span(percents, f'.{digits - 1}f')}% of the range"
        if self._is_capture:
            return _Description(
                what, "Check the exposure, the light, and the white and dark references"
            )
        return _Description(what, "Check how each cube was scaled or calibrated")

    def _uneven_light(self) -> _Description:
        light, where = self._field_values("uneven_light")
        what = f"the test is {_span(1 + light, '.2f')} times as bright, {where}"
        return _Description(what, "Divide by a white reference that covers the whole field")

    def _uneven_offset(self) -> _Description:
        offsets, where = self._field_values("uneven_offset")
        what = f"{_span(100 * offsets, '+.1f')}% of the range is added, {where}"
        return _Description(what, "Look for stray light, or an uneven dark level")

    def _field_values(self, cause: str) -> tuple[Array, str]:
        """A smooth field's values over the compared pixels, and where its extremes lie."""
        places = self.sample.position(*scatter(~np.isnan(self.budget.residual).all(axis=0), 20_000))
        values = self._model.field(cause, Pixels(*places.T))
        low, high = (
            "y = {}, x = {}".format(*places[i]) for i in (values.argmin(), values.argmax())
        )
        return values, f"least at {low} and most at {high}"

    def _tone_curve(self) -> _Description:
        levels = np.quantile(self._model.knots, (0.2, 0.5, 0.8))
        before, after = (
            text.join_with_and([f"{value * self.data_range:.3g}" for value in values])
            for values in (levels, self._model.tone(levels))
        )
        what = f"the test is a nonlinear function of the reference, which takes {before} to {after}"
        knots = self._model.knots
        slopes = np.diff(self._model.tone(knots)) / np.diff(knots)
        if abs(slopes[-1]) < 0.1 * np.median(slopes):
            top = self._model.tone(knots)[-1] * self.data_range
            return _Description(f"{what}, and levels off at {top:.3g}", "Look for clipping")
        return _Description(what, "Make both linear: look for a gamma, or a nonlinear response")

    def _stripes(self) -> _Description:
        variances = self.budget.stripes
        ways = [
            f"by {self._amount(math.sqrt(variance))} from {line} to {line}"
            for variance, line in zip(variances, ("column", "row"), strict=True)
            if variance >= max(variances) / 10
        ]
        what = f"whole lines are off, {' and '.join(ways)}"
        return _Description(what, "Correct both cubes with white and dark references, or destripe")

    def _noise(self) -> _Description:
        noise = self.budget.noise
        what = f"neighboring pixels err independently, by {self._amount(math.sqrt(noise.mean()))}"
        worst = (int(noise.argmax()),) if noise.max() > 4 * np.median(noise) else ()
        what += "".join(f", most in {self._band(band)}" for band in worst)
        if (own := math.sqrt(np.mean(self.own_noise**2))) < math.sqrt(noise.mean()) / 2:
            what += f"; flat parts of the reference have σ = {own * self.data_range:.3g}"
        if self._has_photon_noise:
            advice = (
                "It grows with the signal, as photon noise does: expose longer or average frames"
            )
            return _Description(what, advice, worst)
        return _Description(
            what, "A sensor, added noise and mild lossy coding can all do this", worst
        )

    def _impulse_noise(self) -> _Description:
        what = f"about {share_text(self._evidence.impulses[1])} of the values are isolated outliers"
        return _Description(what, "Mask them, or remove them with a median filter")

    def _quantization(self) -> _Description:
        step = self._evidence.quantization_step * self.data_range
        return _Description(f"the test is rounded to steps of about {step:.3g}", "Keep more bits")

    def _processing(self) -> _Description:
        what = "the test has lost fine detail, and no linear blur explains how"
        makers = "Denoisers, codecs and upsampling"
        if period := self._evidence.grid:
            what = f"the error follows a grid with a period of {period} pixels"
            makers = "Lossy codecs and upsampling"
        if self._model.blur > 0 and "blur" not in self._shares:
            what += f"; the nearest Gaussian blur has σ = {self._model.blur:.2f} pixels"
        return _Description(what, f"{makers} do this; try a milder setting")

    def _local_change(self) -> _Description:
        _, area, (rows, columns) = self._evidence.confined
        center = f"y = {rows.start + 2}, x = {columns.start + 2}"
        what = f"this error lies in {share_text(area)} of the image, and is largest at {center}"
        advice = "Look at the residual there, and mask it to explain the rest"
        return _Description(what, advice, place=(rows, columns))

    def _unexplained(self) -> _Description:
        what = "no cause that could be tested fits this part"
        if 0.25 < (lost := self.budget.parts["lost"] / self._shares["unexplained"]) <= 1:
            what += (
                f"; {share_text(lost)} of it is fine detail or noise that only the reference has"
            )
        return _Description(what, "Look at the residual")

    def _stuck(self) -> _Description:
        pixels = self.sample.position(*np.nonzero(self.budget.defects.pixels("stuck")))
        y, x = pixels[0].tolist()
        what = f"the pixel at y = {y}, x = {x} holds one wrong value in every band"
        if len(pixels) > 1:
            what = (
                f"{len(pixels)} pixels hold a wrong value in every band, first at y = {y}, x = {x}"
            )
        advice = "Mask them, or declare their value as no-data"
        return _Description(what, advice, place=(slice(y, y + 1), slice(x, x + 1)))

    def _dead_columns(self) -> _Description:
        return self._dead_lines("column", 1)

    def _dead_rows(self) -> _Description:
        return self._dead_lines("row", 0)

    def _dead_lines(self, line: str, axis: int) -> _Description:
        mask = self.budget.defects.masks[f"dead_{line}s"]
        pixels = self.sample.position(*np.nonzero(mask.any(axis=0)))
        lines, bands = np.unique(pixels[:, axis]), np.flatnonzero(mask.any(axis=(1, 2, 3)))
        subject = (
            f"{line} {lines[0]} holds" if len(lines) == 1 else f"{line}s {text.list_of(lines)} hold"
        )
        everywhere = len(bands) > 0.9 * len(mask)
        what = f"{subject} a nearly constant, wrong value" + (
            "" if everywhere else f", in {self._band_list(bands.tolist())}"
        )
        rows, columns = (
            slice(int(v.min()), int(v.max()) + 1) for v in pixels[pixels[:, axis] == lines[0]].T
        )
        advice = "Mask them, or declare their value as no-data"
        return _Description(what, advice, () if everywhere else tuple(bands), (rows, columns))

    def _clipping(self, end: str) -> _Description:
        voxels, cube = (
            self.budget.defects.masks[end],
            "reference" if end == "reference_high" else "test",
        )
        values = getattr(self.sample, cube)
        share = share_text(voxels.sum() / np.count_nonzero(~np.isnan(self.sample.test)))
        levels = _span(values[voxels] * self.data_range, ".5g")
        way = "lower" if end == "low" else "higher"
        what = f"{share} of the {cube}'s values stop at {levels}, where they should go {way}"
        if self._is_capture:
            return _Description(what, "Check the dark reference" if end == "low" else "Expose less")
        return _Description(what, "Look for saturation, or a step that limits the values")

    def _bands(self) -> _Description:
        worse = sorted(self.budget.worse_bands, key=lambda band: -self.budget.worse_bands[band])
        names = self._band_list(sorted(worse))
        what = f"the error is far larger in {names} than in the neighboring bands"
        if "gain" in self.budget.parts and "gain" not in self._shares:
            what += f"; the gain there is {_span(np.asarray(self._model.gain)[worse], '.2f')}"
        advice = "This share overlaps the others. Mark such bands as bad, or leave them out"
        return _Description(what, advice, tuple(worse))

    @property
    def _unit(self) -> str:
        return "bands" if self.wavelengths is None else "nm"

    def _band(self, index: int) -> str:
        band = self.sample.bands[index]
        wavelength = "" if self.wavelengths is None else f" ({self.wavelengths[band]:g} nm)"
        return f"band {band}{wavelength}"

    def _band_list(self, bands: list[int]) -> str:
        names = [self._band(band) for band in bands[:_MAX_LISTED]]
        return text.join_with_and(
            names + [f"{len(bands) - len(names)} more"] * (len(bands) > len(names))
        )

    def _amount(self, sigma: float) -> str:
        return f"σ = {sigma * self.data_range:.3g} ({100 * sigma:.2g}% of the range)"


def _displacement(dy: float, dx: float) -> str:
    steps = (dy, "down" if dy > 0 else "up"), (dx, "right" if dx > 0 else "left")
    digits = _decimals(max(abs(dy), abs(dx)), 2)
    return " and ".join(
        f"{abs(step):.{digits}f} pixels {way}" for step, way in steps if round(step, digits)
    )


def _decimals(size: float, least: int) -> int:
    """The decimals that keep a size from being printed as 0."""
    return next((digits for digits in range(least, 9) if round(size, digits)), least)


def _span(values: Array, style: str) -> str:
    return " to ".join(dict.fromkeys(format(end, style) for end in (values.min(), values.max())))
