"""Sharing out the squared error. All variances are in units of the squared range."""

from dataclasses import dataclass

import numpy as np

from napari_cqm.inspection.diagnosis.defects import Defects, find_defects, worse_bands
from napari_cqm.inspection.diagnosis.model import DegradationModel, blank_border
from napari_cqm.inspection.diagnosis.residual import noise_variances, stripe_variance
from napari_cqm.inspection.diagnosis.sample import Sample, mean_square
from napari_cqm.progress import current_monitor
from napari_cqm.sources import Array

CAUSES = "shift", "blur", "wavelength_shift", "gain", "stripes", "noise", "unexplained"
# A cause that is both this small a share and slight in size is a side effect of another.
_SIDE_EFFECT = 0.02
# With fewer pixels, some band stands out by chance.
_MIN_PIXELS = 8
# One that is this small beside the unexplained part only happens to fit some of it.
_BESIDE_UNEXPLAINED = 0.05


@dataclass(frozen=True)
class Budget:
    model: DegradationModel
    #: The mean squared error of the whole sample.
    error: float
    #: The share of each of `CAUSES`.
    shares: dict[str, float]
    #: The shares of "stuck", "low", "high" and "lost", which are parts of the unexplained one.
    parts: dict[str, float]
    #: For each cause and part, the share of the error that would be left without it.
    left: dict[str, float]
    #: The variance of the stripes down the columns and along the rows, and of each band's noise.
    stripes: tuple[float, float]
    noise: Array
    defects: Defects
    #: The share of each band that is far worse than its neighbors, by its index in the sample.
    worse_bands: dict[int, float]
    #: The smallest share of the pixels that holds half of what the model and defects leave.
    concentration: float


def make_budget(sample: Sample, model: DegradationModel) -> Budget:
    """The budget under the model, less the causes that do not hold beyond its patches."""
    while isinstance(outcome := _budget_or_doubt(sample, model), str):
        model = model.without(outcome)
    return outcome


def _budget_or_doubt(sample: Sample, model: DegradationModel) -> Budget | str:
    """The budget, or else a cause that the model is better without."""
    warp = model.warp(sample.reference)
    unscaled = model.shift_spectra(warp)
    predicted = model.apply_gain(unscaled)
    error, residual = sample.test - sample.reference, sample.test - predicted
    whole = mean_square(error)
    blank_border(residual, model)
    ignored = np.isnan(residual) | np.isnan(error)
    counted = ignored.size - np.count_nonzero(ignored)
    if not counted and model.causes:
        return model.causes[0]
    error[ignored] = 0
    by_band = _energies(error)
    total = by_band.sum() or 1.0
    defects = find_defects(np.where(ignored, np.nan, sample.test), predicted)
    places = {"stuck": np.broadcast_to(defects.stuck, error.shape), **defects.clipped}
    parts = {name: _energies(error[place][None])[0] / total for name, place in places.items()}
    ignored |= defects.voxels
    residual[ignored] = 0
    rest = _energies(residual).sum() / total

    sizes, left = {}, {}
    for cause in model.causes:
        current_monitor().check()
        simpler = model.without(cause)
        start = simpler.warp(sample.reference) if cause in ("shift", "blur") else warp
        effect = predicted - simpler.apply_gain(simpler.shift_spectra(start))
        effect[ignored | np.isnan(effect)] = 0
        sizes[cause], left[cause] = (_energies(v).sum() / total for v in (effect, error - effect))
        if _energies(residual + effect).sum() / total <= rest:
            return cause
        if sizes[cause] < _SIDE_EFFECT and _is_slight(model, cause):
            return cause
    explained = max(1 - rest - sum(parts.values()), 0)
    shares = dict.fromkeys(CAUSES, 0.0)
    shares |= {cause: explained * size / sum(sizes.values()) for cause, size in sizes.items()}

    # A dead band is fitted by a gain of 0, so bands are also judged before their gains.
    views = residual, np.where(ignored, 0, sample.test - unscaled)
    worse = sorted(set.union(*(worse_bands(_energies(view) / total) for view in views)))
    if counted < _MIN_PIXELS * len(error):
        worse = []
    concentration = _concentration(np.square(residual).sum(axis=0)[~ignored.all(axis=0)])
    residual[ignored] = np.nan
    stripes = stripe_variance(residual, 2), stripe_variance(residual, 3)
    noise, lost = noise_variances(residual, predicted)
    sound = ignored.size - np.count_nonzero(ignored)
    for name, variance in ("stripes", sum(stripes)), ("noise", noise.mean()), ("lost", lost):
        share = min(variance * sound / total, rest)
        (shares if name in shares else parts)[name] = share
        rest -= share
    for cause, size in sizes.items():
        if size < _BESIDE_UNEXPLAINED * (rest + parts["lost"]):
            return cause
    shares["unexplained"] = rest + sum(parts.values())
    summed = sum(shares.values())
    shares = {cause: float(share / (summed or 1)) for cause, share in shares.items()}
    if whole and not summed:
        shares["unexplained"] = 1.0
    left = {name: 1 - share for name, share in (shares | parts).items()} | left
    bands = {band: float(by_band[band] / total) for band in worse}
    return Budget(model, whole, shares, parts, left, stripes, noise, defects, bands, concentration)


def _energies(values: Array) -> Array:
    """Each band's sum of squares."""
    return np.array([np.square(band).sum() for band in values], float)


def _is_slight(model: DegradationModel, cause: str) -> bool:
    if cause == "shift":
        return max(map(abs, model.shift)) < 0.03
    if cause == "blur":
        return abs(model.blur) < 0.4
    if cause == "wavelength_shift":
        return bool(abs(model.wavelength_shift) < 0.03 * np.median(abs(np.diff(model.positions))))
    gain, offset = np.asarray(model.gain), np.asarray(model.offset)
    return bool(abs(gain - 1).max() < 0.005 and abs(offset).max() < 0.001)


def _concentration(squares: Array) -> float:
    running = np.r_[0, np.sort(squares)[::-1].cumsum(dtype=float)]
    return float(np.mean(running < running[-1] / 2))
