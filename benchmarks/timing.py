"""Timing, and printing the tables."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping

_LEAST_ROUNDS = 3
_SECONDS_A_ROUND = 0.5


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def side_by_side(*functions: Callable[[], object]) -> list[float]:
    """Each one's median time. They take turns, so that a busy moment slows all alike."""
    repeats = [max(round(_SECONDS_A_ROUND / _warm_time(function)), 1) for function in functions]
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(_LEAST_ROUNDS):
        for function, count, found in zip(functions, repeats, times, strict=True):
            found += [seconds(function) for _ in range(count)]
    return [statistics.median(found) for found in times]


def _warm_time(function: Callable[[], object]) -> float:
    function()
    return seconds(function)


def in_fresh_process(code: str, environment: Mapping[str, str] | None = None) -> str:
    """What the code prints."""
    command = sys.executable, "-c", code
    return subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def shown(time_taken: float) -> str:
    if time_taken >= 1:
        return f"{time_taken:.3g} s"
    return f"{time_taken * 1000:.{0 if time_taken >= 0.01 else 1}f} ms"


def start_table(*columns: str) -> None:
    print()
    add_row(*columns)
    add_row(*["---"] * len(columns))


def add_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
