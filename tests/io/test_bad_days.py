"""Saves that are killed, and disks unlike the one that the tests run on."""

import io
import os
import shutil
import socket
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from npe2 import PluginManifest

import napari_cqm as cqm
from napari_cqm.io.files.atomic import replacing
from napari_cqm.io.formats import FORMATS
from tests.io.files import assert_values, noise

OLD, NEW = noise((6, 4, 5), "i2"), noise((3, 7, 2), "f4")
WRITING = """
import sys
from napari_cqm.io.files.atomic import replacing
with replacing(sys.argv[1]) as draft:
    draft.write_text("new")
    print(flush=True)
    input()
"""


def names(folder):
    return sorted(file.name for file in folder.iterdir())


def states_of_a_save(tmp_path, name, monkeypatch, old=OLD):
    """A copy of the folder as a kill would leave it, before and after each rename of a save."""
    folder, states, move = tmp_path / "live", [], Path.replace
    folder.mkdir()
    if old is not None:
        cqm.save_cube(old, folder / name)

    def copying(origin, destination):
        is_ours = folder in (origin.parent, Path(destination).parent)
        if is_ours and not states:
            states.append(shutil.copytree(folder, tmp_path / "0"))
        move(origin, destination)
        if is_ours:
            states.append(shutil.copytree(folder, tmp_path / str(len(states))))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copying)
        cqm.save_cube(NEW, folder / name, overwrite=True)
    return states


@pytest.mark.parametrize("name", ["a.hdr", "a.zarr", "a.tif"])
def test_the_next_open_undoes_a_killed_save(tmp_path, monkeypatch, name):
    first, *between, last = states_of_a_save(tmp_path, name, monkeypatch)
    assert len(between) == {"a.hdr": 3, "a.zarr": 1, "a.tif": 0}[name]
    assert_values(cqm.open_cube(first / name), OLD)
    for state in between:
        with pytest.warns(cqm.CqmWarning, match="was interrupted"):
            assert_values(cqm.open_cube(state / name), OLD)
    assert_values(cqm.open_cube(last / name), NEW)
    assert all(names(state) == names(tmp_path / "live") for state in (first, *between, last))


def test_the_next_save_sees_the_file_that_was_hidden(tmp_path, monkeypatch):
    state = states_of_a_save(tmp_path, "a.hdr", monkeypatch)[2]
    with pytest.warns(cqm.CqmWarning), pytest.raises(cqm.CqmError, match="exists"):
        cqm.save_cube(NEW, state / "a.hdr")
    assert names(state) == ["a.hdr", "a.img"]


def test_half_of_a_first_save_does_not_block_the_next(tmp_path, monkeypatch):
    state = states_of_a_save(tmp_path, "a.hdr", monkeypatch, old=None)[1]
    cqm.save_cube(OLD, state / "a.hdr")
    assert names(state) == ["a.hdr", "a.img"]


def test_a_file_that_took_the_name_since_is_kept_and_so_is_the_old_one(tmp_path, monkeypatch):
    state = states_of_a_save(tmp_path, "a.hdr", monkeypatch)[2]
    (state / "a.img").write_text("mine")
    with pytest.warns(cqm.CqmWarning, match="recovered-"):
        cqm.save_cube(NEW, state / "b.tif")
    assert (state / "a.img").read_text() == "mine"
    assert_values(cqm.open_cube(next(state.glob("recovered-*.hdr"))), OLD)


@pytest.mark.parametrize("killed", [False, True])
def test_another_process_keeps_its_draft_while_it_lives(tmp_path, killed):
    command = [sys.executable, "-c", WRITING, tmp_path / "notes.txt"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        cqm.save_cube(OLD, tmp_path / "a.tif")
        assert len(list(tmp_path.glob(".saving-*/new/notes.txt"))) == 1
        if killed:
            other.kill()
        other.communicate(b"\n")
    cqm.open_cube(tmp_path / "a.tif")
    assert names(tmp_path) == (["a.tif"] if killed else ["a.tif", "notes.txt"])


def test_this_process_keeps_its_draft_too(tmp_path):
    with replacing(tmp_path / "notes.txt") as draft:
        draft.write_text("new")
        cqm.save_cube(OLD, tmp_path / "a.tif")
    assert (tmp_path / "notes.txt").read_text() == "new"


def test_another_computers_draft_goes_only_after_a_day(tmp_path, monkeypatch):
    state = states_of_a_save(tmp_path, "a.tif", monkeypatch)[0]
    monkeypatch.setattr(socket, "gethostname", lambda: "another computer")
    cqm.open_cube(state / "a.tif")
    assert len(names(state)) == 2
    for path in state.rglob("*"):
        os.utime(path, (0, path.stat().st_mtime - 25 * 3600))
    cqm.open_cube(state / "a.tif")
    assert names(state) == ["a.tif"]


def test_nothing_is_made_in_a_folder_that_windows_would_close_to_others(tmp_path, monkeypatch):
    # On Windows, mode 0o700 sets an owner-only ACL, which files keep when they are moved out.
    modes, make = set(), os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda p, mode=0o777: (modes.add(mode), make(p, mode))[1])
    for name in ("a.hdr", "a.zarr", "a.tif"):
        cqm.save_cube(OLD, tmp_path / name)
    pictures = {name: noise((8, 9, 3), "u1") for name in "xy"}
    study = cqm.studies.create_study(tmp_path / "study", pictures, simulated=True)
    study.session("simulated").answer("x")
    assert modes == {0o777}


@pytest.mark.skipif(os.name == "nt", reason="Windows has no permission bits")
def test_a_private_file_has_a_private_draft(tmp_path):
    (tmp_path / "a.txt").touch(0o600)
    with replacing(tmp_path / "a.txt") as draft:
        draft.touch()
        assert stat.S_IMODE(draft.parents[1].stat().st_mode) == 0o700


@pytest.fixture
def ignoring_case(tmp_path, monkeypatch):
    """Makes `tmp_path` ignore letter case, as the usual disks of macOS and Windows do."""
    listing = os.listdir

    def stored(path):
        if not isinstance(path, (str, Path)) or not Path(path).is_relative_to(tmp_path):
            return path
        found = tmp_path
        for part in Path(path).relative_to(tmp_path).parts:
            try:
                found /= next(name for name in listing(found) if name.lower() == part.lower())
            except (OSError, StopIteration):
                found /= part
        return str(found)

    def patch(module, name, paths=1):
        real = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *a, **k: real(*map(stored, a[:paths]), *a[paths:], **k)
        )

    for name in ("stat", "access", "listdir"):
        patch(os, name)
    patch(os, "replace", paths=2)
    patch(io, "open")
    monkeypatch.setattr("builtins.open", io.open)


@pytest.mark.parametrize("name", ["SCENE.HDR", "SCENE.IMG", "scene.hdr", "Scene.img"])
@pytest.mark.usefixtures("ignoring_case")
def test_an_envi_pair_in_capitals_opens_and_is_replaced(tmp_path, name):
    cqm.save_cube(OLD, tmp_path / "x.hdr")
    for suffix in ("hdr", "img"):
        (tmp_path / f"x.{suffix}").rename(tmp_path / f"SCENE.{suffix.upper()}")
    assert_values(cqm.open_cube(tmp_path / name), OLD)
    cqm.save_cube(NEW, tmp_path / name, overwrite=True)
    assert [each.lower() for each in sorted(names(tmp_path), key=str.lower)] == [
        "scene.hdr",
        "scene.img",
    ]
    assert_values(cqm.open_cube(tmp_path / "SCENE.HDR"), NEW)


@pytest.mark.usefixtures("ignoring_case")
def test_a_cube_is_not_saved_into_its_own_store_by_another_spelling(tmp_path):
    cqm.save_cube(OLD, tmp_path / "a.zarr")
    with pytest.raises(cqm.CqmError, match="is an input"):
        cqm.save_cube(cqm.open_cube(tmp_path / "a.zarr"), tmp_path / "A.ZARR" / "b.tif")


def test_the_manifest_claims_what_the_table_of_formats_has():
    manifest = PluginManifest.from_file(Path(cqm.__file__).with_name("napari.yaml"))
    [reader], [writer] = manifest.contributions.readers, manifest.contributions.writers
    read = {suffix for kind in FORMATS for suffix in kind.suffixes}
    # These two are ENVI data files, which are known by the header beside them.
    read |= {".fla", ".rfl"}
    assert {pattern[1:] for pattern in reader.filename_patterns} == read | {".cqm"}
    written = set(writer.filename_extensions) - {".envi"}
    assert written <= {suffix for kind in FORMATS for suffix in kind.saved_as}
    assert all(kind.saved_as[0] in written for kind in FORMATS if kind.saved_as)
