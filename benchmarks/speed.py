"""The measures beside their peers, on NumPy input with kernels already compiled."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import sewar

import napari_cqm as cqm
from benchmarks import peers
from benchmarks.inputs import noisy_pair, write_envi
from benchmarks.timing import (
    Plan,
    add_row,
    ratios,
    shown,
    side_by_side,
    speed_ratio,
    start_table,
    summary,
)
from napari_cqm.color.spectra import Tristimulus
from napari_cqm.pairs.checks import PairStatistics

DEEP, SHALLOW, WIDE, SMALL = (128, 512, 512), (31, 512, 512), (31, 1024, 1024), (31, 64, 64)
THESIS = "ssim3d", "sidm", "bdmm"
PLAIN = "mse", "rmse", "mae", "pae", "psnr", "mpsnr", "snr", "ergas", "mrae", "sam"


def size(values: np.ndarray) -> str:
    return " x ".join(map(str, values.shape))


def as_visible(pair: tuple[np.ndarray, ...]) -> list[cqm.Cube]:
    return [cqm.as_cube(values, wavelengths=(400, 700), data_range=1) for values in pair]


def to_xyz(cube: cqm.Cube) -> np.ndarray:
    return (Tristimulus.of(cube.wavelengths).matrix / 100).astype(np.float32)


def check_peers() -> None:
    """A peer that computed something else would make its row meaningless."""
    a, b = noisy_pair((16, 64, 64))
    np.testing.assert_allclose(
        [peers.skimage_ssim3d(a, b), peers.opencv_ssim(a, b), peers.numpy_bdmm(a, b)],
        [cqm.ssim3d(a, b, edge_bands=False).score, cqm.ssim(a, b).score, cqm.bdmm(a, b).score],
        atol=1e-4,
    )
    cubes = as_visible((a, b))
    even = cqm.ssim(a, b, window=7, uniform=True, sample_moments=True)
    np.testing.assert_allclose(
        [
            peers.fast_ssim_psnr(a, b),
            peers.fast_ssim_ssim(a, b),
            peers.skimage_delta_e(to_xyz(cubes[0]), a, b),
        ],
        [cqm.mpsnr(a, b).score, even.score, cqm.delta_e(*cubes).score],
        rtol=1e-3,
    )


def without_checks(measure: Callable[[], object]) -> Callable[[], object]:
    """The same call, with no sample taken of any tile and no check on the pair."""
    blank = PairStatistics(1, 0, 0, (1, 1), (0, 0), (1, 1), np.zeros((2, 1, 0)), 0, [])
    stubs = {"of": lambda *_: blank, "check": lambda *_, **__: None}

    def unchecked() -> object:
        with patch.multiple(PairStatistics, **stubs):
            return measure()

    return unchecked


def beside_peers(plan: Plan) -> None:
    def row(case: str, ours: Callable[[], object], name: str, peer: Callable[[], object]) -> None:
        if plan.includes(case):
            our_times, peer_times = side_by_side(plan.rounds, ours, peer)
            verdict = speed_ratio(our_times, peer_times)
            add_row(case, shown(our_times), name, shown(peer_times), verdict)

    check_peers()
    deep, shallow, wide, small = map(noisy_pair, (DEEP, SHALLOW, WIDE, SMALL))
    start_table("Case (float32)", "Time", "Beside", "Its time", "We are")
    for measure, maps, pair, peer_name, peer in (
        (cqm.psnr, False, wide, "Fast-SSIM, band by band", peers.fast_ssim_psnr),
        (cqm.psnr, True, small, "`np.mean((a - b)**2)`", peers.numpy_mse),
        (cqm.ssim, False, wide, "Fast-SSIM, band by band", peers.fast_ssim_ssim),
        (cqm.ssim, True, deep, "OpenCV's GaussianBlur", peers.opencv_ssim),
        (cqm.ssim3d, True, deep, "scikit-image", peers.skimage_ssim3d),
        (cqm.ssim3d, True, shallow, "scikit-image", peers.skimage_ssim3d),
        (cqm.bdmm, True, shallow, "NumPy and SciPy", peers.numpy_bdmm),
        (cqm.sidm, True, wide, "the read", peers.read),
        (cqm.sam, True, wide, "the read", peers.read),
    ):
        case = f"`{measure.__name__}`, {'' if maps else 'no maps, '}{size(pair[0])}"
        row(case, partial(measure, *pair, data_range=1, maps=maps), peer_name, partial(peer, *pair))
    psnr = partial(cqm.psnr, *wide, data_range=1, maps=False)
    row(f"`psnr`, with its checks, {size(wide[0])}", psnr, "without them", without_checks(psnr))
    visible = as_visible(wide)
    row(
        f"`delta_e`, {size(wide[0])}",
        partial(cqm.delta_e, *visible),
        "a matrix product and scikit-image",
        partial(peers.skimage_delta_e, to_xyz(visible[0]), *wide),
    )
    bands_last = [np.ascontiguousarray(values.transpose(1, 2, 0)) for values in shallow]
    row(
        f"Nine plain errors and `sam`, {size(shallow[0])}",
        partial(cqm.compare, *shallow, PLAIN, data_range=1),
        "sewar's SAM alone",
        partial(sewar.sam, *bands_last),
    )
    row(
        f"`adjust_appearance` with kmax, computed, {size(shallow[0])}",
        lambda: np.asarray(cqm.adjust_appearance(cqm.as_cube(shallow[0], data_range=1), kmax=10)),
        "scikit-image's `match_histograms`",
        partial(peers.skimage_match_histograms, *shallow),
    )
    with tempfile.TemporaryDirectory() as folder:
        files = as_files(deep, Path(folder), "bsq")
        row(
            f"`compare` of three, ENVI files, {size(deep[0])}",
            partial(cqm.compare, *files, THESIS),
            "the three one by one",
            lambda: [getattr(cqm, name)(*files) for name in THESIS],
        )


def every_measure(plan: Plan) -> None:
    def computed(distortion: Callable[..., cqm.Cube], **strength: float) -> object:
        return np.asarray(distortion(cubes[0], **strength))

    pair = noisy_pair(WIDE)
    cubes = as_visible(pair)
    cases = {
        f"`{name}`": partial(cqm.compare, *cubes, name) for name in cqm.list_measures()["name"]
    }
    # With a given noise, as its estimate is not part of the pass.
    cases["`noise_ratio`"] = partial(cqm.noise_ratio, *cubes, noise=0.03)
    cases["`blur`, σ 1.5, computed"] = partial(computed, cqm.blur, sigma=1.5)
    cases["`add_noise`, computed"] = partial(computed, cqm.add_noise, sigma=0.02)
    start_table(f"{size(pair[0])}, with maps", "Time", "Over the read")
    for case in filter(plan.includes, cases):
        times, read = side_by_side(plan.rounds, cases[case], partial(peers.read, *pair))
        add_row(case, shown(times), summary(ratios(times, read), "x"))


def as_files(pair: tuple[np.ndarray, ...], folder: Path, layout: str) -> list[cqm.Cube]:
    return [
        cqm.open_cube(write_envi(folder / f"{layout}{index}", values, layout))
        for index, values in enumerate(pair)
    ]


def types_and_layouts(plan: Plan) -> None:
    def relative(times: list[float], base: list[float]) -> str:
        return summary(ratios(times, base), "x")

    deep = noisy_pair(DEEP)
    whole_numbers = [np.rint(values * 65535).astype(np.uint16) for values in deep]
    holed = deep[0].copy()
    holed[:, ::50, ::50] = np.nan
    start_table(
        size(deep[0]), "Array", "uint16 array", "Array with NaN", "BSQ file", "BIL file", "BIP file"
    )
    with tempfile.TemporaryDirectory() as folder:
        files = [as_files(deep, Path(folder), layout) for layout in ("bsq", "bil", "bip")]
        for name in filter(plan.includes, THESIS):
            measure = getattr(cqm, name)
            array, integers, with_nan, bsq, bil, bip = side_by_side(
                plan.rounds,
                partial(measure, *deep, data_range=1),
                partial(measure, *whole_numbers, data_range=65535),
                partial(measure, holed, deep[1], data_range=1),
                *(partial(measure, *pair) for pair in files),
            )
            arrays = shown(array), relative(integers, array), relative(with_nan, array)
            add_row(f"`{name}`", *arrays, shown(bsq), relative(bil, bsq), relative(bip, bsq))
