"""Decorators that compile kernels and cache them on disk."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np

from napari_cqm.compiled import numba_private
from napari_cqm.compiled.vectors import FLOATS, Vector
from napari_cqm.progress import announce, current_monitor

F = TypeVar("F", bound=Callable[..., Any])

# Fused multiply-adds are welcome; the rest of fast-math would break the handling of NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: F) -> F:
    """Compile a function that Python calls. Threads are left to dask."""
    compiled = numba.njit(**_OPTIONS, **numba_private.options(inline=False))(function)
    # The digest waits for the first call: helpers further down the file do not exist yet.
    numba_private.enable_cache(compiled, function, partial(_source_digest, function))
    return cast(F, compiled)


def inlined(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(**_OPTIONS, **numba_private.options(inline=True))(function))


@cache
def _source_digest(function: Callable[..., Any]) -> bytes:
    """A digest of the source files and constants that a kernel is made from.

    numba itself looks only at the kernel's own file.
    """
    # Every kernel depends on the SIMD intrinsics and on the compiler's options.
    files = {Path(inspect.getfile(part)) for part in (Vector, numba_private, kernel)}
    constants = {f"FLOATS={FLOATS}"}
    waiting, seen = [function], set()
    while waiting:
        if (current := waiting.pop()) in seen:
            continue
        seen.add(current)
        files.add(Path(current.__code__.co_filename))
        for name, value in _globals_used(current).items():
            if inspect.isfunction(helper := getattr(value, "py_func", None)):
                waiting.append(helper)
            elif isinstance(value, (int, float, str, tuple, np.generic, np.ndarray)):
                constants.add(f"{name}={value.tolist() if hasattr(value, 'tolist') else value}")
    parts = [*sorted(map(_file_digest, files)), *(each.encode() for each in sorted(constants))]
    return hashlib.sha256(b"\n".join(parts)).digest()


def _globals_used(function: Callable[..., Any]) -> dict[str, Any]:
    """The globals that the function names, and what it names in modules among them."""
    names = _names(function.__code__)
    used = {name: value for name, value in function.__globals__.items() if name in names}
    for module in [value for value in used.values() if isinstance(value, ModuleType)]:
        used |= {f"{module.__name__}.{k}": v for k, v in vars(module).items() if k in names}
    return used


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


@cache
def _file_digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


class _CompileNotice:
    """Tells the user why the first run is slow."""

    def __init__(self) -> None:
        self._shown = False

    def __call__(self, module: str) -> None:
        # A status line is overwritten by the next step, whereas a printed line stays.
        is_due = not self._shown or current_monitor().report is not None
        if is_due and module.startswith("napari_cqm."):
            self._shown = True
            announce("Compiling napari-cqm's kernels for this machine; later runs skip this.")


numba_private.on_compile(_CompileNotice())
