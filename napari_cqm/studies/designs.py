"""Trial designs: each observer's trials, their order, their sides and their wording.

The order comes from SHA-256, not from a random generator, whose stream may change between releases.
A resumed session depends on it, so a change here is a new version of the format.
"""

import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from napari_cqm.studies.storage.journal import name_key
from napari_cqm.studies.storage.manifest import Design, Manifest, Scene

T = TypeVar("T")

DEFAULT_CATEGORIES = ("bad", "poor", "fair", "good", "excellent")

# Without a reference on the screen, then with one.
_QUESTIONS = {
    "pairs": ("Which picture looks better?", "Which picture is closer to the reference?"),
    "rating": ("How good does this picture look?", "How well does it match the reference?"),
    "ranking": (
        "Put the pictures in order, the best first.",
        "Put the pictures in order, the closest to the reference first.",
    ),
    "pidm": ("Mark where the two pictures differ.",) * 2,
}

INSTRUCTIONS = (
    "Sit at your usual distance from the screen and keep to it. Go by your own impression: there "
    "are no wrong answers, and no time limit."
)


@dataclass(frozen=True)
class Trial:
    """One screen of a session.

    Attributes
    ----------
    number : int
        Its place in the session, counted from 1.
    scene : str
        The scene's name.
    shown : tuple of str or None
        The stimuli from left to right. None is the reference.
    """

    number: int
    scene: str
    shown: tuple[str | None, ...]


def trials_for(manifest: Manifest, observer: str) -> list[Trial]:
    """All of the observer's trials. Each repeat is a whole block, with the scenes mixed."""
    design = manifest.design
    salt = [design.seed, name_key(observer)]
    screens = []
    for repeat in range(design.repeats):
        block = [
            (scene.name, shown)
            for scene in manifest.scenes
            for shown in _screens(design, scene, repeat, [*salt, scene.name])
        ]
        screens += _shuffle(block, [*salt, "order", repeat])
    return [Trial(number, *screen) for number, screen in enumerate(screens, 1)]


def _screens(
    design: Design, scene: Scene, repeat: int, salt: list[Any]
) -> Iterable[tuple[str | None, ...]]:
    names = [stimulus.name for stimulus in scene.stimuli]
    if design.method == "rating":
        return [(name,) for name in names]
    if design.method == "ranking":
        return [tuple(_shuffle(names, [*salt, "places", repeat]))]
    pairs: list[tuple[str | None, ...]]
    if design.method == "pairs":
        pairs = list(itertools.islice(_balanced_pairs(_shuffle(names, salt)), design.max_pairs))
    else:
        # Half of the references go left; the first stimulus in the shuffle is as likely as any.
        sides = itertools.cycle(_shuffle([1, -1], salt))
        pairs = [(None, name)[:: next(sides)] for name in _shuffle(names, salt)]
    return [pair[::-1] for pair in pairs] if repeat % 2 else pairs


def _balanced_pairs(ring: list[str]) -> Iterator[tuple[str, str]]:
    """Every pair once: neighbors on the ring, then those two apart, and so on.

    If it is cut off anywhere after the first round, all stimuli are connected, and each is on the
    left about as often as on the right.
    """
    count = len(ring)
    for step in range(1, count // 2 + 1):
        for start in range(step if 2 * step == count else count):
            yield ring[start], ring[(start + step) % count]


def _shuffle(items: Iterable[T], salt: list[Any]) -> list[T]:
    return sorted(
        items, key=lambda item: hashlib.sha256(json.dumps([*salt, item]).encode()).digest()
    )


def default_question(method: str, show_reference: bool) -> str:
    return _QUESTIONS[method][show_reference]
