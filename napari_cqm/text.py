"""Counts, lists and paths in messages."""

import math
import os
import re
from collections.abc import Iterable, Sequence

_ROOT = re.compile(r"""(?<![^\s(\[='"])(?:/|[A-Za-z]:[/\\]|\\\\)(?=[\w.])""")
_LONGEST_PATH = 1024


def list_of(names: Iterable[object], most: int = 8) -> str:
    """The first few names, separated by commas."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def join_with_and(words: Sequence[str]) -> str:
    """Such as "gain, blur and noise"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def count_of(count: int, noun: str) -> str:
    """Such as "1 band" or "3 bands"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def without_folders(text: str) -> str:
    """The text with each absolute path cut down to its file's name, for others to read."""
    start = 0
    while root := _ROOT.search(text, start):
        start, rest = root.start(), text[root.start() :]
        ends = [slash.end() for slash in re.finditer(r"[/\\](?=\w|\S\S)", rest[:_LONGEST_PATH])]
        # Only the disk can tell whether a space lies inside a folder's name.
        folders = [end for end in ends if " " not in rest[:end] or os.path.isdir(rest[:end])]  # noqa: PTH112
        text = text[:start] + rest[max(folders, default=0) :]
        start += 1
    return text


def percent(fraction: float) -> str:
    """Such as "0.042%", "88%" or "99.96%". Only 0 and 1 round to 0% and 100%."""
    nearest_end = 100 * min(fraction, 1 - fraction)
    decimals = max(1 - math.floor(math.log10(nearest_end)), 0) if nearest_end > 0 else 0
    text = f"{100 * fraction:.{decimals}f}"
    return f"{text.rstrip('0').rstrip('.') if decimals else text}%"
