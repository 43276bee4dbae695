"""MDSI against a direct transcription of its formulas. test_scripts.py has PIQ's values."""

import numpy as np
import pytest
from scipy import ndimage, signal

import napari_cqm as cqm

LHM = np.array([[0.2989, 0.587, 0.114], [0.30, 0.04, -0.35], [0.34, -0.60, 0.17]])


def direct(reference, test, block):
    def channels(picture):
        box = np.ones((block, block, 1)) / block**2
        start = block // 2
        full = signal.convolve(picture.astype(float), box)
        means = full[
            start : start + picture.shape[0] : block, start : start + picture.shape[1] : block
        ]
        return np.moveaxis(means @ LHM.T, -1, 0)

    def gradient(plane):
        return np.hypot(*(ndimage.prewitt(plane, axis, mode="constant") / 3 for axis in (0, 1)))

    def similar(a, b, c):
        return (2 * a * b + c) / (a * a + b * b + c)

    (l1, h1, m1), (l2, h2, m2) = channels(reference), channels(test)
    g1, g2, fused = gradient(l1), gradient(l2), gradient((l1 + l2) / 2)
    gs = similar(g1, g2, 140) + similar(g2, fused, 55) - similar(g1, fused, 55)
    cs = (2 * (h1 * h2 + m1 * m2) + 550) / (h1**2 + h2**2 + m1**2 + m2**2 + 550)
    q = (0.6 * gs + 0.4 * cs + 0j) ** 0.25
    return np.abs(q - q.mean()).mean() ** 0.25


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("block", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("shape", [(42, 60), (53, 47), (3, 9)])
def test_any_block_and_size_follow_the_formulas(shape, block):
    rng = np.random.default_rng(0)
    reference = rng.integers(0, 256, (*shape, 3), np.uint8)
    test = np.where(rng.random((*shape, 1)) < 0.7, reference, 255 - reference[::-1])
    result = cqm.mdsi(*(cqm.as_cube(each, rgb=True) for each in (reference, test)), block=block)
    assert result.score == pytest.approx(direct(reference, test, block), rel=1e-4)


def test_a_cube_scores_as_its_picture_under_the_same_light():
    cubes = [cqm.sample_cube(name)[:, :90, :120] for name in ("still_life", "still_life_pca2")]
    pictures = [255 * np.asarray(cqm.to_srgb(cube, illuminant="A"), float) for cube in cubes]
    assert cqm.mdsi(*cubes, illuminant="A").score == pytest.approx(direct(*pictures, 1), rel=1e-4)


@pytest.mark.parametrize(("shape", "block"), [((100, 2000), 1), ((384, 512), 2), ((700, 650), 3)])
def test_the_default_block_follows_the_shorter_side(shape, block):
    gray = np.full((*shape, 3), 128, np.uint8)
    assert cqm.mdsi(gray, gray, maps=False).parameters["block"] == block
