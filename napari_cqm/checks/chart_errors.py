"""Splitting a chart's error into light, tone and wavelength shift. Spectra are (patch, band)."""

from collections.abc import Callable

import numpy as np

from napari_cqm.sources import Array
from napari_cqm.values.moments import nan_mean

_MAX_SHIFT = 20
# Below this many patches, a quadratic field would absorb most of any error.
_PATCHES_FOR_QUADRATIC = 12
_DARKEST = 1e-4


def light_field(measured: Array, expected: Array, grid: tuple[int, int]) -> Array:
    """The smooth gain by patch that best turns the true spectra into the measured ones."""
    terms, valid = _field_terms(grid), np.isfinite(measured)
    design = (terms[:, None] * expected[..., None])[valid]
    field = terms @ np.linalg.lstsq(design, measured[valid])[0]
    return np.asarray(field.clip(0.05 * np.abs(field).max() + 1e-300))


def wavelength_shift(measured: Array, bands: Array, known: Array, truth: Array) -> float:
    """The shift of the true spectra that fits best; NaN if none does clearly.

    Each patch has its own gain and offset, and all share a power and a smooth color of the light.
    Any of these would otherwise pass for a shift.
    """
    from scipy.interpolate import CubicSpline
    from scipy.optimize import least_squares

    # Each trial must see the same bands, so those near the table's ends are left out.
    margin = min(_MAX_SHIFT / 2, np.ptp(known) / 10)
    inner = (bands >= known[0] + margin) & (bands <= known[-1] - margin)
    if np.count_nonzero(inner) < 4 or len(known) < 4:
        return np.nan
    bands, valid = bands[inner], np.isfinite(measured[:, inner])
    spline = CubicSpline(known, truth, axis=1)
    tints = ((bands - bands.mean()) / np.ptp(bands))[:, None] ** np.arange(1, 4)

    def center(values: Array) -> Array:
        values = np.where(valid, values, np.nan)
        return np.asarray(np.nan_to_num(values - nan_mean(values, 1)[:, None]))

    ours = center(measured[:, inner])
    ours /= np.linalg.norm(ours) or 1

    def residuals(values: Array, weights: Array) -> Array:
        shifted = spline((bands - values[0]).clip(known[0], known[-1])).clip(_DARKEST)
        model = center(shifted ** np.exp(values[1]) * np.exp(tints @ values[2:]))
        gains = (model * ours).sum(axis=1) / np.square(model).sum(axis=1).clip(1e-300)
        return np.asarray((ours - gains[:, None] * model) * weights[:, None]).ravel()

    # The mean spectra give a first color of the light. Without it, gray patches mislead the fit.
    ratios = nan_mean(measured[:, inner], 0) / spline(bands).mean(axis=0).clip(_DARKEST)
    lit = ratios > 0
    tint = np.linalg.lstsq(np.insert(tints, 0, 1, axis=1)[lit], np.log(ratios[lit]))[0][1:]
    limits = np.array([2 * _MAX_SHIFT, 2, 20, 20, 20])
    values, weights = np.array([0, 0, *tint.clip(-10, 10)]), np.ones(len(ours))
    for _ in range(3):
        values = least_squares(
            residuals, values, bounds=(-limits, limits), x_scale=limits, args=(weights,)
        ).x
        # A patch that is covered, clipped or faded must not decide.
        errors = np.linalg.norm(residuals(values, np.ones(len(ours))).reshape(ours.shape), axis=1)
        weights = 1 / (1 + (errors / (3 * np.median(errors) + 1e-9)) ** 2)
    best, *others = (
        np.square(residuals(np.array([values[0] + nm, *values[1:]]), weights)).sum()
        for nm in (0, -_MAX_SHIFT, _MAX_SHIFT)
    )
    is_clear = min(others) > 1.5 * best + 1e-9 and abs(values[0]) < 0.99 * limits[0]
    return round(float(values[0]), 2) + 0.0 if is_clear else np.nan


def error_budget(
    measured: Array,
    bands: Array,
    known: Array,
    truth: Array,
    grid: tuple[int, int],
    shift: float,
    differences: Callable[[Array, Array], Array],
) -> dict[str, float]:
    """How much the mean color difference falls as each cause is corrected in turn.

    Light and tone are fitted together, as either alone would absorb much of the other.
    """
    from scipy.optimize import least_squares

    expected, shifted = (
        np.array([np.interp(bands - nm, known, each) for each in truth])
        for nm in (0, np.nan_to_num(shift))
    )
    terms, valid = _field_terms(grid), np.isfinite(measured)
    level = np.abs(measured[valid]).mean() / expected[valid].mean()

    def correct(values: Array) -> Array:
        lit = measured / level / np.exp(terms @ values[2:])[:, None]
        return np.asarray((lit - values[1]).clip(_DARKEST) ** np.exp(-values[0]))

    def residuals(values: Array) -> Array:
        model = np.exp(terms @ values[2:])[:, None] * (
            shifted.clip(_DARKEST) ** np.exp(values[0]) + values[1]
        )
        # Cube roots weigh dark and light patches about as the eye does.
        return np.asarray(
            (np.cbrt(model.clip(0) + 0.01) - np.cbrt((measured / level).clip(0) + 0.01))[valid]
        )

    fitted = least_squares(residuals, np.zeros(2 + terms.shape[1]), max_nfev=50).x
    evened = measured / np.exp(terms @ fitted[2:] - np.mean(terms @ fitted[2:]))[:, None] / level
    exposure = np.exp(np.mean(terms @ fitted[2:]))
    stages = [
        (measured, expected),
        (measured / level / exposure, expected),
        (evened / exposure, expected),
    ]
    stages += [(correct(fitted), expected), (correct(fitted), shifted)]
    found = [differences(*pair) for pair in stages]
    means = [float(np.nanmean(each)) if np.isfinite(each).any() else np.nan for each in found]
    # One correction may raise the error that the next one then removes.
    means = np.maximum(np.minimum.accumulate(means), 0).tolist()
    names = "exposure", "light", "tone", "wavelength_shift"
    return dict(zip(names, (-np.diff(means) + 0.0).tolist(), strict=True)) | {"left": means[-1]}


def _field_terms(grid: tuple[int, int]) -> Array:
    y, x = (
        each.ravel() for each in np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij")
    )
    quadratic = [y * y, y * x, x * x] if len(y) >= _PATCHES_FOR_QUADRATIC else []
    return np.column_stack([np.ones(len(y)), y, x, *quadratic])
