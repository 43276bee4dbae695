import numpy as np
import pytest

import napari_cqm as cqm
from tests.cubes import counting_cube, noisy_pair


def test_all_measures_read_each_tile_once(small_tiles):
    reference, test = (counting_cube(values) for values in noisy_pair((4, 120, 100)))
    cqm.ssim3d(reference, test)
    alone, reference.source.regions = reference.source.regions, []
    cqm.compare(reference, test, ["ssim3d", "sidm", "sidm:sigmoid", "bdmm"])
    assert len(alone) > 4
    assert sorted(map(str, reference.source.regions)) == sorted(map(str, alone))


def test_options_and_variants_reach_their_measure():
    reference, test = noisy_pair((4, 20, 20))
    options = {"sidm": {"degree": 3}, "ssim": {"window": 7}}
    results = cqm.compare(reference, test, ["ssim", "sidm:polynomial"], options=options)
    assert results["ssim"].score == cqm.ssim(reference, test, window=7).score
    expected = cqm.sidm(reference, test, kernel="polynomial", degree=3)
    assert results["sidm:polynomial"].score == expected.score
    assert results.to_frame()["measure"].tolist() == ["ssim", "sidm:polynomial"]
    assert "higher is better" in repr(results)


def test_regions_score_like_masks(small_tiles):
    reference, test = noisy_pair((4, 60, 70))
    labels = np.zeros((60, 70), int)
    labels[10:40, 8:30], labels[20:55, 40:] = 3, 7
    results = cqm.compare(reference, test, regions=labels)
    for label in (3, 7):
        for name, masked in cqm.compare(reference, test, mask=labels == label).items():
            assert results[name].regions[label] == pytest.approx(masked.score, abs=1e-6)
    assert results.to_frame()["region"].tolist() == ["all", 3, 7] * 3


@pytest.mark.parametrize(
    ("measures", "options", "message"),
    [
        (["ssim3"], None, "Did you mean 'ssim3d'"),
        ([], None, "at least one"),
        (["sidm"], {"kernel": "rbf"}, "not among the measures"),
        (["sidm"], {"sidm": {"width": 1}}, "no option 'width'"),
        (["sidm"], {"sidm": {"sigma": 0}}, "sigma must be a number above 0"),
        (["sidm:cubic"], None, "one of rbf, polynomial, sigmoid"),
        (["bdmm:fast"], None, "no variants"),
        ([None], None, "no measure None"),
        ([["sidm"]], None, "no measure .'sidm'."),
        (["sidm"], {"sidm": 0.5}, "options of sidm must be keywords"),
        (["sidm"], 0.5, "keywords by name"),
    ],
)
def test_a_bad_request_is_refused_before_any_reading(measures, options, message):
    reference, test = (counting_cube(values) for values in noisy_pair((4, 20, 20)))
    with pytest.raises(cqm.CqmError, match=message):
        cqm.compare(reference, test, measures, options=options)
    assert not reference.source.regions
