"""Docstrings, and what results look like in a notebook."""

import inspect
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.distortions.table import DISTORTIONS
from napari_cqm.measures.core.table import BUILT_IN

ROWS = [*BUILT_IN, *DISTORTIONS.values()]
OTHERS = [cqm.compare, cqm.register_measure, cqm.resample, cqm.samples_per_degree, cqm.sweep]


@pytest.mark.parametrize(
    "function", [*dict.fromkeys(row.function for row in ROWS), *OTHERS], ids=lambda f: f.__name__
)
def test_the_docstring_lists_every_parameter(function):
    text = inspect.getdoc(function)
    section = text.split("Parameters\n----------\n")[1].split("\n\nReturns\n-------\n")[0]
    listed = ", ".join(re.findall(r"^(\w.*?) : ", section, re.MULTILINE)).split(", ")
    assert sorted(listed) == sorted(inspect.signature(function).parameters)
    assert "\nExamples\n--------\n" in text
    assert not re.search(r"^\{\w+\}", text, re.MULTILINE)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row.name)
def test_the_docstring_has_the_forms_help(row):
    text = " ".join(row.function.__doc__.split())
    assert not [option.name for option in row.options if option.help not in text]


def test_an_options_entry_gives_its_type_and_default():
    assert "ratio : float, default 1.0\n    The coarse pixel's" in cqm.ergas.__doc__


def cells(thing):
    page = ElementTree.fromstring(thing._repr_html_())
    return page.find("b").text, [[cell.text for cell in row] for row in page.iter("tr")]


NAME = "<i>a & b</i>"
GRAY = cqm.as_cube(np.full((4, 8, 8), 0.5), name=NAME)


def test_a_result_and_a_comparison_show_as_tables_with_names_as_text():
    cqm.register_measure(lambda a, b: (a - b)[0], name="mine", title=NAME, unit="<u>")
    labels = np.eye(8, dtype=int) * 3
    results = cqm.compare(GRAY, np.full((4, 8, 8), 0.25), ["mine", "psnr"], regions=labels)
    title, rows = cells(results["mine"])
    assert title == f"{NAME} of array against {NAME}"
    shown = {"score": "0.25 <u>", "region 3": "0.25", "map": "8 x 8 values"}
    assert shown.items() <= dict(rows).items()
    title, rows = cells(results)
    assert title == f"array against {NAME}"
    assert rows[1] == ["mine", "0.25 <u>", "lower is better; mean of the map"]
    assert [row[:2] for row in rows[3:]] == [
        ["psnr", "12.0412 dB"],
        ["psnr, region 3", "12.0412 dB"],
    ]


def test_a_result_without_a_reference_shows_too():
    result = cqm.colorfulness(cqm.sample_cube())
    assert cells(result)[1][0] == ["score", f"{result.score:.6g}"]


def test_a_sweep_shows_as_a_table():
    swept = cqm.sweep(GRAY, lambda cube, gain: cube.data * gain, [2, 3], measures="mae")
    assert cells(swept) == (f"custom of {NAME}", [["strength", "mae"], ["2", "0.5"], ["3", "1"]])
