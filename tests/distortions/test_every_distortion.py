"""What holds for each row of the table."""

import pickle

import dask.array as da
import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.distortions.table import DISTORTIONS, find_distortion
from napari_cqm.sources import Source, to_dask
from napari_cqm.sources.regions import shape_of, tile_voxels
from napari_cqm.tiling import map_tiles

# A codec works in blocks of its own, and spends bytes on headers and on invalid voxels.
NO_CODECS = {name: row for name, row in DISTORTIONS.items() if row.function is not cqm.compress}
without_codecs = pytest.mark.parametrize("row", NO_CODECS.values(), ids=NO_CODECS)


@pytest.fixture(params=DISTORTIONS.values(), ids=DISTORTIONS)
def row(request):
    return request.param


@pytest.fixture
def cube(row, scene):
    if row.why_unavailable(scene) is None:
        return scene
    picture = np.moveaxis(np.asarray(scene)[[21, 14, 5]], 0, -1)
    return cqm.as_cube(picture, rgb=True, data_range=10000)


def distorted(row, cube):
    return row.function(cube, **row.fixed, **{row.strength.name: row.default})


def with_values(cube, values, **changes):
    return replace_cube(cube, source=cqm.as_cube(values, band_axis=0).source, **changes)


def through_a_pass(cube):
    values = np.empty(cube.shape, cube.dtype)
    for region, tile in map_tiles(lambda wanted, given, v: v, [cube.source], title="Reading"):
        values[region] = tile
    return values


class Watched(Source):
    def __init__(self, values):
        super().__init__(values.shape, values.dtype)
        self.values, self.reads = values, []

    def _read(self, region):
        self.reads.append(np.prod(shape_of(region)))
        return self.values[region]


def test_tiles_and_regions_give_the_whole_array_result(row, cube, request):
    whole = distorted(row, cube).source.read()
    assert np.abs(whole - np.asarray(cube)).max() > 10
    request.getfixturevalue("small_tiles")
    ragged = with_values(cube, da.from_array(np.asarray(cube), chunks=(17, 20, 31)))
    for result in (distorted(row, cube), distorted(row, ragged)):
        np.testing.assert_allclose(through_a_pass(result), whole, atol=2e-3)
        np.testing.assert_allclose(to_dask(result.source, by_band=True)[1], whole[1], atol=2e-3)
        np.testing.assert_allclose(result.data[:, 46, 0], whole[:, 46, 0], atol=2e-3)
        np.testing.assert_allclose(result.data[1:3, 5:9, 40:], whole[1:3, 5:9, 40:], atol=2e-3)


@without_codecs
def test_invalid_voxels_stay_and_their_values_do_not_matter(row, cube):
    holes = np.random.default_rng(0).random(cube.shape) < 0.01
    holes[:, 10:20, 10:20] = True
    good = np.arange(cube.shape[0]) != 7
    invalid = holes | ~good[:, None, None]
    results = []
    for filler, nodata in ((np.nan, None), (np.inf, None), (-9999, -9999)):
        values = np.where(invalid, filler, np.asarray(cube)).astype(np.float32)
        values[~good] = 1e9 * len(results)
        result = np.asarray(
            distorted(row, with_values(cube, values, nodata=nodata, good_bands=good))
        )
        np.testing.assert_array_equal(result[invalid], values[invalid])
        results.append(result[~invalid])
    assert np.isfinite(results).all()
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


def test_the_result_describes_itself_and_can_travel(row, cube):
    result = distorted(row, cube)
    assert (result.shape, result.data_range, result.rgb) == (cube.shape, 10000, cube.rgb)
    np.testing.assert_array_equal(result.wavelengths, cube.wavelengths)
    step = dict(result.metadata["history"][-1])
    repeated = getattr(cqm, step.pop("operation"))(cube, **step)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result.source)).read(), repeated)


def test_the_default_series_runs_from_mild_to_strong(row, cube):
    cubes = row.cubes(cube, row.series_for(cube)).values()
    errors = [np.abs(np.asarray(test, float) - np.asarray(cube)).mean() for test in cubes]
    assert errors == sorted(errors, reverse=not row.larger_is_stronger)
    assert len({test.name for test in cubes}) == len(errors) > 3


@pytest.mark.parametrize("strength", [-1, np.nan, np.inf, "3", True, 10**6])
def test_a_bad_strength_is_refused(row, cube, strength):
    with pytest.raises(cqm.CqmError, match=row.strength.name):
        row.function(cube, **{row.strength.name: strength})


@without_codecs
def test_a_single_flat_pixel_is_no_trouble(row, cube):
    pixel = with_values(cube, np.full((cube.shape[0], 1, 1), 0.0))
    assert np.isfinite(np.asarray(distorted(row, pixel))).all()


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("name", [name for name in NO_CODECS if name != "lalphabeta"])
def test_no_read_is_much_larger_than_a_tile(name):
    source = Watched(np.random.default_rng(0).random((200, 24, 30), np.float32))
    result = distorted(DISTORTIONS[name], cqm.Cube(source, data_range=1))
    through_a_pass(result)
    result.source.read((slice(100, 101), slice(0, 24), slice(0, 30)))
    assert max(source.reads) <= 2 * tile_voxels()


def test_a_second_band_of_a_reconstruction_reads_that_band_alone(scene):
    source = Watched(np.asarray(scene))
    shown = to_dask(cqm.pca_compress(cqm.Cube(source), components=3).source, by_band=True)
    shown[3].compute()
    source.reads.clear()
    shown[4].compute()
    assert sum(source.reads) == scene.shape[1] * scene.shape[2]


@pytest.mark.parametrize("function", [cqm.add_noise, cqm.blur, cqm.quantize])
def test_a_call_that_asks_for_nothing_says_what_to_give(function, scene):
    with pytest.raises(cqm.CqmError, match="needs"):
        function(scene)


@pytest.mark.parametrize(("typed", "meant"), [("pca_compress", "pca"), ("blurr", "blur")])
def test_an_unknown_name_gets_a_hint(typed, meant):
    with pytest.raises(cqm.CqmError, match=f"Did you mean '{meant}'"):
        find_distortion(typed)
