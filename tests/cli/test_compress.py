import numpy as np
import pytest

import napari_cqm as cqm


def test_a_limit_is_kept_in_the_saved_store(run, save):
    path = save("a.hdr")
    printed = run("compress a.hdr small.zarr --keep delta_e=1 -o illuminant=A").stdout
    small = cqm.open_cube("small.zarr")
    assert 0.9 < (score := cqm.delta_e(path, small, illuminant="A").score) <= 1
    assert f"small.zarr: {small.metadata['bytes']:,} bytes" in printed
    assert f"delta_e {score:.5g}" in printed


def test_a_folder_goes_on_past_a_bad_file(run, save, tmp_path):
    paths = save("in/a.hdr"), save("in/c.tif", 0.1)
    (tmp_path / "in" / "b.npy").write_bytes(b"no cube")
    assert "b.npy" in run("compress in out --codec lerc", status=1).stderr
    for path in paths:
        np.testing.assert_array_equal(cqm.open_cube(f"out/{path.stem}.zarr"), cqm.open_cube(path))


@pytest.mark.parametrize("places", ["in in", "in/a.zarr in/a.zarr", "in/a.zarr in"])
def test_the_input_is_never_replaced(run, save, places):
    before = np.asarray(cqm.open_cube(save("in/a.zarr")))
    assert "is an input" in run(f"compress {places} --rate 2 --overwrite", status=1).stderr
    np.testing.assert_array_equal(cqm.open_cube("in/a.zarr"), before)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("in/a.hdr b.zarr --keep delta_e", 2, "as in delta_e=1"),
        ("in/a.hdr b.zarr --keep psnr=40 --rate 1", 2, "only one of"),
        ("in/a.hdr b.zarr --codec zip", 2, "klt_jpeg2000, jpeg2000"),
        ("in/a.hdr b.tif --rate 1", 1, "must end in .zarr"),
        ("in/a.hdr b.zarr", 1, "jpegxl and lerc can"),
        ("in out --rate 1", 1, "2 cubes named a"),
    ],
)
def test_mistakes(run, save, line, status, message):
    save("in/a.hdr"), save("in/a.tif")
    assert message in run(f"compress {line}", status=status).stderr
