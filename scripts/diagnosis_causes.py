"""Print which causes `diagnose` names for realistic damage, as Markdown tables.

Run ``python scripts/diagnosis_causes.py FOLDER``, or set CQM_TEST_DATA to the test data's folder.
It needs the ``test`` extra. The exit status is 1 if the first table has a false sentence.
"""

import contextlib
import io
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from realistic_damage import DAMAGE, SCENES, Damage, diagnose, false_findings, open_scene
from reporting import data_folder_from, new_parser, print_table

import napari_cqm as cqm

PAGE = Path(__file__).parents[1] / "docs" / "validation-tables.md"
_PAIRS = 90


class Outcome(NamedTuple):
    first: str
    is_true_cause: bool
    false: list[str]

    def __str__(self) -> str:
        text = "✓" if self.is_true_cause else f"`{self.first}`"
        return f"{text}, false: {', '.join(self.false)}" if self.false else text


def judge(scene: np.ndarray, damage: list[Damage], strength: float = 1) -> Outcome:
    test, rng = scene, np.random.default_rng(0)
    for each in damage:
        test = each.apply(test, strength, rng)
    with warnings.catch_warnings(action="ignore", category=cqm.CqmWarning):
        why = diagnose(scene, test)
    first = why.findings[0].cause if why.findings else "nothing"
    found = any(first in each.causes for each in damage)
    return Outcome(first, found, false_findings(why, *damage))


def print_causes(scenes: dict[str, np.ndarray]) -> bool:
    """Print the misses and the totals, and return whether no sentence was false."""
    found = {name: [judge(v, [kind]) for v in scenes.values()] for name, kind in DAMAGE.items()}
    rows = [
        [name, " or ".join(f"`{cause}`" for cause in DAMAGE[name].causes), *map(str, outcomes)]
        for name, outcomes in found.items()
        if any(each.false or not each.is_true_cause for each in outcomes)
    ]
    counts = [_counts(column) for column in zip(*found.values(), strict=True)]
    rows.append(["true cause first", "", *(f"{first} of {cases}" for cases, first, _ in counts)])
    rows.append(["with a false sentence", "", *(false for *_, false in counts)])
    print_table("Causes of realistic damage", ["damage", "true cause", *scenes], rows)
    return all(false == "0" for *_, false in counts)


def print_held_out(scenes: dict[str, np.ndarray]) -> None:
    kinds, rng = list(DAMAGE.values()), np.random.default_rng(2026)

    def singly(*strengths: float) -> Iterator[Outcome]:
        for index, kind in enumerate(kinds):
            for number, scene in enumerate(scenes.values()):
                yield judge(scene, [kind], strengths[(index + number) % len(strengths)])

    def in_pairs() -> Iterator[Outcome]:
        for scene in list(scenes.values()) * (_PAIRS // len(scenes)):
            yield judge(scene, [kinds[i] for i in sorted(rng.choice(len(kinds), 2, replace=False))])

    trials = {
        "the same strengths": singly(1),
        "0.6 or 1.7 times the strength": singly(0.6, 1.7),
        "two kinds at once": in_pairs(),
    }
    header = ["damage", "cases", "true cause first", "with a false sentence"]
    print_table("Causes on held-out scenes", header, [[k, *_counts(v)] for k, v in trials.items()])


def _counts(outcomes: Iterable[Outcome]) -> list[str]:
    flags = np.array([(True, each.is_true_cause, bool(each.false)) for each in outcomes])
    return list(map(str, flags.sum(axis=0)))


def write_table(printed: str, page: Path) -> None:
    """Replace the table under the same heading on the page."""
    heading, table = printed.strip().split("\n\n")
    before, after = page.read_text("utf-8").split(heading)
    after = re.sub(r"(?m)(^\|.*\n)+", lambda _: table + "\n", after, count=1)
    page.write_text(before + heading + after, "utf-8")


def main(arguments: list[str] | None = None) -> int:
    parser = new_parser(__doc__)
    parser.add_argument("--held-out", action="store_true", help="print the second table instead")
    parser.add_argument("--write", action="store_true", help=f"also put the table in {PAGE.name}")
    options = parser.parse_args(arguments)
    folder = data_folder_from(parser, options)
    names = list(SCENES)[-3:] if options.held_out else list(SCENES)[:3]
    scenes = {name: open_scene(folder, name) for name in names}
    holds = True
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if options.held_out:
            print_held_out(scenes)
        else:
            holds = print_causes(scenes)
    print(printed.getvalue(), end="")
    if options.write:
        write_table(printed.getvalue(), PAGE)
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
