"""The checksums of a saved Zarr store, which are kept in its root's attributes."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_cqm.io.files import checksums, limits
from napari_cqm.io.files.checksums import checksum, json_checksum, nth_checksum
from napari_cqm.io.files.paths import first_bytes
from napari_cqm.io.text.encodings import read_text
from napari_cqm.progress import current_monitor, progress

KEY, _RECORD = "napari_cqm_checksums", "napari_cqm"
DESCRIPTION = "zarr.json"


@dataclass(frozen=True)
class ChunkChecksums:
    """The checksums of one array's chunk files, in C order."""

    grid: Sequence[int]
    separator: str
    digits: str = ""
    #: Whether the array's description has changed since.
    edited: bool = False

    @classmethod
    def for_array(cls, node: Mapping[str, Any]) -> "ChunkChecksums":
        chunks = node["chunk_grid"]["configuration"]["chunk_shape"]
        grid = [math.ceil(size / chunk) for size, chunk in zip(node["shape"], chunks, strict=True)]
        return cls(grid, node["chunk_key_encoding"]["configuration"]["separator"])

    def files(self, ranges: Sequence[range] | None = None) -> Iterator[tuple[str, str]]:
        """The name and checksum of each saved chunk, or of those within these ranges."""
        ranges = ranges or [range(size) for size in self.grid]
        saved = (range(r.start, min(r.stop, n)) for r, n in zip(ranges, self.grid, strict=False))
        for index in itertools.product(*saved):
            number = sum(i * math.prod(self.grid[axis + 1 :]) for axis, i in enumerate(index))
            yield self.separator.join(["c", *map(str, index)]), nth_checksum(self.digits, number)


@dataclass(frozen=True)
class StoreChecksums:
    root: Path
    #: By each array's folder. It is empty if the checksums are lost.
    arrays: dict[Path, ChunkChecksums]
    #: The descriptions that have changed.
    edited: list[Path]


def read_json(file: Path) -> dict[str, Any]:
    return dict(json.loads(read_text(file, limit=limits.HEADER_BYTES))) if file.is_file() else {}


def add_checksums(root: Path, arrays: Sequence[str], indent: int | None = None) -> None:
    """Add the checksums of the root and of these arrays in it. "" is a root that is an array."""
    nodes = {name: read_json(root / name / DESCRIPTION) for name in ("", *arrays)}
    nodes[""]["attributes"][_RECORD][checksums.MARK] = checksums.VERSION
    entries: dict[str, dict[str, Any]] = {
        name: {"description": _description_checksum(node)} for name, node in nodes.items()
    }
    for name in arrays:
        array = ChunkChecksums.for_array(nodes[name])
        digits = "".join(found or "" for _, _, found in _read_chunks(root / name, array))
        entries[name] |= {"grid": array.grid, "separator": array.separator, "chunks": digits}
    nodes[""]["attributes"][KEY] = checksums.seal({"nodes": entries})
    text = json.dumps(nodes[""], indent=indent, separators=None if indent else (",", ":"))
    (root / DESCRIPTION).write_text(text, "utf-8")


def find_checksums(folder: Path) -> StoreChecksums | None:
    """Those of the store at this folder, or of the one that it is a level of."""
    if found := _read_checksums(folder):
        return found
    found = _read_checksums(folder.parent) if folder.name.isdigit() else None
    return found if found and folder in found.arrays else None


def _read_checksums(root: Path) -> StoreChecksums | None:
    attributes = read_json(root / DESCRIPTION).get("attributes") or {}
    record = attributes.get(_RECORD)
    if KEY not in attributes and not (isinstance(record, dict) and checksums.MARK in record):
        return None
    store = StoreChecksums(root, {}, [])
    for name, entry in (checksums.unseal(attributes.get(KEY)) or {}).get("nodes", {}).items():
        file = root / name / DESCRIPTION
        try:
            # Stricter than `read_json`, which passes over stray bytes.
            node = json.loads(first_bytes(file, limits.HEADER_BYTES))
            edited = _description_checksum(dict(node)) != entry["description"]
        except (OSError, ValueError, TypeError):
            edited = True
        store.edited.extend([file] * edited)
        if "chunks" in entry:
            layout = entry["grid"], entry["separator"], entry["chunks"]
            store.arrays[root / name] = ChunkChecksums(*layout, edited=edited)
    return store


def _description_checksum(node: Mapping[str, Any]) -> str:
    attributes = {
        key: value for key, value in dict(node.get("attributes", {})).items() if key != KEY
    }
    # zarr-python adds these when it rewrites a description, and they say nothing new.
    kept = {
        key: value
        for key, value in node.items()
        if key != "consolidated_metadata" and (key, value) != ("storage_transformers", [])
    }
    return json_checksum(kept | {"attributes": attributes})


def _read_chunks(folder: Path, array: ChunkChecksums) -> Iterator[tuple[Path, str, str | None]]:
    """Each chunk file, its saved checksum, and its present one or None if it is missing."""
    with progress("Reading the checksums", math.prod(array.grid)) as advance:
        for name, saved in array.files():
            current_monitor().check()
            file = folder / name
            yield file, saved, checksum(file.read_bytes()) if file.is_file() else None
            advance()


def find_faults(root: Path) -> list[str] | None:
    """What differs from the checksums, as clauses; None if the store has none."""
    store = find_checksums(root)
    if store is None:
        return _missing_chunks(root) or None
    if not store.arrays:
        return [checksums.LOST]

    def name(file: Path) -> str:
        return file.relative_to(store.root).as_posix()

    faults = [
        f"its description {name(file)} {'has changed' if file.is_file() else 'is missing'}"
        for file in store.edited
    ]
    return faults + [
        f"its chunk {name(file)} {'has changed' if found else 'is missing'}"
        for folder, array in store.arrays.items()
        for file, saved, found in _read_chunks(folder, array)
        if found != saved
    ]


def _missing_chunks(root: Path) -> list[str]:
    """We have always written every chunk, even where there were no checksums."""
    attributes = read_json(root / DESCRIPTION).get("attributes") or {}
    if _RECORD not in attributes or "ome" not in attributes:
        return []
    levels = [each["path"] for each in attributes["ome"]["multiscales"][0]["datasets"]]
    if lost := [level for level in levels if not (root / level / DESCRIPTION).is_file()]:
        return [f"its description {level}/{DESCRIPTION} is missing" for level in lost]
    return [
        f"its chunk {level}/{name} is missing"
        for level in levels
        for name, _ in ChunkChecksums.for_array(read_json(root / level / DESCRIPTION)).files()
        if not (root / level / name).is_file()
    ]
