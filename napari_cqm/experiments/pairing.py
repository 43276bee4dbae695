"""Which of a method's names stands for which scene."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from napari_cqm.io.files.paths import fold_case
from napari_cqm.text import listed

#: Words that tell what a file or variable is for, and not which scene it shows.
REFERENCE_WORDS = frozenset(
    """clean ground groundtruth gt hr label orig original ref reference target true
    truth""".split()  # noqa: SIM905
)
TEST_WORDS = frozenset(
    """denoised est estimate fused out output pred predicted prediction rec recon reconstructed
    reconstruction res restored result sr""".split()  # noqa: SIM905
)

Words: TypeAlias = tuple[str, ...]
#: The words before and after a scene's name, with "#" for any number.
Affix: TypeAlias = tuple[Words, Words]


@dataclass
class Matches:
    #: The method's name for each scene that it has.
    names: dict[str, str] = field(default_factory=dict)
    #: The scenes whose match is only likely.
    guessed: list[str] = field(default_factory=list)
    #: The scenes that several names fit.
    ambiguous: dict[str, list[str]] = field(default_factory=dict)

    def examples(self, scenes: Sequence[str]) -> str:
        return listed((f"{self.names[scene]} with {scene}" for scene in scenes), most=3)


def words_of(name: str) -> Words:
    """The runs of letters and of digits, so that Scene_01 and scene1 are alike."""
    runs = re.findall(r"\d+(?:\.\d+)*|[^\W\d_]+", fold_case(name))
    return tuple(str(int(run)) if run.isdecimal() else run for run in runs)


def match_names(scenes: Sequence[str], names: Sequence[str]) -> Matches:
    """Pair equal names first, and then names that hold a scene's with something added.

    What is added must be a word such as "pred", or the same throughout the method. Otherwise
    photo_and_face could stand in for a missing face.
    """
    equal = set(scenes) & set(names)
    found = Matches({scene: scene for scene in scenes if scene in equal})
    index = _index(scenes)
    fits = {name: _fits(words_of(name), index) for name in names}
    usual = _usual(Counter(affix for each in fits.values() for affix in set(each.values())))
    candidates, likely = defaultdict(list), set()
    for name in (name for name in names if name not in equal):
        for scene, affix in fits[name].items():
            if scene not in equal and (_is_known(affix) or affix == usual):
                candidates[scene].append(name)
                dropped = set(words_of(scene)) - set(words_of(name))
                if affix == usual or not dropped <= REFERENCE_WORDS:
                    likely.add(scene)
    uses = Counter(name for each in candidates.values() for name in each)
    for scene, each in candidates.items():
        if len(each) > 1 or uses[each[0]] > 1:
            found.ambiguous[scene] = each
        else:
            found.names[scene] = each[0]
            found.guessed += [scene] * (scene in likely)
    return found


def _is_known(affix: Affix) -> bool:
    return TEST_WORDS.issuperset(affix[0] + affix[1])


def _usual(counts: Counter[Affix]) -> Affix | None:
    """The method's own addition to its names, if one stands out and no known one occurs."""
    if not counts or any(map(_is_known, counts)):
        return None
    (affix, most), *next_most = counts.most_common(2)
    # One toy_2 is more likely another scene than the result for toy.
    is_stray_number = most == 1 and {*affix[0], *affix[1]} == {"#"}
    return None if is_stray_number or any(count == most for _, count in next_most) else affix


def _index(scenes: Sequence[str]) -> dict[Words, list[str]]:
    """The scenes by their words, with and without those that tell no scene from another."""
    words = {scene: words_of(scene) for scene in scenes}
    endings = {each[-1:] for each in words.values()}
    shared: set[str] = set(*endings) if len(endings) == 1 < len(scenes) else set()
    idle = REFERENCE_WORDS | {word for word in shared if word.isalpha()}
    index = defaultdict(list)
    for scene, whole in words.items():
        core = list(whole)
        while len(core) > 1 and core[-1] in idle:
            core.pop()
        while len(core) > 1 and core[0] in REFERENCE_WORDS:
            core.pop(0)
        for key in {whole, tuple(core)}:
            index[key].append(scene)
    return dict(index)


def _fits(words: Words, index: dict[Words, list[str]]) -> dict[str, Affix]:
    """The scenes whose words are the longest run among these, and what surrounds them."""
    masked = tuple("#" if word[0].isdecimal() else word for word in words)
    for length in range(len(words), 0, -1):
        fitting = {
            scene: (masked[:start], masked[start + length :])
            for start in range(len(words) - length + 1)
            for scene in index.get(words[start : start + length], ())
        }
        if fitting:
            return fitting
    return {}
