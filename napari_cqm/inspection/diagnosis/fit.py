"""Fitting a uniform shift, blur, wavelength shift and gains to patches of the sample.

Smoothing a noisy reference brings it closer to any test, so a plain fit mistakes noise for blur.
The shift and blur are thus fitted to means of many bands, and the rest to means of many pixels.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_cqm.inspection.diagnosis.defects import find_defects
from napari_cqm.inspection.diagnosis.model import (
    MAX_BLUR,
    MAX_SHARPENING,
    DegradationModel,
    sigma_of,
    variance_of,
)
from napari_cqm.inspection.diagnosis.sample import (
    Sample,
    band_means,
    mean_square,
    patch_boxes,
    per_band,
    spread,
)
from napari_cqm.progress import current_monitor
from napari_cqm.sources import Array

_MIN_SIDE, _MIN_OVERLAP, _MIN_BANDS, _MIN_POINTS = 16, 12, 5, 8
_PATCH_SIDE, _PATCH_VOXELS, _PATCH_COUNTS = 64, 1_500_000, (4, 12)
_ROUNDS, _BAND_GROUPS, _BLOCK, _MIN_BLOCKS = 2, 3, 4, 50
_MAX_BANDS_SHIFTED, _BANDS_FITTED, _ENOUGH_SPECTRA = 3, 48, 1000
# A cause enters the model if the misfit is this many times larger without it. A slight shift or
# blur must do more, as it gains a little by smoothing the reference's noise.
_SIGNIFICANT, _CLEARLY_SIGNIFICANT, _SLIGHT_SHIFT, _SLIGHT_BLUR = 1.01, 1.1, 0.2, 0.6
# Below this squared correlation, two images are too different to fit.
_MIN_R_SQUARED = 0.25
# Variances below this fraction of the mean square are rounding.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class ModelFit:
    model: DegradationModel
    #: The causes that the pair cannot determine, each with the reason.
    unknown: dict[str, str]
    #: For each band, whether its gain can be determined.
    gain_known: Array


def fit_model(sample: Sample, unclipped: Sample, positions: Array) -> ModelFit:
    """`unclipped` lacks the suspect values. Its gaps would mislead the search for a large shift."""
    integer_shift = _integer_shift(sample)
    reference, test = _patches(unclipped, integer_shift)
    model, predicted = DegradationModel(positions, sample.box), reference
    for _ in range(_ROUNDS):
        current_monitor().check()
        usable = np.where(find_defects(test, predicted).voxels, np.nan, test)
        model, unknown = _fit_in_space(model, reference, usable)
        replace(model, blur=2 * model.blur).blank_border(usable)
        filtered = model.filter(reference)
        model, reason = _fit_wavelengths(model, *_block_means(*_complete_spectra(filtered, usable)))
        unscaled = model.shift_spectra(filtered)
        model, gain_known = fit_gains(model, *_block_means(unscaled, usable))
        if not model.causes:
            # Another round would start from the same model.
            break
        predicted = model.apply_gain(unscaled)
    if reason:
        unknown["wavelength_shift"] = reason
    if not gain_known.any():
        unknown["gain"] = "the cubes share too little contrast to tell it from an offset"
    dy, dx = (0, 0) if "shift" in unknown else np.add(model.shift, integer_shift)
    return ModelFit(replace(model, shift=(float(dy), float(dx))), unknown, gain_known)


def _subtract_mean(values: Array) -> Array:
    return np.asarray(values - per_band(band_means(values), values))


def _regression(reference: Array, test: Array) -> tuple[Array, Array, Array]:
    """Each band's two variances and their covariance. Those that are only rounding are 0."""
    x, y = _subtract_mean(reference), _subtract_mean(test)
    xx, yy = band_means(x, x), band_means(y, y)
    xx[xx <= _ROUNDING * band_means(reference) ** 2] = 0
    yy[yy <= _ROUNDING * band_means(test) ** 2] = 0
    return xx, yy, np.where(xx * yy > 0, band_means(x, y), 0)


def _overlap(reference: Array, test: Array, shift: tuple[int, int]) -> tuple[Array, Array]:
    """The parts of both that show the same thing."""
    first, second = (
        [slice(max(sign * step, 0), min(sign * step, 0) or None) for step in shift]
        for sign in (-1, 1)
    )
    return reference[..., *first], test[..., *second]


def _integer_shift(sample: Sample) -> tuple[int, int]:
    """The shift to the nearest pixel, by correlation, up to a third of a tile."""
    from scipy import fft

    shape = sample.test.shape[2:]
    if min(shape) < _MIN_SIDE:
        return 0, 0
    bands = spread(len(sample.bands), 8)
    planes = [
        np.nan_to_num(_subtract_mean(v[bands])).sum(0) for v in (sample.reference, sample.test)
    ]
    window = np.outer(*map(np.hanning, shape)).astype(np.float32)
    first, second = (fft.rfft2(_subtract_mean(plane) * window) for plane in planes)
    cross = (second * first.conj()).sum(axis=0)
    # Whitening halfway sharpens the peak, and does not let noise drown it.
    match = fft.irfft2(cross / np.sqrt(abs(cross) + 1e-30), shape)
    steps = [np.arange(-(size // 3), size // 3 + 1) for size in shape]
    y, x = np.unravel_index(match[np.ix_(*steps)].argmax(), [len(each) for each in steps])

    def correlation(shift: tuple[int, int]) -> float:
        xx, yy, xy = _regression(*_overlap(planes[0][None], planes[1][None], shift))
        return float(xy[0] / (math.sqrt(xx[0] * yy[0]) or 1))

    found = int(steps[0][y]), int(steps[1][x])
    return (
        found
        if 1 - correlation((0, 0)) > _CLEARLY_SIGNIFICANT * (1 - correlation(found)) + 1e-6
        else (0, 0)
    )


def _patches(sample: Sample, shift: tuple[int, int]) -> tuple[Array, Array]:
    """A few patches of both cubes, spread over the parts that have detail."""
    reference, test = _overlap(sample.reference, sample.test, shift)
    bands, _, height, width = test.shape
    if test.size <= _PATCH_VOXELS:
        return reference, test
    rows, columns = (size // max(size // _PATCH_SIDE, 1) for size in (height, width))
    boxes = patch_boxes(test.shape, rows, columns)
    some = spread(bands, 4)
    seen = np.where(np.isnan(test[some]), np.nan, reference[some])
    detail = np.array([np.nansum(_subtract_mean(seen[:, *box]) ** 2) for box in boxes])
    if not detail.any():
        detail = np.array([np.isfinite(test[:, *box]).sum() for box in boxes])
    rich = np.flatnonzero(detail >= detail.mean() / 4)
    count = int(np.clip(_PATCH_VOXELS // (bands * rows * columns), *_PATCH_COUNTS))
    chosen = [boxes[index] for index in rich[spread(len(rich), count)]]
    first, second = (np.stack([v[:, *box] for box in chosen], axis=1) for v in (reference, test))
    return first, second


def _same_pixels(reference: Array, test: Array) -> tuple[Array, Array]:
    """Both, with the test's incomplete spectra dropped so that sums of bands stay comparable.

    If that would leave too little, the bands with most NaNs are dropped first.
    """
    missing = np.isnan(test) & ~np.isnan(reference)
    missing &= ~np.isnan(test).all(axis=0)
    if not missing.any():
        return reference, test
    order = missing.sum(axis=(1, 2, 3)).argsort(kind="stable")
    lost = np.logical_or.accumulate(missing[order])
    count = max(int(np.count_nonzero(lost.mean(axis=(1, 2, 3)) <= 0.5)), 1)
    kept = np.sort(order[:count])
    return reference[kept], np.where(lost[count - 1], np.nan, test[kept])


def _group_means(reference: Array, test: Array) -> tuple[Array, Array]:
    """Both cubes as a few weighted sums of bands. Bands that fit badly weigh less."""
    errors = test - reference
    errors -= per_band(band_means(errors), errors)
    misfit = band_means(errors, errors)
    typical = np.median(misfit) or 1.0
    weights = typical / np.maximum(misfit, typical)
    groups = np.arange(len(test)) * min(_BAND_GROUPS, len(test)) // len(test)
    mixing = (weights * (groups == np.unique(groups)[:, None])).astype(test.dtype)

    def mix(values: Array) -> Array:
        values = _subtract_mean(values)
        missing = np.isnan(values)
        values[missing] = 0
        sums = np.tensordot(mixing, values, 1)
        if not missing.any():
            return np.asarray(sums, float)
        present = np.tensordot(mixing, (~missing).astype(values.dtype), 1)
        present /= per_band(mixing.sum(axis=1), sums)
        return np.asarray(sums / np.where(present > 0.5, present, np.nan), float)

    return mix(reference), mix(test)


def _fit_in_space(
    model: DegradationModel, reference: Array, test: Array
) -> tuple[DegradationModel, dict[str, str]]:
    """The model with its shift and blur refitted, and those that cannot be determined."""
    from scipy.optimize import least_squares

    def unknown(reason: str) -> tuple[DegradationModel, dict[str, str]]:
        return model.without("shift", "blur"), dict.fromkeys(("shift", "blur"), reason)

    if min(test.shape[2:]) < _MIN_OVERLAP:
        return unknown("the image is too small")
    reference = model.apply_gain(model.shift_spectra(reference))
    reference, test = _same_pixels(reference, test)
    first, second = _group_means(reference, test)
    curvature = mean_square(np.diff(first, 2, axis=2)) + mean_square(np.diff(first, 2, axis=3))
    if curvature <= _ROUNDING * mean_square(reference):
        return unknown("the scene has no detail")
    replace(model, shift=(0.25, 0.25), blur=2.5 * max(abs(model.blur), 1)).blank_border(second)

    def model_at(point: Array) -> DegradationModel:
        return replace(model, shift=(float(point[0]), float(point[1])), blur=sigma_of(point[2]))

    misfit = partial(_misfit, first, second)
    total, best = np.nansum(_subtract_mean(second) ** 2), model.without("shift", "blur")
    floor = _ROUNDING * total
    if np.sum(misfit(best) ** 2) > floor:
        start = [*model.shift, variance_of(model.blur)]
        limits = np.array([(-3, -3, -(MAX_SHARPENING**2)), (3, 3, variance_of(MAX_BLUR))])
        # Far from 0, the solver's relative steps and tolerance become absolute ones.
        found = least_squares(
            lambda point: misfit(model_at(point - 10)) / math.sqrt(total),
            np.clip(start, *limits * 0.999) + 10,
            bounds=limits + 10,
            diff_step=1e-4,
            ftol=1e-3,
            xtol=1e-4,
            max_nfev=15,
        )
        best = model_at(found.x - 10)
    left = np.sum(misfit(best) ** 2)
    if not total or left > (1 - _MIN_R_SQUARED) * total:
        return unknown("the cubes share too little detail")
    slight = {"blur": abs(best.blur) < _SLIGHT_BLUR, "shift": np.hypot(*best.shift) < _SLIGHT_SHIFT}
    chance = 20 / np.isfinite(second).sum()
    for cause, is_slight in slight.items():
        needed = (_CLEARLY_SIGNIFICANT if is_slight else _SIGNIFICANT) + chance
        simpler = np.sum(misfit(best.without(cause)) ** 2)
        # Smoothing noise also blurs the scene, so it cannot remove nearly all of the misfit.
        if simpler <= needed * left + floor or (
            simpler < 6 * left and _only_smooths_noise(best, cause, reference, test)
        ):
            best, left = best.without(cause), simpler
    return best, {}


def _misfit(reference: Array, test: Array, model: DegradationModel) -> Array:
    """The test minus the filtered reference, with each plane's best gain and offset."""
    x = _subtract_mean(np.where(np.isnan(test), np.nan, model.filter(reference)))
    y = _subtract_mean(np.where(np.isnan(x), np.nan, test))
    y -= per_band(band_means(x, y) / np.maximum(band_means(x, x), 1e-300), x) * x
    y[np.isnan(y)] = 0
    return y.ravel()


def _only_smooths_noise(model: DegradationModel, cause: str, reference: Array, test: Array) -> bool:
    """Whether what the cause removes differs between even and odd bands, as noise does."""
    if len(test) < 2 * _BAND_GROUPS:
        return False
    halves = [_group_means(reference[start::2], test[start::2]) for start in (0, 1)]
    for _, planes in halves:
        replace(model, blur=2.5 * model.blur).blank_border(planes)
    (even, odd), (even_left, odd_left) = (
        [_misfit(*half, trial) for half in halves] for trial in (model.without(cause), model)
    )
    removed = (even @ even + odd @ odd - even_left @ even_left - odd_left @ odd_left) / 2
    return bool(even @ odd - even_left @ odd_left < removed / 4)


def _complete_spectra(reference: Array, test: Array) -> tuple[Array, Array]:
    """Both, with each pixel's spectrum either whole or missing, so that all bands see one scene.

    Where too few spectra are complete, NaNs take the mean of the bands around them.
    """
    missing = np.isnan(reference + test)
    whole = ~missing.any(axis=0)
    if whole.sum() >= min(_ENOUGH_SPECTRA, np.count_nonzero(~missing.all(axis=0)) / 4):
        return reference, np.where(whole, test, np.nan)
    bands = np.indices(missing.shape, sparse=True)[0]
    before = np.maximum.accumulate(np.where(missing, (~missing).argmax(axis=0), bands))
    after = np.minimum.accumulate(np.where(missing, before[-1], bands)[::-1])[::-1]
    first, second = (
        (np.take_along_axis(values, before, 0) + np.take_along_axis(values, after, 0)) / 2
        for values in (reference, test)
    )
    return first, second


def _block_means(reference: Array, test: Array) -> tuple[Array, Array]:
    """(band, block) means over the voxels that both have; single pixels if blocks are too few."""
    valid = ~np.isnan(reference + test)
    bands, tiles, height, width = test.shape
    enough = valid.any(axis=0).sum() >= _MIN_BLOCKS * _BLOCK**2 and min(height, width) >= _BLOCK
    side = _BLOCK if enough else 1

    def sums(values: Array) -> Array:
        kept = values[..., : height - height % side, : width - width % side]
        rows = kept.reshape(bands, tiles, height // side, side, -1).sum(axis=3, dtype=float)
        return np.asarray(rows.reshape(bands, -1, side) @ np.ones(side))

    counts = sums(valid)
    counts[counts == 0] = np.nan
    return sums(np.where(valid, reference, 0)) / counts, sums(np.where(valid, test, 0)) / counts


def _fit_wavelengths(
    model: DegradationModel, reference: Array, test: Array
) -> tuple[DegradationModel, str]:
    """The model with its wavelength shift refitted, and the reason if that cannot be determined."""
    from scipy.interpolate import make_interp_spline
    from scipy.optimize import minimize_scalar

    model = replace(model, wavelength_shift=0.0, extrapolate=False)
    if len(test) < _MIN_BANDS:
        return model, f"it takes {_MIN_BANDS} bands or more"
    order = np.argsort(model.positions)
    knots = model.positions[order]
    spline, step = make_interp_spline(knots, np.eye(len(knots))[order]), np.median(np.diff(knots))
    x, y = (np.nan_to_num(_subtract_mean(values)) for values in (reference, test))
    xx, yx, yy = x @ x.T, y @ x.T, y @ y.T
    forward, backward, with_itself = (xx, yx, yy), (yy, yx.T, xx), (xx, xx, xx)
    rounding = _ROUNDING * x.shape[1] * mean_square(reference) + 1e-300
    reach = min(_MAX_BANDS_SHIFTED, (len(knots) - 1) // 4)
    inner = order[reach:-reach][spread(len(knots) - 2 * reach, _BANDS_FITTED)]
    inner = inner[np.minimum(xx.diagonal(), yy.diagonal())[inner] > rounding]

    def misfits(weights: Array, bands: Array, products: tuple[Array, ...]) -> Array:
        """The fraction of each band's variance that the best gain and offset leave."""
        source, between, target = products
        power = np.einsum("ij,ij->i", weights @ source, weights) + rounding
        shared = np.einsum("ij,ij->i", weights, between[bands])
        return np.asarray(1 - shared**2 / (power * (target.diagonal()[bands] + rounding)))

    def cost(shift: float, products: tuple[Array, ...] = forward) -> float:
        # A geometric mean lets no single bad band decide.
        fractions = misfits(spline(model.positions[inner] - shift), inner, products)
        return float(np.exp(np.log(np.maximum(fractions, 1e-9)).mean()))

    if not len(inner) or cost(step, with_itself) < 2e-9:
        return model, "the spectra all have one shape, so it would look like a gain"
    near = min(np.linspace(-reach, reach, 8 * reach + 1) * step, key=cost)
    bounds = near - step / 4, near + step / 4
    found = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": step / 1e4})
    shift, best, plain = float(found.x), found.fun, cost(0)
    if best > 1 - _MIN_R_SQUARED or max(cost(step), cost(-step)) < _SIGNIFICANT * best:
        return model, "the spectra have too little detail, given the error"
    # Interpolating smooths, which helps either way. A true shift is worse the other way, and is
    # undone by shifting the test back.
    if (
        plain <= (_SIGNIFICANT + 10 / x.size) * best
        or cost(-shift) - best < min(2 * (plain - best), 2 * best)
        or cost(0, backward) / cost(-shift, backward) - 1 < min(plain / best - 1, 1) / 2
    ):
        return model, ""

    def error_with_ends(trial: DegradationModel) -> float:
        return float(misfits(trial.band_weights()[order], order, forward) @ yy.diagonal()[order])

    trials = [
        replace(model, wavelength_shift=shift, extrapolate=way, degree=degree)
        for degree in (3, 1)
        for way in (False, True)
    ]
    return min(trials, key=error_with_ends), ""


def fit_gains(
    model: DegradationModel, reference: Array, test: Array
) -> tuple[DegradationModel, Array]:
    """The model with its gains and offsets refitted, and the bands whose gain can be determined."""
    reference = np.where(np.isnan(test), np.nan, reference)
    test = np.where(np.isnan(reference), np.nan, test)
    xx, yy, xy = _regression(reference, test)
    known = (xx > 0) & (xy**2 >= _MIN_R_SQUARED * xx * yy)
    # The gain lies between the slopes of the two regressions. Taking the value nearest to 1 keeps
    # lost detail, which flattens one slope alone, from passing for a gain.
    slopes = xy / np.where(known, xx, 1), yy / np.where(xy, xy, 1)
    gain = np.where(known, np.clip(1, np.minimum(*slopes), np.maximum(*slopes)), 1)
    offset = band_means(test) - gain * band_means(reference)
    # A band that is clipped nearly everywhere is most likely to be like the others.
    if (few := np.isfinite(test).sum(axis=1) < _MIN_POINTS).any() and (known := known & ~few).any():
        gain[few], offset[few] = np.median(gain[known]), np.median(offset[known])
    fitted = replace(model, gain=gain, offset=offset)
    before, after = test - reference, test - fitted.apply_gain(reference)
    points = np.isfinite(test).sum() / len(test)
    if points < _MIN_POINTS:
        return model.without("gain"), np.zeros_like(known)
    significant = mean_square(before) > (_SIGNIFICANT + 6 / points) * mean_square(after)
    return (fitted if significant else model.without("gain")), known
