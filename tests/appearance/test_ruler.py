import numpy as np
import pytest

import napari_cqm as cqm


def test_colorfulness_rises_along_the_ruler(toys):
    ruler = cqm.quality_ruler(toys)
    assert ruler["original"] is toys
    spreads = [cqm.band_statistics(cube).std.mean() for cube in ruler.values()]
    assert len(spreads) == 5
    assert (np.diff(spreads) > 0).all()


def test_the_original_takes_its_place_by_its_own_kurtosis(toys):
    ruler = cqm.quality_ruler(toys, settings="vividness")
    assert list(ruler) == ["kmax 5", "original", "kmax 10", "kmax 30", "kmax 60"]
    np.testing.assert_array_equal(ruler["kmax 30"], cqm.adjust_appearance(toys, kmax=30))


def test_own_settings_share_one_reading(toys, counted):
    cube = counted(np.asarray(toys)[:3])
    ruler = cqm.quality_ruler(cube, settings=[(1, 1.2, 20), (0.5, 1, 8), (1, 1, 9)])
    assert list(ruler) == ["β 1.2, kmax 20", "α 0.5, kmax 8", "kmax 9"]
    assert (cube.source.reads == 2).all()


@pytest.mark.parametrize("settings", ["bright", [], [0.5, 1], [(1, 2)], [(1, 2, None)] * 2, 3])
def test_bad_settings_are_refused(toys, settings):
    with pytest.raises(cqm.CqmError, match="settings"):
        cqm.quality_ruler(toys, settings=settings)
