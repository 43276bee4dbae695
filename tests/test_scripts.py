"""The validation scripts run, and docs/validation-tables.md says what they print."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

ROOT = Path(__file__).parents[1]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module


def tables(markdown):
    """The rows of the first table under each third-level heading."""
    found = {}
    for section in markdown.split("### ")[1:]:
        heading, *paragraphs = section.split("\n\n")
        lines = next(text for text in paragraphs if text.startswith("|")).strip().splitlines()
        found[heading] = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
        del found[heading][1]
    return found


def assert_documented(printed):
    documented = tables((ROOT / "docs" / "validation-tables.md").read_text(encoding="utf-8"))
    for heading, rows in printed.items():
        for ours, page in zip(rows, documented[heading], strict=True):
            for cell, written in zip(ours, page, strict=True):
                if cell != written:
                    # The last digit may round the other way on another machine.
                    digits = max(len(text.partition(".")[2]) for text in (cell, written))
                    assert digits, (heading, ours, page)
                    assert abs(float(cell) - float(written)) < 1.5 * 10**-digits, (heading, ours)


@pytest.mark.slow
def test_every_outside_check_holds_and_is_documented(script, data_folder, capsys):
    validate = script("validate")
    status, printed = validate.main([str(data_folder)]), capsys.readouterr().out
    assert status == 0, printed
    found = tables(printed)
    assert list(found) == [*validate.CHECKS, "Largest gaps"]
    assert [row[0] for row in found["Largest gaps"][1:]] == list(validate.CHECKS)
    shown = ["Largest gaps", "STRESS on the COMBVD observers' data"]
    assert_documented({heading: found[heading] for heading in shown})


def test_a_missed_check_is_marked_and_fails(script, data_folder, capsys, monkeypatch):
    validate = script("validate")
    rows = [validate.Row("near", 1, 1.05, 0.1), validate.Row("lost", 1, float("nan"), 0.1)]
    monkeypatch.setattr(validate, "CHECKS", {"Made up": lambda folder: rows})
    assert validate.main([str(data_folder)]) == 1
    printed = capsys.readouterr().out
    assert printed.count("MISSED") == 1
    assert tables(printed)["Largest gaps"][1] == ["Made up", "2", "1", "nan"]


def test_the_thesis_experiments_are_documented(script, data_folder, capsys, monkeypatch):
    monkeypatch.setenv("CQM_TEST_DATA", str(data_folder))
    script("thesis_experiments").main([])
    printed = tables(capsys.readouterr().out)
    series = [
        printed.pop(f"Munsell {hue} {kind}")
        for hue in ("5R", "5G", "5B")
        for kind in ("value", "chroma")
    ]
    assert [len(rows) for rows in series] == [1 + 12 + 3] * 6
    # The page gives the classical metrics' metamers in a sentence.
    metamers = printed["100 metameric pairs"]
    falls = {row[0]: float(row[3]) - float(row[4]) for row in metamers[1:13]}
    assert round(falls.pop("metric 2"), 2) == 0.02
    assert all(0 <= fall < 0.01 for fall in falls.values())
    del metamers[1:13]
    assert len(printed) == 2
    assert_documented(printed)


@pytest.mark.slow
def test_the_accuracy_of_diagnose_is_documented(script, data_folder, capsys):
    script("diagnosis_accuracy").main([str(data_folder)])
    printed = tables(capsys.readouterr().out)
    assert len(printed) == 2
    assert_documented(printed)


@pytest.mark.slow
def test_no_realistic_damage_gets_a_false_sentence(
    script, data_folder, capsys, monkeypatch, tmp_path
):
    causes = script("diagnosis_causes")
    page = tmp_path / "page.md"
    page.write_text("### Causes of realistic damage\n\nKept.\n\n| old |\n\n| next |\n", "utf-8")
    monkeypatch.setattr(causes, "PAGE", page)
    status, printed = causes.main([str(data_folder), "--write"]), capsys.readouterr().out
    assert status == 0, printed
    (rows,) = tables(printed).values()
    for first, kinds in (map(int, cell.split(" of ")) for cell in rows[-2][2:]):
        assert kinds >= 30
        assert 3 * first >= 2 * kinds
    assert_documented(tables(printed))
    assert tables(written := page.read_text("utf-8")) == tables(printed)
    assert "Kept." in written
    assert written.endswith("\n\n| next |\n")


@pytest.mark.parametrize("name", ["validate", "thesis_experiments"])
def test_a_missing_folder_is_explained(name, script, tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("CQM_TEST_DATA", raising=False)
    for arguments, message in ([], "set CQM_TEST_DATA"), ([str(tmp_path)], "not the test data"):
        with pytest.raises(SystemExit):
            script(name).main(arguments)
        assert message in capsys.readouterr().err


PIQ_MDSI = {
    (1, 10, 3): 0.257586,
    (3, 8, 4): 0.316708,
    (7, 7, 2): 0.280469,
    (12, 16, 5): 0.152546,
    (19, 17, 4): 0.251617,
    (23, 10, 5): 0.425879,
}


def test_rebuilt_images_of_tid2013_have_piqs_mdsi(script, data_folder):
    observers, folder = script("observers"), data_folder / "observers"
    table = pd.read_csv(folder / "tid2013.csv").set_index(["scene", "kind", "level"], drop=False)
    for key, expected in PIQ_MDSI.items():
        (found,) = observers.score_scene(folder, table.loc[[key]], ["mdsi"])["mdsi"]
        assert found == pytest.approx(expected, abs=2e-6), key


@pytest.mark.slow
def test_on_two_scenes_mdsi_agrees_with_observers_better_than_psnr(script, data_folder):
    observers, folder, names = script("observers"), data_folder / "observers", ["mdsi", "psnr"]
    table = pd.read_csv(folder / "tid2013.csv").query("scene <= 2 and level % 2 == 1")
    scores = pd.concat(
        observers.score_scene(folder, rows, names) for _, rows in table.groupby("scene")
    )
    found = observers.spearman(scores, names)
    assert found.tolist() == pytest.approx(
        [abs(spearmanr(scores[n], scores["mos"])[0]) for n in names]
    )
    assert found["mdsi"] > found["psnr"] + 0.1
    np.testing.assert_allclose(255**2 / 10 ** (scores["psnr"] / 10), table["mse"], rtol=0.01)


def test_measures_that_rank_alike_share_a_row(script, capsys, monkeypatch):
    observers = script("observers")
    monkeypatch.setattr(observers, "_RESAMPLINGS", 3)
    mos, error, other = np.random.default_rng(0).uniform(1, 2, (3, 24))
    scores = pd.DataFrame(
        {"scene": np.arange(24) % 4, "kind": 1, "mos": mos, "mse": error / mos, "mae": other}
    ).assign(rmse=np.sqrt(error / mos))
    observers.report("Made up", scores, {1: "noise"}, ["mse", "rmse", "mae"])
    names = [row[0] for row in tables(capsys.readouterr().out)["Made up"][1:]]
    assert sorted(names) == ["`mae`", "`mse`, `rmse`"]
