import json

import numpy as np
import pytest
from click.testing import CliRunner

import napari_cqm as cqm
from napari_cqm.cli import main
from napari_cqm.cube import replace_cube
from napari_cqm.errors import collect_notes
from napari_cqm.preparation import reflectance
from napari_cqm.preparation.alignment import align
from napari_cqm.preparation.recipes import map_paths, paths_in, recipe_of
from napari_cqm.preparation.steps import can_rebuild, rebuild
from tests.preparation.test_reflectance import write

pytestmark = pytest.mark.filterwarnings("ignore:For .*, took")
SCENE = np.asarray(cqm.sample_cube()[2::7]) / 10000
WAVELENGTHS = [420, 490, 560, 630, 700]


def capture(folder, name, light, top=60):
    """A scan with its references, under Specim's names."""
    folder.mkdir(parents=True, exist_ok=True)
    white = np.broadcast_to(light * np.linspace(0.8, 1, 120), (5, 4, 120))
    raw = SCENE[:, top : top + 100, 40:160] * white[:, :1] + 50
    for prefix, values in (("", raw), ("WHITEREF_", white + 50), ("DARKREF_", 0 * white + 50)):
        write(folder / f"{prefix}{name}.hdr", values, wavelength=WAVELENGTHS)
    return folder / f"{name}.hdr"


@pytest.fixture
def like(tmp_path):
    first = cqm.to_reflectance(capture(tmp_path / "first", "a", 2000))
    second = cqm.to_reflectance(capture(tmp_path / "first", "b", 2500, top=63))
    aligned = cqm.align(first, second).test
    return cqm.bin_cube(cqm.crop(aligned, np.s_[10:90, 8:], wavelengths=(450, 700)), spatial=2)


@pytest.mark.parametrize("suffix", ["hdr", "tif", "zarr"])
def test_each_scan_finds_its_own_references_and_alignment(like, tmp_path, suffix):
    cqm.save_cube(like, file := tmp_path / f"like.{suffix}")
    made = cqm.repeat_steps(file, capture(tmp_path / "day", "c", 900, top=55))
    np.testing.assert_allclose(made, like, atol=1e-6)
    assert made.wavelengths.tolist() == WAVELENGTHS[1:]


def test_given_references_serve_a_scan_that_has_none(tmp_path):
    raw = capture(tmp_path, "a", 2000)
    like = cqm.to_reflectance(raw, white=tmp_path / "WHITEREF_a.hdr", dark=50)
    np.testing.assert_array_equal(cqm.repeat_steps(like, np.asarray(cqm.open_cube(raw))), like)
    with pytest.raises(cqm.CqmError, match="needs a white reference"):
        cqm.repeat_steps(cqm.to_reflectance(raw), np.asarray(cqm.open_cube(raw)))
    with pytest.raises(cqm.CqmError, match="reflectance already"):
        cqm.repeat_steps(like, like)


CHAINS = {
    "distortions": lambda c: cqm.quantize(
        cqm.add_noise(cqm.blur(c, sigma=1), sigma=0.02, seed=3), bits=6
    ),
    "codecs": lambda c: cqm.compress(cqm.pca_compress(c[::-1, 3], 2), "lerc", max_error=0.01),
    "bands": lambda c: cqm.resample(c[[0, 2, 4]], [450, 600], fwhm=150),
    "appearance": lambda c: cqm.adjust_appearance(c, alpha=0.1, beta=1.1),
    "tile": lambda c: cqm.to_reflectance(c, white_tile=np.tri(100, 120, -80, bool), dark=50),
}


@pytest.mark.parametrize("chain", CHAINS.values(), ids=CHAINS)
@pytest.mark.filterwarnings("ignore::napari_cqm.CqmWarning")
def test_a_history_is_enough_to_repeat_and_to_rebuild(tmp_path, chain):
    raw = cqm.open_cube(capture(tmp_path, "a", 2000), data_range=4000)
    made = chain(raw)
    np.testing.assert_array_equal(cqm.repeat_steps(made, raw), made)
    np.testing.assert_array_equal(rebuild(json.loads(json.dumps(recipe_of(made)))), made)


def test_rebuilding_searches_for_nothing_and_follows_moved_files(like, tmp_path, monkeypatch):
    like = cqm.as_cube(like, name="mine", data_range=2)
    values, recipe = np.asarray(like), json.loads(json.dumps(recipe_of(like), allow_nan=False))
    assert can_rebuild(recipe)
    assert len(paths_in(recipe)) == 6
    (tmp_path / "first").rename(tmp_path / "moved")
    monkeypatch.delattr(align, "search")
    monkeypatch.delattr(reflectance, "find_saturation")
    made = rebuild(map_paths(recipe, lambda path: path.replace("first", "moved")))
    np.testing.assert_array_equal(made, values)
    assert (made.name, made.data_range) == ("mine", 2)


def test_only_a_cube_from_a_file_has_a_recipe():
    assert recipe_of(cqm.as_cube(SCENE)[:2]) is None
    part = cqm.sample_cube()[:5]
    assert recipe_of(replace_cube(part, source=cqm.as_cube(SCENE).source)) is None


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ([], "has no history"),
        ([{"operation": "save_cube"}], "not a step"),
        ([{"operation": "custom", "name": "mine"}], "not a step"),
        ([{"operation": "adjust_appearance", "labels": [1]}], "in a region"),
        ([{"operation": "align", "reference": "leaf"}], "no file for leaf"),
        ([{"operation": "crop", "index": "print(1)"}], "damaged"),
        (["crop"], "damaged"),
    ],
)
def test_what_cannot_be_repeated_is_named(history, message):
    with pytest.raises(cqm.CqmError, match=message):
        cqm.repeat_steps(replace_cube(cqm.as_cube(SCENE), metadata={"history": history}), SCENE)


def test_a_crop_that_does_not_fit_is_warned_of():
    with pytest.warns(cqm.CqmWarning, match="cut short"):
        cqm.repeat_steps(cqm.as_cube(SCENE)[:, :100], SCENE[:, :50])


def test_one_broken_scan_does_not_stop_a_folder(like, tmp_path):
    day, out = tmp_path / "day", tmp_path / "day" / "out"
    cqm.save_cube(like, tmp_path / "like.hdr")
    capture(day, "c", 900, top=55)
    capture(day / "noon" / "capture", "c", 3000, top=64)
    capture(day, "broken", 900).with_suffix(".raw").write_bytes(b"short")
    command = ["repeat", str(tmp_path / "like.hdr"), str(day), "--overwrite", "-o"]
    for _ in range(2):
        done = CliRunner().invoke(main, [*command, str(out)])
        assert done.exit_code == 1
        assert "broken" in done.stderr
        saved = sorted(out.rglob("*.hdr"))
        assert saved == [out / "c.hdr", out / "noon" / "capture" / "c.hdr"]
    for file in saved:
        np.testing.assert_allclose(cqm.open_cube(file), like, atol=1e-6)
    assert "would replace an input" in CliRunner().invoke(main, [*command, str(day)]).stderr


def test_a_repeat_does_not_mix_up_two_scans_references(tmp_path):
    first, second = capture(tmp_path, "a", 2000), capture(tmp_path, "b", 900)
    given = {role: first.with_name(f"{role.upper()}REF_a.hdr") for role in ("white", "dark")}
    with collect_notes(silently=True) as notes:
        again = cqm.repeat_steps(cqm.to_reflectance(first, **given, exposures=(2, 1)), second)
        np.testing.assert_array_equal(again, cqm.to_reflectance(second))
        assert "repeat_differs" not in [note.kind for note in notes]
        cqm.repeat_steps(cqm.to_reflectance(cqm.open_cube(first)[:, :20], **given), second)
    assert any("not those beside it" in note for note in notes)
