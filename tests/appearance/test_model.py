import pickle
import re

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import napari_cqm as cqm
from napari_cqm.appearance import histograms
from napari_cqm.errors import collect_notes


def rows(cube):
    values = np.asarray(cube, float)
    return values.reshape(len(values), -1)


def kurtosis(values):
    return stats.kurtosis(values, axis=-1, fisher=False)


def assert_targets_met(old, new, alpha, beta, kmax):
    std, k = old.std(axis=1), kurtosis(old)
    target = k if kmax is None else np.maximum(k * kmax / k.max(), np.minimum(k, 1.8))
    np.testing.assert_allclose((new.mean(axis=1) - old.mean(axis=1)) / std, 0, atol=1e-5)
    np.testing.assert_allclose(new.std(axis=1), alpha * beta * std + (1 - alpha) * std.min(), 1e-5)
    np.testing.assert_allclose(kurtosis(new), target, 1e-4)
    return target


def assert_monotone(old, new):
    order = np.argsort(old, axis=1)
    old_steps, new_steps = (np.diff(np.take_along_axis(v, order, 1)) for v in (old, new))
    assert (new_steps >= 0).all()
    assert (new_steps[old_steps == 0] == 0).all()


def with_exact_levels(band, target):
    """The transform on every level of a band, standardized."""
    levels, level_of, counts = np.unique(band, return_inverse=True, return_counts=True)
    u = stats.norm.ppf(counts.cumsum()[:-1] / band.size)

    def bent(h):
        return np.append(0, np.cumsum(np.diff(levels) * np.exp(h * u**2 / 2)))[level_of]

    return stats.zscore(bent(optimize.brentq(lambda h: kurtosis(bent(h)) - target, -6, 2)))


@pytest.fixture
def scene():
    return np.random.default_rng(0).gamma([[[2]], [[4]], [[8]]], 0.03, (3, 60, 70))


@pytest.mark.parametrize("kmax", [None, 9])
@pytest.mark.parametrize("by_region", [False, True])
def test_a_mask_is_adjusted_by_its_own_statistics(scene, small_tiles, kmax, by_region):
    y, x = np.indices(scene.shape[1:])
    mask = np.hypot(y - 35, x - 45) < 22
    scene[:, ~mask] *= 5
    scene[0, 0, :3] = np.nan, np.inf, -1e300
    labels = x // 15 % 3 * 7 if by_region else np.zeros_like(x)
    labels[:5] = 99
    cube = cqm.as_cube(scene, data_range=1)
    setting = {"alpha": 0.8, "beta": 1.5, "kmax": kmax, "regions": labels if by_region else None}
    adjusted = cqm.adjust_appearance(cube, mask=mask, **setting)
    new = np.asarray(adjusted)
    np.testing.assert_array_equal(new[:, ~mask], scene[:, ~mask])
    for label in np.unique(labels[mask]):
        inside = mask & (labels == label)
        assert_targets_met(scene[:, inside], new[:, inside], 0.8, 1.5, kmax)
    step = adjusted.metadata["history"][-1]
    assert step["masked_pixels"] == mask.sum()
    assert step.get("labels") == ([0, 7, 14] if by_region else None)

    clipped = np.asarray(cqm.adjust_appearance(cube, mask=mask, clip=True, **setting))
    np.testing.assert_array_equal(clipped, np.where(mask, new.clip(0, 1), scene))


def test_later_painting_does_not_change_a_masked_result(scene):
    mask = np.eye(*scene.shape[1:], dtype=bool)
    adjusted = cqm.adjust_appearance(scene, beta=2, mask=mask)
    before = np.asarray(adjusted)
    mask[:] = True
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(adjusted)), before)


def test_a_mask_with_nothing_to_adjust_is_refused(scene):
    scene[:, 0, 0] = np.nan
    mask = np.zeros(scene.shape[1:], bool)
    with pytest.raises(cqm.CqmError, match="selects no pixels"):
        cqm.adjust_appearance(scene, beta=2, mask=mask)
    mask[0, 0] = True
    with pytest.raises(cqm.CqmError, match="no valid voxel inside the mask"):
        cqm.adjust_appearance(scene, beta=2, mask=mask)


@pytest.mark.slow
def test_the_whole_cave_scene_meets_its_targets(cave):
    new = cqm.adjust_appearance(cave, alpha=0.75, beta=1.3, kmax=60)
    assert_targets_met(rows(cave), rows(new), 0.75, 1.3, 60)


@pytest.mark.parametrize("name", ["toys", "salinas"])
@pytest.mark.parametrize(
    "setting", [(0.55, 1, None), (0, 1, 3), (0.75, 1, 10), (1, 1.3, 30), (1, 1.6, 80)], ids=str
)
def test_real_cubes_meet_their_targets_monotonically(request, name, setting):
    cube = request.getfixturevalue(name)
    alpha, beta, kmax = setting
    adjusted = cqm.adjust_appearance(cube, alpha=alpha, beta=beta, kmax=kmax)
    old, new = rows(cube), rows(adjusted)
    target = assert_targets_met(old, new, *setting)
    assert_monotone(old, new)
    if kmax is not None:
        step = adjusted.metadata["history"][-1]
        np.testing.assert_allclose(step["target_kurtosis"], target, 1e-9)
        np.testing.assert_allclose(step["reached_kurtosis"], kurtosis(new), 1e-4)
        assert step["vividness"] == pytest.approx(kmax / kurtosis(old).max())


@pytest.mark.parametrize("shift", [0, 8], ids=["16-bit", "8-bit"])
@pytest.mark.parametrize("kmax", [3, 60])
def test_the_look_up_table_follows_the_exact_levels(toys, kmax, shift):
    values = np.asarray(toys)[::10] >> shift
    adjusted = cqm.adjust_appearance(values, kmax=kmax)
    targets = adjusted.metadata["history"][-1]["target_kurtosis"]
    for old, new, target in zip(rows(values), rows(adjusted), targets, strict=True):
        error = stats.zscore(new) - with_exact_levels(old, target)
        assert np.sqrt(np.mean(error**2)) < 0.02


def test_the_neutral_setting_is_the_input(toys):
    assert cqm.adjust_appearance(toys) is toys
    own = cqm.band_statistics(toys).kurtosis.max()
    np.testing.assert_allclose(cqm.adjust_appearance(toys, kmax=own), toys, atol=1e-3)


def test_the_result_keeps_units_and_wavelengths(toys):
    adjusted = cqm.adjust_appearance(toys, beta=1.6)
    assert (adjusted.dtype, adjusted.data_range, adjusted.name) == ("f4", 65535, "toys (β 1.6)")
    np.testing.assert_array_equal(adjusted.wavelengths, toys.wavelengths)


def test_values_are_clipped_only_when_asked(toys):
    free = np.asarray(cqm.adjust_appearance(toys, beta=1.6, kmax=30))
    assert free.min() < 0
    assert free.max() > 65535
    clipped = cqm.adjust_appearance(toys, beta=1.6, kmax=30, clip=True)
    np.testing.assert_array_equal(clipped, free.clip(0, 65535))


@pytest.mark.parametrize("hot", [1e3, -1e6, 1e30])
def test_a_hot_pixel_leaves_the_scene_resolved(scene, hot):
    scene[0, 5, 5] = hot
    old = rows(scene.astype("f4"))
    new = rows(cqm.adjust_appearance(scene.astype("f4"), kmax=10))
    assert_targets_met(old, new, 1, 1, 10)
    assert_monotone(old, new)
    assert stats.spearmanr(old[0], new[0]).statistic > 0.99


@given(
    shape=st.tuples(st.integers(1, 10), st.integers(12, 30), st.integers(12, 30)),
    chunks=st.tuples(st.integers(1, 10), st.integers(5, 30), st.integers(5, 30)),
    tile=st.integers(2000, 20000),
    kmax=st.sampled_from([None, 3, 20]),
    by_region=st.booleans(),
)
def test_chunks_change_nothing(shape, chunks, tile, kmax, by_region):
    random = np.random.default_rng(shape)
    values = random.gamma(3, 0.1, shape)
    values[random.random(shape) < 0.05] = np.nan
    regions = np.indices(shape[1:])[1] > 5 if by_region else None
    options = {"alpha": 0.8, "beta": 1.2, "kmax": kmax, "regions": regions}
    whole = np.asarray(cqm.adjust_appearance(values, **options))
    with dask.config.set({"napari_cqm.tile-size": tile}):
        pieces = np.asarray(cqm.adjust_appearance(da.from_array(values, chunks), **options))
    np.testing.assert_allclose(pieces, whole, atol=1e-8)


def test_bands_counted_in_several_passes_give_the_same(scene, monkeypatch):
    monkeypatch.setattr(histograms, "_MIN_BINS", histograms._MAX_BINS)
    at_once = np.asarray(cqm.adjust_appearance(scene, kmax=20))
    monkeypatch.setattr(histograms, "_BINS_PER_PASS", 2 * histograms._MAX_BINS)
    np.testing.assert_array_equal(cqm.adjust_appearance(scene, kmax=20), at_once)


@pytest.mark.parametrize("kmax", [None, 12])
def test_each_region_is_an_image_of_its_own(toys, kmax, small_tiles):
    values = np.asarray(toys)[::6]
    labels = np.zeros(values.shape[1:], int)
    labels[20:90, 30:80], labels[100:] = 70000, -3
    adjusted = cqm.adjust_appearance(values, alpha=0.7, kmax=kmax, regions=labels)
    step, new = adjusted.metadata["history"][-1], np.asarray(adjusted, float)
    assert step["labels"] == [-3, 0, 70000]
    for row, label in enumerate(step["labels"]):
        inside = labels == label
        target = assert_targets_met(values[:, inside].astype(float), new[:, inside], 0.7, 1, kmax)
        if kmax:
            np.testing.assert_allclose(step["reached_kurtosis"][row], target, 1e-6)


@pytest.mark.parametrize("kmax", [None, 15])
def test_constant_bands_and_invalid_voxels_stay(scene, counted, kmax):
    extra = np.stack([np.full_like(scene[0], 0.3), scene[0] * 1e-3])
    values = np.concatenate([scene, extra])
    values[:, :7], values[:, 7] = -1, np.nan
    cube = counted(values, nodata=-1, good_bands=[1, 1, 1, 1, 0])
    new = np.asarray(cqm.adjust_appearance(cube, alpha=0.5, kmax=kmax))
    np.testing.assert_array_equal(new[3:], values[3:])
    np.testing.assert_array_equal(new[:, :8], values[:, :8])
    assert_targets_met(rows(values[:3, 8:]), rows(new[:3, 8:]), 0.5, 1, kmax)


def test_a_band_that_the_sample_misses_is_still_bent(scene):
    values = np.full((1, 400, 400), np.nan)
    values[0, 3, :40] = scene[0, 0, :40]
    new = np.asarray(cqm.adjust_appearance(values, kmax=9))
    assert_targets_met(values[:, 3, :40], new[:, 3, :40], 1, 1, 9)


def test_a_miss_is_reported_and_leaves_a_two_level_band_alone(scene):
    scene[1] = scene[1] > 0.2
    with pytest.warns(cqm.CqmWarning, match="missed in 1 of 3 bands of array: band 1 reached"):
        adjusted = cqm.adjust_appearance(scene, kmax=40)
    step = adjusted.metadata["history"][-1]
    assert step["reached_kurtosis"][1] == pytest.approx(kurtosis(scene[1].ravel()))
    assert step["target_kurtosis"][1] > 2 * step["reached_kurtosis"][1]
    np.testing.assert_allclose(np.asarray(adjusted)[1], scene[1], atol=1e-9)


def test_two_passes_and_then_one_band_reads_one_band(scene, counted, small_tiles):
    cube = counted(scene)
    adjusted = cqm.adjust_appearance(cube, kmax=20, regions=scene[0] > 0.05)
    assert (cube.source.reads == 2).all()
    adjusted.data[1].compute()
    assert cube.source.reads.max(axis=(1, 2)).tolist() == [2, 3, 2]


def test_the_result_can_travel_to_another_process(scene):
    adjusted = cqm.adjust_appearance(scene, kmax=20, regions=scene[0] > 0.05)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(adjusted.source)).read(), adjusted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 1.2}, "alpha must be from 0 to 1"),
        ({"alpha": None}, "alpha must be"),
        ({"beta": 0}, "beta must be"),
        ({"kmax": np.nan}, "kmax must be"),
        ({"kmax": "high"}, "kmax must be"),
        ({"regions": np.ones((3, 3))}, "regions has shape"),
        ({"regions": np.arange(4200).reshape(60, 70), "kmax": 5}, "4,200 different labels"),
    ],
)
def test_bad_options_say_what_to_mend(scene, options, message):
    with pytest.raises(cqm.CqmError, match=message):
        cqm.adjust_appearance(np.tile(scene, (3, 1, 1)), **options)


@pytest.mark.parametrize(
    "options", [{}, {"kmax": 30}, {"regions": np.arange(128) // 100 * np.ones((128, 1), int)}]
)
def test_many_negative_values_are_reported(toys, options):
    with collect_notes(silently=True) as notes:
        adjusted = cqm.adjust_appearance(toys, beta=1.6, **options)
    (note,) = (each for each in notes if each.kind == "negative_values")
    stated = int(re.search(r"about (\d+)%", note)[1]) / 100
    assert stated == pytest.approx((np.asarray(adjusted) < 0).mean(), abs=0.03)
    assert note in adjusted.notes


def test_clipped_or_paler_colors_are_not_reported_as_negative(toys):
    for options in {"beta": 1.6, "clip": True}, {"beta": 0.8}:
        assert not cqm.adjust_appearance(toys, **options).notes
