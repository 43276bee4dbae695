"""Splitting a chart's error into light, tone and wavelength shift. Spectra are (patch, band)."""

from collections.abc import Callable

import numpy as np

from napari_cqm.checks.sensor import nan_mean
from napari_cqm.sources import Array

_MAX_SHIFT, _SHIFT_STEP = 20, 0.05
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
    """The shift of the true spectra that fits best with each patch's own gain and offset."""
    from scipy.interpolate import CubicSpline

    # Each trial must see the same bands, so those near the table's ends are left out.
    margin = min(_MAX_SHIFT / 2, np.ptp(known) / 10)
    inner = (bands >= known[0] + margin) & (bands <= known[-1] - margin)
    if np.count_nonzero(inner) < 4 or len(known) < 4:
        return np.nan
    ours, spline = measured[:, inner], CubicSpline(known, truth, axis=1)
    # Without their means, flare cannot pass for a shift.
    valid, ours = np.isfinite(ours), np.nan_to_num(ours - nan_mean(ours, 1)[:, None])
    shifts = np.arange(-_MAX_SHIFT, _MAX_SHIFT + _SHIFT_STEP, _SHIFT_STEP)
    trials = spline((bands[inner] - shifts[:, None]).clip(known[0], known[-1])) * valid[:, None]
    trials -= (
        trials.sum(axis=2, keepdims=True)
        / valid.sum(axis=1).clip(1)[:, None, None]
        * valid[:, None]
    )
    explained = np.einsum("psb,pb->ps", trials, ours) ** 2 / np.square(trials).sum(axis=2).clip(
        1e-300
    )
    errors = np.square(ours).sum() - explained.sum(axis=0)
    best = int(errors.argmin())
    is_clear = min(errors[0], errors[-1]) > 1.5 * errors[best] + 1e-9 * np.square(ours).sum()
    return round(float(shifts[best]), 2) + 0.0 if is_clear else np.nan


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

    def corrected(values: Array) -> Array:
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
    stages += [(corrected(fitted), expected), (corrected(fitted), shifted)]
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
