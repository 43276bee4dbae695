import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.appearance import preview
from napari_cqm.appearance.curves import Setting
from napari_cqm.appearance.model import AppearanceModel
from napari_cqm.appearance.preview import Previewer
from napari_cqm.rendering.pictures import render


@pytest.mark.parametrize("kmax", [None, 30])
@pytest.mark.parametrize("by_region", [False, True])
def test_a_reduced_preview_is_part_of_the_exact_result(toys, monkeypatch, kmax, by_region):
    monkeypatch.setattr(preview, "_PICTURE_PIXELS", 50 * 50)
    regions = np.indices(toys.shape[1:])[0] // 50 if by_region else None
    shown = Previewer(AppearanceModel(toys, regions)).preview(Setting(0.9, 1.6, kmax))
    exact = cqm.adjust_appearance(toys, alpha=0.9, beta=1.6, kmax=kmax, regions=regions)
    np.testing.assert_allclose(shown.picture, cqm.to_srgb(exact)[::3, ::3], atol=1e-4)
    figures, values = cqm.band_statistics(exact), np.asarray(exact)
    np.testing.assert_allclose([shown.std, shown.kurtosis], [figures.std, figures.kurtosis], 1e-5)
    shares = [(values < 0).mean(), (values > 65535).mean()]
    np.testing.assert_allclose([shown.below, shown.above], shares, atol=1e-4)
    assert min(shares) > 1e-3


@pytest.mark.parametrize("kmax", [None, 12])
@pytest.mark.parametrize("by_region", [False, True])
def test_a_masked_preview_is_part_of_the_exact_result(toys, monkeypatch, kmax, by_region):
    monkeypatch.setattr(preview, "_PICTURE_PIXELS", 50 * 50)
    y, x = np.indices(toys.shape[1:])
    areas = {"mask": np.hypot(y - 70, x - 60) < 40, "regions": y // 64 if by_region else None}
    previewer = Previewer(AppearanceModel(toys, **areas))
    shown = previewer.preview(Setting(0.9, 1.6, kmax), clip=True)
    setting = {"alpha": 0.9, "beta": 1.6, "kmax": kmax, **areas}
    exact = cqm.adjust_appearance(toys, clip=True, **setting)
    np.testing.assert_allclose(shown.picture, cqm.to_srgb(exact)[::3, ::3], atol=1e-4)
    outside = ~areas["mask"][::3, ::3]
    np.testing.assert_array_equal(shown.picture[outside], previewer.original[outside])
    inside = np.asarray(cqm.adjust_appearance(toys, **setting), float)[:, areas["mask"]]
    np.testing.assert_allclose(shown.std, inside.std(axis=1), 1e-5)
    assert shown.below == pytest.approx((inside < 0).mean(), abs=1e-4)


def test_previews_read_nothing(toys, counted):
    cube = counted(np.asarray(toys), wavelengths=(400, 700), data_range=65535)
    previewer = Previewer(AppearanceModel(cube))
    previewer.model.histograms()
    cube.source.forget()
    shown = previewer.preview(Setting(1, 1.6, 30), clip=True)
    assert not cube.source.reads.any()
    exact = cqm.adjust_appearance(toys, beta=1.6, kmax=30, clip=True)
    np.testing.assert_allclose(shown.picture, cqm.to_srgb(exact), atol=1e-4)


def test_empty_pixels_stay_empty(toys):
    values = np.array(toys, "f4")
    values[:, :9] = np.nan
    cube = cqm.as_cube(values, wavelengths=toys.wavelengths)
    picture = Previewer(AppearanceModel(cube)).preview(Setting(kmax=20)).picture
    assert np.isnan(picture[:9]).all()
    assert not np.isnan(picture[9:]).any()


def test_false_color_keeps_the_originals_stretch(salinas):
    previewer = Previewer(AppearanceModel(salinas))
    shown = previewer.preview(Setting(0.5))
    np.testing.assert_allclose(shown.picture, render(previewer.model.adjust(Setting(0.5)))[0])
    assert shown.picture.std() < 0.7 * previewer.original.std()


def test_values_that_were_out_of_range_are_not_counted_as_pushed(salinas):
    assert np.asarray(salinas).min() < 0
    shown = Previewer(AppearanceModel(salinas)).preview(Setting())
    assert shown.below == shown.above == 0
