"""Parsing numbers with decimal commas, thousands separators and typographic signs."""

import re
from collections.abc import Iterable

_FULL_WIDTH = {chr(ord(letter) + 0xFEE0): letter for letter in "0123456789+-.,"}
_SPACES = dict.fromkeys("\xa0\u202f\u2009", " ")
_TIDY = str.maketrans({"−": "-", "–": "-", "’": "'"} | _SPACES | _FULL_WIDTH)
_SPECIAL = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def parse_number(text: str, mark: str = ".") -> float | None:
    """The number in `text`, whose decimal mark is `mark`, or None if it is not one."""
    text = text.translate(_TIDY).strip()
    if _SPECIAL.fullmatch(text):
        return float(text)
    if not _NUMBER[mark].fullmatch(text):
        return None
    return float(re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", text).replace(",", "."))


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return parse_number(text) is not None or parse_number(text, ",") is not None


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that at least one of the texts requires."""
    marks = set()
    for text in set(texts):
        if "." in text or "," in text:
            fitting = [mark for mark in ".," if parse_number(text, mark) is not None]
            if len(fitting) == 1:
                marks.add(fitting[0])
    return marks
