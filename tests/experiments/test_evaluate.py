"""What `evaluate` takes, how it pairs scenes, and how it fails and resumes."""

import json
import os
import threading
import warnings
from pathlib import Path

import dask.array
import hdf5storage
import numpy as np
import pytest
from scipy.io import savemat
from skimage.metrics import peak_signal_noise_ratio

import napari_cqm as cqm
from napari_cqm.experiments.pairing import match_names
from napari_cqm.experiments.resume import ResumeFile
from napari_cqm.experiments.scoring import Scorer
from napari_cqm.progress import Cancelled, use_monitor

RNG = np.random.default_rng(0)
TRUTH = RNG.uniform(0.2, 0.8, (3, 5, 16, 16)).astype(np.float32)
PRED = TRUTH + RNG.normal(0, np.reshape([0.01, 0.02, 0.04], (3, 1, 1, 1)), TRUTH.shape).astype("f4")
# The mean over bands tells whether the right axis was taken for them.
EXPECTED = [
    np.mean([peak_signal_noise_ratio(*bands, data_range=1) for bands in zip(*pair, strict=True)])
    for pair in zip(TRUTH, PRED, strict=True)
]


def evaluate(references, methods, **keywords):
    """The table, whose problems and warnings must all have been issued."""
    keywords.setdefault("measures", None if "protocol" in keywords else "mpsnr")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cqm.CqmWarning)
        table = cqm.evaluate(references, methods, **keywords)
    assert [str(each.message) for each in caught] == [*table.problems, *table.warnings]
    return table


def scores(table):
    return table.to_frame()["score"].tolist()


def folder(path, stack, pattern="scene{}.tif"):
    path.mkdir(exist_ok=True)
    for number, values in zip((1, 2, 10), stack, strict=False):
        cqm.save_cube(values, path / pattern.format(number), overwrite=True)
    return path


@pytest.fixture
def folders(tmp_path):
    methods = {name: folder(tmp_path / name, PRED, "scene{}_pred.hdr") for name in "ab"}
    return folder(tmp_path / "truth", TRUTH), methods


@pytest.fixture
def compared(monkeypatch):
    """The names of the tests that get scored."""
    names, compare = [], Scorer.compare

    def spy(self, reference, test, **changes):
        names.append(test.name)
        return compare(self, reference, test, **changes)

    monkeypatch.setattr(Scorer, "compare", spy)
    return names


class Tensor:
    """As much of a PyTorch tensor that needs gradients as `evaluate` may rely on."""

    def __init__(self, values, attached=True):
        self._values, self._attached = values, attached
        self.shape, self.ndim, self.dtype = values.shape, values.ndim, "torch.float32"

    def detach(self):
        return Tensor(self._values, attached=False)

    def cpu(self):
        return self

    def numpy(self):
        assert not self._attached
        return self._values


@pytest.mark.parametrize(
    "form",
    [
        lambda stack: stack,
        list,
        iter,
        lambda stack: dict(zip("cab", stack, strict=True)),
        Tensor,
        lambda stack: [Tensor(scene[None]) for scene in stack],
        lambda stack: [cqm.as_cube(scene) for scene in stack],
        lambda stack: dask.array.from_array(stack, chunks=(1, 5, 8, 16)),
    ],
)
def test_scenes_in_memory(form):
    table = evaluate(form(TRUTH), {"ours": form(PRED)})
    assert scores(table) == pytest.approx(EXPECTED, rel=1e-6)
    assert not table.notes


def test_each_arrays_bands_are_found_and_the_guess_is_told_once():
    table = evaluate(TRUTH, {"ours": PRED.transpose(0, 2, 3, 1)})
    assert scores(table) == pytest.approx(EXPECTED, rel=1e-6)
    (note,) = table.notes
    assert "was taken as (y, x, band)" in note
    assert "2 more pairs (method: ours)" in note


@pytest.mark.parametrize("axes", [(0, 2, 3, 1), (0, 1, 2, 3), (2, 3, 1, 0)])
@pytest.mark.parametrize(
    "write",
    [
        savemat,
        lambda path, arrays: savemat(path, arrays, do_compression=True),
        lambda path, arrays: hdf5storage.savemat(str(path), arrays),
    ],
)
def test_a_matlab_file_with_both_stacks(tmp_path, axes, write):
    path = tmp_path / "Test_result.mat"
    write(path, {"truth": TRUTH.transpose(axes), "pred": PRED.transpose(axes)})
    table = evaluate(path, path)
    assert scores(table) == pytest.approx(EXPECTED, rel=1e-6)
    assert any("truth was taken as the reference" in note for note in table.notes)
    named = evaluate(f"{path}:truth", [f"{path}:pred", f"{path}:truth"])
    assert named.summary()["mpsnr"].to_dict() == {
        "pred": pytest.approx(np.mean(EXPECTED)),
        "truth": np.inf,
    }


def test_stacks_of_one_name_are_named_for_their_folders_and_paired_in_order_aloud(tmp_path):
    paths = [tmp_path / name / "out.npy" for name in ("mst", "ours")]
    for path in paths:
        path.parent.mkdir()
        np.save(path, PRED)
    table = evaluate(folder(tmp_path / "truth", TRUTH), paths, band_axis=0)
    assert (table.methods, table.scenes) == (("mst", "ours"), ("scene1", "scene2", "scene10"))
    assert scores(table)[::2] == pytest.approx(EXPECTED, rel=1e-6)
    assert "paired by their order: scene 1 with scene1" in table.notes[0]
    assert scores(evaluate(TRUTH, paths[0].parent, band_axis=0)) == scores(table)[::2]


@pytest.mark.parametrize(
    ("scenes", "names", "pairs", "guessed"),
    [
        ("s1 s10", "s10_pred s1_pred", "s1:s1_pred s10:s10_pred", ""),
        ("s01_gt s02_gt", "recon-S1 s2", "s01_gt:recon-S1 s02_gt:s2", ""),
        ("a_ms b_ms", "a_sr b_sr", "a_ms:a_sr b_ms:b_sr", "a_ms b_ms"),
        ("s1 s2", "s1_mst31 s2_mst29", "s1:s1_mst31 s2:s2_mst29", "s1 s2"),
        ("face toy cd", "photo_and_face_x toy_x cd_x", "toy:toy_x cd:cd_x", "toy cd"),
        ("face photo_and_face", "photo_and_face_pred", "photo_and_face:photo_and_face_pred", ""),
        ("toy cd", "toy_2 cd", "cd:cd", ""),
        ("s1 s2", "s1 s1_pred s2_a", "s1:s1", ""),
        ("s1 s2", "s1_pred s1_input s2_pred s2_input", "s1:s1_pred s2:s2_pred", ""),
        ("s1 s2", "s1_pred s1_out", "", ""),
        ("n0.05", "n0.5_pred", "", ""),
        ("a_1 b_1", "a_2 b_2", "", ""),
    ],
)
def test_names(scenes, names, pairs, guessed):
    found = match_names(scenes.split(), names.split())
    assert found.names == dict(pair.split(":") for pair in pairs.split())
    assert found.guessed == guessed.split()


def test_a_protocol_gives_what_compare_gives_and_is_named(folders):
    table = evaluate(*folders, protocol="MST")
    alone = cqm.compare(TRUTH[0], PRED[0], protocol="mst")
    assert scores(table)[:2] == [result.score for result in alone.values()]
    assert not table.notes
    for text in (repr(table), table.to_latex(), table.to_markdown(), table.to_csv()):
        assert "mst protocol" in text
    assert table.compare("scene1", "a")["ssim"].map.shape == (16, 16)


def test_bad_files_are_told_and_means_keep_to_the_shared_scenes(folders, tmp_path):
    truth, methods = folders
    (methods["a"] / "scene2_pred.img").write_bytes(b"short")
    for file in methods["b"].glob("scene10_*"):
        file.unlink()
    table = evaluate(truth, methods | {"c": tmp_path / "absent", "d": PRED[:2]})
    assert [problem[:24] for problem in table.problems] == [
        "b has nothing for scene1",
        f"c is left out: {tmp_path}"[:24],
        "d is left out: it has 2 ",
        "scene2 by a is left out:",
    ]
    assert len(scores(table)) == 4
    means = table.summary()["mpsnr"].tolist()
    assert means == pytest.approx([EXPECTED[0], EXPECTED[0], np.nan, np.nan], nan_ok=True)
    assert "The means leave out scene2, scene10" in table.to_latex()


def test_a_broken_reference_is_told_once(folders):
    (folders[0] / "scene2.tif").write_bytes(b"no")
    table = evaluate(*folders)
    assert table.scenes == ("scene1", "scene10")
    assert [problem[:18] for problem in table.problems] == ["scene2 is left out"]


def test_means_over_different_scenes_say_so_and_are_not_ranked():
    table = evaluate({"x": TRUTH[0], "y": TRUTH[1]}, {"a": {"x": PRED[0]}, "b": {"y": PRED[1]}})
    assert table.statistics()["rank"].isna().all()
    assert "cannot be compared" in table.to_markdown()


def test_a_dark_scene_does_not_get_its_own_range():
    dim = np.float32([100, 20, 100]).reshape(3, 1, 1, 1)
    guessed = evaluate(TRUTH * dim, PRED * dim)
    stated = evaluate(TRUTH * dim, PRED * dim, data_range=float((TRUTH * dim).max()))
    assert scores(guessed) == scores(stated)
    assert "test set's range" in repr(guessed)
    assert not stated.notes


def test_a_method_does_not_gain_by_a_few_nans_in_silence():
    holed = PRED.copy()
    holed[1, :, 0, 0] = np.nan
    assert "left out of scene 2 by b alone" in repr(evaluate(TRUTH, {"a": PRED, "b": holed}))


@pytest.mark.parametrize(
    ("methods", "keywords", "cause"),
    [
        ({}, {}, "at least one method"),
        ([PRED], {}, "by name"),
        ({"a": PRED[:, :3]}, {}, "Nothing could be scored.*has shape"),
        ({"a": PRED}, {"measures": "psrn"}, "psnr"),
        ({"a": PRED}, {"measures": "sam", "protocol": "mst"}, "protocol or the measures"),
        ({"a": PRED}, {"scene_axis": 4}, "scene_axis"),
    ],
)
def test_mistakes(methods, keywords, cause):
    with pytest.raises(cqm.CqmError, match=cause):
        cqm.evaluate(TRUTH, methods, **keywords)


def test_a_reference_is_read_once_unless_it_is_large(counted, memory_limit):
    references = [counted(scene) for scene in TRUTH]
    held = evaluate(references, dict.fromkeys("abc", PRED))
    assert all((cube.source.reads == 1).all() for cube in references)
    memory_limit(100)
    assert scores(evaluate(references, dict.fromkeys("abc", PRED))) == scores(held)
    assert references[0].source.reads.min() >= 4


def test_scenes_run_side_by_side(monkeypatch):
    together, compare = threading.Barrier(3, timeout=60), Scorer.compare

    def waiting(*arguments, **changes):
        together.wait()
        return compare(*arguments, **changes)

    monkeypatch.setattr(Scorer, "compare", waiting)
    with dask.config.set(num_workers=3):
        assert scores(evaluate(TRUTH, PRED)) == pytest.approx(EXPECTED, rel=1e-6)


@pytest.mark.slow
def test_on_a_cluster(folders, tmp_path, compared):
    from distributed import Client

    savemat(tmp_path / "c.mat", {"pred": PRED.transpose(0, 2, 3, 1)}, do_compression=True)
    methods = folders[1] | {"b": PRED, "c": tmp_path / "c.mat"}
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"):
        table = evaluate(folders[0], methods, resume=tmp_path / "run.jsonl")
    assert scores(table) == pytest.approx(np.repeat(EXPECTED, 3), rel=1e-6)
    # No pair was scored in this process, then or on resuming.
    assert scores(evaluate(folders[0], methods, resume=tmp_path / "run.jsonl")) == scores(table)
    assert not compared


def test_an_interrupted_run_resumes(folders, tmp_path, compared):
    journal, stop = tmp_path / "run.jsonl", threading.Event()
    with (
        dask.config.set(num_workers=1),
        use_monitor(lambda title, done, total: done and "scenes" in title and stop.set(), stop),
        pytest.raises(Cancelled),
    ):
        cqm.evaluate(*folders, measures="mpsnr", resume=journal)
    with journal.open("a") as file:
        file.write('\n{"key": "cut sh')
    compared.clear()
    resumed = evaluate(*folders, resume=journal)
    assert len(compared) == 4
    assert resumed.to_csv() == evaluate(*folders).to_csv()


def test_resuming_notices_what_has_changed(folders, tmp_path, compared):
    truth, methods = folders
    methods["c"] = PRED.copy()

    def rescored(**keywords):
        compared.clear()
        evaluate(truth, methods, resume=tmp_path / "run.jsonl", **keywords)
        return sorted(compared)

    assert len(rescored()) == 9
    assert rescored() == []
    data = methods["a"] / "scene2_pred.img"
    before = data.stat()
    data.write_bytes(data.read_bytes()[:-4] + bytes(4))
    if os.name != "nt":
        os.utime(data, ns=(before.st_atime_ns, before.st_mtime_ns))
    methods["c"][0, 0, 0, 0] = 0
    assert rescored() == ["scene1 by c", "scene2 by a"]
    cqm.save_cube(PRED[2], truth / "scene10.tif", overwrite=True)
    assert rescored() == ["scene10 by a", "scene10 by b", "scene10 by c"]
    assert len(rescored(data_range=2)) == 9


def test_a_journal_of_version_1_is_read():
    (pair,) = ResumeFile(Path(__file__).with_name("version1.jsonl")).saved["scene 1"].values()
    assert pair.results["mpsnr"].score == pytest.approx(EXPECTED[0])
    assert pair.results["mpsnr"].per_band.shape == (5,)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("my notes", "not an evaluation"),
        (json.dumps({"format": "napari-cqm evaluation", "version": 2}), "later napari-cqm"),
    ],
)
def test_another_file_is_not_taken_for_a_journal(tmp_path, content, cause):
    (tmp_path / "file").write_text(content)
    with pytest.raises(cqm.CqmError, match=cause):
        cqm.evaluate(TRUTH, PRED, resume=tmp_path / "file")
    assert (tmp_path / "file").read_text() == content
