"""The rules that hold for every row of the table, in every variant.

Each scenario runs all the measures in one pass, and each measure is then judged by itself.
"""

import inspect
import itertools
import pickle
from functools import cache

import dask
import dask.array as da
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.measures.core.table import MEASURES, PRESETS, find_measure
from napari_cqm.pairs.pair import Pair


def variants(measure):
    choices = [option.choices for option in measure.options if option.name == measure.variant]
    return [f"{measure.name}:{choice}" for choice in choices[0]] if choices else [measure.name]


NAMES = [name for measure in MEASURES.values() for name in variants(measure)]
#: MS-SSIM refuses an image that is too small for its scales.
ANY_SIZE = [name for name in NAMES if name != "ms_ssim"]
each = pytest.mark.parametrize("name", NAMES)

SHAPE = BANDS, HEIGHT, WIDTH = 13, 30, 37
RANGE = 4000
#: The defaults are for larger images: this whole one would be a block or two.
OPTIONS = {"cmpsnr": {"samples_per_degree": 8}, "ms_ssim": {"scales": 2}, "q2n": {"block": 6}}
# This scene is too smooth to show its noise.
OPTIONS["noise_ratio"] = {"noise": 10}
#: The power of the stored unit that a score is in.
UNIT_POWERS = {"mse": 2, "rmse": 1, "mae": 1, "pae": 1, "noise_ratio": 1}
#: Measures that pool a band over the whole image, so that a pixel has no value.
NO_MAP = {"cc", "ergas"}
#: Measures that are undefined where the reference's spectrum is zero.
NO_ZEROS = {"sam", "sid", "mrae"}


def values(noise=0):
    """A textured, colorful scene in whole numbers, which every dtype holds exactly."""
    random = np.random.default_rng(0)
    texture = gaussian_filter(random.normal(size=SHAPE), (2, 1.5, 1.5))
    scene = 2000 + 1400 * texture / np.abs(texture).max()
    return np.round(scene + noise * random.normal(size=SHAPE)).astype(np.float32)


def cube(data, data_range=RANGE, **options):
    return cqm.as_cube(data, wavelengths=(400, 700), data_range=data_range, **options)


def run(reference, test, names=NAMES, **options):
    cubes = (data if isinstance(data, cqm.Cube) else cube(data) for data in (reference, test))
    given = OPTIONS if names is NAMES else {"noise_ratio": OPTIONS["noise_ratio"]}
    return cqm.compare(*cubes, names, options=given, **options)


@cache
def noisy(noise=100):
    return run(values(), values(noise))


def holes():
    """Lone voxels, a run of bands, a lone pixel and a corner."""
    invalid = np.zeros(SHAPE, bool)
    invalid[3, 9, 9] = invalid[0, 12, 35] = invalid[5:8, 20, 14] = True
    invalid[:, 15, 22] = invalid[:, :7, :6] = True
    return invalid


def holed(data, mark=np.nan):
    return np.where(holes(), mark, data).astype(data.dtype)


@cache
def with_holes():
    return run(holed(values()), values(100))


def labels():
    image = np.zeros((HEIGHT, WIDTH), np.uint8)
    image[2:16, 3:20], image[14:28, 17:], image[22, 8] = 1, 7, 1
    return image


def in_small_tiles(*cubes, **options):
    with dask.config.set({"napari_cqm.tile-size": "16 KiB"}):
        return run(*cubes, **options)


def assert_same(found, wanted, factor=1):
    assert found.score == pytest.approx(wanted.score * factor, rel=2e-6)
    for part in ("map", "per_band"):
        ours, theirs = getattr(found, part), getattr(wanted, part)
        assert (ours is None) == (theirs is None)
        if ours is not None:
            np.testing.assert_allclose(ours / factor, theirs, rtol=1e-4, atol=1e-5, err_msg=part)


@pytest.fixture(scope="module", params=["float32", "float64", "uint16", "holes", "flat parts"])
def identical(request):
    data = values()
    if request.param == "holes":
        data = holed(data)
    elif request.param == "flat parts":
        data[2], data[5], data[:, 8:20, 8:20], data[:, 20:, 25:] = 0, 1234, 0, 777
    elif request.param == "uint16":
        data = data.astype(np.uint16)
    else:
        data = data.astype(request.param) * 0.9173
    return run(data, data.copy())


@each
def test_identical_cubes_give_exactly_the_best_score(name, identical):
    assert identical[name].score == find_measure(name).best


@each
def test_more_noise_scores_worse(name):
    measure = find_measure(name)
    scores = [measure.best, *(noisy(noise)[name].score for noise in (30, 100, 250))]
    for better, worse in itertools.pairwise(scores):
        assert better > worse if measure.higher_is_better else better < worse


@each
def test_the_result_has_its_promised_parts(name):
    result, measure = noisy()[name], find_measure(name)
    assert (result.name, result.unit) == (measure.name, measure.unit)
    assert type(result.score) is float
    assert result.convention
    assert result.parameters["data_range"] == RANGE
    assert (result.details["valid_voxels"], result.details["invalid_voxels"]) == (values().size, 0)
    if name in NO_MAP:
        assert result.map is None
    else:
        assert (result.map.shape, result.map.dtype) == ((HEIGHT, WIDTH), np.float32)
        assert np.isfinite(result.map).all()
    assert result.per_band is None or result.per_band.shape == (BANDS,)


@pytest.fixture(scope="module", params=["tiles", "dask", "bands last", "uint16", "float64"])
def stored_otherwise(request):
    pair = values(), values(100)
    if request.param == "tiles":
        return in_small_tiles(*pair)
    if request.param == "dask":
        return in_small_tiles(da.from_array(pair[0], (5, 11, 16)), da.from_array(pair[1], 9))
    if request.param == "bands last":
        return run(*(cube(np.moveaxis(data, 0, 2).copy(), band_axis=2) for data in pair))
    return run(*(data.astype(request.param) for data in pair))


@each
def test_chunking_layout_and_dtype_change_nothing(name, stored_otherwise):
    assert_same(stored_otherwise[name], noisy()[name])


@pytest.fixture(scope="module", params=[(1 / RANGE, 1 / RANGE), (1e4, 1e4), (1, 1 / RANGE)])
def scaled(request):
    pair = zip((values(), values(100)), request.param, strict=True)
    return request.param[0], run(*(cube(data.astype(float) * k, RANGE * k) for data, k in pair))


@each
def test_scale_changes_nothing_but_the_unit(name, scaled):
    scale, results = scaled
    assert_same(results[name], noisy()[name], scale ** UNIT_POWERS.get(name, 0))


@each
def test_invalid_voxels_are_counted_and_spoil_nothing_around_them(name):
    result, whole = with_holes()[name], noisy()[name]
    assert result.details["invalid_voxels"] == holes().sum()
    if find_measure(name).best == np.inf:
        assert result.score == pytest.approx(whole.score, abs=0.3)
    else:
        best = find_measure(name).best
        assert best - result.score == pytest.approx(best - whole.score, rel=0.1)
    if result.map is not None:
        empty = holes().all(axis=0)
        if name == "bdmm":
            # It leaves out every block that holds an invalid voxel.
            empty = gaussian_filter(empty * 1.0, 1, radius=1) > 0
        np.testing.assert_array_equal(np.isnan(result.map), empty)
    assert result.per_band is None or np.isfinite(result.per_band).all()


@pytest.fixture(scope="module", params=["infinite", "no-data", "in the test cube", "tiles"])
def holes_marked_otherwise(request):
    reference, test = values(), values(100)
    if request.param == "infinite":
        return run(holed(reference, np.inf), holed(test, -np.inf))
    if request.param == "no-data":
        return run(cube(holed(reference.astype(np.int16), -9999), nodata=-9999), test)
    if request.param == "in the test cube":
        return run(holed(reference, 1e30), holed(test))
    return in_small_tiles(holed(reference), test)


@each
def test_every_kind_of_invalid_voxel_is_alike(name, holes_marked_otherwise):
    assert_same(holes_marked_otherwise[name], with_holes()[name])


@pytest.fixture(scope="module")
def bad_band():
    good = np.arange(BANDS) != 4
    rubbish, missing = (np.where(good[:, None, None], values(100), mark) for mark in (1e9, np.nan))
    return run(values(), replace_cube(cube(rubbish), good_bands=good)), run(values(), missing)


@each
def test_a_bad_band_is_a_band_of_invalid_voxels(name, bad_band):
    flagged, missing = (results[name] for results in bad_band)
    assert_same(flagged, missing)
    assert flagged.details["invalid_voxels"] == HEIGHT * WIDTH
    assert flagged.per_band is None or np.isnan(flagged.per_band[4])


@pytest.fixture(scope="module")
def degenerate():
    reference, test = values(), values(100)
    reference[2], test[2], reference[6], test[9] = 0, 0, 1500, 2500
    reference[:, 8:20, 8:20], test[:, 12:16, 6:30], test[:, 25, 30] = 0, 0, -40
    return run(reference, test)


@each
def test_zero_spectra_and_constant_bands_give_a_score(name, degenerate):
    result = degenerate[name]
    assert np.isfinite(result.score)
    assert result.score != find_measure(name).best
    if name in NO_ZEROS:
        assert np.isnan(result.map[8:20, 8:20]).all()
    elif result.map is not None:
        assert not np.isnan(result.map).any()


@cache
def masked(label):
    return run(holed(values()), values(100), mask=labels() == label if label else labels())


@each
def test_a_mask_limits_the_score_and_leaves_the_map(name):
    result, whole = masked(7)[name], with_holes()[name]
    assert result.details["valid_voxels"] == (~holes())[:, labels() == 7].sum()
    outside = masked(1)[name]
    assert result.score != outside.score
    np.testing.assert_array_equal(result.map, whole.map)


@pytest.fixture(scope="module")
def damaged_elsewhere():
    test, mask = values(), np.zeros((HEIGHT, WIDTH), bool)
    test[:, :, :12], mask[:, 18:] = values(250)[:, :, :12], True
    return run(values(), test, mask=mask)


# The filters of these reach from the damage to the mask.
FAR_REACHING = ("scielab", "cmpsnr", "ms_ssim")


@pytest.mark.parametrize("name", [name for name in NAMES if not name.startswith(FAR_REACHING)])
def test_damage_away_from_the_mask_is_not_scored(name, damaged_elsewhere):
    assert damaged_elsewhere[name].score == pytest.approx(find_measure(name).best, abs=1e-6)


@pytest.fixture(scope="module")
def by_region():
    return in_small_tiles(holed(values()), values(100), regions=labels(), maps=False)


@each
def test_each_region_scores_as_its_mask_does(name, by_region):
    result = by_region[name]
    wanted = {label: masked(label)[name].score for label in (1, 7)}
    assert result.regions == pytest.approx(wanted, rel=2e-6)
    assert result.score == pytest.approx(masked(0)[name].score, rel=2e-6)
    assert result.map is None


@each
def test_the_parameters_repeat_the_call_alone(name):
    result = masked(1)[name]
    again = getattr(cqm, result.name)(result.reference, result.test, **result.parameters)
    assert again.score == pytest.approx(result.score, rel=1e-9)
    assert again.convention == result.convention


@pytest.fixture(scope="module", params=[(1, 1), (2, 19)])
def tiny(request):
    rows, columns = request.param
    cubes = (cube(data[:, :rows, :columns], band_axis=0) for data in (values(), values(100)))
    return run(*cubes, ANY_SIZE)


@pytest.mark.parametrize("name", ANY_SIZE)
def test_an_image_smaller_than_any_window_gets_a_score(name, tiny):
    assert np.isfinite(tiny[name].score)


@pytest.mark.parametrize("name", MEASURES)
def test_nothing_valid_is_an_error(name):
    with pytest.raises(cqm.CqmError, match="no voxel inside the mask"):
        getattr(cqm, name)(
            cube(holed(values())), values(), mask=holes().all(axis=0), **OPTIONS.get(name, {})
        )


@pytest.mark.parametrize("name", MEASURES)
def test_a_volume_is_invalid_only_where_the_cubes_are(name):
    volume = with_holes()[variants(MEASURES[name])[0]].volume
    assert (volume is not None) == (name in {"ssim3d", "ssim", "uqi", "mse", "mae", "mrae"})
    if volume is not None:
        np.testing.assert_array_equal(np.isnan(volume.compute()), holes())


@pytest.mark.parametrize("name", MEASURES)
def test_the_row_describes_its_public_function(name):
    measure = MEASURES[name]
    assert getattr(cqm, name) is measure.function
    common = {"reference", "test", "mask", "data_range", "maps"}
    assert set(inspect.signature(measure.function).parameters) == common | set(measure.defaults)
    assert all([measure.title, measure.summary, measure.citation])
    # It travels to other processes with every task, so it must hold no cube.
    calculation = measure.calculation(
        Pair.of(cube(values()), cube(values())), **measure.checked(OPTIONS.get(name, {}))
    )
    assert b"ArraySource" not in pickle.dumps(calculation)


@pytest.mark.parametrize("name", MEASURES)
def test_the_public_function_passes_every_argument_on(name, monkeypatch):
    measure, calls = MEASURES[name], []

    def record(reference, test, requests, **shared):
        calls.append({"reference": reference, "test": test, **requests[0].options, **shared})
        return [requests[0].measure]

    monkeypatch.setattr("napari_cqm.measures.core.run.measure_all", record)
    arguments = {key: object() for key in inspect.signature(measure.function).parameters}
    assert measure.function(**arguments) is measure
    assert calls == [arguments]


def test_groups_are_few_and_listed_together():
    groups = [group for group, _ in itertools.groupby(cqm.list_measures()["group"])]
    assert groups == ["Structure", "Spectral shape", "Error", "Color"]


def test_presets_name_measures():
    assert list(PRESETS) == ["thesis", "paper", "color", "perceptual"]
    assert set(itertools.chain(*PRESETS.values())) <= set(MEASURES)
