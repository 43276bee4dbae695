import numpy as np
import pytest
from scipy.signal import convolve2d

import napari_cqm as cqm
from napari_cqm.color import srgb
from napari_cqm.color.spaces import opponent_to_xyz, xyz_to_opponent
from napari_cqm.measures.color import cmpsnr
from napari_cqm.measures.color.fourier import Fourier
from napari_cqm.measures.color.gabor_bank import CHANNELS, SUBBANDS, GaborBank
from napari_cqm.measures.core.run import Request, measure_all

SIZE = 92
GRAY = xyz_to_opponent(srgb.srgb_white() * 0.3)
NOISE, TEXTURE = np.random.default_rng(0).normal(size=(2, SIZE, SIZE))


def field(contrast=0.0, plane=0):
    """A gray picture with a pattern in one opponent plane."""
    planes = np.tile(GRAY, (SIZE, SIZE, 1))
    planes[..., plane] += GRAY[0] * contrast
    values = srgb.xyz_to_srgb(opponent_to_xyz(planes), srgb.srgb_white())
    return cqm.as_cube(values, rgb=True, data_range=1)


def grating(frequency, samples_per_degree=23):
    return np.cos(2 * np.pi * frequency / samples_per_degree * (np.arange(SIZE) + 0.5))


def score(reference, test, **options):
    return cqm.cmpsnr(reference, test, **options).score


def test_there_are_17_channels_of_luminance_and_9_of_each_color():
    assert [sum(plane in band.planes for band in SUBBANDS) for plane in range(3)] == [17, 9, 9]
    assert CHANNELS == 35


@pytest.mark.parametrize("band", SUBBANDS[1:], ids=str)
def test_a_filter_gives_the_amplitude_of_its_own_grating_and_half_at_its_edges(band):
    bank = GaborBank(46)
    y, x = np.indices((2 * bank.radius + 1,) * 2) / 46

    def response(frequency, angle=band.angle):
        pattern = 5 + np.cos(2 * np.pi * frequency * (x * np.cos(angle) + y * np.sin(angle)) + 1)
        return abs(convolve2d(pattern, bank.kernel(band), "valid").item())

    assert response(band.frequency) == pytest.approx(1, abs=0.01)
    assert response(band.frequency * 2 / 3) == pytest.approx(0.5, abs=0.01)
    assert response(band.frequency * 4 / 3) == pytest.approx(0.5, abs=0.02)
    assert response(band.frequency, band.angle + np.pi / 2) < 0.01


@pytest.mark.parametrize("shape", [(13, 17), (48, 70), (96, 129), (250, 330), (500, 20)], ids=str)
def test_the_filtering_is_scipys_convolution(shape):
    bank = GaborBank(5)
    image, kernel = np.random.default_rng(0).normal(size=shape), bank.kernel(SUBBANDS[2])
    fourier = Fourier(shape, bank.radius)
    out = fourier.new_output()
    fourier.filter(fourier.spectrum(image), fourier.response(kernel), out)
    found = np.hstack(out[:, :, 0] - 1j * out[:, :, 1])
    expected = convolve2d(image, kernel, "valid")
    np.testing.assert_allclose(found[: len(expected), : expected.shape[1]], expected, atol=1e-6)


def test_a_uniform_step_scores_what_the_low_pass_channel_alone_gives():
    error = 0.02 * 75 * np.exp(-0.2) / 35**0.25
    result = cqm.cmpsnr(field(), field(0.02))
    np.testing.assert_allclose(result.map, error, rtol=1e-4)
    assert result.score == pytest.approx(-20 * np.log10(error), abs=1e-3)


def test_twice_the_noise_costs_6_db():
    gap = score(field(), field(0.01 * NOISE)) - score(field(), field(0.02 * NOISE))
    assert gap == pytest.approx(20 * np.log10(2), abs=1e-3)


def test_texture_hides_noise_by_masking_alone():
    flat = score(field(), field(0.01 * NOISE))
    textured = field(0.1 * TEXTURE), field(0.1 * TEXTURE + 0.01 * NOISE)
    assert score(*textured) > flat + 2
    assert score(*textured, masking_exponent=0) == pytest.approx(flat, abs=0.1)


def test_a_strong_masker_raises_the_threshold_by_the_exponent():
    # Both maskers are above threshold in every channel that passes much of the grating.
    weak, strong = (
        score(field(masker * grating(4)), field((masker + 0.01) * grating(4)))
        for masker in (0.15, 0.3)
    )
    assert strong - weak == pytest.approx(0.7 * 20 * np.log10(2), abs=0.1)


def test_fine_blue_yellow_patterns_are_less_visible_than_luminance_ones():
    pattern = 0.02 * grating(8)
    assert score(field(), field(pattern, plane=2)) > score(field(), field(pattern)) + 20


def test_noise_is_less_visible_from_further_away():
    scores = [score(field(), field(0.02 * NOISE), samples_per_degree=d) for d in (23, 46, 92)]
    assert min(np.diff(scores)) > 1


def test_the_map_holds_blocks_of_two_degrees_and_finds_the_error():
    pattern = np.zeros((SIZE, SIZE))
    pattern[56:82, 10:36] = 0.02 * NOISE[:26, :26]
    blocks = cqm.cmpsnr(field(), field(pattern)).map.reshape(2, 46, 2, 46)
    assert not np.ptp(blocks, axis=(1, 3)).any()
    quiet, also_quiet, hit, beside = blocks[:, 0, :, 0].ravel()
    assert hit > 10 * max(quiet, also_quiet, beside)


def test_the_size_of_the_filtered_squares_changes_nothing(monkeypatch):
    test = 0.1 * TEXTURE + 0.01 * NOISE
    test[10:50, 18:45] = np.nan
    pair = field(0.1 * TEXTURE), field(test)
    whole = cqm.cmpsnr(*pair, samples_per_degree=10)
    monkeypatch.setattr(cmpsnr, "_SQUARE_PIXELS", 20)
    np.testing.assert_allclose(cqm.cmpsnr(*pair, samples_per_degree=10).map, whole.map, rtol=1e-4)


def test_the_filters_run_once_however_many_labels(monkeypatch):
    kernels, kernel = [], GaborBank.kernel
    monkeypatch.setattr(GaborBank, "kernel", lambda *args: kernels.append(1) or kernel(*args))
    labels = np.indices((SIZE, SIZE))[0] // 10 + 1
    request = Request(cmpsnr.CMPSNR, {})
    [result] = measure_all(field(), field(0.01 * NOISE), [request], regions=labels)
    assert (len(result.regions), len(kernels)) == (10, 17)
