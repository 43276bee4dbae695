"""The levels of large cubes, pictures and maps."""

import dask.config
import numpy as np
import pytest
from skimage.measure import block_reduce

import napari_cqm as cqm
from napari_cqm.cube import Cube
from napari_cqm.rendering import pyramids, tile_cache
from napari_cqm.rendering.pictures import palette_for
from napari_cqm.sources import Source, source_of

pytestmark = pytest.mark.usefixtures("small_pyramids")
VALUES = np.random.default_rng(0).random((7, 123, 45), np.float32)


class Counting(Source):
    def __init__(self, chunk_shape=(1, 1, 1)):
        super().__init__(VALUES.shape, VALUES.dtype, chunk_shape=chunk_shape)
        self.reads = []

    def _read(self, region):
        self.reads.append(VALUES[region].size)
        return VALUES[region]


def band_of(level, band):
    return level.read((slice(band, band + 1), *(slice(0, size) for size in level.shape[1:])))[0]


def cubes(kind, folder):
    cube = cqm.as_cube(VALUES, wavelengths=(400, 700), data_range=1)
    if kind.startswith("."):
        cqm.save_cube(cube, folder / f"scan{kind}")
        return cqm.open_cube(folder / f"scan{kind}")
    return cqm.blur(cube, sigma=1) if kind == "derived" else cube


@pytest.mark.parametrize("kind", ["array", "derived", ".bsq", ".bil", ".bip"])
def test_the_levels_of_a_cube_and_of_its_picture_keep_every_nth_pixel(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_cqm.sources.raw.WINDOW_BYTES", 2**16)
    cube = cubes(kind, tmp_path)
    values = np.asarray(cube)
    picture = 255 * np.moveaxis(cqm.to_srgb(cube).compute(), -1, 0)
    levels, colors = pyramids.cube_levels(cube), pyramids.color_levels(cube, palette_for(cube))
    assert [level.shape[1:] for level in levels] == [(123, 45), (62, 23), (31, 12), (16, 6)]
    for step, level, color in zip((1, 2, 4, 8), levels, colors, strict=True):
        part = slice(2, 5), slice(3, 14), slice(1, 6)
        np.testing.assert_allclose(level.read(part), values[:, ::step, ::step][part], atol=1e-6)
        np.testing.assert_allclose(level.read(), values[:, ::step, ::step], atol=1e-6)
        np.testing.assert_allclose(color.read(), picture[:, ::step, ::step], atol=0.51)


@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize(("low_is_bad", "worst"), [(True, np.nanmin), (False, np.nanmax)])
def test_a_reduced_map_keeps_the_worst_value_that_is_not_nan(low_is_bad, worst):
    values = np.where(VALUES[1:2] < 0.6, np.nan, VALUES[:1])
    values[:, :20, :20] = np.nan
    with dask.config.set({"napari_cqm.tile-size": "256 B"}):
        levels = pyramids.map_levels(source_of(values), low_is_bad=low_is_bad)
        for step, level in zip((1, 2, 4, 8), levels, strict=True):
            expected = block_reduce(values, (1, step, step), worst, cval=np.nan)
            np.testing.assert_array_equal(level.read(), expected)


@pytest.mark.parametrize("chunk_shape", [(1, 1, 1), (1, 123, 45)])
def test_one_pass_over_one_band_serves_its_small_levels(chunk_shape):
    source = Counting(chunk_shape)
    with dask.config.set({"napari_cqm.tile-size": "256 B"}):
        levels = pyramids.cube_levels(Cube(source))
        assert not source.reads
        for level in [levels[3], levels[2], levels[3]]:
            band_of(level, 4)
    assert sum(source.reads) == VALUES[4].size
    assert chunk_shape == (1, 1, 1) or len(source.reads) == 1


def test_a_band_that_takes_whole_spectra_is_read_in_small_pieces():
    source = Counting()
    cube = cqm.resample(cqm.as_cube(Cube(source), wavelengths=(400, 700)), [450, 550, 650])
    with dask.config.set({"napari_cqm.tile-size": "1 KiB"}):
        for level in pyramids.cube_levels(cube):
            band_of(level, 1)
    assert max(source.reads) <= 2 * 256


def test_the_cache_drops_what_was_shown_longest_ago(memory_limit):
    memory_limit(2 * VALUES[0].nbytes)
    source = Counting()
    cached = tile_cache.CachedSource(source)
    for band, bands_read in [(0, 1), (1, 2), (0, 2), (2, 3), (0, 3), (1, 4)]:
        np.testing.assert_array_equal(band_of(cached, band), VALUES[band])
        assert sum(source.reads) == bands_read * VALUES[0].size
        assert tile_cache.CACHE.nbytes <= 2 * VALUES[0].nbytes


def test_an_edited_array_shows_its_new_values():
    values = VALUES.copy()
    last = pyramids.cube_levels(cqm.as_cube(values))[-1]
    last.read()
    values[0, 8, 8] = 5
    assert last.read()[0, 1, 1] == 5
