"""The plain errors against other libraries, and their undefined cases."""

import numpy as np
import pytest
import sewar
from skimage import metrics as skimage_metrics
from sklearn import metrics as sklearn_metrics

import napari_cqm as cqm
from napari_cqm.pairs import _sum_kernel

NAMES = ["mse", "rmse", "mae", "pae", "psnr", "mpsnr", "snr", "ergas", "mrae"]


@pytest.fixture(scope="module")
def pair():
    reference = np.asarray(cqm.sample_cube()[:, 100:140, 130:183]).astype(np.uint16) * 6
    reference[:4, :2, :3] = 0
    noise = np.random.default_rng(0).normal(0, 40 * np.arange(1, 32), (53, 40, 31)).T
    return reference, np.clip(reference + noise, 0, 65535).astype(np.uint16)


def test_scores_agree_with_other_libraries(pair):
    x, y = (values.astype(float) for values in pair)
    found = cqm.compare(*pair, NAMES, data_range=65535)
    bands = [
        skimage_metrics.peak_signal_noise_ratio(a, b, data_range=65535)
        for a, b in zip(x, y, strict=True)
    ]
    wanted = {
        "mse": skimage_metrics.mean_squared_error(x, y),
        "rmse": sklearn_metrics.root_mean_squared_error(x.ravel(), y.ravel()),
        "mae": sklearn_metrics.mean_absolute_error(x.ravel(), y.ravel()),
        "pae": sklearn_metrics.max_error(x.ravel(), y.ravel()),
        "psnr": skimage_metrics.peak_signal_noise_ratio(*pair),
        "mpsnr": np.mean(bands),
        "snr": -20 * np.log10(skimage_metrics.normalized_root_mse(x, y)),
        "ergas": sewar.ergas(x.T, y.T, r=1),
        "mrae": sklearn_metrics.mean_absolute_percentage_error(x[x > 0], y[x > 0]),
    }
    assert {name: result.score for name, result in found.items()} == pytest.approx(wanted, 1e-12)
    np.testing.assert_allclose(found["psnr"].per_band, bands)


def test_ergas_ratio_is_the_inverse_of_sewars(pair):
    wanted = sewar.ergas(*(values.T.astype(float) for values in pair), r=0.25)
    assert cqm.ergas(*pair, ratio=4).score == pytest.approx(wanted, rel=1e-12)


def test_maps_and_curves_are_the_score_of_each_pixel_and_band(pair):
    x, y = pair
    found = cqm.compare(x, y, NAMES, data_range=65535)
    pixel = cqm.compare(x[:, 7:8, 50:51], y[:, 7:8, 50:51], NAMES, data_range=65535)
    band = cqm.compare(x[20], y[20], NAMES, data_range=65535)
    for name in NAMES:
        assert found[name].per_band[20] == pytest.approx(band[name].score)
    for name in set(NAMES) - {"ergas", "mpsnr"}:
        assert found[name].map[7, 50] == pytest.approx(pixel[name].score)
    for name in ("mse", "mae", "mrae"):
        volume = np.asarray(found[name].volume, float)
        np.testing.assert_allclose(np.nanmean(volume, axis=0), found[name].map, rtol=1e-6)


def test_they_share_one_scan(monkeypatch):
    scans, scan = [], _sum_kernel.scan
    monkeypatch.setattr(_sum_kernel, "scan", lambda *given: scans.append(1) or scan(*given))
    cqm.compare(np.ones((3, 4, 4)), np.full((3, 4, 4), 2.0), NAMES, data_range=2)
    assert len(scans) == 1


def test_integers_do_not_overflow():
    low, high = np.full((2, 3, 3), -32768, np.int16), np.full((2, 3, 3), 32767, np.int16)
    assert cqm.mse(high, low).score == 65535**2


def test_a_band_of_zeros_in_both_cubes_is_left_out_where_it_is_undefined(pair):
    padded = [np.concatenate([values, 0 * values[:1]]) for values in pair]
    found, wanted = (cqm.compare(*cubes, ["mpsnr", "ergas", "mrae"]) for cubes in (padded, pair))
    for name in found:
        assert found[name].score == pytest.approx(wanted[name].score)
    assert found["mpsnr"].details["identical_bands"] == 1
    assert found["mpsnr"].per_band[-1] == np.inf
    assert found["ergas"].details["zero_mean_bands"] == 1
    assert found["mrae"].details["nonpositive_voxels"] == np.count_nonzero(padded[0] == 0)


def test_mrae_leaves_out_negative_references():
    assert cqm.mrae([[2.0, -0.5]], [[1.0, 1.0]]).score == 0.5


def test_snr_of_a_zero_reference():
    result = cqm.snr([[0.0, 0.0, 9.0]], [[0.0, 1.0, 9.0]])
    assert result.map.tolist() == [[np.inf, -np.inf, np.inf]]
