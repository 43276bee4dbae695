"""Processing history."""

from collections.abc import Mapping
from typing import Any

#: Metadata keys that describe the last step only, so the next step drops them.
COMPRESSION_RATIO, EXPLAINED_VARIANCE = "compression_ratio", "explained_variance"
BYTES, BITS_PER_SAMPLE, SCORES = "bytes", "bits_per_sample", "scores"
STATISTICS = "statistics"
#: The key, in a measure's step, that says whether "low" or "high" map values are worse.
WORST = "worst"


def with_step(metadata: Mapping[str, Any], step: Mapping[str, Any]) -> dict[str, Any]:
    """The metadata with one more step in its history."""
    stale = COMPRESSION_RATIO, EXPLAINED_VARIANCE, BYTES, BITS_PER_SAMPLE, SCORES, STATISTICS
    kept = {key: value for key, value in metadata.items() if key not in stale}
    return {**kept, "history": [*metadata.get("history", ()), dict(step)]}


def low_is_bad_in(metadata: Mapping[str, Any]) -> bool | None:
    """Whether low values are worse in a measure's map; None for any other cube."""
    history = metadata.get("history")
    last = history[-1] if isinstance(history, (list, tuple)) and history else None
    return last[WORST] == "low" if isinstance(last, Mapping) and WORST in last else None
