"""Several measures in one pass."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from napari_cqm.cube import replace_cube
from napari_cqm.errors import CqmError, collect_notes
from napari_cqm.io.inputs import as_cube
from napari_cqm.measures.core.protocols import checked_protocol, run_protocol
from napari_cqm.measures.core.run import (
    DataRange,
    Request,
    checked_selection,
    measure_all,
    open_pair,
    with_inputs,
)
from napari_cqm.measures.core.spec import CUBE_PARAMETERS, SHARED_PARAMETERS
from napari_cqm.measures.core.table import PRESETS, find_measure, measure_names
from napari_cqm.notes import unique_notes
from napari_cqm.options import fill_docstring
from napari_cqm.preparation.alignment.align import align as align_cubes
from napari_cqm.results.result import Comparison
from napari_cqm.typing import CubeLike, MaskLike


def compare(
    reference: CubeLike,
    test: CubeLike,
    measures: Iterable[str | Callable[..., Any]] | str | None = PRESETS["thesis"],
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    mask: MaskLike | None = None,
    regions: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
    align: bool = False,
    protocol: str | None = None,
) -> Comparison:
    """Run several measures while reading the cubes once.

    Parameters
    ----------
    {cubes}
    measures : str or list of str, default ("ssim3d", "sidm", "bdmm")
        Names from `list_measures`. A name such as ``"sidm:sigmoid"`` or ``"delta_e:cie76"`` picks
        a variant, so one measure can run several ways. ``"thesis"``, ``"paper"``, ``"color"`` and
        ``"perceptual"`` each stand for a set. A measure's function may stand for its name, and
        None for the default.
    options : dict, optional
        Each measure's keywords under its name, as in ``{"ergas": {"ratio": 4}}``. Those under
        ``"sidm"`` also apply to its variants.
    regions : array-like or layer, optional
        A (y, x) label image, or a Labels or Shapes layer. Each label gets its own score in
        ``result.regions``, and ``result.score`` covers all the labelled pixels.
    {shared}
    align : bool, default False
        Whether to put the test on the reference's pixels and wavelengths first, with `align`. Only
        the overlap is scored. The last step in ``result.test.metadata["history"]`` says what was
        found.
    protocol : str, optional
        Score as a sub-field's usual script does, in place of `measures`: ``"mst++"``, ``"mst"``,
        ``"mst-training"``, ``"qrnn3d"``, ``"sspsr"`` or ``"dlpan"``. ``"all"`` runs every one that
        fits the cubes, with keys such as ``"mst/psnr"``.

    Returns
    -------
    Comparison
        Each measure's `Result`, under the name that it was asked for by.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cube = np.linspace(0, 1, 4 * 16 * 16).reshape(4, 16, 16)
    >>> cqm.compare(cube, cube, ["ssim3d", "sidm:sigmoid"])["sidm:sigmoid"].score
    1.0
    """
    if align:
        with collect_notes() as notes:
            test = align_cubes(reference, test).test
        test = replace_cube(test, notes=unique_notes([*test.notes, *notes]))
    if protocol is not None:
        name = checked_protocol(
            protocol, measures is not PRESETS["thesis"] and measures is not None
        )
        with collect_notes() as notes:
            cubes = as_cube(reference), as_cube(test)
            selected, labels = checked_selection(mask, regions, cubes[0].shape[1:], layer=reference)
        with open_pair(*cubes, data_range, notes) as pair:
            scores = run_protocol(name, pair, options, selected, labels, maps)
        return Comparison({k: with_inputs(v, mask, regions) for k, v in scores.items()}, name)
    requests = requests_for(PRESETS["thesis"] if measures is None else measures, options)
    results = measure_all(
        reference,
        test,
        list(requests.values()),
        mask=mask,
        regions=regions,
        data_range=data_range,
        maps=maps,
    )
    return Comparison(dict(zip(requests, results, strict=True)))


fill_docstring(compare, cubes=CUBE_PARAMETERS, shared=SHARED_PARAMETERS)


def requests_for(
    measures: Iterable[str | Callable[..., Any]] | str,
    options: Mapping[str, Mapping[str, Any]] | None,
    besides: str | None = None,
) -> dict[str, Request]:
    """What each name asks for. `options` may also hold keywords under the name `besides`."""
    names, options = measure_names(measures), options or {}
    if not names:
        raise CqmError("Name at least one measure; list_measures() shows them.")
    example = "Write them as options={'sidm': {'kernel': 'sigmoid'}}."
    if not isinstance(options, Mapping):
        raise CqmError(f"options must hold keywords by name, not {options!r}. {example}")
    known = {besides, *names, *(find_measure(name).name for name in names)}
    for name, keywords in options.items():
        if name not in known:
            negation = f"neither {besides!r} nor" if besides else "not"
            raise CqmError(
                f"options names {name!r}, which is {negation} among the measures "
                f"({', '.join(names)}). {example}"
            )
        if not isinstance(keywords, Mapping):
            raise CqmError(f"The options of {name} must be keywords, not {keywords!r}. {example}")
    return {name: _request(name, options) for name in names}


def _request(name: str, options: Mapping[str, Mapping[str, Any]]) -> Request:
    measure = find_measure(name)
    chosen = {**options.get(measure.name, {}), **options.get(name, {})}
    if variant := name.partition(":")[2]:
        if measure.variant is None:
            raise CqmError(f"{measure.name} has no variants, so {name!r} is not a measure.")
        chosen[measure.variant] = variant
    return Request(measure, chosen)
