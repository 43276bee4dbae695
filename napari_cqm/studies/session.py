"""One observer's way through a study."""

import numbers
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.sources import Array
from napari_cqm.studies.designs import Trial, trials_for
from napari_cqm.studies.storage import journal
from napari_cqm.studies.storage.files import decode_png, encode_png, read_whole, write_whole

if TYPE_CHECKING:
    from napari_cqm.studies.study import Study


class Session:
    """The trials that an observer has left. Get one from `Study.session`.

    Attributes
    ----------
    trial
        The next trial, with its `number`, `scene` and the names `shown` from left to right (None is
        the reference), or None when all are answered.
    done, total
        How many trials are answered, and how many there are.
    """

    def __init__(self, study: "Study", observer: str) -> None:
        self.observer = " ".join(str(observer).split())
        if not self.observer:
            raise CqmError("Give the observer a name or a code, to resume the session by.")
        self._study = study
        self._stem = journal.file_stem(self.observer)
        self._trials = trials_for(study._manifest, self.observer)
        self._journal = journal.Journal(
            study.folder / journal.FOLDER / (self._stem + journal.SUFFIX)
        )
        planned = {trial.number: (trial.scene, list(trial.shown)) for trial in self._trials}
        for number, record in self._journal.records.items():
            self.observer = record["observer"]
            if planned.get(number) != (record["scene"], record["shown"]):
                raise CqmError(
                    f"Trial {number} in {self._journal.path} is not the one this study gives "
                    f"{self.observer}: the study was edited, or the file is from another study. "
                    "Undo that, or go on under a new name."
                )

    @property
    def trial(self) -> Trial | None:
        return next((t for t in self._trials if t.number not in self._journal.records), None)

    @property
    def done(self) -> int:
        return len(self._journal.records)

    @property
    def total(self) -> int:
        return len(self._trials)

    def answer(
        self, value: Any, *, seconds: float | None = None, zoom: float | None = None
    ) -> None:
        """Answer the current trial, and return once the answer is on the disk.

        `value` is the name of the chosen stimulus, a rating from 1, the names from best to worst,
        or a (y, x) map from 0 (not alike at all) to 1 (identical). `seconds` is how long the
        observer took, and `zoom` how many screen pixels showed one of the picture's.
        """
        trial = self._current()
        self._journal.check_unchanged()
        record = {
            "observer": self.observer,
            "trial": trial.number,
            "scene": trial.scene,
            "shown": list(trial.shown),
            "answer": self._stored(trial, value),
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "seconds": None if seconds is None else round(float(seconds), 3),
            "zoom": None if zoom is None else round(float(zoom), 4),
            "simulated": self._study.simulated,
        }
        self._journal.append(record)

    def _current(self) -> Trial:
        if (trial := self.trial) is None:
            raise CqmError(f"{self.observer} has answered all {self.total} trials.")
        return trial

    def _stored(self, trial: Trial, value: Any) -> str | int | list[str]:
        method, names = self._study.method, ", ".join(map(repr, trial.shown))
        if method == "pidm":
            return self._keep_marks(value).relative_to(self._study.folder).as_posix()
        if method == "pairs":
            if isinstance(value, str) and value in trial.shown:
                return value
            wanted = f"one of {names}"
        elif method == "rating":
            top = len(self._study.categories)
            if isinstance(value, numbers.Real) and value in range(1, top + 1):
                return int(float(value))
            wanted = f"a whole number from 1 to {top}"
        else:
            order = list(map(str, value)) if np.ndim(value) == 1 else []
            if sorted(order) == sorted(map(str, trial.shown)):
                return order
            wanted = f"{names} from best to worst"
        raise CqmError(f"The answer to trial {trial.number} must be {wanted}, not {value!r}.")

    def _marks_path(self) -> Path:
        return self._study.folder / "marks" / f"{self._stem}-{self._current().number:04}.png"

    def _blank_marks(self) -> Array:
        return np.ones(self._study.picture(None, scene=self._current().scene).shape[:2])

    def _keep_marks(self, marks: Any) -> Path:
        """Save the current trial's map. Until a line of answers names it, it is only a draft."""
        values, shape = np.asarray(marks), self._blank_marks().shape
        if values.shape != shape or values.dtype.kind not in "biuf":
            raise CqmError(f"The map must be numbers of the picture's shape, {shape}.")
        if not ((values >= 0) & (values <= 1)).all():
            raise CqmError("The map must run from 0 (not alike at all) to 1 (identical).")
        self._journal.check_unchanged()
        write_whole(self._marks_path(), encode_png(np.rint(values * 255.0).astype(np.uint8)))
        return self._marks_path()

    def _draft_marks(self) -> Array:
        """The current trial's map as it was left."""
        path, blank = self._marks_path(), self._blank_marks()
        with suppress(CqmError):
            if (draft := decode_png(read_whole(path), path)).shape == blank.shape:
                return draft / 255
        return blank

    def __repr__(self) -> str:
        return f"<Session of {self.observer!r}: {self.done} of {self.total} trials answered>"
