"""An evaluation's doubts reach its table, and a right table has none."""

import importlib
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from scipy.io import savemat
from scipy.ndimage import gaussian_filter, median_filter, zoom

import napari_cqm as cqm
from napari_cqm.experiments.resume import code_fingerprint
from napari_cqm.text import without_folders

RNG = np.random.default_rng(0)
TRUTH = RNG.uniform(0.2, 0.8, (8, 5, 16, 16)).astype(np.float32)


def noisy(values, sigma):
    return values + np.random.default_rng(1).normal(0, sigma, values.shape).astype(np.float32)


def textures(count, side=64):
    values = gaussian_filter(
        np.random.default_rng(2).normal(size=(count, 1, side, side)), (0, 0, 2, 2)
    )
    return (0.5 + values * np.linspace(0.3, 0.6, 4)[:, None, None]).astype(np.float32)


def warned(*arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cqm.CqmWarning)
        return cqm.evaluate(*arguments, **keywords), [str(each.message) for each in caught]


def best_of(table):
    return [row[0].text for row in table.to_table().cells if row[1].best]


def test_a_method_that_lost_data_is_not_the_best():
    holed = noisy(TRUTH, 0.001)
    holed[3, :, 2:] = np.nan
    table, (warning,) = warned(
        TRUTH, {"holed": holed, "whole": noisy(TRUTH, 0.05)}, measures="psnr"
    )
    assert "scene 4 by holed" in warning
    assert "88%" in warning
    assert best_of(table) == ["whole"]
    assert table.statistics()["rank"].tolist() == pytest.approx([np.nan, 1], nan_ok=True)
    assert [row[1].best for row in table.to_table("psnr").cells] == [n != 3 for n in range(8)]
    for text in (repr(table), table._repr_html_(), table.to_markdown(), table.to_csv()):
        assert "88%" in text
    assert r"88\%" in table.to_latex()
    assert best_of(warned(TRUTH, {"holed": holed}, measures="psnr")[0]) == []


def test_a_small_loss_is_a_warning_in_a_table_because_it_changes_the_ranking():
    holed = noisy(TRUTH, 0.001)
    holed[0, :, 0] = np.nan
    table, (warning,) = warned(TRUTH, {"holed": holed, "whole": TRUTH + 0.1}, measures="mae")
    assert "6.2%" in warning
    assert best_of(table) == ["whole"]


def test_lost_data_is_still_lost_on_resuming(tmp_path):
    holed = noisy(TRUTH[:2], 0.001)
    holed[1, :, 2:] = np.nan
    methods = {"holed": holed, "whole": noisy(TRUTH[:2], 0.05)}
    first, again = (
        warned(TRUTH[:2], methods, measures="psnr", resume=tmp_path / "run.jsonl") for _ in "12"
    )
    assert len((tmp_path / "run.jsonl").read_text().splitlines()) == 5
    assert (repr(again[0]), again[0].to_csv(), again[1]) == (
        repr(first[0]),
        first[0].to_csv(),
        first[1],
    )
    assert again[0].notes[0].kind == "coverage"


@pytest.mark.parametrize("exact", [1, 7])
def test_an_infinite_score_does_not_win_a_mean(exact):
    lucky, good = noisy(TRUTH, 0.1), noisy(TRUTH, 0.005)
    lucky[:exact] = TRUTH[:exact]
    table, (warning,) = warned(TRUTH, {"lucky": lucky, "good": good}, measures="psnr")
    assert "scene 1 by lucky" in warning
    assert warning in table.to_table().caption
    assert best_of(table) == ["good"]
    errors = ((good - TRUTH)[exact:].astype(float) ** 2).mean(axis=(1, 2, 3))
    assert table.summary().at["good", "psnr"] == pytest.approx(-10 * np.log10(errors).mean())


def test_methods_that_are_each_exact_somewhere_are_not_ranked():
    one, two = noisy(TRUTH[:2], 0.1), noisy(TRUTH[:2], 0.1)
    one[0], two[1] = TRUTH[:2]
    table, (warning,) = warned(TRUTH[:2], {"one": one, "two": two}, measures="psnr")
    assert "not ranked" in warning
    assert best_of(table) == []


@pytest.mark.parametrize("names", [("near", "far", "twin"), ("2", "9", "3")])
def test_each_method_keeps_its_own_numbers(names):
    truth = textures(3)
    methods = {name: np.roll(truth, n, -1) for name, n in zip(names, (2, 9, 2), strict=True)}
    table, found = warned(truth, methods, measures="psnr")
    for name, shift in zip(names, (2, 9, 2), strict=True):
        own = [note for note in table.to_table().notes[names.index(name)] if note in found]
        assert len(own) == 1
        assert str(shift) in own[0].partition("looks")[2].partition(". ")[0]
    assert len(found) == 2


def test_aligning_undoes_each_methods_shift_and_says_so():
    truth = textures(2)
    methods = {"near": np.roll(truth, 2, -1), "far": np.roll(truth, 9, -1)}
    table, found = warned(truth, methods, measures="mae", align=True)
    assert not found
    assert (table.summary()["mae"] < 1e-3).all()
    assert table.to_frame()["notes"].str.contains("was aligned").all()


def test_scenes_numbered_in_text_order_are_called_different(tmp_path):
    truth, numbers = textures(12, 32), list(range(1, 13))
    for folder, order in (("truth", numbers), ("out", sorted(numbers, key=str))):
        (tmp_path / folder).mkdir()
        for number, scene in enumerate(order, 1):
            cqm.save_cube(
                noisy(truth[scene - 1], 0.002 * (folder == "out")),
                tmp_path / folder / f"{number}.tif",
            )
    _, (warning,) = warned(tmp_path / "truth", [tmp_path / "out"], measures="psnr")
    assert "different scenes" in warning
    assert "The same applies to 10 more pairs (method: out). Check the pairing" in warning
    assert "align" not in warning


@pytest.mark.parametrize("extra", [(8, 1, 16, 16), (8, 16, 16)])
def test_the_ground_truth_is_found_among_a_data_sets_arrays(tmp_path, extra):
    with h5py.File(tmp_path / "test.h5", "w") as file:
        file.update(gt=TRUTH, lms=TRUTH / 2, ms=TRUTH[..., ::4, ::4], pan=np.ones(extra, "f4"))
    np.save(tmp_path / "sr.npy", TRUTH + np.float32(0.125))
    table = cqm.evaluate(tmp_path / "test.h5", tmp_path / "sr.npy", measures="mae")
    assert table.summary().at["sr", "mae"] == pytest.approx(0.125)
    assert "gt was taken as the reference" in repr(table)


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(
    ("axes", "band_axis", "scene_axis"),
    [
        *(((0, 1, 2, 3), axis, None) for axis in (0, 1, -3)),
        *(((0, 2, 3, 1), axis, None) for axis in (2, 3, -1)),
        *(((0, 2, 1, 3), axis, None) for axis in (1, -2)),
        *(((2, 3, 1, 0), axis, -1) for axis in (2, -1, -2)),
    ],
)
def test_band_axis_may_count_the_stacks_axes(tmp_path, as_file, axes, band_axis, scene_axis):
    stacks = [each.transpose(axes) for each in (TRUTH[:3], noisy(TRUTH[:3], 0.01))]
    for index in range(2 * as_file):
        np.save(path := tmp_path / f"{index}.npy", stacks[index])
        stacks[index] = path
    table = cqm.evaluate(*stacks, measures="sam", band_axis=band_axis, scene_axis=scene_axis)
    assert table.to_frame()["score"][0] == cqm.sam(TRUTH[0], noisy(TRUTH[:3], 0.01)[0]).score


def test_band_axis_may_count_a_batch_axis_and_is_refused_if_ambiguous():
    batches = [scene[None] for scene in TRUTH[:2]]
    table = cqm.evaluate(batches, {"a": batches}, measures="mpsnr", band_axis=1)
    assert table.compare("scene 1", "a")["mpsnr"].per_band.shape == (5,)
    stack = np.ones((2, 31, 8, 12))
    with pytest.raises(cqm.CqmError, match="may mean 31 bands or 8"):
        cqm.evaluate(stack, stack, measures="mae", band_axis=1)


def test_scenes_share_one_guessed_range():
    counts = (TRUTH[:3] * np.reshape([4000, 400, 2000], (3, 1, 1, 1))).astype(np.uint16)
    table = cqm.evaluate(counts, counts + 4, measures="psnr")
    assert table.to_frame()["score"].tolist() == pytest.approx(
        [20 * np.log10(counts.max() / 4)] * 3
    )
    assert f"test set's range, {counts.max()}" in repr(table)
    assert table.compare("scene 2", "test")["psnr"].score == table.to_frame()["score"][1]


def test_a_dark_or_bright_scene_does_not_move_reflectances_off_their_range():
    truth = TRUTH[:4].astype(float) * np.reshape([1, 0.01, 1, 4], (4, 1, 1, 1))
    table = cqm.evaluate(truth, truth + 0.001, measures="psnr")
    assert table.to_frame()["score"].tolist() == pytest.approx([60] * 4)


def test_cubes_of_different_sensors_keep_their_own_guesses_with_a_warning():
    truth = [(TRUTH[0] * 4000).astype(np.uint16), (TRUTH[1, :3] * 400).astype(np.uint16)]
    _, (warning,) = warned(truth, {"a": [each + 1 for each in truth]}, measures="psnr")
    assert "different ranges" in warning


MEASURE = """
import numpy as np
{imports}

def my_error(reference, test):
    {inner}
    return np.mean(abs(reference - test), axis=0) * {call}
"""


@pytest.mark.parametrize(
    ("helper", "imports", "inner", "call"),
    [
        ("def scale(): return NUMBER", "from helper import scale", "", "scale()"),
        ("def a(): return NUMBER\ndef b(): return a()", "import helper", "", "helper.b()"),
        ("def scale(): return NUMBER", "", "from helper import scale", "scale()"),
        ("SETTINGS = {'scale': [NUMBER]}", "import helper", "", "helper.SETTINGS['scale'][0]"),
        ("class A:\n def f(self): return NUMBER\na = A()", "from helper import a", "", "a.f()"),
        (
            "import functools\n@functools.cache\ndef f(x=NUMBER): return x",
            "from helper import f",
            "",
            "f()",
        ),
    ],
)
def test_resuming_notices_an_edit_to_what_a_measure_calls(
    tmp_path, monkeypatch, helper, imports, inner, call
):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "mine.py").write_text(MEASURE.format(imports=imports, inner=inner, call=call))

    def run(number):
        (tmp_path / "helper.py").write_text(helper.replace("NUMBER", str(number)))
        importlib.invalidate_caches()
        try:
            cqm.register_measure(importlib.import_module("mine").my_error)
            table = cqm.evaluate(TRUTH[:1], TRUTH[:1] + 0.125, measures="my_error", resume=file)
        finally:
            for name in ("mine", "helper"):
                sys.modules.pop(name, None)
        return round(table.summary().iat[0, 0], 5), len(file.read_text().splitlines()) - 1

    file = tmp_path / "run.jsonl"
    assert [run(1), run(1), run(2)] == [(0.125, 1), (0.125, 1), (0.25, 2)]


def test_library_code_and_recursion_have_a_stable_fingerprint():
    def measure(reference, test, depth=1):
        smooth = gaussian_filter(reference, 1) - np.linalg.norm(test) + cqm.mae(test, test).score
        return measure(smooth, test, 0) if depth else smooth

    assert code_fingerprint(measure) == code_fingerprint(measure)


@pytest.mark.slow
def test_a_right_table_of_five_methods_gives_no_warning(tmp_path):
    sample = np.asarray(cqm.sample_cube()) / np.float32(10000)
    truth = np.stack([sample[:, y : y + 64, x : x + 64] for y in (40, 130) for x in (60, 200)])
    truth[1] *= 0.1
    last = (0, 2, 3, 1)
    for name in ("truth", "blur", "nearest", "median", "mst"):
        (tmp_path / name).mkdir()
    for n, scene in enumerate(truth, 1):
        savemat(tmp_path / f"truth/scene{n:02}.mat", {"img": scene.transpose(1, 2, 0)})
        np.save(tmp_path / f"blur/scene{n:02}_blur.npy", gaussian_filter(scene, (0, 1, 1)))
        nearest = zoom(scene[:, 1::4, 1::4], (1, 4, 4), order=0, grid_mode=True, mode="nearest")
        tifffile.imwrite(tmp_path / f"nearest/scene{n}_x4.tif", nearest)
        median = median_filter(scene, (1, 3, 3)).transpose(1, 2, 0)
        savemat(tmp_path / f"median/Scene_{n}_pred.mat", {"out": median})
    arrays = {"truth": truth.transpose(last), "pred": noisy(truth, 0.003).transpose(last)}
    savemat(tmp_path / "mst/Test_result.mat", arrays)
    methods = {name: tmp_path / name for name in ("blur", "nearest", "median", "mst")}
    methods["ours"] = noisy(truth, 0.001).transpose(last)
    table, found = warned(tmp_path / "truth", methods)
    assert not found
    assert best_of(table) == ["ours"]
    page = cqm.save_report(table, tmp_path / "report.html").read_text("utf-8")
    assert "pred was taken as the test" in page
    assert "scene01.mat has shape" in page
    assert tmp_path.name not in page


def test_paths_lose_their_folders_and_other_text_stays(tmp_path):
    (folder := tmp_path / "my data").mkdir()
    text = f"{folder}/a b.mat (gt) and {Path('/gone/x/c.tif')}, 1/2 of RMSE / range in mst/psnr."
    assert without_folders(text) == "a b.mat (gt) and c.tif, 1/2 of RMSE / range in mst/psnr."
    assert without_folders(r"In C:\Users\me\a.hdr.") == "In a.hdr."


@pytest.mark.parametrize("export", ["to_csv", "to_latex", "to_markdown"])
def test_an_export_never_replaces_an_input(tmp_path, export):
    np.save(path := tmp_path / "truth.npy", TRUTH)
    table = cqm.evaluate(path, TRUTH, measures="mae")
    with pytest.raises(cqm.CqmError, match="is an input"):
        getattr(table, export)(path)
    np.testing.assert_array_equal(np.load(path), TRUTH)
