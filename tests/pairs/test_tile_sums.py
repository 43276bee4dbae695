"""The one walk through a tile, against NumPy."""

import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.pairs import _sum_kernel
from napari_cqm.pairs.tile_sums import SumRequest, Term, sum_terms


def terms(a, b):
    gap = np.abs(a - b)
    return {
        Term.SQUARES: gap**2,
        Term.ABSOLUTE: gap,
        Term.ENERGY: a**2,
        Term.TEST_ENERGY: b**2,
        Term.VALUES: a,
        Term.RELATIVE: np.divide(gap, a, out=np.zeros_like(a), where=a > 0),
        Term.POSITIVE: a > 0,
        Term.PEAK: gap,
    }


@pytest.mark.parametrize("width", [1, 7, 16, 45, 1031])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("awkward", [False, True])
def test_every_figure_is_numpys(width, dtype, awkward):
    random = np.random.default_rng(width)
    a, b = random.normal(0.3, 1, (2, 4, 5, width + 3)).astype(dtype)[..., 3:]
    weights, selected = np.ones(4), np.ones((5, width), bool)
    if awkward:
        weights, selected = np.array([0.5, 0, 3, 1]), random.random((5, width)) < 0.7
        a[2, 1, ::3] = b[2, 1, ::3] = a[0, 4, -1] = b[0, 4, -1] = np.nan
    found = sum_terms((a, b), SumRequest(frozenset(Term), True, True, tuple(weights)), selected)
    for summary, values in zip(found.summaries, (a, b), strict=True):
        assert (summary.low, summary.high) == (np.nanmin(values), np.nanmax(values))
        assert summary.total == pytest.approx(np.nansum(values, dtype=float), 1e-5)
        assert summary.has_nan == awkward
    weighted = (np.nan_to_num(values) * weights[:, None, None] for values in (a, b))
    for figure, values in terms(*weighted).items():
        join = np.max if figure == Term.PEAK else np.sum
        np.testing.assert_allclose(found.pixels[figure], join(values, axis=0), 1e-12, 1e-14)
        np.testing.assert_allclose(found.bands[figure], join(values * selected, (1, 2)), 1e-11)


@pytest.mark.parametrize("measure", ["psnr", "sidm", "sam"])
def test_the_survey_and_the_sums_are_one_walk(monkeypatch, measure):
    walks, request = [], _sum_kernel.scan
    monkeypatch.setattr(_sum_kernel, "scan", lambda *given: walks.append(1) or request(*given))
    values = np.random.default_rng(0).random((5, 20, 20))
    cqm.compare(values, values + 0.01, measure, data_range=1)
    assert len(walks) == 1


@pytest.mark.parametrize("bad", [np.nan, np.inf, -9999])
@pytest.mark.parametrize("place", [(0, 0, 0), (2, 7, 16), (4, 19, 20)])
def test_sums_over_an_invalid_voxel_of_the_test_alone_are_done_again(bad, place):
    reference, test = np.random.default_rng(0).random((2, 5, 20, 21), np.float32)
    test[place] = np.nan
    wanted = np.nanmean(np.square(reference.astype(float) - test))
    test[place] = bad
    found = cqm.mse(reference, cqm.as_cube(test, nodata=-9999), data_range=1, maps=False)
    assert found.score == pytest.approx(wanted, 1e-12)


def test_small_and_large_angles_in_one_row_keep_their_digits():
    turns = np.radians([1e-7, 40, 1e-4, 0.03, 3, 1e-6, 170, 0.5, 1e-2])
    first = np.stack([np.ones_like(turns), 0 * turns])[:, None]
    second = 3 * np.stack([np.cos(turns), np.sin(turns)])[:, None]
    found = cqm.sam(first, second, data_range=3, radians=True)
    np.testing.assert_allclose(found.map[0], turns, rtol=1e-6)


@pytest.mark.parametrize("size", [1e-120, 1e-30, 1, 1e30, 1e120])
def test_an_angle_is_the_same_at_any_brightness(size):
    first, second = np.reshape([[1.0, 0], [3**0.5, 1]], (2, 2, 1, 1)) * size
    assert cqm.sam(first, second, data_range=1).score == pytest.approx(30, 1e-12)
