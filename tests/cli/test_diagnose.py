"""The `diagnose` command, and what `compare` says of its scores."""

import csv
import json

import numpy as np
import pytest

import napari_cqm as cqm


def test_it_prints_the_sentences_and_equivalents(run, pair):
    title, *lines = run("diagnose a.hdr b.tif -e psnr").stdout.splitlines()
    sentences = cqm.diagnose(*pair).sentences
    assert title == "b.tif against a.hdr"
    assert [line.strip() for line in lines[: len(sentences)]] == list(sentences)
    assert lines[len(sentences)].startswith("PSNR is 40")
    assert lines[len(sentences) + 1].startswith("  like Gaussian noise with σ = 0.0")


def test_json_has_every_figure_and_the_residual_is_saved(run, pair):
    found = json.loads(run("diagnose a.hdr b.tif -f json -e rmse --residual left.hdr").stdout)
    assert found["shares"] == pytest.approx(cqm.diagnose(*pair).shares)
    assert found["findings"][0]["cause"] == "noise"
    assert found["noise"] == pytest.approx([0.01] * 7, rel=0.2)
    assert found["equivalents"]["rmse"]["noise"] == pytest.approx(0.01, rel=0.05)
    reference, test = (np.asarray(cqm.open_cube(path)) for path in pair)
    np.testing.assert_allclose(cqm.open_cube("left.hdr"), test - reference, atol=1e-6)
    assert "--overwrite" in run("diagnose a.hdr b.tif --residual left.hdr", 1).stderr


def test_mistakes_are_named(run, pair):
    assert "no measure 'sim'" in run("diagnose a.hdr b.tif -e sim", 2).stderr
    assert "gone.tif does not exist" in run("diagnose a.hdr gone.tif", 1).stderr
    assert json.loads(run("diagnose a.hdr a.hdr -f json").stdout)["psnr"] == "Infinity"


def test_compare_gives_the_ideal_and_the_meaning(run, pair):
    meaning = cqm.mae(*pair).meaning
    for tests in "b.tif", "b.tif a.hdr":
        assert run(f"compare a.hdr {tests} -m mae").stderr.count(f"mae. Ideal: 0. {meaning}") == 1
    (row,) = csv.DictReader(run("compare a.hdr b.tif -m mae -f csv").stdout.splitlines())
    (record,) = json.loads(run("compare a.hdr b.tif -m mae -f json").stdout)
    for each in row, record:
        assert (float(each["ideal"]), each["meaning"]) == (0, meaning)


def test_compare_notes_dark_pixels_with_the_flag_that_leaves_them_out(run):
    cube = np.full((7, 20, 24), 0.5)
    cube[:, :4] = 0.01
    cqm.save_cube(cube, "a.hdr")
    cqm.save_cube(cqm.add_noise(cube, sigma=0.003), "b.hdr")
    assert "(Options: -o min_brightness=0.05)" in run("compare a.hdr b.hdr -m sam").stderr
    assert "Dark" not in run("compare a.hdr b.hdr -m sam -o min_brightness=0.05").stderr
