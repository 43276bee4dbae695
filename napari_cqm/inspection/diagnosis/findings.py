"""A diagnosis in plain sentences."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_cqm.inspection.diagnosis.budget import Budget
from napari_cqm.inspection.diagnosis.sample import Sample
from napari_cqm.inspection.diagnosis.visibility import THRESHOLD, Visibility
from napari_cqm.results.finding import Finding
from napari_cqm.sources import Array

TITLES = {
    "shift": "Shift",
    "blur": "Blur",
    "wavelength_shift": "Wavelength shift",
    "gain": "Gain and offset",
    "stripes": "Stripes",
    "noise": "Noise",
    "unexplained": "Unexplained",
    "stuck": "Dead or stuck pixels",
    "clipping": "Clipping",
    "bands": "Single bands",
}
# Smaller shares of the causes get no sentence. What the model itself misses can reach this.
_MIN_SHARE = 0.02
_MIN_SHARE_OF_REST = 0.05
# The model is not exact enough to tell how small a remainder below this share is.
_MIN_LEFT = 0.01
_MAX_LISTED = 5


def psnr_of(mean_square: float) -> float:
    return -10 * math.log10(mean_square) if mean_square > 0 else math.inf


def percent(share: float) -> str:
    """Never rounded to none or to all."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.99 < share < 1:
        return "over 99%"
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


@dataclass(frozen=True)
class Wording:
    """Puts one pair's budget into words."""

    budget: Budget
    sample: Sample
    wavelengths: Array | None
    data_range: float
    #: The reference's own noise in each band of the sample.
    own_noise: Array

    def findings(self) -> list[Finding]:
        """Largest first."""
        shares, parts = self.budget.shares, self.budget.parts
        rest = shares["unexplained"] - sum(parts.values()) + parts["lost"]
        # Damage that is not modeled always looks a little like stripes and noise.
        beside_rest = max(_MIN_SHARE, rest / 4)
        found = [
            self._finding(cause, shares[cause], *describe(), left=self.budget.left[cause])
            for cause, describe, least in (
                ("shift", self._shift, _MIN_SHARE),
                ("blur", self._blur, _MIN_SHARE),
                ("wavelength_shift", self._wavelength_shift, _MIN_SHARE),
                ("gain", self._gain, _MIN_SHARE),
                ("stripes", self._stripes, beside_rest),
                ("noise", self._noise, beside_rest),
            )
            if shares[cause] >= least
        ]
        if rest >= _MIN_SHARE_OF_REST:
            found.append(self._finding("unexplained", rest, *self._unexplained(rest)))
        return sorted([*found, *self._defects()], key=lambda finding: -finding.share)

    def _finding(
        self, cause: str, share: float, what: str, advice: str, left: float | None = None
    ) -> Finding:
        left = 1 - share if left is None else left
        psnr = psnr_of(self.budget.error * left)
        score = f" Without it, PSNR would be {psnr:.1f} dB."
        if left > 1:
            score = f"{score[:-1]}, as it hides some of the rest."
        elif left < _MIN_LEFT:
            floor = math.floor(psnr_of(self.budget.error * _MIN_LEFT))
            score = "" if cause == "unexplained" else f" Without it, PSNR would be over {floor} dB."
        title = "Sharpening" if cause == "blur" and self.budget.model.blur < 0 else TITLES[cause]
        text = f"{title}, {percent(share)}: {what}.{score} {advice}."
        return Finding(cause, float(share), psnr, text)

    def _shift(self) -> tuple[str, str]:
        ways = ("up", "down"), ("left", "right")
        steps = [
            f"{abs(step):.2f} pixels {way[step > 0]}"
            for step, way in zip(self.budget.model.shift, ways, strict=True)
            if abs(step) >= 0.005
        ]
        return f"the test lies {' and '.join(steps)}", "Align the cubes before you compare them"

    def _blur(self) -> tuple[str, str]:
        sigma = self.budget.model.blur
        if sigma < 0:
            what = f"the test is sharper, as by an unsharp mask of σ = {-sigma:.2f} pixels"
            return what, "Check the reference's focus, and any sharpening of the test"
        what = f"the test is softer, as by a Gaussian of σ = {sigma:.2f} pixels"
        return what, "Check the focus, and any resampling or smoothing"

    def _wavelength_shift(self) -> tuple[str, str]:
        shift = self.budget.model.wavelength_shift
        unit, ways = "nm", ("toward shorter wavelengths", "toward longer wavelengths")
        if self.wavelengths is None:
            unit, ways = "bands", ("earlier", "later")
        what = f"the test's spectral features lie {abs(shift):.2f} {unit} {ways[shift > 0]}"
        return what, "Check the wavelength calibration, then resample"

    def _gain(self) -> tuple[str, str]:
        gain, offset = np.asarray(self.budget.model.gain), np.asarray(self.budget.model.offset)
        gains, offsets = _span(gain, ".3f"), _span(100 * offset.round(4) + 0, ".2f")
        what = f"the test's bands are {gains} times the reference's"
        if abs(offset).max() >= 0.0005:
            what += f", plus {offsets}% of the range"
        return what, "Check the exposure, the lighting, and the white and dark references"

    def _stripes(self) -> tuple[str, str]:
        variances = self.budget.stripes
        ways = [
            f"by {self._amount(math.sqrt(variance))} from {line} to {line}"
            for variance, line in zip(variances, ("column", "row"), strict=True)
            if variance >= max(variances) / 10
        ]
        what = f"whole lines are off, {' and '.join(ways)}"
        return what, "Correct both cubes with white and dark references, or destripe them"

    def _noise(self) -> tuple[str, str]:
        noise = self.budget.noise
        what = f"neighboring pixels err independently, by {self._amount(math.sqrt(noise.mean()))}"
        if noise.max() > 4 * np.median(noise):
            what += f", most in {self._band(int(noise.argmax()))}"
        if (own := math.sqrt(np.mean(self.own_noise**2))) < math.sqrt(noise.mean()) / 2:
            what += f"; calm parts of the reference have σ = {own * self.data_range:.3g}"
        return what, "Expose longer, average frames, or keep more bits"

    def _unexplained(self, share: float) -> tuple[str, str]:
        what = "no cause that could be tested fits this part"
        if (lost := self.budget.parts["lost"] / share) > 0.25:
            what += f"; {percent(lost)} of it is fine detail or noise that only the reference has"
        if self.budget.concentration < 0.05 and share > 0.5:
            what += f"; half of it lies in {percent(self.budget.concentration)} of the pixels"
        advice = "Look at the residual: compression, filters and changes in the scene end up there"
        return what, advice

    def _defects(self) -> Iterator[Finding]:
        budget, test = self.budget, self.sample.test
        if count := int(budget.defects.stuck.sum()):
            y, x = self.sample.position(*np.nonzero(budget.defects.stuck))[0]
            what = f"the pixel at y = {y}, x = {x} holds one wrong value in every band"
            if count > 1:
                what = f"{count} pixels hold a wrong value in every band, first at y = {y}, x = {x}"
            advice = "Mask them, or declare their value as no-data"
            yield self._finding("stuck", budget.parts["stuck"], what, advice)
        for end, voxels in budget.defects.clipped.items():
            share = percent(voxels.sum() / np.count_nonzero(~np.isnan(test)))
            levels = _span(test[voxels] * self.data_range, ".5g")
            way = "higher" if end == "high" else "lower"
            what = f"{share} of the test's values stop at {levels}, where they should go {way}"
            advice = "Expose less" if end == "high" else "Check the dark reference"
            yield self._finding("clipping", budget.parts[end], what, f"{advice}, or do not clip")
        if worse := budget.worse_bands:
            names = [self._band(band) for band in worse][:_MAX_LISTED]
            names += [f"{len(worse) - len(names)} more"] * (len(worse) > len(names))
            what = f"the error is far larger in {_listed(names)} than in the neighboring bands"
            advice = "This share is part of the others. Mark such bands as bad, or leave them out"
            yield self._finding("bands", sum(worse.values()), what, advice)

    def _band(self, index: int) -> str:
        band = self.sample.bands[index]
        place = "" if self.wavelengths is None else f" ({self.wavelengths[band]:g} nm)"
        return f"band {band}{place}"

    def _amount(self, deviation: float) -> str:
        return f"σ = {deviation * self.data_range:.3g} ({100 * deviation:.2g}% of the range)"


def describe_visibility(seen: Visibility, rgb: bool) -> str:
    light = "" if rgb else ", under D65"
    limit = f"a just noticeable difference (CIE76 ΔE of {THRESHOLD:g}{light})"
    if not seen.share:
        return f"To the eye: no pixel's color differs by more than {limit}."
    where = "They are spread over the image"
    if seen.area_share > 2 / 9:
        where = f"The {seen.area} of the image has {percent(seen.area_share)} of them"
    y, x = seen.position
    return (
        f"To the eye: {percent(seen.share)} of the pixels differ in color by more than {limit}. "
        f"{where}, and the largest difference is {seen.largest:.1f} at y = {y}, x = {x}."
    )


def describe_unknown(unknown: dict[str, str]) -> Iterator[str]:
    for reason in dict.fromkeys(unknown.values()):
        causes = [cause.replace("_", " ") for cause in unknown if unknown[cause] == reason]
        yield f"Unknown: {_listed(causes)}, as {reason}."


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _span(values: Array, style: str) -> str:
    return " to ".join(dict.fromkeys(format(end, style) for end in (values.min(), values.max())))
