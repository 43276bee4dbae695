"""`evaluate`, and `compare` with a protocol or a report."""

import io
import json

import pandas as pd
import pytest

import napari_cqm as cqm


@pytest.fixture
def folders(save):
    for scene in "ab":
        save(f"truth/{scene}.hdr")
        save(f"ours/{scene}_pred.tif", 0.01)
        save(f"lr=0.1/{scene}.tif", 0.03)


@pytest.mark.slow
def test_a_table_with_its_report_and_figures(run, folders, tmp_path):
    line = "evaluate truth Ours=ours lr=0.1 --protocol mst --report out.html --figures figures"
    header, ours, other, *caption = run(line).stdout.splitlines()
    expected = cqm.compare("truth/a.hdr", "ours/a_pred.tif", protocol="mst")["psnr"].score
    assert header.split() == ["method", "psnr", "(dB)", "↑", "ssim", "↑"]
    assert ours.split()[:2] == ["Ours", f"{expected:.2f}*"]
    assert other.startswith("lr=0.1 ")
    assert "under the mst protocol" in " ".join(caption)
    assert "caiyuanhao1998/MST" in (tmp_path / "out.html").read_text("utf-8")
    assert len(list((tmp_path / "figures").glob("*.pdf"))) == 5
    assert "--overwrite" in run(line, 1).stderr


def test_formats(run, folders):
    line = "evaluate truth ours -m ergas -o ratio=4 --resume run.jsonl -f"
    read = pd.read_csv(io.StringIO(run(f"{line} csv").stdout))
    assert read["score"][0] == pytest.approx(
        cqm.ergas("truth/a.hdr", "ours/a_pred.tif", ratio=4).score
    )
    assert run(f"{line} latex").stdout.startswith(r"\begin{table}")
    assert "\n| b " in run(f"{line} markdown --by-scene").stdout
    assert run(f"{line} markdown").stdout.startswith("| method | ergas ↓")


def test_a_missing_file_is_an_error_and_the_rest_are_scored(run, folders, tmp_path):
    (tmp_path / "ours/b_pred.tif").unlink()
    result = run("evaluate truth ours lr=0.1 -m mae", 1)
    assert "Error: ours has nothing for b." in result.stderr
    assert "The means leave out b" in result.stdout


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("evaluate truth x=a x=b", "a name of its own"),
        ("evaluate truth a --figures f", "Add --report"),
        ("evaluate truth a --protocol mts", "mst"),
        ("compare a b --protocol mst -m sam", "protocol or the measures"),
        ("compare a b --protocol mst -o window=7", "sets its measures' options"),
        ("compare a b --protocol mst -t sam=1", "gives psnr, ssim, not sam"),
    ],
)
def test_mistakes(run, line, cause):
    assert cause in run(line, 2).stderr


def test_compare_under_a_protocol(run, pair):
    records = json.loads(run("compare a.hdr b.tif --protocol sspsr -o ratio=8 -f json").stdout)
    expected = cqm.compare(*pair, protocol="sspsr", options={"ergas": {"ratio": 8}})
    assert {r["measure"]: r["score"] for r in records} == {k: r.score for k, r in expected.items()}
    assert "psnr is" in run("compare a.hdr b.tif --protocol mst -t psnr=60 --maps m", 3).stderr
    table = run("compare a.hdr b.tif a.hdr --protocol all -t mst++/psnr=1", 3)
    assert table.stdout.startswith("Protocol: all")
    assert "qrnn3d/sam (radians)" in table.stdout
    assert "mst++/psnr could not be scored" in table.stderr


def test_compare_reports_one_pair_or_a_table_of_several(run, pair, save, tmp_path):
    run("compare a.hdr b.tif -m sam --report one.html")
    assert "<h1>b against a</h1>" in (tmp_path / "one.html").read_text("utf-8")
    save("c.tif", 0.05)
    run("compare a.hdr b.tif c.tif absent.tif -m sam --report two.html", 1)
    page = (tmp_path / "two.html").read_text("utf-8")
    assert "<h1>2 methods on 1 scene</h1>" in page
    assert "absent.tif could not be scored" in page
    assert "c: error" in page


def test_bad_bands_are_left_out_and_changing_them_scores_again(run, folders):
    pair = [cqm.open_cube(path) for path in ("truth/a.hdr", "ours/a_pred.tif")]
    for flag, kept in (("0-2,5", [3, 4, 6]), ("6", range(6))):
        expected = pytest.approx(cqm.mae(*(cube[list(kept)] for cube in pair)).score)
        found = run(f"evaluate truth ours -m mae -f json --resume r --bad-bands {flag}").stdout
        assert json.loads(found)["scores"][0]["score"] == expected
        found = run(f"compare truth ours -m mae -f json --test-bad-bands {flag}").stdout
        assert json.loads(found)[0]["score"] == expected
    assert json.loads(run("info truth/a.hdr -f json --bad-bands 1-2").stdout)[0]["bad_bands"] == [
        1,
        2,
    ]
    assert "such as 0-3,9" in run("info truth/a.hdr --bad-bands 3-1", 2).stderr
    run("info truth/a.hdr --bad-bands 7", 1)
