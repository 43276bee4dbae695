import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import ndimage
from skimage.filters import sobel, window
from skimage.registration import phase_cross_correlation

import napari_cqm as cqm
from napari_cqm.cli import main
from tests.cubes import counting_cube
from tests.preparation.test_reflectance import scan, write

RNG = np.random.default_rng


@pytest.fixture(scope="module")
def scenes(data_folder, cave):
    """Real scenes of three sensors, without bad bands or borders."""
    cubes = data_folder / "cubes"
    muufl = cqm.open_cube(cubes / "matlab" / "an_hsi_image_sub_for_demo.mat")
    pines = np.load(cubes / "other" / "Indian_pines_corrected.npy")
    found = {
        "CAVE": np.asarray(cave[:, 200:456, 100:356]),
        "AVIRIS": np.moveaxis(pines, -1, 0)[38:70],
        "CASI": np.asarray(muufl[36:66]),
    }
    return {name: values.astype(float) for name, values in found.items()}


@pytest.fixture(params=["CAVE", "AVIRIS", "CASI"])
def scene(request, scenes):
    return scenes[request.param].copy()


def causes(health):
    return [finding.cause for finding in health.findings]


def test_a_clean_capture_gets_one_line(scene):
    health = cqm.check_capture(scene)
    assert (health.passed, health.findings) == (True, ())
    assert str(health).startswith("No fault was found")
    assert len(str(health).splitlines()) == 1


@pytest.mark.parametrize("stripes", [0, 0.03])
def test_noise_is_sized_within_a_quarter(scene, stripes):
    own = np.nan_to_num(cqm.check_capture(scene).noise)
    added = np.linspace(0.02, 0.04, len(scene)) * scene.mean()
    scene *= RNG(1).normal(1, stripes, (len(scene), 1, scene.shape[2]))
    health = cqm.check_capture(scene + RNG(0).normal(size=scene.shape) * added[:, None, None])
    np.testing.assert_allclose(health.noise, np.hypot(own, added), rtol=0.25)
    np.testing.assert_allclose(health.snr, scene.mean(axis=(1, 2)) / health.noise, rtol=0.01)


@pytest.mark.parametrize("bands", [1, None], ids=["shared", "by band"])
def test_stripes_are_sized(scene, bands):
    size = 0.03 if scene.shape[1] > 100 else 0.08
    gains = RNG(0).normal(1, size, (bands or len(scene), 1, scene.shape[2]))
    health = cqm.check_capture(scene * gains)
    assert np.nanmedian(health.stripes) == pytest.approx(gains.std(), rel=0.3)
    assert (causes(health)[0], health.passed) == ("stripes", False)


@pytest.mark.parametrize("band", [3, 15, 27])
def test_a_shifted_band_is_found(scene, band):
    before = cqm.check_capture(scene).band_shift
    scene[band] = ndimage.shift(scene[band], (0.7, -1.2), mode="nearest")
    health = cqm.check_capture(scene)
    moved = health.band_shift - before
    np.testing.assert_allclose(moved[band] - np.nanmedian(moved, axis=0), (0.7, -1.2), atol=0.15)
    assert (causes(health), health.findings[0].bands) == (["band_shift"], (band,))


def test_defects_are_named(scene, small_tiles):
    top = scene.max()
    scene[:, :, 20], scene[:, :, 40:42], scene[4, :, 60] = 0, 0.1 * scene[:, :, 40:42], 3 * top
    scene[:, 30, 10], scene[7, 9, 70] = 2.5 * top, 4 * top
    scene[11] = RNG(0).normal(0, scene.mean() / 50, scene.shape[1:])
    health = cqm.check_capture(scene)
    assert health.dead_columns.tolist() == [20, 40, 41, 60]
    assert health.bad_pixels.tolist() == [[30, 10], [9, 70]]
    assert health.bad_bands.tolist() == [11]
    assert causes(health) == ["dead_columns", "bad_bands", "bad_pixels"]


def test_saturation_is_found_first_and_does_not_raise_the_snr(scene):
    noisy = scene + RNG(0).normal(0, 0.03 * scene.mean(), scene.shape)
    level = np.quantile(noisy, 0.95)
    health = cqm.check_capture(np.minimum(noisy, level))
    assert (health.saturation, causes(health)[0], health.passed) == (level, "saturated", False)
    np.testing.assert_allclose(health.saturated, (noisy >= level).mean(axis=(1, 2)))
    assert np.nanmedian(health.noise / cqm.check_capture(noisy).noise) == pytest.approx(1, abs=0.1)


def test_every_voxel_counts_in_one_read(small_tiles):
    values = np.minimum(scan()[1], 2000)
    values[2, 33, 17] = 4095
    cube = counting_cube(values, data_range=None)
    health = cqm.check_capture(cube)
    assert health.saturated[2] == 1 / 3000
    assert cube.source.voxels < 2 * values.size


@pytest.mark.parametrize(
    "smooth",
    [
        lambda v: ndimage.gaussian_filter1d(v, 1, 0),
        lambda v: (v[1:] + v[:-1]) / 2,
        lambda v: ndimage.gaussian_filter(v, (0, 1.2, 1.2)),
        lambda v: cqm.pca_compress(v, components=5),
    ],
    ids=["smoothed", "interpolated", "blurred", "PCA"],
)
def test_hidden_noise_is_unknown(scenes, smooth):
    scene = scenes["CAVE"] + RNG(0).normal(0, 200, scenes["CAVE"].shape)
    health = cqm.check_capture(smooth(scene), limits={"snr": 20})
    assert np.isnan(health.snr).all()
    assert f"Cannot tell the noise: {health.unknown['noise']}" in str(health)
    assert "unverified" in causes(health)


def test_an_implausible_snr_is_not_reported(data_folder):
    health = cqm.check_capture(data_folder / "cubes" / "envi" / "image.hdr")
    assert np.isnan(health.snr).all()
    assert "higher SNR than cameras reach" in health.unknown["noise"]


def test_a_small_cube_is_not_overcorrected(scenes):
    small = scenes["AVIRIS"][:, :20, :20]
    health = cqm.check_capture(small + RNG(0).normal(0, 200, small.shape))
    assert np.median(health.noise) == pytest.approx(200, rel=0.15)


def test_a_real_scan_and_its_references(data_folder):
    folder = data_folder / "cubes" / "capture"
    health = cqm.check_capture(folder / "CORE_XYZ.tif")
    assert causes(health) == ["white_saturated", "hot_elements"]
    assert (health.findings[0].bands, health.camera["hot_elements"]) == ((6, 7), 11)
    assert health.camera["gain"] == pytest.approx(0.05, abs=0.007)
    np.testing.assert_allclose(health.camera["dark_noise"], 3.8, atol=0.1)
    # The scene alone would give 2-3%, which is the core's own texture.
    assert health.summary["stripes"] == pytest.approx(0.004, abs=0.001)
    white, dark = (folder / f"{kind}REF_CORE_XYZ.tif" for kind in ("WHITE", "DARK"))
    snr = cqm.check_capture(cqm.open_cube(white)[:, :30], white=white, dark=dark).snr[:6]
    np.testing.assert_allclose([snr.min(), snr.max()], [166, 264], rtol=0.07)
    alone = cqm.check_capture(np.asarray(health.cube))
    assert not {"stripes", "dead_columns"} & set(causes(alone))


def test_the_customary_bad_bands_of_salinas(salinas):
    customary = {*range(107, 112), *range(153, 167), 223}
    health = cqm.check_capture(salinas)
    found = set(health.bad_bands.tolist())
    # Band 169 seems shifted by half a pixel, but the halves of the image disagree.
    assert "band_shift" not in causes(health)
    assert customary <= found <= {band + step for band in {0, *customary} for step in range(-2, 3)}


@pytest.mark.slow
def test_the_toys_have_no_band_shift_and_no_bad_band(cave):
    health = cqm.check_capture(cave)
    assert np.hypot(*health.band_shift[30]) < 0.3
    assert (causes(health), health.passed) == (["border"], True)


def test_the_color_fringes_in_a_corner_are_those_that_scikit_image_finds(cave):
    corner = np.asarray(cave[:16:5, :128, :128], float)
    first, middle = (sobel(band) * window("hann", band.shape) for band in corner[[0, 2]])
    expected, *_ = phase_cross_correlation(first, middle, upsample_factor=20, normalization=None)
    assert np.hypot(*expected) > 1
    np.testing.assert_allclose(cqm.check_capture(corner).band_shift[0], expected, atol=0.2)


def test_the_corn_kernel_drifts_as_its_outline_does(data_folder):
    cube = np.asarray(cqm.open_cube(data_folder / "cubes/envi/corn-kernel-hyperspectral.hdr"))
    bands = cube[212:564].reshape(22, 16, *cube.shape[1:]).mean(axis=1)
    shifts = cqm.check_capture(bands).band_shift[:, 1]
    bands, shifts = bands[np.isfinite(shifts)], shifts[np.isfinite(shifts)]
    outlines = (band > (band.min() + band.max()) / 2 for band in bands[[0, -1]])
    (_, first), (_, last) = map(ndimage.center_of_mass, outlines)
    assert last - first < -2
    assert shifts[-1] - shifts[0] == pytest.approx(last - first, rel=0.25)


@pytest.mark.parametrize("axes", [(1, 2), 0, None], ids=["of bands", "of pixels", "overall"])
def test_values_less_their_mean_are_not_judged_as_light(scenes, axes):
    scene = scenes["AVIRIS"][::3]
    health = cqm.check_capture(scene - scene.mean(axes, keepdims=True), limits={"snr": 5})
    assert causes(health) == ["unverified"]
    assert np.isnan(health.snr).all()
    assert "far below 0" in health.findings[0].text


def test_references_give_the_noise_and_remove_their_own_stripes():
    _, raw, white, dark = scan(shape=(6, 200, 60))
    health = cqm.check_capture(raw, white=white, dark=dark)
    signal = raw.mean(axis=(1, 2)) - 100
    np.testing.assert_allclose(health.noise, np.sqrt(9 + 0.05 * signal), rtol=0.05)
    np.testing.assert_allclose(health.stripes, 0.01, rtol=0.3)
    assert health.findings == ()
    assert causes(cqm.check_capture(raw, white=white, dark=dark + 600))[0] == "dark_too_bright"
    assert "references" in causes(cqm.check_capture(raw, white=dark, dark=white))


def test_a_bright_patch_in_8_bits_is_not_saturated(scenes):
    counts = (scenes["CAVE"][::2, :160, :160] / 270).astype(np.uint8)
    assert cqm.check_capture(counts).saturation is None
    assert cqm.check_capture(np.minimum(counts, 100)).saturation == 100


@pytest.mark.parametrize(
    ("where", "cause", "words", "passed"),
    [
        (np.s_[:, :, 50:70], "dead_columns", "Columns 50-69 are dead", False),
        (np.s_[:, 50:53], "blank_rows", "rows 50-52", False),
        (np.s_[:, 90:], "border", "rows 90-144", True),
        (np.s_[:, :, ::144], "border", "columns 0, 144", True),
        (np.s_[:], "no_picture", "no scene", False),
    ],
)
def test_lines_without_a_picture_are_named(scenes, where, cause, words, passed, small_tiles):
    scene = scenes["AVIRIS"][:8].copy()
    scene[where] = 0
    health = cqm.check_capture(scene)
    assert (causes(health), health.passed) == ([cause], passed)
    assert words in health.findings[0].text


def test_a_lens_cap_is_noticed_and_a_drawn_grid_is_not_dead():
    assert causes(cqm.check_capture(RNG(0).normal(100, 3, (8, 40, 40)))) == ["no_picture"]
    assert not cqm.check_capture(cqm.sample_cube("metamer_chart")).dead_columns.size


def test_odd_and_even_columns_are_sized(scenes):
    health = cqm.check_capture(scenes["AVIRIS"][:8] * (1 + 0.05 * (-1) ** np.arange(145)))
    assert health.summary["stripes"] == pytest.approx(0.05, rel=0.1)


def test_columns_that_the_white_does_not_light_fail():
    _, raw, white, dark = scan()
    white[..., 20:28] = dark[:, :1, 20:28]
    health = cqm.check_capture(raw, white=white, dark=dark)
    assert (causes(health)[0], health.passed) == ("no_white", False)
    assert "columns 20-27" in health.findings[0].text


def test_a_mask_leaves_faults_out(scenes):
    scene = scenes["AVIRIS"].copy()
    scene[:, :, 20] = 0
    assert cqm.check_capture(scene, mask=np.mgrid[:145, :145][1] > 30).findings == ()


@pytest.mark.parametrize(
    "values",
    [np.zeros((3, 40, 40)), np.ones((1, 1, 1)), RNG(0).random((5, 2, 300)), np.eye(30) > 0],
    ids=["black", "one voxel", "two rows", "bools"],
)
def test_odd_cubes_claim_nothing(values):
    health = cqm.check_capture(cqm.as_cube(values, band_axis=0))
    assert np.isnan(health.snr).all()
    assert len(health.to_frame()) == health.cube.shape[0]


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"sharp": 1}, "no limit called"),
        ({"snr": "high"}, "a number"),
        ({"stripes": 2}, "fraction"),
    ],
)
def test_bad_limits_are_refused(limits, message):
    with pytest.raises(cqm.CqmError, match=message):
        cqm.check_capture(np.ones((2, 9, 9)), limits=limits)


def test_the_faulty_sample(tmp_path):
    health = cqm.check_capture(cqm.sample_cube("faulty_capture"))
    expected = {"saturated", "white_saturated", "dead_columns", "band_shift", "bad_bands"}
    assert set(causes(health)) == expected
    assert (health.bad_bands.tolist(), health.dead_columns.tolist()) == ([0, 1], [190])
    lifted = dict.fromkeys(("saturated", "dead_columns", "band_shift"))
    assert cqm.check_capture(health.cube, limits=lifted).passed
    assert "Column 190 is dead" in cqm.save_report(health, tmp_path / "check.html").read_text()


@pytest.mark.parametrize("suffix", ["hdr", "tif", "zarr"])
def test_bad_bands_are_marked_and_saved(tmp_path, suffix):
    cqm.save_cube(cqm.as_cube(np.ones((5, 8, 8)), bad_bands=[1]), file := tmp_path / f"a.{suffix}")
    assert cqm.open_cube(file, bad_bands=[-1]).good_bands.tolist() == [1, 0, 1, 1, 0]
    assert cqm.open_cube(file, bad_bands=False).good_bands.all()
    for wrong in ([5], [550.0], range(5)):
        with pytest.raises(cqm.CqmError, match="bad"):
            cqm.open_cube(file, bad_bands=wrong)


def save_scan(folder, name, seed, lamp=1.0, dead=()):
    folder.mkdir(exist_ok=True)
    _, raw, white, dark = scan(seed, 3000 * lamp)
    raw[..., dead] = 100
    for prefix, values in (("", raw), ("WHITEREF_", white), ("DARKREF_", dark)):
        write(folder / f"{prefix}{name}.hdr", values.astype(np.uint16))
    return folder


def test_the_command_gates_a_folder_and_tells_what_has_drifted(tmp_path):
    def check(*arguments):
        return CliRunner().invoke(main, ["check", *map(str, arguments)])

    first = check(save_scan(tmp_path / "may", "a", 0), "-f", "json")
    assert (first.exit_code, [each["passed"] for each in json.loads(first.stdout)]) == (0, [True])
    (baseline := tmp_path / "may.json").write_text(first.stdout)
    assert (
        "Nothing has drifted."
        in check(save_scan(tmp_path / "june", "b", 1), "--baseline", baseline).stdout
    )
    later = check(save_scan(tmp_path / "june", "=c", 2, 0.8, [7]), "--baseline", baseline)
    assert later.exit_code == 3
    assert "20% lower than in the baseline" in later.stdout
    assert "newly dead, stuck or hot: 7." in later.stdout
    rows = check(tmp_path / "june", "--limit", "dead-columns=none", "-f", "csv")
    assert (rows.exit_code, len(rows.stdout.splitlines())) == (0, 3)
    (tmp_path / "june" / "WHITEREF_b.hdr").unlink()
    alone = check(tmp_path / "june" / "b.hdr", "--baseline", baseline).stdout
    assert "The white reference was not compared" in alone
    assert "Nothing has drifted" not in alone
    baseline.write_text("[1]")
    assert (
        "not the JSON of an earlier check"
        in check(tmp_path / "june", "--baseline", baseline).stderr
    )
    assert check(tmp_path / "june", "--limit", "snr").exit_code == 2


@pytest.mark.filterwarnings("ignore::napari_cqm.CqmWarning")
def test_a_saturated_white_is_not_blamed_on_the_slit(data_folder):
    cube = cqm.to_reflectance(data_folder / "cubes" / "capture" / "CORE_XYZ.tif")
    printed = str(cqm.check_capture(cube))
    assert "without a usable white" in printed
    assert "slit" not in printed
