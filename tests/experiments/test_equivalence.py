"""`equivalents`, checked by doing the damage that it names with NumPy and SciPy."""

import math
import pickle

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, median_filter

import napari_cqm as cqm


@pytest.fixture(scope="module")
def cube():
    values = np.asarray(cqm.sample_cube())[::2, 64:192:2, 96:224:2]
    return cqm.as_cube(values / 10000, wavelengths=(400, 700))


def noisy(cube, sigma):
    return np.asarray(cube) + np.random.default_rng(5).normal(0, sigma, cube.shape)


def blurred(cube, sigma):
    return gaussian_filter(np.asarray(cube), (0, sigma, sigma))


@pytest.mark.parametrize("measure", ["ssim3d", "psnr", "sidm:sigmoid", "delta_e"])
def test_known_damage_is_found_again(cube, measure):
    for name, strength, test in [
        ("noise", 0.013, noisy(cube, 0.013)),
        ("blur", 0.9, blurred(cube, 0.9)),
        ("bits", 5, np.round(np.asarray(cube) * 31) / 31),
        ("pca", 3, cqm.pca_compress(cube, 3)),
    ]:
        found = cqm.equivalents(cube, test, measure, data_range=1)
        assert found[name] == pytest.approx(strength, rel=0.05)


def test_the_strengths_score_as_the_test_does(cube):
    mask, test = np.indices(cube.shape[1:])[0] > 20, median_filter(np.asarray(cube), (1, 5, 5))
    found = pickle.loads(pickle.dumps(cqm.equivalents(cube, test, "rmse", mask=mask)))

    def score(other):
        return cqm.rmse(cube, other, mask=mask).score

    assert score(noisy(cube, found["noise"])) == pytest.approx(score(test), rel=0.02)
    assert score(blurred(cube, found["blur"])) == pytest.approx(score(test), rel=0.02)
    fewer, more = math.floor(found["bits"]), math.ceil(found["bits"])
    assert (
        score(cqm.quantize(cube, bits=more)) < score(test) < score(cqm.quantize(cube, bits=fewer))
    )
    assert f"like rounding to a bit depth of {fewer} to {more}" in repr(found)


def test_a_score_out_of_reach_is_not_extrapolated(cube):
    found = cqm.equivalents(cube, noisy(cube, 0.4), "psnr", data_range=1)
    assert (found["blur"], found["bits"], found["pca"]) == (None, None, None)
    assert "out of reach: worse even than PCA that keeps 1 of" in found._repr_html_()
    assert "better even than a Gaussian blur" in repr(
        cqm.equivalents(cube, noisy(cube, 1e-9), "mae")
    )


def test_identical_cubes_are_like_no_damage(cube):
    assert cqm.equivalents(cube, cube) == {"noise": 0, "blur": 0, "bits": None, "pca": None}


def test_a_shifted_pair_brings_no_warning(recwarn):
    cube = cqm.sample_cube()[::5, 40:200]
    shifted = np.roll(np.asarray(cube), 4, axis=2)
    assert cqm.equivalents(cube, shifted, "psnr")["blur"] > 2
    assert cqm.diagnose(cube, shifted).shift == pytest.approx((0, 4), abs=0.01)
    assert not recwarn.list


def test_it_takes_one_measure(cube):
    with pytest.raises(cqm.CqmError, match="takes one measure"):
        cqm.equivalents(cube, cube, "thesis")
