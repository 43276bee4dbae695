"""Dividing the squared error among causes. Variances are in units of the squared range."""

from dataclasses import dataclass

import numpy as np

from napari_cqm.inspection.diagnosis.defects import Defects, find_defects, worse_bands
from napari_cqm.inspection.diagnosis.model import STAGES, DegradationModel
from napari_cqm.inspection.diagnosis.residual import noise_variances, stripe_variance
from napari_cqm.inspection.diagnosis.sample import Sample, mean_square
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
    ignored = np.isnan(residual) | np.isnan(error)
    counted = ignored.size - np.count_nonzero(ignored)
    if not counted and model.causes:
        return model.causes[0]
    error[ignored] = 0
    by_band = _band_sums(error)
    total = by_band.sum() or 1.0
    defects = find_defects(np.where(ignored, np.nan, sample.test), predicted, sample.reference)
    parts = {kind: _band_sums(error[mask][None])[0] / total for kind, mask in defects.masks.items()}
    ignored |= defects.voxels
    residual[ignored] = 0
    rest, squares = _band_sums(residual).sum() / total, _pixel_sums(residual)

    effects, left, in_means = {}, {}, 0.0
    # The cheap causes come first, as finding a weak one starts the work again.
    for cause in sorted(model.causes, key=_stage_of, reverse=True):
        current_monitor().check()
        stage = _stage_of(cause)
        simpler = model.without(cause)(inputs[stage], pixels, stage)
        unblurred = simpler if cause == "blur" else unblurred
        effect = predicted - simpler
        effect[ignored | np.isnan(effect)] = 0
        effects[cause] = _band_sums(effect) / total
        if cause == "gain":
            counts = np.maximum(np.count_nonzero(~ignored, axis=(1, 2, 3)), 1)
            in_means = np.sum(effect.sum(axis=(1, 2, 3), dtype=float) ** 2 / counts) / total
        left[cause] = _band_sums(error - effect).sum() / total
        effect += residual
        gained = _pixel_sums(effect) - squares
        improved = np.count_nonzero(gained > 0) >= _MIN_IMPROVED * np.count_nonzero(gained)
        slight = effects[cause].sum() < _SIDE_EFFECT and _is_slight(model, cause)
        if gained.sum(dtype=float) <= 0 or not improved or slight:
            return cause
    sizes = {cause: effect.sum() for cause, effect in effects.items()}
    explained = max(1 - rest - sum(parts.values()), 0)

    # A dead band is fitted by a gain of 0, so bands are also judged before their gains.
    views = residual, np.where(ignored, 0, sample.test - inputs[-2])
    worse = sorted(set.union(*(worse_bands(_band_sums(view) / total) for view in views)))
    worse = [
        band for band in worse if by_band[band] > 2 * by_band[max(band - 2, 0) : band + 3].min()
    ]
    if counted < _MIN_PIXELS * len(error):
        worse = []
    residual[ignored] = np.nan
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


def _band_sums(values: Array) -> Array:
    """Each band's sum of squares."""
    return np.array([np.square(band).sum() for band in values], float)


def _pixel_sums(values: Array) -> Array:
    """Each pixel's sum of squares."""
    return np.asarray(np.einsum("b...,b...->...", values, values))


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
