"""`score_batch`, and tensors wherever a cube is taken. Real PyTorch is used if it is installed."""

import warnings

import dask.array as da
import dask.config
import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

import napari_cqm as cqm
from napari_cqm.measures.core.protocols import PROTOCOLS
from napari_cqm.measures.core.table import BUILT_IN

RNG = np.random.default_rng(0)
TRUTH = RNG.uniform(0.2, 0.8, (3, 7, 24, 28)).astype(np.float32)
TESTS = TRUTH + RNG.normal(0, np.reshape([0.01, 0.02, 0.04], (3, 1, 1, 1)), TRUTH.shape).astype(
    "f4"
)


def one_by_one(references, tests, *measures, wavelengths=None, data_range=1, **keywords):
    rows = [
        cqm.compare(
            *(cqm.as_cube(each, band_axis=0, wavelengths=wavelengths) for each in pair),
            *measures,
            data_range=data_range,
            **keywords,
        )
        for pair in zip(references, tests, strict=True)
    ]
    return {name: [row[name].score for row in rows] for name in rows[0]}


def as_lists(scores):
    return {name: values.tolist() for name, values in scores.items()}


@pytest.mark.parametrize("masked", [False, True])
def test_every_measure_equals_compare(masked):
    names, truth = [measure.name for measure in BUILT_IN], TRUTH.copy()
    truth[1, :, :3, :2] = np.nan
    mask = np.indices(TRUTH.shape[2:])[1] > 9 if masked else None
    settings = {"wavelengths": (400, 700), "options": {"ms_ssim": {"scales": 1}}, "mask": mask}
    found = cqm.score_batch(truth, TESTS, names, **settings)
    assert as_lists(found) == one_by_one(truth, TESTS, names, **settings)
    # One measure reads the reference when it is set up, which makes all take the slow path.
    names = [name for name in names if name != "noise_ratio"]
    assert as_lists(cqm.score_batch(truth, TESTS, names, **settings)) == {
        name: found[name].tolist() for name in names
    }


@pytest.mark.parametrize("flaw", [None, np.nan, 0])
def test_scenes_that_share_a_tile_keep_their_own_scores(flaw):
    names = ["mse", "rmse", "mae", "pae", "psnr", "mpsnr", "snr", "mrae", "ergas", "ssim", "sam"]
    brightness = np.float32([1, 0.05, 0.5]).reshape(3, 1, 1, 1)
    truth, tests = TRUTH * brightness, TESTS * brightness
    if flaw is not None:
        truth[1, :, 3, 4] = flaw
    found = cqm.score_batch(truth, tests, names)
    for name, expected in one_by_one(truth, tests, names).items():
        assert found[name] == pytest.approx(expected, rel=1e-7 if name == "ssim" else 1e-12)


def test_psnr_equals_scikit_images():
    expected = [
        peak_signal_noise_ratio(*pair, data_range=1) for pair in zip(TRUTH, TESTS, strict=True)
    ]
    found = cqm.score_batch(TRUTH, TESTS)
    assert list(found) == ["psnr", "ssim", "sam"]
    assert found["psnr"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_every_protocol_equals_compare(protocol):
    side = sum(PROTOCOLS[protocol].margins) + 40
    truth = np.random.default_rng(1).uniform(400, 1600, (2, 4, side, side)).astype(np.float32)
    tests = truth + np.random.default_rng(2).normal(0, 20, truth.shape).astype(np.float32)
    settings = {"protocol": protocol, "data_range": 2047}
    assert as_lists(cqm.score_batch(truth, tests, **settings)) == one_by_one(
        truth, tests, **settings
    )


@pytest.mark.parametrize("tile", ["16 KiB", "32 KiB"], ids=["tiles", "threads"])
def test_layouts_and_scheduling_change_nothing(tile):
    expected = cqm.score_batch(TRUTH, TESTS)
    last = [np.ascontiguousarray(each.transpose(0, 2, 3, 1)) for each in (TRUTH, TESTS)]
    with dask.config.set({"napari_cqm.tile-size": tile, "num_workers": 2}):
        for found in (
            cqm.score_batch(*last, band_axis=-1),
            cqm.score_batch(da.from_array(TRUTH, chunks=2), list(TESTS)),
        ):
            assert all(found[name] == pytest.approx(expected[name], rel=1e-6) for name in expected)


def test_an_untrained_networks_output_gives_no_warning():
    for output in (np.roll(TRUTH, 5, -1), TRUTH[::-1] / 100, RNG.normal(0, 3, TRUTH.shape)):
        assert np.isfinite(list(cqm.score_batch(TRUTH, output).values())).all()


def test_lost_data_is_told_once_in_a_loop():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for rows in (2, 9, 24):
            holed = TESTS.copy()
            holed[1, :, :rows] = np.nan
            scores = cqm.score_batch(TRUTH, holed, "psnr")["psnr"]
    assert ["lost over 1%" in str(each.message) for each in caught] == [True]
    assert np.isnan(scores).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (255 * TRUTH, "far above their range"),
        (TRUTH[..., :24].transpose(0, 2, 3, 1), "looks like"),
        (TRUTH.transpose(0, 2, 3, 1), "looks like"),
    ],
)
def test_a_plainly_wrong_range_or_axis_is_a_warning(batch, message):
    with pytest.warns(cqm.CqmWarning, match=message):
        cqm.score_batch(batch, batch, "psnr")


@pytest.mark.parametrize(
    ("tests", "keywords", "cause"),
    [
        (TESTS[:2], {}, "Both must be"),
        (TESTS, {"band_axis": 0}, "band_axis must be"),
        (TESTS, {"data_range": None}, "does not guess"),
        (TESTS, {"measures": "delta_e"}, "wavelengths"),
        (TESTS, {"measures": "psnr", "protocol": "mst"}, "protocol or the measures"),
        (TESTS, {"protocol": "all"}, "one protocol"),
    ],
)
def test_mistakes(tests, keywords, cause):
    with pytest.raises(cqm.CqmError, match=cause):
        cqm.score_batch(TRUTH, tests, **keywords)


class DeviceTensor:
    """A bfloat16 tensor with a gradient on a GPU, which PyTorch converts only step by step."""

    def __init__(self, values, pending=("detach", "cpu", "float")):
        self._values, self._pending, self.shape, self.ndim = (
            values,
            pending,
            values.shape,
            values.ndim,
        )
        self.dtype = "torch.bfloat16" if "float" in pending else "torch.float32"

    def __getattr__(self, step):
        if step not in ("detach", "cpu", "float"):
            raise AttributeError(step)
        return lambda: DeviceTensor(self._values, tuple(set(self._pending) - {step}))

    def numpy(self):
        if self._pending:
            raise TypeError(f"Call {self._pending} first.")
        return self._values


@pytest.fixture(params=["stand-in", "float32", "bfloat16", "float16", "float8_e4m3fn"])
def tensor(request):
    """Makes a tensor, and gives it with its values."""
    if request.param == "stand-in":
        return lambda values: (DeviceTensor(values), values)
    torch = pytest.importorskip("torch")

    def make(values):
        made = torch.tensor(values, requires_grad=True).to(getattr(torch, request.param))
        return made, made.detach().float().numpy()

    return make


def test_a_tensor_works_wherever_a_cube_does(tensor, tmp_path):
    (references, truth), (tests, output) = tensor(TRUTH), tensor(TESTS)
    assert as_lists(cqm.score_batch(references, tests)) == as_lists(cqm.score_batch(truth, output))
    assert (
        cqm.evaluate(references, tests, measures="mae").to_csv()
        == cqm.evaluate(truth, output, measures="mae").to_csv()
    )
    listed = cqm.score_batch(truth, [tensor(scene)[0] for scene in TESTS], "mae")
    assert as_lists(listed) == as_lists(cqm.score_batch(truth, output, "mae"))
    (reference, truth), (test, output) = tensor(TRUTH[:1]), tensor(TESTS[0])
    mask, selected = tensor(np.float32(TRUTH[0, 0] > 0.5))
    assert cqm.sam(reference, test, mask=mask).score == cqm.sam(truth, output, mask=selected).score
    np.testing.assert_allclose(cqm.blur(test, sigma=1), cqm.blur(output, sigma=1), atol=1e-3)
    cqm.save_cube(test, tmp_path / "test.tif")
    np.testing.assert_array_equal(cqm.open_cube(tmp_path / "test.tif"), output)
    swept = cqm.sweep(truth, lambda cube, _: test, [1], measures="mae")
    assert swept.scores["mae"][0] == cqm.mae(truth, output).score


def test_a_tensor_without_values_is_refused():
    torch = pytest.importorskip("torch")
    with pytest.raises(cqm.CqmError, match="cannot be made into an array"):
        cqm.as_cube(torch.empty((3, 4, 5), device="meta"))
