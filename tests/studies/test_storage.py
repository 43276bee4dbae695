import json
import os
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm import studies
from napari_cqm.studies.designs import trials_for
from tests.studies.helpers import TRUTH, allowing, spectra, swatches

SAVED = Path(__file__).parent / "saved" / "version-1"


@pytest.fixture
def study(tmp_path):
    return studies.create_study(tmp_path / "study", swatches(), simulated=True)


def answer(study, count, observer="simulated"):
    session = study.session(observer)
    for _ in range(count):
        session.answer(session.trial.shown[0])
    return next((study.folder / "answers").iterdir())


def edit(study, change):
    path = study.folder / "study.json"
    content = json.loads(path.read_text(encoding="utf-8"))
    change(content)
    path.write_text(json.dumps(content), encoding="utf-8")


def test_an_answer_is_synced_whole_before_the_next_trial(study, monkeypatch):
    path, synced = answer(study, 1), []
    monkeypatch.setattr(os, "fsync", lambda _: synced.append(path.read_bytes().count(b"\n")))
    answer(study, 2)
    assert synced == [2, 3]


def test_a_line_torn_at_any_byte_costs_only_that_trial(study):
    path = answer(study, 3, "simulated Ä")
    whole = path.read_bytes()
    start = whole.rindex(b"\n", 0, -1) + 1
    inside_a_letter = whole.rindex("Ä".encode()) + 1
    for cut in [inside_a_letter, *range(start, len(whole), 31), len(whole) - 2, len(whole) - 1]:
        path.write_bytes(whole[:cut])
        kept = 3 if cut == len(whole) - 1 else 2
        assert study.session("simulated Ä").trial.number == kept + 1
        answer(study, 1, "simulated Ä")
        lines = path.read_bytes().splitlines()
        assert [json.loads(line)["trial"] for line in lines] == list(range(1, kept + 2))


def test_a_damaged_line_in_the_middle_is_asked_again(study):
    path = answer(study, 3)
    path.write_bytes(path.read_bytes().replace(b'"trial": 2', b"\0\0\0"))
    with pytest.warns(cqm.CqmWarning, match="Line 2 .* is damaged"):
        session = study.session("simulated")
    assert (session.done, session.trial.number) == (2, 2)


def test_two_windows_cannot_answer_for_one_observer(study):
    first, second = study.session("simulated"), study.session(" SIMULATED ")
    first.answer(first.trial.shown[0])
    with pytest.raises(cqm.CqmError, match="another window"):
        second.answer(second.trial.shown[0])
    assert len(study.answers()) == 1


def test_any_name_stays_text_and_inside_the_folder(study):
    names = ["../simulated", "simulated:<b>", "模擬", "模拟", "=simulated()", "007"]
    for name in names:
        answer(study, 1, name)
    assert sorted(study.progress()["observer"]) == sorted(names)
    assert len(list((study.folder / "answers").iterdir())) == len(names)


def test_a_copied_file_of_answers_does_not_count_twice(study):
    path = answer(study, 2)
    shutil.copy(path, path.with_name("copy.jsonl"))
    with pytest.raises(cqm.CqmError, match="both hold answers of simulated"):
        study.answers()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.update(version=2, design=None), "format version 2.*Update napari-cqm"),
        (lambda c: c.update(format="other"), "not a napari-cqm study"),
        (lambda c: c.pop("scenes"), "damaged: it lacks 'scenes'"),
        (lambda c: c["design"].update(repeats="two"), "damaged: repeats must be"),
        (lambda c: c["design"].update(seed=5), "the study was edited"),
        (lambda c: c["scenes"][0]["stimuli"][0].update(picture="../x.png"), "outside its folder"),
        (lambda c: c["scenes"][0]["stimuli"][0].update(sha256="0"), "has changed since"),
    ],
)
def test_an_edited_study_is_refused_with_the_cause(study, change, message):
    answer(study, 4)
    edit(study, change)

    def use():
        opened = studies.open_study(study.folder)
        return opened.session("simulated"), opened.picture("worst")

    with pytest.raises(cqm.CqmError, match=message):
        use()


def test_fields_from_a_later_release_are_ignored(study):
    edit(study, lambda c: (c["design"].update(new=1), c["scenes"][0]["stimuli"][0].update(new=1)))
    assert studies.open_study(study.folder / "study.json").session("simulated").total == 10


@pytest.mark.parametrize(
    ("method", "wrong"),
    [("pairs", "other"), ("rating", 6), ("rating", 2.5), ("ranking", ["best"]), ("pidm", [[1]])],
)
def test_an_impossible_answer_is_not_stored(tmp_path, method, wrong):
    pictures = swatches()
    study = studies.create_study(
        tmp_path / "s", pictures, method=method, reference=pictures["best"], measures=[]
    )
    with pytest.raises(cqm.CqmError, match="must be"):
        study.session("simulated").answer(wrong)
    assert study.answers().empty


def test_order_and_sides_are_seeded_and_balanced(tmp_path, study):
    def screens(study, observer):
        return [trial.shown for trial in trials_for(study._manifest, observer)]

    again = studies.create_study(tmp_path / "again", swatches(), repeats=2)
    other = studies.create_study(tmp_path / "other", swatches(), seed=1)
    first = screens(study, "p1")
    assert screens(again, "P1")[:10] == first
    assert set(screens(again, "p1")[10:]) == {pair[::-1] for pair in first}
    assert first not in (screens(study, "p2"), screens(other, "p1"))
    assert len(set(map(frozenset, first))) == 10
    assert Counter(left for left, _ in first) == dict.fromkeys(TRUTH, 2)
    openers = Counter(screens(study, f"p{n}")[0][0] for n in range(200))
    assert min(openers[name] for name in TRUTH) > 20


def test_a_few_pairs_still_link_every_stimulus(tmp_path):
    study = studies.create_study(tmp_path / "s", swatches(), max_pairs=4, simulated=True)
    studies.simulate(study, TRUTH, observers=1)
    with allowing("1 observer", "unanimous"):
        assert len(studies.jnd_scale(study)) == 5


def test_a_ruler_keeps_its_pictures_and_settings(tmp_path):
    cube, _ = spectra(24)
    ruler = cqm.quality_ruler(cube, settings=[(0.5, 1, None), (1, 1, None), (1, 1.3, 2.5)])
    studies.create_study(tmp_path / "s", ruler, method="rating", simulated=True)
    study = studies.simulate(
        studies.open_study(tmp_path / "s"), dict.fromkeys(ruler, 0), observers=1
    )
    for name, each in ruler.items():
        assert np.abs(study.picture(name) - 255 * cqm.to_srgb(each).compute()).max() < 0.501
    stimuli, own = study.stimuli(), cqm.band_statistics(cube).kurtosis.max()
    assert stimuli["colorfulness"].tolist() == [0.5, 1, 1.3]
    assert stimuli["kmax"].tolist() == pytest.approx([own, own, 2.5])
    assert {"scene", "rating", "alpha", "beta", "vividness"} <= set(study.answers())


def test_cubes_without_a_range_share_an_exposure(tmp_path):
    values = np.full((7, 16, 16), 3000, np.uint16)
    cubes = {"full": cqm.as_cube(values, wavelengths=(400, 700)), "half": values // 2}
    study = studies.create_study(tmp_path / "s", cubes)
    assert (study.picture("full").mean(), study.picture("half").mean()) == (255, 188)


def test_scores_are_those_of_compare_infinity_included(tmp_path):
    cube, versions = spectra()
    names = ["psnr", "sidm:sigmoid"]
    stimuli = {"same": cube, "off": versions["off 0.1"]}
    scores = studies.create_study(tmp_path / "s", stimuli, reference=cube, measures=names).scores()
    for row, each in enumerate(stimuli.values()):
        assert list(scores.loc[row, names]) == [
            r.score for r in cqm.compare(cube, each, names).values()
        ]
    assert "Infinity" not in (tmp_path / "s" / "study.json").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("stimuli", "options", "message"),
    [
        (swatches("x"), {}, "a comparison needs two"),
        (swatches("xX"), {}, "a name of its own"),
        ({}, {}, "Give the stimuli"),
        (swatches(), {"method": "pidm"}, "has none"),
        (swatches(), {"method": "triplets"}, "method must be"),
        (swatches(), {"method": "rating", "categories": 11}, "2 to 10"),
        (swatches(), {"repeats": 0}, "at least 1"),
        (swatches(), {"measures": ["nothing"]}, "no measure"),
    ],
)
def test_a_study_that_cannot_run_is_not_made(tmp_path, stimuli, options, message):
    with pytest.raises(cqm.CqmError, match=message):
        studies.create_study(tmp_path / "s", stimuli, **options)
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_and_a_failure_leaves_nothing(study, tmp_path):
    with pytest.raises(cqm.CqmError, match="already holds a study"):
        studies.create_study(study.folder, swatches())
    with pytest.raises(cqm.CqmError, match="not an empty folder"):
        studies.create_study(tmp_path, swatches())
    cube, versions = spectra()
    versions["void"] = np.full(cube.shape, np.nan)
    with pytest.raises(cqm.CqmError, match="valid"):
        studies.create_study(tmp_path / "new", versions, reference=cube, measures=["psnr"])
    assert [path.name for path in tmp_path.iterdir()] == ["study"]


def test_simulated_answers_cannot_enter_a_real_study(tmp_path):
    with pytest.raises(cqm.CqmError, match="simulated=True"):
        studies.simulate(studies.create_study(tmp_path / "s", swatches()), TRUTH)


@pytest.mark.parametrize(
    ("method", "done", "total", "rows"),
    [("pairs", 2, 6, 14), ("rating", 2, 6, 14), ("ranking", 1, 2, 15), ("pidm", 1, 3, 7)],
)
def test_a_study_saved_in_version_1_opens_and_resumes(tmp_path, method, done, total, rows):
    """These folders stand for users' studies. Never make them anew: mend the code instead."""
    study = studies.open_study(shutil.copytree(SAVED / f"simulated-{method}", tmp_path / method))
    assert (study.method, study.simulated, len(study.answers())) == (method, True, rows)
    assert study.picture("original").shape == (8, 8, 3)
    assert study.stimuli()["alpha"].tolist() == [0.5, 0.75, 1]
    assert study.scores()["psnr"].tolist()[-1] == np.inf
    session = study.session("simulated 03")
    assert (session.done, session.total) == (done, total)
    marks = {name: np.full((8, 8), 0.5) for name in study.stimuli()["stimulus"]}
    studies.simulate(study, marks if method == "pidm" else dict.fromkeys(marks, 0), observers=3)
    assert study.progress()["done"].tolist() == [total] * 3
    with allowing("3 observers", "unanimous", "infinite", "limit"):
        assert set(studies.agreement(study)["measure"]) == {"psnr", "sidm"}
        assert np.isfinite(studies.fit_kernel(study, kernel="polynomial").after)


@pytest.mark.parametrize("can_shorten", [True, False])
def test_an_answer_is_retried_after_a_full_disk(tmp_path, monkeypatch, can_shorten):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    study = cqm.studies.create_study(tmp_path / "s", swatches(), method="rating", simulated=True)
    session = study.session("simulated")
    session.answer(1)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full_disk)
        if not can_shorten:
            patch.setattr("os.truncate", full_disk)
        for _ in range(2):
            with pytest.raises(cqm.CqmError, match="No space left"):
                session.answer(2)
    session.answer(3)
    assert study.answers()["rating"].tolist() == [1, 3]
