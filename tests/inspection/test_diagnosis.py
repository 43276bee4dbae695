"""`diagnose` on real scenes, with damage that SciPy and Pillow do."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio

import napari_cqm as cqm
from napari_cqm.inspection.diagnosis import sample as sampling
from scripts import known_damage
from scripts.known_damage import FIVE, SCENES, damaged, like

open_scene = cache(known_damage.open_scene)


@pytest.fixture(params=SCENES)
def scene(request, data_folder):
    """A corner of each scene. tests/test_scripts.py diagnoses them whole."""
    return open_scene(data_folder, request.param)[:, :96, :96]


@pytest.fixture
def chart(data_folder):
    return open_scene(data_folder, "CAVE")


def psnr(reference, test):
    return peak_signal_noise_ratio(np.asarray(reference), np.asarray(test), data_range=1)


def named(why):
    return [finding.cause for finding in why.findings]


def assert_sizes(why, cube):
    assert why.shift == pytest.approx(known_damage.SHIFT, abs=0.05)
    assert why.blur == pytest.approx(known_damage.BLUR, abs=0.1)
    bands = why.wavelength_shift / known_damage.band_step(cube)
    assert bands == pytest.approx(known_damage.BANDS_SHIFTED, abs=0.07)
    good = cube.good_bands
    assert why.gain[good] == pytest.approx(known_damage.gains(cube)[good], rel=0.02)
    assert why.noise[good] == pytest.approx(known_damage.NOISE, rel=0.1)
    assert sum(why.shares.values()) == pytest.approx(1)
    assert why.shares["unexplained"] < 0.03


@pytest.mark.parametrize("cause", [*FIVE, "stripes"])
def test_one_cause_gets_the_error(scene, cause):
    why = cqm.diagnose(scene, damaged(scene, cause))
    assert why.shares[cause] > 0.95
    assert named(why) == [cause]


@pytest.mark.filterwarnings("ignore:.*the test looks shifted")
def test_five_causes_are_each_sized(scene):
    test = damaged(scene, *FIVE)
    why = cqm.diagnose(scene, test)
    assert_sizes(why, scene)
    assert why.psnr == pytest.approx(psnr(scene, test), abs=1e-3)
    assert [f.share for f in why.findings] == sorted((f.share for f in why.findings), reverse=True)
    assert np.std(np.asarray(why.residual)[:, 6:-6, 6:-6]) == pytest.approx(0.01, rel=0.1)


@pytest.mark.filterwarnings("ignore:.*the test looks shifted")
def test_the_score_without_a_cause_is_that_of_a_cube_without_it(chart):
    for finding in cqm.diagnose(chart, damaged(chart, *FIVE)).findings:
        others = damaged(chart, *(cause for cause in FIVE if cause != finding.cause))
        assert finding.psnr_without == pytest.approx(psnr(chart, others), abs=0.3)


@pytest.mark.parametrize("components", [2, 6])
def test_pca_loss_is_named_and_counts_as_unexplained(scene, components):
    why = cqm.diagnose(scene, cqm.pca_compress(scene, components))
    assert why.shares["unexplained"] > 0.8
    assert set(named(why)) - {"bands"} == {"lost_components"}
    assert f"span only {components} dimensions" in repr(why)
    assert (why.shift, why.blur, why.wavelength_shift) == ((0, 0), 0, 0)


def test_noise_in_both_captures_is_not_taken_for_blur(scene):
    why = cqm.diagnose(damaged(scene, "noise", seed=1), damaged(scene, "noise", seed=2))
    assert named(why) == ["noise"]
    assert np.median(why.noise) == pytest.approx(0.01 * 2**0.5, rel=0.1)


@pytest.mark.filterwarnings("ignore::napari_cqm.CqmWarning")
@pytest.mark.parametrize("name", ["matlab/an_hsi_image_sub_for_demo.mat", "envi/image.hdr"])
def test_smoother_spectra_are_not_taken_for_shifted_ones(data_folder, name):
    cube = cqm.open_cube(data_folder / "cubes" / name)
    noisy = [cqm.add_noise(cube, sigma=0.03, seed=seed) for seed in (1, 2)]
    assert named(cqm.diagnose(*noisy)) == ["noise"]
    for test in cqm.pca_compress(cube, 1), cqm.blur(cube, spectral_sigma=2):
        assert not cqm.diagnose(cube, test).shares["wavelength_shift"]


def test_the_references_own_noise_is_told_from_its_edges(chart):
    why = cqm.diagnose(damaged(chart, "noise", noise=0.02), chart)
    assert why.reference_noise == pytest.approx(0.02, rel=0.1)


def test_jpeg_and_a_median_filter_are_processing(chart):
    median = like(chart, ndimage.median_filter(np.asarray(chart), (1, 3, 3)))
    for test in known_damage.jpeg(chart, 30), median:
        assert set(named(cqm.diagnose(chart, test))) == {"processing"}


def test_a_tiny_pair_from_two_years_differs_in_level_and_is_mostly_unexplained(data_folder):
    why = cqm.diagnose(*sorted(data_folder.glob("cubes/other/OSBS*.tif")))
    assert named(why) == ["unexplained", "gain"]
    error = np.asarray(why.test, float) - np.asarray(why.reference)
    in_levels = np.mean(error.mean(axis=(1, 2)) ** 2) / np.mean(error**2)
    assert why.shares["gain"] == pytest.approx(in_levels, abs=0.03)
    assert set(why.unknown) == {"shift", "blur", "wavelength_shift", "stripes"}


def test_identical_cubes_have_nothing_to_explain(chart):
    why = cqm.diagnose(chart, chart)
    assert not any(why.shares.values())
    assert (why.findings, why.psnr, why.visible) == ((), np.inf, 0)
    assert "nothing to explain" in repr(why)


def test_a_flat_scene_tells_only_offset_and_noise():
    flat = np.full((8, 40, 40), 0.5)
    why = cqm.diagnose(flat, flat + 0.02 + np.random.default_rng(0).normal(0, 0.01, flat.shape))
    assert np.isnan([*why.shift, why.blur, why.wavelength_shift, *why.gain]).all()
    assert why.offset == pytest.approx(0.02, rel=0.05)
    assert why.shares["noise"] == pytest.approx(0.2, abs=0.02)
    assert "Unknown: shift and blur, as the scene has no detail." in why.sentences


def test_three_bands_and_gray_scenes_cannot_tell_a_wavelength_shift(chart):
    values = np.asarray(chart)
    for cube in values[::15], values[10] * np.linspace(0.2, 1, 9)[:, None, None] ** 2:
        why = cqm.diagnose(cube, ndimage.gaussian_filter(cube, (0, 1, 1)))
        assert np.isnan(why.wavelength_shift)
        assert list(why.unknown) == ["wavelength_shift"]
        assert why.blur == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("ignore::napari_cqm.CqmWarning")
@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 1, 1), (1, 40, 40), (6, 1, 50), (6, 50, 2)])
def test_unrelated_cubes_of_any_shape_are_not_shifted_or_blurred(shape):
    first, second = np.random.default_rng(0).random((2, *shape))
    why = cqm.diagnose(first, second)
    assert sum(why.shares.values()) == pytest.approx(1)
    assert why.shares["shift"] == why.shares["blur"] == why.shares["wavelength_shift"] == 0
    assert np.asarray(why.residual).shape == shape


def test_a_large_shift_between_two_crops(chart):
    values = np.asarray(chart)
    why = cqm.diagnose(values[:, 20:150, :130], values[:, 3:133, 25:155])
    assert why.shift == pytest.approx((17, -25), abs=0.02)
    assert "17.00 pixels down and 25.00 pixels left" in why.findings[0].text


def test_a_sharper_test_has_a_negative_blur(chart):
    why = cqm.diagnose(damaged(chart, "blur"), chart)
    assert why.blur < -0.5
    assert why.findings[0].text.startswith("Sharpening")


def test_stuck_pixels_clipping_and_bad_bands_are_named(chart):
    values = np.array(damaged(chart, "gain", "noise", noise=0.002))
    values[7] += np.random.default_rng(0).normal(0, 0.08, values.shape[1:])
    clipped, values = np.mean(values > 0.7), np.minimum(values, 0.7)
    y, x = np.unravel_index(np.argsort(values[20].ravel())[[5000, 15000]], values.shape[1:])
    values[:, y, x] = [0.7, 0]
    why = cqm.diagnose(chart, like(chart, values))
    assert {"stuck", "clipping", "bands", "gain"} <= set(named(why))
    assert sorted(why.stuck_pixels.tolist()) == sorted(np.stack([y, x], 1).tolist())
    assert why.clipped == pytest.approx(clipped, rel=0.1)
    assert why.worse_bands == (7,)
    # Band 7's noise exceeds its contrast, which draws its gain toward 1.
    assert np.delete(why.gain / known_damage.gains(chart), 7) == pytest.approx(1, rel=0.02)


def test_rounding_at_the_ends_of_the_range_is_not_clipping():
    picture = (np.asarray(cqm.to_srgb(cqm.sample_cube())) * 255).astype(np.uint8)
    assert named(cqm.diagnose(picture, ndimage.gaussian_filter(picture, (1, 1, 0)))) == ["blur"]


def test_one_pixel_explains_nothing(chart):
    mask = np.zeros(chart.shape[1:], bool)
    mask[50, 50] = True
    assert named(cqm.diagnose(chart, damaged(chart, "blur"), mask=mask)) == ["unexplained"]


def test_a_dead_band_is_named(chart):
    values = np.array(chart)
    values[12] = 0
    why = cqm.diagnose(chart, like(chart, values))
    assert (why.worse_bands, why.gain[12], why.clipped) == ((12,), 0, 0)


def test_a_mask_hides_other_damage(chart):
    values, mask = np.array(damaged(chart, *FIVE)), np.zeros(chart.shape[1:], bool)
    mask[20:, 50:] = True
    values[:, ~mask] = 0.3
    assert_sizes(cqm.diagnose(chart, like(chart, values), mask=mask), chart)


def test_holes_and_bad_bands_are_left_out(chart):
    reference, test = np.array(chart), np.array(damaged(chart, *FIVE))
    reference[:, 40:60, 40:70] = np.nan
    test[np.random.default_rng(0).random(test.shape) < 0.01] = -9999
    test[0] = np.nan
    why = cqm.diagnose(like(chart, reference), cqm.as_cube(like(chart, test), nodata=-9999))
    assert why.shift == pytest.approx(known_damage.SHIFT, abs=0.05)
    assert (why.blur, why.wavelength_shift) == pytest.approx((1, 3), rel=0.1)
    # Band 1 was shifted in from the missing band 0, so its gain also makes up for that.
    assert why.gain[2:] == pytest.approx(known_damage.gains(chart)[2:], rel=0.02)
    assert why.noise[2:] == pytest.approx(0.01, rel=0.1)
    assert np.isnan([why.gain[0], why.noise[0]]).all()
    assert np.isnan(why.residual.data[5, 50, 50].compute())


def test_a_large_pair_is_sampled_and_says_so(chart, counted, monkeypatch):
    monkeypatch.setattr(sampling, "MAX_VOXELS", 31 * 40 * 40 * 8)
    test = counted(np.asarray(damaged(chart, *FIVE)), wavelengths=chart.wavelengths, data_range=1)
    why = cqm.diagnose(chart, test)
    assert why.coverage == test.source.reads.mean() == 0.5
    assert "from a sample: 8 tiles with 50% of the pixels" in why.sentences[0]
    assert_sizes(why, chart)


def test_the_residual_is_the_same_in_any_tiles(chart):
    residual = cqm.diagnose(chart, damaged(chart, *FIVE)).residual
    whole, copy = residual.source.read(), pickle.loads(pickle.dumps(residual.source))
    part = np.s_[3:5, 30:70, 100:160]
    np.testing.assert_allclose(copy.read(part), whole[part], atol=1e-6)


def test_sizes_are_in_the_cubes_units(toys):
    why = cqm.diagnose(toys, cqm.add_noise(toys, sigma=0.01))
    assert why.noise == pytest.approx(655.35, rel=0.1)
    assert "(1% of the range)" in why.findings[0].text


def test_what_an_eye_would_see(chart):
    values = np.array(chart)
    values[20:, 120:150, 10:40] += 0.2
    test = like(chart, values)
    why, differences = cqm.diagnose(chart, test), cqm.delta_e(chart, test).map
    assert why.visible == pytest.approx(np.mean(differences > 1))
    y, x = np.unravel_index(differences.argmax(), differences.shape)
    assert "The lower left of the image has 100% of them" in why.sentences[-1]
    assert f"{differences.max():.1f} at y = {y}, x = {x}" in why.sentences[-1]
    assert np.isnan(cqm.diagnose(np.asarray(chart), values).visible)


def test_names_stay_text_in_a_notebook(chart):
    why = cqm.diagnose(cqm.as_cube(chart, name="<i>"), damaged(chart, "noise"))
    assert "&lt;i&gt;" in why._repr_html_()
    assert why.to_frame().cause.tolist() == ["noise"]


def test_the_readme_shows_what_is_printed():
    cube = cqm.sample_cube()
    why = cqm.diagnose(cube, cqm.add_noise(cqm.blur(cube, sigma=0.8), sigma=0.01))
    printed = f"{why}{cqm.equivalents(cube, cqm.pca_compress(cube, 2))}"
    readme = Path(__file__).parents[2].joinpath("README.md").read_text("utf-8")
    shown = readme[readme.index("Blur, ") :].partition("```")[0]
    assert [line for line in shown.splitlines() if line.removesuffix(" ...") not in printed] == []
