"""Predicted quality and naturalness of an appearance setting."""

import math
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.quality.preference import thesis
from napari_cqm.quality.preference.fuzzy import fit_system
from napari_cqm.quality.preference.ratings import INPUTS, OUTPUTS, read_ratings
from napari_cqm.sources import Array

if TYPE_CHECKING:
    import pandas as pd

    from napari_cqm.quality.preference.ratings import RatingsLike

_THESIS_NAME = "Kalenova (2009)"
#: Settings within this fraction of each other count as the same.
_TOLERANCE = 0.01
_NEGLIGIBLE_GAIN = 0.005


class Prediction(NamedTuple):
    """The predicted ratings of a setting. What the observers did not rate is NaN."""

    #: The setting's αβ.
    colorfulness: float
    #: The setting's kmax / max(k).
    vividness: float
    #: The predicted rating of quality.
    quality: float
    #: The predicted rating of naturalness.
    naturalness: float
    #: Whether the setting lies beyond the rated ones.
    outside: bool
    #: Why this prediction deserves less trust than the others, or "".
    caution: str
    #: The data that the model was fitted to.
    basis: str

    def __repr__(self) -> str:
        rated = [name for name in OUTPUTS if not math.isnan(getattr(self, name))]
        scores = ", ".join(f"{name} {getattr(self, name):.1f}" for name in rated)
        setting = f"colorfulness {self.colorfulness:.3g}, vividness {self.vividness:.3g}"
        return f"<Predicted {scores} at {setting}. {self.basis} {self.caution}".strip() + ">"


class Surface(NamedTuple):
    """Predictions over the rated ranges, as (vividness, colorfulness) arrays, with their axes."""

    #: The αβ of each column.
    colorfulness: Array
    #: The kmax / max(k) of each row.
    vividness: Array
    #: The predicted ratings of quality.
    quality: Array
    #: The predicted ratings of naturalness.
    naturalness: Array

    def __repr__(self) -> str:
        axes = [f"{name} {_span(*getattr(self, name)[[0, -1]])}" for name in INPUTS]
        return f"<Predictions on a grid of {self.quality.shape}: {', '.join(axes)}>"


class PreferenceModel:
    """A fitted preference model. Make one with `preference_model`.

    Attributes
    ----------
    group
        The scene group in use, or None.
    groups
        The scene groups that the ratings have.
    scale
        The lowest and highest possible rating.
    ranges
        The lowest and highest rated "colorfulness" and "vividness".
    outputs
        Which of "quality" and "naturalness" were rated.
    basis
        A sentence that names the data it was fitted to.
    """

    def __init__(
        self, table: "pd.DataFrame", name: str, group: str | None, scale: tuple[float, float]
    ) -> None:
        self._table, self._name = table, name
        self.group, self.scale = group, scale
        self.groups = tuple(sorted(set(table["group"]) - {""}))
        if group is not None and group not in self.groups:
            advice = "Add a group column"
            if self.groups:
                advice = f"Use {' or '.join(map(repr, self.groups))}"
            raise CqmError(f"{name} has no scene group {group!r}. {advice}, or leave group out.")
        used = _rows_for(table, group)
        self._settings = np.unique(used[list(INPUTS)].to_numpy(), axis=0)
        if len(self._settings) < 2:
            raise CqmError(
                f"{name} rates one setting only. A model needs ratings of two or more settings of "
                "colorfulness or vividness."
            )
        self.ranges = {key: (float(used[key].min()), float(used[key].max())) for key in INPUTS}
        self.basis = _basis(used, name, group)
        self._systems = {}
        for output in OUTPUTS:
            if len(rated := used.dropna(subset=output)):
                inputs = self._inputs(rated[list(INPUTS)].to_numpy())
                ratings = (rated[output].to_numpy() - scale[0]) / (scale[1] - scale[0])
                self._systems[output] = fit_system(inputs, ratings)
        self.outputs = tuple(self._systems)

    @property
    def ratings(self) -> "pd.DataFrame":
        """A copy of the mean ratings, with a row for each scene and setting."""
        return self._table.copy()

    def predict(self, colorfulness: float = 1.0, vividness: float = 1.0) -> Prediction:
        """The ratings at a colorfulness (αβ) and a vividness (kmax / max(k)).

        Beyond the rated ranges, the prediction is that of their nearest edge, and says so.
        """
        setting = _checked_setting(colorfulness, vividness)
        quality, naturalness = (float(self._infer(name, setting[None])[0]) for name in OUTPUTS)
        beyond = [
            f"{name} {value:.3g} (rated: {_span(low, high)})"
            for (name, (low, high)), value in zip(self.ranges.items(), setting, strict=True)
            if not low * (1 - _TOLERANCE) <= value <= high * (1 + _TOLERANCE)
        ]
        caution = ""
        if beyond:
            caution = f"Outside the ratings: {' and '.join(beyond)}. The nearest edge is used."
        elif not _is_original(setting).any() and _is_original(self._settings).any(axis=1).all():
            caution = "No rated image changed both settings; their effects are assumed to add up."
        colorfulness, vividness = setting.tolist()
        return Prediction(
            colorfulness, vividness, quality, naturalness, bool(beyond), caution, self.basis
        )

    def surface(self, points: int = 41) -> Surface:
        """Predictions on a grid that is even in colorfulness and in the logarithm of vividness."""
        if not isinstance(points, (int, np.integer)) or points < 2:
            raise CqmError(f"points must be a whole number of 2 or more, not {points!r}.")
        colorfulness = np.linspace(*self.ranges["colorfulness"], points)
        vividness = np.geomspace(*self.ranges["vividness"], points)
        rows = np.stack(np.meshgrid(colorfulness, vividness), axis=-1)
        planes = [np.stack([self._infer(name, row) for row in rows]) for name in OUTPUTS]
        return Surface(colorfulness, vividness, *planes)

    def best(self) -> Prediction:
        """The setting of highest quality in the rated ranges, or else of highest naturalness.

        An input stays at 1 if changing it would gain less than 0.5% of the scale.
        """
        output, surface = self.outputs[0], self.surface()
        values = getattr(surface, output)
        row, column = np.unravel_index(values.argmax(), values.shape)
        colorfulness, vividness = float(surface.colorfulness[column]), float(surface.vividness[row])
        enough = values.max() - _NEGLIGIBLE_GAIN * (self.scale[1] - self.scale[0])
        for setting in ((1, 1), (colorfulness, 1), (1, vividness)):
            simpler = self.predict(*setting)
            if not simpler.outside and getattr(simpler, output) >= enough:
                return simpler
        return self.predict(colorfulness, vividness)

    def cross_validate(self) -> "pd.DataFrame":
        """`ratings`, with what a model fitted without each row's scene predicts for that row.

        The added columns are "predicted_quality" and "quality_error" (absolute), and the same two
        for naturalness. With a group, only that group's scenes are tested.
        """
        import pandas as pd

        table = self._table
        tested = table if self.group is None else table[table["group"] == self.group]
        if tested["scene"].nunique() < 2:
            within = "" if self.group is None else f" in the group {self.group!r}"
            raise CqmError(
                f"{self._name} has one scene{within}, so none can be left out. Rate more scenes, "
                "and name them in a scene column."
            )
        folds = []
        for scene, rows in tested.groupby("scene", sort=False):
            name = f"{self._name} without {scene}"
            others = PreferenceModel(table[table["scene"] != scene], name, self.group, self.scale)
            fold = rows.copy()
            for output in self._systems:
                fold[f"predicted_{output}"] = others._infer(output, rows[list(INPUTS)].to_numpy())
                fold[f"{output}_error"] = (fold[f"predicted_{output}"] - fold[output]).abs()
            folds.append(fold)
        return pd.concat(folds).sort_index()

    def __repr__(self) -> str:
        low, high = self.scale
        rated = " and ".join(self.outputs)
        return f"<Preference model of {rated}, {low:g}-{high:g}. {self.basis}>"

    def _inputs(self, settings: Array) -> Array:
        """(points, 2) settings on the fuzzy system's 0..1, with vividness on a log scale."""
        colorfulness = _normalize(settings[:, 0], *self.ranges["colorfulness"])
        vividness = _normalize(np.log(settings[:, 1]), *np.log(self.ranges["vividness"]))
        return np.column_stack([colorfulness, vividness])

    def _infer(self, output: str, settings: Array) -> Array:
        if output not in self._systems:
            return np.full(len(settings), np.nan)
        low, high = self.scale
        normalized = np.clip(self._systems[output](self._inputs(settings)), 0, 1)
        return np.asarray(low + (high - low) * normalized)


def preference_model(
    ratings: "RatingsLike | None" = None,
    *,
    group: str | None = None,
    scale: tuple[float, float] | None = None,
) -> PreferenceModel:
    """Fit a model of how observers rate the settings of `adjust_appearance`.

    The model is a Mamdani fuzzy system of nine rules. Its two inputs are colorfulness (αβ) and
    vividness (kmax / max(k)), which are both 1 for the original. It never looks at a picture.

    Parameters
    ----------
    ratings
        None for Tables 5.1-5.3 of Kalenova (2009), which cover five scenes. Otherwise a rating
        study of a quality ruler, a table or a CSV file, with a column "quality" or "naturalness",
        a column "colorfulness" or "vividness", and optionally "scene" and "group".
    group
        Take the effect of vividness from one group of scenes. The default ratings have "rising"
        (inlab1 and inlab5, where an object draws the eye) and "peaked" (the other three).
    scale
        The lowest and highest possible rating; by default the whole numbers around those given.

    Returns
    -------
    PreferenceModel
        The fitted model. Its `predict` rates a setting, and `best` finds the favorite.

    References
    ----------
    Kalenova (2009), Publication I.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> model = cqm.preference_model(group="peaked")
    >>> model.predict(1.3, 1).quality > model.predict(0.6, 1).quality
    True
    >>> model.predict(2.5, 1).outside
    True
    """
    if ratings is None and scale is None and isinstance(group, str | None):
        return _thesis_model(group)
    if ratings is None:
        table, name = thesis.thesis_ratings(), _THESIS_NAME
    else:
        table, name, scale = read_ratings(ratings, scale)
    return PreferenceModel(table, name, group, _checked_scale(scale, table, name))


@cache
def _thesis_model(group: str | None) -> PreferenceModel:
    return PreferenceModel(thesis.thesis_ratings(), _THESIS_NAME, group, thesis.SCALE)


def _normalize(values: Array, low: float, high: float) -> Array:
    if low == high:
        return np.full(len(values), 0.5)
    return np.clip((values - low) / (high - low), 0, 1)


def _is_original(values: Any) -> Array:
    return np.asarray(np.abs(np.asarray(values) - 1) <= _TOLERANCE)


def _rows_for(table: "pd.DataFrame", group: str | None) -> "pd.DataFrame":
    """Groups differ in vividness alone, so all scenes' ratings at vividness 1 are used."""
    if group is None:
        return table
    return table[(table["group"] == group) | _is_original(table["vividness"])]


def _basis(used: "pd.DataFrame", name: str, group: str | None) -> str:
    scenes = used["scene"].nunique()
    if set(used["scene"]) == {""}:
        return f"Based on the ratings in {name}."
    counted = "one scene" if scenes == 1 else f"{_in_words(scenes)} scenes"
    text = f"Based on {counted} from {name}"
    if group is not None:
        text += f", {_in_words(used['scene'][used['group'] == group].nunique())} for vividness"
    return text + "."


def _span(low: float, high: float) -> str:
    return f"{low:.3g} to {high:.3g}" if high > low else f"{low:.3g}"


def _in_words(count: int) -> str:
    words = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
    return words[count] if count < len(words) else str(count)


def _checked_setting(colorfulness: Any, vividness: Any) -> Array:
    try:
        setting = np.array([float(colorfulness), float(vividness)])
    except (TypeError, ValueError):
        setting = np.full(2, np.nan)
    if not (np.isfinite(setting).all() and setting[0] >= 0 and setting[1] > 0):
        raise CqmError(
            "colorfulness must be a number of 0 or more and vividness one above 0, with 1 for the "
            f"original, not {colorfulness!r} and {vividness!r}."
        )
    return setting


def _checked_scale(scale: Any, table: "pd.DataFrame", name: str) -> tuple[float, float]:
    lowest, highest = table[list(OUTPUTS)].min().min(), table[list(OUTPUTS)].max().max()
    try:
        low, high = map(float, scale)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (-math.inf < low <= lowest and highest <= high < math.inf and low < high):
        raise CqmError(
            f"scale must be (lowest, highest) and hold the ratings of {name}, which run from "
            f"{lowest:g} to {highest:g}; it is {scale!r}."
        )
    return low, high
