import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from sklearn.decomposition import PCA

import napari_cqm as cqm
from napari_cqm.sources.cache import CACHE


def by_scikit_learn(values, components):
    spectra = np.asarray(values, float).reshape(len(values), -1).T
    model = PCA(components, svd_solver="full").fit(spectra)
    return model.inverse_transform(model.transform(spectra)).T.reshape(values.shape), model


def of_rank_three(shape=(20, 30, 40)):
    rng = np.random.default_rng(1)
    return 1 + np.tensordot(rng.random((shape[0], 3)), rng.random((3, *shape[1:])), 1)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("components", [1, 2, 6, 31])
def test_agrees_with_scikit_learn(scene, components):
    theirs, model = by_scikit_learn(np.asarray(scene), components)
    ours = cqm.pca_compress(scene, components=components)
    np.testing.assert_allclose(ours, theirs, atol=5e-3)
    kept = model.explained_variance_ratio_.sum()
    assert ours.metadata["explained_variance"] == pytest.approx(kept)


@pytest.mark.parametrize("components", [2, 6])
def test_reproduces_the_reference_scores_of_the_cave_scene(cave, expected, components):
    known = expected["scores"][f"pca_{components}"]
    test = cqm.pca_compress(cave, components=components)
    found = cqm.compare(cave, test, ["ssim3d", "ssim", "sidm", "bdmm"], maps=False)
    assert found["ssim3d"].score == pytest.approx(known["ssim3d"], abs=1e-5)
    assert found["ssim"].score == pytest.approx(known["ssim_bandwise"], abs=1e-5)
    assert found["sidm"].score == pytest.approx(known["sidm_rbf"], abs=1e-5)
    assert found["bdmm"].score == pytest.approx(known["bdmm"], rel=1e-3)


@pytest.mark.usefixtures("small_tiles")
def test_a_large_offset_costs_no_precision(scene):
    values = np.asarray(scene, float)
    shifted = np.asarray(cqm.pca_compress(values + 1e11, components=6)) - 1e11
    np.testing.assert_allclose(shifted, by_scikit_learn(values, 6)[0], atol=0.01)


def test_more_bands_than_pixels():
    values = np.random.default_rng(0).random((240, 3, 3))
    ours = cqm.pca_compress(cqm.as_cube(values, band_axis=0), components=4)
    np.testing.assert_allclose(ours, by_scikit_learn(values, 4)[0], atol=1e-10)


def test_the_compression_ratio_counts_scores_vectors_and_mean(scene):
    compressed = cqm.pca_compress(scene, components=2)
    pixels = 47 * 53
    assert compressed.metadata["compression_ratio"] == pixels * 31 / (2 * pixels + 2 * 31 + 31)
    assert "compression_ratio" not in cqm.add_noise(compressed, sigma=0.1).metadata


@pytest.mark.usefixtures("small_tiles")
def test_empty_bands_and_pixels_are_as_if_absent(scene):
    values = np.asarray(scene, float)
    values[[0, 12]] = values[:, 30:] = np.nan
    live = np.delete(np.arange(31), [0, 12])
    ours = cqm.pca_compress(values, components=3)
    theirs = by_scikit_learn(values[live, :30], 3)[0]
    np.testing.assert_allclose(np.asarray(ours)[live, :30], theirs, atol=1e-6)
    np.testing.assert_allclose(ours.data[13, :30], theirs[11], atol=1e-6)


@pytest.mark.parametrize(("share", "tolerance"), [(0.02, 1e-7), (0.2, 0.003)])
def test_a_gap_does_not_drag_the_rest_of_its_spectrum(share, tolerance):
    values = of_rank_three()
    values[np.random.default_rng(2).random(values.shape) < share] = np.nan
    np.testing.assert_allclose(cqm.pca_compress(values, components=3), values, atol=tolerance)


@pytest.mark.parametrize("gaps", ["scattered", "most of three bands"])
def test_a_scene_full_of_gaps_is_compressed_as_well_as_without_them(scene, gaps):
    values = np.asarray(scene, float)
    whole = by_scikit_learn(values, 6)[0]
    if gaps == "scattered":
        values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    else:
        values[10:13, :35] = np.nan
    ours = np.asarray(cqm.pca_compress(values, components=6))
    assert np.nanstd(ours - values) < 1.02 * np.nanstd(whole - values)


def test_a_pixel_with_fewer_valid_bands_than_components_keeps_them():
    values = of_rank_three()
    values[2:, 0, 0] = np.nan
    np.testing.assert_allclose(cqm.pca_compress(values, components=3), values, atol=1e-4)


@pytest.fixture(params=["NumPy", "dask", "memory map", "HDF5", "Zarr", "Zarr folder"])
def editable(request, tmp_path):
    """Values in a store that can be written to, and a cube that was made from it."""
    values = of_rank_three()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if request.param == "memory map":
            np.save(tmp_path / "a.npy", values)
            values = np.load(tmp_path / "a.npy", "r+")
        elif request.param == "HDF5":
            values = file.create_dataset("cube", data=values, chunks=True)
        elif request.param.startswith("Zarr"):
            values = zarr.create_array(tmp_path / "a.zarr", data=values)
        given = tmp_path / "a.zarr" if request.param == "Zarr folder" else values
        if request.param == "dask":
            given = da.from_delayed(dask.delayed(lambda: values)(), values.shape, values.dtype)
        yield values, cqm.as_cube(given, band_axis=0)


def test_values_that_were_edited_get_new_components(editable):
    values, cube = editable
    cqm.pca_compress(cube, components=3)
    values[:] = values[:][::-1] * 2
    np.testing.assert_allclose(cqm.pca_compress(cube, components=3), values[:])


def test_a_viewed_band_follows_an_edit_as_whole_spectra_do(editable):
    values, cube = editable
    compressed = cqm.pca_compress(cube, components=3)
    band = slice(1, 2), *(slice(0, size) for size in cube.shape[1:])
    compressed.source.read(band)
    values[:] = values[:][:, ::-1].copy()
    np.testing.assert_allclose(compressed.source.read(band), values[1:2])


def test_remembered_scores_stay_within_their_budget(scene, memory_limit):
    one_cube = 2 * 47 * 53 * 4
    memory_limit(2 * one_cube)
    cubes = [cqm.pca_compress(scene, components=2) for _ in range(4)]
    for cube in cubes:
        cube.data[0].compute()
    assert CACHE.nbytes == 2 * one_cube


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "no valid voxel"), (-1.7e308, "nodata")])
def test_unusable_values_are_explained(value, cause):
    with pytest.raises(cqm.CqmError, match=cause):
        cqm.pca_compress(np.full((3, 4, 4), value), components=1)


def test_later_steps_drop_the_compression_figures():
    compressed = cqm.pca_compress(cqm.sample_cube(), 2)
    assert "compression_ratio" in compressed.metadata
    for later in cqm.adjust_appearance(compressed, beta=1.2), cqm.resample(compressed, [450, 550]):
        assert not {"compression_ratio", "explained_variance"} & later.metadata.keys()
