"""napari's reader."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from PIL import Image

import napari_cqm as cqm
from napari_cqm.viewer.reader import get_reader
from tests.io.files import WAVELENGTHS, noise, ramp, with_warnings, write_envi


def test_a_cube_becomes_a_lazy_layer(viewer, tmp_path):
    header = write_envi(tmp_path)
    for path in (header, header.with_suffix(".img")):
        (layer,) = viewer.open(path, plugin="napari-cqm")
        np.testing.assert_array_equal(layer.data.compute(), ramp())
        assert cqm.as_cube(layer).wavelengths.tolist() == WAVELENGTHS


def test_every_real_cube_is_taken_and_the_rest_declined(data_folder, expected):
    assert [name for name in expected["cubes"] if not get_reader(str(data_folder / name))] == []
    others = [
        "cubes/matlab/SalinasA_gt.mat",
        "cubes/matlab/Spectra_224.mat",
        "cubes/stuffed_toys_ms/Thumbs.db",
        "cubes/envi",
        "envi_headers/NOT_ENVI_maxiv_stxm.hdr",
        "envi_headers/enmap_library_berlin.hdr",
        "reference/Munsell1269.dat",
        "reference/ex3_tmo_cmp_data.csv",
        "expected.json",
        "missing.hdr",
    ]
    assert [name for name in others if get_reader(str(data_folder / name))] == []


def test_declining_imports_nothing_slow(tmp_path):
    for name in ("a.csv", "b.dat"):
        (tmp_path / name).write_text("1,2\n")
    code = (
        "import sys; from napari_cqm.viewer.reader import get_reader\n"
        "assert not any(map(get_reader, ['a.csv', 'b.dat', '.', 'https://example.invalid/a.tif']))\n"
        "assert not {'numpy', 'dask', 'napari', 'qtpy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_a_damaged_cube_says_what_is_wrong(tmp_path):
    header = str(write_envi(tmp_path, lines="40"))
    with pytest.raises(cqm.CqmError, match="truncated"):
        get_reader(header)(header)


def test_band_images_as_a_folder_or_a_stack(viewer, tmp_path):
    values = noise((3, 8, 9))
    files = [tmp_path / f"band_{number}.png" for number in (2, 10, 11)]
    for file, band in zip(files, values, strict=True):
        Image.fromarray(band).save(file)
    for path, stack in [(tmp_path, False), (sorted(files), True)]:
        (layer,) = viewer.open(path, stack=stack, plugin="napari-cqm")
        np.testing.assert_array_equal(layer.data, values)


@pytest.mark.parametrize(("count", "opened"), [(2, ["a v0", "a v1"]), (5, ["a v0"])])
def test_several_candidates_open_and_point_to_the_settings(viewer, tmp_path, count, opened):
    scipy.io.savemat(tmp_path / "a.mat", {f"v{n}": noise((8, 9, 6)) for n in range(count)})
    layers, said = with_warnings(viewer.open, tmp_path / "a.mat", plugin="napari-cqm")
    assert [layer.name for layer in layers] == opened
    assert "v1" in said
    assert "Cube settings" in said
