"""Fitting the causes that vary over the image or the bands, by stepwise Gauss-Newton regression.

Both cubes are smoothed and compared at scattered points. Smoothing removes noise and most of what
codecs and denoisers change, so a true cause explains most of what is left and a rival does not.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.inspection.diagnosis._kernels import filter_at
from napari_cqm.inspection.diagnosis.fit import ModelFit, fit_gains
from napari_cqm.inspection.diagnosis.model import (
    DegradationModel,
    point_taps,
    sigma_of,
    variance_of,
)
from napari_cqm.inspection.diagnosis.sample import Pixels, Sample, band_means, mean_square, scatter
from napari_cqm.progress import current_monitor
from napari_cqm.sources import Array

#: Where two of these fit about equally well, the earlier one is taken.
_CANDIDATES = (
    "affine",
    "keystone",
    "band_shift",
    "uneven_light",
    "tone_curve",
    "uneven_offset",
    "spectral_blur",
    "smile",
)
_SPATIAL = {"shift", "blur", "affine", "keystone", "band_shift"}
_SPECTRAL = {"wavelength_shift", "spectral_blur", "smile"}
_SMOOTHING, _FINAL_SMOOTHING = 1.5, 0.7
_SMOOTHED_PIXELS = 4 * np.pi * _SMOOTHING**2
_VOXELS, _POINTS, _MAX_TAPS = 90_000, (500, 3000), 25_000_000
_MIN_SIDE, _MIN_BANDS, _KNOTS = 32, 5, 14
_MAX_TERMS, _MAX_STEPS = 5, 8
# Ratios of the squared error without and with a term: to try it, to prefer it to a simpler one,
# and to keep it. The uniform causes have passed their own tests already.
_TO_TRY, _TO_PREFER, _TO_KEEP, _TO_KEEP_UNIFORM = 1.15, 1.1, 2.0, 1.1
_CONVERGED = 1.03
# A term must also remove this fraction of the pair's whole error.
_MIN_FRACTION = 0.002


class _Regressors(NamedTuple):
    """One term's derivatives, as a scale times each of some planes."""

    #: (band, point)
    scale: Array
    #: (plane, band, point), or (plane, point) if all bands share them.
    planes: Array


class _Points:
    """Pixels scattered over the sample, in an order in which any first part is scattered too."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        count = int(np.clip(_VOXELS // len(sample.bands), *_POINTS))
        usable = ~np.isnan(sample.test).all(axis=0)
        self.tile, self.y, self.x = scatter(usable, count)
        #: About how many of the smoothed points are independent.
        self.independent = min(len(self.tile), usable.sum() / _SMOOTHED_PIXELS)
        self.pixels = Pixels(*sample.position(self.tile, self.y, self.x).T)
        self.test = cache(self._smooth_test)

    def _smooth_test(self, smoothing: float) -> Array:
        still = np.zeros((len(self.sample.bands), 2, len(self.tile)))
        return np.asarray(self._filter(self.sample.test, still, point_taps(0, smoothing, 1))[0, 0])

    def reference(self, model: DegradationModel, smoothing: float) -> tuple[Array, Pixels]:
        """The warped and blurred reference as (d/dy order, d/dx order, band, point)."""
        taps, shifts = point_taps(model.blur, smoothing, 3), model.band_shifts[..., None]
        count = max(_MAX_TAPS // (len(shifts) * taps.shape[2] ** 2), _POINTS[0])
        pixels = Pixels(*(each[:count] for each in self.pixels))
        vu = np.stack(model.normalize(*np.moveaxis(np.array(pixels) - shifts, 1, 0)), axis=1)
        return self._filter(self.sample.reference, shifts + model.distortion @ vu, taps), pixels

    def _filter(self, values: Array, displacements: Array, taps: Array) -> Array:
        count = displacements.shape[2]
        out = np.empty((len(values), taps.shape[1], taps.shape[1], count), np.float32)
        for band, (dy, dx), result in zip(values, displacements, out, strict=True):
            y, x = self.y[:count] - dy, self.x[:count] - dx
            filter_at(band, self.tile[:count], y, x, taps, result)
        return np.moveaxis(out, 0, 2).astype(float)


class _NormalEquations:
    """The model linearized at the points. Each band always has a free gain and offset."""

    def __init__(
        self, points: _Points, model: DegradationModel, terms: Collection[str], smoothing: float
    ) -> None:
        current_monitor().check()
        self.model, self.terms, self._independent = model, list(terms), points.independent
        derivatives, self.pixels = points.reference(model, smoothing)
        self.test = points.test(smoothing)[:, : derivatives.shape[3]]
        self.spectra = model.shift_spectra(derivatives[0, 0], self.pixels)
        self.shaded = model.shade(self.spectra, self.pixels)
        residual = self.test - model.apply_gain(self.shaded, self.pixels)
        regressors = self._regressors(derivatives)
        self.columns, count = {}, 0
        for term, (_, planes) in regressors.items():
            self.columns[term], count = np.arange(count, count + len(planes)), count + len(planes)
        # The residual is the last column.
        self.gram = np.zeros((len(residual), count + 1, count + 1))
        self.means, self.count = np.zeros((len(residual), count + 1)), 0
        design = np.empty((count + 1, residual.shape[1]))
        for band, errors in enumerate(residual):
            for term, (scale, planes) in regressors.items():
                first = self.columns[term][0]
                planes = planes[:, band] if planes.ndim == 3 else planes
                np.multiply(scale[band], planes, out=design[first : first + len(planes)])
            design[-1] = errors
            missing = np.flatnonzero(np.isnan(design.sum(axis=0)))
            if valid := len(errors) - len(missing):
                design[:, missing] = 0
                self.means[band] = design.sum(axis=1) / valid
                design -= self.means[band, :, None]
                design[:, missing] = 0
                self.gram[band], self.count = design @ design.T, self.count + valid

    def _regressors(self, derivatives: Array) -> dict[str, _Regressors]:
        model, pixels, values = self.model, self.pixels, self.spectra
        gain = np.broadcast_to(np.asarray(model.gain)[:, None], values.shape)
        lit = gain * (1 + model.field("uneven_light", pixels))
        toned = model.tone(values)
        slope = lit * (model.tone(values + 1e-6) - toned) / 1e-6
        v, u = model.normalize(*pixels)
        found: dict[str, tuple[Array, Any]] = {"gain": (np.ones_like(values), self.shaded[None])}
        if _SPATIAL & set(self.terms):
            dy, dx, laplacian = (
                model.without("smile").shift_spectra(each)
                for each in (
                    derivatives[1, 0],
                    derivatives[0, 1],
                    derivatives[2, 0] + derivatives[0, 2],
                )
            )
        for term in self.terms:
            if term in ("shift", "band_shift"):
                found[term] = -slope, [dy, dx]
            elif term == "affine":
                found[term] = -slope, [dy * v, dy * u, dx * v, dx * u]
            elif term == "keystone":
                found[term] = -slope, [dy * v, dx * u]
            elif term == "blur":
                found[term] = slope, [laplacian / 2]
            elif term in _SPECTRAL:
                varied = "spectral_blur" if term == "spectral_blur" else "wavelength_shift"
                nudged = _with_coefficients(model, varied, _coefficients(model, varied, 1) + 1e-3)
                change = (nudged.shift_spectra(derivatives[0, 0], pixels) - values) / 1e-3
                planes = model.smile_basis(pixels)
                found[term] = slope * change, planes if term == "smile" else planes[:1]
            elif term == "tone_curve":
                found[term] = lit, _hats(values, model.knots)
            elif term == "uneven_light":
                found[term] = gain * toned, model.field_basis(pixels)
            else:
                found[term] = np.ones_like(values), model.field_basis(pixels)
        return {t: _Regressors(scale, np.asarray(planes)) for t, (scale, planes) in found.items()}

    def solve(self, terms: Collection[str], removed: Collection[str] = ()) -> tuple[float, Array]:
        """The least squared error by `terms`, with `removed` set to 0, and the step to it."""
        bands, size = self.means.shape
        step = np.zeros((bands, size))
        for term in removed:
            step[:, self.columns[term]] = -_coefficients(self.model, term, len(self.columns[term]))
        step[:, -1] = -1
        own = np.concatenate(
            [self.columns[t] for t in ("gain", "band_shift") if t in ("gain", *terms)]
        )
        ramp = np.linspace(-1, 1, bands)
        shared = [
            (column, ramp**power)
            for term in terms
            if term != "band_shift"
            for column in self.columns[term]
            for power in range(min(3, bands) if term == "keystone" else 1)
        ]
        # The coefficients that each band has alone are eliminated first (a Schur complement).
        block = self.gram[:, own[:, None], own]
        damping = 1e-9 * block.diagonal(0, 1, 2) + 1e-30
        # A prior of one pixel holds still the bands that have no detail.
        damping[:, 1:] += self.gram[:, -1, -1:] / self._independent
        projection = np.linalg.solve(
            block + damping[..., None] * np.eye(len(own)), self.gram[:, own]
        )
        if shared:
            columns, basis = np.array([c for c, _ in shared]), np.array([b for _, b in shared]).T
            rows = self.gram[:, columns] - self.gram[:, columns[:, None], own] @ projection
            matrix = np.einsum("bp,bpq,bq->pq", basis, rows[..., columns], basis)
            ridge = 1e-8 * (basis**2 * self.gram[:, columns, columns]).sum(axis=0) + 1e-30
            target = -np.einsum("bp,bpk,bk->p", basis, rows, step)
            solution = np.linalg.solve(matrix + np.diag(ridge), target)
            np.add.at(step.T, columns, (basis * solution).T)
        step[:, own] -= np.einsum("bik,bk->bi", projection, step)
        squares = np.einsum("bk,bkl,bl->", step, self.gram, step) / max(self.count, 1)
        # Generalized cross-validation, so that more coefficients alone do not win.
        freedom = max(1 - (len(own) + len(shared)) / self._independent, 0.01)
        return float(max(squares, 1e-16) / freedom**2), step

    def error(self, terms: Collection[str], removed: Collection[str] = ()) -> float:
        return self.solve(terms, removed)[0]

    def step(self, terms: Collection[str], removed: Collection[str] = ()) -> DegradationModel:
        """The model after one Gauss-Newton step."""
        model, (_, step) = self.model, self.solve(terms, removed)
        for term in terms:
            change = step[:, self.columns[term]]
            change = change if term in ("keystone", "band_shift") else change[0]
            model = _with_coefficients(
                model, term, _coefficients(model, term, change.shape[-1]) + change
            )
        gain, offset = model.gain + step[:, 0], model.offset - (step * self.means).sum(axis=1)
        return replace(model, gain=gain, offset=offset).without(*removed)


def refine_model(sample: Sample, fit: ModelFit) -> ModelFit:
    """The fit with the finer causes that the pair supports, or else unchanged."""
    bands = len(sample.bands)
    if min(sample.test.shape[2:]) < _MIN_SIDE:
        return fit
    points = _Points(sample)
    values, test = sample.reference[:, points.tile, points.y, points.x], points.test(_SMOOTHING)
    floor = _MIN_FRACTION * mean_square(sample.test[:, points.tile, points.y, points.x] - values)
    if not floor or np.isnan(test).all():
        return fit
    possible = {"shift", "blur", "wavelength_shift", *_CANDIDATES}
    possible -= _SPECTRAL if bands < _MIN_BANDS else set()
    possible -= {"keystone", "band_shift"} if bands < 2 else set()
    uniform = [term for term in ("shift", "blur", "wavelength_shift") if term in possible]
    candidates = [term for term in _CANDIDATES if term in possible]
    # A finer cause can spoil the fitted gains, so the search starts from the ratio of the levels.
    gain = np.sqrt(band_means(test**2) / np.maximum(band_means(values**2), 1e-30))
    model = replace(fit.model, gain=gain, offset=np.zeros(bands), knots=_tone_knots(values))
    active: list[str] = []
    while True:
        equations = _NormalEquations(points, model, uniform + candidates, _SMOOTHING)
        best = _best_candidate(equations, uniform + active, floor)
        if best is None or len(active) == _MAX_TERMS:
            break
        active.append(best)
        model = _converge(points, equations, uniform + active, _SMOOTHING).step(uniform + active)
    if not active:
        return fit
    # Smoothing leaves this much of white noise, which no term could remove.
    noise = _NormalEquations(points, model, (), 0).error(()) / _SMOOTHED_PIXELS
    kept = _prune(equations, uniform + active, fit.model.causes, floor, noise)
    if not set(kept) & set(active):
        return fit
    model = equations.step(kept, set(uniform + active) - set(kept))
    # A tone curve does not commute with smoothing.
    smoothing = 0 if "tone_curve" in kept else _FINAL_SMOOTHING
    if _SPECTRAL & set(kept):
        model = _best_spline(points, model)
    equations = _converge(points, _NormalEquations(points, model, kept, smoothing), kept, smoothing)
    model = _separate_uniform_parts(equations.step(kept), points.pixels)
    if "tone_curve" in kept and _nonlinearity(model, values) < floor:
        model = model.without("tone_curve")
        if not model.terms:
            return fit
    equations = _NormalEquations(points, replace(model, gain=gain), (), _SMOOTHING)
    glare = model.field("uneven_offset", equations.pixels)
    model, gain_known = fit_gains(model, equations.shaded, equations.test - glare)
    answered = {"gain"} if gain_known.any() else set()
    answered |= {"shift", "blur"} if _SPATIAL & set(kept) or gain_known.any() else set()
    answered |= {"wavelength_shift"} if _SPECTRAL & set(kept) else set()
    unknown = {cause: reason for cause, reason in fit.unknown.items() if cause not in answered}
    return ModelFit(model, unknown, gain_known)


def mean_gain_and_offset(model: DegradationModel, sample: Sample) -> tuple[Array, Array]:
    """Each band's gain and offset, with uneven light and a tone curve replaced by their mean."""
    gain, offset = np.ones(len(sample.bands)), np.zeros(len(sample.bands))
    if not {"tone_curve", "uneven_light", "uneven_offset"} & set(model.terms):
        return (gain, offset) if model.gain is None else (model.gain, np.asarray(model.offset))
    where = scatter(~np.isnan(sample.test).all(axis=0), _POINTS[1])
    pixels, values = Pixels(*sample.position(*where).T), sample.reference[:, *where].astype(float)
    toned, centered = model.tone(values), values - band_means(values)[:, None]
    variance = band_means(centered**2)
    np.divide(band_means(centered * toned), variance, out=gain, where=variance > 0)
    gain *= 1 + model.field("uneven_light", pixels).mean()
    gain *= 1 if model.gain is None else model.gain
    predicted = model.apply_gain(model.shade(values, pixels), pixels)
    return gain, band_means(predicted) - gain * band_means(values)


def _best_candidate(equations: _NormalEquations, active: list[str], floor: float) -> str | None:
    now = equations.error(active)
    errors = {t: equations.error([*active, t]) for t in equations.terms if t not in active}
    errors = {t: error for t, error in errors.items() if now - error > _floor_for(t, floor)}
    least = min(errors.values(), default=now)
    if now < _TO_TRY * least:
        return None
    # Near a tie, a term must also remove nearly as much error as the best one does.
    return next(
        term
        for term, error in errors.items()
        if error <= _TO_PREFER * least and _TO_PREFER * (now - error) >= now - least
    )


def _floor_for(term: str, floor: float) -> float:
    # In bands of low contrast, gains and offsets hide nearly all of these two.
    return floor / 1000 if term in ("tone_curve", "spectral_blur") else floor


def _converge(
    points: _Points, equations: _NormalEquations, terms: list[str], smoothing: float
) -> _NormalEquations:
    for _ in range(_MAX_STEPS):
        equations = _NormalEquations(points, equations.step(terms), terms, smoothing)
        if equations.error(()) < _CONVERGED * equations.error(terms):
            break
    return equations


def _prune(
    equations: _NormalEquations, terms: list[str], found: list[str], floor: float, noise: float
) -> list[str]:
    """Backward elimination: the terms that the others cannot replace."""
    kept = list(terms)
    removed: list[str] = []

    def margin(term: str) -> float:
        # A uniform cause goes last, since it frees a finer one's constant.
        error = equations.error([t for t in kept if t != term], [*removed, term])
        needed = (_TO_KEEP - 1) * max(now - noise, now / 4)
        needed = (_TO_KEEP_UNIFORM - 1) * now if term in found else needed
        return error / (now + max(needed, _floor_for(term, floor)))

    for group in (_CANDIDATES, terms):
        while weak := [term for term in reversed(group) if term in kept]:
            now = equations.error(kept, removed)
            if margin(weakest := min(weak, key=margin)) >= 1:
                break
            kept.remove(weakest)
            removed.append(weakest)
    return kept


def _best_spline(points: _Points, model: DegradationModel) -> DegradationModel:
    derivatives, pixels = points.reference(model, _SMOOTHING)
    test = points.test(_SMOOTHING)[:, : len(pixels.y)]
    trials = [replace(model, extrapolate=way, degree=k) for k in (3, 1) for way in (False, True)]

    def error(trial: DegradationModel) -> float:
        residual = test - trial(derivatives[0, 0], pixels, first_stage=2)
        return mean_square(residual - band_means(residual)[:, None])

    return min(trials, key=error)


def _separate_uniform_parts(model: DegradationModel, pixels: Pixels) -> DegradationModel:
    """Give each uniform cause only what holds everywhere: its value that is nearest to none.

    Vignetting is then uneven light alone, and not also a lower gain.
    """
    terms, gain, offset = dict(model.terms), np.asarray(model.gain), np.asarray(model.offset)
    constant = {cause: np.eye(term.shape[-1])[0] for cause, term in terms.items()}
    if "band_shift" in terms:
        shifts = model.band_shifts
        dy, dx = (_common_part(each) for each in shifts.T)
        model, terms["band_shift"] = replace(model, shift=(dy, dx)), shifts - (dy, dx)
    if "smile" in terms:
        shifts = model.field("smile", pixels) + model.wavelength_shift
        common = _common_part(shifts)
        terms["smile"] = terms["smile"] + constant["smile"] * (model.wavelength_shift - common)
        model = replace(model, wavelength_shift=common)
    level, pedestal = float(np.median(gain)) or 1.0, float(np.median(offset))
    if "uneven_offset" in terms:
        offsets = model.field("uneven_offset", pixels) + pedestal
        common = _common_part(offsets)
        terms["uneven_offset"] = terms["uneven_offset"] + constant["uneven_offset"] * (
            pedestal - common
        )
    if "uneven_light" in terms:
        light = level * (1 + model.field("uneven_light", pixels))
        common = float(light.max()) if "tone_curve" in terms else 1 + _common_part(light - 1)
        one = constant["uneven_light"]
        terms["uneven_light"] = (one + terms["uneven_light"]) * level / (common or 1) - one
        level, pedestal = common, 0
    if "tone_curve" in terms:
        terms["tone_curve"] = level * model.tone(model.knots) + pedestal - model.knots
    return replace(model, terms=terms)


def _common_part(values: Array) -> float:
    """The value that is nearest to 0, or 0 if that is small beside their range."""
    nearest = float(np.clip(0, values.min(), values.max()))
    return nearest if abs(nearest) > np.ptp(values) / 3 else 0.0


def _nonlinearity(model: DegradationModel, values: Array) -> float:
    """The mean square of the tone curve's distance from a straight line."""
    values = values[~np.isnan(values)].astype(float)
    toned = model.tone(values)
    return mean_square(toned - np.polynomial.Polynomial.fit(values, toned, 1)(values))


def _tone_knots(values: Array) -> Array:
    """Knots that are dense both where values are many and in the shadows."""
    levels = np.nanquantile(values, np.linspace(0, 1, 201))
    spacing = np.linspace(0, 1, 201) + 2 * np.sqrt((levels - levels[0]) / (np.ptp(levels) or 1))
    return np.unique(np.interp(np.linspace(0, spacing[-1], _KNOTS), spacing, levels))


def _hats(values: Array, knots: Array) -> Array:
    """The weight of each knot in the linear interpolation at these (band, point) values."""
    indices = np.arange(len(knots))
    hats = np.interp(values, knots, indices) - indices[:, None, None]
    np.subtract(1, np.abs(hats, out=hats), out=hats)
    return np.asarray(np.maximum(hats, 0, out=hats))


def _coefficients(model: DegradationModel, term: str, count: int) -> Array:
    uniform = {
        "shift": model.shift,
        "blur": [variance_of(model.blur)],
        "wavelength_shift": [model.wavelength_shift],
    }
    return np.asarray(uniform.get(term, model.terms.get(term, np.zeros(count))))


def _with_coefficients(model: DegradationModel, term: str, values: Array) -> DegradationModel:
    if term == "shift":
        return replace(model, shift=(float(values[0]), float(values[1])))
    if term == "blur":
        return replace(model, blur=sigma_of(values[0]))
    if term == "wavelength_shift":
        return replace(model, wavelength_shift=float(values[0]))
    return replace(model, terms={**model.terms, term: values})
