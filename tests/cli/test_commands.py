"""Every command but `compare`, and the manual's examples."""

import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import imageio.v3 as iio
import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.cli import main
from napari_cqm.distortions.table import DISTORTIONS
from napari_cqm.measures.core.table import MEASURES

MANUAL = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")


def test_the_manuals_examples_run(run):
    blocks = re.findall(r"^```sh\n(.*?)^```", MANUAL, re.DOTALL | re.MULTILINE)
    lines = [line for block in blocks for line in block.splitlines() if line]
    assert len(lines) > 10
    for line in lines:
        program, _, words = line.partition(" > ")[0].partition(" ")
        if program == "mkdir":
            for folder in words.split():
                Path(folder).mkdir()
        else:
            assert program == "napari-cqm"
            assert "Warning" not in run(words).stderr


@pytest.mark.parametrize("name", main.commands)
def test_help_has_examples_that_parse(run, name):
    examples = re.findall(rf"^ +napari-cqm {name} ?([^>\n]*)", run(f"{name} --help").stdout, re.M)
    assert examples
    for words in examples:
        if "--list" not in words:
            main.commands[name].make_context(name, words.split())


def test_info_says_where_the_range_came_from(run, pair):
    np.save("counts.npy", np.arange(7 * 20 * 24, dtype=np.uint16).reshape(7, 20, 24))
    text = run("info sample:still_life counts.npy").stdout
    for fact in ("31 bands, 224 x 320", "int16", "400-700 nm, in steps of 10", "scale factor"):
        assert fact in text
    assert "3359, from the largest valid value" in text
    assert "4095, from --data-range" in run("info counts.npy --data-range 4095").stdout


def test_info_agrees_with_real_files_and_goes_on_past_a_bad_one(run, data_folder, expected):
    name = next(name for name in expected["cubes"] if "enmap" in name)
    [file] = data_folder.rglob(Path(name).name)
    result = run(f"info gone.hdr '{file}' -f json", 1)
    [facts], known = json.loads(result.stdout), expected["cubes"][name]
    assert (facts["shape"], facts["dtype"]) == (known["shape"], known["dtype"])
    assert (facts["data_range"], len(facts["bad_bands"])) == (known["data_range"], 6)
    assert "gone.hdr does not exist" in result.stderr


def test_a_name_cannot_break_a_line(run):
    assert run("info 'two\nlines.hdr'", 1).stderr.count("\n") == 1


def test_the_lists_come_from_the_tables(run):
    listing, pages = run("measures").stdout, run(f"measures {' '.join(MEASURES)}").stdout
    for measure in MEASURES.values():
        assert measure.summary in listing
        assert all(f"\n  {option.name}=" in pages for option in measure.options)
    assert re.findall(r"^-d (\w+)", run("distort --list").stdout, re.M) == list(DISTORTIONS)
    assert "Did you mean 'sam'" in run("measures samm", 2).stderr


def test_adjust_saves_what_the_function_gives(run, pair):
    labels = np.indices((20, 24))[0] // 10
    np.save("labels.npy", labels)
    run("adjust a.hdr out.hdr --alpha 0.8 --beta 3 --kmax 4 --regions labels.npy --clip")
    made = cqm.adjust_appearance(pair[0], alpha=0.8, beta=3, kmax=4, regions=labels, clip=True)
    np.testing.assert_array_equal(cqm.open_cube("out.hdr"), made)


def test_distortions_apply_in_order_with_their_options(run, pair):
    run("distort a.hdr out.tif -d noise=0.05 -d spectral-blur=1 -o seed=3")
    made = cqm.blur(cqm.add_noise(pair[0], sigma=0.05, seed=3), spectral_sigma=1)
    np.testing.assert_array_equal(cqm.open_cube("out.tif"), made)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("adjust a.hdr out.tif --alpha 2", 2, "alpha must be from 0 to 1"),
        ("distort a.hdr out.tif -d pca", 2, "such as pca=2"),
        ("distort a.hdr out.tif -d pca=2.5", 2, "whole number"),
        ("distort a.hdr out.tif -d noize=1", 2, "Did you mean 'noise'"),
        ("distort a.hdr out.tif -d pca=8", 1, "at most 7"),
        ("convert a.hdr out.tif --resample 400:700", 2, "needs a step"),
        ("convert a.hdr out.tif --illuminant A", 2, "only to a .png"),
        ("convert a.hdr out.xyz", 1, ".png for a picture"),
        ("convert a.hdr b.tif", 1, "--overwrite"),
        ("convert b.tif b.tif --overwrite", 1, "Cannot save over"),
        ("convert sample:cat out.tif", 1, "still_life"),
    ],
)
def test_a_refusal_writes_nothing(run, pair, tmp_path, line, status, message):
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert message in run(line, status).stderr
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize("typed", ["400:700", "400-700", "400:700:50", "a.hdr"])
def test_convert_stores_what_it_is_told(run, pair, typed):
    values = np.arange(20 * 24 * 7, dtype=np.int16).reshape(20, 24, 7)
    np.save("raw.npy", values)
    run(f"convert raw.npy out.hdr --band-axis -1 --wavelengths {typed} --data-range 9 --nodata 5")
    cube = cqm.open_cube("out.hdr")
    np.testing.assert_array_equal(cube, np.moveaxis(values, -1, 0))
    np.testing.assert_allclose(cube.wavelengths, np.linspace(400, 700, 7))
    assert (cube.data_range, cube.nodata) == (9, 5)


def test_convert_to_png_gives_the_true_color_and_never_replaces_its_input(run, pair):
    assert "true color, A" in run("convert a.hdr a.png --illuminant A").stderr
    true_color = 255 * cqm.to_srgb(pair[0], illuminant="A").compute()
    np.testing.assert_allclose(iio.imread("a.png"), true_color, atol=0.501)
    assert "Cannot save over" in run("distort a.png a.png -d bits=2 --overwrite", 1).stderr


def test_view_hands_its_files_to_the_viewer(run, tmp_path, monkeypatch):
    launched = []
    launching = SimpleNamespace(launch=launched.extend)
    monkeypatch.setitem(sys.modules, "napari_cqm.viewer.launch", launching)
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    run("view a.hdr sample:still_life")
    assert [path.name for path in launched] == ["a.hdr", "still_life.hdr"]
    monkeypatch.setitem(sys.modules, "napari_cqm.viewer.launch", None)
    assert "napari-cqm[all]" in run("view", 1).stderr


def test_view_without_a_display_says_so(run, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert "needs a display" in run("view", 1).stderr


def test_a_picture_never_replaces_the_input_or_one_of_its_bands(run, tmp_path):
    (tmp_path / "bands").mkdir()
    for number in range(4):
        iio.imwrite(tmp_path / f"bands/b{number}.png", np.full((4, 5), number + 1, np.uint8))
    assert "is an input" in run("convert bands bands/b1.png --overwrite", 1).output
    assert "is an input" in run("convert bands/b1.png bands/b1.png --overwrite", 1).output
    assert iio.imread(tmp_path / "bands/b1.png").tolist() == [[2] * 5] * 4


def test_convert_averages_over_bands_of_a_given_width(run, pair):
    for name, widths, fwhm in [("c", "120", 120), ("d", "90,150", [90, 150]), ("e", "c.hdr", 120)]:
        run(f"convert a.hdr {name}.hdr --resample 500,600 --fwhm {widths}")
        expected = cqm.resample(pair[0], [500, 600], fwhm=fwhm)
        np.testing.assert_array_equal(cqm.open_cube(f"{name}.hdr"), expected)
    assert "needs --resample" in run("convert a.hdr f.hdr --fwhm 120", 2).stderr
    assert "Give a width in nm" in run("convert a.hdr f.hdr --resample 500 --fwhm wide", 2).stderr
