"""The answers of the open study or table."""

from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.notes import Note
from napari_cqm.studies.analysis.answers import read_answers, study_of
from napari_cqm.studies.analysis.judgments import is_simulated, method_of
from napari_cqm.studies.analysis.preference import attributes_of
from napari_cqm.studies.storage.manifest import METHODS
from napari_cqm.studies.study import Study
from napari_cqm.text import count_of
from napari_cqm.viewer.calls import call


@dataclass(frozen=True)
class AnswerSet:
    path: Path
    #: None for answers from a CSV file.
    study: Study | None
    answers: pd.DataFrame
    progress: pd.DataFrame | None
    attributes: list[str]
    #: What was guessed or left out on reading, which bears on every result.
    warnings: list[Note]
    #: The code page that the user chose for a CSV file.
    encoding: str | None
    #: The observers whose answers are not among `answers`.
    excluded: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: Path, encoding: str | None = None) -> "AnswerSet":
        with collect_notes(silently=True) as warnings:
            study = study_of(path)
            answers = read_answers(study or path, encoding=encoding)
            progress = study.progress() if study else None
        attributes = list(attributes_of(study or answers, answers))
        opened = cls(
            study.folder if study else path,
            study,
            answers,
            progress,
            attributes,
            warnings,
            encoding,
        )
        opened.warn_again()
        return opened

    def without(self, observers: tuple[str, ...]) -> "AnswerSet":
        if not observers:
            return self
        if (is_excluded := self.answers["observer"].isin(observers)).all():
            raise CqmError("Every observer is left out. Tick at least one under Observers.")
        study = Study(self.path, exclude=observers) if self.study else None
        answers = self.answers[~is_excluded].reset_index(drop=True)
        return replace(self, study=study, answers=answers, excluded=observers)

    @property
    def code(self) -> str:
        """The Python that gives these answers."""
        reader = "studies.open_study" if self.study else "studies.read_answers"
        exclude = list(self.excluded) or None
        return call(reader, str(self.path), encoding=self.encoding, exclude=exclude)

    @property
    def needs_encoding(self) -> bool:
        """Whether it is a file in a code page, which was guessed or chosen."""
        arguments = (each.argument for each in self.warnings)
        return self.encoding is not None or "encoding" in arguments

    def warn_again(self) -> None:
        for message in self.warnings:
            warn(message)

    @property
    def method(self) -> str:
        return method_of(self.answers)

    @property
    def simulated(self) -> bool:
        return is_simulated(self.answers) or bool(self.study and self.study.simulated)

    @property
    def summary(self) -> str:
        count = self.answers["observer"].nunique()
        observers = count_of(count, "simulated observer" if self.simulated else "observer")
        return f"{self.path.name}: {METHODS[self.method]}, {observers}"
