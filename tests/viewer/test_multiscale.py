"""Large cubes, pictures and maps as multiscale layers."""

from dataclasses import replace

import numpy as np
import pytest
from imageio.v3 import imread
from napari.components import ViewerModel
from qtpy.QtWidgets import QApplication
from scipy.ndimage import label

import napari_cqm as cqm
from napari_cqm.io.masks import checked_mask
from napari_cqm.sources import DerivedSource, source_of
from napari_cqm.viewer import map_pictures
from napari_cqm.viewer.layer_data import color_data, cube_data, map_data
from napari_cqm.viewer.layers import blank_labels, cube_of, put_layer, replace_content
from napari_cqm.viewer.workspace import workspace_of
from tests.cubes import noisy_pair

pytestmark = pytest.mark.napari_controls


@pytest.fixture
def pair(small_pyramids):
    return [
        cqm.as_cube(values, wavelengths=(400, 700), data_range=1, name=name)
        for values, name in zip(noisy_pair((12, 130, 50)), "ab", strict=True)
    ]


def drawn(viewer):
    """The canvas, once napari has picked its levels."""
    for _ in range(2):
        picture = viewer.screenshot(flash=False)
        QApplication.processEvents()
    return picture


def test_large_cubes_are_multiscale_and_measured_whole(viewer, pair):
    layers = cqm.show(pair, viewer)
    assert [cube_of(layer) for layer in layers] == pair
    assert [layer.multiscale for layer in layers] == [True, True]
    assert not cqm.show(pair[0][:, :30], viewer)[0].multiscale
    shapes = viewer.add_shapes([[[9.5, 4.5], [9.5, 20.5], [99.5, 20.5], [99.5, 4.5]]])
    mask = np.zeros((130, 50), bool)
    mask[10:100, 5:21] = True
    assert cqm.psnr(*layers, mask=shapes).score == cqm.psnr(*pair, mask=mask).score
    assert cqm.as_cube(layers[0].data).source is pair[0].source


def test_coarse_paint_marks_the_pixels_under_it(viewer, pair, monkeypatch):
    monkeypatch.setattr("napari_cqm.viewer.layers._PAINTED_SIDE", 33)
    (layer,) = cqm.show(pair[0], viewer)
    layer.scale, layer.translate, layer.rotate = (1, 2, 3), (0, 5, -7), 30
    paint = blank_labels(layer, "paint")
    paint.data[3:5, 2] = paint.data[-1, -1] = 1
    expected = np.kron(paint.data, np.ones((4, 4), bool))[:130, :50]
    np.testing.assert_array_equal(checked_mask(paint, (130, 50), layer), expected)


@pytest.mark.parametrize("low_is_bad", [False, True])
def test_a_bad_pixel_stands_out_from_the_noise_of_a_small_level(low_is_bad):
    pair = noisy_pair((3, 20, 20))
    errors = np.random.default_rng(0).random((9000, 100), np.float32)
    errors[700, 70], errors[:99] = 5, np.nan
    sign, result = (-1, cqm.ssim3d(*pair)) if low_is_bad else (1, cqm.sam(*pair))
    content = map_data(replace(result, map=sign * errors))
    limits = sorted(sign * limit for limit in content.options["contrast_limits"])
    assert limits == pytest.approx([0, 2], abs=0.01)
    for level in (np.nan, 0):
        content = map_data(replace(result, map=np.full_like(errors, level)))
        assert np.diff(content.options["contrast_limits"]) == 1


def test_one_band_and_rgb_are_measured_whole(viewer, pair):
    for cube in (pair[0][3], cqm.as_cube(pair[0][:3], rgb=True)):
        (layer,) = cqm.show(cube, viewer)
        assert (layer.multiscale, layer.ndim, cube_of(layer).source) == (True, 2, cube.source)
    picture = put_layer(viewer, color_data(pair[0], "a"))
    expected = 255 * np.moveaxis(cqm.to_srgb(pair[0]).compute(), -1, 0)
    np.testing.assert_allclose(cube_of(picture), expected, atol=0.51)


def test_the_multiscale_layers_of_others_are_measured_whole(viewer, pair):
    values, mask = np.asarray(pair[1]), np.asarray(pair[0])[0] > 0.5
    image = viewer.add_image([values, values[:, ::2, ::2]])
    labels = viewer.add_labels([mask.astype(np.uint8), mask[::2, ::2].astype(np.uint8)])
    expected = cqm.psnr(*pair, mask=mask).score
    assert cqm.psnr(pair[0], image, mask=labels).score == expected
    assert cqm.psnr(pair[0], image.data, mask=labels.data).score == expected


@pytest.mark.parametrize(
    "key", [3, (-1, 5), (2, 3, 4), np.s_[::-3, 5:40:7], np.s_[..., 4], np.s_[[1, 5], :0], None]
)
def test_a_level_is_indexed_as_an_array_is(pair, key):
    level, values = cube_data(pair[0]).data[1], np.asarray(pair[0])[:, ::2, ::2]
    np.testing.assert_array_equal(np.asarray(level[key]), values[key], strict=True)


def test_a_large_map_from_the_console_is_picked(viewer, pair):
    workspace, result = workspace_of(viewer), cqm.mae(*pair)
    cqm.show([*pair, result], viewer)
    assert workspace.picked.result is result


def test_layers_are_saved_whole(viewer, pair, tmp_path):
    result = cqm.ssim3d(*pair)
    layers = [*cqm.show([pair[0], result], viewer, volumes=True)]
    for layer, values in zip(layers, (pair[0], result.map[None], result.volume), strict=True):
        assert layer.multiscale
        (path,) = layer.save(str(tmp_path / f"{id(layer)}.hdr"), plugin="napari-cqm")
        np.testing.assert_allclose(cqm.open_cube(path), values, atol=1e-6)


def test_a_picture_is_saved_whole_by_any_writer(viewer, pair, tmp_path):
    layer = put_layer(viewer, color_data(pair[0], "a"))
    for name, plugin in (("a.png", "napari"), ("a.tif", "napari"), ("b.tif", "napari-cqm")):
        layer.save(str(tmp_path / name), plugin=plugin)
        np.testing.assert_array_equal(imread(tmp_path / name), layer.data[0])


def test_every_bad_pixel_is_on_the_screen_at_any_zoom(viewer, tmp_path, monkeypatch):
    reference = np.full((1, 9001, 301), 0.5, np.float32)
    test = reference.copy()
    test[0, 4400:4600:41, 150] = test[0, [0, -1], [0, -1]] = 1
    (layer,) = cqm.show(cqm.compare(reference, test, "mae", data_range=1), viewer)
    layer.colorbar.visible = False
    layer._overlays["napari_cqm_colorbar_title"].visible = False
    drawn(viewer)
    assert label(drawn(viewer)[..., 0] > 200)[1] >= 3
    for zoom in (0.13, 0.26, 0.35, 0.55, 0.8, 1.5):
        viewer.scene.camera.zoom = zoom
        assert label(drawn(viewer)[..., 0] > 200)[1] == 5
    assert layer.data_level == 0

    map_pictures.save_map_picture(layer, tmp_path / "map.png")
    picture = imread(tmp_path / "map.png")[..., :3]
    brightest = np.round(255 * layer.colormap.colors[-1, :3])
    # The color bar has the last.
    assert label((picture == brightest).all(axis=-1))[1] == 7 + 1


def test_a_step_through_the_bands_computes_what_is_on_screen(viewer):
    asked = []

    def noting(wanted, given, values):
        asked.append((wanted[0].start, values.size))
        return values

    values = np.broadcast_to(np.arange(9, dtype=np.float32)[:, None, None], (9, 9000, 300))
    (layer,) = cqm.show(cqm.Cube(DerivedSource(noting, [source_of(values)], np.float32)), viewer)
    viewer.scene.camera.zoom = 4
    drawn(viewer)
    asked.clear()
    viewer.dims.set_current_step(0, 7)
    assert {band for band, _ in asked} == {7}
    assert sum(size for _, size in asked) <= 512 * 300
    viewer.scene.camera.zoom = 0.01
    drawn(viewer)
    assert layer.get_value((7, 100, 100)) == (len(layer.data) - 1, 7)


@pytest.mark.slow
def test_new_content_keeps_the_view_or_takes_a_new_layer(viewer, pair):
    first, second = cqm.compare(*pair, ["mae", "sam"]).values()
    layer = put_layer(viewer, map_data(first), slot="map")
    viewer.scene.camera.zoom, viewer.scene.camera.center = 200, (0, 120, 40)
    drawn(viewer)
    assert put_layer(viewer, map_data(second), slot="map") is layer
    assert layer.get_value((120, 40)) == (0, second.map[120, 40])
    (layer,) = cqm.show(pair[0], viewer)
    for cube in (pair[1], pair[0][:, :30], pair[0][:, :100]):
        layer = replace_content(viewer, layer, cube_data(cube))
        drawn(viewer)
        assert cube_of(layer).source is cube.source


@pytest.mark.parametrize("rows", [30, 130])
def test_a_band_of_a_volume_follows_edits_to_the_arrays(viewer, small_pyramids, rows):
    reference, test = noisy_pair((12, rows, 50))
    _, volume = cqm.show(cqm.ssim3d(reference, test), viewer, volumes=True)
    assert volume.multiscale == (rows == 130)
    volume.visible = True
    drawn(viewer)

    def value_at_band_3():
        for band in (4, 3):
            viewer.dims.set_current_step(0, band)
        return np.min(volume._slice.image.raw)

    assert value_at_band_3() < 0.999
    test[:] = reference
    assert value_at_band_3() == pytest.approx(1)


def test_the_data_of_a_large_map_acts_as_its_array():
    values = np.random.default_rng(0).uniform(0, 2, (1500, 1500)).astype(np.float32)
    result = replace(cqm.mae(*noisy_pair((3, 20, 20))), map=values.copy())
    (layer,) = cqm.show(result, ViewerModel())
    assert layer.multiscale
    assert layer.data[0].shape == (1500, 1500)
    for use in (
        lambda data: data.max(),
        lambda data: data.mean(axis=0),
        lambda data: data[10, 10],
        lambda data: data[:20],
        lambda data: data[data > 1],
        lambda data: data == data,
        lambda data: 2 * data + 1,
        lambda data: values - data,
        lambda data: (-data).T.astype(float),
        np.isfinite,
        np.nanmedian,
    ):
        np.testing.assert_array_equal(use(layer.data), use(values), strict=True)
    layer.data[3, 4] = 7
    assert result.map[3, 4] == 7
    layer.data = values > 1
    np.testing.assert_array_equal(layer.data, values > 1)
