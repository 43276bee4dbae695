"""Parsing typed numbers, where a comma may be a decimal mark or a list separator."""

import re
from collections.abc import Iterator

from napari_cqm.errors import CqmError
from napari_cqm.io.text.numerals import parse_number


def typed_number(text: str) -> float:
    """One number, with a decimal point or a decimal comma."""
    with_point, with_comma = parse_number(text), parse_number(text, ",")
    if with_point is not None and with_comma not in (None, with_point) and "," in text:
        raise CqmError(
            f"{text!r} could be {with_comma:g} or {with_point:g}. Type the one that you mean."
        )
    number = with_comma if with_point is None else with_point
    if number is None:
        raise CqmError(f"{text!r} is not a number.")
    return number


def typed_numbers(text: str, *, count: int | None = None) -> list[float]:
    """The numbers in text such as "0.5, 1" or "0,5 1 1,5".

    `count` is how many the field takes, if that is known. It settles what "2,5" means.
    """
    if count == 1:
        return [typed_number(text)] if text.strip() else []
    return [typed_number(word) for word in _words(text, is_list=count is not None)]


def typed_series(text: str, *, whole: bool = False) -> Iterator[float]:
    """Like `typed_numbers`, with ranges such as "1-8". Set `whole` if all must be integers."""
    for word in _words(text, is_list=whole):
        if span := re.fullmatch(r"(\d+)[-–](\d+)", word):
            first, last = sorted(map(int, span.groups()))
            yield from range(first, last + 1)
        elif parse_number(word) is None and parse_number(word, ",") is None:
            raise CqmError(
                f"{word!r} in the series is not a number. Write numbers with spaces between "
                "them, or whole numbers as a span such as 1-10."
            )
        else:
            yield typed_number(word)


def _words(text: str, is_list: bool) -> list[str]:
    words = [word for part in re.split(r"[\s;]+", text) if (word := part.strip(","))]
    # If spaces separate the numbers, a comma inside one is its decimal mark.
    if len(words) != 1 or "," not in words[0]:
        return words
    [word] = words
    parts = word.split(",")
    if len(parts) == 2 and parse_number(word, ",") is not None and "." not in word:
        if re.match(r"0\d", parts[1]) or (not is_list and parse_number(parts[0]) == 0):
            return words
        if not is_list:
            raise CqmError(
                f"{word!r} could be one number or two. Type {'.'.join(parts)} for one, or "
                f"{' '.join(parts)} for two."
            )
    if any(re.match(r"0\d", part) for part in parts):
        raise CqmError(f"The commas in {word!r} are unclear. Put spaces between the numbers.")
    return [part for part in parts if part]
