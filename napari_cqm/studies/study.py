"""A study on the disk."""

import hashlib
import io
import os
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.sources import Array
from napari_cqm.studies.designs import trials_for
from napari_cqm.studies.session import Session
from napari_cqm.studies.storage import journal
from napari_cqm.studies.storage.files import decode_png, read_whole
from napari_cqm.studies.storage.manifest import (
    FILE_NAME,
    METHODS,
    Scene,
    Stimulus,
    inside,
    read_manifest,
)

if TYPE_CHECKING:
    import pandas as pd

#: The columns of each method's answers, after the observer and the scene.
ANSWER_COLUMNS = {
    "pairs": ("a", "b", "a_chosen"),
    "rating": ("stimulus", "rating"),
    "ranking": ("stimulus", "rank"),
    "pidm": ("stimulus", "marks"),
}
MAP_PREFIX = "map "

_TRIAL_COLUMNS = ("trial", "seconds", "zoom", "time", "simulated")
_RESERVED = {"observer", "scene", *_TRIAL_COLUMNS}.union(*ANSWER_COLUMNS.values())


def open_study(folder: str | os.PathLike[str]) -> "Study":
    """Open the study in a folder, to go on with it or to analyze it."""
    return Study(folder)


class Study:
    """A study's folder. Get one from `create_study` or `open_study`.

    It reads the answers anew on each call, so it is never out of date.

    Attributes
    ----------
    folder
        Where it lies.
    method
        "pairs", "rating", "ranking" or "pidm".
    question
        What observers are asked on each trial.
    categories
        The labels of the ratings from 1 up.
    simulated
        Whether its answers come from a program, not from people.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        path = Path(folder).expanduser().absolute()
        self.folder = path.parent if path.name == FILE_NAME and path.is_file() else path
        self._manifest = read_manifest(self.folder)
        design = self._manifest.design
        self.method = design.method
        self.question = design.question
        self.categories = design.categories
        self.simulated = design.simulated

    def session(self, observer: str) -> Session:
        """An observer's session, from the first trial that they have not answered."""
        return Session(self, observer)

    def progress(self) -> "pd.DataFrame":
        """A row for each observer, with the trials `done` and their `total`."""
        import pandas as pd

        done = Counter(record["observer"] for record in self._records())
        rows = [(observer, count, self._trial_count) for observer, count in done.items()]
        return pd.DataFrame(rows, columns=["observer", "done", "total"])

    def stimuli(self) -> "pd.DataFrame":
        """A row for each stimulus, with a column for each number in its history, such as alpha."""
        return self._by_stimulus(_attributes)

    def scores(self) -> "pd.DataFrame":
        """A row for each stimulus, with each measure's score against the scene's reference."""
        return self._by_stimulus(lambda _, stimulus: stimulus.scores)

    def answers(self) -> "pd.DataFrame":
        """Every answer so far. Rows about one stimulus carry the columns of `stimuli` too."""
        import pandas as pd

        rows = [
            (record["observer"], record["scene"], *cells, *map(record.get, _TRIAL_COLUMNS))
            for record in self._records()
            for cells in self._cells(record)
        ]
        columns = ["observer", "scene", *ANSWER_COLUMNS[self.method], *_TRIAL_COLUMNS]
        table = pd.DataFrame(rows, columns=columns)
        if self.method == "pairs":
            return table
        return table.merge(self.stimuli(), how="left", on=["scene", "stimulus"])

    def picture(self, stimulus: str | None, *, scene: str | None = None) -> Array:
        """What observers see: uint8 sRGB, (y, x, 3). None gives the scene's reference."""
        found = self._find(stimulus, scene)[1]
        path = inside(self.folder, found.picture)
        content = read_whole(path)
        if hashlib.sha256(content).hexdigest() != found.sha256:
            raise CqmError(
                f"{path} has changed since the study was made, so observers would not all see the "
                "same. Restore it from a copy of the study."
            )
        return decode_png(content, path)

    def marks(self, stimulus: str, *, scene: str | None = None) -> list[Array]:
        """Each observer's map of a stimulus, from 0 (not alike at all) to 1 (identical)."""
        if self.method != "pidm":
            raise CqmError(f"{self.folder.name} has no painted maps: its method is {self.method}.")
        found_in = self._find(stimulus, scene)[0].name
        painted: dict[str, list[Array]] = {}
        for record in self._records():
            if record["scene"] == found_in and stimulus in record["shown"]:
                path = inside(self.folder, record["answer"])
                levels = decode_png(read_whole(path), path)
                painted.setdefault(record["observer"], []).append(levels / np.float32(255))
        return [np.mean(repeats, axis=0) for repeats in painted.values()]

    def maps(self, stimulus: str, *, scene: str | None = None) -> dict[str, Array]:
        """Each measure's map of a stimulus, on the scale of `marks`. Only a PIDM study has them."""
        arrays = self._measured(stimulus, scene).items()
        return {k.removeprefix(MAP_PREFIX): v for k, v in arrays if k.startswith(MAP_PREFIX)}

    @property
    def _trial_count(self) -> int:
        return len(trials_for(self._manifest, ""))

    def _measured(self, stimulus: str, scene: str | None) -> dict[str, Array]:
        relative = self._find(stimulus, scene)[1].measured
        if relative is None:
            return {}
        path = inside(self.folder, relative)
        content = read_whole(path)
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
                return dict(arrays)
        except (ValueError, EOFError, zipfile.BadZipFile):
            raise CqmError(f"{path} is damaged. Restore it from a copy of the study.") from None

    def _find(self, stimulus: str | None, scene: str | None) -> tuple[Scene, Stimulus]:
        found = [
            (each, item)
            for each in self._manifest.scenes
            for item in ([each.reference] if stimulus is None else each.stimuli)
            if scene in (None, each.name) and item and stimulus in (None, item.name)
        ]
        wanted = "reference" if stimulus is None else f"stimulus {stimulus!r}"
        if not found:
            where = "" if scene is None else f" in scene {scene!r}"
            raise CqmError(f"{self.folder.name} has no {wanted}{where}; stimuli() lists them.")
        if len(found) > 1:
            raise CqmError(f"Several scenes of {self.folder.name} have a {wanted}. Give scene=.")
        return found[0]

    def _records(self) -> Iterator[dict[str, Any]]:
        names = {s.name: {None, *(item.name for item in s.stimuli)} for s in self._manifest.scenes}
        seen: dict[str, Path] = {}
        for path in sorted((self.folder / journal.FOLDER).glob(f"[!.]*{journal.SUFFIX}")):
            for number, record in journal.Journal(path).records.items():
                if (first := seen.setdefault(journal.name_key(record["observer"]), path)) != path:
                    raise CqmError(
                        f"{first} and {path.name} both hold answers of {record['observer']}. Move "
                        "the copy out of the folder, so that they count once."
                    )
                if not self._fits(record, names.get(record["scene"], set())):
                    raise CqmError(
                        f"Trial {number} in {path} does not fit this study. If the file is from "
                        "another study, move it out of the folder."
                    )
                yield record

    def _fits(self, record: dict[str, Any], names: set[str | None]) -> bool:
        shown, answer = record["shown"], record["answer"]
        if not shown or not all(name in list(names) for name in shown):
            return False
        if self.method == "pairs":
            return len(shown) == 2 and answer in shown
        if self.method == "rating":
            return len(shown) == 1 and answer in range(1, len(self.categories) + 1)
        if self.method == "ranking":
            return isinstance(answer, list) and sorted(map(str, answer)) == sorted(map(str, shown))
        return len(shown) == 2 and shown.count(None) == 1 and isinstance(answer, str)

    def _cells(self, record: dict[str, Any]) -> list[tuple[Any, ...]]:
        shown, answer = record["shown"], record["answer"]
        if self.method == "pairs":
            return [(*shown, float(answer == shown[0]))]
        if self.method == "ranking":
            return [(name, float(rank)) for rank, name in enumerate(answer, 1)]
        name = next(name for name in shown if name is not None)
        return [(name, float(answer) if self.method == "rating" else answer)]

    def _by_stimulus(self, cells: Callable[[Scene, Stimulus], dict[str, float]]) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(
            {"scene": scene.name, "stimulus": stimulus.name, **cells(scene, stimulus)}
            for scene in self._manifest.scenes
            for stimulus in scene.stimuli
        )

    def __repr__(self) -> str:
        stimuli = sum(len(scene.stimuli) for scene in self._manifest.scenes)
        observers = len({record["observer"] for record in self._records()})
        kind = "simulated observer" if self.simulated else "observer"
        return (
            f"<Study {self.folder.name!r}: {METHODS[self.method]}, {stimuli} stimuli, "
            f"{observers} {kind}{'s' * (observers != 1)}>"
        )


def _attributes(scene: Scene, stimulus: Stimulus) -> dict[str, float]:
    """The numbers in the history. Where two steps name the same one, the later step counts."""
    found = {
        key: value
        for step in stimulus.history
        for key, value in step.items()
        if isinstance(value, (int, float)) and not isinstance(value, bool) and key not in _RESERVED
    }
    # A ruler's original has no step of its own, and lies at the setting that changes nothing.
    for other in (each.history for each in scene.stimuli if each.history):
        if other[-1].get("operation") != "adjust_appearance":
            continue
        if other[:-1] in (stimulus.history, stimulus.history[:-1]):
            if other[:-1] == stimulus.history:
                found |= {"alpha": 1.0, "beta": 1.0, "vividness": 1.0}
            if other[-1].get("kmax") and other[-1].get("vividness") and found.get("vividness") == 1:
                found.setdefault("kmax", other[-1]["kmax"] / other[-1]["vividness"])
    if "alpha" in found and "beta" in found:
        found = {"colorfulness": found["alpha"] * found["beta"], **found}
    return found
