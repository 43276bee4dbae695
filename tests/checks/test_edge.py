import numpy as np
import pytest
from scipy import ndimage
from scipy.special import ndtr

import napari_cqm as cqm

Y, X = np.mgrid[-30:30, -30:30]
ALL = np.s_[:, :]
SIGMAS = np.array([0.5, 0.8, 1.5, 3])


def edge(degrees=5, sigmas=SIGMAS, offset=0, bend=0):
    distances = X * np.cos(np.radians(degrees)) + Y * np.sin(np.radians(degrees)) - offset
    return 0.2 + 0.5 * ndtr((distances + bend * Y**2) / np.reshape(sigmas, (-1, 1, 1)))


def noisy(values, sigma=0.005):
    return cqm.as_cube(
        values + np.random.default_rng(0).normal(0, sigma, values.shape), band_axis=0
    )


@pytest.mark.parametrize("degrees", [3, 8, 20, 95, 185, -7])
def test_a_gaussian_edge_matches_theory(degrees):
    found = cqm.edge_sharpness(noisy(edge(degrees)), ALL)
    np.testing.assert_allclose(found.mtf50, 0.1874 / SIGMAS, rtol=0.05)
    assert found.angle == pytest.approx(abs((degrees + 45) % 90 - 45), abs=0.2)


def test_a_real_edge_gets_softer_by_the_blur_that_is_added(cave, tmp_path):
    """The chart's white patch against its black frame, with a slant added by shearing."""
    sheared = ndimage.affine_transform(
        np.asarray(cave[15, 430:500, 130:190], float)[0], [[1, 0], [0.1, 1]], mode="nearest"
    )
    region = np.s_[22:48, 12:28]
    before = cqm.edge_sharpness(sheared, region)
    after = cqm.edge_sharpness(ndimage.gaussian_filter(sheared, 0.8), region)
    expected = before.mtf[0] * np.exp(-2 * (np.pi * 0.8 * before.frequencies) ** 2)
    assert after.mtf50[0] == pytest.approx(before.frequencies[np.argmax(expected < 0.5)], rel=0.05)
    assert "MTF50 is" in cqm.save_report(after, tmp_path / "edge.html").read_text()


def test_a_band_without_contrast_is_unknown():
    values = edge()
    values[1] = 0.3
    found = cqm.edge_sharpness(noisy(values), ALL)
    assert np.isnan(found.mtf50).tolist() == [False, True, False, False]
    assert "In band 1" in str(found)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (0 * edge(), "no edge"),
        (edge(0), "along the pixels"),
        (edge(45), "along the pixels"),
        (edge(5, 1, -10) - edge(5, 1, 10), "more than one edge"),
        (edge(5, 1, -10) + edge(5, 1, 10), "more than one edge"),
        (edge(5, 1, bend=0.004), "not straight|no edge"),
        (X[None] / 100 + Y / 1000, "The region in array"),
        (edge()[:, :6], "Mark 10"),
    ],
    ids=["flat", "upright", "diagonal", "a bar", "two steps", "bent", "a ramp", "small"],
)
def test_a_region_without_one_slanted_edge_is_refused(values, message):
    with pytest.raises(cqm.CqmError, match=message):
        cqm.edge_sharpness(noisy(values), ALL)


def test_a_clipped_edge_is_refused():
    with pytest.raises(cqm.CqmError, match="is saturated"):
        cqm.edge_sharpness(np.minimum(noisy(edge()), 0.6), ALL)


def test_clipping_is_seen_in_the_edges_shape():
    for clipped in (np.minimum(edge(), 0.55), np.maximum(noisy(edge()), 0.35)):
        with pytest.raises(cqm.CqmError, match="clipped at black"):
            cqm.edge_sharpness(clipped, ALL)
    calibrated = cqm.edge_sharpness(noisy(np.minimum(edge(), 0.55), 0.002), ALL)
    assert [note.kind for note in calibrated.notes] == ["lopsided_edge"]
    assert cqm.edge_sharpness(noisy(edge()), ALL).notes == ()


def test_texture_is_no_edge(toys):
    for top, left in np.ndindex(4, 4):
        with pytest.raises(cqm.CqmError, match="The region in toys"):
            cqm.edge_sharpness(
                toys[::10], np.s_[32 * top : 32 * top + 32, 32 * left : 32 * left + 32]
            )
