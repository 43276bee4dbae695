from dataclasses import replace

import bjontegaard
import numpy as np
import pytest

import napari_cqm as cqm


@pytest.fixture(scope="module")
def scene():
    return cqm.sample_cube()[:, 120:168, 100:156]


@pytest.fixture(scope="module")
def found(scene):
    codecs = ["jpeg2000", "klt_jpeg2000", "sperr"]
    return cqm.rate_distortion(scene, codecs, [2, 0.25, 0.5, 1], measures=["psnr", "sam"])


def test_the_table_has_each_cubes_size_and_scores(found, scene):
    frame = found.to_frame().set_index(["codec", "rate"])
    alone = cqm.compress(scene, "sperr", rate=0.5)
    assert len(frame) == 12
    assert frame.loc[("sperr", 0.5), "bytes"] == alone.metadata["bytes"]
    assert frame.loc[("sperr", 0.5), "sam"] == cqm.sam(scene, alone).score
    swept = cqm.sweep(scene, "sperr", [0.5], measures="psnr")
    assert swept.scores["psnr"][0] == found.curves("psnr")["sperr"][1][1]


@pytest.mark.parametrize(("measure", "sign"), [("psnr", 1), ("sam", -1)])
@pytest.mark.parametrize("anchor", ["jpeg2000", "sperr"])
@pytest.mark.filterwarnings("ignore:Some curves share only part")
def test_rate_differences_equal_the_bjontegaard_packages(found, measure, sign, anchor):
    curves = {codec: (x, sign * y) for codec, (x, y) in found.curves(measure).items()}
    for codec, ours in found.bd_rates(anchor)[measure].items():
        theirs = bjontegaard.bd_rate(*curves[anchor], *curves[codec], "pchip", min_overlap=0)
        assert ours == pytest.approx(theirs, abs=1e-9)


def test_curves_that_share_no_scores_have_no_difference(scene):
    found = cqm.rate_distortion(scene, ["lerc", "klt_jpeg2000"], [0.5, 0.6, 16])
    assert np.isinf(found.curves("psnr")["lerc"][1][-1])
    np.testing.assert_array_equal(found.bd_rates()["psnr"], [0, np.nan])


def test_a_rate_out_of_reach_is_left_out_with_a_warning(scene):
    with pytest.warns(cqm.CqmWarning, match="needs at least"):
        found = cqm.rate_distortion(scene, "lerc", [0.001, 1])
    assert list(found.cubes) == [("lerc", 1)]
    assert "needs at least" in repr(found)
    with pytest.raises(cqm.CqmError, match="needs at least"):
        cqm.rate_distortion(scene, "lerc", [0.001])


@pytest.mark.filterwarnings("ignore:Some curves share only part")
@pytest.mark.slow
def test_the_report_has_the_curves_and_differences(found, tmp_path):
    page = cqm.save_report(found, tmp_path / "rd.html", figures=tmp_path).read_text("utf-8")
    assert f"{found.bd_rates().loc['sperr', 'psnr']:.6g}" in page
    assert "share only part of their range" in page
    assert (tmp_path / "01-curves.pdf").exists()


def test_curves_that_barely_overlap_get_a_caution(found):
    first, second = found.codecs[:2]
    rates = sorted({rate for _, rate in found.cubes})
    # Two curves that share only the scores between 0.5 and 0.55 bits.
    near = cqm.rate_distortion(found.reference, first, [rates[0], 0.5, 0.55, rates[-1]])
    keys = zip(near.cubes, [(first, 1), (second, 1), (first, 2), (second, 2)], strict=True)
    renamed = dict(keys)
    curves = replace(
        near,
        cubes={new: near.cubes[old] for old, new in renamed.items()},
        results={new: near.results[old] for old, new in renamed.items()},
    )
    with pytest.warns(cqm.CqmWarning, match="share only part"):
        assert np.isfinite(curves.bd_rates().loc[second, "psnr"])
