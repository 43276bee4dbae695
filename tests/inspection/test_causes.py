"""`diagnose` names the finer causes and sizes them. tests/test_scripts.py runs the whole table."""

import pickle
import re
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import napari_cqm as cqm
from napari_cqm.inspection.diagnosis import _kernels, model, sample
from napari_cqm.inspection.diagnosis.findings import TITLES
from scripts import realistic_damage
from scripts.realistic_damage import DAMAGE, diagnose, false_findings

pytestmark = pytest.mark.filterwarnings("ignore::napari_cqm.CqmWarning")
open_scene = cache(realistic_damage.open_scene)


@pytest.fixture
def pavia(data_folder):
    return open_scene(data_folder, "Pavia")[::2]


@pytest.fixture
def pines(data_folder):
    return open_scene(data_folder, "Indian Pines")[::3]


def damaged(scene, *names):
    rng = np.random.default_rng(0)
    for name in names:
        scene = DAMAGE[name].apply(scene, 1, rng)
    return scene


def named(why):
    return [finding.cause for finding in why.findings]


def numbers(finding):
    """Those in the description, between the share and the score."""
    what = finding.text.partition(": ")[2].partition(" Without")[0]
    return [float(each) for each in re.findall(r"[-+]?\d+(?:\.\d+)?", what)]


@pytest.mark.parametrize(
    "name",
    [
        "a light leak",
        "line jitter",
        "wider bands",
        "crosstalk",
        "motion blur",
        "salt and pepper",
        "dead columns with read noise",
        "dropped lines",
        "a dead band",
        "column gains",
        "a new object",
        "JPEG, quality 90",
        "JPEG 2000, 52 dB",
        "5 bits",
        "non-local means",
        "bicubic upsampling by 4",
        "spectra from RGB",
    ],
)
def test_the_true_cause_comes_first_and_nothing_false_is_said(pavia, name):
    why = diagnose(pavia, damaged(pavia, name))
    assert named(why)[0] in DAMAGE[name].causes
    assert false_findings(why, DAMAGE[name]) == []
    assert list(why.shares) == list(diagnose(pavia, pavia).shares)
    assert sum(why.shares.values()) == pytest.approx(1)


def test_every_true_cause_has_a_title():
    assert {cause for damage in DAMAGE.values() for cause in damage.causes} <= set(TITLES)


def test_vignetting_on_bands_of_low_contrast_is_uneven_light(pines):
    light = damaged(np.ones_like(pines), "vignetting")
    why = diagnose(pines, pines * light)
    assert named(why) == ["uneven_light"]
    assert numbers(why.findings[0])[:2] == pytest.approx([light.min(), 1], abs=0.015)
    assert why.shares["gain"] > 0.99
    assert why.gain == pytest.approx(light.mean(), abs=0.01)


def test_a_gamma_is_a_tone_curve(pines):
    why = diagnose(pines, pines**0.7)
    assert named(why) == ["tone_curve"]
    before, after = np.reshape(numbers(why.findings[0]), (2, 3))
    assert after == pytest.approx(before**0.7, abs=0.01)
    assert why.shares["gain"] > 0.99


def test_one_shifted_band_is_told_from_the_shift_of_all(pines):
    test = ndimage.shift(pines, (0, 2, 0), mode="nearest")
    test[4] = ndimage.shift(pines[4], (2, -3), mode="nearest")
    why = diagnose(pines, test)
    found = {finding.cause: finding for finding in why.findings}
    assert set(found) - {"bands"} == {"shift", "band_shift"}
    assert numbers(found["shift"]) == pytest.approx([2], abs=0.05)
    assert numbers(found["band_shift"])[:2] == pytest.approx([3, 4], abs=0.05)
    assert found["band_shift"].bands == (4,)
    assert why.shares["shift"] > 0.99


def test_keystone_is_sized(pines):
    why = diagnose(pines, damaged(pines, "keystone"))
    assert named(why) == ["keystone"]
    assert numbers(why.findings[0]) == pytest.approx([1], abs=0.05)
    assert "left and right" in why.findings[0].text
    assert why.shares["shift"] > 0.95


def test_a_rotation_is_sized_and_is_no_blur(pines):
    why = diagnose(pines, damaged(pines, "a rotation"))
    assert named(why) == ["affine"]
    assert "rotated by 1.00° counterclockwise" in why.findings[0].text


@pytest.mark.parametrize(("axes", "line"), [((0, 1, 2), "column"), ((0, 2, 1), "row")])
def test_smile_is_sized_along_either_axis(data_folder, axes, line):
    scene = open_scene(data_folder, "Pavia")
    why = diagnose(scene.transpose(axes), damaged(scene, "smile").transpose(axes))
    assert named(why)[0] == "smile"
    assert f"depends on the {line}" in why.findings[0].text
    assert numbers(why.findings[0]) == pytest.approx([0, 0.6], abs=0.06)
    assert why.wavelength_shift == pytest.approx(0.2, abs=0.04)


def test_the_fit_goes_around_clipping(pines):
    test = 1.6 * ndimage.shift(pines, (0, 0.5, 0), mode="nearest")
    level = np.quantile(test, 0.7)
    why = diagnose(pines, np.minimum(test, level))
    assert {"gain", "clipping"} <= set(named(why)) <= {"gain", "clipping", "shift"}
    assert np.nanmedian(why.gain) == pytest.approx(1.6, abs=0.02)
    assert why.clipped == pytest.approx(0.3, abs=0.02)


def test_a_clipped_reference_is_named(pavia):
    why = diagnose(damaged(pavia, "clipped highlights"), pavia)
    assert named(why) == ["clipping"]
    assert "of the reference's values" in why.findings[0].text
    assert why.clipped == 0


def test_dead_columns_are_named_as_columns(pavia):
    test = pavia.copy()
    test[..., 7] = test[3, :, 30] = 0
    why = diagnose(pavia, test)
    assert named(why) == ["dead_columns"]
    assert "columns 7, 30 hold" in why.findings[0].text
    assert (why.dead_columns, why.findings[0].place) == ((7, 30), np.s_[0:80, 7:8])
    assert why.stuck_pixels.tolist() == [[y, 7] for y in range(80)]


def test_only_photon_noise_brings_advice_to_expose_longer(pavia):
    rng = np.random.default_rng(0)
    photons, added = rng.poisson(pavia * 1000) / 1000, pavia + rng.normal(0, 0.02, pavia.shape)
    assert "expose longer" in diagnose(pavia, photons).findings[0].text
    assert "expose" not in repr(diagnose(pavia, added)).lower()


def test_a_noisier_reference_is_not_taken_for_processing_of_the_test(data_folder):
    chart = open_scene(data_folder, "CAVE")[::3]
    noisy = chart + np.random.default_rng(0).normal(0, 0.02, chart.shape)
    assert named(diagnose(noisy, chart)) == ["unexplained"]


def test_a_charts_flat_lines_do_not_mislead(data_folder):
    cube = cqm.open_cube(data_folder / "cubes" / "stuffed_toys_ms")
    scene = cube.source.read()[:, 164:420:2, 124:380:2] / 65535
    gains = np.random.default_rng(0).normal(1, 0.05, (1, scene.shape[1], 1))
    assert named(diagnose(scene, scene * gains)) == ["stripes"]
    assert named(diagnose(scene, ndimage.uniform_filter1d(scene, 5, axis=2))) == ["blur"]


def test_two_noisy_captures_point_to_find_changes(pavia):
    first, second = np.random.default_rng(0).normal(0, 0.02, (2, *pavia.shape))
    assert "find_changes" in diagnose(pavia + first, 0.9 * pavia + second).sentences[-1]
    assert "find_changes" not in repr(diagnose(pavia, 0.9 * pavia + second))


def test_several_finer_causes_in_tiles_and_their_residual(pines, monkeypatch):
    monkeypatch.setattr(sample, "MAX_VOXELS", len(pines) * 36 * 36 * 12)
    why = diagnose(pines, damaged(pines, "keystone", "keystone", "a lamp to one side"))
    assert why.coverage < 1
    assert named(why) == ["uneven_light", "keystone"]
    whole, copy = why.residual.source.read(), pickle.loads(pickle.dumps(why.residual.source))
    assert np.nanstd(whole) < 10 ** (-why.psnr / 20) / 20
    part = np.s_[3:5, 30:70, 100:145]
    np.testing.assert_allclose(copy.read(part), whole[part], atol=1e-5)


def test_the_notes_of_a_score_stay_on_a_diagnosis():
    reference = np.random.default_rng(0).uniform(10, 700, (6, 30, 30))
    test = reference + 3
    test[:, :20] = np.nan
    why, score = cqm.diagnose(reference, test), cqm.psnr(reference, test)
    assert {note.kind for note in why.notes} == {"guessed_range", "coverage"}
    assert why.notes == score.notes
    assert all(note in repr(why) and note in why.to_table().to_text() for note in score.notes)


@pytest.mark.parametrize("shape", [(2, 30, 41), (1, 3, 2)])
def test_the_filter_matches_scipy(shape):
    values = np.random.default_rng(0).random(shape)
    down, across = model.filter_taps(1.3, 0), model.filter_taps(-0.4, 1)
    expected = ndimage.convolve1d(ndimage.convolve1d(values, down, 1), across, 2)
    np.testing.assert_allclose(_kernels.convolve(values, down, across), expected, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_sums_match_numpy(dtype):
    values, scene = np.random.default_rng(0).random((2, 3, 2, 19, 21), dtype)
    values[values < 0.2] = np.nan
    expected = np.nanmean(values * scene, axis=(1, 2, 3))
    np.testing.assert_allclose(sample.band_means(values, scene), expected, rtol=1e-5)
    terms = np.array([values * 0 + 1, values, values * scene, values * 0 + scene**2])
    for axis in (2, 3):
        sums = [np.nansum(part, axis + 1) for part in np.array_split(terms, 8, axis + 1)]
        found = _kernels.line_sums(values, scene, axis, 8)
        np.testing.assert_allclose(found, np.stack(sums, axis=1), rtol=1e-5)


def test_a_slight_shift_or_gain_is_not_printed_as_none():
    scene = ndimage.gaussian_filter(np.random.default_rng(0).random((6, 48, 48)), (0, 2, 2))
    moved = ndimage.shift(scene, (0, 0, 0.003), mode="nearest")
    assert "0.003 pixels right" in diagnose(scene, moved).findings[0].text
    assert "1.0002 times" in diagnose(scene, scene * 1.0002).findings[0].text
