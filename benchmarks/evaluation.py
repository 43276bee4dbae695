"""A paper's table, beside the loop that would otherwise make it."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import loadmat, savemat
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import napari_cqm as cqm
from benchmarks.inputs import noisy_pair
from benchmarks.timing import Plan, add_row, seconds, shown, side_by_side, speed_ratio, start_table

SCENES, METHODS, SHAPE = 10, 6, (28, 256, 256)
_WINDOW = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}


def write_test_set(folder: Path, stacked: bool) -> list[Path]:
    """The references and then each method, as (y, x, band): a stack each, or a file a scene."""
    clean, noisy = (cube.transpose(1, 2, 0) for cube in noisy_pair(SHAPE))
    paths = []
    for number in range(1 + METHODS):
        cube = clean + (noisy - clean) * np.float32(number / METHODS)
        scenes = [np.roll(cube, 20 * index, axis=0) for index in range(SCENES)]
        paths.append(folder / (f"{number}.mat" if stacked else str(number)))
        if stacked:
            savemat(paths[-1], {"scenes": np.stack(scenes)})
            continue
        paths[-1].mkdir()
        for index, scene in enumerate(scenes):
            np.save(paths[-1] / f"scene{index}.npy", scene)
    return paths


def ours(truth: Path, *methods: Path) -> np.ndarray:
    return cqm.evaluate(truth, methods, protocol="mst", band_axis=-1).summary().to_numpy()


def plain_loop(truth: Path, *methods: Path) -> np.ndarray:
    def levels(path: Path) -> list[np.ndarray]:
        scenes = map(np.load, sorted(path.iterdir())) if path.is_dir() else loadmat(path)["scenes"]
        rounded = (np.clip(np.floor(255 * scene.astype(float) + 0.5), 0, 255) for scene in scenes)
        # scikit-image is quickest on contiguous bands of float32.
        return [np.ascontiguousarray(each.transpose(2, 0, 1), np.float32) for each in rounded]

    references, means = levels(truth), []
    for method in methods:
        scores = [
            (
                peak_signal_noise_ratio(*bands, data_range=255),
                structural_similarity(*bands, data_range=255, **_WINDOW),
            )
            for pair in zip(references, levels(method), strict=True)
            for bands in zip(*pair, strict=True)
        ]
        means.append(np.mean(scores, axis=0, dtype=float))
    return np.array(means)


def results_table(plan: Plan) -> None:
    title = f"{SCENES} scenes of {' x '.join(map(str, SHAPE))} by {METHODS} methods, under `mst`"
    start_table(title, "`evaluate`", "scikit-image loop", "Ratio", "Largest relative difference")
    for case in filter(plan.includes, ("Folders of npy files", "Stacks in mat files")):
        with tempfile.TemporaryDirectory() as folder:
            paths = write_test_set(Path(folder), stacked=case.startswith("Stacks"))
            # These first calls also load the libraries and the kernels.
            difference = np.abs(ours(*paths[:3]) / plain_loop(*paths[:3]) - 1).max()
            functions = partial(ours, *paths), partial(plain_loop, *paths)
            rounds = [list(map(seconds, functions)) for _ in range(plan.rounds)]
            quick, slow = zip(*rounds, strict=True)
        add_row(case, shown(quick), shown(slow), speed_ratio(quick, slow), f"{difference:.0e}")


def training_batch(plan: Plan) -> None:
    """64 patches, beside the same voxels as one cube."""
    measures, cubes = ["psnr", "ssim", "sam"], noisy_pair((31, 512, 512))
    split = (cube.reshape(31, 8, 64, 8, 64).transpose(1, 3, 0, 2, 4) for cube in cubes)
    patches = [each.reshape(64, 31, 64, 64) for each in split]
    whole = partial(cqm.compare, *cubes, measures, data_range=1, maps=False)
    start_table("PSNR, SSIM and SAM of 64 patches of 31 x 64 x 64", "Time", "As one cube", "Ratio")
    for case, function in (
        ("`score_batch`", partial(cqm.score_batch, *patches, measures)),
        ("`evaluate`", partial(cqm.evaluate, *patches, measures=measures, data_range=1)),
    ):
        if plan.includes(case):
            batch, cube = side_by_side(plan.rounds, function, whole)
            add_row(case, shown(batch), shown(cube), speed_ratio(batch, cube))


def report_size(plan: Plan) -> None:
    """Noise packs worst, so this is about the largest that such a report gets."""
    rng = np.random.default_rng(0)
    truth, *tests = rng.random((1 + METHODS, SCENES, *SHAPE), np.float32)
    table = cqm.evaluate(truth, dict(enumerate(tests)), protocol="mst")
    with tempfile.TemporaryDirectory() as folder:
        size = cqm.save_report(table, Path(folder, "report.html")).stat().st_size
    start_table("The report of", "Size")
    add_row(f"{SCENES} scenes of pure noise by {METHODS} methods", f"{size / 1e6:.1f} MB")
