"""Nothing that was learned of a cube outlives its values."""

import numpy as np
import pytest
import zarr

import napari_cqm as cqm
from napari_cqm.appearance.curves import Setting
from napari_cqm.appearance.model import AppearanceModel

SETTING = Setting(0.8, 1.4, 9)


def scene(seed, scale):
    return np.random.default_rng(seed).gamma(4, scale, (31, 24, 28))


@pytest.fixture(params=["array", "memory map", "zarr"])
def editable(request, tmp_path):
    values = scene(0, 100)
    if request.param == "zarr":
        return zarr.create_array(tmp_path / "scene.zarr", data=values, chunks=(1, 24, 28))
    if request.param == "memory map":
        np.save(tmp_path / "scene.npy", values)
        return np.load(tmp_path / "scene.npy", mmap_mode="r+")
    return values


def test_a_reused_model_follows_an_edit(editable):
    model = AppearanceModel(cqm.as_cube(editable))
    model.adjust(SETTING)
    editable[:] = edited = scene(1, 7)
    expected = cqm.adjust_appearance(edited, **SETTING._asdict())
    np.testing.assert_allclose(model.with_name("again").adjust(SETTING), expected)


def test_a_reused_model_of_unchanging_values_reads_nothing(counted):
    cube = counted(scene(0, 100))
    model = AppearanceModel(cube)
    model.adjust(SETTING)
    cube.source.forget()
    assert model.with_name("again").adjust(SETTING).name.startswith("again")
    assert not cube.source.reads.any()


def test_statistics_pictures_and_attributes_follow_an_edit(editable):
    def figures(cube):
        return [
            cqm.band_statistics(cube).std,
            np.asarray(cqm.adjust_appearance(cube, beta=2, clip=True)),
            cqm.to_srgb(cube).compute(),
            cqm.to_false_color(cube),
            cqm.colorfulness(cube).score,
            cqm.noisiness(cube).score,
            cqm.spectra_at(cube, [(3, 4)]),
            cqm.spectra_at(cube, np.eye(24, 28, dtype=int)),
        ]

    cube = cqm.as_cube(editable, wavelengths=(400, 700))
    figures(cube)
    editable[:] = edited = scene(1, 7)
    expected = figures(cqm.as_cube(edited, wavelengths=(400, 700)))
    for ours, fresh in zip(figures(cube), expected, strict=True):
        np.testing.assert_allclose(ours, fresh)
