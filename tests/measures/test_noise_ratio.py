import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import napari_cqm as cqm

SIGMA = np.linspace(5, 20, 16)


def noise(seed):
    return np.random.default_rng(seed).normal(0, SIGMA[:, None, None], (16, 60, 70))


@pytest.fixture(scope="module")
def capture():
    texture = gaussian_filter(np.random.default_rng(0).normal(size=(60, 70)), 3)
    return 1000 + 500 * texture * np.linspace(1, 2, 16)[:, None, None] + noise(1)


def test_the_formula_with_a_given_noise(capture):
    errors = noise(2)
    result = cqm.noise_ratio(capture, capture + errors, noise=SIGMA)
    ratios = (errors / SIGMA[:, None, None]) ** 2
    assert result.score == pytest.approx(np.sqrt(ratios.mean()))
    np.testing.assert_allclose(result.per_band, np.sqrt(ratios.mean(axis=(1, 2))))
    np.testing.assert_allclose(result.map, np.sqrt(ratios.mean(axis=0)), rtol=1e-6)


def test_the_noise_is_estimated_from_the_reference(capture):
    result = cqm.noise_ratio(capture, capture + noise(2) / 2)
    assert result.score == pytest.approx(0.5, rel=0.1)
    np.testing.assert_allclose(result.parameters["noise"], SIGMA, rtol=0.2)


def test_a_band_of_unknown_noise_is_left_out_with_a_warning(capture):
    reference = capture.copy()
    reference[3] = 7
    with pytest.warns(cqm.CqmWarning, match="leaves out 1 band"):
        result = cqm.noise_ratio(reference, reference + noise(2) / 2)
    assert (result.details["unknown_bands"], np.isnan(result.per_band[3])) == (1, True)
    assert result.score == pytest.approx(0.5, rel=0.1)


def test_where_the_noise_cannot_be_told_it_says_so(capture):
    smoothed = gaussian_filter(capture, (2, 0, 0))
    with pytest.raises(cqm.CqmError, match=r"cannot be told: .*smoothed"):
        cqm.noise_ratio(smoothed, capture)
    with pytest.raises(cqm.CqmError, match="cannot be told"):
        cqm.compress(smoothed, keep={"noise_ratio": 0.5})
    with pytest.warns(cqm.CqmWarning, match="cannot be told"):
        results = cqm.compare(smoothed, capture, ["noise_ratio", "rmse"])
    assert [np.isnan(result.score) for result in results.values()] == [True, False]


@pytest.mark.parametrize("given", [0, -1, np.inf, "low", [1, 2]])
def test_a_bad_noise_is_refused(capture, given):
    with pytest.raises(cqm.CqmError, match="noise must be"):
        cqm.noise_ratio(capture, capture, noise=given)


@pytest.mark.parametrize("given", [None, SIGMA])
def test_compress_keeps_it(capture, given):
    options = {"noise_ratio": {"noise": given}}
    coded = cqm.compress(capture, keep={"noise_ratio": 0.5}, options=options)
    assert 0.48 < cqm.noise_ratio(capture, coded, noise=given).score <= 0.5
