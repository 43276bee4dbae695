"""Rank the measures by their agreement with the observers of TID2013, and print Markdown tables.

Run ``python scripts/observers.py FOLDER``, or set CQM_TEST_DATA to the test data's folder. It holds
TID2013's reference images and mean opinion scores, and the distorted images are rebuilt from those.
Five kinds are rebuilt exactly. Five are look-alikes, scaled to the MSE of what the observers saw.
"""

import io
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image
from reporting import data_folder_from, new_parser, print_table
from scipy import ndimage, optimize

import napari_cqm as cqm
from napari_cqm.errors import suppress_notes
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.sources import Array

#: TID2013's numbers for the kinds of distortion.
EXACT = {7: "quantization", 8: "blur", 10: "JPEG", 16: "mean shift", 17: "contrast"}
LOOK_ALIKE = {
    1: "white noise",
    2: "color noise",
    3: "correlated noise",
    18: "saturation",
    19: "speckle",
}
_LEVELS = {
    7: (19, 27, 39, 55, 76),
    8: (0.5, 0.65, 1, 1.7, 4),
    10: (80, 60, 23, 8, 4),
    16: (-6, 10, -20, 30, -40),
    17: (0.9, 1.2, 0.75, 1.45, 0.5),
}
_TO_YCBCR = np.array([[0.299, 0.587, 0.114], [-0.1687, -0.3313, 0.5], [0.5, -0.4187, -0.0813]])
_RESAMPLINGS = 200


def as_bytes(values: Array) -> Array:
    return np.clip(np.floor(values + 0.5), 0, 255).astype(np.uint8)


def exact_image(scene: Array, kind: int, level: int) -> Array:
    strength, values = _LEVELS[kind][level - 1], scene.astype(float)
    if kind == 7:
        return as_bytes(np.rint(values / strength) * strength)
    if kind == 8:
        return as_bytes(
            ndimage.gaussian_filter(values, strength, radius=5, axes=(0, 1), mode="constant")
        )
    if kind == 10:
        return _jpeg(scene, strength)
    return as_bytes(
        values + strength if kind == 16 else values.mean() + strength * (values - values.mean())
    )


def _jpeg(scene: Array, quality: float) -> Array:
    def coded(**options: object) -> Image.Image:
        Image.fromarray(scene).save(file := io.BytesIO(), "JPEG", subsampling=2, **options)
        return Image.open(file)

    # Pillow's quality= would cap the steps at 255. At 50, the tables are the standard's.
    scale = int(5000 / quality if quality < 50 else 200 - 2 * quality)
    standard = coded(quality=50).quantization.values()  # type: ignore[attr-defined]
    tables = [[max((step * scale + 50) // 100, 1) for step in table] for table in standard]
    return np.asarray(coded(qtables=tables))


def look_alike(scene: Array, kind: int, mse: float, seed: Sequence[int]) -> Array:
    values, noise = scene.astype(np.float32), np.random.default_rng(seed).normal(size=scene.shape)
    patterns: dict[int, Callable[[], Array]] = {
        1: lambda: noise,
        2: lambda: (noise * (0.5, 1, 1)) @ np.linalg.inv(_TO_YCBCR).T,
        3: lambda: ndimage.uniform_filter(noise, (3, 3, 1)),
        18: lambda: (values @ _TO_YCBCR[0])[..., None] - values,
        19: lambda: noise * values,
    }
    pattern = patterns[kind]().astype(np.float32)
    guess = np.sqrt(mse / np.square(pattern).mean())

    def excess(gain: float) -> float:
        return float(np.square(as_bytes(values + np.float32(gain) * pattern) - values).mean()) - mse

    return as_bytes(values + optimize.brentq(excess, 0, 4 * guess, rtol=1e-3) * pattern)


def picture_measures() -> list[str]:
    picture = cqm.as_cube(np.zeros((8, 8, 3), np.uint8))
    return [name for name, row in MEASURES.items() if not row.why_unavailable(picture, picture)]


def score_scene(folder: Path, images: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    """The rows of TID2013's table for one scene, with a column for each measure."""
    scene = np.asarray(
        Image.open(folder / "scenes" / f"{images.scene.iloc[0]:02}.png").convert("RGB")
    )
    rows = []
    for number, kind, level, mse in images[["scene", "kind", "level", "mse"]].itertuples(False):
        if kind in EXACT:
            image = exact_image(scene, kind, level)
            if abs(np.square(image - scene.astype(float)).mean() - mse) > 1e-4:
                raise SystemExit(
                    f"Scene {number}, kind {kind}, level {level} was not rebuilt exactly."
                )
        else:
            image = look_alike(scene, kind, mse, (number, kind, level))
        with suppress_notes():
            results = cqm.compare(scene, image, measures, maps=False)
        rows.append({name: result.score for name, result in results.items()})
    # TID2013's table has a column "mse" too, which is the same as ours.
    return pd.concat(
        [images.drop(columns="mse").reset_index(drop=True), pd.DataFrame(rows)], axis=1
    )


def spearman(scores: pd.DataFrame, measures: Sequence[str]) -> "pd.Series[float]":
    """Each measure's rank correlation with the mean opinion scores; 1 is perfect for all."""
    # Each image is given a scene of its own, so that no pairs of images are formed.
    images = scores.reset_index(drop=True).reset_index(names="scene_id")
    images = images.assign(scene=images["scene_id"], stimulus="image", observer="mean")
    answers = images[["observer", "scene", "stimulus"]].assign(rating=images["mos"])
    with suppress_notes():
        ranking = cqm.studies.agreement(answers, images[["scene", "stimulus", *measures]])
    return ranking.set_index("measure")["spearman"][list(measures)]


def interval(scores: pd.DataFrame, measures: Sequence[str]) -> Array:
    """(2, measure): 95% limits of `spearman`, from resampling the scenes."""
    scenes = [rows for _, rows in scores.groupby("scene")]
    # The legacy generator's stream is frozen, so the limits are the same under every NumPy.
    draws = np.random.RandomState(0).randint(len(scenes), size=(_RESAMPLINGS, len(scenes)))
    found = [spearman(pd.concat([scenes[index] for index in draw]), measures) for draw in draws]
    return np.asarray(np.percentile(found, (2.5, 97.5), axis=0))


def report(heading: str, scores: pd.DataFrame, kinds: dict[int, str], measures: list[str]) -> None:
    scores = scores[scores["kind"].isin(kinds)]
    overall = spearman(scores, measures).sort_values(ascending=False, kind="stable")
    ranked = list(overall.index)
    low, high = interval(scores, ranked)
    by_kind = [spearman(scores[scores["kind"] == kind], ranked) for kind in kinds]
    # Measures that rank the images alike, such as PSNR and MSE, share a row.
    names: dict[tuple[str, ...], list[str]] = {}
    for i, name in enumerate(ranked):
        figures = [f"{overall[name]:.3f}", f"{low[i]:.2f} to {high[i]:.2f}"]
        figures += [f"{each[name]:.2f}" for each in by_kind]
        names.setdefault(tuple(figures), []).append(f"`{name}`")
    rows = [[", ".join(alike), *figures] for figures, alike in names.items()]
    print_table(heading, ["measure", "all", "95% interval", *kinds.values()], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = new_parser(__doc__)
    parser.add_argument(
        "--keep", type=Path, help="a folder for each scene's scores, to resume from"
    )
    parsed = parser.parse_args(arguments)
    folder, measures, parts = data_folder_from(parser, parsed) / "observers", picture_measures(), []
    for number, images in pd.read_csv(folder / "tid2013.csv").groupby("scene"):
        kept = parsed.keep and parsed.keep / f"{number}.csv"
        parts.append(
            pd.read_csv(kept) if kept and kept.exists() else score_scene(folder, images, measures)
        )
        if kept:
            parts[-1].to_csv(kept, index=False)
    scores = pd.concat(parts)
    report("Exact images", scores, EXACT, measures)
    report("Look-alikes", scores, LOOK_ALIKE, measures)


if __name__ == "__main__":
    main()
