"""Thresholds, the notes in each output, and the guard on inputs."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import napari_cqm as cqm


@pytest.fixture
def folders(save, tmp_path):
    """One scene of `holed` is nearly all NaN, and the rest of that method is the best."""
    for scene in "ab":
        save(f"truth/{scene}.hdr")
        save(f"good/{scene}_pred.tif", 0.01)
        save(f"poor/{scene}_x4.tif", 0.05)
    cube = cqm.open_cube(save("holed/a.tif", 0.001))
    values = np.array(cube)
    values[:, 2:] = np.nan
    cqm.save_cube(cqm.as_cube(values, wavelengths=(400, 700)), tmp_path / "holed/b.tif")


@pytest.mark.parametrize(
    "line", ["compare truth/b.hdr holed/b.tif", "compare truth holed", "evaluate truth holed"]
)
def test_lost_data_fails_a_gate_unless_it_is_allowed(run, folders, line):
    assert "psnr covers only 10% of the data" in run(f"{line} -t psnr=35", 3).stderr
    assert "90%" in run(f"{line} -t psnr=35 --allow-missing").stderr
    run(f"{line} -t psnr=99 --allow-missing", 3)
    run(f"{line} -m psnr")


def test_a_test_of_zeros_fails_a_gate_on_angles(run, pair):
    values = np.array(cqm.open_cube(pair[0]))
    values[:, 1:] = 0
    np.save("zeros.npy", values)
    [record] = json.loads(run("compare a.hdr zeros.npy -t sam=1 -f json", 3).stdout)
    assert (record["score"] < 1, record["passed"]) == (True, False)
    assert record["coverage"] == pytest.approx(0.05)


@pytest.mark.parametrize(
    "line", ["compare truth/b.hdr holed/b.tif", "compare truth holed", "evaluate truth holed"]
)
def test_a_note_reaches_every_output(run, folders, tmp_path, line):
    line += " -m psnr -q"
    assert "90%" in run(f"{line} --report r.html").stdout
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "90%" in page
    assert tmp_path.name not in page
    *_, row = csv.DictReader(run(f"{line} -f csv").stdout.splitlines())
    found = json.loads(run(f"{line} -f json").stdout)
    *_, record = found["scores"] if isinstance(found, dict) else found
    assert "90%" in row["notes"]
    assert row["notes"] == " ".join(record["notes"])


def test_evaluate_gates_each_methods_mean_and_gives_json(run, folders):
    run("evaluate truth good poor -t psnr=20")
    result = run("evaluate truth good poor -m sam -t psnr=35 -f json", 3)
    assert "Threshold missed by poor: psnr is 26" in result.stderr
    found, table = (
        json.loads(result.stdout),
        cqm.evaluate("truth", ["good", "poor"], measures=["sam", "psnr"]),
    )
    assert (found["scenes"], found["methods"]) == (["a", "b"], ["good", "poor"])
    assert [row["mean"] for row in found["statistics"]] == table.statistics()["mean"].tolist()
    assert [row.get("passed") for row in found["statistics"]] == [None, None, True, False]
    assert [row["score"] for row in found["scores"]] == table.to_frame()["score"].tolist()
    run("evaluate truth good absent -t psnr=99", 1)


def test_compare_pairs_folders_as_evaluate_does(run, folders):
    records = json.loads(run("compare truth good poor -m psnr -f json").stdout)
    frame = cqm.evaluate("truth", ["good", "poor"], measures="psnr").to_frame()
    assert [record["score"] for record in records] == frame.sort_values(["method", "scene"])[
        "score"
    ].tolist()
    assert records[-1]["notes"] == [
        "poor/b_x4.tif was paired with truth/b.hdr by its similar name."
    ]


def test_evaluate_aligns(run):
    cube = np.asarray(cqm.sample_cube())[::6]
    for folder, start in (("truth", 100), ("ours", 105)):
        Path(folder).mkdir()
        cqm.save_cube(cube[:, 80:160, start : start + 96], f"{folder}/a.tif")
    assert "--align" in run("evaluate truth ours -t psnr=50", 3).stderr
    assert "was aligned" in run("evaluate truth ours -t psnr=50 --align").stderr


@pytest.mark.parametrize(
    "line",
    [
        "compare b_sam.tif b.tif -m sam --maps .",
        "compare a.hdr b.tif b_sam.tif -m sam --maps .",
        "compare a.hdr b.tif -m sam --mask b_sam.png --maps . --map-format zarr",
        "compare a.hdr b.tif -m sam --report link.html",
        "evaluate b.tif X=b_sam.tif -m sam --report link.html",
        "diagnose a.hdr b.tif --residual b.tif",
        "diagnose a.hdr b.tif --residual a.img",
        "reflectance b.tif a.hdr --white a.hdr",
        "reflectance b.tif a.hdr --white b_sam.tif --dark a.img",
        "reflectance b.tif WHITEREF_b.tif",
        "crop a.hdr b_sam.png --region b_sam.png",
        "adjust a.hdr b_sam.png --regions b_sam.png",
        "convert b.tif a.hdr --wavelengths a.hdr",
        "convert b.tif a.hdr --resample a.hdr",
        "align a.hdr b.tif a.img",
    ],
)
def test_no_command_replaces_an_input(run, pair, save, tmp_path, line):
    save("b_sam.tif"), save("WHITEREF_b.tif")
    Image.new("L", (24, 20), 1).save("b_sam.png")
    Path("link.html").hardlink_to("b.tif")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert "is an input" in run(f"{line} --overwrite", 1).stderr
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_maps_may_be_saved_again_beside_their_inputs(run, pair):
    for folder in (".", ".", "sam", "sam"):
        run(f"compare a.hdr b.tif -m sam --maps {folder} --overwrite")
    assert cqm.open_cube("sam/b_sam.tif").shape == (1, 20, 24)
