import pytest
from qtpy.QtGui import QTextDocument
from qtpy.QtWidgets import QLabel

import napari_cqm as cqm
from napari_cqm.distortions.table import DISTORTIONS
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.options import Option
from napari_cqm.viewer.widgets.forms import OptionForm, text_option


def test_every_form_starts_at_its_defaults(qapp):
    for row in (*MEASURES.values(), *DISTORTIONS.values()):
        form = OptionForm(row.title, row.options, row.defaults)
        assert {name: form.value(name) for name in form.controls} == row.defaults
        assert form.values() == {}


@pytest.mark.parametrize(
    ("option", "typed", "value"),
    [
        ({}, "0.707", 0.707),
        ({}, "0.00012", 0.00012),
        ({}, "0,25", 0.25),
        ({}, "0.30000000000000004", 0.1 + 0.2),
        ({}, "1e-300", 1e-300),
        ({}, "", None),
        ({"kind": "int"}, "9007199254740993", 2**53 + 1),
        ({"count": 3}, "1, 0.5, 2", (1, 0.5, 2)),
    ],
)
def test_a_value_comes_back_as_typed(qtbot, option, typed, value):
    form = OptionForm("Mine", [Option("x", "X", "", **option)], {"x": None})
    qtbot.keyClicks(form.controls["x"].native, typed)
    assert form.value("x") == value
    form.set_value("x", value)
    assert form.value("x") == value


def test_a_bad_value_is_named(qapp):
    form = OptionForm("Mine", [Option("x", "Width", "", minimum=1)], {"x": 2.0})
    form.controls["x"].value = "0"
    with pytest.raises(cqm.CqmError, match="Mine: Width must be a number of at least 1, not '0'"):
        form.values()


def test_text_stays_text(qapp):
    form = OptionForm("Mine", [text_option("x", "<b>a</b> & b", "")], {"x": ""})
    shown = QTextDocument()
    shown.setHtml(form.findChild(QLabel).text())
    assert shown.toPlainText() == "<b>a</b> & b"
    form.controls["x"].value = "007"
    assert form.values() == {"x": "007"}


def test_rows_and_choices_follow_each_other(qtbot):
    options = [
        Option("kind", "Kind", "", "choice"),
        Option("size", "Size", "", only_with=("kind", (2,))),
    ]
    form = OptionForm("Mine", options, {"kind": None, "size": 1.0})
    qtbot.addWidget(form)
    form.show()
    form.set_choices("kind", {"First": 1, "Second": 2})
    form.set_value("size", 3)
    assert (form.values(), form.controls["size"].visible) == ({"kind": 1}, False)
    with qtbot.waitSignal(form.changed):
        form.controls["kind"].native.setCurrentText("Second")
    assert (form.values(), form.controls["size"].visible) == ({"kind": 2, "size": 3}, True)
