"""Several measures in one pass."""

from collections.abc import Iterable, Mapping
from typing import Any

from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import CubeLike
from napari_cqm.measures.result import Comparison
from napari_cqm.measures.running import DataRange, Request, measure_all
from napari_cqm.measures.table import PRESETS, find_measure


def compare(
    reference: CubeLike,
    test: CubeLike,
    measures: Iterable[str] | str = PRESETS["thesis"],
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    mask: Any = None,
    regions: Any = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> Comparison:
    """Run several measures while reading the cubes once.

    Parameters
    ----------
    measures
        Names from `list_measures`. A name such as ``"sidm:sigmoid"`` or ``"delta_e:cie76"`` picks
        a variant, so one measure can run several ways. ``"thesis"``, ``"paper"`` and ``"color"``
        each stand for a set.
    options
        Each measure's keywords, under its name. Those under ``"sidm"`` also reach its variants.
    mask
        A (y, x) array or Labels layer that selects the pixels to score.
    regions
        A (y, x) label image or Labels layer. Each label gets its own score in ``result.regions``,
        and ``result.score`` covers all the labelled pixels.
    data_range
        The value that stands for 1: one number, or (reference, test).
    maps
        Whether to keep the maps.

    Examples
    --------
    >>> import numpy as np
    >>> cube = np.linspace(0, 1, 4 * 16 * 16).reshape(4, 16, 16)
    >>> compare(cube, cube, ["ssim3d", "sidm:sigmoid"])["sidm:sigmoid"].score
    1.0
    """
    asked = [measures] if isinstance(measures, str) else measures
    names = list(dict.fromkeys(name for entry in asked for name in PRESETS.get(entry, [entry])))
    if not names:
        raise CqmError("Name at least one measure; list_measures() shows them.")
    options = options or {}
    known = {*names, *(find_measure(name).name for name in names)}
    if stray := [name for name in options if name not in known]:
        raise CqmError(
            f"options names {stray[0]!r}, which is not among the measures ({', '.join(names)}). "
            "Write them as options={'sidm': {'kernel': 'sigmoid'}}."
        )
    requests = [_request(name, options) for name in names]
    results = measure_all(
        reference, test, requests, mask=mask, regions=regions, data_range=data_range, maps=maps
    )
    return Comparison(dict(zip(names, results, strict=True)))


def _request(name: str, options: Mapping[str, Mapping[str, Any]]) -> Request:
    measure = find_measure(name)
    chosen = {**options.get(measure.name, {}), **options.get(name, {})}
    if variant := name.partition(":")[2]:
        if measure.variant is None:
            raise CqmError(f"{measure.name} has no variants, so {name!r} names nothing.")
        chosen[measure.variant] = variant
    return Request(measure, chosen)
