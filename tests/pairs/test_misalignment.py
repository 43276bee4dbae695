"""The warning that a pair is misaligned, and the error about shapes."""

import imagecodecs
import numpy as np
import pytest
from scipy import ndimage

import napari_cqm as cqm
from napari_cqm.compiled.blocks import block_of
from napari_cqm.pairs.misalignment import is_clearly_aligned
from napari_cqm.sources.regions import whole
from tests.cubes import counting_cube

NOISE = np.random.default_rng(0).normal(size=(5, 224, 224))
VALUES = np.asarray(cqm.sample_cube()[2::7, :, 40:264]) / 10000


def shifted(values, *shift):
    return ndimage.shift(values, (0, *shift), order=1, mode="nearest")


def jpeg(values):
    bands = (np.clip(values, 0, 1) * 255).astype(np.uint8)
    return np.array([imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(b, 5)) for b in bands]) / 255


@pytest.mark.parametrize(
    ("test", "words"),
    [
        (shifted(VALUES, 0, 1), "shifted by about 1 pixel right"),
        (0.7 * shifted(VALUES, -1, 0) + 0.01 * NOISE, "shifted by about 1 pixel up"),
        (shifted(VALUES, 5, -3), "shifted by about 5 pixels down and 3 pixels left"),
        (shifted(VALUES, 0, 32), "shifted by about 32 pixels right"),
        (VALUES[:, ::-1], "flipped top to bottom"),
        (np.where(NOISE > 2, np.nan, VALUES[..., ::-1]), "flipped left to right"),
        (VALUES.swapaxes(1, 2), "transposed"),
        (VALUES[::-1], "reversed in its bands"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_pair_that_is_misaligned_is_warned_of_with_no_further_read(small_tiles, test, words):
    reference = counting_cube(VALUES)
    with pytest.warns(cqm.CqmWarning, match=rf"the test looks {words}\. .*align=True"):
        cqm.psnr(reference, test, data_range=1)
    assert (reference.source.reads == 1).all()


@pytest.mark.parametrize(
    "damage",
    [
        lambda v: ndimage.gaussian_filter(v, (0, 1, 1)),
        lambda v: ndimage.gaussian_filter(v, (2, 8, 8)),
        lambda v: ndimage.uniform_filter(v, (1, 2, 2)),
        lambda v: ndimage.median_filter(v, (1, 3, 3)),
        lambda v: v + np.random.default_rng(0).normal(0, 0.2, v.shape),
        lambda v: cqm.pca_compress(v, 1),
        lambda v: np.round(v * 8) / 8,
        jpeg,
        lambda v: v[:, ::4, ::4].repeat(4, 1).repeat(4, 2),
        lambda v: v[:, ::2, ::2].repeat(2, 1).repeat(2, 2),
        lambda v: 1 - v,
    ],
)
def test_blur_noise_and_compression_do_not_set_it_off(cave, damage, recwarn):
    for values in (VALUES, VALUES[:, 90:122, 90:122], np.asarray(cave[4::9]) / 65535):
        cqm.mse(values, damage(values), data_range=1)
    assert not [each for each in recwarn if each.message.args[0].kind in ("align", "unrelated")]


def test_the_error_about_shapes_tells_the_cubes_apart_and_offers_align():
    message = r"The reference array has shape .* the test array has .*transposed.*align=True"
    with pytest.raises(cqm.CqmError, match=message):
        cqm.psnr(VALUES[:, :99], VALUES[:, :99].swapaxes(1, 2))


@pytest.mark.parametrize("shift", [(0, 1), (1, 0), (-1, 1), (5, 0), (0, -40)])
def test_only_a_pair_in_line_is_spared_the_closer_look(shift):
    values = 1e4 * VALUES
    for test, aligned in (values + 1, True), (np.roll(values, shift, (1, 2)), False):
        assert is_clearly_aligned(block_of(values), block_of(test), whole(values.shape)) == aligned
