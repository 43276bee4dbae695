"""A table in each of its forms, as other programs read them."""

import io
from xml.etree import ElementTree

import pandas as pd
import pytest
from markdown_it import MarkdownIt

import napari_cqm as cqm
from napari_cqm.notes import Note
from napari_cqm.results.table import number_cell
from tests.results.pdflatex import assert_typesets

NAME = "=a|<b>*$"
TABLE = cqm.Table(
    ["method", "psnr"],
    [["ours", number_cell(41.25, 2, True, " ± 0.50")], [NAME, number_cell(9.123, 2, False, "†")]],
    title="Scores",
    notes=[[], ["It is 50% <NaN>."]],
)


def test_text_keeps_digits_in_line():
    assert repr(TABLE).splitlines() == [
        "Scores",
        "  method                 psnr",
        "  ours          41.25* ± 0.50",
        "  =a|<b>*$ [1]   9.12 †",
        "",
        "* marks the best.",
        f"[1] Note on {NAME}: It is 50% <NaN>.",
    ]


def test_notes_of_one_kind_keep_their_numbers_and_share_their_advice():
    notes = [[Note(f"It is shifted by {n}.", "Align it.", kind="shift")] for n in (2, 9, 2)]
    assert cqm.Table(rows=[["a"], ["b"], ["c"]], notes=notes).note_lines == [
        "[1] Note on a, c: It is shifted by 2.",
        "[1] Note on b: It is shifted by 9. Align it.",
    ]


def test_names_and_notes_stay_text_in_html_and_markdown():
    rendered = MarkdownIt("commonmark").enable("table").render(TABLE.to_markdown())
    for markup in (TABLE.to_html(), rendered):
        page = ElementTree.fromstring(f"<div>{markup}</div>")
        cells = ["".join(cell.itertext()) for cell in page.iter("td")]
        assert cells == ["ours", "41.25 ± 0.50", f"{NAME} [1]", "9.12†"]
        assert "It is 50% <NaN>." in "".join(page.itertext())


def test_csv_has_every_digit_and_the_notes():
    read = pd.read_csv(io.StringIO(TABLE.to_csv()), keep_default_na=False)
    assert read.to_numpy().tolist() == [
        ["ours", 41.25, ""],
        [f"'{NAME}", 9.123, "It is 50% <NaN>."],
    ]


@pytest.mark.parametrize(
    ("rows", "columns", "name"),
    [(6, 6, "ours"), (100, 3, "scene"), (30, 14, "WWMM_run_" * 9), (3, 1, "a long name " * 12)],
    ids=["paper", "long", "wide", "wordy"],
)
def test_latex_fits_the_page(rows, columns, name, tmp_path):
    header = ["method", *(f"Measure {n} (degrees) ↓" for n in range(columns))]
    cells = [number_cell(-1234.5, 3, True, " ± 123.456†")] * columns
    table = cqm.Table(header, [[name, *cells]] * rows, notes=[["A doubt, 5%."]] * rows)
    latex = table.to_latex(label="tab:results")
    assert latex.count("1234.500") == rows * columns
    assert_typesets(latex, tmp_path)


def test_a_label_cannot_break_the_latex():
    with pytest.raises(cqm.CqmError, match="label"):
        TABLE.to_latex(label="a}b")
