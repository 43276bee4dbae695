"""Dividing the squared error among causes. Variances are in units of the squared range."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_cqm.inspection.diagnosis._kernels import band_sums
from napari_cqm.inspection.diagnosis.defects import Defects, find_defects, worse_bands
from napari_cqm.inspection.diagnosis.model import STAGES, DegradationModel
from napari_cqm.inspection.diagnosis.residual import noise_variances, stripe_variance
from napari_cqm.inspection.diagnosis.sample import Sample, band_energies, mean_square
from napari_cqm.progress import current_monitor
from napari_cqm.sources import Array

#: The keys of `Diagnosis.shares`, and the finer causes that count toward each.
SHARES = {
    "shift": ("band_shift", "keystone", "affine"),
    "blur": (),
    "wavelength_shift": ("smile",),
    "gain": ("uneven_light", "tone_curve", "uneven_offset"),
    "stripes": (),
    "noise": (),
    "unexplained": (),
}
# A cause with a smaller share, and a slight size, is a side effect of another.
_SIDE_EFFECT = 0.02
# A cause that is smaller than this fraction of the unexplained part fits it by chance.
_BESIDE_UNEXPLAINED = 0.05
# A cause of the whole image lowers the error in at least this fraction of the pixels it changes.
_MIN_IMPROVED = 0.4
# With fewer pixels, some band stands out by chance.
_MIN_PIXELS = 8


@dataclass(frozen=True)
class Budget:
    model: DegradationModel
    #: The mean squared error of the whole sample.
    error: float
    #: The share of each of the model's causes, each kind of defect, "stripes", "noise", "lost"
    #: (fine detail or noise that only the reference has) and "unexplained". They sum to 1.
    parts: dict[str, float]
    #: For each of the model's causes, the share of the error that would be left without it.
    left: dict[str, float]
    #: The variance of the stripes down the columns and along the rows, and of each band's noise.
    stripes: tuple[float, float]
    noise: Array
    defects: Defects
    #: The share of each band that is far worse than its neighbors, by its index in the sample.
    worse_bands: dict[int, float]
    #: The model's prediction, the same without its blur, and the residual with NaN at defects.
    predicted: Array
    unblurred: Array
    residual: Array
    #: The fraction of the gains' effect that lies in `worse_bands`, and in the bands' means.
    gain_in_worse_bands: float
    gain_in_means: float

    @property
    def shares(self) -> dict[str, float]:
        shares = dict.fromkeys(SHARES, 0.0)
        for part, share in self.parts.items():
            shares[share_key(part)] += share
        return shares


class _Effect(NamedTuple):
    #: Its sum of squares in each band.
    energies: Array
    #: The error's sum of squares without it, and the part of its own that lies in the bands' means.
    left: float
    in_means: float
    #: How much it lowers each pixel's squared error.
    gained: Array


def share_key(cause: str) -> str:
    """The key of `SHARES` that a cause counts toward."""
    return next((key for key, finer in SHARES.items() if cause in (key, *finer)), "unexplained")


def make_budget(sample: Sample, model: DegradationModel) -> Budget:
    """The budget under the model, less the causes that do not hold on the whole sample."""
    # Each stage's input, and the causes that made it. Dropping a late cause repeats little work.
    inputs = [sample.reference]
    while isinstance(outcome := _budget_or_weak_cause(sample, model, inputs), str):
        model = model.without(outcome)
        del inputs[_stage_of(outcome) + 1 :]
    return outcome


def _stage_of(cause: str) -> int:
    return next(index for index, causes in enumerate(STAGES) if cause in causes)


def _budget_or_weak_cause(
    sample: Sample, model: DegradationModel, inputs: list[Array]
) -> Budget | str:
    pixels = sample.pixels
    for apply in model.stages[len(inputs) - 1 :]:
        inputs.append(apply(inputs[-1], pixels))
    predicted = unblurred = inputs[-1]
    error, residual = sample.test - sample.reference, sample.test - predicted
    whole = mean_square(error)
    model.blank_border(residual)
    # From here on, NaN in the residual and the error marks what is left out.
    ignored = np.isnan(residual) | np.isnan(error)
    counted = ignored.size - np.count_nonzero(ignored)
    if not counted and model.causes:
        return model.causes[0]
    error[ignored] = np.nan
    by_band = band_energies(error)
    total = by_band.sum() or 1.0
    test = sample.test if counted == ignored.size else np.where(ignored, np.nan, sample.test)
    defects = find_defects(test, predicted, sample.reference)
    del test
    parts = {
        kind: band_energies(error[mask][None])[0] / total for kind, mask in defects.masks.items()
    }
    ignored |= defects.voxels
    residual[ignored] = np.nan
    rest = band_energies(residual).sum() / total

    effects, left, in_means = {}, {}, 0.0
    # The cheap causes come first, as finding a weak one starts the work again.
    for cause in sorted(model.causes, key=_stage_of, reverse=True):
        current_monitor().check()
        stage = _stage_of(cause)
        simpler = model.without(cause)(inputs[stage], pixels, stage)
        unblurred = simpler if cause == "blur" else unblurred
        effect = _effect(predicted, simpler, residual, error)
        effects[cause], left[cause] = effect.energies / total, effect.left / total
        in_means = effect.in_means / total if cause == "gain" else in_means
        gained = effect.gained
        improved = np.count_nonzero(gained > 0) >= _MIN_IMPROVED * np.count_nonzero(gained)
        slight = effects[cause].sum() < _SIDE_EFFECT and _is_slight(model, cause)
        if gained.sum(dtype=float) <= 0 or not improved or slight:
            return cause
    sizes = {cause: effect.sum() for cause, effect in effects.items()}
    explained = max(1 - rest - sum(parts.values()), 0)

    worse = [b for b, own in enumerate(by_band) if own > 2 * by_band[max(b - 2, 0) : b + 3].min()]
    if counted < _MIN_PIXELS * len(error):
        worse = []
    if worse:
        # A dead band is fitted by a gain of 0, so bands are also judged before their gains.
        views = residual, np.where(ignored, 0, sample.test - inputs[-2])
        found = set.union(*(worse_bands(band_energies(view) / total) for view in views))
        worse = sorted(found.intersection(worse))
    stripes = stripe_variance(residual, predicted, 2), stripe_variance(residual, predicted, 3)
    noise, lost = noise_variances(residual, predicted)
    usable = ignored.size - np.count_nonzero(ignored)
    for name, variance in ("stripes", sum(stripes)), ("noise", noise.mean()), ("lost", lost):
        parts[name] = min(variance * usable / total, rest)
        rest -= parts[name]
    for cause, size in sizes.items():
        if size < _BESIDE_UNEXPLAINED * (rest + parts["lost"]):
            return cause
    parts |= {cause: explained * size / sum(sizes.values()) for cause, size in sizes.items()}
    parts["unexplained"] = rest if sum(parts.values()) + rest else float(whole > 0)
    summed = sum(parts.values()) or 1
    return Budget(
        model,
        whole,
        {part: float(share / summed) for part, share in parts.items()},
        left,
        stripes,
        noise,
        defects,
        {band: float(by_band[band] / total) for band in worse},
        predicted,
        unblurred,
        residual,
        float(effects["gain"][worse].sum() / sizes["gain"]) if "gain" in effects else 0.0,
        float(in_means / sizes.get("gain", 1)),
    )


def _effect(predicted: Array, simpler: Array, residual: Array, error: Array) -> _Effect:
    """What a cause adds to the prediction, where the residual is not NaN."""
    energies, left, in_means = np.zeros(len(error)), 0.0, 0.0
    gained = np.zeros_like(residual[0])
    # Band by band, the work stays in the processor's cache.
    for band, errors in enumerate(residual):
        effect, ignored = predicted[band] - simpler[band], np.isnan(errors)
        effect[ignored | np.isnan(effect)] = 0
        energies[band] = band_energies(effect[None])[0]
        left += band_energies((error[band] - effect)[None])[0]
        in_means += band_sums(effect[None])[0][0] ** 2 / max(np.count_nonzero(~ignored), 1)
        effect *= effect + 2 * errors
        effect[ignored] = 0
        gained += effect
    return _Effect(energies, float(left), float(in_means), gained)


def _is_slight(model: DegradationModel, cause: str) -> bool:
    if cause == "shift":
        return max(map(abs, model.shift)) < 0.03
    if cause == "blur":
        return abs(model.blur) < 0.4
    if cause == "wavelength_shift":
        return bool(abs(model.wavelength_shift) < 0.03 * np.median(abs(np.diff(model.positions))))
    if cause == "gain":
        gain, offset = np.asarray(model.gain), np.asarray(model.offset)
        return bool(abs(gain - 1).max() < 0.005 and abs(offset).max() < 0.001)
    return False
