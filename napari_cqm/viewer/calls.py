"""Python calls as text, to repeat a page's work in napari's console."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_cqm.io.layers import is_layer


class Code(str):
    """Source text, which `call` leaves unquoted."""

    __slots__ = ()


def call(function: str, *arguments: Any, **keywords: Any) -> Code:
    """``cqm.function(...)``. Layers are looked up by name, and keywords that are None left out."""
    parts = [_literal(value) for value in arguments]
    parts += [f"{name}={_literal(value)}" for name, value in keywords.items() if value is not None]
    return Code(f"cqm.{function}({', '.join(parts)})")


def script(*lines: str) -> str:
    """The lines, after the import that they need."""
    return "\n".join(["import napari_cqm as cqm", *lines])


def _literal(value: Any) -> str:
    if isinstance(value, Code):
        return value
    if is_layer(value):
        return f"viewer.layers[{value.name!r}]"
    if isinstance(value, (np.ndarray, np.generic)):
        return _literal(value.tolist())
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    return repr(value)
