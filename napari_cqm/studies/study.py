"""A study's folder, with its stimuli and answers."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.sources import Array
from napari_cqm.studies.attributes import stimulus_attributes
from napari_cqm.studies.designs import trials_for
from napari_cqm.studies.session import Session
from napari_cqm.studies.storage import journal
from napari_cqm.studies.storage.files import decode_png, read_file
from napari_cqm.studies.storage.manifest import (
    FILE_NAME,
    METHODS,
    Scene,
    Stimulus,
    path_inside,
    read_manifest,
    read_measured,
    read_picture,
)
from napari_cqm.text import count_of, list_of
from napari_cqm.typing import PathLike

if TYPE_CHECKING:
    import pandas as pd

#: The columns of each method's answers, after the observer and the scene.
_ANSWER_COLUMNS = {
    "pairs": ("a", "b", "a_chosen"),
    "rating": ("stimulus", "rating"),
    "ranking": ("stimulus", "rank"),
    "pidm": ("stimulus", "marks"),
}
MAP_PREFIX = "map "

_TRIAL_COLUMNS = ("trial", "seconds", "zoom", "time", "simulated")
_RESERVED = {"observer", "scene", *_TRIAL_COLUMNS}.union(*_ANSWER_COLUMNS.values())


def open_study(folder: PathLike, *, exclude: Collection[str] = ()) -> "Study":
    """Open the study in a folder, to continue or to analyze it.

    Parameters
    ----------
    folder : path
        The study's folder, or its study.json.
    exclude : list of str
        Observers whose answers are left out. Nothing is deleted.

    Returns
    -------
    Study
        The study, whose answers are read again on each call.

    Examples
    --------
    >>> import tempfile, numpy as np, napari_cqm as cqm
    >>> grays = {"dark": np.full((8, 8, 3), 60, "u1"), "light": np.full((8, 8, 3), 200, "u1")}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = cqm.studies.create_study(folder, grays)
    ...     print(cqm.studies.open_study(folder).method)
    pairs
    """
    return Study(folder, exclude=exclude)


def excluded_observers(exclude: Collection[str], observers: Iterable[str]) -> set[str]:
    """The observers that `exclude` names, as they are spelled in the answers."""
    known = {journal.name_key(observer): observer for observer in observers}
    names = [str(name) for name in ([exclude] if np.isscalar(exclude) else exclude)]
    if unknown := [name for name in names if journal.name_key(name) not in known]:
        raise CqmError(
            f"There are no answers of {unknown[0]!r} to leave out. The observers are "
            f"{list_of(known.values()) or 'none'}."
        )
    return {known[journal.name_key(name)] for name in names}


class Study:
    """A study's folder. Get one from `create_study` or `open_study`.

    It reads the answers again on each call, so it is never out of date.

    Attributes
    ----------
    folder : Path
        Its location.
    method : str
        "pairs", "rating", "ranking" or "pidm".
    question : str
        What observers are asked on each trial.
    categories : tuple of str
        The labels of the ratings from 1 up.
    simulated : bool
        Whether its answers come from a program, not from people.
    """

    def __init__(self, folder: PathLike, *, exclude: Collection[str] = ()) -> None:
        path = Path(folder).expanduser().absolute()
        self.folder = path.parent if path.name == FILE_NAME and path.is_file() else path
        self._manifest = read_manifest(self.folder)
        design = self._manifest.design
        self.method = design.method
        self.question = design.question
        self.categories = design.categories
        self.simulated = design.simulated
        self._excluded: set[str] = set()
        if np.isscalar(exclude) or len(exclude):
            observers = (record["observer"] for record in self._records())
            self._excluded = excluded_observers(exclude, observers)

    def session(self, observer: str) -> Session:
        """An observer's session, from the first trial that they have not answered.

        Parameters
        ----------
        observer : str
            A name or a code. Letter case and spacing do not matter. It is stored with the answers.

        Returns
        -------
        Session
            The trials that are left, ready to be answered.

        Examples
        --------
        >>> import tempfile, numpy as np, napari_cqm as cqm
        >>> grays = {"dark": np.full((8, 8, 3), 60, "u1"), "light": np.full((8, 8, 3), 200, "u1")}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = cqm.studies.create_study(folder, grays)
        ...     print(study.session("p1"))
        <Session of 'p1': 0 of 1 trials answered>
        """
        return Session(self.folder, self._manifest, observer)

    def progress(self) -> "pd.DataFrame":
        """Each observer's progress.

        Returns
        -------
        pandas.DataFrame
            A row for each `observer`, with the trials `done` and their `total`.

        Examples
        --------
        >>> import tempfile, numpy as np, napari_cqm as cqm
        >>> grays = {"dark": np.full((8, 8, 3), 60, "u1"), "light": np.full((8, 8, 3), 200, "u1")}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = cqm.studies.create_study(folder, grays)
        ...     study.session("p1").answer("light")
        ...     print(study.progress().values.tolist())
        [['p1', 1, 1]]
        """
        import pandas as pd

        done = Counter(record["observer"] for record in self._records())
        total = len(trials_for(self._manifest, ""))
        rows = [(observer, count, total) for observer, count in done.items()]
        return pd.DataFrame(rows, columns=["observer", "done", "total"])

    def stimuli(self) -> "pd.DataFrame":
        """The stimuli, and their numeric attributes.

        Returns
        -------
        pandas.DataFrame
            Scene, stimulus, and a column for each number in the stimuli's histories, such as alpha.
            A number that several distortions have gets a column for each, as in "sigma (blur)".

        Examples
        --------
        >>> import tempfile, numpy as np, napari_cqm as cqm
        >>> cube = cqm.as_cube(np.full((7, 8, 8), 0.5), wavelengths=(400, 700), data_range=1)
        >>> noisy = {f"σ {sigma}": cqm.add_noise(cube, sigma=sigma) for sigma in (0.1, 0.2)}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = cqm.studies.create_study(folder, noisy)
        ...     print(study.stimuli()["sigma"].tolist())
        [0.1, 0.2]
        """
        return self._by_stimulus(stimulus_attributes(self._manifest.scenes, _RESERVED))

    def scores(self) -> "pd.DataFrame":
        """Each stimulus's scores against its scene's reference.

        Returns
        -------
        pandas.DataFrame
            Scene, stimulus, and a column for each measure that ran when the study was made.

        Examples
        --------
        >>> import tempfile, numpy as np, napari_cqm as cqm
        >>> cube = cqm.as_cube(np.full((7, 8, 8), 0.5), wavelengths=(400, 700), data_range=1)
        >>> noisy = {f"σ {sigma}": cqm.add_noise(cube, sigma=sigma) for sigma in (0.1, 0.2)}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = cqm.studies.create_study(folder, noisy, reference=cube, measures=["rmse"])
        ...     print(study.scores()["rmse"].round(1).tolist())
        [0.1, 0.2]
        """
        scenes = self._manifest.scenes
        return self._by_stimulus([each.scores for scene in scenes for each in scene.stimuli])

    def answers(self) -> "pd.DataFrame":
        """Every answer so far, except those that were taken back or excluded.

        Returns
        -------
        pandas.DataFrame
            The columns of `read_answers`, then `trial`, `seconds`, `zoom`, `time` and `simulated`.
            Rows about one stimulus carry the columns of `stimuli` too.

        Examples
        --------
        >>> import tempfile, numpy as np, napari_cqm as cqm
        >>> grays = {"dark": np.full((8, 8, 3), 60, "u1"), "light": np.full((8, 8, 3), 200, "u1")}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = cqm.studies.create_study(folder, grays)
        ...     study.session("p1").answer("light")
        ...     print(study.answers()["observer"].tolist())
        ['p1']
        """
        import pandas as pd

        rows = [
            (record["observer"], record["scene"], *cells, *map(record.get, _TRIAL_COLUMNS))
            for record in self._records()
            for cells in self._cells(record)
        ]
        columns = ["observer", "scene", *_ANSWER_COLUMNS[self.method], *_TRIAL_COLUMNS]
        table = pd.DataFrame(rows, columns=columns)
        if self.method == "pairs":
            return table
        return table.merge(self.stimuli(), how="left", on=["scene", "stimulus"])

    def picture(self, stimulus: str | None, *, scene: str | None = None) -> Array:
        """What observers see of a stimulus.

        Parameters
        ----------
        stimulus : str or None
            Its name, or None for the scene's reference.
        scene : str, optional
            Needed where several scenes have a stimulus of that name.

        Returns
        -------
        numpy.ndarray
            uint8 sRGB, as (y, x, 3).

        Examples
        --------
        >>> import tempfile, numpy as np, napari_cqm as cqm
        >>> grays = {"dark": np.full((8, 8, 3), 60, "u1"), "light": np.full((8, 8, 3), 200, "u1")}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = cqm.studies.create_study(folder, grays)
        ...     print(study.picture("dark")[0, 0])
        [60 60 60]
        """
        return read_picture(self.folder, self._find(stimulus, scene)[1])

    def marks(self, stimulus: str, *, scene: str | None = None) -> list[Array]:
        """Each observer's painted map of a stimulus, in a PIDM study.

        Parameters
        ----------
        stimulus : str
            Its name.
        scene : str, optional
            Needed where several scenes have a stimulus of that name.

        Returns
        -------
        list of numpy.ndarray
            (y, x) maps from 0 (completely different) to 1 (identical). An observer's repeats are
            averaged.

        Examples
        --------
        >>> import tempfile, numpy as np, napari_cqm as cqm
        >>> cube = cqm.as_cube(np.full((7, 8, 8), 0.5), wavelengths=(400, 700), data_range=1)
        >>> noisy = {f"σ {sigma}": cqm.add_noise(cube, sigma=sigma) for sigma in (0.1, 0.2)}
        >>> design = dict(method="pidm", reference=cube, measures=["sam"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = cqm.studies.create_study(folder, noisy, **design)
        ...     for _ in noisy:
        ...         study.session("p1").answer(np.ones((8, 8)))
        ...     print([marks.shape for marks in study.marks("σ 0.1")])
        [(8, 8)]
        """
        if self.method != "pidm":
            raise CqmError(f"{self.folder.name} has no painted maps: its method is {self.method}.")
        scene_name = self._find(stimulus, scene)[0].name
        painted: dict[str, list[Array]] = {}
        for record in self._records():
            if record["scene"] == scene_name and stimulus in record["shown"]:
                path = path_inside(self.folder, record["answer"])
                levels = decode_png(read_file(path), path)
                painted.setdefault(record["observer"], []).append(levels / np.float32(255))
        return [np.mean(repeats, axis=0) for repeats in painted.values()]

    def maps(self, stimulus: str, *, scene: str | None = None) -> dict[str, Array]:
        """Each measure's map of a stimulus. Only a PIDM study keeps them.

        Parameters
        ----------
        stimulus : str
            Its name.
        scene : str, optional
            Needed where several scenes have a stimulus of that name.

        Returns
        -------
        dict
            ``{measure: map}``, on the scale of `marks`.

        Examples
        --------
        >>> import tempfile, numpy as np, napari_cqm as cqm
        >>> cube = cqm.as_cube(np.full((7, 8, 8), 0.5), wavelengths=(400, 700), data_range=1)
        >>> noisy = {f"σ {sigma}": cqm.add_noise(cube, sigma=sigma) for sigma in (0.1, 0.2)}
        >>> design = dict(method="pidm", reference=cube, measures=["sam"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = cqm.studies.create_study(folder, noisy, **design)
        ...     print(list(study.maps("σ 0.1")))
        ['sam']
        """
        arrays = read_measured(self.folder, self._find(stimulus, scene)[1]).items()
        return {k.removeprefix(MAP_PREFIX): v for k, v in arrays if k.startswith(MAP_PREFIX)}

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
                if record["observer"] not in self._excluded:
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

    def _by_stimulus(self, rows: list[dict[str, float]]) -> "pd.DataFrame":
        import pandas as pd

        keys = [
            {"scene": scene.name, "stimulus": stimulus.name}
            for scene in self._manifest.scenes
            for stimulus in scene.stimuli
        ]
        return pd.DataFrame(key | row for key, row in zip(keys, rows, strict=True))

    def __repr__(self) -> str:
        stimuli = sum(len(scene.stimuli) for scene in self._manifest.scenes)
        observers = len({record["observer"] for record in self._records()})
        who = count_of(observers, "simulated observer" if self.simulated else "observer")
        return f"<Study {self.folder.name!r}: {METHODS[self.method]}, {stimuli} stimuli, {who}>"
