import gc
import math
import multiprocessing
import pickle
import threading

import dask
import dask.array as da
import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_cqm as cqm
from napari_cqm.distortions import encoder
from napari_cqm.errors import collect_notes
from napari_cqm.io.codecs import source as coded_source
from napari_cqm.io.codecs.block import WORKING
from napari_cqm.io.codecs.table import CODECS
from napari_cqm.progress import Cancelled, use_monitor

every_codec = pytest.mark.parametrize("codec", CODECS)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(coded_source, "_BLOCK_VOXELS", 1)


def decibels(test, original):
    return -10 * math.log10(np.mean((np.asarray(test, float) - np.asarray(original)) ** 2))


@every_codec
@pytest.mark.parametrize("rate", [0.5, 3])
def test_a_rate_is_reached_from_below(scene, codec, rate):
    coded = cqm.compress(scene, codec, rate=rate)
    size = sum(map(len, coded.source.blocks.values()))
    assert coded.metadata["bytes"] == size
    assert 0.95 * rate <= coded.metadata["bits_per_sample"] == 8 * size / (31 * 47 * 53) <= rate
    assert decibels(coded, scene) > decibels(np.mean(scene), scene) + (25 if rate > 1 else 0)


@every_codec
@given(
    shape=st.tuples(*[st.sampled_from([1, 2, 3, 4, 17])] * 3),
    dtype=st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]),
    share=st.sampled_from([0, 1e-6, 0.02]),
    narrow=st.booleans(),
)
def test_the_largest_error_is_never_exceeded(codec, shape, dtype, share, narrow):
    rng = np.random.default_rng(0)
    if dtype[0] == "f":
        values = rng.normal(100 * narrow, 1, shape).astype(dtype)
        share = share or (codec != "lerc") * 1e-9
    else:
        low, high = (0, 100) if narrow else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        values = rng.integers(low, high, shape, dtype, endpoint=True)
    bound = share * float(np.ptp(values.astype(float)))
    coded = cqm.compress(cqm.as_cube(values, band_axis=0, rgb=False), codec, max_error=bound)
    assert coded.dtype == values.dtype
    assert np.abs(coded.source.read().astype(object) - values.astype(object)).max() <= bound


@every_codec
def test_no_request_loses_nothing_and_a_bound_saves_bytes(scene, codec):
    exact, near = cqm.compress(scene, codec), cqm.compress(scene, codec, max_error=8.5)
    np.testing.assert_array_equal(exact, scene)
    assert np.abs(np.asarray(near, int) - np.asarray(scene)).max() == 8
    assert near.metadata["bits_per_sample"] + 2 < exact.metadata["bits_per_sample"] < 12


def test_floats_are_kept_exactly_by_the_codecs_that_the_others_name(scene):
    fractions = np.asarray(scene, np.float32) / 9999
    with pytest.raises(cqm.CqmError, match="jpegxl and lerc can"):
        cqm.compress(fractions, "klt_jpeg2000")
    for codec in ("jpegxl", "lerc"):
        coded = cqm.compress(fractions, codec)
        np.testing.assert_array_equal(coded, fractions)
        assert coded.metadata["bits_per_sample"] < 30
    whole = cqm.compress(np.asarray(scene, np.float32))
    np.testing.assert_array_equal(whole, scene)
    assert whole.metadata["bits_per_sample"] < 8


def test_a_rate_above_lossless_gives_the_exact_cube(scene):
    np.testing.assert_array_equal(cqm.compress(scene, rate=14), scene)


def test_a_rate_out_of_reach_says_what_can_be_done(scene):
    with pytest.raises(cqm.CqmError, match=r"nearest below is .* klt_jpeg2000 can"):
        cqm.compress(scene, "jpegls", rate=0.06)
    with pytest.raises(cqm.CqmError, match=r"needs at least .* Raise the rate"):
        cqm.compress(scene, rate=0.001)


@every_codec
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("asked", [{"rate": 3}, {"max_error": 30}])
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_invalid_voxels_survive_and_no_valid_one_becomes_no_data(scene, codec, asked, dtype):
    values = (np.asarray(scene)[::3].astype(int) - int(np.median(scene))).astype(dtype)
    values[:, :35, :30] = values[4] = values[7, 40, 40] = 0
    if dtype == "float32":
        values[2, 41, 3:6] = np.nan, np.inf, -np.inf
    good = np.arange(11) != 9
    values[9] //= 500
    cube = cqm.Cube(cqm.as_cube(values, band_axis=0).source, nodata=0, good_bands=good)
    coded = cqm.compress(cube, codec, **asked)
    decoded, invalid = (
        np.asarray(coded),
        ~np.isfinite(values) | (values == 0) | ~good[:, None, None],
    )
    np.testing.assert_array_equal(decoded[invalid], values[invalid])
    assert decoded[~invalid].all()
    assert np.abs(decoded[~invalid] - values[~invalid]).mean() < 30
    assert (coded.nodata, coded.good_bands.tolist()) == (0, good.tolist())


def test_bad_bands_can_be_dropped(scene):
    values = np.array(scene)
    values[:5] = np.random.default_rng(0).integers(0, 9999, values[:5].shape)
    cube = cqm.Cube(cqm.as_cube(values).source, good_bands=np.arange(31) >= 5)
    with pytest.raises(cqm.CqmError, match="drop_bad_bands=True"):
        cqm.compress(cube, rate=0.5)
    assert not np.asarray(cqm.compress(cube, rate=0.5, drop_bad_bands=True))[:5].any()


def test_keep_meets_every_limit_with_little_to_spare(scene):
    keep, options = {"delta_e": 1.0, "ssim3d": 0.99, "psnr": 40}, {"delta_e": {"illuminant": "A"}}
    coded = cqm.compress(scene, keep=keep, options=options)

    def meets(test):
        found = cqm.compare(scene, test, list(keep), options=options)
        scores = {name: result.score for name, result in found.items()}
        return scores, scores["delta_e"] <= 1 and scores["ssim3d"] >= 0.99 and scores["psnr"] >= 40

    assert meets(coded) == (coded.metadata["scores"], True)
    assert not meets(cqm.compress(scene, rate=0.95 * coded.metadata["bits_per_sample"]))[1]


def test_a_perfect_score_is_kept_without_loss(scene):
    np.testing.assert_array_equal(cqm.compress(scene, "jpegls", keep={"rmse": 0}), scene)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"codec": "jpeg200"}, "Did you mean 'jpeg2000'"),
        ({"rate": 1, "max_error": 1}, "only one of"),
        ({"percentile": 99}, "measures in keep"),
        ({"keep": {"psnr": 30}, "percentile": 101}, "up to 100"),
        ({"keep": {"ergas": 3}, "percentile": 99}, "no map"),
        ({"max_error": -1}, "at least 0"),
        ({"keep": {}}, "limits"),
        ({"keep": {"psnr": "high"}}, "limits"),
        ({"keep": {"thesis": 0.9}}, "no set of measures"),
        ({"keep": {"ssim3d": 1.5}}, "its best is 1"),
        ({"rate": 1, "options": {"psnr": {}}}, "measures in keep"),
    ],
)
def test_a_bad_request_is_refused(scene, asked, message):
    with pytest.raises(cqm.CqmError, match=message):
        cqm.compress(scene, **asked)


@pytest.mark.usefixtures("small_blocks")
def test_tiles_chunks_and_schedulers_change_no_byte(scene):
    blocks = cqm.compress(scene, rate=1).source.blocks
    ragged = da.from_array(np.asarray(scene), chunks=(17, 20, 31))
    with dask.config.set({"scheduler": "synchronous", "napari_cqm.tile-size": "16 KiB"}):
        assert cqm.compress(ragged, rate=1).source.blocks == blocks
    assert len(blocks) == 4


@pytest.mark.usefixtures("small_blocks")
def test_a_large_cube_uses_scratch_files_that_go_with_it(scene, tmp_path, memory_limit):
    memory_limit(0)
    stop = threading.Event()
    with dask.config.set({"temporary-directory": str(tmp_path), "num_workers": 1}):
        with pytest.raises(Cancelled), use_monitor(lambda _, done, __: done and stop.set(), stop):
            cqm.compress(scene)
        assert not list(tmp_path.iterdir())
        coded = cqm.compress(scene)
    assert sum(file.stat().st_size for file in tmp_path.glob("*/*/*")) == coded.metadata["bytes"]
    np.testing.assert_array_equal(coded, scene)
    del coded
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_a_changed_cube_loses_its_size(scene):
    coded = cqm.compress(scene, "lerc")
    assert not {"bytes", "bits_per_sample"} & {
        *cqm.blur(coded, sigma=1).metadata,
        *coded[:3].metadata,
    }


@pytest.mark.parametrize(("name", "psnr"), [("toys", 64), ("salinas", 72)])
def test_the_klt_is_within_half_a_decibel_of_a_plain_one_whose_basis_is_free(name, psnr, request):
    cube = request.getfixturevalue(name)
    spectra = np.asarray(cube, float).reshape(cube.shape[0], -1)
    scores = np.linalg.eigh(np.cov(spectra))[1].T @ (spectra - spectra.mean(axis=1)[:, None])
    unit = np.abs(scores).max() / 32767
    levels = np.rint(scores / unit).astype(np.int16).reshape(cube.shape)
    stream = imagecodecs.jpeg2k_encode(
        levels, psnr, codecformat="j2k", planar=True, mct=False, reversible=False
    )
    plain = unit * imagecodecs.jpeg2k_decode(stream, planar=True).reshape(scores.shape)
    ours = cqm.compress(cube, rate=8 * len(stream) / scores.size)
    assert decibels(ours, cube) > decibels(plain, scores) - 0.5


@pytest.mark.parametrize("offset", [0.01, 0.5, 0.99])
@pytest.mark.parametrize("refuses_mixed_signs", [False, True])
def test_jpegxl_keeps_floats_of_both_signs(monkeypatch, offset, refuses_mixed_signs):
    encode = imagecodecs.jpegxl_encode

    def as_libjxl_0_13(values, **options):
        if len(np.unique(np.signbit(values))) > 1:
            raise imagecodecs.JpegxlError("JxlEncoderProcessOutput", 1)
        return encode(values, **options)

    if refuses_mixed_signs:
        monkeypatch.setattr(imagecodecs, "jpegxl_encode", as_libjxl_0_13)
    values = np.random.default_rng(0).random((3, 20, 30), np.float32) - np.float32(offset)
    np.testing.assert_array_equal(cqm.compress(values, "jpegxl"), values)


@pytest.mark.parametrize(("dtype", "codec"), [("f2", "jpegxl"), ("f4", "jpegxl"), ("f8", "lerc")])
def test_with_no_codec_named_floats_are_kept_exactly(dtype, codec):
    values = np.random.default_rng(0).normal(size=(3, 20, 30)).astype(dtype)
    for asked in ({}, {"keep": {"pae": 0}}):
        coded = cqm.compress(values, **asked)
        np.testing.assert_array_equal(coded, values)
        assert coded.metadata["history"][-1]["codec"] == codec


@pytest.mark.parametrize("percentile", [90, 100])
@pytest.mark.parametrize(("name", "limit", "sign"), [("delta_e", 1, 1), ("psnr", 40, -1)])
def test_a_percentile_holds_the_map_to_the_limit(scene, percentile, name, limit, sign):
    coded = cqm.compress(scene, keep={name: limit}, percentile=percentile)
    errors = sign * cqm.compare(scene, coded, name)[name].map
    assert sign * limit - 0.15 * limit < np.percentile(errors, percentile) <= sign * limit
    wanted = errors.mean(), np.percentile(errors, 99, method="higher"), errors.max()
    assert list(coded.metadata["statistics"][name].values()) == pytest.approx(
        sign * np.array(wanted)
    )
    assert cqm.repeat_steps(coded, scene).source.blocks == coded.source.blocks


@pytest.mark.parametrize("codec", ["klt_jpeg2000", "lerc"])
@pytest.mark.parametrize(("bound", "rmse"), [(0, 20), (25, 20), (25, 5), (400, 20)])
def test_keep_and_a_largest_error_hold_together(scene, codec, bound, rmse):
    coded = cqm.compress(scene, codec, keep={"rmse": rmse}, max_error=bound)
    errors = np.asarray(coded, float) - np.asarray(scene)
    worst, found = np.abs(errors).max(), np.sqrt(np.mean(errors**2))
    assert worst <= bound
    assert found <= rmse
    assert worst >= 0.9 * bound or found > 0.9 * rmse


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("asked", [{}, {"rate": 2}, {"max_error": 20}])
def test_every_result_gives_the_spread_of_its_errors(scene, asked):
    coded = cqm.compress(scene, **asked)
    peaks = np.abs(np.asarray(coded, float) - np.asarray(scene)).max(axis=0)
    wanted = {"mean": peaks.mean(), "p99": np.percentile(peaks, 99, method="higher")}
    assert coded.metadata["statistics"] == {"pae": pytest.approx(wanted | {"worst": peaks.max()})}


@pytest.fixture(scope="module")
def clipped_white():
    random = np.random.default_rng(0)
    light = 3000 + 1100 * np.sin(np.linspace(0, np.pi, 12))[:, None, None]
    return random.normal(light, 25, (12, 40, 50)).clip(0, 4095).astype(np.uint16)


@every_codec
@pytest.mark.parametrize("asked", [{"max_error": 5}, {"rate": 3}, {"keep": {"rmse": 15}}])
def test_saturated_voxels_stay_saturated_and_no_others_become_so(clipped_white, codec, asked):
    decoded = np.asarray(cqm.compress(clipped_white, codec, **asked))
    np.testing.assert_array_equal(decoded == 4095, clipped_white == 4095)
    assert (decoded != clipped_white).any()


def test_a_rate_too_low_for_the_saturated_voxels_says_so(clipped_white):
    with pytest.warns(cqm.CqmWarning, match="cannot keep its saturated voxels"):
        assert (
            cqm.compress(clipped_white, "jpeg2000", rate=0.15).metadata["bits_per_sample"] <= 0.15
        )


@pytest.mark.parametrize("fill", [9.969209968386869e36, -9999, -3.4028235e38])
@pytest.mark.parametrize("asked", [{"rate": 2}, {"max_error": 0.01}, {"keep": {"psnr": 45}}])
def test_an_undeclared_fill_is_noticed_and_spoils_nothing(scene, fill, asked):
    values = np.asarray(scene, np.float32) / 10000
    values[:, :9, :7] = fill
    with pytest.warns(cqm.CqmWarning, match="looks like missing data") as warned:
        decoded = np.asarray(cqm.compress(values, **asked))
    assert len(warned) == 1
    assert (decoded[:, :9, :7] == np.float32(fill)).all()
    assert np.abs(decoded - values).max() < 0.1


@every_codec
def test_extreme_values_and_bounds_give_a_result_or_a_refusal(codec):
    values = np.random.default_rng(0).random((3, 9, 9))
    assert np.abs(np.asarray(cqm.compress(values, codec, max_error=1e308)) - values).max() < 1
    np.testing.assert_array_equal(cqm.compress(values, codec, max_error=5e-324), values)
    tiny = values * 1e-320
    assert np.abs(np.asarray(cqm.compress(tiny, codec, max_error=1e-322)) - tiny).max() <= 1e-322
    with pytest.raises(cqm.CqmError, match="span less than"):
        cqm.compress(tiny, codec, rate=2)
    values[0, 0, :2] = np.finfo(float).min, np.finfo(float).max
    with pytest.raises(cqm.CqmError, match="too large"):
        cqm.compress(values, codec, max_error=0.1)
    np.testing.assert_array_equal(cqm.compress(values), values)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_errors_beyond_float32_are_not_reported_as_zero_or_infinite(scale):
    values = np.random.default_rng(0).random((3, 9, 9)) * scale
    coded = cqm.compress(values, max_error=scale / 10)
    worst = np.abs(np.asarray(coded) - values).max()
    assert coded.metadata["statistics"]["pae"]["worst"] / worst == pytest.approx(1)
    with pytest.raises(cqm.CqmError, match="Maps are float32"):
        cqm.compress(values, keep={"pae": scale / 10}, percentile=100)


def test_many_bands_are_coded_up_to_a_limit():
    spectra = np.sin(np.arange(20000) / 50)[:, None, None] * np.arange(16).reshape(4, 4)
    coded = cqm.compress(cqm.as_cube(spectra, band_axis=0), max_error=0.05)
    assert np.abs(np.asarray(coded) - spectra).max() <= 0.05
    assert coded.metadata["bits_per_sample"] < 2
    with pytest.raises(cqm.CqmError, match="up to 32,768"):
        cqm.compress(cqm.as_cube(np.zeros((40000, 2, 2)), band_axis=0))


@pytest.mark.parametrize("asked", [{"rate": 1}, {"keep": {"rmse": 30}}])
def test_a_search_that_starts_on_a_sample_is_checked_on_the_whole(monkeypatch, asked):
    monkeypatch.setattr(encoder, "_SAMPLED_FROM_VOXELS", 0)
    monkeypatch.setattr(encoder, "_FEWEST_PATCHES", 2)
    cube, titles = cqm.sample_cube()[::6, :200, :220], set()
    with use_monitor(lambda title, *_: titles.add(title)):
        coded = cqm.compress(cube, **asked)
    assert any("a sample of" in title for title in titles)
    reached = (
        coded.metadata["bits_per_sample"] if "rate" in asked else cqm.rmse(cube, coded).score / 30
    )
    assert 0.95 < reached <= 1


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("rate", [1, 3])
def test_many_blocks_reach_a_rate_in_about_one_pass(monkeypatch, rate):
    cube, calls, encode = cqm.sample_cube()[::10], [], encoder.encode_block
    monkeypatch.setattr(
        encoder, "encode_block", lambda *a, **k: calls.append(k["corner"]) or encode(*a, **k)
    )
    steered = cqm.compress(cube, "jpeg2000", rate=rate)
    assert set(calls) == set(steered.source.blocks)
    assert len(calls) < 1.4 * len(steered.source.blocks)
    reached = steered.metadata["bits_per_sample"]
    assert 0.95 * rate <= reached <= rate
    monkeypatch.setattr(encoder, "_MANY_BLOCKS", math.inf)
    even = cqm.compress(cube, "jpeg2000", rate=reached)
    assert decibels(steered, cube) > decibels(even, cube) - 0.3


@pytest.mark.usefixtures("small_blocks")
def test_a_rate_holds_when_one_block_has_all_the_detail():
    values = np.zeros((4, 256, 256), np.float32)
    values[:, 64:96, 96:128] = np.random.default_rng(0).random((4, 32, 32))
    assert 0.95 * 0.5 <= cqm.compress(values, rate=0.5).metadata["bits_per_sample"] <= 0.5


def test_lerc_at_a_very_low_rate_is_no_worse_than_each_bands_mean(salinas):
    means = np.asarray(salinas).mean(axis=(1, 2), keepdims=True)
    assert decibels(cqm.compress(salinas, "lerc", rate=0.1), salinas) > decibels(means, salinas)


def test_a_pickle_outlives_the_scratch_files(scene, memory_limit):
    memory_limit(0)
    coded = cqm.compress(scene, "lerc")
    assert coded.data.size
    pickled = pickle.dumps(coded)
    del coded
    gc.collect()
    np.testing.assert_array_equal(pickle.loads(pickled), scene)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_during_coding_can_code(scene):
    child = multiprocessing.get_context("fork").Process(target=cqm.compress, args=(scene,))
    with WORKING.lock:
        child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.slow
def test_a_real_scene_is_kept_below_its_noise(salinas):
    with collect_notes(silently=True):
        coded = cqm.compress(salinas, keep={"noise_ratio": 0.5})
        assert 0.45 < cqm.noise_ratio(salinas, coded).score <= 0.5
    assert coded.metadata["compression_ratio"] > 4
