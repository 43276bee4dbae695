import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.color import spaces, srgb
from napari_cqm.color.cie import colour_science
from napari_cqm.color.differences import METHODS, Formula

RGB = np.random.default_rng(0).uniform(0.02, 1, (50, 3))


def test_lab_and_ipt_agree_with_colour_science():
    colour, xyz, white = colour_science(), srgb.srgb_to_xyz(RGB), np.array([109.85, 100, 35.58])
    lab = spaces.xyz_to_lab(xyz, white)
    np.testing.assert_allclose(lab, colour.XYZ_to_Lab(xyz / 100, colour.XYZ_to_xy(white)))
    np.testing.assert_allclose(spaces.xyz_to_ipt(xyz), colour.XYZ_to_IPT(xyz / 100))


@pytest.mark.parametrize(
    ("formula", "name", "options"),
    [
        (Formula("ciede2000"), "CIE 2000", {}),
        (Formula("cie76"), "CIE 1976", {}),
        (Formula("cie94"), "CIE 1994", {}),
        (Formula("cmc", 2, 1.5), "CMC", {"l": 2, "c": 1.5}),
    ],
)
def test_the_formulas_agree_with_colour_science_near_and_far(formula, name, options):
    random = np.random.default_rng(0)
    standard = random.uniform([0, -120, -120], 120, (3, 1001, 3))
    sample = standard + random.normal(size=standard.shape) * [[[0.1]], [[5]], [[100]]]
    standard[:, :20, 1:] = sample[:, 10:30, 1:] = standard[:, 40:50, 1] = sample[:, 45:55, 2] = 0
    theirs = colour_science().delta_E(standard, sample, name, **options)
    np.testing.assert_allclose(formula(standard, sample), theirs, rtol=1e-10)
    assert not formula(standard, standard).any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.uint16])
@pytest.mark.parametrize("shape", [(9,), (0, 9), (17, 9), (5, 37, 9), (2, 3, 4, 9)])
def test_transforming_is_a_matrix_product(shape, dtype):
    random = np.random.default_rng(0)
    values, matrix = random.uniform(0, 99, shape).astype(dtype), random.random((3, 9))
    matrix[:, 2] = 0
    np.testing.assert_allclose(spaces.apply_matrix(values, matrix), values @ matrix.T, rtol=1e-14)


def test_the_inverses_return_the_colors():
    np.testing.assert_allclose(spaces.lalphabeta_to_rgb(spaces.rgb_to_lalphabeta(RGB)), RGB)
    np.testing.assert_allclose(spaces.opponent_to_xyz(spaces.xyz_to_opponent(RGB)), RGB)


def test_black_has_a_finite_lalphabeta():
    assert spaces.rgb_to_lalphabeta(np.zeros(3)).tolist() == [0, 0, 0]


@pytest.mark.parametrize("method", METHODS)
def test_colors_a_rounding_error_apart_have_a_difference_near_0(method):
    lab = np.random.default_rng(1).uniform(-80, 80, (2000, 3))
    assert Formula(method)(lab, np.nextafter(lab, 100)).max() < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_nan_stays_in_its_own_color(method):
    lab = np.array([[50.0, 3, 4], [np.nan] * 3, [0, 0, 0]])
    assert np.isnan(Formula(method)(lab, lab + 1)).tolist() == [False, True, False]


@pytest.mark.parametrize("method", ["cmc", "bfd"])
def test_each_weight_divides_its_own_difference(method):
    standard = np.array([50.0, 20, 20])
    lighter, richer = standard + np.array([[4, 0, 0], [0, 3, 3]])
    plain, weighted = Formula(method), Formula(method, lightness_weight=2, chroma_weight=4)
    assert weighted(standard, lighter) == pytest.approx(plain(standard, lighter) / 2)
    assert weighted(standard, richer) == pytest.approx(plain(standard, richer) / 4)


def test_bfd_is_symmetric_across_hue_180_and_beside_a_neutral():
    first, second = np.array([[[50.0, -30, 2], [50, 0, 0]], [[52, -33, -3], [50, -20, 25]]])
    np.testing.assert_allclose(Formula("bfd")(first, second), Formula("bfd")(second, first))


def test_samples_per_degree_of_the_classic_desktop():
    # 72 pixels an inch from 18 inches, where S-CIELAB's default of 23 comes from.
    assert cqm.samples_per_degree(18 * 2.54, 72) == pytest.approx(72 * 18 * np.pi / 180, rel=1e-4)


@pytest.mark.parametrize("distance", [0, -1, np.nan, np.inf, "60", None])
def test_samples_per_degree_refuses_a_senseless_distance(distance):
    with pytest.raises(cqm.CqmError, match="distance_cm"):
        cqm.samples_per_degree(distance, 96)
