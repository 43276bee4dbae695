"""The still life: a vase, fruit and a color chart on a wooden table. y is up, z is toward us."""

import numpy as np
from scipy.spatial.transform import Rotation

from . import patterns
from .geometry import BALL, BOX, EXTENT, SOLID, TURNED, profile_table
from .paints import color_checker, memory_colors
from .tracing import render

HEIGHT, WIDTH = 224, 320

# fmt: off
OUTLINES = {
    "vase": [(0, -1), (0.15, -1), (0.27, -0.995), (0.3, -0.95), (0.31, -0.87), (0.43, -0.6),
             (0.56, -0.2), (0.56, 0.1), (0.42, 0.38), (0.23, 0.56), (0.18, 0.72), (0.22, 0.88),
             (0.29, 0.97), (0.28, 1), (0.24, 0.98), (0.17, 0.86), (0.12, 0.7), (0, 0.62)],
    "apple": [(0, -0.76), (0.15, -0.8), (0.4, -0.87), (0.75, -0.58), (0.98, 0), (0.93, 0.48),
              (0.58, 0.84), (0.26, 0.8), (0.1, 0.68), (0, 0.62)],
    "pear": [(0, -0.95), (0.25, -0.98), (0.56, -0.8), (0.69, -0.4), (0.56, 0.02), (0.37, 0.36),
             (0.29, 0.7), (0.17, 0.92), (0, 0.96)],
    "lemon": [(0, -0.98), (0.1, -0.94), (0.22, -0.84), (0.52, -0.58), (0.69, 0), (0.53, 0.56),
              (0.24, 0.81), (0.12, 0.94), (0, 1.02)],
}
# fmt: on


class Scene:
    def __init__(self):
        self.known_paints = color_checker() | memory_colors()
        self.solids = []

    def add(
        self,
        shape,
        center,
        size,
        paints,
        pattern=patterns.PLAIN,
        *,
        turn=(0, 0, 0),
        gloss=0,
        polish=60,
    ):
        """Place a ball, a box or an outline. `size` is half its extent; `turn` is in degrees."""
        size = np.broadcast_to(size, 3)
        to_local = _rotation(turn).T / size[:, None]
        if shape in OUTLINES:
            form = TURNED, list(OUTLINES).index(shape), center, to_local, EXTENT * size.max()
        else:
            form = shape, 0, center, to_local, np.linalg.norm(size) if shape == BOX else size.max()
        names = [paints] * 2 if isinstance(paints, str) else paints
        indices = [list(self.known_paints).index(name) for name in names]
        self.solids.append((*form, pattern, indices, gloss, polish))


def still_life(*, samples=256, seed=2009):
    """Reflectance-like values, (band, y, x), in 0..1."""
    scene = Scene()
    _add_room(scene)
    _add_chart(scene, center=(1.62, 0.77, -1.5), turn=(-14, -12, 0))
    _add_fruit(scene)
    _add_grapes(scene, np.random.default_rng(seed))
    radiance = render(
        np.array(scene.solids, SOLID),
        np.stack([profile_table(outline) for outline in OUTLINES.values()]),
        np.stack(list(scene.known_paints.values())),
        height=HEIGHT,
        width=WIDTH,
        samples=samples,
        seed=seed,
    )
    # Highlights are eased below 1 a whole spectrum at a time, which keeps their color.
    return radiance / (1 + radiance.max(axis=0) ** 8) ** (1 / 8)


def _add_room(scene):
    scene.add(BOX, (0, -0.5, 0.5), (9, 0.5, 3.5), ("dark skin", "orange"), patterns.WOOD, gloss=0.8)
    scene.add(BOX, (0, 2, -2.6), (9, 3, 0.5), ("Gray-35", "cyan"), patterns.PLASTER)
    scene.add(
        BOX, (-0.75, 0, 1.0), (1.55, 0.012, 1.15), ("White", "red"), patterns.LINEN, turn=(0, 20, 0)
    )
    scene.add(
        "vase",
        (-0.95, 1.42, -0.75),
        1.42,
        ("White", "blue"),
        patterns.PORCELAIN,
        gloss=1.3,
        polish=500,
    )


def _add_chart(scene, center, turn):
    scene.add(BOX, center, (1.13, 0.78, 0.02), "black 2 (1.5 D)", turn=turn)
    for index, paint in enumerate(color_checker()):
        row, column = divmod(index, 6)
        place = center + _rotation(turn) @ ((column - 2.5) * 0.355, (1.5 - row) * 0.355, 0.02)
        scene.add(BOX, place, (0.15, 0.15, 0.004), paint, turn=turn)


def _add_fruit(scene):
    waxy = {"gloss": 1.2, "polish": 160}
    scene.add(
        BALL,
        (-1.8, 0.49, 0.75),
        (0.51, 0.48, 0.51),
        ("Orange", "orange yellow"),
        patterns.PEEL,
        gloss=1,
    )
    scene.add(BALL, (-1.78, 0.965, 0.8), (0.045, 0.025, 0.045), "foliage")
    for center, turn in (((-2.06, 1.02, 0.85), (40, 15, -12)), ((-1.56, 1.05, 0.72), (50, 20, 22))):
        scene.add(
            BALL,
            center,
            (0.29, 0.012, 0.115),
            ("Summer Grass", "Yellow Green"),
            patterns.LEAF,
            turn=turn,
            gloss=0.7,
        )
    scene.add(
        "apple",
        (-0.62, 0.45, 1.3),
        0.5,
        ("red", "Orange Yellow"),
        patterns.STREAKS,
        turn=(14, 0, 8),
        **waxy,
    )
    scene.add(BALL, (-0.66, 0.88, 1.4), (0.018, 0.17, 0.018), "dark skin", turn=(10, 0, -14))
    scene.add(
        "pear",
        (0.22, 0.74, 0.3),
        0.75,
        ("Green Apple", "Carrot"),
        patterns.BLUSH,
        turn=(0, 0, -5),
        gloss=0.8,
    )
    scene.add(BALL, (0.32, 1.53, 0.3), (0.022, 0.19, 0.022), "dark skin", turn=(0, 0, -22))
    scene.add(
        "lemon",
        (0.42, 0.33, 1.85),
        0.46,
        ("yellow", "Banana"),
        patterns.PEEL,
        turn=(0, 22, 86),
        gloss=1,
    )


def _add_grapes(scene, rng, radius=0.145):
    """Drop each grape into the lowest of a few places along a tapering bunch."""
    stalk, tip = np.array([1.45, 0.0, 0.8]), np.array([2.05, 0.0, 1.9])
    placed = np.empty((0, 3))
    for _ in range(36):
        along = rng.random(60)
        angle, reach = rng.random(60) * 2 * np.pi, np.sqrt(rng.random(60)) * (0.5 - 0.42 * along)
        spots = stalk + np.outer(along, tip - stalk)
        spots += np.stack([reach * np.cos(angle), 0 * reach, reach * np.sin(angle)], axis=1)
        gaps = (1.9 * radius) ** 2 - ((spots[:, None] - placed)[..., ::2] ** 2).sum(axis=-1)
        rests = np.where(gaps > 0, placed[:, 1] + np.sqrt(np.abs(gaps)), 0)
        spots[:, 1] = rests.max(axis=1, initial=radius)
        placed = np.vstack([placed, spots[spots[:, 1].argmin()]])
        skin = rng.choice(["purple", "Purple Cabbage"])
        size = radius * np.array([1, 1, 1.14]) * rng.uniform(0.94, 1.04)
        scene.add(
            BALL,
            placed[-1],
            size,
            (skin, "blue flower"),
            patterns.BLOOM,
            turn=rng.uniform(-50, 50, 3),
            gloss=1.1,
            polish=130,
        )


def _rotation(degrees):
    return Rotation.from_euler("zxy", np.roll(degrees, 1), degrees=True).as_matrix()
