"""One observer's answers: an append-only file of JSON lines."""

import hashlib
import json
import os
import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any

from napari_cqm.errors import CqmError, warn
from napari_cqm.io.files.temporary import flush
from napari_cqm.studies.storage.files import read_file, writing

FOLDER = "answers"
SUFFIX = ".jsonl"

_FIELDS: dict[str, Any] = {
    "observer": str,
    "trial": int,
    "scene": str,
    "shown": list,
    "answer": (str, int, list),
}


def name_key(name: str) -> str:
    """A name with its letter case and spacing normalized."""
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold()


def file_stem(observer: str) -> str:
    """A portable file name that is unique to the observer."""
    key = name_key(observer)
    letters = re.sub(r"[^a-z0-9]+", "-", key)[:24].strip("-") or "observer"
    return f"{letters}-{hashlib.sha256(key.encode()).hexdigest()[:8]}"


class Journal:
    def __init__(self, path: Path) -> None:
        self.path = path
        content = read_file(path) if path.exists() else b""
        self._size = len(content)
        #: The answers by trial number.
        self.records: dict[int, dict[str, Any]] = {}
        lines = content.split(b"\n")
        for number, line in enumerate(lines, 1):
            if record := _parse_line(line):
                self._apply(record)
            elif line.strip() and number < len(lines):
                warn(f"Line {number} of {path} is damaged, so its trial counts as unanswered.")
        last = lines[-1]
        # A crash in the middle of a write leaves part of a line, which the next write replaces.
        self._torn = 0 if _parse_line(last) else len(last)
        self._separator = b"\n" if last and not self._torn else b""

    def check_unchanged(self) -> None:
        with writing(self.path):
            size = self.path.stat().st_size if self.path.exists() else 0
        if size != self._size:
            raise CqmError(
                f"{self.path} has changed since this session began: the same observer may be "
                "answering in another window. Start the session again to continue."
            )

    def append(self, record: dict[str, Any]) -> None:
        """Add an answer, and return once it is on the disk."""
        line = self._separator + json.dumps(record, ensure_ascii=False).encode() + b"\n"
        self.check_unchanged()
        start = self._size - self._torn
        with writing(self.path):
            try:
                with self.path.open("ab") as file:
                    file.truncate(start)
                    file.write(line)
                    file.flush()
                    os.fsync(file.fileno())
            except BaseException:
                self._roll_back(start)
                raise
        if not start:
            flush(self.path.parent)
        self._size, self._torn, self._separator = start + len(line), 0, b""
        self._apply(record)

    def take_back(self, trial: int, time: str) -> None:
        """Make a trial unanswered again. Its line stays, and a marked copy of it cancels it."""
        self.append(self.records[trial] | {"taken_back": time})

    def _apply(self, record: dict[str, Any]) -> None:
        if record.get("taken_back"):
            self.records.pop(record["trial"], None)
        else:
            self.records[record["trial"]] = record

    def _roll_back(self, start: int) -> None:
        """Undo a failed write, so that it is not mistaken for another window's answer."""
        with suppress(OSError):
            os.truncate(self.path, start)
        with suppress(OSError):
            self._size = self.path.stat().st_size
            self._torn = self._size - start


def _parse_line(line: bytes) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    complete = isinstance(record, dict) and all(
        isinstance(record.get(name), kind) for name, kind in _FIELDS.items()
    )
    return record if complete else None
