"""Saving a workspace, and carrying on from it."""

import io
import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from napari.components import ViewerModel
from qtpy.QtGui import QCloseEvent
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.values import value_range
from napari_cqm.viewer.layers import cube_of
from napari_cqm.viewer.panel import visible_page
from napari_cqm.viewer.storage import links, save
from napari_cqm.viewer.workspace import workspace_of
from tests.cubes import counting_cube, noisy_pair
from tests.io.files import with_warnings

STORED = Path(__file__).with_name("stored")
VALUES = noisy_pair((5, 24, 30))


@pytest.fixture
def day(tmp_path):
    """A saved workspace of two files and their score."""
    (tmp_path / "day/cubes").mkdir(parents=True)
    paths = [tmp_path / "day/cubes" / name for name in ("a.hdr", "b.tif")]
    for values, path in zip(VALUES, paths, strict=True):
        cqm.save_cube(cqm.as_cube(values, wavelengths=(400, 700), data_range=1), path)
    cubes, model = list(map(cqm.open_cube, paths)), ViewerModel()
    cqm.show([*cubes, cqm.mae(*cubes)], model)
    return cqm.save_workspace(tmp_path / "day/day.cqm", model)


def reopen(path, **options):
    model = ViewerModel()
    _, said = with_warnings(cqm.open_workspace, path, model, **options)
    return workspace_of(model), said


def rewrite(path, change=lambda manifest: None, members=()):
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    change(manifest := json.loads(contents["workspace.json"]))
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (
            contents | {"workspace.json": json.dumps(manifest), **dict(members)}
        ).items():
            archive.writestr(name, data)


@pytest.mark.slow
def test_a_days_work_comes_back(viewer, dock, wait_idle, save_as, choose, tmp_path):
    def press(page, control):
        control.click()
        wait_idle(page)

    cqm.show([cqm.sample_cube("capture_1"), cqm.sample_cube("capture_2")], viewer)
    page = dock("Prepare")
    page.color_box.click()
    page.color_box.click()
    press(page, page.reflectance.run_button)
    page.crop.span.set_value("rows", (40, 139))
    press(page, page.crop.crop_button)
    page = dock("Compare")
    page.header.paint_button.click()
    page.workspace.region.data[10:60, 20:90] = 1
    viewer.add_points([[50, 60]], name="places")
    viewer.add_shapes([[[50, 5], [70, 30]]], name="box")
    page.measures.tick_only(["mae", "sam"])
    press(page, page.run_button)
    workspace = page.workspace

    def picture():
        layers = [each for each in viewer.layers if workspace.score_of(each) is None]
        return (
            [(each.name, each.visible, each.extent.world.tolist()) for each in layers],
            [each.name for each in (workspace.reference, workspace.test, workspace.region)],
            [(s.label, s.result.score, s.notes, s.outdated) for s in workspace.scores],
            [[note.kind for note in score.notes] for score in workspace.scores],
            (workspace.picked.name, list(workspace.summaries.values()), len(workspace.sources)),
        )

    before, values = picture(), np.asarray(cube_of(workspace.test))
    assert workspace.has_unsaved_work
    assert any(score.notes for score in workspace.scores)
    path = save_as(tmp_path / "day.cqm")
    choose(page.header.pages.file_button, "Save the workspace as")
    wait_idle(page)
    assert not workspace.has_unsaved_work
    assert path.stat().st_size < values.nbytes / 10
    old_map = workspace.picked.result.map

    viewer.window.remove_dock_widget(page)
    viewer.layers.clear()
    workspace.clear()
    workspace.settings.clear()
    viewer.open(path, plugin="napari-cqm")
    wait_idle(page := visible_page(viewer))
    assert picture() == before
    assert (set(page.measures.ticked), page.scores.isVisible()) == ({"mae", "sam"}, True)
    np.testing.assert_array_equal(cube_of(workspace.test), values)
    np.testing.assert_array_equal(page.display.map_layer(workspace.picked).data, old_map)
    assert not workspace.has_unsaved_work
    report = save_as(tmp_path / "report.html")
    page.header.files.save_report()
    wait_idle(page)
    assert page.status.text == f"Saved {report}"
    press(page, page.run_button)
    assert [s.result.score for s in workspace.scores] == [score for _, score, *_ in before[2]]


def test_the_stored_sample_opens_whole():
    workspace, said = reopen(STORED / "version_1.cqm")
    assert not said
    expected = cqm.bin_cube(cqm.sample_cube()[:, 100:132, 140:180], spatial=2)
    np.testing.assert_array_equal(cube_of(workspace.reference), expected)
    assert [type(layer).__name__ for layer in workspace.layers][-3:] == [
        "Labels",
        "Shapes",
        "Points",
    ]
    (score,) = workspace.scores
    again = cqm.sam(workspace.reference, workspace.test, mask=workspace.region)
    assert (score.result.score, score.outdated) == (pytest.approx(again.score), [])
    np.testing.assert_allclose(score.result.map, again.map, atol=1e-4)
    assert score.notes[0].kind == "align"


def test_a_folder_that_was_copied_uses_its_own_files(day, tmp_path):
    shutil.copytree(day.parent, tmp_path / "copy", copy_function=shutil.copy)
    workspace, said = reopen(tmp_path / "copy/day.cqm")
    assert (said, workspace.scores[0].outdated) == ("", [])
    assert Path(cube_of(workspace.test).metadata["path"]).is_relative_to(tmp_path / "copy")


def test_a_file_that_has_moved_is_found_again(day, tmp_path):
    (day.parent / "cubes").rename(day.parent / "renamed")
    assert reopen(day)[0].scores[0].outdated == []
    (day.parent / "renamed/b.tif").rename(tmp_path / "b.tif")
    workspace, said = reopen(day)
    assert "Cannot find b.tif" in said
    assert (workspace.scores[0].outdated, workspace.path) == (["b is gone"], None)
    assert reopen(day, search=tmp_path)[0].scores[0].outdated == []


def test_the_panel_offers_to_find_it(day, tmp_path, viewer, dock, wait_idle, monkeypatch):
    (day.parent / "cubes/b.tif").rename(tmp_path / "b.tif")
    start = dock("Start")
    start.header.files.open([str(day)])
    wait_idle(start)
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(tmp_path))
    visible_page(viewer).status.buttons["Find them…"].click()
    wait_idle(start)
    assert [layer.name for layer in start.workspace.cubes] == ["a", "b"]
    assert [score.outdated for score in start.workspace.scores] == [[]]


@pytest.mark.parametrize("hashed", [True, False])
def test_a_changed_file_outdates_its_scores(day, hashed, monkeypatch):
    if not hashed:
        monkeypatch.setattr(links, "_HASHED_BYTES", 0)
        cqm.open_workspace(day, model := ViewerModel())
        cqm.save_workspace(day, model)
        assert reopen(day)[0].scores[0].outdated == []
    (data,) = (path for path in day.parent.glob("cubes/a.*") if path.suffix != ".hdr")
    with data.open("r+b") as file:
        file.seek(1000)
        file.write(b"\0\0\0\0")
    os.utime(data, (2e9, 2e9))
    workspace, said = reopen(day)
    assert "a.hdr" in said
    assert workspace.scores[0].outdated == ["a has changed"]


def test_a_layer_without_a_file_is_stored_or_named(tmp_path, monkeypatch):
    monkeypatch.setattr(save, "CUBE_BYTES", 2 * VALUES[0].nbytes + 100)
    monkeypatch.setattr(save, "MAP_BYTES", 0)
    model = ViewerModel()
    mine = cqm.as_cube(VALUES[0], wavelengths=(400, 700), nodata=-1, name="mine")
    _, edited, _ = cqm.show(
        [mine, cqm.sample_cube()[:5, :24, :30], cqm.mae(mine, VALUES[1])], model
    )
    edited.data = VALUES[1]
    large = counting_cube(np.zeros((5, 99, 99), "f4"), "large")
    cqm.show(large, model)
    model.add_vectors(np.ones((1, 2, 2)), name="arrows")
    large.source.regions.clear()
    path, said = with_warnings(cqm.save_workspace, tmp_path / "a.cqm", model)
    assert all(f"{name} is not in the workspace" in said for name in ("large", "arrows"))
    assert not large.source.regions
    workspace, _ = reopen(path)
    np.testing.assert_array_equal([cube_of(layer) for layer in workspace.cubes], VALUES)
    assert (cube_of(workspace.cubes[0]).nodata, cube_of(workspace.cubes[0]).wavelengths[-1]) == (
        -1,
        700,
    )
    assert workspace.scores[0].map_left_out


def pickled():
    np.save(stream := io.BytesIO(), np.array([print], object))
    return stream.getvalue()


DAMAGES = {
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-40]),
    "pickle": lambda path: rewrite(path, members={"arrays/0.npy": pickled()}),
    "no layers": lambda path: rewrite(path, lambda manifest: manifest.pop("layers")),
    "bad score": lambda path: rewrite(path, lambda manifest: manifest["scores"][0].update(row=[7])),
    "bad roles": lambda path: rewrite(path, lambda manifest: manifest.update(roles=None)),
    "newer": lambda path: rewrite(path, lambda manifest: manifest.update(version=2)),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_bad_file_is_refused_and_nothing_is_lost(day, damage):
    model = ViewerModel()
    cqm.open_workspace(day, model)
    workspace = workspace_of(model)
    before = list(model.layers), workspace.state()
    DAMAGES[damage](day)
    with pytest.raises(
        cqm.CqmError, match="Update napari-cqm" if damage == "newer" else r"day\.cqm"
    ):
        cqm.open_workspace(day, model)
    assert (list(model.layers), workspace.state()) == before


def test_a_step_that_is_not_ours_is_never_run(day):
    step = {"operation": "os.system", "command": "exit"}
    rewrite(
        day, lambda manifest: manifest["layers"][1]["recipe"]["stages"][0]["steps"].append(step)
    )
    workspace, said = reopen(day)
    assert "'os.system' is not a step" in said
    assert [layer.name for layer in workspace.cubes] == ["a"]


@pytest.mark.parametrize("answer", ["Save", "Discard", "Cancel"])
def test_closing_with_unsaved_work_offers_to_save(day, viewer, dock, save_as, monkeypatch, answer):
    cqm.open_workspace(day, viewer)
    files = dock("Compare").header.files
    monkeypatch.setattr(
        QMessageBox, "question", lambda *_: getattr(QMessageBox.StandardButton, answer)
    )
    assert files.offer_to_save()
    viewer.add_points([[1, 2]], name="new")
    if answer == "Cancel":
        monkeypatch.setattr(viewer.window._qt_window, "_quit_app", True)
        QApplication.sendEvent(viewer.window._qt_window, event := QCloseEvent())
        assert not event.isAccepted()
    else:
        assert files.offer_to_save()
    assert ("new" in reopen(day)[0].layers) == (answer == "Save")


def test_a_guess_is_still_a_guess(tmp_path):
    np.save(tmp_path / "bare.npy", VALUES[0][:, :6, :7])
    cube, said = with_warnings(cqm.open_cube, tmp_path / "bare.npy")
    assert "guess" in said
    cqm.show(cube, model := ViewerModel())
    workspace, _ = reopen(cqm.save_workspace(tmp_path / "a.cqm", model))
    assert [note.argument for note in cube_of(workspace.reference).notes] == ["band_axis"]


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_stored_cube_keeps_its_metadata_and_inherited_range(tmp_path, dtype):
    metadata = {"coordinate_system": "a projection", "fwhm": [9.0] * 5}
    counts = replace_cube(
        cqm.as_cube((VALUES[0] * 100).astype(dtype), band_axis=0), metadata=metadata
    )
    cqm.show(cube := cqm.blur(counts, sigma=1), model := ViewerModel())
    back = cube_of(reopen(cqm.save_workspace(tmp_path / "a.cqm", model))[0].reference)
    assert {key: back.metadata[key] for key in metadata} == metadata
    assert value_range(back).value == value_range(cube).value
    assert value_range(back).basis == value_range(cube).basis


def test_points_keep_their_features(tmp_path):
    (model := ViewerModel()).add_points([[1, 2], [3, 4]], features={"kind": ["leaf", "soil"]})
    (points,) = reopen(cqm.save_workspace(tmp_path / "a.cqm", model))[0].layers
    assert points.features["kind"].tolist() == ["leaf", "soil"]


def test_a_file_rewritten_before_saving_outdates_its_scores(day):
    cqm.open_workspace(day, model := ViewerModel())
    other = cqm.as_cube(VALUES[1] / 2, wavelengths=(400, 700), data_range=1)
    cqm.save_cube(other, day.parent / "cubes/b.tif", overwrite=True)
    _, said = with_warnings(cqm.save_workspace, day, model)
    assert "b has changed since it was opened" in said
    assert reopen(day)[0].scores[0].outdated == ["b has changed"]
