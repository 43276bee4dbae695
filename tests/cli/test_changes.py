"""The `changes` command, and its report."""

import html
import json
import re

import numpy as np
import pytest

import napari_cqm as cqm
from scripts.second_captures import capture, disc, fade, like


@pytest.fixture
def captures(tmp_path):
    sample = cqm.sample_cube()[::3, 100:180, 150:250]
    scene = like(sample, np.asarray(sample) / 10000)
    cqm.save_cube(capture(scene, 0, moved=False), tmp_path / "may.hdr")
    for name, size in (("june", 3), ("july", 6)):
        cqm.save_cube(
            capture(fade(scene, disc(scene, (40, 45)), size), size), tmp_path / f"{name}.hdr"
        )
    with (tmp_path / "june.hdr").open("a") as header:
        header.write("acquisition date = DATE(yyyy-mm-dd): 2024-06-02\n")


def test_a_series_as_json_with_labels(run, captures):
    record = json.loads(run("changes may.hdr 30=june.hdr july.hdr -f json --labels at.tif").stdout)
    (patch,) = record["patches"]
    assert [each["delta_e"] for each in patch["changes"]] == pytest.approx([3, 6], rel=0.15)
    assert [(t["name"], t["path"]) for t in record["tests"]] == [
        ("30", "june.hdr"),
        ("july.hdr",) * 2,
    ]
    assert np.asarray(cqm.open_cube("at.tif")).sum() == patch["area"]
    assert run("changes may.hdr july.hdr -f csv").stdout.startswith("test,kind,patch,y,x,area")


def test_the_report_gives_the_finding_first_and_explains_its_terms(run, captures, tmp_path):
    texts = "--title '<b>Fruit</b>' --remarks 'Lent & <i>returned'"
    printed = run(f"changes may.hdr june.hdr july.hdr --report r.html {texts}").stdout
    page = (tmp_path / "r.html").read_text("utf-8")
    text = html.unescape(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2]))
    order = "<b>Fruit</b>", printed.splitlines()[0], "Lent & <i>returned", "2024-06-02", "rotated"
    assert sorted(order, key=text.index) == list(order)
    for term, meaning in ("ΔE00", "color difference"), ("ΔL*", "lightness"), ("nm)", "nanometers"):
        assert text.index(meaning) < text.index(term)
    assert all(f'alt="{label}"' in page for label in ("before", "after: june.hdr", "outline"))
    assert "over time" in text
    assert str(tmp_path) not in page


def test_a_report_of_no_change_gives_the_limit_at_once(run, captures, tmp_path):
    run("changes may.hdr may.hdr --report r.html")
    finding = (tmp_path / "r.html").read_text("utf-8").split("<h2")[1]
    assert "No change was found." in finding
    assert "% in brightness would have been seen" in finding


def test_no_input_is_replaced(run, captures):
    line = "changes may.hdr 1=june.hdr --labels june.hdr --overwrite"
    assert "is an input" in run(line, status=1).stderr
    assert "Two tests" in run("changes may.hdr 1=june.hdr 1=july.hdr", status=2).stderr
