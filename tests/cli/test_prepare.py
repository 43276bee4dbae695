"""The reflectance, crop, bin and align commands, and compare --align."""

import json

import numpy as np

import napari_cqm as cqm


def test_two_raw_captures_are_compared(run):
    run("reflectance sample:capture_1 first.hdr")
    said = run("reflectance sample:capture_2 second.hdr --white-reflectance 1").stderr
    assert "WHITEREF_capture_2.hdr" in said
    assert "of the voxels are saturated, at 4095" in said
    # The first capture is the middle of the still life.
    first, scene = cqm.open_cube("first.hdr"), cqm.blur(cqm.sample_cube(), sigma=0.7)
    assert cqm.rmse(first, scene[:, 12:212, 16:304]).score < 0.005

    assert "(Options: --align)" in run("compare first.hdr second.hdr -m psnr").stderr
    result = run("compare first.hdr second.hdr -m psnr --align -f json")
    assert "rotated by 2.00° counterclockwise, scaled by 1.03" in result.stderr
    assert "scaled by 1.03" in run("align first.hdr second.hdr aligned.tif").stdout
    aligned = cqm.open_cube("aligned.tif")
    assert [step["operation"] for step in aligned.metadata["history"]] == [
        "to_reflectance",
        "align",
    ]
    score = cqm.psnr(first, aligned).score
    assert score > 35
    assert f"{score:.4f}"[:-1] in json.dumps(json.loads(result.stdout))


def test_crop_and_bin(run):
    run("crop sample:still_life part.hdr --rows 20:120 --columns -50: --between 450:650")
    run("bin part.hdr coarse.tif --spatial 5 --spectral 3")
    expected = cqm.bin_cube(cqm.sample_cube()[5:26, 20:120, -50:], spatial=5, spectral=3)
    np.testing.assert_array_equal(cqm.open_cube("coarse.tif"), expected)
    assert "not START:STOP" in run("crop part.hdr x.hdr --rows 5", status=2).stderr


def test_align_takes_points_and_spares_its_reference(run, pair):
    assert "points alone" in run("align a.hdr b.tif c.hdr --point 1 1 9 12").stdout
    run("align a.hdr b.tif a.hdr --overwrite", status=1)
