"""The numbers and words for a patch's change, and for the limits of a search."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_cqm.color import srgb
from napari_cqm.color.differences import Formula
from napari_cqm.color.spaces import xyz_to_lab
from napari_cqm.color.spectra import Tristimulus, covers_visible
from napari_cqm.inspection.changes.captures import Captures, Exclusion, Features
from napari_cqm.inspection.changes.model import THRESHOLD
from napari_cqm.inspection.changes.result import Change
from napari_cqm.inspection.changes.search import MOVED, Search, label_areas
from napari_cqm.inspection.places import Area
from napari_cqm.sources import Array
from napari_cqm.text import count_of, list_of, percent
from napari_cqm.tiling.maps import pixelwise, strips

# A part of a color change is named if it is this fraction of the largest part.
_WORTH_NAMING = 0.4
# An a* or b* within this of 0 has no hue to lose.
_NEUTRAL = 4
# A change that is this near to one factor in all bands looks like light.
_LIKE_LIGHT = 0.15
# A change of a pixel or two is outlined with up to this many.
_SPECK = 25
# A pair is mostly different if this fraction of it differs by this fraction of its brightness.
_MUCH, _PLAINLY = 0.3, 0.02
# Or if the color of the fitted light has this standard deviation across the image.
_MOST_TINT = 0.008
# Patches on this fraction of the lit area could be the unchanged rest of a wider change.
_WIDE = 0.06
# A change of light up to this size is too usual to suggest one.
_USUAL_LIGHT = 0.08
# A drift of the wavelengths is named from this many nm.
_NAMED_DRIFT = 0.5
# A disc 12 pixels across keeps this much of its change at the coarser scale.
_SMOOTHED_DISC = 0.86
_REASONS = {
    Exclusion.BORDER: "the border",
    Exclusion.MISSING: "saturated or missing values",
    Exclusion.GLINT: "glints",
    Exclusion.MASKED: "outside the mask",
}


@dataclass(frozen=True)
class Colors:
    """Turns a pair's linear spectra into CIELAB."""

    #: (3, band), to XYZ.
    matrix: Array
    white: Array

    @classmethod
    def of(cls, captures: Captures) -> "Colors | None":
        pair, used = captures.pair, captures.used_bands
        if pair.rgb:
            return cls(srgb.srgb_to_xyz(np.eye(3)).T, srgb.srgb_white()) if used.all() else None
        if pair.wavelengths is None or not covers_visible(pair.wavelengths, used):
            return None
        tristimulus = Tristimulus.of(pair.wavelengths, good_bands=used)
        return cls(tristimulus.matrix, tristimulus.white)

    def lab(self, spectra: Array) -> Array:
        """(pixel, 3) colors of (band, pixel) spectra."""
        seen = self.matrix.any(axis=0)
        return xyz_to_lab((self.matrix[:, seen] @ spectra[seen]).T, self.white)


def describe_change(
    captures: Captures,
    colors: Colors | None,
    area: Area,
    spectra: Array,
    strength: float,
    marks: Array,
) -> Change:
    """`spectra` are the linear means, and `marks` the area's pixels of `Search.changed`."""
    pair, detected = captures.pair, bool(marks.any())
    stored = (srgb.encode(spectra) if pair.rgb else spectra) * pair.data_range
    known = np.flatnonzero(np.isfinite(spectra).all(axis=0))
    if not len(known):
        return Change(math.nan, False, stored[0], stored[1], math.nan, description="not examined")
    if pair.wavelengths is not None:
        known = known[np.argsort(pair.wavelengths[known], kind="stable")]
    before, after = spectra[:, known]
    difference = after - before
    relative = float(np.linalg.norm(difference) / (np.linalg.norm(before) + 1e-12))
    peaks = _peaks(np.abs(difference))
    bands = tuple(known[peaks].tolist())
    nm = () if pair.wavelengths is None else tuple(pair.wavelengths[known[peaks]].tolist())
    where = f"at {nm[0]:.0f} nm" if nm else f"in band {bands[0]}"
    words = "brighter" if difference[peaks[0]] > 0 else "darker"
    words += f", most {where}" * (len(known) > 1)
    change = Change(strength, detected, stored[0], stored[1], relative, bands, nm)
    if colors is not None and np.isfinite(lab := colors.lab(spectra.T)).all():
        delta_e = float(Formula("ciede2000")(lab[:1], lab[1:])[0])
        lightness, a, b = (lab[1] - lab[0]).tolist()
        chroma = float(np.diff(np.hypot(lab[:, 1], lab[:, 2]))[0])
        change = change._replace(
            delta_e=delta_e, delta_l=lightness, delta_a=a, delta_b=b, delta_c=chroma
        )
        # The same change at every wavelength would show this much.
        even = colors.lab(spectra[:1].T + np.sqrt(np.mean(difference**2)))
        hidden = not pair.rgb and delta_e < min(0.25 * Formula("ciede2000")(lab[:1], even)[0], 1)
        words = f"alike in color but {words}" if hidden else _color_words(*lab)
    if not detected:
        return change._replace(description="no clear change")
    return change._replace(description=words, doubt=_doubt(before, after, area, marks))


def _peaks(sizes: Array) -> list[int]:
    """Up to three places of large values, each with a valley between it and the larger ones."""
    from scipy.signal import find_peaks

    places, _ = find_peaks(np.pad(sizes, 1), sizes.max() / 2, prominence=sizes.max() / 4)
    return sorted((places - 1).tolist(), key=lambda place: -sizes[place])[:3] or [0]


def _color_words(before: Array, after: Array) -> str:
    steps, middle = after - before, (before + after) / 2
    words = ["lighter" if steps[0] > 0 else "darker"]
    for axis, (plus, minus) in ((1, ("red", "green")), (2, ("yellow", "blue"))):
        toward, away = (plus, minus) if steps[axis] > 0 else (minus, plus)
        fading = abs(before[axis]) > _NEUTRAL and middle[axis] * steps[axis] < 0
        words.append(f"less {away}" if fading else f"more {toward}")
    # The eye is less sensitive to a change in a strong color, as ΔE00 has it.
    sizes = np.abs(steps) / [1, *[1 + 0.03 * np.hypot(*middle[1:])] * 2]
    *most, last = (
        word for word, n in zip(words, sizes, strict=True) if n >= _WORTH_NAMING * max(sizes)
    )
    return f"{', '.join(most)} and {last}" if most else last


def _doubt(before: Array, after: Array, area: Area, marks: Array) -> str:
    size = len(marks)
    (short, long), (dim, bright) = sorted(area.plane.shape), sorted((before.sum(), after.sum()))
    if np.count_nonzero(marks == MOVED) > 0.5 * np.count_nonzero(marks):
        return "It looks like detail that has shifted, as when a surface bends."
    if size <= _SPECK:
        return "It is so small that it could be dust, a glint or a faulty pixel."
    if long > max(60, 10 * short, size / 6):
        return "It runs along a row or column, as a fault of the sensor would."
    if dim <= 0.03 * bright:
        return "One capture is nearly blank there, as if its values were missing."
    if len(before) < 3:
        return ""
    difference = after - before
    tolerance = _LIKE_LIGHT * min(float(np.linalg.norm(each)) for each in (difference, after / 3))
    if np.linalg.norm(difference - before * (before @ difference) / (before @ before)) < tolerance:
        return "All its bands changed by one factor, so it could be a shadow or uneven light."
    is_white = np.linalg.norm(difference - difference.mean()) < tolerance
    if is_white and size < 4 * _SPECK and bright > 1.2 * dim:
        return "It is small and differs by white light alone, so it could be a glint."
    return ""


def smallest_change(found: Search, colors: Colors | None) -> tuple[Array, Array]:
    """The least lightening that reaches the threshold: its (median, 90%) as a fraction and in ΔE00.

    Of all changes, one of brightness alone is the most like noise and light.
    """
    at, noise = found.grid[-1], found.model.noise[-1]
    level = np.maximum(at.reference, 0)
    # Black has no brightness to take a fraction of.
    probe = level + 0.1 * level.mean(axis=1, keepdims=True)
    reached = _SMOOTHED_DISC * noise.strength(at, probe * noise.gain[:, None])
    fractions = THRESHOLD / np.maximum(reached, 1e-3)
    delta_e = np.full(1, np.nan)
    if colors is not None:
        grouped = np.stack([colors.matrix[:, g].sum(axis=1) for g in found.captures.groups], axis=1)
        lab = Colors(grouped, colors.white).lab
        delta_e = Formula("ciede2000")(lab(level), lab(level + fractions * probe))
    return np.quantile(fractions, (0.5, 0.9)), np.quantile(delta_e, (0.5, 0.9))


def why_mostly_different(found: Search) -> str | None:
    """The sign that a change has been fitted as noise or as light, if there is one."""
    light, (fine, coarse) = found.model.light, found.grid
    smooth = light.residual(coarse)
    size, rough, level = (
        np.linalg.norm(each, axis=0)
        for each in (smooth, light.residual(fine) - smooth, coarse.test)
    )
    lit = _lit_pixels(coarse)
    # Smoothing takes noise away, but not a wide change.
    differs = (size > _PLAINLY * level) & (size > 2.5 * np.median(rough[lit]))
    contrast = np.linalg.norm(coarse.test - coarse.test.mean(axis=1, keepdims=True), axis=0)
    # Unrelated fine detail is as rough as noise, but leaves none of the contrast explained.
    if np.median(size[lit] / np.maximum(contrast[lit], 1e-12)) > 0.7:
        differs = size > _PLAINLY * level
    if (fraction := float(differs[lit].mean())) > _MUCH:
        return f"by more than noise and light on {percent(fraction)} of the lit area"
    ours, theirs = (
        np.maximum(each.mean(axis=1), 1e-12) for each in (coarse.reference, coarse.test)
    )
    gains = light.gain_at(coarse.y[0, lit], coarse.x[0, lit]) * (ours / theirs)[:, None]
    common = np.average(gains, axis=0, weights=ours)
    if ours.max() > 1e-12 and not 0.5 < np.median(common) < 2:
        return "in contrast, by more than a change of light would explain"
    tint = np.average(np.var(gains - common, axis=1), weights=ours) ** 0.5
    if tint > _MOST_TINT:
        return "in color from one part of the image to another, which light seldom does"
    marked, rest, _ = _rival_lights(found)
    # A slight change can undo a slight change of light by chance.
    if 2 * marked + _USUAL_LIGHT / 2 < rest:
        return "less in the marked areas than in the rest"
    return None


def could_be_reversed(found: Search) -> bool:
    """Whether the light changed so much that it could hide a change of all but the patches."""
    marked, rest, between = _rival_lights(found)
    return rest > max(min(marked, between), _USUAL_LIGHT)


def _rival_lights(found: Search) -> list[float]:
    """The size of the change of light in wide patches, in the rest, and between the two."""
    at, lit = found.grid[-1], _lit_pixels(found.grid[-1])
    y, x = ((np.vstack([at.y, at.x]).T + 1) * found.changed.shape / 2).astype(int).T
    marked = found.changed[y, x] > 0
    if not _WIDE < marked[lit].mean() < 1:
        return [0, 0, 0]
    ours, theirs = (
        np.maximum([each[:, lit & part].mean(axis=1) for part in (marked, ~marked)], 1e-12)
        for each in (at.reference, at.test)
    )
    logs, weights = np.log(theirs / ours), ours.sum(axis=0) / ours.sum()
    logs = np.vstack([logs, logs[0] - logs[1]])
    # A lamp changes its brightness more readily than its color.
    brightness = logs @ weights
    color = np.sqrt((logs - brightness[:, None]) ** 2 @ weights)
    return list(map(float, np.hypot(brightness, 3 * color)))


def _lit_pixels(at: Features) -> Array:
    level = np.linalg.norm(at.test, axis=0)
    return np.asarray(level >= 0.15 * np.quantile(level, 0.95))


def focus_difference(found: Search) -> float:
    """The σ² in pixels of the test's extra blur. It is negative if the reference has more."""
    (fine, coarse), model = found.grid, found.model
    ours = np.mean(fine.reference - coarse.reference, axis=0)
    theirs = np.mean(fine.test - coarse.test, axis=0)
    # Where they share no detail, the fitted blur only smooths the reference's noise.
    if ours @ theirs <= 0.5 * np.linalg.norm(ours) * np.linalg.norm(theirs):
        return 0
    return 2 * float(np.median(model.light.optics[:, 2] / np.maximum(model.noise[0].gain, 1e-6)))


def why_poor_stable(found: Search) -> str | None:
    """The reason that the stable areas say little of the light elsewhere, if there is one."""
    if found.model.light.degree == 0:
        return "are too close together to show uneven light, which would pass for a change"
    if found.fitted_level < 0.25 * found.grid[-1].reference.mean():
        return "are much darker than the scene, so the light and each change's size are uncertain"
    return None


def light_by_band(found: Search) -> Array:
    """The test's mean level over the reference's, as the fitted light has it."""
    captures = found.captures
    by_band = np.where(captures.used_bands, _light_by_group(found)[captures.group_of], np.nan)
    return np.asarray(by_band * captures.band_gains)


def _light_by_group(found: Search) -> Array:
    at, light = found.grid[-1], found.model.light
    ours = at.reference.mean(axis=1)
    theirs = np.mean(light.gain_at(at.y[0], at.x[0]) * at.reference, axis=1) + light.offset
    return np.asarray(np.divide(theirs, ours, out=np.full_like(ours, np.nan), where=ours > 0))


def describe_sensitivity(fractions: Array, delta_e: Array) -> str:
    half, most = (
        f"{100 * fraction:.2g}% in brightness" if np.isnan(color) else f"{color:.2g} ΔE00"
        for fraction, color in zip(np.minimum(fractions, 0.99), delta_e, strict=True)
    )
    if fractions[0] >= 0.99:
        return "The captures are so noisy or so unlike that hardly any change would have been seen."
    rest = f", and one of {most} on nine tenths" if fractions[1] < 0.99 else ""
    return (
        f"In a patch 12 pixels across, a change of {half} would have been seen on half of the "
        f"examined area{rest}."
    )


def describe_light(found: Search, *, stable: bool, masked: bool) -> str:
    at, light = found.grid[-1], found.model.light
    weights = np.maximum(at.reference.mean(axis=1), 1e-12)
    gains = light.gain_at(at.y[0], at.x[0])
    ratios = np.nan_to_num(_light_by_group(found), nan=1)
    overall = max(float(np.average(ratios, weights=weights)), 1e-6)
    step = overall - 1
    if abs(step) > 0.5:
        parts = [f"{overall:.3g} times as bright"]
    elif abs(step) >= 0.0005:
        parts = [f"{abs(step):.1%} {'brighter' if step > 0 else 'darker'}"]
    else:
        parts = ["as bright overall"]
    spreads = {
        "from band to band": np.ptp(ratios[weights >= 0.2 * weights.mean()]),
        "across the image": np.ptp(np.average(gains, axis=0, weights=weights)),
    }
    varying = [f"{n / overall:.0%} {how}" for how, n in spreads.items() if n > 0.01 * overall]
    parts += [f"varying by {' and '.join(varying)}"] if varying else []
    if abs(black := light.offset.sum() / weights.sum() / overall) > 0.02:
        parts.append(
            f"with black {'raised' if black > 0 else 'lowered'} by {abs(black):.0%} of the mean"
        )
    if abs(light.drift) >= _NAMED_DRIFT and found.captures.pair.wavelengths is not None:
        parts.append(f"with the wavelengths off by about {abs(light.drift):.1f} nm")
    if not stable:
        whole = "most of what is in the mask" if masked else "most or all of the object"
        return (
            f"Taken for a change of light: {', '.join(parts)}. A change of {whole} would "
            "look the same, unless an unchanged area is marked as stable."
        )
    limit = " They can show a tilt of the light, but not a falloff." if light.degree == 1 else ""
    return f"The stable areas show a change of light: {', '.join(parts)}.{limit}"


def unexamined_fractions(status: Array) -> dict[str, float]:
    counts = sum(
        np.bincount(part.ravel(), minlength=len(Exclusion)) for _, (part,) in strips(status)
    )
    return {each.name.lower(): float(np.asarray(counts)[each] / status.size) for each in _REASONS}


def describe_unexamined(found: Search, fractions: dict[str, float], good_bands: Array) -> str:
    def parts() -> Iterator[str]:
        for reason, words in _REASONS.items():
            if not (fraction := fractions[reason.name.lower()]):
                continue
            where = ""
            if reason in (Exclusion.MISSING, Exclusion.GLINT):
                areas = label_areas(pixelwise(partial(np.equal, reason.value), found.status))
                top, left, bottom, right = areas.boxes[areas.sizes.argmax()]
                where = f" in {len(areas.sizes)} places, the largest" * (len(areas.sizes) > 1)
                where += f" around row {(top + bottom) // 2}, column {(left + right) // 2}"
            yield f"{words} ({percent(fraction)} of the image{where and ','}{where})"
        if len(lost := np.flatnonzero(~found.captures.used_bands & good_bands)):
            yield f"{count_of(len(lost), 'band')} with too few valid values ({list_of(lost)})"

    return f"Not examined: {'; '.join(parts())}."
