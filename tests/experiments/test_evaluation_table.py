"""An evaluation's statistics, exports and report."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from scipy import stats

import napari_cqm as cqm
from napari_cqm.experiments.evaluation.statistics import holm, method_statistics
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.reports import evaluation
from tests.reports.browser import seen_in_browser
from tests.results.pdflatex import assert_typesets

ODD = r"[a]_b & 5% #1 $x^2$ {~} \c <b>|*σ--é"
ERRORS = np.random.default_rng(1).uniform(0.01, 0.02, (3, 8)) + np.array([[0], [0.001], [0.05]])
TRUTH = np.full((8, 3, 12, 12), 0.5)


@pytest.fixture(scope="module")
def table():
    tests = TRUTH + ERRORS[..., None, None, None]
    methods = dict(zip(["ours", "=close", ODD], tests, strict=True))
    return cqm.evaluate(TRUTH, methods, measures=["mae", "psnr"])


def test_statistics_agree_with_scipy(table):
    found = table.statistics().query("measure == 'mae'")
    intervals = [stats.ttest_1samp(row, 0).confidence_interval() for row in ERRORS]
    np.testing.assert_allclose(found[["low", "high"]], intervals)
    np.testing.assert_allclose(found["mean"], ERRORS.mean(axis=1))
    assert found["rank"].tolist() == [1, 2, 3]
    assert found["mean_rank"].tolist() == stats.rankdata(ERRORS, axis=0).mean(axis=1).tolist()
    close, far = (stats.wilcoxon(ERRORS[0], row).pvalue for row in ERRORS[1:])
    assert found["p_value"].tolist() == pytest.approx([np.nan, close, 2 * far], nan_ok=True)
    assert table.statistics().query("measure == 'psnr'")["rank"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("gaps", [[1, 1, -1, 2, 3, 3, 0], [*range(-3, 0), *range(4, 20)]])
def test_the_paired_test_is_scipys_with_ties_and_with_many_scenes(gaps):
    found = method_statistics(pd.DataFrame({"a": gaps, "b": 0}, dtype=float), higher_is_better=True)
    assert found["p_value"]["b"] == pytest.approx(stats.wilcoxon(gaps).pvalue)


def test_holms_correction_by_hand():
    assert holm(np.array([0.01, 0.04, 0.03, 0.005])) == pytest.approx([0.03, 0.06, 0.06, 0.02])


def test_ties_and_infinite_scores():
    methods = {"a": TRUTH, "b": TRUTH, "c": TRUTH + 0.1}
    found = cqm.evaluate(TRUTH, methods, measures="psnr")
    assert found.statistics()["rank"].tolist() == [1, 1, 3]
    assert found.statistics()["p_value"][1] == 1
    assert found.to_markdown().count("**∞**") == 2


def test_disagreements():
    spike = TRUTH[:2].copy()
    spike[:, 0, 0, 0] += [0.4, 0.001]
    found = cqm.evaluate(
        TRUTH[:2], {"spike": spike, "haze": TRUTH[:2] + 0.01}, measures=["mae", "pae"]
    )
    assert found.disagreements().to_dict("index") == {"scene 1": {"mae": "spike", "pae": "haze"}}
    assert "A paired test would need at least 6 scenes" in repr(found)


def test_markdown_as_another_library_reads_it(table):
    page = MarkdownIt("commonmark").enable("table").render(table.to_markdown())
    assert page.count("<td") == 9
    assert f"<td>{ODD.replace('&', '&amp;').replace('<b>', '&lt;b&gt;')}</td>" in page
    assert f"<strong>{ERRORS[0].mean():.5f}</strong> ± " in page
    assert "mae ↓" in page
    assert "psnr (dB) ↑" in page
    daggers = [line.count("†") for line in table.to_markdown().splitlines()[2:5]]
    assert daggers == [0, 2, 0]


def test_csv_keeps_every_digit_and_no_formula(table, tmp_path):
    table.to_csv(tmp_path / "scores.csv")
    read = pd.read_csv(tmp_path / "scores.csv", converters={"score": float})
    assert read["score"].tolist() == table.to_frame()["score"].tolist()
    assert read["method"].unique().tolist() == ["ours", "'=close", ODD]


def test_latex_marks_the_best_and_escapes_names(table):
    latex = table.to_latex(intervals=False, decimals=3)
    assert rf"\textbf{{{ERRORS[0].mean():.3f}}}" in latex
    assert r"PSNR (dB) $\uparrow$" in latex
    assert r"{[}a{]}\_b \& 5\% \#1 \$x\textasciicircum{}2\$" in latex
    assert r"\pm" not in latex
    with pytest.warns(cqm.CqmWarning, match="pdfLaTeX may lack 葉"):
        cqm.evaluate(TRUTH[:1], {"葉": TRUTH[:1]}, measures="mae").to_latex()


def test_latex_compiles(table, tmp_path):
    assert_typesets(table.to_latex() + table.to_table("psnr").to_latex(), tmp_path)


def test_latex_has_titles_a_caption_a_label_and_a_table_by_scene(table):
    latex = table.to_latex(caption="Results on CAVE, 5% noise.", label="tab:cave")
    assert r"\caption{Results on CAVE, 5\% noise. Means over 8 scenes" in latex
    assert r"\caption{Results on CAVE. Means" in table.to_latex(caption="Results on CAVE")
    assert r"\label{tab:cave}" in latex
    assert r"\label{tab:results}" in table.to_latex()
    by_scene = table.to_latex(by_scene="mae")
    assert r"\label{tab:results-mae}" in by_scene
    assert all(f"{error:.5f}" in by_scene for error in ERRORS.ravel())


def test_latex_with_every_measures_title_fits_the_page(table, tmp_path):
    names = [*MEASURES, "sidm:sigmoid"]
    pairs = []
    for pair in table.pairs.values():
        rows = {name: MEASURES[name.partition(":")[0]] for name in names}
        results = {
            name: replace(pair.results["psnr"], name=row.name, title=row.title, unit=row.unit)
            for name, row in rows.items()
        }
        pairs.append(replace(pair, results=results))
    tasks = list({id(task): task for task in table._tasks.values()}.values())
    latex = cqm.Evaluation(tasks, table.methods, pairs).to_latex()
    assert "3D-SSIM" in latex
    assert_typesets(latex, tmp_path)


def test_a_report_has_no_twin_charts_and_a_score_under_each_picture():
    found = cqm.evaluate(TRUTH[:2], {"ours": TRUTH[:2] + 0.1}, measures=["psnr", "mpsnr", "mae"])
    bands, pictures, _ = evaluation.contents(found).figures
    assert [plot.y_label for plot in bands.plots] == ["psnr (dB) ↑", "mae ↓"]
    assert pictures.panels[1].score == "PSNR 20.00 dB"
    paragraph = evaluation.contents(found).sections["Methods"][0]
    assert paragraph.count("data_range=1") == 1


@pytest.mark.slow
def test_a_browser_shows_the_report(table, tmp_path):
    seen = seen_in_browser(cqm.save_report(table, tmp_path / "report.html"))
    assert ODD in seen["text"]
    assert seen["bold"][0].startswith(f"{ERRORS[0].mean():.5f}")
    assert f"{ERRORS[0].mean():.5f} ± " in seen["text"]
    assert len(seen["images"]) == 1 + 8 * 7
    assert all(seen["images"])
    assert set(seen["addresses"]) == {"data:", "#sect"}
    assert not seen["overflows"]


def test_all_error_maps_share_one_scale(table):
    plates = evaluation.contents(table).figures[1:]
    (scale,) = {plate.shared_scale for plate in plates}
    assert (scale.best, scale.worst) == pytest.approx((0, ERRORS.max()))
    assert plates[2].panels[-1].values == pytest.approx(ERRORS[2, 2])


def test_a_report_shows_no_cube_that_has_changed_since():
    test = TRUTH[:2] + 0.1
    found = cqm.evaluate(TRUTH[:2], test, measures="mae")
    test[1] += 0.1
    notes, plate = evaluation.contents(found).sections["Pictures"]
    assert "scene 2 is not shown" in notes.items[0]
    assert plate.name == "scene 1-pictures"
