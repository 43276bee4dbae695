"""What a result says of its range, its coverage and its pairing."""

import pickle

import numpy as np
import pytest
from scipy import ndimage

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.errors import collect_notes, suppress_notes
from napari_cqm.metadata.position import projection_tags, transform_tags
from napari_cqm.notes import Note
from tests.cubes import noisy_pair

REFERENCE, TEST = noisy_pair((8, 40, 50), noise=0.01)


def kinds(result):
    return [note.kind for note in result.notes]


def without(values, place, fill=np.nan):
    changed = np.array(values, float)
    changed[place] = fill
    return changed


def test_an_ordinary_pair_has_no_notes():
    results = cqm.compare(REFERENCE, TEST, "paper")
    assert {(each.notes, each.coverage, each.lost_data) for each in results.values()} == {
        ((), 1, False)
    }
    assert "notes" not in results.to_frame()


def test_a_result_formats_and_converts():
    result = cqm.mae([[4.0, 4.0]], [[3.0, 11.0]])
    assert (f"{result:.2f}", f"{result}") == ("4.00", repr(result))
    assert result.to_frame()[["measure", "score"]].to_numpy().tolist() == [["mae", 4]]
    assert list(cqm.compare(REFERENCE, TEST, None)) == ["ssim3d", "sidm", "bdmm"]


def test_a_cube_has_three_axes_and_is_not_made_from_an_array():
    assert cqm.as_cube(REFERENCE[0]).ndim == 3
    with pytest.raises(cqm.CqmError, match="as_cube"):
        cqm.Cube(REFERENCE)


@pytest.mark.parametrize(
    ("call", "kind"),
    [
        (lambda: cqm.psnr(REFERENCE, TEST * 50), "units"),
        (lambda: cqm.psnr(REFERENCE, np.roll(TEST, 2, 2)), "align"),
        (lambda: cqm.psnr(*(without(v, np.s_[:, 0], -9999) for v in (REFERENCE, TEST))), "nodata"),
        (lambda: cqm.psnr(REFERENCE.T, TEST.T), "band_axis"),
        (lambda: cqm.psnr(REFERENCE / 100, TEST / 100), "guessed_range"),
        (lambda: cqm.compare(REFERENCE * 9, TEST * 9, protocol="mst")["psnr"], "guessed_range"),
        (
            lambda: cqm.compare(REFERENCE, without(TEST, (0, 0, 0)), protocol="mst")["ssim"],
            "protocol",
        ),
        (lambda: cqm.delta_e(*[np.ones((4, 4, 3), "u1")] * 2, illuminant="A"), "ignored_option"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_warning_stays_with_its_result(call, kind):
    with collect_notes(silently=True) as warnings:
        result = call()
    assert kind in [note.kind for note in warnings]
    for note in warnings:
        assert note in result.notes
        assert note in repr(result)
        assert note in result.to_frame()["notes"][0]
    assert kinds(pickle.loads(pickle.dumps(result))) == kinds(result)


def test_the_notes_of_a_cube_reach_the_results_of_cubes_made_from_it():
    doubt = Note("The header is odd.")
    cube = replace_cube(cqm.as_cube(REFERENCE), notes=(doubt,))
    results = cqm.compare(REFERENCE[:4], cqm.blur(cube, sigma=1)[:4], ["mae", "ssim"])
    assert [result.notes for result in results.values()] == [(doubt,)] * 2
    assert repr(results).count(doubt) == 1


def test_a_guessed_range_is_noted_where_the_score_depends_on_it():
    counts = [np.rint(values * 3000).astype("u2") for values in (REFERENCE, TEST)]
    names = [
        "psnr",
        "ssim",
        "sidm",
        "mae",
        "sam",
        "cc",
        "sidm:sigmoid",
        "similarity:8",
        "similarity:10",
    ]
    guessed, other = (cqm.compare(*counts, names, data_range=r) for r in (None, 4095))
    for name in names:
        depends = guessed[name].score != pytest.approx(other[name].score, rel=1e-9)
        assert (kinds(guessed[name]), kinds(other[name])) == (["guessed_range"] * depends, [])
    assert f"{counts[0].max()} was guessed" in guessed["psnr"].notes[0]


def test_two_ranges_that_the_means_chose_are_noted():
    result = cqm.mae(REFERENCE, np.rint(TEST * 255).astype("u1"))
    assert kinds(result) == ["two_ranges"]


def test_dark_floats_have_a_range_of_one():
    dark = REFERENCE * 0.07
    assert cqm.psnr(dark, dark + 0.01).score == pytest.approx(40, abs=1e-4)


@pytest.mark.parametrize(
    ("scale", "dtype"), [(1e100, "f8"), (1e-100, "f8"), (1e25, "f4"), (1e-25, "f4")]
)
def test_scaling_the_values_with_their_range_changes_no_score(scale, dtype):
    names = set(cqm.list_measures()["name"]) - {"ms_ssim"}
    names = sorted(names | {"sidm:sigmoid", *(f"similarity:{n}" for n in range(2, 13))})
    powers = {"mse": 2, "rmse": 1, "mae": 1, "pae": 1}

    def scores(factor):
        arrays = (values.astype(dtype) * factor for values in (REFERENCE, TEST))
        cubes = [cqm.as_cube(each, wavelengths=(400, 700), data_range=factor) for each in arrays]
        results = cqm.compare(*cubes, names, maps=False)
        return {name: each.score / factor ** powers.get(name, 0) for name, each in results.items()}

    assert scores(scale) == pytest.approx(scores(1.0), rel=1e-4)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("fill", [np.nan, np.inf, -5])
@pytest.mark.parametrize(
    ("place", "coverage"), [(np.s_[:, :4], 0.9), (np.s_[3], 7 / 8), (np.s_[0, 0], 1 - 1 / 320)]
)
def test_voxels_that_the_test_lacks_lower_the_coverage(place, coverage, fill):
    test = cqm.as_cube(without(TEST, place, fill), nodata=-5)
    for result in cqm.compare(REFERENCE, test, ["psnr", "ssim", "sam"]).values():
        assert (result.coverage, result.lost_data) == (pytest.approx(coverage), coverage < 0.99)
        assert kinds(result) == ["coverage" if result.lost_data else "left_out"]


def test_a_test_that_lacks_most_voxels_also_gives_a_warning():
    test = np.full_like(TEST, np.nan)
    test[:4, 0, 0] = REFERENCE[:4, 0, 0]
    with pytest.warns(cqm.CqmWarning, match=r"lacks 99\.975% of the voxels"):
        assert cqm.psnr(REFERENCE, test).lost_data


def test_what_the_reference_lacks_or_a_mask_or_bad_band_excludes_is_not_lost():
    holed, mask = without(TEST, np.s_[:, :9]), np.indices((40, 50))[0] >= 9
    flagged = replace_cube(cqm.as_cube(without(TEST, 3)), good_bands=np.arange(8) != 3)
    results = [
        cqm.mae(holed, REFERENCE),
        cqm.mae(holed, holed),
        cqm.mae(REFERENCE, flagged),
        cqm.mae(REFERENCE, holed, mask=mask),
    ]
    assert [each.coverage for each in results] == [1] * 4
    assert list(map(kinds, results)) == [["left_out"]] * 3 + [[]]
    assert results[2].notes == ("The score leaves out 1 bad band.",)


@pytest.mark.parametrize("name", ["sam", "sid"])
def test_pixels_skipped_for_a_zero_test_are_lost(name):
    zeroed = without(TEST, np.s_[:, :10], 0)
    results = cqm.compare(REFERENCE, zeroed, [name, "mae"])
    assert (results[name].coverage, results["mae"].coverage) == (0.75, 1)
    assert "is zero in 25% of the pixels" in results[name].notes[0]
    for reference, test in (zeroed, REFERENCE), (zeroed, zeroed):
        result = cqm.compare(reference, test, name)[name]
        assert (result.coverage, kinds(result)) == (1, ["undefined"])


@pytest.mark.parametrize(
    "then",
    [lambda c: c, lambda c: c[:, -80::2, 3:], lambda c: cqm.bin_cube(c[:, ::-1], spatial=3)],
    ids=["as it is", "cropped", "flipped and binned"],
)
def test_what_lies_outside_an_overlap_is_only_reported(then, tmp_path):
    scene = np.asarray(cqm.sample_cube()[::10], np.float32) / 1e4
    reference, test = cqm.as_cube(scene[:, 40:140, 100:220]), scene[:, 55:150, 90:200]
    cqm.save_cube(then(cqm.align(reference, test).test), tmp_path / "aligned.tif")
    result = cqm.mae(then(reference), tmp_path / "aligned.tif")
    assert (result.coverage, kinds(result)) == (1, ["left_out"])
    assert "outside the overlap" in result.notes[0]
    damaged = cqm.align(reference, without(test, np.s_[:, 50:62])).test
    assert cqm.mae(then(reference), then(damaged)).lost_data


@pytest.mark.parametrize(
    ("name", "place", "words"),
    [
        ("ergas", 0, "1 band where"),
        ("mrae", np.s_[:, 0, 0], "8 voxels where"),
        ("mpsnr", 0, "1 band with no"),
    ],
)
def test_what_a_measure_leaves_out_is_noted(name, place, words):
    (note,) = cqm.compare(*(without(v, place, 0) for v in (REFERENCE, TEST)), name)[name].notes
    assert words in note


def placed(values, east=500_000, north=3_793_500, size=10, epsg=32617):
    transform = np.array([[size, 0, east], [0, -size, north], [0, 0, 1.0]])
    tags = transform_tags(transform, projection_tags({}, epsg))
    return replace_cube(cqm.as_cube(values), metadata={"geotiff": tags})


@pytest.mark.parametrize(
    ("position", "words"),
    [
        ({"east": 590_000}, "9,000 pixels apart, and they do not overlap"),
        ({"north": 3_793_530}, "up to 3.0 pixels apart"),
        ({"size": 20}, "pixels apart"),
        ({"epsg": 32618}, "EPSG:32617 and EPSG:32618"),
        ({"east": 590_000, "epsg": None}, "do not overlap"),
    ],
)
def test_cubes_on_different_ground(position, words):
    with pytest.warns(cqm.CqmWarning, match=f"different ground.*{words}"):
        assert kinds(cqm.mae(placed(REFERENCE), placed(TEST, **position))) == ["position"]


@pytest.mark.parametrize(
    "test",
    [
        placed(TEST, east=500_005),
        placed(TEST, epsg=26917),
        placed(TEST, epsg=None),
        placed(TEST, 0, 0, 1, None),
        placed(TEST[:, ::-1], north=3_793_500)[:, ::-1],
        TEST,
    ],
    ids=["half a pixel", "NAD83", "no projection", "pixel numbers", "flipped", "no position"],
)
def test_the_same_ground_gives_no_note(test):
    assert not cqm.mae(placed(REFERENCE), test).notes


def smooth_scene(seed, size=36):
    rng = np.random.default_rng(seed)
    fields = ndimage.gaussian_filter(rng.normal(size=(2, size, size)), (0, 2.5, 2.5))
    return 0.5 + np.tensordot(rng.uniform(0.3, 1, (5, 2)), fields, 1)


@pytest.mark.parametrize("size", [36, 100])
def test_different_scenes_are_not_called_a_shift(size):
    with suppress_notes():
        found = [
            kinds(cqm.mae(smooth_scene(n, size), smooth_scene(n + 50, size))) for n in range(20)
        ]
    assert found == [["unrelated"]] * 20


def test_the_renumbered_scenes_are_named_as_different(data_folder):
    folder = data_folder / "traps" / "scenes-renumbered"
    with suppress_notes():
        results = [
            cqm.psnr(folder / f"truth/{n}.tif", folder / f"out/{n}.tif") for n in range(1, 13)
        ]
    assert list(map(kinds, results)) == [[]] + [["unrelated"]] * 11
    assert results[1].notes[0].endswith("Check the pairing.")


@pytest.mark.parametrize("name", ["sam", "sid", "sidm:sigmoid", "similarity:1"])
def test_a_table_of_spectra_is_not_scored_as_one_band(name):
    first, second = np.random.default_rng(0).random((2, 200, 31))
    with pytest.raises(cqm.CqmError, match=r"one band.*table\[None\], band_axis=-1"):
        cqm.compare(first, second, name)
    with pytest.warns(cqm.CqmWarning, match="one band"):
        results = cqm.compare(first, second, ["mae", name])
    assert list(map(kinds, results.values())) == [[], ["one_band"]]


def test_the_advice_for_a_table_of_spectra_works():
    first, second = np.random.default_rng(0).random((2, 200, 31))
    cosines = (
        (first * second).sum(1) / np.linalg.norm(first, axis=1) / np.linalg.norm(second, axis=1)
    )
    result = cqm.sam(*(cqm.as_cube(table[None], band_axis=-1) for table in (first, second)))
    assert result.score == pytest.approx(np.degrees(np.arccos(cosines)).mean())
    with pytest.warns(cqm.CqmWarning, match=r"band_axis is ignored.*table\[None\]"):
        cqm.as_cube(first, band_axis=-1)


@pytest.mark.parametrize(
    ("shape", "band_axis"),
    [
        *(((1, 31, 40, 50), axis) for axis in (0, 1, -3)),
        *(((1, 40, 50, 31), axis) for axis in (3, -1)),
        ((1, 31, 16, 16), 1),
        ((1, 70, 80, 31), 2),
        ((70, 31, 80, 1), 1),
        ((40, 50, 31, 1), -2),
        ((1, 1, 31, 40, 50), 2),
    ],
)
def test_band_axis_of_an_array_with_surplus_axes(shape, band_axis, tmp_path):
    np.save(tmp_path / "batch.npy", np.zeros(shape, "f2"))
    for data in np.zeros(shape, "f2"), tmp_path / "batch.npy":
        assert cqm.as_cube(data, band_axis=band_axis).shape[0] == 31


def test_a_map_does_not_replace_its_mask(tmp_path):
    cqm.save_cube(np.ones((40, 50), "u1"), mask := tmp_path / "mask.tif")
    with pytest.raises(cqm.CqmError, match=r"mask\.tif"):
        cqm.save_cube(cqm.mae(REFERENCE, TEST, mask=mask), mask, overwrite=True)
    assert np.all(cqm.open_cube(mask).data == 1)
