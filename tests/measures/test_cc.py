import numpy as np
import pytest
from scipy.stats import pearsonr

import napari_cqm as cqm


@pytest.fixture
def pair():
    random = np.random.default_rng(0)
    reference = random.random((4, 60, 50)) + np.linspace(0, 2, 60)[:, None]
    return reference, reference * np.reshape([1, 2, -1, 0], (4, 1, 1)) + random.random((4, 60, 50))


@pytest.mark.parametrize("offset", [0, 1e9])
def test_it_agrees_with_scipy_across_tiles(pair, offset, small_tiles):
    wanted = pearsonr(*(values.reshape(4, -1) for values in pair), axis=1).statistic
    result = cqm.cc(*(values + offset for values in pair))
    np.testing.assert_allclose(result.per_band, wanted, atol=1e-7)
    assert result.score == pytest.approx(wanted.mean(), abs=1e-7)


def test_constant_bands_score_one_together_and_zero_alone(pair, small_tiles):
    reference, test = pair
    reference[:2], test[1:3] = 0.1, 0.7
    reference[1, :25] = np.nan
    result = cqm.cc(reference, test)
    assert result.per_band[:3].tolist() == [0, 1, 0]
    assert result.details["constant_bands"] == 3
