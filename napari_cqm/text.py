"""Counts and lists in messages."""

from collections.abc import Iterable


def listed(names: Iterable[object], most: int = 8) -> str:
    """Some names for a message."""
    texts = [str(name) for name in names]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, noun: str) -> str:
    """Such as "1 band" or "3 bands"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
