import numpy as np
import pytest
from scipy.spatial.distance import pdist
from skimage.measure import block_reduce

import napari_cqm as cqm
from napari_cqm.inspection.damage import is_uniform, map_histogram, worst_of_blocks, worst_spots
from napari_cqm.rendering.pictures import to_false_color
from napari_cqm.results.result import damage_limits


@pytest.fixture(scope="module")
def pair(cave):
    """A crop with two blots: a strong one in band 20 and a weak one in band 6."""
    reference = np.asarray(cave)[:, 80:160, 150:250] / 65535
    test = reference.copy()
    test[20, 59:62, 69:72] += 0.5
    test[6, 19:22, 29:32] += 0.1
    return [cqm.as_cube(v, wavelengths=(400, 700), data_range=1) for v in (reference, test)]


@pytest.mark.parametrize("measure", ["ssim3d", "mae", "psnr", "sam", "sidm"])
def test_the_blots_are_found_in_order_whichever_way_the_measure_points(pair, measure):
    result = getattr(cqm, measure)(*pair)
    first, *others = worst_spots(result)
    assert max(abs(first.y - 60), abs(first.x - 70)) <= 2
    assert first.band == 20
    assert first.value == result.map[first.y, first.x]
    second = next(spot for spot in others if spot.y < 40)
    assert max(abs(second.y - 20), abs(second.x - 30)) <= 2
    assert second.band == 6


def test_spots_keep_apart_and_skip_what_is_sound_or_missing(pair):
    result = cqm.mae(*pair)
    assert len(worst_spots(result)) == 2
    assert len(worst_spots(result, count=1)) == 1
    result.map[50:] = np.nan
    assert [spot.band for spot in worst_spots(result)] == [6]
    assert worst_spots(cqm.mae(pair[0], pair[0])) == []


def test_spots_lie_among_the_pixels_that_were_scored(pair):
    upper = np.indices(pair[0].shape[1:])[0] < 40
    for result in (cqm.mae(*pair, mask=upper), cqm.compare(*pair, "mae", regions=upper)["mae"]):
        assert [(spot.y < 40, spot.band) for spot in worst_spots(result)] == [(True, 6)]
    assert {spot.y < 40 for spot in worst_spots(cqm.colorfulness(pair[0], mask=upper))} == {True}


def test_the_worst_band_is_found_under_the_ranges_that_the_measure_used():
    reference = np.broadcast_to(np.uint8([50, 100, 200])[:, None, None], (3, 9, 9))
    test = reference / 255
    test[1, 4, 5] += 0.1
    given = cqm.mae(reference, test, data_range=(255, 1))
    implied = cqm.mae(reference, cqm.as_cube(test, data_range=1))
    assert worst_spots(given)[0][:3] == worst_spots(implied)[0][:3] == (4, 5, 1)


@pytest.mark.parametrize("measure", ["mae", "sidm"])
def test_a_map_read_in_strips_shows_the_same(pair, measure, request):
    noisy = cqm.add_noise(pair[1], sigma=0.01, seed=0)
    result = getattr(cqm, measure)(pair[0], noisy, mask=np.indices((80, 100))[1] > 9)
    result.map[30:45] = np.nan
    low_is_bad = measure == "sidm"
    whole = worst_spots(result, count=500), damage_limits(result.map, low_is_bad)
    request.getfixturevalue("small_tiles")
    assert (worst_spots(result, count=500), damage_limits(result.map, low_is_bad)) == whole
    assert pdist([spot[:2] for spot in whole[0]], "chebyshev").min() == 5
    counts, edges = map_histogram(result.map)
    np.testing.assert_array_equal(counts, np.histogram(result.map[result.map >= 0], edges)[0])
    worse = np.fmin if low_is_bad else np.fmax
    expected = block_reduce(result.map, 7, worse.reduce, np.nan)
    np.testing.assert_array_equal(worst_of_blocks(result.map, 7, low_is_bad), expected)


def test_a_map_is_uniform_only_if_its_strips_agree(small_tiles):
    values = np.full((3, 5000), np.nan, np.float32)
    assert is_uniform(values)
    values[0] = 1
    assert is_uniform(values)
    values[2] = np.inf
    assert not is_uniform(values)


def test_what_has_no_spots_is_refused(pair):
    with pytest.raises(cqm.CqmError, match="has no map"):
        worst_spots(cqm.mae(*pair, maps=False))
    with pytest.raises(cqm.CqmError, match="one measure's result"):
        worst_spots(cqm.compare(*pair, ["mae"]))
    with pytest.raises(cqm.CqmError, match="count"):
        worst_spots(cqm.mae(*pair), count=0)


@pytest.mark.parametrize(
    ("values", "total"),
    [([1, np.nextafter(np.float32(1), 0)], 2), ([3, 3, np.inf], 2), ([np.nan], 0), ([1e30], 1)],
)
def test_any_map_has_a_histogram(values, total):
    counts, edges = map_histogram(np.array(values, np.float32))
    assert counts.sum() == total
    assert (np.diff(edges) > 0).all()


def test_false_color_is_three_stretched_bands(pair):
    picture = to_false_color(pair[1], wavelengths=(601, 500, 458), stretch_like=pair[0])
    reference, test = (np.asarray(cube)[[20, 10, 6]] for cube in pair)
    black, white = np.percentile(reference, (1, 99), axis=(1, 2))
    expected = np.clip((test.transpose(1, 2, 0) - black) / (white - black), 0, 1)
    np.testing.assert_allclose(picture, expected, atol=1e-6)
    np.testing.assert_array_equal(
        to_false_color(pair[0]), to_false_color(pair[0], bands=(26, 15, 4))
    )
    with pytest.raises(cqm.CqmError, match="same bands"):
        to_false_color(pair[0], stretch_like=np.ones((3, 9, 9)))
