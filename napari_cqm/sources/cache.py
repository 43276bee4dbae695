"""The memory limit, and the cache of decoded cubes, displayed tiles and PCA scores."""

import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import dask.config

from napari_cqm.sources.regions import Array, bytes_in

_DEFAULT_LIMIT = "512 MiB"


def memory_limit() -> int:
    """The most bytes that the cache holds. Every other memory budget is a fraction of it."""
    return int(bytes_in(dask.config.get("napari_cqm.memory", _DEFAULT_LIMIT)))


def fits_in_memory(nbytes: float) -> bool:
    """Whether a cube of this size may be held whole, leaving room for three more."""
    return nbytes <= memory_limit() / 4


class Cache:
    """Arrays by owner and key. They go with their owner, or least recently used first."""

    def __init__(self) -> None:
        self._arrays: weakref.WeakKeyDictionary[Any, dict[Hashable, Array]] = (
            weakref.WeakKeyDictionary()
        )
        #: The size of each array, least recently used first.
        self._sizes: OrderedDict[tuple[weakref.ref[Any], Hashable], int] = OrderedDict()
        self._nbytes, self._owners = 0, 0
        self.reset_locks()

    def reset_locks(self) -> None:
        self._lock = threading.Lock()
        self._computing: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    @property
    def nbytes(self) -> int:
        with self._lock:
            self._forget_dead_owners()
            return self._nbytes

    def get(self, owner: object, key: Hashable) -> Array | None:
        with self._lock:
            array = self._arrays.get(owner, {}).get(key)
            if array is not None:
                self._sizes.move_to_end((weakref.ref(owner), key))
            return array

    def put(self, owner: object, key: Hashable, array: Array, *, evict_own: bool = True) -> None:
        """Add an array. Without `evict_own`, a scan too long for the cache still gets some hits."""
        limit, reference = memory_limit(), weakref.ref(owner)
        with self._lock:
            self._forget_dead_owners()
            if array.nbytes > limit or (reference, key) in self._sizes:
                return
            while self._nbytes + array.nbytes > limit:
                oldest = next((k for k in self._sizes if evict_own or k[0] != reference), None)
                if oldest is None:
                    return
                self._evict(oldest)
            self._owners += owner not in self._arrays
            self._arrays.setdefault(owner, {})[key] = array
            self._sizes[reference, key] = array.nbytes
            self._nbytes += array.nbytes

    def compute(self, owner: object, key: Hashable, function: Callable[[], Array]) -> Array:
        """The cached array, or else the function's result. Other threads wait for that."""
        with self._lock:
            computing = self._computing.setdefault(owner, threading.Lock())
        with computing:
            if (array := self.get(owner, key)) is None:
                self.put(owner, key, array := function())
        return array

    def drop(self, owner: object) -> None:
        with self._lock:
            for key in list(self._arrays.get(owner, ())):
                self._evict((weakref.ref(owner), key))

    def _evict(self, entry: tuple[weakref.ref[Any], Hashable]) -> None:
        self._nbytes -= self._sizes.pop(entry)
        if (owner := entry[0]()) is not None:
            del self._arrays[owner][entry[1]]

    def _forget_dead_owners(self) -> None:
        if self._owners != (alive := len(self._arrays)):
            self._owners = alive
            for entry in [each for each in self._sizes if each[0]() is None]:
                self._evict(entry)


CACHE = Cache()
if hasattr(os, "register_at_fork"):
    # The thread that held a lock does not exist in the child.
    os.register_at_fork(after_in_child=CACHE.reset_locks)
