import pickle
import threading

import numpy as np
import pytest
from napari.layers import Image, Labels

import napari_cqm as cqm
from napari_cqm.progress import Cancelled, use_monitor


@pytest.fixture(scope="module")
def scene():
    values = np.asarray(cqm.sample_cube().data[:, 90:150, 130:220])
    return cqm.as_cube(values, wavelengths=(400, 700), data_range=10000, name="scene")


@pytest.fixture(scope="module")
def by_components(scene):
    return cqm.sweep(scene, "pca", [6, 1, 2, 3, 4, 5, 2], measures=["ssim3d", "sidm:sigmoid"])


def test_each_point_is_the_score_of_that_cube(scene, by_components):
    assert by_components.strengths == (1, 2, 3, 4, 5, 6)
    alone = cqm.pca_compress(scene, components=3)
    np.testing.assert_array_equal(by_components.cubes[3], alone)
    assert by_components.to_frame().iloc[2].to_dict() == {
        "components": 3,
        "compression_ratio": alone.metadata["compression_ratio"],
        "ssim3d": cqm.ssim3d(scene, alone).score,
        "sidm:sigmoid": cqm.sidm(scene, alone, kernel="sigmoid").score,
    }
    assert repr(by_components).splitlines()[1].split() == list(by_components.to_frame())


def test_reads_off_the_fewest_components(by_components):
    fewest = by_components.strongest("ssim3d", 0.98)
    scores = {k: result["ssim3d"].score for k, result in by_components.results.items()}
    assert scores[fewest - 1] < 0.98 <= scores[fewest]
    assert by_components.strongest("ssim3d", 1) is None
    with pytest.raises(cqm.CqmError, match="ran ssim3d, sidm:sigmoid"):
        by_components.strongest("bdmm", 0.9)


def test_reads_off_the_most_noise_whichever_way_is_better(scene):
    result = cqm.sweep(scene, "noise", measures=["psnr", "rmse"])
    np.testing.assert_allclose(result.scores["psnr"], -20 * np.log10(result.strengths), atol=0.05)
    assert result.strongest("psnr", 39) == result.strongest("rmse", 110) == 0.01
    assert list(result.to_frame()) == ["sigma", "psnr", "rmse"]


def test_options_mask_and_range_reach_the_distortion_and_the_measures(scene):
    mask = np.indices(scene.shape[1:])[0] < 30
    options = {"noise": {"seed": 3}, "sidm": {"sigma": 0.1}}
    result = cqm.sweep(
        scene, "noise", [0.05], measures="sidm", options=options, mask=mask, data_range=5000
    )
    halved = cqm.as_cube(scene, data_range=5000)
    noisy = cqm.add_noise(halved, sigma=0.05, seed=3)
    assert result.scores["sidm"][0] == cqm.sidm(halved, noisy, sigma=0.1, mask=mask).score


def test_a_set_of_measures_runs_as_in_compare(scene):
    result = cqm.sweep(
        scene, "bits", [4], measures=["Paper", "sam"], options={"ergas": {"ratio": 2}}
    )
    assert list(result.scores) == ["psnr", "mpsnr", "ssim", "sam", "ergas", "rmse"]
    assert result.scores["ergas"][0] == cqm.ergas(scene, result.cubes[4], ratio=2).score


def test_a_mask_layer_meets_the_cubes_layer_in_the_world(scene):
    values, painted = np.asarray(scene), np.zeros(scene.shape[1:], int)
    painted[:10] = 1
    image, labels = Image(values), Labels(painted, translate=(30, 0))
    result = cqm.sweep(image, "blur", [1], measures="mae", mask=labels)
    errors = np.abs(np.asarray(result.cubes[1]) - values)
    assert result.scores["mae"][0] == pytest.approx(errors[:, 30:40].mean(), rel=1e-5)


def test_the_covariance_is_found_once_and_progress_names_each_step(scene):
    passes = []
    with use_monitor(
        lambda title, done, total: passes.append(title) if total and not done else None
    ):
        cqm.sweep(scene, "pca", [1, 2])
    assert passes == [
        "Finding the principal components of scene",
        "1 component (1 of 2)",
        "2 components (2 of 2)",
    ]


def test_cancelling_stops_the_series(scene):
    cancel, titles = threading.Event(), []

    def report(title, done, total):
        titles.append(title)
        if "2 of" in title:
            cancel.set()

    with use_monitor(report, cancel), pytest.raises(Cancelled):
        cqm.sweep(scene, "bits")
    assert "2 of" in titles[-1]


def test_the_default_series_fits_a_cube_of_few_bands(scene):
    assert cqm.sweep(np.asarray(scene)[:4]).strengths == (1, 2, 3, 4)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"distortion": "jpeg"}, "no distortion 'jpeg'"),
        ({"distortion": "lalphabeta"}, "not an RGB picture"),
        ({"strengths": []}, "at least one strength"),
        ({"strengths": 4}, "must be a series"),
        ({"strengths": range(1, 10**12)}, "at most 31 components"),
        ({"measures": []}, "at least one measure"),
        ({"measures": "ssim3"}, "Did you mean"),
        ({"options": {"seed": 3}}, "neither 'pca'"),
        ({"options": {"pca": {"seed": 3}}}, "no option 'seed'"),
        ({"options": {"ssim3d": {"windw": 3}}}, "no option 'windw'"),
        ({"options": {"pca": 3}}, "must be keywords"),
        ({"measures": "sidm:cubic"}, "one of rbf"),
        ({"mask": np.ones((3, 3), bool)}, "mask"),
    ],
)
def test_mistakes_are_caught_before_anything_is_read(scene, keywords, cause):
    passes = []
    with use_monitor(lambda *step: passes.append(step)), pytest.raises(cqm.CqmError, match=cause):
        cqm.sweep(scene, **keywords)
    assert not passes


@pytest.mark.parametrize(
    "dimmed",
    [
        lambda cube, share: cube.data * (1 - share),
        lambda cube, share: np.asarray(cube) * (1 - share),
        lambda cube, share: cqm.as_cube(np.asarray(cube) * (1 - share), band_axis=0),
    ],
)
def test_a_function_is_a_distortion(dimmed):
    cube = cqm.as_cube(np.full((40, 5, 3), 100.0), band_axis=0, wavelengths=(400, 700))
    swept = cqm.sweep(cube, dimmed, [0.2, 0.1, 0.4], measures=["mae", "delta_e"])
    assert swept.scores["mae"] == pytest.approx([10, 20, 40])
    assert swept.strongest("mae", 25) == 0.2
    assert list(swept.to_frame()) == ["strength", "mae", "delta_e"]


def test_a_function_gets_its_strengths_and_options_as_given_and_its_array_is_a_full_cube():
    def first_bands(cube, count, *, fill):
        values = np.array(cube)
        values[count:] = fill
        return values

    cube = cqm.as_cube(np.full((4, 5, 6), 8, np.uint16), wavelengths=(400, 700), data_range=10)
    options = {"first_bands": {"fill": 4}}
    swept = cqm.sweep(cube, first_bands, range(1, 4), measures="mae", options=options)
    assert swept.scores["mae"].tolist() == [3, 2, 1]
    assert swept.strongest("mae", 2) == 2, "here the smaller strength does more damage"
    assert swept.distortion == "first_bands"
    assert (swept.cubes[1].data_range, swept.cubes[1].wavelengths[-1]) == (10, 700)


@pytest.mark.parametrize(
    ("body", "strengths", "message"),
    [
        (lambda cube: 1 / 0, [1], "mine, at strength 1, raised ZeroDivisionError"),
        (lambda cube: None, [1], "mine, at strength 1, returned None"),
        (lambda cube: cube.data[:, 1:], [1], r"mine, at strength 1, returned shape \(4, 7, 8\)"),
        (lambda cube: 3.0, [1], "mine, at strength 1, returned no cube"),
        (lambda cube: cube, None, "mine needs its strengths"),
        (lambda cube: cube, ["a"], "mine needs its strengths"),
    ],
)
def test_a_faulty_function_is_named(body, strengths, message):
    def mine(cube, strength):
        return body(cube)

    with pytest.raises(cqm.CqmError, match=message):
        cqm.sweep(np.ones((4, 8, 8)), mine, strengths)


@pytest.mark.parametrize("distortion", ["pca", lambda cube, gain: np.asarray(cube) * gain])
def test_a_sweep_can_be_pickled(distortion):
    swept = cqm.sweep(
        np.random.default_rng(0).random((4, 8, 8)), distortion, [1, 2], measures="mae"
    )
    assert repr(pickle.loads(pickle.dumps(swept))) == repr(swept)


def test_a_strength_that_loses_data_has_a_note_in_its_row(tmp_path):
    def erase(cube, rows):
        values = np.array(cube)
        values[:, : int(rows)] = np.nan
        return values

    swept = cqm.sweep(np.full((4, 10, 10), 0.5), erase, [0, 3], measures="mae")
    assert swept.to_table().marks == ["", "[1]"]
    report = cqm.save_report(swept, tmp_path / "sweep.html").read_text("utf-8")
    assert all("30%" in text for text in (repr(swept), swept.to_table().to_csv(), report))
