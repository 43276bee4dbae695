"""What the color measures share, and each against a second opinion."""

import dask
import numpy as np
import pytest
from skimage import color as skcolor
from skimage.metrics import structural_similarity

import napari_cqm as cqm
from napari_cqm.color.cie import colour_science
from napari_cqm.color.differences import METHODS
from napari_cqm.color.spaces import lalphabeta_to_rgb, rgb_to_lalphabeta
from napari_cqm.color.spectra import Tristimulus
from napari_cqm.measures.color import MEASURES
from napari_cqm.measures.core.run import Request, measure_all
from napari_cqm.measures.core.spec import COLOR

every_measure = pytest.mark.parametrize("measure", MEASURES, ids=lambda measure: measure.name)
every_picture_measure = pytest.mark.parametrize(
    "measure", [each for each in MEASURES if COLOR in each.needs], ids=lambda measure: measure.name
)
WAVELENGTHS = np.linspace(400, 700, 16)


def spectral(values):
    return cqm.as_cube(values, wavelengths=WAVELENGTHS, band_axis=0, data_range=1)


def picture(values):
    return cqm.as_cube(values, rgb=True, data_range=1)


def noisy_pair(shape):
    rng = np.random.default_rng(0)
    reference = rng.uniform(0.2, 0.8, shape).astype(np.float32)
    return reference, reference + rng.normal(0, 0.03, shape).astype(np.float32)


@pytest.fixture
def spectra():
    return noisy_pair((16, 53, 61))


@pytest.fixture
def pictures():
    return noisy_pair((53, 61, 3))


@every_measure
def test_identical_input_gives_exactly_the_best(measure, spectra, pictures):
    for values, wrap in ((spectra[0], spectral), (pictures[0], picture)):
        if measure.why_unavailable(wrap(values), wrap(values)):
            continue
        values[..., :12, :12] = 0
        values[2, 20, 2] = np.nan
        assert measure.function(wrap(values), wrap(np.asfortranarray(values))).score == measure.best


@every_measure
def test_tiles_change_nothing(measure, spectra):
    spectra[1][:, 20:26, 30:41] = spectra[1][3, 5, 5] = np.nan
    whole = measure.function(*map(spectral, spectra))
    with dask.config.set({"napari_cqm.tile-size": "16 KiB"}):
        tiled = measure.function(*map(spectral, spectra))
    assert tiled.score == pytest.approx(whole.score, rel=1e-8)
    np.testing.assert_allclose(tiled.map, whole.map, rtol=1e-6)


@every_picture_measure
def test_a_hole_changes_nothing_around_it_in_a_uniform_pair(measure):
    reference, test = (
        np.tile(color, (60, 70, 1)) for color in ([0.6, 0.4, 0.3], [0.62, 0.4, 0.28])
    )
    whole = measure.function(picture(reference), picture(test))
    test[10:30, 20:50, 1] = np.nan
    holed = measure.function(picture(reference), picture(test))
    np.testing.assert_allclose(holed.map, whole.map + 0 * test[..., 1], rtol=1e-4)
    # MDSI is the spread of its map, in which the image's border then weighs more.
    same_pixels = measure.function(
        picture(reference), picture(np.tile(test[0, 0], (60, 70, 1))), mask=~np.isnan(test[..., 1])
    )
    expected = same_pixels if measure.name == "mdsi" else whole
    assert holed.score == pytest.approx(expected.score, rel=1e-4)


@every_picture_measure
@pytest.mark.parametrize("shape", [(1, 1, 3), (3, 40, 3)])
def test_an_image_smaller_than_the_window_is_scored(measure, shape):
    assert np.isfinite(measure.function(*map(picture, noisy_pair(shape))).score)


@every_measure
def test_each_label_scores_as_its_own_mask_would(measure, spectra):
    labels = np.zeros((53, 61), int)
    labels[5:30, 5:25], labels[25:, 40:] = 1, 7
    pair = [*map(spectral, spectra)]
    [result] = measure_all(*pair, [Request(measure, {})], regions=labels)
    masked = {label: measure.function(*pair, mask=labels == label).score for label in (1, 7)}
    assert result.regions == pytest.approx(masked)


def test_the_measures_share_one_conversion_for_each_light(spectra, monkeypatch):
    converted, convert = [], Tristimulus.__call__
    monkeypatch.setattr(
        Tristimulus,
        "__call__",
        lambda self, part, *rest: converted.append(part.size) or convert(self, part, *rest),
    )
    requests = [Request(measure, {}) for measure in MEASURES]
    results = measure_all(
        *map(spectral, spectra), [*requests, Request(MEASURES[0], {"illuminant": "A"})]
    )
    assert sum(converted) == 2 * 2 * spectra[0].size
    assert results[-1].score != results[0].score


@pytest.mark.parametrize("scale", ["1", "100"])
def test_the_scale_setting_of_colour_science_changes_nothing(spectra, scale):
    requests = [Request(measure, {"illuminant": "A"}) for measure in MEASURES]
    requests += [Request(MEASURES[0], {"method": method}) for method in METHODS]
    usual = [result.score for result in measure_all(*map(spectral, spectra), requests)]
    with colour_science().domain_range_scale(scale):
        scaled = [result.score for result in measure_all(*map(spectral, spectra), requests)]
    assert scaled == pytest.approx(usual)


@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({"method": "cie76"}, skcolor.deltaE_cie76),
        ({"method": "cie94"}, skcolor.deltaE_ciede94),
        ({}, skcolor.deltaE_ciede2000),
        ({"method": "cmc", "lightness_weight": 2}, lambda a, b: skcolor.deltaE_cmc(a, b, kL=2)),
    ],
)
def test_delta_e_of_pictures_agrees_with_scikit_image(pictures, options, theirs):
    expected = theirs(*(skcolor.rgb2lab(values.astype(float)) for values in pictures))
    result = cqm.delta_e(*map(picture, pictures), **options)
    np.testing.assert_allclose(result.map, expected, atol=0.02)
    assert result.score == pytest.approx(expected.mean(), abs=1e-3)
    assert result.details["max"] == pytest.approx(expected.max(), abs=0.02)


@pytest.mark.parametrize(
    ("illuminant", "observer", "table"),
    [
        ("D65", "1931", "CIE 1931 2 Degree Standard Observer"),
        ("A", 10, "CIE 1964 10 Degree Standard Observer"),
    ],
)
def test_delta_e_of_munsell_chips_agrees_with_colour_science(
    data_folder, illuminant, observer, table
):
    colour = colour_science()
    chips = np.loadtxt(data_folder / "reference" / "Munsell1269.dat", delimiter=",")[:401]
    pair = chips[:, 1:1200:40], chips[:, 2:1200:40]
    shape = colour.SpectralShape(380, 780, 1)
    light = {
        "cmfs": colour.MSDS_CMFS[table].copy().trim(shape),
        "illuminant": colour.SDS_ILLUMINANTS[illuminant].copy().align(shape),
        "method": "Integration",
        "shape": shape,
    }
    white = colour.XYZ_to_xy(colour.msds_to_XYZ(np.ones(401), **light))
    lab = [colour.XYZ_to_Lab(colour.msds_to_XYZ(part.T, **light) / 100, white) for part in pair]
    cubes = [cqm.as_cube(part[:, None], wavelengths=chips[:, 0], data_range=1) for part in pair]
    result = cqm.delta_e(*cubes, illuminant=illuminant, observer=observer)
    np.testing.assert_allclose(result.map[0], colour.delta_E(*lab), atol=0.01)
    assert f"{illuminant}, {2 if observer == '1931' else 10}° observer" in result.convention


def test_delta_ie_counts_small_differences_as_0_but_counts_their_pixels(pictures):
    differences = cqm.delta_e(*map(picture, pictures), method="cie76").map
    result = cqm.delta_ie(*map(picture, pictures))
    assert result.score == pytest.approx(differences[differences > 2.3].sum() / differences.size)
    assert result.details["visible_fraction"] == (differences > 2.3).mean() < 1


def test_ssim_ipt_agrees_with_scikit_image_on_colour_sciences_ipt(pictures):
    colour = colour_science()
    first, second = (colour.XYZ_to_IPT(colour.sRGB_to_XYZ(values)) for values in pictures)
    settings = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    theirs = [structural_similarity(first[..., i], second[..., i], **settings) for i in range(3)]
    result = cqm.ssim_ipt(*map(picture, pictures))
    assert [result.details[name] for name in "IPT"] == pytest.approx(theirs, abs=1e-3)
    assert result.score == pytest.approx(np.cbrt(np.prod(theirs)), abs=1e-3)


def test_q_color_weighs_the_squares_and_gives_nothing_for_a_negative_index(pictures):
    reference = pictures[0] * [1, 0.6, 0.3]
    channels = rgb_to_lalphabeta(reference)
    channels[..., 0] += np.random.default_rng(1).normal(0, 0.05, (53, 61))
    channels[..., 2] = 2 * channels[..., 2].mean() - channels[..., 2]
    result = cqm.q_color(
        picture(reference), picture(lalphabeta_to_rgb(channels)), weights=(2, 1, 1)
    )
    assert result.details["beta"] < -0.9
    assert result.details["alpha"] == pytest.approx(1)
    assert result.score == pytest.approx(np.sqrt((2 * result.details["l"] ** 2 + 1) / 4))


def test_an_illuminant_for_pictures_is_not_dropped_in_silence(pictures):
    with pytest.warns(cqm.CqmWarning, match="illuminant and observer are ignored"):
        result = cqm.delta_e(*map(picture, pictures), illuminant="A")
    assert result.parameters["illuminant"] == "D65"


@every_measure
def test_cubes_without_color_are_refused_with_the_reason(measure, spectra):
    infrared = cqm.as_cube(spectra[0], wavelengths=(900, 1700))
    with pytest.raises(cqm.CqmError, match="420-680 nm"):
        measure.function(infrared, infrared)
