"""The noise, blur, bit depth and PCA that would give the same score."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.distortions.table import DISTORTIONS
from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_mask
from napari_cqm.measures.core.compare import requests_for
from napari_cqm.measures.core.run import DataRange, checked_requests, run_requests
from napari_cqm.pairs.pair import Pair
from napari_cqm.progress import progress_title
from napari_cqm.results.result import Result
from napari_cqm.results.table import Table
from napari_cqm.typing import CubeLike, MaskLike

# The relative tolerance of a strength.
_TOLERANCE = 0.005
_FIRST_COMPONENTS = 8


class _SearchGrid(NamedTuple):
    #: Strengths from the weakest to the strongest. The search starts in the middle.
    steps: tuple[float, ...]
    #: A strength in words, with {} for the number.
    words: str


_GRIDS = {
    "noise": _SearchGrid(
        (1e-7, 1e-5, 1e-3, 0.01, 0.1, 1), "Gaussian noise with σ = {} of the range"
    ),
    "blur": _SearchGrid((0.2, 0.3, 0.5, 1, 2, 4, 8, 16), "a Gaussian blur with σ = {} pixels"),
    "bits": _SearchGrid((24, 16, 12, 8, 6, 4, 2, 1), "rounding to a bit depth of {}"),
    "pca": _SearchGrid((4096, 256, 64, 16, 8, 4, 2, 1), "PCA that keeps {} of the components"),
}


class Equivalents(dict[str, float | None]):
    """The strengths from `equivalents`: a dict that prints as sentences.

    Attributes
    ----------
    result : Result
        The score that was matched, without its map.
    title : str
        That score in words.
    sentences : tuple of str
        One for each distortion. It says why, where a strength is None.
    """

    result: Result
    sentences: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n  ".join([self.title, *self.sentences, *self.result.notes])

    def _repr_html_(self) -> str:
        return Table(title=self.title, footer=[*self.sentences, *self.result.notes]).to_html()

    @property
    def title(self) -> str:
        score = f"{self.result.score:.4g} {self.result.unit}".strip()
        return f"{self.result.title} is {score}. On this cube, that is:"


def equivalents(
    reference: CubeLike,
    test: CubeLike,
    measure: str = "ssim3d",
    *,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
) -> Equivalents:
    """The noise, blur, bit depth and PCA that would give the reference the test's score.

    Parameters
    ----------
    reference, test : cube-like
        The original and the cube to judge, of one shape. Each is a `Cube`, a path, a napari layer,
        or a (band, y, x) array.
    measure : str, default "ssim3d"
        A name from `list_measures`, or a variant such as ``"sidm:sigmoid"``.
    options : dict, optional
        The measure's keywords under its name, as for `compare`.
    mask : array-like or layer, optional
        The pixels to score: a (y, x) array, or a Labels or Shapes layer.
    data_range : float or (float, float), optional
        The value that stands for 1, as for `compare`.

    Returns
    -------
    Equivalents
        A dict with ``"noise"`` (σ as a fraction of the range), ``"blur"`` (σ in pixels), ``"bits"``
        and ``"pca"`` (components). A value is None if no strength of that distortion reaches the
        score. A fraction of a bit or component lies between two integers that were tried.

    Notes
    -----
    It distorts and measures the whole reference about 30 times, so `crop` a very large pair first.
    Where a score rises and falls with the strength, this is one of the strengths that match.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cube = cqm.sample_cube()[:, ::4, ::4]
    >>> alike = cqm.equivalents(cube, cqm.quantize(cube, bits=5), "psnr")
    >>> alike["bits"], round(alike["noise"], 3)
    (5, 0.01)
    """
    cubes = as_cube(reference), as_cube(test)
    named = requests_for([measure], options)
    if len(named) > 1:
        raise CqmError(f"equivalents takes one measure, and {measure!r} is {', '.join(named)}.")
    requests = checked_requests(named.values(), *cubes)
    selected = None if mask is None else checked_mask(mask, cubes[0].shape[1:], reference)
    pair = Pair.of(*cubes, data_range)
    with suppress_notes("align"):
        (result,) = run_requests(pair, requests, mask=selected, maps=False)
    facts = {"wavelengths": pair.wavelengths, "good_bands": pair.good_bands, "rgb": pair.rgb}
    original = replace_cube(pair.reference, data_range=pair.data_range, **facts)

    def excess(distorted: Cube) -> float:
        """How much worse the distorted cube scores than the test."""
        (trial,) = run_requests(Pair.of(original, distorted), requests, mask=selected, maps=False)
        return 0.0 if math.isclose(trial.score, result.score) else _loss(trial) - _loss(result)

    found, sentences = Equivalents(), []
    for name in _GRIDS:
        try:
            with suppress_notes():
                found[name], sentence = _match(name, original, excess, result.score == result.best)
        except CqmError as error:
            found[name], sentence = None, f"not comparable with {DISTORTIONS[name].title}: {error}"
        sentences.append(sentence)
    found.result, found.sentences = result, tuple(sentences)
    return found


def _loss(result: Result) -> float:
    """The score as a loss that is nearly linear in the logarithm of a strength."""
    sign = -1 if result.higher_is_better else 1
    if math.isfinite(result.best):
        return math.log(max(sign * (result.score - result.best), 1e-300))
    return min(max(sign * result.score, -1e300), 1e300)


def _match(
    name: str, cube: Cube, excess: Callable[[Cube], float], is_ideal: bool
) -> tuple[float | None, str]:
    """The strength at which `excess` is 0, or None, with a sentence that says so."""
    from scipy.optimize import brentq

    row, (steps, words) = DISTORTIONS[name], _GRIDS[name]
    is_integer = row.strength.kind == "int"
    if is_ideal:
        return None if is_integer else 0.0, f"ideal, so like no {row.title} at all"
    steps = tuple(dict.fromkeys(min(step, row.maximum(cube)) for step in steps))
    distort = row.for_cube(cube, {})

    @cache
    def at(strength: float) -> float:
        with progress_title(f"Trying {words.format(f'{strength:.3g}')}"):
            return excess(distort(strength))

    # Spectral angles are not monotonic in the first components, so a search could miss a match.
    first = range(1, int(min(_FIRST_COMPONENTS, steps[0])) + 1) if name == "pca" else ()
    if exact_match := next((count for count in first if not at(count)), None):
        return exact_match, f"like {words.format(exact_match)}"
    # Bracket the score, starting from the middle.
    index = len(steps) // 2
    direction = -1 if at(steps[index]) > 0 else 1
    while at(steps[index]) * direction < 0:
        if not 0 <= index + direction < len(steps):
            side = "better" if direction < 0 else "worse"
            return None, f"out of reach: {side} even than {words.format(f'{steps[index]:g}')}"
        index += direction
    strength = steps[index]
    if at(strength):
        weak, strong = (
            (strength, steps[index + 1]) if direction < 0 else (steps[index - 1], strength)
        )
        if is_integer:
            strength = _bisect_integers(at, int(weak), int(strong))
        else:
            exact = {math.log(step): step for step in (weak, strong)}
            root = brentq(lambda x: at(exact.get(x, math.exp(x))), *exact, xtol=_TOLERANCE)
            strength = math.exp(root)
    if is_integer and strength % 1:
        return strength, f"like {words.format(f'{math.floor(strength)} to {math.ceil(strength)}')}"
    return strength, f"like {words.format(f'{strength:.3g}')}"


def _bisect_integers(at: Callable[[float], float], weak: int, strong: int) -> float:
    """Bisect integer strengths, where fewer bits or components distort more."""
    while weak - strong > 1:
        middle = (weak + strong) // 2
        if not at(middle):
            return middle
        weak, strong = (weak, middle) if at(middle) > 0 else (middle, strong)
    return strong + max(at(strong) / (at(strong) - at(weak)), 1e-3)
