"""All use of numba's private names.

Each is looked up when it is needed, so a numba that lacks one costs only what that name gives:

- the disk cache: kernels are compiled in every process;
- the runtime: cached kernels load more slowly;
- the compile event: no notice explains the wait;
- a compiler option: kernels run or compile more slowly.
"""

import hashlib
import importlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

# Kernels allocate nothing, so reference counting, an atomic step at each call, is off.
_KERNEL_OPTIONS = {"_nrt": False}
_INLINE_OPTIONS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}


def _find(module: str, name: str) -> Any:
    """A name in a module of `numba.core`, or None."""
    try:
        return getattr(importlib.import_module(f"numba.core.{module}"), name, None)
    except ImportError:
        return None


def options(*, inline: bool) -> dict[str, Any]:
    """The undocumented compiler options that this numba accepts."""
    accepted = _find("cpu", "CPUTargetOptions")
    wanted = _KERNEL_OPTIONS | (_INLINE_OPTIONS if inline else {})
    return {name: value for name, value in wanted.items() if hasattr(accepted, name)}


def on_compile(callback: Callable[[str], None]) -> None:
    """Call back with a function's module name when it is compiled, not loaded from the cache."""

    def on_start(_: Any, event: Any) -> None:
        with suppress(AttributeError, KeyError, TypeError):
            callback(event.data["dispatcher"].py_func.__module__ or "")

    with suppress(Exception):
        methods = {"on_start": on_start, "on_end": lambda *_: None}
        listener = type("CompileListener", (_find("event", "Listener"),), methods)
        _find("event", "register")("numba:compile", listener())


def cache_folder(function: Callable[..., Any]) -> Path | None:
    """Where numba would cache a function: beside its source, in the user's cache, or nowhere."""
    with suppress(Exception):
        return Path(_find("caching", "FunctionCache")(function).cache_path)
    return None


def enable_cache(compiled: Any, function: Callable[..., Any], digest: Callable[[], bytes]) -> None:
    """Cache a kernel on disk for as long as ``digest()`` stays the same.

    numba's public cache is no fallback, as it runs stale code once a helper's file has changed.
    """
    with suppress(Exception):
        bases = _find("caching", "FunctionCache"), _find("caching", "IndexDataCacheFile")
        compiled._cache = _cache_class(*bases)(function, digest)


@cache
def _cache_class(function_cache: Any, cache_files: Any) -> Any:
    class CheckedFiles(cache_files):
        """Damaged machine code would crash, and a write that failed halfway leaves stale code."""

        def __init__(self, folder: str, stem: str, digest: bytes) -> None:
            super().__init__(folder, stem, digest)
            self.digest = digest

        def save(self, key: Any, data: Any) -> None:
            content = (_find("serialize", "dumps") or pickle.dumps)((key, data))
            super().save(key, (self.checksum(content), content))

        def load(self, key: Any) -> Any:
            if (entry := super().load(key)) is None or entry[0] != self.checksum(entry[1]):
                return None
            # Two processes that compile at once can give one file to different signatures.
            saved_key, data = pickle.loads(entry[1])
            return data if saved_key == key else None

        def checksum(self, content: bytes) -> bytes:
            return hashlib.sha256(self.digest + content).digest()

    class KernelCache(function_cache):
        """A fault in the cache costs a compilation, and never a measurement."""

        def __init__(self, function: Callable[..., Any], digest: Callable[[], bytes]) -> None:
            super().__init__(function)
            # This raises if numba no longer has the attribute, and so would ignore ours.
            delattr(self, "_cache_file")
            module = Path(function.__code__.co_filename).stem
            self.stem = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"
            self.digest = digest

        def open(self) -> None:
            self._cache_file = CheckedFiles(self.cache_path, self.stem, self.digest())

        def load_overload(self, signature: Any, context: Any) -> Any:
            try:
                self.open()
                # numba would first import its whole compiler, and SciPy with it, which doubles the
                # time of a short command. Machine code needs only the runtime.
                start_runtime = getattr(_find("runtime", "rtsys"), "initialize", None)
                if start_runtime is None or not hasattr(self, "_load_overload"):
                    return super().load_overload(signature, context)
                start_runtime(context)
                return self._load_overload(signature, context)
            except Exception:
                # An empty index replaces the damaged one, which would also stop the save.
                with suppress(Exception):
                    self.flush()
                return None

        def save_overload(self, *arguments: Any) -> None:
            with suppress(Exception):
                self.open()
                super().save_overload(*arguments)

    return KernelCache
