import math

import numpy as np
import pytest
from spectral.io import envi

import napari_cqm as cqm
from napari_cqm.errors import collect_notes
from napari_cqm.preparation.reflectance import describe_calibration

RNG = np.random.default_rng(0)
TRUTH = RNG.uniform(0.05, 0.9, (3, 12, 10))
LIGHT, DARK = RNG.uniform(1000, 3000, (3, 1, 10)), RNG.uniform(90, 110, (3, 1, 10))
RAW = TRUTH * LIGHT + DARK
WHITE = np.repeat(LIGHT + DARK, 4, axis=1)


def step(cube):
    return cube.metadata["history"][-1]


def write(path, values, **header):
    envi.save_image(str(path), np.moveaxis(values, 0, -1), metadata=header, ext=".raw")
    return path


def test_a_real_scan_matches_hsitools(data_folder):
    folder = data_folder / "cubes" / "capture"
    theirs = np.asarray(cqm.open_cube(folder / "REFLECTANCE_CORE_XYZ_ROI_1.tif"))
    with pytest.warns(cqm.CqmWarning, match="took WHITEREF_CORE_XYZ.tif as the white and DARKREF"):
        unchecked = cqm.to_reflectance(folder / "CORE_XYZ.tif", saturation=math.inf)
    np.testing.assert_allclose(np.maximum(unchecked[:, 6:74, 860:1195], 0), theirs, atol=1e-6)

    with pytest.warns(cqm.CqmWarning) as caught:
        cube = cqm.to_reflectance(folder / "CORE_XYZ.tif")
    assert "of WHITEREF_CORE_XYZ is saturated, at 4095" in str(caught[1].message)
    missing = np.isnan(cube)
    assert missing.any(axis=(1, 2)).tolist() == [False] * 6 + [True] * 2
    assert step(cube)["voxels_without_white"] == missing.sum()
    np.testing.assert_array_equal(np.asarray(cube)[~missing], np.asarray(unchecked)[~missing])


def test_a_line_scanners_references_are_averaged_over_their_rows(small_tiles):
    uneven = WHITE + np.array([-30, 10, 5, 15])[:, None]
    cube = cqm.to_reflectance(RAW, white=uneven, dark=DARK[:, 0], white_reflectance=[1, 0.5, 1])
    np.testing.assert_allclose(cube, TRUTH * np.array([1, 0.5, 1])[:, None, None])
    assert (cube.data_range, step(cube)["camera"]) == (1, "line")


def test_references_of_the_captures_size_are_used_by_pixel_unless_told_otherwise():
    light = RNG.uniform(1000, 3000, TRUTH.shape)
    with pytest.warns(cqm.CqmWarning, match="pixel by pixel.*camera='line'"):
        np.testing.assert_allclose(cqm.to_reflectance(TRUTH * light, white=light, dark=0), TRUTH)
    by_line = cqm.to_reflectance(TRUTH * light, white=light, dark=0, camera="line")
    np.testing.assert_allclose(by_line, TRUTH * light / light.mean(axis=1, keepdims=True))


def test_a_white_tile_in_the_scene():
    scene, tile = TRUTH.copy(), np.zeros((12, 10), bool)
    tile[2:5, 3:6] = tile[7, 8] = True
    scene[:, tile] = 0.95
    raw = scene * LIGHT[..., :1] + DARK
    cube = cqm.to_reflectance(raw, white_tile=tile, dark=DARK, white_reflectance=0.95)
    np.testing.assert_allclose(cube, scene)


def test_saturated_voxels_and_a_white_at_the_dark_level_are_left_out_and_counted():
    raw, white = RAW.astype(np.uint16), WHITE.astype(np.uint16)
    raw[0, 0, :3], raw[1, 1, 1], white[2, :, 9] = 4095, 0, 0
    with pytest.warns(cqm.CqmWarning, match="3.3% of array has no usable white"):
        cube = cqm.to_reflectance(raw, white=white, dark=DARK)
    assert (step(cube)["saturated_voxels"], step(cube)["voxels_without_white"]) == (3, 12)
    assert np.isnan(cube).sum() == 15
    assert np.asarray(cube)[1, 1, 1] < 0
    stricter = cqm.to_reflectance(raw, white=3000, dark=0, saturation=2000)
    assert step(stricter)["saturated_voxels"] == (raw >= 2000).sum() == np.isnan(stricter).sum()


@pytest.mark.parametrize(
    ("names", "field"),
    [
        (("scan.1", "WHITEREF_scan.1", "DARKREF_scan.1"), "tint"),
        (("raw_0", "whiteReference", "darkReference"), ";Exposure (ms)"),
    ],
)
def test_references_and_exposures_are_found_under_the_makers_names(tmp_path, names, field):
    cubes = RAW, np.repeat(LIGHT / 4 + DARK, 4, axis=1), DARK
    for name, values, time in zip(names, cubes, (20, 5, 20), strict=True):
        write(tmp_path / f"{name}.hdr", values, **{field: time})
    for suffix in ("hdr", "raw"):
        with (
            pytest.warns(cqm.CqmWarning, match=r"other settings \(.* 20 against .* 5\)"),
            pytest.warns(cqm.CqmWarning, match=f"{names[1]}.* as the white and {names[2]}"),
        ):
            cube = cqm.to_reflectance(tmp_path / f"{names[0]}.{suffix}")
        np.testing.assert_allclose(cube, TRUTH)
    with pytest.raises(cqm.CqmError, match="needs a white reference"):
        cqm.to_reflectance(cqm.open_cube(tmp_path / f"{names[0]}.hdr")[:, :, ::-1])


def test_the_white_may_have_its_own_exposure_and_dark():
    cube = cqm.to_reflectance(RAW, white=LIGHT / 2 + 7, dark=DARK, white_dark=7, exposures=(2, 1))
    np.testing.assert_allclose(cube, TRUTH)


@pytest.mark.parametrize(
    "text", ["nm;R (%)\n400;90,0\n600;98,0\n", "Panel 7\n0.6\t0.98\n0.4\t0.90\n"]
)
def test_the_panels_reflectance_comes_from_its_certificate(tmp_path, text):
    (file := tmp_path / "panel.txt").write_text(text)
    raw = cqm.as_cube(RAW, wavelengths=[450, 550, 650])
    with pytest.warns(cqm.CqmWarning, match="misses 1 of the bands"):
        cube = cqm.to_reflectance(raw, white=WHITE, dark=DARK, white_reflectance=file)
    np.testing.assert_allclose(cube[:2], TRUTH[:2] * np.array([0.92, 0.96])[:, None, None])
    assert cube.good_bands.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"white": None}, "needs a white reference"),
        ({"white": WHITE[:2]}, "has 3 bands but the white reference has 2"),
        ({"white": WHITE[..., :7]}, "10 columns and the white reference has 7"),
        ({"white": DARK, "dark": WHITE}, "not swapped"),
        ({"white_reflectance": 99}, "0.99 for a 99% panel"),
        ({"white_reflectance": [1, 1]}, "one for each of the 3 bands"),
        ({"camera": "snapshot"}, "have the capture's size"),
        ({"exposures": (0, 1)}, "exposures must be"),
        ({"white_tile": np.ones((12, 10))}, "Drop white"),
    ],
)
def test_bad_references_are_refused(options, message):
    with pytest.raises(cqm.CqmError, match=message):
        cqm.to_reflectance(RAW, **{"white": WHITE, "dark": DARK, **options})


def calibrate(*arguments, **options):
    """The result, and the kinds of its warnings."""
    with collect_notes(silently=True) as notes:
        return cqm.to_reflectance(*arguments, **options), {note.kind for note in notes}


@pytest.mark.parametrize(
    ("folder", "suffix", "options", "kinds"),
    [
        ("gain-resonon", "hdr", {}, {"dark_settings"}),
        ("white-rows-off-panel", "hdr", {}, {"off_panel"}),
        ("netcdf-sample-is-line", "nc", {"camera": "line"}, set()),
        ("saturation-plateau", "hdr", {}, {"saturation", "no_white"}),
    ],
)
def test_cases_from_bug_reports(data_folder, folder, suffix, options, kinds):
    folder = data_folder / "traps" / folder
    raw, white, dark = (folder / f"{name}.{suffix}" for name in ("raw", "w", "d"))
    cube, found = calibrate(raw, white=white, dark=dark, **options)
    valid = ~np.isnan(cube)
    assert found == kinds
    assert valid.mean() == pytest.approx(0.5 if "saturation" in kinds else 1, abs=0.01)
    np.testing.assert_allclose(
        np.asarray(cube)[valid], np.load(folder / "truth.npy")[valid], atol=3e-3
    )
    assert ("No voxel is saturated" in describe_calibration(cube)) == ("saturation" not in kinds)


@pytest.mark.parametrize("suffix", [None, "hdr", "tif", "zarr"])
def test_a_white_from_elsewhere_brings_its_own_dark(data_folder, tmp_path, suffix):
    folder = data_folder / "traps" / "white-needs-own-dark"
    raw, options = folder / "core" / "core.hdr", {"white": folder / "panel" / "WHITEREF_panel.hdr"}
    if suffix:
        cqm.save_cube(raw, raw := tmp_path / f"copy.{suffix}")
        options["dark"] = folder / "core" / "DARKREF_core.hdr"
    cube, kinds = calibrate(raw, **options)
    assert kinds == {"references_found"}
    np.testing.assert_allclose(cube, np.load(folder / "truth.npy"), atol=3e-3)


def scan(seed=0, white=3000, rows=40, shape=(6, 50, 60)):
    """A noisy line scanner's truth, capture, white and dark."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform(0.05, 0.9, shape)
    field = np.cos(np.linspace(-0.7, 0.7, shape[2])) * rng.normal(1, 0.01, shape[2])
    light = white * np.linspace(0.5, 1, shape[0])[:, None, None] * field

    def counts(signal):
        return np.round(100 + signal + rng.normal(size=signal.shape) * np.sqrt(9 + 0.05 * signal))

    frames = np.repeat(light, rows, axis=1)
    return truth, counts(truth * light), counts(frames), counts(0 * frames)


def assert_near(cube, truth):
    assert np.nanmax(np.abs(np.asarray(cube) - truth)) < 0.05


@pytest.mark.parametrize("seed", range(20))
def test_sound_references_get_no_warning(seed):
    truth, raw, white, dark = scan(seed, white=300 * (1 + seed**2), rows=(3, 10, 40)[seed % 3])
    cube = cqm.to_reflectance(raw, white=white, dark=dark)
    assert not np.isnan(cube).any()
    assert np.abs(cube - truth).mean() < 0.02


@pytest.mark.parametrize(
    "level",
    [2777, np.array([1400, 1400, 1400, 2900, 2900, 2900])[:, None, None], 2700 + np.arange(60)],
    ids=["one level", "two sensors", "each detector"],
)
def test_clipping_is_found_at_any_level(level, small_tiles):
    truth, raw, white, dark = scan()
    cube, kinds = calibrate(np.minimum(raw, level), white=np.minimum(white, level), dark=dark)
    assert "no_white" in kinds
    assert_near(cube, truth)


def test_a_stated_ceiling_counts(tmp_path):
    _, raw, white, dark = scan()
    file = write(tmp_path / "raw.hdr", raw.astype(np.uint16), ceiling=2500)
    cube, _ = calibrate(file, white=white, dark=dark)
    assert step(cube)["saturated_voxels"] == (raw >= 2500).sum() > 0


@pytest.mark.parametrize(
    "off", [np.s_[:, :8], np.s_[:, 10:], np.s_[:, -12:, :30]], ids=["few", "most", "a corner"]
)
def test_lines_that_miss_the_panel_are_left_out(off):
    truth, raw, white, dark = scan()
    white[off] = 100 + 0.2 * (white[off] - 100)
    cube, kinds = calibrate(raw, white=white, dark=dark)
    assert kinds == {"off_panel"}
    assert_near(cube, truth)


@pytest.mark.parametrize("rows", [50, 20])
def test_lines_may_run_along_the_other_axis(rows):
    truth, raw, white, dark = (each.swapaxes(1, 2) for each in scan(rows=rows))
    cube, kinds = calibrate(raw, white=white, dark=dark, camera="line")
    assert kinds == {"scan_axis"}
    assert_near(cube, truth)


def test_implausible_results_are_doubted_in_every_score():
    _, raw, white, dark = scan()
    narrow = np.where(np.arange(60) < 6, 100 + 0.1 * (white - 100), white)
    assert calibrate(raw, white=narrow, dark=dark)[1] == {"white_too_dark"}
    cube, kinds = calibrate(raw, white=white, dark=dark + 600)
    assert kinds == {"dark_too_bright"}
    assert [note.kind for note in cube.notes] == ["dark_too_bright"]


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        ({"tint": 20}, {}, "raw has tint 20, and white states no exposure"),
        ({";analog gain": 3}, {";analog gain": 6}, "effect on the counts is unknown"),
    ],
)
def test_settings_that_cannot_be_applied_are_named(tmp_path, ours, theirs, words):
    raw, white = (
        write(tmp_path / "raw.hdr", RAW, **ours),
        write(tmp_path / "white.hdr", WHITE, **theirs),
    )
    with pytest.warns(cqm.CqmWarning, match=words):
        np.testing.assert_allclose(cqm.to_reflectance(raw, white=white, dark=DARK), TRUTH)
    assert not cqm.to_reflectance(raw, white=white, dark=DARK, exposures=(1, 1)).notes


def test_lines_of_the_dark_that_saw_light_are_left_out():
    _, raw, white, dark = scan()
    expected = cqm.to_reflectance(raw, white=white, dark=dark[:, 2:])
    dark[:, :2] = white[:, :2]
    with pytest.warns(cqm.CqmWarning, match="2 of the .* lines of the dark reference"):
        np.testing.assert_allclose(cqm.to_reflectance(raw, white=white, dark=dark), expected)


def test_calibrating_twice_warns():
    once = cqm.to_reflectance(RAW, white=WHITE, dark=DARK)
    with pytest.warns(cqm.CqmWarning, match="is reflectance already"):
        cqm.to_reflectance(once, white=WHITE.astype(int), dark=0)
