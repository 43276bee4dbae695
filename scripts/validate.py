"""Print every outside check, with our figure beside the other one, as Markdown tables.

Run ``python scripts/validate.py FOLDER``, or set CQM_TEST_DATA to the test data's folder. It needs
the ``test`` extra. The exit status is 1 if a figure misses its tolerance.
"""

import json
import math
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

import color_checks
import imageio.v3 as iio
import numpy as np
import sewar
from color_checks import Row
from reporting import data_folder_from, new_parser, print_table
from scipy import stats
from skimage import metrics
from sklearn.metrics import pairwise

import napari_cqm as cqm
from napari_cqm.sources import Array

_EINSTEIN = {"blur": 0.694, "contrast": 0.913, "impulse": 0.840, "jpg": 0.662, "meanshift": 0.988}
_CAVE_RANGE = 65535


@cache
def _stuffed_toys(data_folder: Path) -> cqm.Cube:
    files = sorted((data_folder / "cubes" / "stuffed_toys_ms").glob("*_ms_??.png"))
    values = np.stack([iio.imread(file) for file in files]).astype(np.uint16)
    return cqm.as_cube(values, wavelengths=(400, 700), data_range=_CAVE_RANGE)


@cache
def _cave(data_folder: Path, components: int) -> tuple[cqm.Cube, cqm.Cube]:
    """The CAVE scene, and its reconstruction from a few principal components, in memory."""
    cube = _stuffed_toys(data_folder)
    return cube, cqm.as_cube(np.asarray(cqm.pca_compress(cube, components=components)))


@cache
def _crop(data_folder: Path) -> tuple[Array, Array]:
    """The middle 96 x 96 pixels of the two-component pair, on 0..1 in float64."""
    middle = slice(208, 304)
    x, y = (np.asarray(cube.data[:, middle, middle], float) for cube in _cave(data_folder, 2))
    return x / _CAVE_RANGE, y / _CAVE_RANGE


def cave_scores(data_folder: Path) -> list[Row]:
    """The whole CAVE scene against the scores that come with the test data."""
    rows = []
    for key, wanted in json.loads((data_folder / "expected.json").read_text())["scores"].items():
        components = int(key.removeprefix("pca_"))
        kernels = ["sidm:rbf", "sidm:polynomial", "sidm:sigmoid"]
        found = cqm.compare(
            *_cave(data_folder, components),
            ["ssim3d", "ssim", *kernels, "sidm", "bdmm", "psnr"],
            options={"sidm": {"weighting": "flat"}} | {k: {"weighting": "auto"} for k in kernels},
            maps=False,
        )
        inner = cqm.ssim3d(*_cave(data_folder, components), edge_bands=False, maps=False)
        scores = {
            "ssim3d": ("3D-SSIM", found["ssim3d"]),
            "ssim3d_edge_bands_false": ("3D-SSIM without the end bands", inner),
            "ssim_bandwise": ("SSIM", found["ssim"]),
            **{k.replace(":", "_"): (k.replace("sidm:", "SIDM, "), found[k]) for k in kernels},
            "sidm_rbf_flat": ("SIDM, rbf, flat weighting", found["sidm"]),
            "psnr": ("PSNR", found["psnr"]),
        }
        lead = f"{components} components:"
        rows += [Row(f"{lead} {t}", wanted[k], r.score, 1e-5) for k, (t, r) in scores.items()]
        bdmm = found["bdmm"]
        rows.append(Row(f"{lead} BDMM", wanted["bdmm"], bdmm.score, 1e-3 * wanted["bdmm"]))
        for term in ("contrast", "structure", "quantization"):
            theirs = wanted[f"bdmm_{term}"]
            rows.append(Row(f"{lead} BDMM's {term}", theirs, bdmm.details[term], 1e-3 * theirs))
    return rows


def einstein(data_folder: Path) -> list[Row]:
    """SSIM of Wang's distorted portraits, which he gives to three decimals."""
    folder = data_folder / "reference" / "wang_einstein"
    original = iio.imread(folder / "einstein.bmp")
    return [
        Row(name, published, cqm.ssim(original, iio.imread(folder / f"{name}.bmp")).score, 5e-4)
        for name, published in _EINSTEIN.items()
    ]


def scikit_image(data_folder: Path) -> list[Row]:
    x, y = _crop(data_folder)
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    score, volume = metrics.structural_similarity(x, y, full=True, **wang)
    ssim3d = cqm.ssim3d(x, y, edge_bands=False, data_range=1)
    ours = cqm.compare(x, y, ["ssim", "psnr", "mpsnr", "snr", "rmse"], data_range=1)
    bands = [
        metrics.peak_signal_noise_ratio(*band, data_range=1) for band in zip(x, y, strict=True)
    ]
    by_band = metrics.structural_similarity(x, y, channel_axis=0, **wang)
    gap = np.abs(np.asarray(ssim3d.volume) - volume).max()
    return [
        Row("3D-SSIM without the end bands", score, ssim3d.score, 1e-6),
        Row("3D-SSIM, largest gap between the volumes", 0, gap, 1e-4),
        Row("SSIM", by_band, ours["ssim"].score, 1e-6),
        Row("PSNR", metrics.peak_signal_noise_ratio(x, y, data_range=1), ours["psnr"].score, 1e-9),
        Row("MPSNR", np.mean(bands), ours["mpsnr"].score, 1e-9),
        Row("SNR", -20 * np.log10(metrics.normalized_root_mse(x, y)), ours["snr"].score, 1e-9),
        Row("RMSE", np.sqrt(metrics.mean_squared_error(x, y)), ours["rmse"].score, 1e-9),
    ]


def scikit_learn(data_folder: Path) -> list[Row]:
    """The kernels on 576 pixels, with flat weighting."""
    x, y = (values[:, ::4, ::4] for values in _crop(data_folder))
    a, b = (values.reshape(len(values), -1).T for values in (x, y))
    u, v = (spectra / np.linalg.norm(spectra, axis=1, keepdims=True) for spectra in (a, b))
    polynomial, sigmoid = {"degree": 7, "gamma": 1, "coef0": 0}, {"gamma": 1, "coef0": 0.7}
    theirs = {
        ("rbf", True): pairwise.rbf_kernel(a, b, gamma=1 / (2 * 0.707**2)),
        ("polynomial", True): pairwise.polynomial_kernel(u, v, **polynomial),
        ("sigmoid", True): pairwise.sigmoid_kernel(u, v, **sigmoid) / np.tanh(1.7),
        ("polynomial", False): pairwise.polynomial_kernel(a, b, **polynomial),
        ("sigmoid", False): pairwise.sigmoid_kernel(a, b, **sigmoid),
    }
    return [
        Row(
            f"SIDM, {kernel}" + ("" if normalize else ", not normalized"),
            matrix.diagonal().clip(0, 1).mean(),
            cqm.sidm(x, y, kernel=kernel, normalize=normalize, data_range=1).score,
            1e-9,
        )
        for (kernel, normalize), matrix in theirs.items()
    ]


def sewar_scores(data_folder: Path) -> list[Row]:
    """sewar takes the bands last, gives radians, and has the inverse of our ERGAS ratio."""
    x, y = _crop(data_folder)
    return [
        Row("SAM, in degrees", np.degrees(sewar.sam(x.T, y.T)), cqm.sam(x, y).score, 1e-9),
        Row("ERGAS, ratio 1 (r = 1)", sewar.ergas(x.T, y.T, r=1), cqm.ergas(x, y).score, 1e-9),
        Row(
            "ERGAS, ratio 4 (r = 0.25)",
            sewar.ergas(x.T, y.T, r=0.25),
            cqm.ergas(x, y, ratio=4).score,
            1e-9,
        ),
    ]


def scipy_scores(data_folder: Path) -> list[Row]:
    x, y = _crop(data_folder)
    positive = (x > 0).all(axis=0) & (y > 0).all(axis=0)
    a, b = x[:, positive], y[:, positive]
    divergence = (stats.entropy(a, b) + stats.entropy(b, a)).mean()
    pearson = stats.pearsonr(x.reshape(len(x), -1), y.reshape(len(y), -1), axis=1).statistic
    return [
        Row(
            "SID, where all bands are above 0", divergence, cqm.sid(x, y, mask=positive).score, 1e-9
        ),
        Row("CC", pearson.mean(), cqm.cc(x, y).score, 1e-9),
    ]


CHECKS: dict[str, Callable[[Path], list[Row]]] = {
    "Wang's Einstein images": einstein,
    "scikit-image": scikit_image,
    "scikit-learn's kernels": scikit_learn,
    "sewar": sewar_scores,
    "SciPy": scipy_scores,
    "The CAVE scene's reference scores": cave_scores,
    **color_checks.CHECKS,
}


def holds(row: Row) -> bool:
    return abs(row.ours - row.published) <= row.tolerance


def _decimals(tolerance: float) -> int:
    return min(math.ceil(-math.log10(tolerance)) + 1, 9)


def _summary(heading: str, rows: list[Row]) -> list[str]:
    gap = np.max([abs(row.ours - row.published) for row in rows])
    widest = max(row.tolerance for row in rows)
    return [heading, str(len(rows)), str(sum(map(holds, rows))), f"{gap:.{_decimals(widest)}f}"]


def _cells(row: Row) -> list[str]:
    decimals = _decimals(row.tolerance)
    theirs = np.format_float_positional(row.published, decimals, trim="-")
    tolerance = f"{row.tolerance:.2g}" + ("" if holds(row) else " MISSED")
    return [row.check, theirs, f"{row.ours:.{decimals}f}", tolerance]


def main(arguments: list[str] | None = None) -> int:
    parser = new_parser(__doc__)
    data_folder = data_folder_from(parser, parser.parse_args(arguments))
    everything, summary = [], []
    for heading, check in CHECKS.items():
        rows = check(data_folder)
        print_table(heading, ["check", "theirs", "ours", "tolerance"], map(_cells, rows))
        everything += rows
        summary.append(_summary(heading, rows))
    print_table("Largest gaps", ["against", "figures", "within tolerance", "largest gap"], summary)
    print(f"{sum(map(holds, everything))} of {len(everything)} checks hold.")
    return int(not all(map(holds, everything)))


if __name__ == "__main__":
    sys.exit(main())
