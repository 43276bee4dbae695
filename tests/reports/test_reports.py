"""Reports of each kind, read back and opened in a browser."""

import base64
import html
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import napari_cqm as cqm
from napari_cqm.reports import comparison, diagnosis
from tests.reports.browser import seen_in_browser

NAME = "_<i>a</i> & $x^$ 葉"


@pytest.fixture(scope="module")
def pair():
    values = np.random.default_rng(0).uniform(0.2, 0.7, (7, 24, 32))
    spoiled = values + 0.01
    spoiled[3, 5, 20] += 0.25
    known = {"wavelengths": (400, 700), "data_range": 1}
    return cqm.as_cube(values, name="leaf", **known), cqm.as_cube(spoiled, name=NAME, **known)


def embedded(report, kind):
    found = re.findall(rf'src="data:image/{kind};base64,([^"]+)"', report.read_text("utf-8"))
    return list(map(base64.b64decode, found))


def test_a_browser_shows_a_comparison_whole_and_names_as_text(pair, tmp_path):
    results = cqm.compare(*pair, ["psnr", "sam"])
    report = cqm.save_report(results, tmp_path / "report.html")
    seen = seen_in_browser(report)
    assert f"{NAME} against leaf" in seen["text"]
    assert f"{results['psnr'].score:.6g}" in seen["text"]
    assert f"napari-cqm {cqm.__version__}" in seen["text"]
    assert not {"i", "script"} & set(seen["tags"])
    assert len(seen["images"]) == 7
    assert all(seen["images"])
    assert set(seen["addresses"]) == {"data:", "#sect"}
    assert not seen["overflows"]
    spectra = list(ElementTree.fromstring(embedded(report, r"svg\+xml")[0]).itertext())
    assert {NAME, "1: y = 5, x = 20"} <= set(spectra)


def test_the_error_map_is_brightest_at_the_damage(pair, tmp_path):
    report = cqm.save_report(cqm.mae(*pair), tmp_path / "report.html")
    shown = np.asarray(Image.open(io.BytesIO(embedded(report, "png")[0])).convert("L"))
    assert shown.shape == (24, 32)
    assert shown[5, 20] == shown.max()


def test_cubes_in_different_units_look_alike(pair):
    reference = cqm.as_cube(np.asarray(pair[0]), data_range=1)
    counts = cqm.as_cube(np.asarray(pair[0]) * 4000, data_range=4000)
    plate = comparison.contents(cqm.compare(reference, counts, "rmse")).figures[0]
    np.testing.assert_allclose(plate.panels[1].values, plate.panels[0].values, atol=1e-4)


def test_a_diagnosis(tmp_path):
    cube = cqm.sample_cube()[:, :64, :64]
    why = cqm.diagnose(cube, np.asarray(cube) * 0.9)
    page = cqm.save_report(why, tmp_path / "why.html").read_text("utf-8")
    assert all(sentence in html.unescape(page) for sentence in why.sentences)
    pictures, _, residual, bands = diagnosis.contents(why).figures
    assert residual.shared_scale == pictures.shared_scale
    assert residual.panels[0].values.max() < pictures.panels[2].values.max() / 100
    assert bands.plots[1].lines["array"][1] == pytest.approx(0.9, abs=1e-3)


@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
@pytest.mark.slow
def test_figures_are_saved_singly(pair, tmp_path, suffix, start):
    swept = cqm.sweep(pair[0], "noise", [0.01, 0.1], measures="psnr")
    folder = tmp_path / "figures"
    report = cqm.save_report(swept, tmp_path / "a.html", figures=folder, figure_format=suffix)
    names = ["01-scores", "02-leaf-pictures", "03-leaf-spectra", "04-bands"]
    assert sorted(file.stem for file in folder.iterdir()) == names
    assert all(file.read_bytes().startswith(start) for file in folder.iterdir())
    assert f"{swept.scores['psnr'][1]:.6g}" in report.read_text("utf-8")


def test_what_cannot_be_saved_is_refused_and_nothing_is_lost(pair, tmp_path):
    result, old = cqm.sam(*pair), tmp_path / "old.html"
    old.write_text("mine")
    for thing, path, cause in [
        (result, old, "exists"),
        (result, tmp_path / "a.pdf", "must end in .html"),
        (pair[0], tmp_path / "a.html", "no report for a Cube"),
        (cqm.colorfulness(pair[0]), tmp_path / "a.html", "has no reference"),
    ]:
        with pytest.raises(cqm.CqmError, match=cause):
            cqm.save_report(thing, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
