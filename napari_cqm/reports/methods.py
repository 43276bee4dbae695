"""The paragraph of methods: versions, options and citations."""

import platform
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from napari_cqm import __version__
from napari_cqm.measures.core.protocols import PROTOCOLS
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.reports.parts import Part
from napari_cqm.results.result import Result

_LIBRARIES = ("NumPy", "SciPy", "Numba", "dask", "colour-science")


def methods_of(results: Mapping[str, Result], *more: str) -> list[Part]:
    """How the results were computed, followed by `more` sentences."""
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    python = platform.python_version()
    followed = {result.parameters.get("protocol") for result in results.values()}
    protocols = [row for name, row in PROTOCOLS.items() if name in followed]
    first, *others = (result.parameters for result in results.values())
    shared = {
        key: value
        for key, value in first.items()
        if others
        and all(key in each and _value_text(each[key]) == _value_text(value) for each in others)
    }
    sentences = [
        f"Computed with napari-cqm {__version__} (Python {python}, {libraries}).",
        *(f"The scores follow the {row.title} protocol ({row.citation})." for row in protocols),
        *(_sentence(name, result, shared) for name, result in results.items()),
        f"All use {keywords_text(shared)}." if shared else "",
        *more,
    ]
    return [" ".join(filter(None, sentences)), *_references(results.values())]


def keywords_text(keywords: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={_value_text(value)}" for key, value in keywords.items())


def _value_text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return f"{value.sum():,} pixels"
    if isinstance(value, (list, tuple, np.ndarray)):
        return (
            f"({', '.join(map(_value_text, value))})" if len(value) < 9 else f"{len(value)} values"
        )
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _sentence(name: str, result: Result, shared: Mapping[str, Any]) -> str:
    own = {key: value for key, value in result.parameters.items() if key not in shared}
    facts = "; ".join(filter(None, [result.convention, keywords_text(own)]))
    return f"{name} is {result.title} ({facts})." if facts else f"{name} is {result.title}."


def _references(results: Iterable[Result]) -> list[str]:
    titles: dict[str, dict[str, None]] = {}
    for result in results:
        if result.name in MEASURES:
            titles.setdefault(MEASURES[result.name].citation, {})[result.title] = None
    return [f"{', '.join(names)}: {citation}." for citation, names in titles.items()]
