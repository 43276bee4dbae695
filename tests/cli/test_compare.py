import csv
import io
import json
import sys

import imageio.v3 as iio
import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.cli.common.settings import as_text, parse_illuminant, parse_settings
from napari_cqm.distortions.table import DISTORTIONS
from napari_cqm.experiments import scoring
from napari_cqm.measures.core.table import MEASURES, PRESETS


def records(result):
    return json.loads(result.stdout)


def pairs(result):
    return [(record["reference"], record["test"]) for record in records(result)]


def test_the_table_has_the_default_measures_with_their_conventions(run, pair):
    title, *lines = run("compare a.hdr b.tif").stdout.splitlines()
    assert title == "b.tif against a.hdr"
    for line, (name, result) in zip(lines, cqm.compare(*pair).items(), strict=True):
        assert line.split()[:2] == [name, f"{result.score:.6g}"]
        assert line.endswith(result.convention)


def test_several_tests_get_a_line_each(run, pair):
    table = run("compare a.hdr b.tif a.hdr -m psnr,rmse -t psnr=50", 3).stdout
    assert [line.split() for line in table.splitlines()] == [
        ["test", "psnr", "(dB)", "rmse"],
        ["b.tif", f"{cqm.psnr(*pair).score:.6g}", f"{cqm.rmse(*pair).score:.6g}", "FAILS", "psnr"],
        ["a.hdr", "inf", "0"],
    ]


def test_every_measure_gives_a_record_whose_parameters_repeat_it(run, pair):
    found = records(run(f"compare a.hdr b.tif -f json -m {','.join(MEASURES)} -o ms_ssim.scales=1"))
    assert [record["measure"] for record in found] == list(MEASURES)
    for record in found:
        again = getattr(cqm, record["measure"])(*pair, **record["parameters"])
        assert record["score"] == pytest.approx(again.score, rel=1e-9)


@pytest.mark.parametrize("row", [*MEASURES.values(), *DISTORTIONS.values()], ids=lambda r: r.name)
def test_every_default_can_be_typed_as_it_is_listed(row):
    typed = [f"{row.name}.{key}={as_text(value)}" for key, value in row.defaults.items()]
    assert parse_settings(typed, {row.name: row}) == {row.name: row.defaults}


def test_the_narrower_option_wins_whatever_the_order(run, pair):
    line = "-m delta_e -m delta_e:cie76 -m sidm -o delta_e:cie76.illuminant=D50 -o illuminant=a"
    found = records(run(f"compare a.hdr b.tif -f json {line}"))
    assert [record["parameters"]["illuminant"] for record in found] == ["A", "D50", "A"]


def test_a_set_stands_for_its_measures(run, pair):
    found = records(run("compare a.hdr b.tif -f json -m paper -m PSNR"))
    assert tuple(record["measure"] for record in found) == PRESETS["paper"]


def test_an_illuminant_from_a_file(run, pair, tmp_path):
    (tmp_path / "lamp.csv").write_text("nm;power\n380;0,5\n780;2\n")
    [record] = records(run("compare a.hdr b.tif -f json -m delta_e -o illuminant=lamp.csv"))
    assert record["score"] == cqm.delta_e(*pair, illuminant={380: 0.5, 780: 2}).score


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-m psnrr", "Did you mean 'psnr'"),
        ("-m sidm:linear", "one of rbf"),
        ("-m psnr:fast", "no variants"),
        ("-o sigma=2", "ssim3d.sigma or sidm.sigma"),
        ("-o sidm.sigma=wide", "must be a number above 0"),
        ("-o psnr.peak=1", "not among"),
        ("-o kernal=rbf", "no option 'kernal'"),
        ("-o kernel", "KEY=VALUE"),
        ("-o bdmm.weights=1,2", "3 numbers"),
        ("-o illuminant=sun", "Unknown illuminant"),
        ("-o illuminant=lamp.csv", "lamp.csv"),
        ("-m delta_e -o observer=5", "Unknown observer"),
        ("-t 'psnr>=30'", "MEASURE=VALUE"),
        ("-t psnr=nan", "MEASURE=VALUE"),
        ("-t 30", "MEASURE=VALUE"),
        ("--data-range 0", "--data-range"),
        ("--wavelengths 400:700:0", "needs a step"),
        ("--wavelengths green", "400:700:10"),
    ],
)
def test_a_mistake_in_the_command_is_found_before_any_file_is_opened(run, words, message):
    result = run(f"compare missing.hdr gone.hdr {words}", 2)
    assert message in result.stderr
    assert not result.stdout


@pytest.mark.parametrize(
    ("gate", "status"),
    [("psnr=39", 0), ("psnr=41", 3), ("rmse=0.02", 0), ("rmse=0.005", 3), ("41 -m psnr", 3)],
)
def test_a_threshold_follows_its_measures_direction(run, pair, gate, status):
    result = run(f"compare a.hdr b.tif -f json -t {gate}", status)
    assert [record["passed"] for record in records(result)] == [not status]
    assert ("Threshold missed by b.tif" in result.stderr) == bool(status)


def test_a_failed_file_outranks_a_missed_threshold(run, pair):
    result = run("compare a.hdr gone.tif b.tif -t psnr=99", 1)
    assert result.stderr.endswith("Of 2 files, 1 failed and 1 missed a threshold.\n")


def test_csv_keeps_names_as_text_and_has_a_row_for_each_region(run, pair, save):
    save('=SUM(1,2) "é".tif', 0.01)
    labels = np.indices((20, 24))[1] // 8
    np.save("labels.npy", labels)
    result = run("compare a.hdr '=SUM(1,2) \"é\".tif' a.hdr -m psnr --regions labels.npy -f csv")
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    expected = cqm.compare(*pair, "psnr", regions=labels)["psnr"]
    assert rows[0]["test"] == '\'=SUM(1,2) "é".tif'
    assert [row["region"] for row in rows] == ["all", "1", "2"] * 2
    scores = [expected.score, *expected.regions.values(), *[np.inf] * 3]
    assert [float(row["score"]) for row in rows] == scores
    assert json.loads(rows[0]["parameters"]) == {"data_range": 1, "regions": "labels.npy"}
    assert "region 2" in run("compare a.hdr b.tif -m psnr --regions labels.npy").stdout


def test_a_mask_from_a_picture(run, pair):
    mask = np.zeros((20, 24, 3), np.uint8)
    mask[3:9] = 255
    iio.imwrite("mask.png", mask)
    [record] = records(run("compare a.hdr b.tif -m mse --mask mask.png -f json"))
    assert record["score"] == cqm.mse(*pair, mask=mask[..., 0]).score
    assert "7 bands" in run("compare a.hdr b.tif --mask a.hdr", 1).stderr


def test_folders_are_matched_by_name_and_strays_are_failures(run, save, tmp_path):
    for name in ("x2.hdr", "x10.zarr", "lost.tif"):
        save(f"ref/{name}")
    for name in ("X2.tif", "x10.hdr", "extra.tif"):
        save(f"out/{name}", 0.01)
    for name in ("notes.txt", ".hidden.tif", "x10.png"):
        (tmp_path / "out" / name).write_text("not a cube")
    result = run("compare ref out -m mse -f json", 1)
    assert pairs(result) == [("ref/x2.hdr", "out/X2.tif"), ("ref/x10.zarr", "out/x10.hdr")]
    assert [line for line in result.stderr.splitlines() if line.startswith("Error")] == [
        "Error: out/extra.tif has no file of its name in ref.",
        "Error: ref/lost.tif has no file of its name in out.",
    ]
    assert pairs(run("compare ref out/X2.tif -m mse -f json")) == [("ref/x2.hdr", "out/X2.tif")]
    assert len(records(run("compare ref/x10.zarr out -m mse -f json"))) == 3


def test_two_references_of_one_name_are_not_guessed_between(run, save):
    for name in ("ref/x.hdr", "ref/x.tif", "x.zarr", "x.tif"):
        save(name)
    result = run("compare ref x.zarr x.tif -m mse -f json", 1)
    assert pairs(result) == [("ref/x.tif", "x.tif")]
    assert "x.zarr matches ref/x.hdr, ref/x.tif" in result.stderr


def test_a_shells_star_scores_an_envi_cube_once(run, pair, tmp_path):
    names = sorted(file.name for file in tmp_path.iterdir())
    assert len(names) == 3
    assert len(records(run(f"compare a.hdr {' '.join(names)} -m mse -f json"))) == 2


@pytest.mark.parametrize(
    ("shape", "flag", "count"), [((9, 9), "", 1), ((9, 9), "--each", 3), ((9, 9, 3), "", 3)]
)
def test_gray_images_are_one_cube_and_color_ones_are_not(run, tmp_path, shape, flag, count):
    rng = np.random.default_rng(0)
    for folder in ("ref", "out"):
        (tmp_path / folder).mkdir()
        for number in (1, 2, 3):
            iio.imwrite(f"{folder}/shot_{number}.png", rng.integers(0, 256, shape, np.uint8))
    assert len(records(run(f"compare ref out -m mse -f json {flag}"))) == count
    assert len(records(run("compare ref/shot_1.png out -m mse -f json"))) == 3


def test_an_empty_folder_is_no_success(run, pair, tmp_path):
    (tmp_path / "out").mkdir()
    assert "out holds no cubes" in run("compare a.hdr out", 1).stderr


def test_a_bad_reference_is_told_once(run, pair):
    result = run("compare gone.hdr a.hdr b.tif -f json", 1)
    assert (records(result), len(result.stderr.splitlines())) == ([], 1)


def test_each_side_can_be_opened_its_own_way(run, pair):
    np.save("b.npy", np.moveaxis(np.asarray(cqm.open_cube(pair[1])), 0, -1) * 100)
    line = "compare a.hdr b.npy -m psnr -f json --test-band-axis -1 --test-data-range 100"
    [record] = records(run(line))
    assert record["score"] == pytest.approx(cqm.psnr(*pair).score, abs=1e-4)


def test_a_message_is_the_librarys_and_names_the_options_that_mend_it(run, pair):
    run("convert b.tif few.tif --resample 400:700:100")
    with pytest.raises(cqm.CqmError) as raised:
        cqm.compare("a.hdr", "few.tif")
    message = run("compare a.hdr few.tif", 1).stderr
    assert message == f"Error: few.tif: {raised.value} (Options: --resample, --align)\n"
    assert len(records(run("compare a.hdr few.tif -m mse --resample -f json"))) == 1


def test_warnings_show_once_even_when_quiet(run, pair):
    result = run("compare a.hdr b.tif a.hdr -m ergas --maps maps --quiet")
    assert result.stderr == "Warning: ergas has no map to save.\n"


def test_an_unforeseen_error_is_one_line_and_stops_no_other_file(run, pair, monkeypatch):
    def failing(reference, test, *args, **kwargs):
        return 1 / 0 if test.name == "b" else cqm.compare(reference, test, *args, **kwargs)

    monkeypatch.setattr(scoring, "compare", failing)
    result = run("compare a.hdr b.tif a.hdr -m mse -f json -q", 1)
    assert result.stderr.startswith("Error: b.tif: Unexpected ZeroDivisionError")
    assert pairs(result) == [("a.hdr", "a.hdr")]
    monkeypatch.setenv("NAPARI_CQM_DEBUG", "1")
    with pytest.raises(ZeroDivisionError):
        run("compare a.hdr b.tif")


def test_maps_are_saved_with_previews_in_which_damage_is_bright(run, pair, tmp_path):
    values = np.array(cqm.open_cube(pair[0]))
    values[:, :10] += 0.1
    values[:, -1, -1] = np.nan
    np.save("half.npy", values)
    line = "compare a.hdr half.npy --test-band-axis 0 -m rmse -m sidm:rbf --maps deep/maps"
    run(line)
    for name, stem in (("rmse", "half_rmse"), ("sidm", "half_sidm-rbf")):
        saved = np.asarray(cqm.open_cube(f"deep/maps/{stem}.tif"))[0]
        np.testing.assert_array_equal(saved, getattr(cqm, name)(pair[0], values).map)
        preview = iio.imread(f"deep/maps/{stem}.png")
        zoom = preview.shape[1] // 24
        assert preview[0, 0].mean() > 200 > 20 > preview[15 * zoom, 0].mean()
        assert preview[19 * zoom, -1].tolist() == [128] * 3
    refused = run(line, 1)
    assert ("--overwrite" in refused.stderr, refused.stdout) == (True, "")
    run(f"{line} --overwrite")


def test_tests_of_one_name_get_maps_of_their_own(run, pair, save, tmp_path):
    for name in ("fast/x.tif", "slow/x.tif", "slow/x.hdr"):
        save(name)
    run("compare a.hdr fast slow -m psnr --maps maps --map-format hdr")
    names = sorted(file.stem for file in (tmp_path / "maps").glob("*.hdr"))
    assert names == ["fast_x_psnr", "slow_x_2_psnr", "slow_x_psnr"]


def test_a_scheduler_needs_distributed(run, pair, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "napari-cqm[distributed]" in run("compare a.hdr b.tif --scheduler x", 1).stderr


@pytest.mark.parametrize(
    "text", ["400 0.5\n700 2\n", "power,Wavelength (nm),note\n0.5,400,dim\n2,700,\n"]
)
def test_a_lamps_columns_are_found_and_a_bad_line_is_named(tmp_path, text):
    (path := tmp_path / "lamp.csv").write_text(text)
    assert parse_illuminant(str(path)) == [[400, 700], [0.5, 2]]
    path.write_text("nm,power\n400,0.5\n500,n/a\n")
    with pytest.raises(cqm.CqmError, match=r"(?i)line 3"):
        parse_illuminant(str(path))
