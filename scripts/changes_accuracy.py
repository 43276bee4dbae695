"""Print what `find_changes` makes of simulated second captures of real scenes, as Markdown.

Run ``python scripts/changes_accuracy.py FOLDER``, or set CQM_TEST_DATA to the test data's folder.
"""

import io
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image
from reporting import data_folder_from, new_parser, print_table
from scipy import ndimage
from second_captures import SCENES, capture, disc, fade, like, open_scene, size_of, some_place

import napari_cqm as cqm

KINDS = "fade", "yellow", "darken"
#: Alters a scene's values, given the scene and a place in it.
Trouble = Callable[[np.ndarray, cqm.Cube, tuple[int, int]], np.ndarray]


def _bump(scene: cqm.Cube, place: tuple[int, int], sigma: float) -> np.ndarray:
    y, x = np.ogrid[: scene.shape[1], : scene.shape[2]]
    return np.exp(-((y - place[0]) ** 2 + (x - place[1]) ** 2) / (2 * sigma**2))


def _warp(pixels: float) -> Trouble:
    def warp(values: np.ndarray, scene: cqm.Cube, place: tuple[int, int]) -> np.ndarray:
        grid = np.indices(values.shape[1:]) + pixels * _bump(scene, place, 15) / np.sqrt(2)
        return np.array([ndimage.map_coordinates(band, grid, mode="mirror") for band in values])

    return warp


def _lamp(values: np.ndarray, *_: object) -> np.ndarray:
    bands = np.arange(len(values))
    return (
        values * (np.linspace(0.5, 1.1, len(bands)) * (1 + 0.3 * (bands % 5 == 2)))[:, None, None]
    )


def _drift(values: np.ndarray, scene: cqm.Cube, _: object) -> np.ndarray:
    return values + np.gradient(values, scene.wavelengths, axis=0)


def _stripes(values: np.ndarray, *_: object) -> np.ndarray:
    return values * np.random.default_rng(0).normal(1, 0.01, (len(values), 1, values.shape[2]))


def _vignette(values: np.ndarray, scene: cqm.Cube, _: object) -> np.ndarray:
    return values * _bump(scene, (scene.shape[1] // 2, scene.shape[2] // 3), max(scene.shape[1:]))


TROUBLES: dict[str, Trouble] = {
    "a local warp of 1 pixel": _warp(1),
    "a local warp of 3 pixels": _warp(3),
    "another lamp, with spikes": _lamp,
    "vignetting": _vignette,
    "stray light, 2% of white": lambda values, *_: values + 0.02,
    "blur of σ 2 pixels": lambda values, *_: ndimage.gaussian_filter(values, (0, 2, 2)),
    "motion blur of 7 pixels": lambda values, *_: ndimage.uniform_filter1d(values, 7, axis=1),
    "wavelengths off by 1 nm": _drift,
    "stripes of 1%": _stripes,
    "a response of power 1.05": lambda values, *_: np.maximum(values, 0) ** 1.05,
    "a soft shadow, 20% deep": lambda values, *at: values * (1 - 0.2 * _bump(*at, 10)),
    "a glint brighter than white": lambda values, *at: values + 2 * _bump(*at, 2),
    "a faint glint": lambda values, *at: values + 0.3 * _bump(*at, 2),
}


def photograph(cube: cqm.Cube) -> np.ndarray:
    """The cube as a JPEG file of quality 90 holds it."""
    file = io.BytesIO()
    picture = np.round(255 * np.asarray(cqm.to_srgb(cube))).astype(np.uint8)
    Image.fromarray(picture).save(file, "jpeg", quality=90)
    return np.asarray(Image.open(file))


def discs(scene: cqm.Cube, seeds: range, size: float, view: Callable[..., object]) -> list[str]:
    """False patches and the greatest strength with no change; then how a disc is found."""
    false, strongest, alone, areas, sizes, limits = 0, 0.0, 0, [], [], []
    for seed in seeds:
        first, where = view(capture(scene, seed, moved=False)), disc(scene, some_place(scene, seed))
        unchanged = cqm.find_changes(first, view(capture(scene, seed)))
        false, strongest = false + len(unchanged.patches), max(strongest, np.nanmax(unchanged.map))
        limits += [survey.smallest_delta_e[0] for survey in unchanged.surveys.values()]
        changed = fade(scene, where, size, KINDS[seed % 3])
        patches = cqm.find_changes(first, view(capture(changed, seed))).patches
        if len(patches) == 1 and where[patches[0].y, patches[0].x]:
            (change,) = patches[0].changes.values()
            measured = change.delta_e
            if np.isnan(measured):
                measured = size_of(scene, change.before, change.after)
            alone += 1
            areas.append(patches[0].area / where.sum() - 1)
            sizes.append(measured / size - 1)
    errors = (f"{min(each):+.0%} to {max(each):+.0%}" if each else "–" for each in (areas, sizes))
    limit = f"{np.median(limits):.2f}".replace("nan", "–")
    return [str(false), f"{strongest:.1f}", limit, f"{alone} of {len(seeds)}", *errors]


def troubled(scenes: list[cqm.Cube], seeds: range, trouble: Trouble) -> list[str]:
    """Pairs with a patch, with one that carries no doubt, and with a warning; and discs found."""
    counts = np.zeros(4, int)
    for scene in scenes:
        for seed in seeds:
            place, first = some_place(scene, seed + 100), capture(scene, seed, moved=False)
            spots = (some_place(scene, seed + 200 + n) for n in range(50))
            spot = max(spots, key=lambda spot: min(np.hypot(*np.subtract(spot, place)), 60))
            changed = fade(scene, disc(scene, spot), 2, KINDS[seed % 3])
            second = capture(like(scene, trouble(np.asarray(changed), scene, place)), seed)
            found = cqm.find_changes(first, second)
            others = [each for each in found.patches if each.number != found.labels[spot]]
            bare = [each for each in others if not each.changes["second"].doubt]
            counts += [bool(others), bool(bare), bool(found.notes), found.labels[spot] > 0]
    return list(map(str, counts))


def interleaved(scene: cqm.Cube) -> list[str]:
    """The even pixels against the odd ones: a pair with the camera's own noise, and no change."""
    found = cqm.find_changes(scene[:, ::2, ::2], scene[:, 1::2, 1::2])
    return [scene.name, str(len(found.patches)), f"{np.nanmax(found.map):.1f}"]


def widespread(scene: cqm.Cube, fraction: float) -> list[str]:
    """For each kind of change on the left part: how much of it is marked, or a warning."""
    where = np.indices(scene.shape[1:])[1] < fraction * scene.shape[2]
    first, cells = capture(scene, 0, moved=False), [scene.name, f"{fraction:.0%}"]
    for kind in KINDS:
        found = cqm.find_changes(first, capture(fade(scene, where, 3, kind), 0))
        marked = np.mean(found.labels[where & np.isfinite(found.map)] > 0)
        cells.append("warned" if found.notes else f"{marked:.0%} marked")
    return cells


def real_pair(folder: Path, *, align: bool) -> str:
    paths = sorted((folder / "cubes" / "other").glob("OSBS_*.tif"))
    try:
        return str(cqm.find_changes(*paths, align=align))
    except cqm.CqmError as error:
        return str(error)


def main(arguments: list[str] | None = None) -> None:
    parser = new_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=6, help="captures of each scene")
    options = parser.parse_args(arguments)
    folder, seeds = data_folder_from(parser, options), range(options.seeds)
    warnings.simplefilter("ignore", cqm.CqmWarning)
    scenes = {name: open_scene(folder, name) for name in SCENES}
    rows = [[name, *discs(scene, seeds, 1, lambda cube: cube)] for name, scene in scenes.items()]
    rows.append(["CAVE as JPEG, 3 ΔE00", *discs(scenes["CAVE"], seeds, 3, photograph)])
    header = ["false patches", "top strength", "stated limit", "found alone", "area", "ΔE00"]
    print_table("A disc of radius 10", ["scene", *header], rows)
    three = [scenes[name] for name in ("CAVE", "AVIRIS", "IMEC")]
    rows = [[name, *troubled(three, seeds[:3], each)] for name, each in TROUBLES.items()]
    header = ["other patches", "without a doubt", "warned", "disc found"]
    print_table(f"Of {3 * len(seeds[:3])} pairs", ["the second capture has", *header], rows)
    rows = [widespread(scene, fraction) for scene in three for fraction in (0.2, 0.4, 0.6, 0.85)]
    print_table("A wide change of 3 ΔE00", ["scene", "of the image", *KINDS], rows)
    whole = [open_scene(folder, name, whole=True) for name in SCENES]
    print_table(
        "Even against odd pixels", ["scene", "patches", "top strength"], map(interleaved, whole)
    )
    print("### OSBS\n", *(real_pair(folder, align=each) for each in (True, False)), sep="\n")


if __name__ == "__main__":
    main()
