"""One observer's session."""

import numbers
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.sources import Array
from napari_cqm.studies.designs import Trial, trials_for
from napari_cqm.studies.storage import journal
from napari_cqm.studies.storage.files import decode_png, encode_png, read_file, write_atomically
from napari_cqm.studies.storage.manifest import Manifest, read_picture


class Session:
    """The trials that an observer has left. Get one from `Study.session`.

    Attributes
    ----------
    observer : str
        The name that the answers are stored under.
    """

    def __init__(self, folder: Path, manifest: Manifest, observer: str) -> None:
        self.observer = " ".join(str(observer).split())
        if not self.observer:
            raise CqmError("Give the observer a name or a code, so that the session can resume.")
        self._folder, self._design = folder, manifest.design
        self._references = {scene.name: scene.reference for scene in manifest.scenes}
        self._stem = journal.file_stem(self.observer)
        self._trials = trials_for(manifest, self.observer)
        self._journal = journal.Journal(folder / journal.FOLDER / (self._stem + journal.SUFFIX))
        planned = {trial.number: (trial.scene, list(trial.shown)) for trial in self._trials}
        for number, record in self._journal.records.items():
            self.observer = record["observer"]
            if planned.get(number) != (record["scene"], record["shown"]):
                raise CqmError(
                    f"Trial {number} in {self._journal.path} is not the one this study gives "
                    f"{self.observer}: the study was edited, or the file is from another study. "
                    "Undo that, or continue under a new name."
                )

    @property
    def trial(self) -> Trial | None:
        """The next trial, or None when all are answered.

        It has a `number`, a `scene`, and the names `shown` from left to right, where None is the
        reference.
        """
        return next((t for t in self._trials if t.number not in self._journal.records), None)

    @property
    def done(self) -> int:
        """How many trials are answered."""
        return len(self._journal.records)

    @property
    def total(self) -> int:
        """How many trials there are."""
        return len(self._trials)

    def answer(
        self, value: Any, *, seconds: float | None = None, zoom: float | None = None
    ) -> None:
        """Answer the current trial, and return once the answer is on the disk.

        Parameters
        ----------
        value : str, int, list or array-like
            The name of the chosen stimulus, a rating from 1, the names from best to worst, or a (y,
            x) map from 0 (completely different) to 1 (identical).
        seconds : float, optional
            How long the observer took.
        zoom : float, optional
            The magnification on the screen.

        Examples
        --------
        >>> import tempfile, numpy as np, napari_cqm as cqm
        >>> grays = {"dark": np.full((8, 8, 3), 60, "u1"), "light": np.full((8, 8, 3), 200, "u1")}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = cqm.studies.create_study(folder, grays)
        ...     session = study.session("p1")
        ...     session.answer("light", seconds=1.8)
        ...     print(session.done, session.trial)
        1 None
        """
        trial = self._current()
        self._journal.check_unchanged()
        record = {
            "observer": self.observer,
            "trial": trial.number,
            "scene": trial.scene,
            "shown": list(trial.shown),
            "answer": self._checked_answer(trial, value),
            "time": _now(),
            "seconds": None if seconds is None else round(float(seconds), 3),
            "zoom": None if zoom is None else round(float(zoom), 4),
            "simulated": self._design.simulated,
        }
        self._journal.append(record)

    def take_back(self) -> None:
        """Take back the last answer, so that its trial comes again.

        The answer stays in the observer's file, marked as taken back, and no longer counts.

        Examples
        --------
        >>> import tempfile, numpy as np, napari_cqm as cqm
        >>> grays = {"dark": np.full((8, 8, 3), 60, "u1"), "light": np.full((8, 8, 3), 200, "u1")}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = cqm.studies.create_study(folder, grays)
        ...     session = study.session("p1")
        ...     session.answer("light")
        ...     session.take_back()
        ...     print(session.done)
        0
        """
        if not self._journal.records:
            raise CqmError(f"{self.observer} has no answer to take back.")
        self._journal.take_back(next(reversed(self._journal.records)), _now())

    def _current(self) -> Trial:
        if (trial := self.trial) is None:
            raise CqmError(f"{self.observer} has answered all {self.total} trials.")
        return trial

    def _checked_answer(self, trial: Trial, value: Any) -> str | int | list[str]:
        method, names = self._design.method, ", ".join(map(repr, trial.shown))
        if method == "pidm":
            return self._keep_marks(value).relative_to(self._folder).as_posix()
        if method == "pairs":
            if isinstance(value, str) and value in trial.shown:
                return value
            wanted = f"one of {names}"
        elif method == "rating":
            top = len(self._design.categories)
            if isinstance(value, numbers.Real) and value in range(1, top + 1):
                return int(float(value))
            wanted = f"an integer from 1 to {top}"
        else:
            order = list(map(str, value)) if np.ndim(value) == 1 else []
            if sorted(order) == sorted(map(str, trial.shown)):
                return order
            wanted = f"{names} from best to worst"
        raise CqmError(f"The answer to trial {trial.number} must be {wanted}, not {value!r}.")

    def _marks_path(self) -> Path:
        return self._folder / "marks" / f"{self._stem}-{self._current().number:04}.png"

    def _blank_marks(self) -> Array:
        if (reference := self._references[scene := self._current().scene]) is None:
            raise CqmError(f"{self._folder.name} has no reference in scene {scene!r} to paint on.")
        return np.ones(read_picture(self._folder, reference).shape[:2])

    def _keep_marks(self, marks: Any) -> Path:
        """Save the current trial's map. It is a draft until an answer refers to it."""
        values, shape = np.asarray(marks), self._blank_marks().shape
        if values.shape != shape or values.dtype.kind not in "biuf":
            raise CqmError(f"The map must be numbers of the picture's shape, {shape}.")
        if not ((values >= 0) & (values <= 1)).all():
            raise CqmError("The map must run from 0 (completely different) to 1 (identical).")
        self._journal.check_unchanged()
        write_atomically(self._marks_path(), encode_png(np.rint(values * 255.0).astype(np.uint8)))
        return self._marks_path()

    def _draft_marks(self) -> Array:
        """The current trial's map as it was left."""
        path, blank = self._marks_path(), self._blank_marks()
        with suppress(CqmError):
            if (draft := decode_png(read_file(path), path)).shape == blank.shape:
                return draft / 255
        return blank

    def __repr__(self) -> str:
        return f"<Session of {self.observer!r}: {self.done} of {self.total} trials answered>"


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
