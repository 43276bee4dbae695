"""UQI against its definition, one box at a time."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import napari_cqm as cqm


def by_definition(reference, test, window=8):
    """Wang and Bovik's three factors, for each whole box."""
    a, b = (
        sliding_window_view(values.astype(float), (window, window), axis=(1, 2))
        for values in (reference, test)
    )
    a_mean, b_mean = (np.nanmean(values, axis=(3, 4)) for values in (a, b))
    a_std, b_std = (np.nanstd(values, axis=(3, 4)) for values in (a, b))
    products = (a - a_mean[..., None, None]) * (b - b_mean[..., None, None])
    correlation = np.nanmean(products, axis=(3, 4)) / (a_std * b_std)
    luminance = 2 * a_mean * b_mean / (a_mean**2 + b_mean**2)
    return correlation * luminance * 2 * a_std * b_std / (a_std**2 + b_std**2)


@pytest.fixture
def pair():
    random = np.random.default_rng(0)
    reference = random.random((3, 21, 37))
    return reference, reference * 0.8 + random.normal(0, 0.2, reference.shape)


@pytest.mark.parametrize("window", [2, 7, 8, 19])
def test_it_follows_the_definition(pair, window):
    result, wanted = cqm.uqi(*pair, window=window), by_definition(*pair, window)
    whole = slice((window - 1) // 2, -(window // 2))
    assert result.score == pytest.approx(wanted.mean(), abs=1e-7)
    np.testing.assert_allclose(result.per_band, wanted.mean(axis=(1, 2)), atol=1e-7)
    np.testing.assert_allclose(result.volume[:, whole, whole], wanted, atol=1e-6)
    np.testing.assert_allclose(result.map[whole, whole], wanted.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize("hole", [1, np.nan])
def test_a_wide_image_has_no_seams(pair, hole):
    reference, test = (np.tile(values[:, :9], 8) for values in pair)
    reference[0, 0, 130] = test[0, 0, 130] = hole
    wanted = by_definition(reference, test, 6)
    volume = cqm.uqi(reference, test, window=6).volume
    np.testing.assert_allclose(volume[:, 2:-3, 2:-3], wanted, atol=1e-6)


def test_the_map_mirrors_the_edges(pair):
    padded = (np.pad(values, [(0, 0), (3, 4), (3, 4)], "symmetric") for values in pair)
    np.testing.assert_allclose(cqm.uqi(*pair).map, by_definition(*padded).mean(axis=0), atol=1e-6)


def test_a_box_with_holes_uses_its_valid_voxels(pair):
    reference, test = pair
    reference[1, :, 9] = reference[2, 8:11, 20:24] = np.nan
    wanted = by_definition(reference, np.where(np.isnan(reference), np.nan, test))
    wanted[np.isnan(reference[:, 3:-4, 3:-4])] = np.nan
    result = cqm.uqi(reference, test)
    np.testing.assert_allclose(result.volume[:, 3:-4, 3:-4], wanted, atol=1e-6)
    assert result.score == pytest.approx(np.nanmean(wanted), abs=1e-7)


@pytest.mark.parametrize(("offset", "dtype"), [(1e4, np.float32), (1e9, np.float64)])
def test_a_large_offset_costs_no_precision(pair, offset, dtype):
    reference, test = ((values + offset).astype(dtype) for values in pair)
    wanted = by_definition(reference, test).mean()
    assert cqm.uqi(reference, test).score == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_flat_boxes_score_their_luminance_despite_rounding(dtype):
    reference, test = np.full((2, 12, 12), 0.1, dtype), np.full((2, 12, 12), 0.3, dtype)
    test[:, ::3, ::2] = np.nextafter(dtype(0.3), dtype(1))
    assert cqm.uqi(reference, test, data_range=1).score == pytest.approx(0.6)
    assert cqm.uqi(reference * 0, test * 0).score == 1


def test_one_level_in_sixteen_bits_is_not_flat():
    reference = np.full((1, 8, 8), 65535, np.uint16)
    test = reference.copy()
    test[0, 2, 2] -= 1
    assert cqm.uqi(reference, test).score == pytest.approx(0, abs=1e-7)


def test_boxes_with_a_mean_of_zero_score_their_structure():
    checks = np.indices((8, 8)).sum(axis=0) % 2 - 0.5
    with pytest.warns(cqm.CqmWarning, match="misaligned"):
        assert cqm.uqi(checks, -checks).score == -1
