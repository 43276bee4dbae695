"""`find_changes`, on simulated captures of the sample and of real scenes."""

import dataclasses
import datetime
import re
import threading
from functools import cache

import dask
import numpy as np
import pytest
from scipy import ndimage
from scipy.interpolate import CubicSpline
from skimage.measure import grid_points_in_poly

import napari_cqm as cqm
from napari_cqm.errors import collect_notes
from napari_cqm.inspection.changes.hint import look_like_two_captures
from napari_cqm.inspection.changes.result import time_axis, time_series
from napari_cqm.inspection.changes.search import label_areas
from napari_cqm.progress import Cancelled, use_monitor
from scripts import second_captures
from scripts.second_captures import capture, disc, fade, like, size_of, some_place

open_scene = cache(second_captures.open_scene)
PLACE = 50, 70


@pytest.fixture(scope="module")
def scene():
    sample = cqm.sample_cube()[::3, 90:200, 120:250]
    return like(sample, np.asarray(sample) / 10000, "scene")


@pytest.fixture(scope="module")
def first(scene):
    return capture(scene, 0, moved=False)


def again(scene, seed=1, edit=None):
    """Another capture from the same place."""
    return like(scene, np.asarray(capture(scene, seed, moved=False, edit=edit)), "second")


def search(first, second, **options):
    return cqm.find_changes(first, second, align=False, **options)


def only_change(found):
    (patch,) = found.patches
    (change,) = patch.changes.values()
    return patch, change


@pytest.mark.parametrize("name", ["CAVE", "AVIRIS", "ROSIS", "IMEC"])
@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        (10, "fade"),
        pytest.param(11, "yellow", marks=pytest.mark.slow),
        pytest.param(12, "darken", marks=pytest.mark.slow),
    ],
)
def test_a_faint_disc_in_a_real_scene_is_found_alone_and_sized(data_folder, name, seed, kind):
    scene = open_scene(data_folder, name)
    first, where = capture(scene, seed, moved=False), disc(scene, some_place(scene, seed))
    changed = fade(scene, where, 1, kind)
    found = cqm.find_changes(first, capture(changed, seed))
    patch, change = only_change(found)
    assert where[patch.y, patch.x]
    if (name, kind) == ("CAVE", "yellow"):
        # Half of this disc lies on the black backdrop, which yellowing hardly alters.
        step, inside = np.linalg.norm(np.subtract(changed, scene), axis=0), found.labels > 0
        assert inside[step > step.max() / 2].mean() > 0.95
        assert where[inside].mean() > 0.9
        assert np.median(step[where & ~inside]) < 0.1 * np.median(step[inside])
    else:
        assert patch.area == pytest.approx(where.sum(), rel=0.25)
    size = size_of(scene, change.before, change.after)
    assert size == pytest.approx(1, rel=0.25)
    assert np.isnan(change.delta_e) if name == "IMEC" else abs(change.delta_e - size) < 0.03
    assert not found.notes


@pytest.mark.slow
@pytest.mark.parametrize("name", second_captures.SCENES)
def test_an_unchanged_real_scene_has_no_patch(data_folder, name):
    scene = open_scene(data_folder, name)
    for seed in (20, 21):
        found = cqm.find_changes(capture(scene, seed, moved=False), capture(scene, seed))
        assert (found.patches, found.notes) == ((), ())


def test_the_real_pair_is_too_small_to_judge(data_folder):
    with pytest.raises(cqm.CqmError, match=r"Only 15 pixels .* takes 300"):
        search(*sorted((data_folder / "cubes" / "other").glob("OSBS_*.tif")))


@pytest.mark.filterwarnings("ignore:For capture_., took WHITEREF")
def test_the_sample_has_one_faded_spot_and_a_glint_that_is_not_examined():
    found = cqm.find_changes(*(cqm.to_reflectance(cqm.sample_cube(f"capture_{n}")) for n in (1, 2)))
    patch, change = only_change(found)
    assert (patch.y, patch.x) == pytest.approx((138, 184), abs=1)
    assert change.description.startswith("lighter")
    assert np.isnan(found.map[58, 84])
    assert "around row 58, column 84" in str(found)


def test_no_change_comes_with_a_limit_that_holds(scene, first):
    found = cqm.find_changes(first, capture(scene, 1))
    (survey,) = found.surveys.values()
    assert found.finding == "No change was found."
    assert not found.labels.any()
    assert found.to_frame().empty
    assert survey.light == pytest.approx(np.linspace(0.93, 0.98, 11), abs=0.015)
    assert f"{survey.smallest_delta_e[0]:.2g} ΔE00" in str(found)
    (survey,) = search(first, again(scene)).surveys.values()
    spots = sum(disc(scene, (y, x), 6) for y in (20, 55, 90) for x in (25, 65, 105)) > 0
    seen = []
    for fraction in (survey.smallest_change[0] / 3, survey.smallest_change[1]):
        second = again(scene, edit=lambda v, f=fraction: v + f * spots * (v + 0.1 * v.mean()))
        seen.append(len(search(first, second).patches))
    assert seen[0] <= 1
    assert seen[1] >= 8


def test_identical_cubes_and_exact_edits(scene):
    assert not cqm.find_changes(scene, scene).patches
    where = disc(scene, PLACE)
    changed = fade(scene, where, 2, "yellow")
    found = search(scene, changed)
    patch, change = only_change(found)
    assert (found.labels == 1).sum() == patch.area == pytest.approx(where.sum(), rel=0.1)
    assert (grid_points_in_poly(where.shape, patch.outline) == (found.labels == 1)).all()
    assert change.after == pytest.approx(
        np.asarray(changed)[:, found.labels == 1].mean(1), rel=1e-3
    )
    assert change.delta_b > 0 > change.delta_l


def test_patches_come_strongest_first_whatever_the_tiles(scene, first, tmp_path):
    changed = fade(fade(scene, disc(scene, PLACE), 2), disc(scene, (80, 30), 7), 9)
    whole = search(first, again(changed))
    small = {"tile-size": "64 KiB", "map-memory": 0}
    with dask.config.set({"napari_cqm": small, "temporary-directory": str(tmp_path)}):
        tiled = search(first, again(changed))
    assert (whole.labels[80, 30], whole.labels[PLACE], len(whole.patches)) == (1, 2, 2)
    assert whole.to_frame()["strength"].is_monotonic_decreasing
    assert (tiled.labels == whole.labels).all()
    np.testing.assert_allclose(tiled.map, whole.map, rtol=0.01, atol=0.01)


def test_areas_are_joined_across_strips_as_scipy_joins_them(small_tiles):
    marked = np.random.default_rng(0).random((200, 150)) > 0.6
    expected, count = ndimage.label(marked, np.ones((3, 3)))
    areas = label_areas(marked)
    assert len(set(zip(expected[marked], areas.labels[marked], strict=True))) == count
    assert areas.sizes.tolist() == np.bincount(areas.labels[marked])[1:].tolist()
    boxes = [[y.start, x.start, y.stop, x.stop] for y, x in ndimage.find_objects(areas.labels)]
    assert areas.boxes.tolist() == boxes


def test_a_change_of_the_whole_object_needs_stable(scene, first):
    stable = np.ones(scene.shape[1:], bool)
    stable[14:-14, 14:-14] = False
    second = like(scene, 0.8 * np.asarray(again(fade(scene, ~stable, 4, "yellow"))))
    found = search(first, second, stable=stable, mask=~stable)
    patch, change = only_change(found)
    assert patch.area > 0.9 * (~stable).sum()
    assert change.delta_e == pytest.approx(4, rel=0.1)
    assert found.surveys["changed"].light == pytest.approx(0.8, abs=0.01)


def test_a_small_stable_area_says_that_it_cannot_show_uneven_light(scene, first):
    assert not search(first, again(scene), stable=disc(scene, (20, 20), 11)).patches
    strip = np.zeros(scene.shape[1:], bool)
    strip[100:103] = True
    with pytest.warns(cqm.CqmWarning, match="too close together"):
        assert not search(first, again(scene), stable=strip).patches


@pytest.mark.parametrize("damage", ["blotches", "another scene", "negative", "half yellowed"])
def test_a_mostly_different_pair_is_called_so(scene, first, damage):
    blotches = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=scene.shape), (2, 5, 5))
    edits = {
        "blotches": lambda values: values * (1 + 0.08 * blotches / blotches.std()),
        "another scene": lambda values: values[:, ::-1, ::-1],
        "negative": lambda values: 1 - values,
        "half yellowed": lambda _: np.asarray(fade(scene, disc(scene, (55, 0), 75), 3, "yellow")),
    }
    with pytest.warns(cqm.CqmWarning, match="needs most of the scene unchanged"):
        found = search(first, again(scene, edit=edits[damage]))
    assert found.finding.startswith("Much of second differs")
    assert [note.kind for note in found.notes] == ["mostly_different"]


@pytest.mark.parametrize(
    ("changed", "light", "kinds"),
    [(0.2, 1, []), (0.8, 1, ["mostly_different"]), (0.8, 1.3, ["wide_change"])],
)
def test_the_unchanged_rest_is_not_marked_without_a_warning(scene, first, changed, light, kinds):
    where = np.indices(scene.shape[1:])[0] < changed * scene.shape[1]
    with collect_notes(silently=True):
        found = search(first, again(scene, edit=lambda v: light * v * (1 - 0.12 * where)))
    assert found.patches
    assert [note.kind for note in found.notes] == kinds


@pytest.mark.parametrize("names", [("first", "second"), ("second", "first")])
def test_a_blurred_capture_is_named_and_its_edges_are_no_change(scene, first, names):
    specks = np.array(scene)
    specks[:, 20:22, 30:32] = specks[:, 85:87, 100:102] = 0.9
    faded = fade(like(scene, specks), disc(scene, PLACE), 4)
    cubes = {
        "first": capture(like(scene, specks), 0, moved=False),
        "second": again(faded, edit=lambda v: ndimage.gaussian_filter(v, (0, 2, 2))),
    }
    with pytest.warns(cqm.CqmWarning, match="second is much more blurred than first"):
        found = search(*map(cubes.get, names))
    assert (found.labels[PLACE], found.labels[20, 30], found.labels[85, 100]) == (1, 0, 0)
    assert found.to_frame()["doubt"][1:].all()


def test_a_drift_of_the_wavelengths_is_sized_and_is_no_change(scene, first):
    def drift(values):
        return CubicSpline(scene.wavelengths, values)(scene.wavelengths + 3)

    found = search(first, again(fade(scene, disc(scene, PLACE), 2), edit=drift))
    assert found.labels[PLACE] == len(found.patches) == 1
    stated = re.search(r"wavelengths off by about (\S+) nm", str(found))
    assert float(stated[1]) == pytest.approx(3, rel=0.25)


def test_noise_in_a_plain_scene_is_no_drift_and_no_blur(scene):
    plain = like(scene, np.linspace(0.1, 0.8, 11)[:, None, None] * np.ones((60, 60)))
    found = search(capture(plain, 0, moved=False, noise=0.05), again(plain))
    assert (found.patches, found.notes) == ((), ())
    assert "wavelengths" not in str(found)


def test_glints_saturation_and_the_mask_are_not_examined(scene, first):
    glint, clipped, mask = disc(scene, (30, 30), 2), disc(scene, PLACE), ~disc(scene, (80, 100))
    values = np.asarray(
        again(fade(scene, disc(scene, (80, 100), 6), 9), edit=lambda v: v + 2 * glint)
    )
    found = search(first, like(scene, np.where(clipped, np.nan, values)), mask=mask)
    (survey,) = found.surveys.values()
    assert not found.patches
    assert np.isnan(found.map[glint | clipped | ~mask]).all()
    assert min(survey.unexamined.values()) > 0
    assert sum(survey.unexamined.values()) == pytest.approx(np.isnan(found.map).mean())
    counts = [np.clip(6000 * np.asarray(c), 0, 2000).astype("u2") for c in (first, again(scene))]
    found = search(counts[0], np.minimum(1.1 * counts[1], 2000).astype("u2"))
    assert not found.patches
    assert found.surveys["array"].unexamined["missing"] > 0


def test_a_shadow_carries_its_doubt(scene, first):
    found = search(first, again(fade(scene, disc(scene, PLACE), 4, "darken")))
    assert "shadow" in only_change(found)[1].doubt
    assert "shadow" in found.finding


def test_a_local_warp_passes_or_carries_its_doubt(scene, first):
    y, x = np.indices(scene.shape[1:])
    bump = np.exp(-((y - 55) ** 2 + (x - 60) ** 2) / 450)

    def warped(pixels):
        grid = y + pixels * bump, x
        return again(scene, edit=lambda v: np.array([ndimage.map_coordinates(b, grid) for b in v]))

    assert not search(first, warped(1)).patches
    doubts = search(first, warped(3)).to_frame()["doubt"]
    assert len(doubts)
    assert doubts.str.contains("shifted").all()


def test_a_photograph_gives_the_same_color_change(scene, first):
    second = again(fade(scene, disc(scene, PLACE), 4, "yellow"))
    pictures = [
        np.round(255 * np.asarray(cqm.to_srgb(cube, exposure=light))).astype("u1")
        for cube, light in ((first, 1), (second, 0.7))
    ]
    (_, ours), (_, theirs) = only_change(search(*pictures)), only_change(search(first, second))
    assert ours.delta_e == pytest.approx(theirs.delta_e, rel=0.1)
    assert ours.description == theirs.description


@pytest.mark.parametrize("bands", [slice(None), slice(4, 5)], ids=["infrared", "one band"])
def test_without_color_the_wavelengths_are_named(scene, first, bands):
    def absorb(values):
        return values * (1 - 0.3 * disc(scene, PLACE) * (np.arange(11) == 4)[:, None, None])

    cubes = (
        cqm.as_cube(c, wavelengths=(1000, 2000))[bands] for c in (first, again(scene, 1, absorb))
    )
    _, change = only_change(search(*cubes))
    assert change.wavelengths == (1400,)
    assert change.description.startswith("darker")
    assert np.isnan(change.delta_e)


def test_missing_bands_and_scattered_voxels_do_not_hide_a_change(scene, first):
    values = np.array(again(fade(scene, disc(scene, PLACE), 3)))
    values[3], values[7, :, 40:] = np.nan, np.nan
    values[5, ::17, ::13] = np.inf
    found = search(first, like(scene, values))
    assert only_change(found)[1].delta_e == pytest.approx(3, rel=0.25)
    assert "2 bands with too few valid values (3, 7)" in str(found)


def test_a_series_has_one_set_of_patches_and_measures_regions(scene, first):
    sizes = {datetime.date(2024, 3, 11): 4, datetime.date(2024, 3, 1): 0, "2024-03-04": 2}
    tests = {
        day: again(fade(scene, disc(scene, PLACE), size) if size else scene, size + 1)
        for day, size in sizes.items()
    }
    found = search(first, tests, regions=7 * disc(scene, (85, 30)))
    frame = found.to_frame()
    assert frame["patch"].tolist() == [1, 1, 1, 7, 7, 7]
    assert frame["detected"].tolist() == [True, False, True, False, False, False]
    assert frame["delta_e"].tolist() == pytest.approx([4, 0, 2, 0, 0, 0], rel=0.25, abs=0.3)
    assert time_axis(found) == ("days since 2024-03-01", [10, 0, 3])
    dated = dataclasses.replace(found, reference=cqm.as_cube(first, name="2024-02-28"))
    assert time_axis(dated) == ("days since 2024-02-28", [12, 2, 5])
    assert (np.diff(time_series(found, found.patches[0])) > 0).all()
    assert list(search(first, [scene, scene]).surveys) == ["scene (1)", "scene (2)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test": []}, "at least one test"),
        ({"test": np.ones((11, 110, 130))}, "align=False"),
        ({"test": np.full((11, 110, 130), np.nan), "align": False}, "share no valid values"),
        ({"align": "yes"}, "True or False"),
        ({"stable": np.ones((3, 3))}, "stable .* shape"),
        ({"stable": np.eye(110, 130), "align": False}, "of the stable pixels"),
        ({"regions": np.zeros((110, 130))}, "regions marks no pixels"),
    ],
)
def test_bad_input_is_explained(first, options, message):
    with pytest.raises(cqm.CqmError, match=message):
        cqm.find_changes(first, **{"test": first} | options)


def test_it_reports_progress_and_can_be_cancelled(first):
    stop = threading.Event()

    def report(title, done, total):
        if title.startswith("Fitting"):
            stop.set()

    with use_monitor(report, stop), pytest.raises(Cancelled):
        search(first, first)


@pytest.mark.filterwarnings("ignore:For capture_., took WHITEREF")
def test_only_separate_captures_get_the_hint(scene, first, tmp_path):
    one, other = (cqm.to_reflectance(cqm.sample_cube(f"capture_{n}")) for n in (1, 2))
    cqm.save_cube(cqm.quantize(one[:3], bits=4), tmp_path / "copy.hdr")
    assert look_like_two_captures(one, other)
    assert look_like_two_captures(first, cqm.align(first, capture(scene, 1)).test)
    for test in (one, cqm.blur(one, sigma=1), cqm.open_cube(tmp_path / "copy.hdr"), scene):
        assert not look_like_two_captures(one, test)
    assert not look_like_two_captures(cqm.sample_cube(), cqm.sample_cube("still_life_pca2"))
