"""Tests on the residual for causes that the model does not have.

Each is computed when first needed, on a few bands and patches that stand for equal parts of the
residual's energy. Fractions are of that energy.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from napari_cqm.inspection.diagnosis.budget import Budget
from napari_cqm.inspection.diagnosis.sample import (
    Sample,
    band_energies,
    band_means,
    mean_product,
    mean_square,
    patch_boxes,
    pixel_energies,
    scatter,
    spread,
)
from napari_cqm.sources import Array
from napari_cqm.values.validity import fill_from_nearest

_BANDS, _PIXELS, _PATCH_SIDE, _POINTS, _SPECTRA = 4, 140_000, 256, 6000, 6000
_MIN_SIDE, _MIN_PIXELS, _MIN_BANDS = 24, 600, 3
_BLOCK = 8
# The analysis high-pass filters of JPEG 2000 (9/7 and 5/3), and one of JPEG's cosines.
_CODEC_FILTERS = (
    (2, np.array([0.091272, -0.057544, -0.591272, 1.115087, -0.591272, -0.057544, 0.091272])),
    (2, np.array([-0.5, 1, -0.5])),
    (8, np.cos((np.arange(8) + 0.5) * np.pi * 5 / 8)),
)
_PERIODS = 2, 3, 4, 5, 6, 8, 16, 32
_MIN_CYCLES = 10


class SpectralMap(NamedTuple):
    """The best linear map from the predicted spectra to the test's."""

    #: The fraction of the residual that it explains.
    explained: float = 0
    #: Whether that part is alike in neighboring pixels. If not, it is the reference's noise.
    coherent: bool = False
    #: The number of principal components that the test keeps, and the fraction that the rest make.
    components: int = 0
    lost: float = 0
    #: Whether the test's variance falls abruptly after those components.
    truncated: bool = False


class FilterFit(NamedTuple):
    """The best linear filter for each band. Every blur by a lens or by motion is one."""

    #: The fraction of the residual that it leaves.
    left: float
    #: How many times larger the residual, and that remainder, are at edges than in flat areas.
    edge_ratio: float
    edge_ratio_left: float
    #: The fraction of the remainder that an edge-preserving filter explains.
    nonlinear: float


class Softening(NamedTuple):
    """The power of detail that the test has lost. Misregistration mimics a blur, but loses none."""

    #: As a fraction of what the model's blur removes, and of the power of the whole error.
    of_blur: float
    of_error: float


class Evidence:
    """The tests of one pair's residual."""

    def __init__(self, sample: Sample, budget: Budget) -> None:
        self._sample, self._budget = sample, budget
        energy = band_energies(budget.residual)
        self._bands = _by_quantile(energy, _BANDS)
        self._boxes = _patches(budget.residual[self._bands])
        self.residual = self._select(budget.residual)
        self.valid = ~np.isnan(self.residual)
        #: Whether enough adjacent pixels are valid for the spatial tests.
        self.usable = bool(
            min(self.residual.shape[2:]) >= _MIN_SIDE
            and self.valid.sum(axis=(1, 2, 3)).min() >= _MIN_PIXELS
            and 2 * np.sum(self.valid[..., 1:] & self.valid[..., :-1]) > self.valid.sum()
            and energy.any()
        )

    def _select(self, values: Array, bands: Array | None = None) -> Array:
        bands = self._bands if bands is None else bands
        return np.stack([values[bands, *box] for box in self._boxes], axis=1)

    @cached_property
    def predicted(self) -> Array:
        return _fill_nans(self._select(self._budget.predicted))

    @cached_property
    def unblurred(self) -> Array:
        if not self._budget.model.blur:
            return self.predicted
        return _fill_nans(self._select(self._budget.unblurred))

    @cached_property
    def test(self) -> Array:
        """The test, with the prediction at its defects and missing values."""
        return np.asarray(self.predicted + np.nan_to_num(self.residual))

    def _fraction(self, left: Array) -> float:
        """The energy of `left` over the residual's, as a mean over the bands."""
        energies = (band_means(np.where(self.valid, v * v, np.nan)) for v in (left, self.residual))
        return float(np.mean(next(energies) / np.maximum(next(energies), 1e-300)))

    @cached_property
    def fine(self) -> float:
        """The fraction that does not survive smoothing over a few pixels."""
        return 1 - self._fraction(_smooth(np.nan_to_num(self.residual), 3))

    @cached_property
    def white(self) -> bool:
        """Whether neighboring pixels and bands are uncorrelated, as in a sensor's noise."""
        r = self.residual
        pairs = (r[..., 1:], r[..., :-1]), (r[..., 1:, :], r[..., :-1, :]), (r, self._next_bands)
        return all(abs(_correlation(*pair)) <= 0.1 for pair in pairs)

    @cached_property
    def added_detail(self) -> float:
        """The power of finest detail that the test has gained, over the residual's: 1 for noise."""
        test, before, residual = (
            mean_square(_diagonal_detail(np.where(self.valid, v, np.nan)))
            for v in (self.test, self.unblurred, self.residual)
        )
        return (test - before) / (residual or 1)

    @cached_property
    def band_correlation(self) -> float:
        """The correlation of the finest residual between adjacent bands."""
        return _correlation(*(_diagonal_detail(v) for v in (self.residual, self._next_bands)))

    @cached_property
    def _next_bands(self) -> Array:
        whole = self._budget.residual
        bands = np.where(self._bands + 1 < len(whole), self._bands + 1, self._bands - 1)
        values = self._select(whole, bands)
        return values if len(whole) > 1 else np.zeros_like(values)

    @cached_property
    def abrupt_lines(self) -> bool:
        """Whether the means of adjacent lines differ, as stripes do and shading does not."""
        sums, counts = np.nan_to_num(self.residual), self.valid
        profiles = [
            (sums.sum(axis) / np.where(counts.any(axis), counts.sum(axis), np.nan))
            for axis in (2, 3)
        ]
        profile = max(profiles, key=mean_square)
        return mean_square(np.diff(profile)) > 0.05 * mean_square(
            profile - band_means(profile)[:, None, None]
        )

    @cached_property
    def quantization_step(self) -> float:
        """The step between the test's levels, if rounding to it accounts for the residual."""
        test, reference = (self._select(v) for v in (self._sample.test, self._sample.reference))
        steps, own = (np.array([_level_step(band) for band in v]) for v in (test, reference))
        ratio = np.median(steps**2 / 12 / np.maximum(band_means(self.residual**2), 1e-300))
        coarser = np.median(steps) > 1.5 * np.median(own) or self._budget.model.causes
        bounded = np.mean(abs(self.residual) > steps[:, None, None, None]) < 0.01
        return float(np.median(steps)) if 0.6 < ratio < 5 and coarser and bounded else 0.0

    @cached_property
    def impulses(self) -> tuple[float, float]:
        """The fraction in isolated outliers of the test, and the fraction of values they are."""
        size = abs(np.nan_to_num(self.residual))
        usual = np.quantile(size, 0.75, axis=(1, 2, 3), keepdims=True)
        neighbors = np.stack([np.roll(size, step, axis) for step in (-1, 1) for axis in (2, 3)])
        isolated = (size > 6 * usual) & ((neighbors > size / 3).sum(axis=0) < 2)
        # A median filter's errors are isolated too, but there the outlier is the reference's.
        rough, before = (abs(v - _smooth(v, 1)) for v in (self.test, self.predicted))
        isolated &= rough > before
        return self._fraction(size * isolated), float(isolated.sum() / self.valid.sum())

    @cached_property
    def spectral_map(self) -> SpectralMap:
        predicted, residual = self._budget.predicted, self._budget.residual
        tile, y, x = scatter(~np.isnan(residual).any(axis=0), _SPECTRA)
        bands = spread(len(predicted), len(y) // 8)
        if len(bands) < _MIN_BANDS:
            return SpectralMap()
        here, beside = (
            np.ravel_multi_index((tile, y, columns), residual.shape[1:])
            for columns in (x, abs(x - 1) % residual.shape[3])
        )
        spectra, errors, neighbors = (
            np.stack([values[band].take(pixels) for band in bands], axis=1, dtype=float)
            for values, pixels in ((predicted, here), (residual, here), (predicted, beside))
        )
        energy, mean = np.sum(errors**2) / len(y) + 1e-300, spectra.mean(axis=0)
        spectra, neighbors = spectra - mean, neighbors - mean
        design = np.c_[spectra, np.ones(len(y))]
        left = _cross_validated_residual(design, errors, np.arange(len(y)) % 2 == 0)
        matrix = np.linalg.pinv(spectra.T @ spectra, 1e-14, hermitian=True) @ (spectra.T @ errors)
        fitted = spectra @ matrix
        coherent = _correlation(fitted, neighbors @ matrix) > 0.3
        found = partial(SpectralMap, float(1 - np.sum(left**2) / len(y) / energy), coherent)
        before, after = _principal_variances(spectra), _principal_variances(spectra + errors)
        before = before[before > 1e-9 * before[0]]
        # The test's own noise would hide the missing components, so the map's output is tried too.
        for variances in (after, _principal_variances(spectra + fitted)) if coherent else (after,):
            ratios = np.maximum(variances[: len(before)] / before, 1e-8)
            falls = np.flatnonzero((ratios[1:] < ratios[:-1] / 100) & (ratios[1:] < 0.01))
            if len(falls):
                lost = np.sum(before * (1 - ratios), where=ratios < 0.25)
                return found(int(falls[0]) + 1, float(lost / energy), True)
        weak = after[: len(before)] < before / 4
        lost = np.sum(before - after[: len(before)], where=weak)
        return found(int(np.count_nonzero(~weak)), float(lost / energy), False)

    @cached_property
    def local_shift(self) -> tuple[float, str]:
        """The least fraction left by a free shift of each block, row or column, and which it is."""
        height, width = self.residual.shape[2:]
        shapes = {"block": (_BLOCK, _BLOCK), "row": (1, width), "column": (height, 1)}
        start = self.unblurred
        if self.softening.of_blur > 0.65:
            # The blur is real. It may come from resampling, whose aliasing mimics shifts of lines.
            start, shapes = self.predicted, {"block": shapes["block"]}
        error = np.where(self.valid, self.test - start, np.nan)
        gradients = np.gradient((self.test + start) / 2, axis=(2, 3))
        return min((self._fraction(_local_fit(error, gradients, s)), n) for n, s in shapes.items())

    @cached_property
    def line_gains(self) -> float:
        """The least fraction left by a free gain and offset for each row, or for each column."""
        height, width = self.residual.shape[2:]
        regressors = [self.predicted, np.ones_like(self.predicted)]
        fits = (_local_fit(self.residual, regressors, s) for s in ((1, width), (height, 1)))
        return min(map(self._fraction, fits))

    @cached_property
    def local_blur(self) -> float:
        """The fraction left by a blur that is free in each part of the image."""
        error = np.where(self.valid, self.test - self.unblurred, np.nan)
        changes = [_smooth(self.unblurred, sigma) - self.unblurred for sigma in (0.7, 1.5, 3)]
        return self._fraction(_local_fit(error, changes, (2 * _BLOCK, 2 * _BLOCK)))

    @cached_property
    def filters(self) -> FilterFit:
        fits = []
        square = np.indices((7, 7)).reshape(2, -1) - 3
        radii = abs(square).max(axis=0)
        edges = _smooth(np.hypot(*np.gradient(_smooth(self.unblurred, 1), axis=(2, 3))), 1.5)
        scales = [(self.unblurred, square)]
        scales += [(_smooth(self.unblurred, s / 2), s * square[:, radii > 1]) for s in (2, 4)]
        for band, valid in enumerate(self.valid):
            tile, y, x = scatter(valid, _POINTS)
            levels, half = self.predicted[band, tile, y, x], (y // 4 + x // 4) % 2 == 0
            columns = [np.c_[np.ones(len(y)), levels]]
            for values, (dy, dx) in scales[: 1 + len(y) // 1000]:
                padded = np.pad(values[band], ((0, 0), (12, 12), (12, 12)), "symmetric")
                columns.append(padded[tile[:, None], y[:, None] + dy + 12, x[:, None] + dx + 12])
            errors = self.residual[band, tile, y, x].astype(float)
            left = _cross_validated_residual(np.hstack(columns), errors, half)
            # Edge-preserving filters average the neighbors whose values are close.
            steps = columns[1] - columns[1][:, radii == 0]
            widths = np.quantile(abs(steps[:, radii == 1]), (0.3, 0.6, 0.9)) + 1e-12
            responses = [steps, *(steps / (1 + (steps / width) ** 2) for width in widths)]
            design = np.array([each[:, radii == r].sum(1) for each in responses for r in (1, 2)]).T
            rest = _cross_validated_residual(design, left, half)
            power = left @ left + 1e-300
            ratios = (_edge_ratio(v, edges[band, tile, y, x], levels) for v in (errors, left))
            fraction = min(power / (errors @ errors + 1e-300), 1)
            fits.append((fraction, *ratios, 1 - rest @ rest / power))
        return FilterFit(*np.median(fits, axis=0).tolist())

    @cached_property
    def softening(self) -> Softening:
        sigma = max(self._budget.model.blur / 2, 0.7)

        def power(values: Array) -> float:
            squares = sum(g * g for g in np.gradient(_smooth(values, sigma), axis=(2, 3)))
            return float(np.mean(squares, where=self.valid))

        before, noise = power(self.unblurred), self._budget.noise[self._bands].mean()
        lost = before - power(self.test)
        impulse = np.pad(np.ones((1, 1, 1, 1)), [(0, 0), (0, 0), (24, 24), (24, 24)])
        noise *= np.sum(np.square(np.gradient(_smooth(impulse, sigma), axis=(2, 3))))
        by_blur = before - power(self.predicted)
        by_error = power(self.test - self.unblurred)
        return Softening((lost + noise) / (by_blur or np.inf), lost / (by_error or 1))

    @cached_property
    def grid(self) -> int:
        """The period of a grid that the test has and the reference lacks, or 0."""
        for period, taps in _CODEC_FILTERS:
            excess = partial(
                _excess_zeros, changed=abs(self.residual) > 0, taps=taps, period=period
            )
            if (found := excess(self.test)) > 1.3 and found > 1.3 * excess(self.unblurred):
                return period
        error, scene = (
            [_periodicities(v, axis) for axis in (2, 3)]
            for v in (np.nan_to_num(self.residual), self.unblurred)
        )
        strengths = np.min(np.divide(error, scene), axis=0)
        return next(
            (
                p
                for p, s in zip(_PERIODS, strengths, strict=True)
                if s > max(1.5, 0.8 * max(strengths))
            ),
            0,
        )

    @cached_property
    def noise_exponent(self) -> float:
        """The power of the signal by which the noise's variance grows: 1 for photon noise."""
        exponents = []
        for residual, predicted, valid in zip(
            self.residual, self.predicted, self.valid, strict=True
        ):
            # Values at the band's ends may be clipped, which takes their noise away.
            level, squares = predicted[valid], residual[valid] ** 2
            usable = level > (level + residual[valid]).min() + 2 * math.sqrt(squares.mean())
            level, squares = level[usable], squares[usable]
            if len(level) >= _MIN_PIXELS / 2 and level.min() > 0:
                parts = np.array_split(level.argsort(), 4)[::3]
                (dark, bright), (low, high) = (
                    [v[part].mean() for part in parts] for v in (level, squares)
                )
                if bright > 1.15 * dark and low * high > 0:
                    exponents.append(math.log(high / low) / math.log(bright / dark))
        return float(np.median(exponents)) if exponents else 0.0

    @cached_property
    def confined(self) -> tuple[float, float, tuple[slice, slice]]:
        """The fraction in the blocks that stand out, their fraction of the image, and the worst.

        The first is 0 if the other detailed blocks have their part of the error too.
        """
        budget = self._budget
        known = ~np.isnan(budget.residual).all(axis=0)
        squares = pixel_energies(budget.residual)
        edges = sum(
            np.nan_to_num(g) ** 2
            for g in np.gradient(budget.predicted[self._bands[0]], axis=(1, 2))
        )
        counts, energy, detail = (
            _block_sums(np.asarray(v)[None], (4, 4)) for v in (known * 1.0, squares, edges)
        )
        tile, y, x = map(np.asarray, np.unravel_index(energy.argmax(), energy.shape))
        row, column = self._sample.position(tile, 4 * y, 4 * x).tolist()
        energy, detail = (v[counts > 0] / counts[counts > 0] for v in (energy, detail))
        floor = np.median(energy)
        high = energy > 10 * floor + 0.1 * energy.mean()
        at_edges = np.quantile(energy[detail >= np.quantile(detail, 0.9)], 0.25)
        alone = at_edges < 1.5 * floor + 0.01 * energy.mean()
        fraction = alone * (energy[high] - floor).sum() / (energy.sum() or 1)
        return float(fraction), float(high.mean()), (slice(row, row + 4), slice(column, column + 4))


def _by_quantile(weights: Array, count: int) -> Array:
    """The indices at evenly spaced quantiles of the weights."""
    targets = (np.arange(count) + 0.5) / count * weights.sum()
    return np.unique(np.searchsorted(weights.cumsum(), targets))


def _patches(residual: Array) -> list[tuple[int, slice, slice]]:
    rows, columns = (size // math.ceil(size / _PATCH_SIDE) for size in residual.shape[2:])
    boxes = patch_boxes(residual.shape, rows, columns)
    if len(boxes) * rows * columns <= _PIXELS:
        return boxes
    energy = np.array([np.nansum(residual[:, *box] ** 2) for box in boxes], float)
    return [boxes[index] for index in _by_quantile(energy, _PIXELS // (rows * columns))]


def _correlation(first: Array, second: Array) -> float:
    return mean_product(first, second) / (math.sqrt(mean_square(first) * mean_square(second)) or 1)


def _principal_variances(spectra: Array) -> Array:
    return np.linalg.eigvalsh(np.cov(spectra.T))[::-1]


def _diagonal_detail(values: Array) -> Array:
    return np.diff(np.diff(values, axis=2), axis=3)


def _smooth(values: Array, sigma: float) -> Array:
    from scipy.ndimage import gaussian_filter

    return np.asarray(gaussian_filter(values, sigma, axes=(2, 3), truncate=3))


def _fill_nans(values: Array) -> Array:
    """Each NaN replaced by the nearest value in its patch, or by 0 if that has none."""
    planes = values.reshape(-1, *values.shape[2:])
    return np.nan_to_num(fill_from_nearest(planes, np.isnan(planes))).reshape(values.shape)


def _level_step(values: Array) -> float:
    """The usual gap between adjacent levels."""
    values = values.ravel()[spread(values.size, 20_000)]
    levels = np.unique(values[~np.isnan(values)])
    return float(np.median(np.diff(levels))) if len(levels) > 1 else 0.0


def _cross_validated_residual(design: Array, targets: Array, half: Array) -> Array:
    """What linear regression leaves of each half of the rows, when fitted to the other."""
    left, design = targets.copy(), np.asarray(design, float)
    for train in half, ~half:
        rows = design[train]
        gram = rows.T @ rows
        gram += np.diag(1e-11 * gram.diagonal() + 1e-300)
        left[~train] -= design[~train] @ np.linalg.solve(gram, rows.T @ targets[train])
    return left


def _block_sums(values: Array, shape: tuple[int, int]) -> Array:
    """The (tile, row, column) sums over all bands and each block."""
    sums = values.sum(axis=0, dtype=float)
    for axis, size in enumerate(shape, start=1):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], size), axis)
    return np.asarray(sums)


def _local_fit(error: Array, regressors: list[Array], shape: tuple[int, int]) -> Array:
    """What is left of the error by a regression in each block, shared by the bands."""
    valid = ~np.isnan(error)
    error, regressors = np.where(valid, error, 0), [each * valid for each in regressors]
    gram = np.array([[_block_sums(a * b, shape) for b in regressors] for a in regressors]).T
    gram += (1e-6 * gram.mean(axis=(0, 1, 2)).trace() + 1e-300) * np.eye(len(regressors))
    products = np.array([_block_sums(each * error, shape) for each in regressors]).T
    coefficients = np.linalg.solve(gram, products[..., None])[..., 0].T
    y, x = (np.arange(size) // side for size, side in zip(error.shape[2:], shape, strict=True))
    for coefficient, regressor in zip(coefficients, regressors, strict=True):
        error = error - coefficient[:, y][:, :, x].astype(error.dtype) * regressor
    return error


def _edge_ratio(errors: Array, edges: Array, levels: Array) -> float:
    """The median squared error at edges over that in flat areas that are as bright."""
    busy = flat = 1e-300
    for alike in np.array_split(levels.argsort(), 6):
        parts = np.array_split(errors[alike[edges[alike].argsort()]] ** 2, 3)
        flat, busy = flat + np.median(parts[0]), busy + np.median(parts[-1])
    return float(busy / flat)


def _excess_zeros(values: Array, changed: Array, taps: Array, period: int) -> float:
    """How many times more of a codec's coefficients are near 0 on one grid than on its shifts.

    A codec sets many coefficients to 0, but only on its own grid. Chance is allowed for.
    """
    from scipy.ndimage import correlate1d

    sizes = abs(correlate1d(correlate1d(values, taps, 2), taps, 3))
    sizes = np.where(changed, sizes, np.inf)[..., 4:-4, 4:-4]
    small: Array = np.zeros(sizes.shape[1:], int)
    for band in sizes:
        if len(known := band[np.isfinite(band)]):
            small += band <= np.quantile(known[:: 1 + len(known) // 5000], 0.12)
    tiles, height, width = small.shape
    blocks = small[:, : height - height % period, : width - width % period]
    counts = blocks.reshape(tiles, height // period, period, -1, period).sum(axis=(1, 3))
    usual = np.median(counts, axis=(1, 2)) + 1
    return float(np.median((counts.max(axis=(1, 2)) - 5 * np.sqrt(usual)) / usual))


def _periodicities(values: Array, axis: int) -> list[float]:
    """For each of `_PERIODS`, the squared steps at its roughest phase over those at a usual one."""
    steps = np.sqrt(abs(np.diff(values, axis=axis))).mean(axis=(0, 5 - axis))[:, 3:-3] ** 4
    ratios = []
    for period in _PERIODS:
        count = steps.shape[1] // period
        if count < _MIN_CYCLES:
            ratios.append(1.0)
            continue
        phases = np.median(steps[:, : count * period].reshape(-1, count, period), axis=1) + 1e-30
        usual = np.quantile(phases, 0.4, axis=1, method="lower")
        ratios.append(float(np.median(phases.max(axis=1) / usual)))
    return ratios
