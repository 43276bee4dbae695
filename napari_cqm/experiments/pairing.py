"""Pairing tests with references by name."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

from napari_cqm.errors import CqmError
from napari_cqm.experiments.folders import cube_name, cubes_in, without_data_files
from napari_cqm.io.files.paths import fold_case
from napari_cqm.io.formats import PICTURE
from napari_cqm.notes import Note
from napari_cqm.text import list_of

#: Words that give the role of a file or variable, not its scene.
REFERENCE_WORDS = frozenset(
    """clean ground groundtruth gt hr label orig original ref reference target true
    truth""".split()  # noqa: SIM905
)
TEST_WORDS = frozenset(
    """denoised est estimate fused out output pred predicted prediction rec recon reconstructed
    reconstruction res restored result sr""".split()  # noqa: SIM905
)

#: The kinds of note for a guessed pairing, and for one that a regular pattern supports.
UNCERTAIN_PAIRING, REGULAR_PAIRING = "pairing", "regular_pairing"

Words: TypeAlias = tuple[str, ...]
#: The words before and after a scene's name, with "#" for any number.
Affix: TypeAlias = tuple[Words, Words]


@dataclass
class Matches:
    """One method's names, matched with the scenes' names."""

    #: The method's name for each scene that it has.
    names: dict[str, str] = field(default_factory=dict)
    #: The scenes whose match is a guess.
    guessed: list[str] = field(default_factory=list)
    #: The scenes that several names fit.
    ambiguous: dict[str, list[str]] = field(default_factory=dict)
    #: Whether there are several scenes, and they match the names one to one.
    complete: bool = False

    def notes(self, scene: str, test: str, reference: str) -> tuple[Note, ...]:
        """A note if the scene's match is a guess. `test` and `reference` are the names to print."""
        if scene not in self.guessed:
            return ()
        kind = REGULAR_PAIRING if self.complete else UNCERTAIN_PAIRING
        return (Note(f"{test} was paired with {reference} by its similar name.", kind=kind),)


class FilePair(NamedTuple):
    """Two paths as the user typed them."""

    reference: str
    test: str
    notes: tuple[Note, ...] = ()


def pair_files(
    reference: str, tests: Sequence[str], *, each: bool = False
) -> tuple[list[FilePair], list[Note]]:
    """Pair files or folders of tests with one reference, or by name with a folder of them.

    It also returns why any files are in no pair. `each` is as for `cubes_in`.
    """
    references = cubes_in(reference, each)
    # A cube of band images could never match a single picture.
    each = each or Path(reference).suffix.lower() in PICTURE.suffixes
    # A method is a folder, or the files from one folder that were listed one by one.
    methods: dict[tuple[str, bool], list[str]] = defaultdict(list)
    order, problems = [], []
    for test in without_data_files(tests):
        try:
            inside = cubes_in(test, each)
        except CqmError as error:
            problems.append(error.message)
            continue
        methods[test if inside else str(Path(test).parent), bool(inside)] += inside or [test]
        order += inside or [test]
    if references is None:
        return [FilePair(reference, test) for test in dict.fromkeys(order)], problems
    scenes, pairs = _by_stem(references), {}
    for (folder, is_whole), paths in methods.items():
        names = _by_stem(paths)
        matches = match_names(list(scenes), list(names))
        for scene, name in matches.names.items():
            for test in names.pop(name):
                found = [p for p in scenes[scene] if Path(p).name == Path(test).name]
                if len(found := found or scenes[scene]) == 1:
                    pairs[test] = FilePair(found[0], test, matches.notes(scene, test, found[0]))
                else:
                    problems.append(Note(f"{test} matches {list_of(found)}. Rename one."))
        unclear = {name for each in matches.ambiguous.values() for name in each}
        for name, left in names.items():
            lack = "no clear match" if name in unclear else "no file of its name"
            problems += [Note(f"{test} has {lack} in {reference}.") for test in left]
        for scene, left in scenes.items():
            if is_whole and scene not in matches.names and scene not in matches.ambiguous:
                problems += [Note(f"{path} has no file of its name in {folder}.") for path in left]
    return [pairs[test] for test in dict.fromkeys(order) if test in pairs], problems


def _by_stem(paths: Sequence[str]) -> dict[str, list[str]]:
    stems = defaultdict(list)
    for path in paths:
        stems[fold_case(cube_name(path))].append(path)
    return dict(stems)


def words_of(name: str) -> Words:
    """The runs of letters and of digits, so that Scene_01 and scene1 are alike."""
    runs = re.findall(r"\d+(?:\.\d+)*|[^\W\d_]+", fold_case(name))
    return tuple(str(int(run)) if run.isdecimal() else run for run in runs)


def match_names(scenes: Sequence[str], names: Sequence[str]) -> Matches:
    """Match equal names first, and then names that are a scene's with a prefix or suffix.

    The affix must be a word such as "pred", or be the same throughout the method. Otherwise
    photo_and_face could stand in for a missing face.
    """
    equal = set(scenes) & set(names)
    found = Matches({scene: scene for scene in scenes if scene in equal})
    index = _index_scenes(scenes)
    fits = {name: _scenes_within(words_of(name), index) for name in names}
    common = _common_affix(Counter(affix for each in fits.values() for affix in set(each.values())))
    candidates, guessed = defaultdict(list), set()
    for name in (name for name in names if name not in equal):
        for scene, affix in fits[name].items():
            if scene not in equal and (_is_known(affix) or affix == common):
                candidates[scene].append(name)
                dropped = set(words_of(scene)) - set(words_of(name))
                if affix == common or not dropped <= REFERENCE_WORDS:
                    guessed.add(scene)
    uses = Counter(name for each in candidates.values() for name in each)
    for scene, each in candidates.items():
        if len(each) > 1 or uses[each[0]] > 1:
            found.ambiguous[scene] = each
        else:
            found.names[scene] = each[0]
            found.guessed += [scene] * (scene in guessed)
    found.complete = 1 < len(scenes) == len(names) == len(found.names)
    return found


def _is_known(affix: Affix) -> bool:
    return TEST_WORDS.issuperset(affix[0] + affix[1])


def _common_affix(counts: Counter[Affix]) -> Affix | None:
    """The method's own affix, if one is the most common and no known one occurs."""
    if not counts or any(map(_is_known, counts)):
        return None
    (affix, most), *next_most = counts.most_common(2)
    # One toy_2 is more guessed another scene than the result for toy.
    is_stray_number = most == 1 and {*affix[0], *affix[1]} == {"#"}
    return None if is_stray_number or any(count == most for _, count in next_most) else affix


def _index_scenes(scenes: Sequence[str]) -> dict[Words, list[str]]:
    """The scenes by their words, with and without those that do not identify a scene."""
    words = {scene: words_of(scene) for scene in scenes}
    endings = {each[-1:] for each in words.values()}
    shared: set[str] = set(*endings) if len(endings) == 1 < len(scenes) else set()
    generic = REFERENCE_WORDS | {word for word in shared if word.isalpha()}
    index = defaultdict(list)
    for scene, whole in words.items():
        core = list(whole)
        while len(core) > 1 and core[-1] in generic:
            core.pop()
        while len(core) > 1 and core[0] in REFERENCE_WORDS:
            core.pop(0)
        for key in {whole, tuple(core)}:
            index[key].append(scene)
    return dict(index)


def _scenes_within(words: Words, index: dict[Words, list[str]]) -> dict[str, Affix]:
    """The scenes whose words are the longest run among these words, each with its affix."""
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
