import numpy as np
import pytest
from spectral.io import envi

import napari_cqm as cqm
from napari_cqm.color.cie import colour_science
from napari_cqm.io.samples import SAMPLE_NAMES, sample_path


@pytest.mark.parametrize("name", SAMPLE_NAMES)
def test_a_sample_is_plain_envi_and_says_that_it_is_synthetic(name):
    cube, theirs = cqm.sample_cube(name), envi.open(sample_path(name))
    assert (cube.name, cube.data_range) == (name, 10000)
    np.testing.assert_array_equal(cube.wavelengths, np.arange(400, 701, 10))
    np.testing.assert_array_equal(cube, theirs.open_memmap(interleave="bsq"))
    assert theirs.metadata["description"].startswith("Synthetic")
    theirs.fid.close()


def test_the_folder_stays_under_10_mb():
    files = sample_path("still_life").parent.rglob("*")
    assert sum(file.stat().st_size for file in files if file.suffix != ".pyc") < 10_000_000


def test_the_compressed_still_life_is_the_still_life_compressed():
    compressed = cqm.pca_compress(cqm.sample_cube(), components=2)
    np.testing.assert_allclose(cqm.sample_cube("still_life_pca2"), compressed, atol=0.501)


def test_every_disk_matches_its_patch_under_d65_and_parts_from_it_under_a():
    chart = np.asarray(cqm.sample_cube("metamer_chart")) / 10000
    disks, patches = chart[:, 20::35, 20::35], chart[:, 20::35, 8:140:35]
    assert disks.shape == patches.shape == (31, 3, 4)
    assert 0 < chart.min() < chart.max() < 1
    assert color_differences(disks, patches, "D65").max() < 0.2
    assert color_differences(disks, patches, "A").min() > 4


def color_differences(one, other, illuminant):
    """CIEDE2000, by colour-science's own integration."""
    colour = colour_science()
    fine = np.arange(380, 781, 5)
    observer = colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"][fine]
    response = observer * colour.SDS_ILLUMINANTS[illuminant][fine][:, None]
    response /= response[:, 1].sum()
    white = colour.XYZ_to_xy(response.sum(axis=0))

    def lab(spectra):
        resampled = [np.interp(fine, range(400, 701, 10), s) for s in spectra.reshape(31, -1).T]
        return colour.XYZ_to_Lab(resampled @ response, white)

    return colour.delta_E(lab(one), lab(other), method="CIE 2000")


def test_an_unknown_name_lists_the_samples():
    with pytest.raises(cqm.CqmError, match="still_life, still_life_pca2, metamer_chart"):
        cqm.sample_cube("../still_life")
