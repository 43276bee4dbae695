"""The statistical appearance model of Kalenova (2009): colorfulness and vividness."""

import copy
from typing import Any

import numpy as np

from napari_cqm.appearance.curves import Adjustment, Setting
from napari_cqm.appearance.histograms import Histograms
from napari_cqm.appearance.regions import Regions, RegionSummary
from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import warn
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.layers import Drawing
from napari_cqm.notes import Note
from napari_cqm.sources import Array
from napari_cqm.typing import CubeLike, MaskLike
from napari_cqm.values import derive, value_range

_MANY_NEGATIVES = 0.2


def adjust_appearance(
    cube: CubeLike,
    *,
    alpha: float = 1.0,
    beta: float = 1.0,
    kmax: float | None = None,
    regions: MaskLike | None = None,
    clip: bool = False,
    mask: MaskLike | None = None,
) -> Cube:
    """Change a cube's colorfulness and vividness.

    Each band becomes ``μ + σ'·g``. Its mean μ is kept, and its standard deviation σ becomes
    ``σ' = α·β·σ + (1 - α)·min(σ)``. g is the standardized band after a monotonic transform that
    changes its kurtosis k to ``k·kmax / max(k)``, but not below ``min(k, 1.8)``. Constant bands and
    invalid voxels are unchanged, and the defaults return the input.

    The statistics are read now, in one pass, or two with `kmax`.

    Parameters
    ----------
    cube
        A Cube, or anything that `as_cube` takes.
    alpha
        From 0 to 1. Below 1, colors fade, as each band's σ moves toward the smallest σ.
    beta
        Above 0. Above 1, contrast and saturation rise.
    kmax
        The new largest kurtosis. Above the cube's own (see `band_statistics`), highlights and
        shadows grow stronger. None keeps the shape of the histograms.
    regions
        A (y, x) label image or a Labels or Shapes layer. Each label, including 0, is adjusted as
        a separate image.
    clip
        Whether to clip the adjusted values to 0..data_range, which shifts their statistics.
        Otherwise they may leave that range, with a warning if over 20% become negative.
    mask
        A (y, x) array or a Labels or Shapes layer. Only the pixels that it marks are changed, by
        their own statistics, and all others keep their values exactly. With `regions`, each label
        is adjusted by its pixels inside the mask.

    Returns
    -------
    Cube
        A lazy float cube in the same units. With `kmax`, ``metadata["history"][-1]`` lists each
        band's "target_kurtosis" and "reached_kurtosis", and a miss of more than 1% gives a warning.
        With `regions` too, both lists have a row for each of its "labels".

    References
    ----------
    Kalenova (2009), Eqs. 3.6-3.8.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cube = np.random.default_rng(0).gamma(4, 0.05, (5, 64, 64))
    >>> vivid = cqm.band_statistics(cqm.adjust_appearance(cube, beta=1.3, kmax=30))
    >>> round(float(vivid.kurtosis.max()), 3), round(float(vivid.std[0] / cube[0].std()), 3)
    (30.0, 1.3)
    """
    setting = Setting.checked(alpha, beta, kmax)
    model = AppearanceModel(as_cube(cube), regions, like=cube, mask=mask)
    adjusted = model.adjust(setting, clip)
    if adjusted is not model.cube and (note := model.describe_negatives(setting, clip)):
        warn(note)
        adjusted = replace_cube(adjusted, notes=(*adjusted.notes, note))
    return adjusted


class AppearanceModel:
    """A cube's statistics, read when first needed and shared by the settings of one call.

    `like` is the cube's layer, if it has one. Layers in `regions` and `mask` are aligned to it.
    With a mask, statistics cover only the masked pixels.
    """

    def __init__(
        self,
        cube: Cube,
        regions: MaskLike | Drawing | None = None,
        like: Any = None,
        mask: MaskLike | Drawing | None = None,
    ) -> None:
        self.cube = cube
        self.regions = Regions.of(cube, regions, mask, like)
        self._summary: RegionSummary | None = None
        self._histograms: Histograms | None = None

    def with_name(self, name: str) -> "AppearanceModel":
        """A copy under a new name. It keeps the statistics unless the values may have changed."""
        model = copy.copy(self)
        model.cube = replace_cube(self.cube, name=name)
        if not self.cube.source.unchanging:
            model._summary = model._histograms = None
        return model

    def summary(self) -> RegionSummary:
        if self._summary is None:
            self._summary = RegionSummary.of(self.cube, self.regions)
        return self._summary

    def histograms(self) -> Histograms:
        if self._histograms is None:
            self._histograms = Histograms.of(self.cube, self.regions, self.summary())
        return self._histograms

    def is_ready_for(self, setting: Setting) -> bool:
        """Whether the statistics that this setting needs have been read."""
        return (self._summary if setting.kmax is None else self._histograms) is not None

    def largest_kurtosis(self) -> float:
        """max(k) over all regions together; NaN if every band is constant."""
        return float(np.fmax.reduce(self.summary().moments.pool().kurtosis, axis=None))

    def vividness(self, setting: Setting) -> float:
        """``kmax / max(k)``, which is 1 for the original."""
        largest = self.largest_kurtosis()
        return 1.0 if setting.kmax is None or np.isnan(largest) else setting.kmax / largest

    def fit(self, setting: Setting, clip: bool = False) -> Adjustment:
        moments = self.summary().moments
        histograms = None if setting.kmax is None else self.histograms()
        return Adjustment.of(
            setting, moments, histograms, value_range(self.cube).value if clip else None
        )

    def adjust(self, setting: Setting, clip: bool = False) -> Cube:
        if setting == Setting() and not clip:
            return self.cube
        fit = self.fit(setting, clip)
        if miss := self.describe_miss(fit):
            warn(miss)
        step = {
            "operation": "adjust_appearance",
            **setting._asdict(),
            "clip": bool(clip),
            "vividness": self.vividness(setting),
        }
        regions, words = self.regions, [setting.label]
        if regions.index is not None:
            step["labels"] = regions.labels.tolist()
            words.append("by region")
        if regions.mask is not None:
            step["masked_pixels"] = int(regions.sizes.sum())
            words.append("masked")
        if clip:
            words.append("clipped")
        if setting.kmax is not None:
            step["target_kurtosis"] = self._for_history(fit.target_kurtosis)
            step["reached_kurtosis"] = self._for_history(fit.reached_kurtosis)
        return derive(
            self.cube,
            fit.curves if regions.mask is None else fit.curves.inside_mask,
            name=f"{self.cube.name} ({', '.join(words)})",
            step=step,
            others=[*regions.mask_sources, *regions.index_sources],
        )

    def describe_negatives(self, setting: Setting, clip: bool = False) -> Note | None:
        """A warning if the setting makes many values negative, judged from a sample of pixels."""
        summary = self.summary()
        before, region = summary.sample, summary.sample_region
        after = self.fit(setting, clip).curves.apply(before[:, None], slice(None), region[None])
        # Every region has about as many samples, whatever its size.
        weights = (
            self.regions.sizes / np.maximum(np.bincount(region, minlength=len(self.regions)), 1)
        )[region]
        made, valid = (
            voxels.sum(axis=0) @ weights
            for voxels in ((before >= 0) & (after[:, 0] < 0), ~np.isnan(before))
        )
        if made <= _MANY_NEGATIVES * valid:
            return None
        problem = (
            f"{setting.label} makes about {made / valid:.0%} of the values of {self.cube.name} "
            "negative, which no surface can reflect."
        )
        advice = "Choose a milder setting, or pass clip=True."
        return Note(problem, advice, kind="negative_values", argument="clip", value=True)

    def describe_miss(self, fit: Adjustment) -> str | None:
        """A warning about the bands that missed their target kurtosis, if any did."""
        errors = fit.relative_error
        if not errors.any():
            return None
        worst = np.unravel_index(errors.argmax(), errors.shape)
        place = f"band {worst[0]}"
        if self.regions.index is not None:
            place += f" in region {self.regions.labels[worst[1]]}"
        return (
            f"The kurtosis target was missed in {errors.any(axis=1).sum()} of {len(errors)} "
            f"bands of {self.cube.name}: {place} reached {fit.reached_kurtosis[worst]:.3g}, not "
            f"{fit.target_kurtosis[worst]:.3g}. It has too few pixels or levels, or too many equal "
            "values. Choose a kmax nearer the cube's own, or mark a flat background as no-data."
        )

    def _for_history(self, statistics: Array) -> Any:
        return (statistics[:, 0] if self.regions.index is None else statistics.T).tolist()
