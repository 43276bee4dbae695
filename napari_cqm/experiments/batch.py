"""Scoring pair after pair of files in one way."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from napari_cqm.cube import Cube
from napari_cqm.experiments.folders import FilePair
from napari_cqm.io.open import open_cube
from napari_cqm.measures.core.compare import compare
from napari_cqm.preparation.wavelengths import resample
from napari_cqm.results.result import Comparison


@dataclass
class Batch:
    """What is done to every pair. Pairs that share a reference in a row open it once."""

    #: Empty where a protocol chooses them.
    measures: Sequence[str]
    #: Keywords for `compare`, such as options, mask and maps.
    keywords: Mapping[str, Any] = field(default_factory=dict)
    #: Whether each test is first put on its reference's wavelengths.
    resample: bool = False
    open_reference: Callable[[str], Cube] = open_cube
    open_test: Callable[[str], Cube] = open_cube
    _references: dict[str, Cube] = field(default_factory=dict, init=False)

    def score(self, pair: FilePair) -> Comparison:
        return self.compare(self.reference(pair.reference), self.open_test(pair.test))

    def compare(self, reference: Cube, test: Cube, **changes: Any) -> Comparison:
        if self.resample:
            test = resample(test, reference)
        named: dict[str, Any] = {"measures": list(self.measures)} if self.measures else {}
        return compare(reference, test, **{**named, **self.keywords, **changes})

    def reference(self, path: str) -> Cube:
        # Only the last is kept, as a cube may hold its values in memory.
        if path not in self._references:
            self._references.clear()
            self._references[path] = self.open_reference(path)
        return self._references[path]
