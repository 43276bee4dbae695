"""Cutting a tile into pieces small enough for NumPy's temporaries to stay in the cache."""

from collections.abc import Iterator

_BATCH_VOXELS = 2**16


def batches(count: int, voxels_each: int) -> Iterator[slice]:
    """Slices that cover `count` rows or bands, of `voxels_each` voxels."""
    step = max(_BATCH_VOXELS // voxels_each, 1)
    return (slice(start, start + step) for start in range(0, count, step))
