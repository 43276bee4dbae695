"""Registering a user's function as a measure."""

import inspect
import math
import re
import types
import typing
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeVar, overload

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.measures.core.spec import Calculation, Measure, Outcome, left_out_notes
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.options import Option, is_number
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.progress import Cancelled
from napari_cqm.sources import Array
from napari_cqm.sources.regions import with_halo, within
from napari_cqm.tiling.sums import Totals, mean_of, mean_totals

Function = TypeVar("Function", bound=Callable[..., Any])
Halo = int | Callable[..., int]

_HALO = Option("halo", "Halo", "The radius of the function's window, in pixels.", "int", minimum=0)
_DIRECTION = Option("higher_is_better", "Higher is better", "The score's direction.", "bool")
#: Keywords that are filled in from the attributes of the `Pair`, and so are no options.
_FROM_PAIR = ("data_range", "wavelengths")
_KINDS: dict[Any, Literal["bool", "int", "float"]] = {bool: "bool", int: "int", float: "float"}


@overload
def register_measure(
    function: Function,
    *,
    name: str | None = None,
    higher_is_better: bool = False,
    halo: Halo = 0,
    title: str | None = None,
    unit: str = "",
    best: float | None = None,
) -> Function: ...
@overload
def register_measure(
    function: None = None,
    *,
    name: str | None = None,
    higher_is_better: bool = False,
    halo: Halo = 0,
    title: str | None = None,
    unit: str = "",
    best: float | None = None,
) -> Callable[[Function], Function]: ...
def register_measure(
    function: Callable[..., Any] | None = None,
    *,
    name: str | None = None,
    higher_is_better: bool = False,
    halo: Halo = 0,
    title: str | None = None,
    unit: str = "",
    best: float | None = None,
) -> Callable[..., Any]:
    """Add a measure of your own to `compare`, `sweep`, the widgets and the command line.

    The function gets one tile of each cube and returns the tile's map. The score is the mean of
    the map over the selected pixels. Registering a name again replaces your earlier measure.

    Parameters
    ----------
    function : callable, optional
        ``function(reference, test, **options)`` takes two (band, y, x) float arrays in the
        reference's stored units, and returns a (y, x) array of the same height and width. Leave it
        out to get a decorator.
    name : str, optional
        The name to ask for it by; the function's own by default.
    higher_is_better : bool
        Whether high values are good. By default the measure is an error, so low values are.
    halo : int or callable
        The radius of its window in pixels: 1 for a 3 x 3 window. If that depends on options,
        give a function that takes them by name, such as ``lambda size: size // 2``.
    title : str, optional
        The name in print; `name` by default.
    unit : str
        The score's unit.
    best : float, optional
        The score of identical cubes.

    Returns
    -------
    callable
        The function itself, unchanged; or the decorator.

    Raises
    ------
    CqmError
        If the name is that of a built-in measure or set, or the function cannot be called with two
        tiles alone.

    Notes
    -----
    A pixel's value must depend only on pixels within `halo`. A statistic of the whole tile, such
    as ``reference.max()``, changes with the tiling. Tiles hold every band, and are not padded at
    the image's edge.

    A voxel that is invalid in either cube, as are all those of a bad band, is NaN in both tiles.
    Use ``np.nanmean`` and the like to score a pixel on its valid bands. Pixels that are NaN in the
    map are left out of the score; ``details["undefined_pixels"]`` counts those with a valid band.

    Each keyword whose default is a number, a bool, a string, None or a tuple of numbers becomes an
    option. Its type is that of its annotation, or else of its default, and ``Literal`` gives a
    choice. Its help comes from the function's numpydoc Parameters section. Two keywords are filled
    in for you if the function has them: `data_range`, and `wavelengths` (in nm, or None).

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> @cqm.register_measure(higher_is_better=False)
    ... def power_error(reference, test, *, power: float = 1.0):
    ...     return np.nanmean(np.abs(reference - test) ** power, axis=0)
    >>> gray = np.full((4, 8, 8), 0.5)
    >>> results = cqm.compare(gray, gray / 2, "power_error", options={"power_error": {"power": 2}})
    >>> results["power_error"].score
    0.0625
    """

    def register(function: Function) -> Function:
        if not callable(function):
            raise CqmError(
                f"register_measure takes a function, not {function!r}. Give a name as name=."
            )
        own_name = _checked_name(getattr(function, "__name__", "") if name is None else name)
        if best is not None and not is_number(best):
            raise CqmError(f"{own_name}: best must be a number, not {best!r}.")
        radius = halo if callable(halo) else _HALO.checked(halo, own_name)
        docstring = inspect.cleandoc(getattr(function, "func", function).__doc__ or "")
        measure = Measure(
            function,
            partial(_UserCalculation, function, own_name, radius),
            name=own_name,
            title=str(title or own_name),
            group="Added",
            summary=" ".join(docstring.partition("\n\n")[0].split()) or "An added measure.",
            higher_is_better=_DIRECTION.checked(higher_is_better, own_name),
            best=math.nan if best is None else float(best),
            citation=f"Defined in {getattr(function, '__module__', None) or 'your code'}",
            unit=str(unit),
            options=_options_of(function, own_name, docstring),
        )
        MEASURES.add(measure)
        return function

    return register if function is None else register(function)


def _checked_name(name: Any) -> str:
    # It goes into file names, and into flags such as -o NAME.KEY=VALUE.
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w-]*", name):
        raise CqmError(
            f"A measure's name is made of letters, digits, _ and -, and {name!r} is not. Pass "
            "one such as name='my_measure'."
        )
    return name


def _options_of(function: Callable[..., Any], name: str, docstring: str) -> tuple[Option, ...]:
    try:
        signature = inspect.signature(function)
        filled = signature.bind(
            "reference", "test", **_taken_by(function, dict.fromkeys(_FROM_PAIR))
        )
    except (TypeError, ValueError) as error:
        raise CqmError(
            f"{name} must take (reference, test), and have a default for each other argument: "
            f"{error}."
        ) from None
    try:
        hints = typing.get_type_hints(getattr(function, "func", function))
    except (NameError, TypeError, AttributeError):
        hints = {}
    keywords = [
        parameter
        for parameter in signature.parameters.values()
        if parameter.name not in filled.arguments
        and parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    ]
    if any(keyword.name == "mask" for keyword in keywords):
        raise CqmError(f"{name} needs no mask argument: masks are applied to its map. Remove it.")
    options = (
        _option(keyword.name, keyword.default, hints.get(keyword.name), docstring)
        for keyword in keywords
    )
    return tuple(filter(None, options))


def _option(name: str, default: Any, hint: Any, docstring: str) -> Option | None:
    """The option for a keyword, if a form can hold its value."""
    entry = re.search(rf"^{name}(?: *:.*)?\n((?: +.*\n?)+)", docstring, re.MULTILINE)
    help_text = " ".join(entry[1].split()) if entry else ""
    option = partial(Option, name, name.replace("_", " ").capitalize(), help_text)
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        members = set(typing.get_args(hint)) - {type(None)}
        hint = float if members == {int, float} else members.pop() if len(members) == 1 else None
    if typing.get_origin(hint) is Literal:
        return option("choice", typing.get_args(hint))
    if isinstance(default, np.generic):
        default = default.item()
    if isinstance(default, str) or (default is None and hint is str):
        return option("choice", (default,), open_ended=True)
    if isinstance(default, tuple) and len(default) > 1 and all(map(is_number, default)):
        whole = float not in typing.get_args(hint) and all(type(each) is int for each in default)
        return option("int" if whole else "float", count=len(default))
    if default is None or type(default) in _KINDS:
        if hint is int and isinstance(default, float):
            hint = float
        kind = _KINDS.get(hint) or _KINDS.get(type(default))
        # With no type to go by, or with a default such as inf, the function judges the value.
        unchecked = kind is None or not (default is None or math.isfinite(default))
        return option(kind or "float", open_ended=unchecked)
    return None


def _taken_by(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """Those of the keywords that the function names."""
    parameters = inspect.signature(function).parameters
    return {key: value for key, value in keywords.items() if key in parameters}


class _UserCalculation(Calculation):
    convention = "mean of the map"
    advice = "Invalid voxels and bad bands are NaN in a tile: use np.nanmean and the like."

    def __init__(
        self, function: Callable[..., Any], name: str, halo: Halo, pair: Pair, /, **options: Any
    ) -> None:
        self.function, self.name = function, name
        from_pair = {key: getattr(pair, key) for key in _FROM_PAIR}
        self.keywords = options | _taken_by(function, from_pair)
        self.uses_range = "data_range" in self.keywords
        if callable(halo):
            halo = self._call(halo, **_taken_by(halo, options))
        self.halo = _HALO.checked(halo, name)

    def on_tile(self, tile: PairTile) -> Totals:
        # The tile may have another measure's wider halo, and is shared, so pass copies of less.
        seen = with_halo(tile.core, (0, self.halo, self.halo), tile.reference.shape)
        reference, test = tile.reference[seen].copy(), tile.test[seen].copy()
        returned = self._call(self.function, reference, test, **self.keywords)
        values = self._checked_map(returned, reference.shape)[within(tile.core, seen)[1:]]
        has_data = tile.valid_bands > 0
        totals = mean_totals(np.where(has_data, values, np.nan), tile.selected)
        totals.sums["pixels"] = np.count_nonzero(has_data & tile.selected)
        return totals

    def finish(self, totals: Totals) -> Outcome:
        sums = totals.sums
        score, undefined = (
            mean_of(sums["total"], sums["count"]),
            int(sums["pixels"] - sums["count"]),
        )
        notes = left_out_notes(undefined, "pixel", "where the measure gave NaN")
        return Outcome(score, details={"undefined_pixels": undefined}, notes=notes)

    def _call(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except Cancelled:
            raise
        except Exception as error:
            message = f"The measure {self.name} raised {type(error).__name__}: {error}"
            raise CqmError(message) from error

    def _checked_map(self, returned: Any, tile_shape: tuple[int, ...]) -> Array:
        values = np.asanyarray(returned) if hasattr(returned, "shape") else None
        if values is None:
            problem = "None" if returned is None else f"a {type(returned).__name__}"
        elif values.shape != tile_shape[1:]:
            problem = f"shape {values.shape}" if values.ndim else "a single number"
        elif values.dtype.kind not in "biuf":
            problem = f"{values.dtype} values"
        else:
            return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))
        raise CqmError(
            f"The measure {self.name} returned {problem} for tiles of shape {tile_shape}. It must "
            f"return an array with a real number for each pixel, of shape {tile_shape[1:]}: reduce "
            "over the bands alone, with axis=0."
        )
