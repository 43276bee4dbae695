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
        ("in/a.hdr b.hdr --rate 1", 1, "must end in .zarr"),
        ("in/a.hdr b.tif --rate 1", 2, "cannot be held to a --rate"),
        ("in/a.hdr b.zarr --percentile 99", 2, "measures in --keep"),
        ("in/a.hdr b.zarr --codec klt_jpeg2000", 1, "jpegxl and lerc can"),
        ("in out --rate 1", 1, "2 cubes named a"),
    ],
)
def test_mistakes(run, save, line, status, message):
    save("in/a.hdr"), save("in/a.tif")
    assert message in run(f"compress {line}", status=status).stderr


def test_a_folder_of_geotiffs_within_both_limits(run, save, tmp_path):
    path = save("in/a.hdr")
    line = "compress in out --tiff --keep delta_e=2 --percentile 100 --max-error 0.05"
    printed, saved = run(line).stdout, tmp_path / "out" / "a.tif"
    worst = cqm.delta_e(path, saved).map.max()
    assert worst <= 2
    assert 0 < cqm.pae(path, saved).score <= 0.05
    assert f"{saved.stat().st_size:,} bytes" in printed
    assert f"worst {worst:.4g}" in printed


def test_verify_searches_folders_and_goes_on_past_damage(run, save, tmp_path):
    save("all/a.zarr"), save("all/deep/b.zarr"), save("all/c.hdr")
    lines = run("verify all").stdout.splitlines()
    assert [line.split(": ")[1] for line in lines] == ["intact", "not fully checked", "intact"]
    run("verify all --strict", status=3)
    (tmp_path / "all/a.zarr/0/c/0/0/0").unlink()
    done = run("verify all", status=1)
    assert "0/c/0/0/0 is missing" in done.stderr
    assert "b.zarr: intact" in done.stdout
