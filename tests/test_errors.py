import copy
import pickle

import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.errors import collect_notes, suppress_notes, warn
from napari_cqm.notes import Note
from napari_cqm.progress import use_monitor


def test_an_error_names_the_argument_that_fixes_it_in_another_process_too():
    with pytest.raises(cqm.CqmError) as raised:
        cqm.to_srgb(cqm.as_cube(np.ones((5, 8, 8)), name="leaf"))
    error = pickle.loads(pickle.dumps(raised.value))
    assert str(error).endswith("no wavelengths; give them, such as wavelengths=(400, 700).")
    assert error.message.argument == "wavelengths"
    assert error.message.problem == "Cannot compute true color: leaf has no wavelengths"


def test_a_warning_names_the_argument_that_fixes_it():
    notes = []
    with use_monitor(warn=notes.append):
        cqm.as_cube(np.ones((40, 50, 5)))
    assert [note.argument for note in notes] == ["band_axis"]
    assert "band_axis" not in notes[0].problem


def test_a_note_keeps_its_fields_under_a_subject_and_when_copied():
    note = Note("It holds -9999.", "Set nodata.", kind="fill", argument="nodata", value=-9999)
    for each in note.about("leaf"), copy.deepcopy(note.about("leaf")):
        assert each == "leaf: It holds -9999. Set nodata."
        assert (each.kind, each.argument, each.value) == ("fill", "nodata", -9999)


def test_warnings_are_collected_and_muted_by_kind():
    shown = pytest.warns(cqm.CqmWarning, match="shown")
    with shown, collect_notes() as notes, suppress_notes("fill"):
        warn(Note("hidden.", kind="fill"))
        warn("shown.")
    assert notes == ["shown."]
