"""The note on dark pixels, leaving them out, and what every table of scores explains."""

import numpy as np
import pytest

import napari_cqm as cqm

SHAPE_MEASURES = ["sidm:polynomial", "sidm:sigmoid", "sam", "sid", "similarity:1"]
FLAT = {"sidm": {"weighting": "flat"}, "similarity": {"weighting": "flat"}}


@pytest.fixture(scope="module")
def pair(toys):
    return toys, cqm.pca_compress(toys, 2)


def dark_pixels(values):
    return np.sqrt(np.nanmean(np.square(values / 65535), axis=0)) < 0.05


def test_the_note_gives_the_dark_pixels_share_of_the_loss(pair):
    dark = dark_pixels(np.asarray(pair[0]))
    for result in cqm.compare(*pair, SHAPE_MEASURES, options=FLAT).values():
        loss = np.abs(result.map - result.best)
        (note,) = result.notes
        assert f"are {dark.mean():.0%} of those scored" in note
        assert f"carry {np.nansum(loss[dark]) / np.nansum(loss):.0%} of the loss" in note
        assert "min_brightness=0.05" in repr(result)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("name", [*SHAPE_MEASURES, "sidm"])
def test_leaving_them_out_is_a_mask(pair, name):
    values = np.array(pair[0], float)[:, :48, :48]
    values[5:20, 10:30, 10:30] = np.nan
    cubes = values, np.asarray(pair[1])[:, :48, :48]
    dark, options = dark_pixels(values), {name: {"min_brightness": 0.05}}
    result = cqm.compare(*cubes, name, options=options, data_range=65535)[name]
    masked = cqm.compare(*cubes, name, mask=~dark, data_range=65535)[name]
    assert result.score == pytest.approx(masked.score, rel=1e-12)
    assert (np.isnan(result.map) == dark).all()
    assert result.details["dark_pixels_left_out"] == dark.sum()
    assert [note.kind for note in result.notes] == ["left_out", "undefined"]
    assert f"{dark.sum():,} pixels under min_brightness" in result.notes[1]
    assert result.per_band is None or result.per_band == pytest.approx(masked.per_band)
    assert result.convention.endswith("brightness of at least 0.05")


def test_no_note_where_dark_pixels_do_not_decide(pair):
    reference, test = map(np.asarray, pair)
    assert not cqm.sidm(*pair).notes
    assert not cqm.sam(reference, reference).notes
    assert not cqm.sam(reference + 1e4, test + 1e4, data_range=65535).notes
    assert not cqm.sam(reference, test, data_range=1e7).notes


def test_leaving_out_every_pixel_names_the_argument(pair):
    with pytest.raises(cqm.CqmError, match="Lower min_brightness"):
        cqm.sam(*pair, min_brightness=1)


def test_tables_give_the_ideal_and_the_meaning(pair):
    results = cqm.compare(*pair, ["psnr", "sam"])
    meanings = cqm.list_measures().set_index("name").summary[["psnr", "sam"]].tolist()
    frame = results.to_frame()
    assert (frame.ideal.tolist(), frame.meaning.tolist()) == ([np.inf, 0], meanings)
    series = cqm.sweep(pair[0], "bits", [4], measures="sam")
    for table in results, results["sam"], series:
        assert meanings[1] in table._repr_html_()
    for table in results, series:
        assert f"sam. Ideal: 0 degrees. {meanings[1]}" in repr(table)
    assert "Note on sam: Dark pixels" in repr(results)


def test_a_table_of_methods_gives_them_too(pair):
    table = cqm.evaluate({"toys": pair[0]}, {"pca": {"toys": pair[1]}}, measures="psnr")
    for text in repr(table), table._repr_html_():
        assert "psnr. Ideal: inf dB. The range against the error" in text
