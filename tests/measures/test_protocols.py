"""Each protocol, Q2n and MS-SSIM against what their authors' code gave for one pair."""

import json

import dask
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage.metrics import structural_similarity

import napari_cqm as cqm
from napari_cqm.measures.core.protocols import PROTOCOLS
from tests.cubes import counting_cube, noisy_pair
from tests.io.files import with_warnings

CLOSE = {"rel": 5e-5}


@pytest.fixture(scope="module")
def theirs(data_folder):
    return json.loads((data_folder / "reference" / "protocols.json").read_text())


@pytest.fixture(scope="module")
def pair(cave, theirs):
    reference = cave.source.read() / 65535
    band, y, x = np.ogrid[:31, :512, :512]
    ripple = 0.004 * np.sin(0.7 * band + 1.3 * y + 2.1 * x)
    test = np.clip(gaussian_filter(reference, (0, 1, 1)) * 0.98 + ripple, 0, 1)
    assert test.sum() == pytest.approx(theirs["pair"]["test_sum"], rel=1e-12)
    return reference, test


def scores(results):
    return {key: result.score for key, result in results.items()}


def counts(values, white=65535):
    return np.floor(values * white + 0.5)


@pytest.mark.parametrize("name", PROTOCOLS)
def test_each_protocol_gives_its_scripts_scores(pair, theirs, name):
    white = 65535 if name == "dlpan" else 1
    results = cqm.compare(*(values * white for values in pair), protocol=name)
    assert scores(results) == pytest.approx(theirs["protocols"][name], **CLOSE)
    assert results.protocol == name
    for text in (repr(results), results._repr_html_(), *map(repr, results.values())):
        assert f"{name} protocol" in text
    assert set(results.to_frame()["protocol"]) == {name}


@pytest.mark.slow
def test_all_protocols_side_by_side_on_float32_counts(pair, theirs):
    cubes = [cqm.as_cube((values * 65535).astype("f4"), data_range=65535) for values in pair]
    wanted = {
        f"{name}/{key}": score
        for name, each in theirs["protocols"].items()
        for key, score in each.items()
    }
    assert scores(cqm.compare(*cubes, protocol="all", maps=False)) == pytest.approx(wanted, **CLOSE)


@pytest.mark.parametrize(
    ("key", "box", "white"),
    [
        ("whole_x65535", np.s_[:], 65535),
        ("cut21_x2047", np.s_[:, 20:-21, 20:-21], 2047),
        *[
            (f"[:{n}, 200:300, 200:275]_x65535", np.s_[:n, 200:300, 200:275], 65535)
            for n in (3, 4, 8)
        ],
    ],
)
def test_q2n(pair, theirs, key, box, white):
    result = cqm.q2n(*(counts(values[box], white) for values in pair))
    assert result.score == pytest.approx(theirs["q2n"][key], abs=1e-10)


def test_ms_ssim(pair, theirs):
    result, wanted = cqm.ms_ssim(*pair), theirs["ms_ssim"]
    found = result.score, result.per_band[0], result.per_band[-1]
    assert found == pytest.approx(
        [wanted[k] for k in ("mean", "first_band", "last_band")], abs=1e-6
    )
    odd = cqm.ms_ssim(*(values[:, :301, :203] for values in pair))
    assert odd.score == pytest.approx(wanted["mean_on_[:, :301, :203]"], abs=1e-6)
    with pytest.raises(cqm.CqmError, match=r"more than 160 pixels.*fewer scales"):
        cqm.ms_ssim(*(values[:, :160] for values in pair))


@pytest.mark.parametrize(
    ("shape", "asked"),
    [
        ((2, 437, 421), {"measures": ["ms_ssim", "q2n"]}),
        *[((3, 301, 277), {"protocol": name}) for name in ("mst-training", "dlpan")],
    ],
)
def test_tiles_change_nothing(shape, asked):
    cubes = [cqm.as_cube(values * 2047, data_range=2047) for values in noisy_pair(shape)]
    whole = cqm.compare(*cubes, **asked)
    with dask.config.set({"napari_cqm.tile-size": "100 KiB"}):
        tiled = cqm.compare(*cubes, **asked)
    assert scores(tiled) == pytest.approx(scores(whole), rel=1e-6)
    for key, result in whole.items():
        if result.map is not None:
            np.testing.assert_allclose(tiled[key].map, result.map, rtol=1e-4, atol=1e-5)


def test_ms_ssim_in_batches_is_that_of_each_band():
    reference, test = noisy_pair((5, 515, 530))
    reference[1, 40:90, 300:] = reference[4, ::50, ::70] = np.nan
    whole = cqm.ms_ssim(reference, test, data_range=1)
    bands = [cqm.ms_ssim(a, b, data_range=1) for a, b in zip(reference, test, strict=True)]
    np.testing.assert_allclose(whole.per_band, [band.score for band in bands], atol=1e-6)
    np.testing.assert_allclose(whole.map, np.nanmean([band.map for band in bands], 0), atol=1e-5)


def test_ms_ssims_map_at_one_scale_is_ssims_and_never_negative():
    reference, test = noisy_pair((1, 40, 53))
    test[:, 20:] = 1 - test[:, 20:]
    terms = cqm.ssim(reference, test, data_range=1).map
    assert terms.min() < 0
    found = cqm.ms_ssim(reference, test, scales=1, data_range=1).map
    np.testing.assert_allclose(found, np.maximum(terms, 0) ** 1.0001, atol=1e-6)


def test_scikit_images_default_ssim():
    reference, test = noisy_pair((3, 30, 40), dtype=float)
    wanted = structural_similarity(reference, test, data_range=1, channel_axis=0)
    found = cqm.ssim(reference, test, window=7, uniform=True, sample_moments=True)
    assert found.score == pytest.approx(wanted, abs=1e-6)


def test_a_protocol_reads_once_and_keeps_its_maps_on_the_whole_grid():
    values, test = noisy_pair((3, 270, 280))
    reference = counting_cube(values)
    results = cqm.compare(reference, test, protocol="mst++")
    assert reference.source.reads.max() == 1
    assert results["rmse"].reference is reference
    assert np.argwhere(np.isfinite(results["rmse"].map))[[0, -1]].tolist() == [
        [128, 128],
        [141, 151],
    ]


def test_where_a_script_gives_nan_or_nonsense_the_cause_is_said():
    reference, test = noisy_pair((3, 270, 280))
    reference[1, 130, 130] = 0
    results, said = with_warnings(cqm.compare, reference, test, protocol="mst++")
    assert "no usable mrae" in said
    assert "1 voxels of the reference are not above 0" in said
    assert "not comparable" in results["mrae"].convention
    with pytest.raises(cqm.CqmError, match=r"rounds to whole numbers.*digital numbers"):
        cqm.compare(reference, test, protocol="dlpan")
    with pytest.raises(cqm.CqmError, match=r"drops 256 rows.*only 200 x 280"):
        cqm.compare(reference[:, :200], test[:, :200], protocol="mst++")
    results, said = with_warnings(cqm.compare, reference[:, :50], test[:, :50], protocol="all")
    assert {key.partition("/")[0] for key in results} == set(PROTOCOLS) - {"mst++", "dlpan"}
    assert "dlpan protocol is left out" in said
    test[0, 0, 0] = np.nan
    with pytest.warns(cqm.CqmWarning, match="does not handle missing data"):
        cqm.compare(reference, test, protocol="mst")


def test_only_the_ratio_can_be_set():
    cubes = noisy_pair((3, 30, 40))
    four, eight = (
        cqm.compare(*cubes, protocol="sspsr", options={"ergas": {"ratio": r}}) for r in (4, 8)
    )
    assert four["ergas"].score == pytest.approx(2 * eight["ergas"].score)
    for wrong, cause in [
        ({"protocol": "mst", "options": {"ssim": {"window": 7}}}, "sets its measures' options"),
        ({"protocol": "mst", "measures": ["psnr"]}, "measures of its own"),
        ({"protocol": "mst+"}, "Did you mean"),
    ]:
        with pytest.raises(cqm.CqmError, match=cause):
            cqm.compare(*cubes, **wrong)


def test_a_dark_scene_keeps_the_range_1_and_a_guess_is_said():
    cubes = noisy_pair((3, 30, 40))
    dark = [values / 10 for values in cubes]
    wanted = scores(cqm.compare(*dark, protocol="mst", data_range=1))
    assert scores(cqm.compare(*dark, protocol="mst")) == wanted
    with pytest.warns(cqm.CqmWarning, match="divided by its largest value"):
        cqm.compare(*(values * 4000 for values in cubes), protocol="mst")
