"""Three rules that combine attributes into one quality score (Kalenova, 2009, section 3.2)."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from napari_cqm.color.cie import Illuminant
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.options import checked_positive
from napari_cqm.quality.blur_and_noise import (
    SAMPLES_PER_DEGREE,
    VISUAL_NOISE,
    measure_blur,
    measure_noise,
)
from napari_cqm.quality.discriminability import measure_discriminability
from napari_cqm.quality.naturalness import measure_naturalness
from napari_cqm.quality.picture import checked_inputs, color_picture, gray_picture
from napari_cqm.results.result import Result
from napari_cqm.sources import Array
from napari_cqm.typing import CubeLike, MaskLike
from napari_cqm.values import value_range

EXPONENT = 2.0
#: Each rule's title and the attributes that it combines.
RULES = {
    "janssen": ("Janssen quality", ("discriminability", "naturalness")),
    "fun": ("FUN quality", ("fidelity", "discriminability", "naturalness")),
    "minkowski": (
        "Minkowski quality",
        ("discriminability", "naturalness", "sharpness", "cleanness"),
    ),
}


def combine_quality(
    image: CubeLike | Mapping[str, Any],
    *,
    rule: str = "janssen",
    weights: Mapping[str, float] | None = None,
    exponent: float = EXPONENT,
    reference: CubeLike | None = None,
    illuminant: Illuminant = "D65",
    mask: MaskLike | None = None,
    data_range: float | None = None,
) -> Result:
    """Combine attributes x into one score from 0 to 1, with weights w scaled to sum to 1.

    ===========  ==================  ==============================================================
    "janssen"    Σ w x               discriminability, naturalness
    "fun"        Σ w x               fidelity, discriminability (for usefulness), naturalness
    "minkowski"  (Σ w x^p)^(1/p)     discriminability, naturalness, sharpness, cleanness, or any
                                     others that `weights` names; p is `exponent`
    ===========  ==================  ==============================================================

    Discriminability is the mean CIE76 difference between two pixels, over 100. Sharpness is
    1 - `blurriness`, cleanness is 1 - `noisiness`, and fidelity is `ssim3d` against `reference`,
    but not below 0. An attribute that is NaN is left out, with a warning.

    Parameters
    ----------
    image
        A cube or picture; or {attribute: number or Result}, to combine values that you have.
    rule
        "janssen", "fun" or "minkowski".
    weights
        {attribute: weight}. Omitted attributes have weight 0. The default is equal weights.
    exponent
        The p of the Minkowski rule.
    reference
        The original, which fidelity needs.
    illuminant, mask, data_range
        As for `colorfulness`.

    Returns
    -------
    Result
        It has no map. `details` holds the attributes that were combined.

    References
    ----------
    Kalenova (2009), Eqs. 3.1 and 3.2, and section 3.2.1.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> values = {"discriminability": 0.4, "naturalness": 0.9}
    >>> weights = {"discriminability": 1, "naturalness": 4}
    >>> round(cqm.combine_quality(values, weights=weights).score, 3)
    0.8
    """
    key = str(rule).lower()
    if key not in RULES:
        raise CqmError(f"Unknown rule {rule!r}. Use 'janssen', 'fun' or 'minkowski'.")
    title, names = RULES[key]
    power = checked_positive(exponent, "exponent") if key == "minkowski" else 1.0
    parameters: dict[str, Any] = {"rule": key, "exponent": exponent}
    cube: Cube | None = None
    if isinstance(image, Mapping):
        measurers = {name: _constant_attribute(name, value) for name, value in image.items()}
        names = tuple(image) if key == "minkowski" else names
    else:
        cube, selected, original = checked_inputs(image, mask, data_range, reference)
        measurers = _measurers(cube, original, illuminant, selected)
        parameters |= {"illuminant": illuminant, "data_range": value_range(cube).value}
    allowed = (
        tuple(dict.fromkeys([*names, *measurers, "fidelity"])) if key == "minkowski" else names
    )
    normalized = _checked_weights(dict.fromkeys(names, 1) if weights is None else weights, allowed)
    if missing := [name for name in normalized if name not in measurers]:
        advice = "Add it to the values" if cube is None else "Give reference="
        raise CqmError(f"{title} needs {missing[0]}. {advice}, or leave it out of weights.")
    values = {name: measurers[name]() for name in normalized}
    known = [name for name in values if not math.isnan(values[name])]
    if undefined := " and ".join(name for name in values if name not in known):
        subject = "the given values" if cube is None else cube.name
        warn(f"{title} leaves out {undefined}: undefined for {subject}.")
    return Result(
        "combine_quality",
        title,
        weighted_mean(values, normalized, power),
        higher_is_better=True,
        details=values,
        parameters=parameters | {"weights": normalized},
        convention=", ".join(f"{name} {values[name]:.2f}" for name in known),
        test=cube,
    )


def weighted_mean(values: Mapping[str, float], weights: Mapping[str, float], power: float) -> float:
    """The Minkowski mean of those weighted values that are not NaN; NaN if there are none."""
    known = {name: weight for name, weight in weights.items() if not math.isnan(values[name])}
    if not known:
        return math.nan
    # Relative to the largest, so that a high power neither overflows nor vanishes.
    largest = max(values[name] for name in known) or 1
    total = sum(weight * (values[name] / largest) ** power for name, weight in known.items())
    return float(largest * (total / sum(known.values())) ** (1 / power))


def measure_fidelity(
    cube: Cube, original: Cube, illuminant: Illuminant = "D65", mask: Array | None = None
) -> float:
    from napari_cqm.measures.ssim import ssim3d

    return max(ssim3d(original, cube, illuminant=illuminant, mask=mask, maps=False).score, 0.0)


def _measurers(
    cube: Cube, original: Cube | None, illuminant: Illuminant, mask: Array | None
) -> dict[str, Callable[[], float]]:
    """A function for each attribute, so that only those with a weight are measured."""
    color = partial(color_picture, cube, illuminant, mask)
    gray = partial(gray_picture, cube, illuminant, mask)
    measurers: dict[str, Callable[[], float]] = {
        "discriminability": lambda: measure_discriminability(color()),
        "naturalness": lambda: measure_naturalness(color(), maps=False).score,
        "sharpness": lambda: 1 - measure_blur(gray(), SAMPLES_PER_DEGREE, maps=False).score,
        "cleanness": lambda: 1 - measure_noise(gray(), VISUAL_NOISE, maps=False).score,
    }
    if original is not None:
        measurers["fidelity"] = partial(measure_fidelity, cube, original, illuminant, mask)
    return measurers


def _constant_attribute(name: str, value: Any) -> Callable[[], float]:
    if isinstance(value, Result) and not value.higher_is_better:
        raise CqmError(
            f"{name} is a {value.title}, where lower is better. Give a number that rises with "
            "quality, such as 1 - result.score."
        )
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = -1.0
    if number < 0 or number == math.inf:
        raise CqmError(f"{name} must be a number of 0 or more, or a Result, not {value!r}.")
    return lambda: number


def _checked_weights(weights: Any, allowed: tuple[str, ...]) -> dict[str, float]:
    try:
        given = {name: float(weight) for name, weight in weights.items()}
    except (AttributeError, TypeError, ValueError):
        raise CqmError(f"weights must be {{attribute: number}}, not {weights!r}.") from None
    for name in given:
        if name not in allowed:
            raise CqmError(f"This rule has no attribute {name!r}. It has {', '.join(allowed)}.")
    total = sum(given.values())
    if not 0 < total < math.inf or min(given.values()) < 0:
        raise CqmError(f"weights must be 0 or more, and one above 0, not {weights!r}.")
    return {name: weight / total for name, weight in given.items() if weight > 0}
