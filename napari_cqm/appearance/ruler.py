"""A series of appearance settings for one cube, as in Kalenova (2009), Figure 3.4."""

from collections.abc import Iterable, Sequence
from typing import Any

from napari_cqm.appearance.curves import Setting
from napari_cqm.appearance.model import AppearanceModel
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.typing import CubeLike, MaskLike

#: The settings that the thesis's observers rated (its Tables 5.1-5.3).
THESIS_SETTINGS = {
    "colorfulness": (Setting(0.55), Setting(0.75), Setting(), Setting(1, 1.3), Setting(1, 1.6)),
    "vividness": tuple(Setting(kmax=kmax) for kmax in (5.0, 10.0, None, 30.0, 60.0)),
}


def quality_ruler(
    cube: CubeLike,
    *,
    settings: str | Iterable[Sequence[float | None]] = "colorfulness",
    regions: MaskLike | None = None,
    clip: bool = False,
    mask: MaskLike | None = None,
) -> dict[str, Cube]:
    """A cube at a series of appearance settings, for observers to judge.

    Each cube is what `adjust_appearance` gives, but the statistics are read once for all.

    Parameters
    ----------
    cube
        A Cube, or anything that `as_cube` takes.
    settings
        "colorfulness" for the thesis's (α, β) of (0.55, 1), (0.75, 1), (1, 1), (1, 1.3) and
        (1, 1.6); "vividness" for its kmax of 5, 10, 30 and 60, with the original placed among them
        by its own kurtosis; or your own (alpha, beta, kmax) triples, in order.
    regions, clip, mask
        As for `adjust_appearance`.

    Returns
    -------
    dict
        A lazy Cube under each setting's label, in the order of the series.

    References
    ----------
    Kalenova (2009), Figure 3.4 and Tables 5.1-5.3.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> list(cqm.quality_ruler(cqm.sample_cube()))
    ['α 0.55', 'α 0.75', 'original', 'β 1.3', 'β 1.6']
    """
    return ruler_of(AppearanceModel(as_cube(cube), regions, like=cube, mask=mask), settings, clip)


def ruler_of(
    model: AppearanceModel, settings: str | Iterable[Sequence[float | None]], clip: bool = False
) -> dict[str, Cube]:
    series = _parse_settings(settings)
    if isinstance(settings, str):
        series.sort(key=model.vividness)
    return {setting.label: model.adjust(setting, clip) for setting in series}


def _parse_settings(settings: Any) -> list[Setting]:
    try:
        chosen = THESIS_SETTINGS[settings] if isinstance(settings, str) else settings
        triples = [(alpha, beta, kmax) for alpha, beta, kmax in chosen]
    except (KeyError, TypeError, ValueError):
        triples = []
    if not triples:
        raise CqmError(
            "settings must be 'colorfulness', 'vividness' or a list of (alpha, beta, kmax), such "
            f"as [(1, 1, None), (1, 1.3, 30)], not {settings!r}."
        )
    series = [Setting.checked(*triple) for triple in triples]
    labels = [setting.label for setting in series]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise CqmError(f"settings holds '{repeated[0]}' more than once. Give each setting once.")
    return series
