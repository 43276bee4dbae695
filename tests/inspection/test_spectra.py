import dask.array as da
import numpy as np
import pytest
import spectral
from napari.layers import Image, Labels, Points, Shapes
from scipy import ndimage

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.inspection.overlay import Overlay
from napari_cqm.inspection.places import areas_of
from napari_cqm.inspection.spectra import is_slow_to_probe, read_spectrum, spectra_at
from napari_cqm.sources import raw
from napari_cqm.sources.regions import shape_of
from tests.cubes import counting_cube


@pytest.fixture
def values():
    return np.random.default_rng(0).integers(1, 4000, (12, 60, 70)).astype(np.uint16)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
def test_a_spectrum_takes_at_most_one_line_of_a_file(tmp_path, monkeypatch, values, interleave):
    header = tmp_path / "cube.hdr"
    spectral.envi.save_image(str(header), values.transpose(1, 2, 0), interleave=interleave)
    cube, sizes, fill = cqm.open_cube(header), [], raw._read_into
    monkeypatch.setattr(
        raw, "_read_into", lambda file, run: (sizes.append(run.nbytes), fill(file, run))
    )
    memmap = np.memmap
    monkeypatch.setattr(np, "memmap", lambda *a: (sizes.append(2 * np.prod(a[-1])), memmap(*a))[1])
    np.testing.assert_array_equal(read_spectrum(cube, 41, 7), values[:, 41, 7])
    assert sum(sizes) == 2 * 12 * (70 if interleave == "bil" else 1)


def test_a_derived_cube_reads_no_more_than_its_halo(values):
    cube = counting_cube(values, data_range=4095)
    for derived, most in (
        (cqm.pca_compress(cube, components=2), 1),
        (cqm.blur(cube, sigma=1), 121),
    ):
        whole = np.asarray(derived)
        cube.source.forget()
        np.testing.assert_allclose(read_spectrum(derived, 30, 31), whole[:, 30, 31], rtol=1e-5)
        assert cube.source.voxels <= 12 * most


def test_no_data_and_bad_bands_are_nan(values):
    values[3, 5, 6] = 0
    cube = replace_cube(cqm.as_cube(values, nodata=0), good_bands=np.arange(12) != 8)
    assert np.flatnonzero(np.isnan(read_spectrum(cube, 5, 6))).tolist() == [3, 8]


def test_regions_match_scipy_on_a_real_cube(cave, small_tiles):
    values = np.asarray(cave)[:, 300:380, 120:220]
    labels = np.zeros((80, 100), np.int64)
    labels[5:70, 3:90], labels[20:40, 30:99], labels[::7, ::9] = 2, -4, 2**40
    frame = spectra_at(cqm.as_cube(values, wavelengths=(400, 700)), labels)
    assert frame["wavelength"].tolist() == list(range(400, 701, 10))
    for label in (2, -4, 2**40):
        for name, function in (("mean", ndimage.mean), ("std", ndimage.standard_deviation)):
            expected = [function(band.astype(float), labels == label) for band in values]
            np.testing.assert_allclose(frame[f"region {label} {name}"], expected, rtol=1e-10)


def test_regions_stream_their_bounding_boxes_alone(values, small_tiles):
    cube, labels = counting_cube(values, nodata=7), np.zeros((60, 70), int)
    labels[2:42, 3:33], labels[55:58, 60:64] = 1, 2
    values[4, 55, 60:64] = values[5, 55:58] = 7
    frame = spectra_at(cube, labels)
    assert cube.source.voxels == 12 * (40 * 30 + 3 * 4)
    assert max(np.prod(shape_of(region)) for region in cube.source.regions) <= 4096
    assert frame["region 2 mean"][4] == pytest.approx(values[4, 56:58, 60:64].mean())
    assert np.isnan(frame["region 2 mean"][5])


def test_scattered_labels_share_one_pass(values):
    cube = counting_cube(values)
    frame = spectra_at(cube, np.arange(60 * 70).reshape(60, 70) % 9 + 1)
    assert frame.shape == (12, 18)
    assert cube.source.voxels == values.size


def test_overlapping_shapes_each_keep_all_their_pixels(values):
    boxes = [[(9.6, 9.6), (30.4, 30.4)], [(19.6, 19.6), (90, 90)], [(-20, -20), (-10, -10)]]
    frame = spectra_at(values, Shapes([np.array(box) for box in boxes], shape_type="rectangle"))
    assert list(frame) == ["region 1 mean", "region 1 std", "region 2 mean", "region 2 std"]
    np.testing.assert_allclose(frame["region 1 mean"], values[:, 10:31, 10:31].mean(axis=(1, 2)))
    np.testing.assert_allclose(frame["region 2 std"], values[:, 20:, 20:].std(axis=(1, 2)))


def test_layers_meet_in_the_world(values):
    image = Image(values, scale=(1, 2, 2), translate=(0, 100, 0))
    points = spectra_at(image, Points([(0, 0), (110, 6)]))
    assert points.to_dict("list") == {"point 2": values[:, 5, 3].tolist()}
    labels = Labels(np.ones((2, 3), int), scale=(2, 2), translate=(120, 8))
    mean = spectra_at(image, labels)["region 1 mean"]
    np.testing.assert_allclose(mean, values[:, 10:12, 4:7].mean(axis=(1, 2)))


def test_a_label_image_may_be_a_cube_of_one_band(values):
    frame = spectra_at(values, cqm.as_cube(np.eye(60, 70, dtype=np.uint8)))
    np.testing.assert_allclose(frame["region 1 mean"], values.diagonal(0, 1, 2).mean(axis=1))


def test_the_middle_of_a_ring_lies_on_it():
    ring = np.ones((9, 9), int)
    ring[1:-1, 1:-1] = 0
    assert ring[areas_of(ring, (9, 9))[1].middle] == 1


@pytest.mark.parametrize(
    ("places", "message"),
    [
        ([(60, 0)], "y 60, x 0 is outside array, which is 60 x 70"),
        ((-1, 3), "outside"),
        ((np.nan, 3), "outside"),
        (np.zeros((5, 5)), "must be .y, x. pairs"),
        ("middle", "must be .y, x. pairs"),
    ],
)
def test_bad_places_are_refused(values, places, message):
    with pytest.raises(cqm.CqmError, match=message):
        spectra_at(values, places)


def test_only_large_coarse_cubes_are_slow_to_probe(counted):
    def cube(shape, chunk_shape):
        cube = counted(np.broadcast_to(np.float32(0), shape))
        cube.source.chunk_shape = chunk_shape
        return cube

    assert is_slow_to_probe(cube((100, 2000, 2000), (1, 2000, 2000)))
    assert not is_slow_to_probe(cube((100, 2000, 2000), (100, 64, 64)))
    assert not is_slow_to_probe(cube((100, 200, 200), (1, 200, 200)))


def test_unpacking_is_not_offered_for_values_that_can_be_edited():
    assert not is_slow_to_probe(cqm.as_cube(da.zeros((100, 2000, 2000), chunks=(1, -1, -1))))


def test_an_overlay_brings_cubes_to_the_references_bands_and_range():
    def cube(bands, **facts):
        return cqm.as_cube(np.ones((bands, 4, 4)), **facts)

    reference = cube(4, wavelengths=[400, 500, 600, 700], data_range=100)
    overlay = Overlay([reference, cube(4), cube(2, wavelengths=[650, 450], data_range=1)])
    assert overlay.positions[1].tolist() == [400, 500, 600, 700]
    assert overlay.gains == [1, 1, 100]
    at_reference = overlay.at_reference_bands(2, np.array([8.0, 4.0]))
    np.testing.assert_array_equal(at_reference, [np.nan, 5, 7, np.nan])
    assert len(overlay.notes()) == 2
    unknown = Overlay([reference, cube(3)])
    assert unknown.axis_label == "Band"
    assert np.isnan(unknown.at_reference_bands(1, np.ones(3))).all()
