import pickle

import dask.array as da
import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.sources import ArraySource

OLD = np.arange(400.0, 701, 20)


def sloped(wavelengths):
    """Spectra that are straight lines, which interpolation must keep."""
    slopes = np.linspace(1, 2, 20).reshape(4, 5)
    return np.asarray(wavelengths, float)[:, None, None] / 1000 * slopes


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), np.argsort(OLD % 70)])
@pytest.mark.parametrize("lazy", [np.asarray, lambda values: da.from_array(values, (5, 3, 2))])
def test_it_agrees_with_scipy_in_any_band_order(order, lazy):
    values = np.random.default_rng(0).random((len(OLD), 4, 5))
    new = [700, 403.5, 555, 400, 640, 555]
    result = cqm.resample(cqm.as_cube(lazy(values[order]), wavelengths=OLD[order]), new)
    np.testing.assert_allclose(result, make_interp_spline(OLD, values, k=1)(new), atol=1e-14)
    assert result.wavelengths.tolist() == new


def test_two_cameras_can_be_compared_on_what_they_share():
    wide = np.arange(380.0, 800, 7)
    first = cqm.as_cube(sloped(wide), wavelengths=wide)
    second = cqm.as_cube(sloped(OLD), wavelengths=OLD, name="second")
    assert cqm.pae(second, cqm.resample(first, second)).score < 1e-14
    with pytest.warns(cqm.CqmWarning, match=r"second \(400-700 nm\).*16 of the 60.*bad bands"):
        stretched = cqm.resample(second, first)
    np.testing.assert_array_equal(stretched.good_bands, (wide >= 400) & (wide <= 702))
    assert np.isnan(np.asarray(stretched)[~stretched.good_bands]).all()
    # 702 nm is within a tenth of a band of the last one, and takes its value.
    assert np.nanmax(cqm.pae(first, stretched).per_band[wide < 700]) < 1e-14


def test_a_stretch_of_removed_bands_is_not_filled_in():
    old = np.delete(OLD, np.s_[4:11])
    with pytest.warns(cqm.CqmWarning, match=r"\(540 nm\)"):
        result = cqm.resample(cqm.as_cube(sloped(old), wavelengths=old), [465, 540, 615])
    assert result.good_bands.tolist() == [True, False, True]


@pytest.mark.parametrize("mark", [np.nan, np.inf, -9999])
def test_an_invalid_voxel_spoils_only_the_wavelengths_nearest_to_it(mark):
    values, new = sloped(OLD), np.arange(400.0, 701, 5)
    values[5, 1, 2] = mark
    result = cqm.resample(cqm.as_cube(values, wavelengths=OLD, nodata=-9999), new)
    wanted = sloped(new)
    wanted[abs(new - OLD[5]) < 10, 1, 2] = np.nan
    np.testing.assert_allclose(result, wanted, atol=1e-14)


def test_bad_bands_stay_bad_and_leak_nowhere():
    values, good = sloped(OLD), (OLD < 500) | (OLD > 540)
    values[~good] = 1e6
    cube = replace_cube(cqm.as_cube(values, wavelengths=OLD), good_bands=good)
    result = cqm.resample(cube, [470, 485, 495, 520, 555])
    assert result.good_bands.tolist() == [True, True, False, False, True]
    np.testing.assert_allclose(result, sloped([470, 480, np.nan, np.nan, 560]))


def test_bands_at_one_wavelength_are_averaged():
    values = np.reshape([[1, 1], [2, np.nan], [4, 4], [5, 5]], (4, 1, 2))
    result = cqm.resample(cqm.as_cube(values, wavelengths=[400, 500, 500, 600]), [450, 500])
    assert np.asarray(result)[:, 0].tolist() == [[2, 2.5], [3, 4]]


def test_integers_keep_their_units_and_range_and_lose_stale_lists():
    values = np.reshape([250, 10, 30], (3, 1, 1)).astype(np.uint8)
    cube = cqm.as_cube(values, wavelengths=(400, 600))
    result = cqm.resample(
        replace_cube(cube, metadata={"fwhm": [9, 9, 9], "sensor": "abc"}), [425, 550]
    )
    assert np.asarray(pickle.loads(pickle.dumps(result))).ravel().tolist() == [190, 20]
    assert cqm.psnr(result, result).parameters["data_range"] == 255
    assert set(result.metadata) == {"sensor", "history"}


def test_a_calibration_is_kept_if_all_bands_share_it_and_else_dropped_aloud():
    cube = cqm.as_cube(sloped([400, 500, 600]), wavelengths=(400, 600))
    shared = {"gains": [2, 2, 2], "header": {"solar irradiance": "1, 2, 3", "site": "a, b"}}
    metadata = cqm.resample(replace_cube(cube, metadata=shared), [450, 550]).metadata
    assert (metadata["gains"], metadata["header"]) == ([2, 2], {"site": "a, b"})
    with pytest.warns(cqm.CqmWarning, match="differ in gain"):
        result = cqm.resample(replace_cube(cube, metadata={"gains": [1, 2, 3]}), [450])
    assert "gains" not in result.metadata


def test_it_is_lazy_and_a_band_reads_only_its_neighbors():
    reads = []

    class Watched(ArraySource):
        def _read(self, region):
            reads.append(region[0])
            return super()._read(region)

    result = cqm.resample(cqm.Cube(Watched(sloped(OLD)), OLD), [410, 550, 690])
    assert not reads
    np.testing.assert_allclose(result.data[1], sloped([550])[0])
    assert reads == [slice(6, 10)]


@pytest.mark.parametrize(
    ("wavelengths", "message"),
    [
        ([0.45, 0.55], "no bands around any.*in nm"),
        ([], "list of wavelengths"),
        ([500, np.nan], "list of wavelengths"),
        (None, "list of wavelengths"),
        (np.ones((2, 2)), "list of wavelengths"),
        (np.ones((2, 2, 2)), "has no wavelengths"),
    ],
)
def test_unusable_wavelengths_are_refused(wavelengths, message):
    with pytest.raises(cqm.CqmError, match=message):
        cqm.resample(cqm.as_cube(sloped(OLD), wavelengths=OLD), wavelengths)


def test_a_cube_without_wavelengths_is_refused():
    with pytest.raises(cqm.CqmError, match="scan has no wavelengths"):
        cqm.resample(cqm.as_cube(sloped(OLD), name="scan"), [500])


def test_the_wavelengths_may_be_in_a_text_file(tmp_path):
    (tmp_path / "bands.csv").write_text("Band;Wavelength (um)\n1;0,45\n2;0,6\n")
    cube = cqm.as_cube(np.reshape([0.2, 0.4, 0.8], (3, 1, 1)), wavelengths=(400, 600))
    np.testing.assert_allclose(np.ravel(cqm.resample(cube, tmp_path / "bands.csv")), [0.3, 0.8])


FINE = np.arange(400.0, 701)


def spectra(values, wavelengths=FINE, **facts):
    cube = cqm.as_cube(np.reshape(values, (len(wavelengths), 1, -1)), band_axis=0)
    return replace_cube(cube, wavelengths=wavelengths, **facts)


def integrated(values, old, old_widths, center, width):
    """The midpoint rule on a Gaussian cut at its half maximum, over flat old bands."""
    grid = center + width * (np.arange(200_000) + 0.5 - 100_000) / 200_000
    response = 0.5 ** (2 * (grid - center) / width) ** 2
    weights = [
        response[np.abs(grid - at) < size / 2].sum()
        for at, size in zip(old, old_widths, strict=True)
    ]
    return np.average(values, weights=weights)


@pytest.mark.parametrize("declared", [False, True])
def test_widths_give_the_integral_in_any_band_order(declared):
    random = np.random.default_rng(0)
    old = random.permutation(np.arange(500.0, 600, 2))
    widths = random.uniform(1, 12, len(old)) if declared else np.full(len(old), 2)
    values = random.random(len(old))
    cube = spectra(values, old, metadata={"fwhm": widths.tolist()} if declared else {})
    centers, fwhm = [571.3, 500, 540, 598], [25, 10, 13.7, 14]
    wanted = [integrated(values, old, widths, *band) for band in zip(centers, fwhm, strict=True)]
    result = cqm.resample(cube, centers, fwhm=fwhm)
    np.testing.assert_allclose(np.ravel(result), wanted, rtol=1e-4)
    assert result.metadata["fwhm"] == result.metadata["history"][-1]["fwhm"] == fwhm


def test_a_narrow_line_survives_a_coarser_sensor():
    cube, coarse = spectra((FINE == 553) * 1.0), np.arange(400, 701, 10)
    assert not np.any(cqm.resample(cube, coarse))
    assert coarse[np.ravel(cqm.resample(cube, coarse, fwhm=10)) > 0.09].tolist() == [550]


def test_invalid_voxels_and_bad_bands_enter_no_average():
    values = np.full((len(FINE), 3), 7.0)
    values[(FINE > 547) & (FINE < 551), 1] = values[(FINE > 545) & (FINE < 553), 2] = np.nan
    good = (FINE != 500) & (np.abs(FINE - 600) > 3)
    values[~good] = 1e9
    result = cqm.resample(spectra(values, good_bands=good), [500, 550, 600], fwhm=10)
    np.testing.assert_allclose(np.squeeze(result), [[7, 7, 7], [7, 7, np.nan], [np.nan] * 3])
    assert result.good_bands.tolist() == [True, True, False]


def test_bands_beside_a_gap_keep_their_width_and_uncovered_ones_are_bad():
    old = FINE[(FINE <= 500) | (FINE >= 650)]
    with pytest.warns(cqm.CqmWarning, match=r"2 of the 3 wavelengths asked for \(560, 703 nm"):
        result = cqm.resample(spectra(old, old), [480, 560, 703], fwhm=10)
    np.testing.assert_allclose(np.ravel(result), [480, np.nan, np.nan])
    assert result.good_bands.tolist() == [True, False, False]


def test_a_band_between_narrow_filters_is_bad_and_repeated_bands_count_once():
    filters = spectra([1.0, 3, 6], [500, 500, 520], metadata={"fwhm": [4, 4, 4]})
    with pytest.warns(cqm.CqmWarning, match="1 of the 2 wavelengths"):
        result = cqm.resample(filters, [510, 510], fwhm=[16, 30])
    np.testing.assert_allclose(np.ravel(result), [np.nan, 4])


def test_bands_cannot_be_made_narrower_than_they_were():
    cube = spectra(OLD, OLD, metadata={"fwhm": [20] * len(OLD)})
    with pytest.warns(cqm.CqmWarning, match="1 of the new bands are narrower"):
        assert cqm.resample(cube, [500, 600], fwhm=[5, 40]).metadata["fwhm"] == [20, 40]


@pytest.mark.parametrize("suffix", [".hdr", ".tif", ".zarr"])
def test_widths_are_saved_and_a_file_can_give_them(suffix, tmp_path):
    cube, path = spectra(np.sin(FINE) + 2), tmp_path / f"sensor{suffix}"
    sensor = cqm.resample(cube, [450, 550], fwhm=[12.5, 30])
    cqm.save_cube(sensor, path)
    assert cqm.open_cube(path).metadata["fwhm"] == [12.5, 30]
    again = pickle.loads(pickle.dumps(cqm.resample(cube, path, fwhm=path)))
    np.testing.assert_array_equal(again, sensor)


@pytest.mark.parametrize("fwhm", [0, -1, np.nan, True, [5, 5, 5], [], spectra(FINE)])
def test_unusable_widths_are_refused(fwhm):
    with pytest.raises(cqm.CqmError, match="fwhm"):
        cqm.resample(spectra(FINE), [450, 550], fwhm=fwhm)


@pytest.mark.parametrize("opened", [str, cqm.open_cube])
def test_the_file_that_gave_the_wavelengths_is_not_replaced(tmp_path, opened):
    cube = cqm.as_cube(np.ones((5, 6, 6)), wavelengths=(400, 700))
    cqm.save_cube(cube[::2], file := tmp_path / "other.hdr")
    with pytest.raises(cqm.CqmError, match="is an input"):
        cqm.save_cube(cqm.resample(cube, opened(file)), file, overwrite=True)
