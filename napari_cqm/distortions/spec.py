"""The description of a distortion, as sweeps, widgets and commands use it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.options import Option, option_defaults, refuse_unknown_options

CLIP = Option("clip", "Clip to range", "Keep every value between 0 and the range.", "bool")


@dataclass(frozen=True)
class Distortion:
    """A kind of distortion with one strength parameter."""

    name: str
    title: str
    #: What it does, in one line.
    summary: str
    function: Callable[..., Cube]
    #: The function's strength argument, with its label and limits.
    strength: Option
    unit: str
    #: The strength that a form starts with.
    default: float
    #: The strengths that a sweep tries unless it is given others.
    series: tuple[float, ...]
    #: Whether a larger number does more damage; more components or bits do less. None if unknown.
    larger_is_stronger: bool | None = True
    options: tuple[Option, ...] = ()
    #: Returns why it cannot be applied to a cube, or None. It reads no pixels.
    why_unavailable: Callable[[Cube], str | None] = lambda cube: None
    #: The largest strength that a cube can take, where the cube limits it.
    limit: Callable[[Cube], float] | None = None
    #: Does the work that all strengths share, and returns `function` with the cube filled in.
    prepare: Callable[[Cube], Callable[..., Cube]] | None = None
    #: Fixed keywords, which distinguish entries that share a function.
    fixed: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @property
    def defaults(self) -> dict[str, Any]:
        return option_defaults(self.function, self.options)

    def maximum(self, cube: Cube) -> float:
        return self.limit(cube) if self.limit else self.strength.maximum

    def series_for(self, cube: Cube) -> tuple[float, ...]:
        return tuple(strength for strength in self.series if strength <= self.maximum(cube))

    def describe(self, strength: float) -> str:
        """A strength in words, such as "6 components" or "σ = 2 px"."""
        if self.strength.kind == "int":
            return f"{strength:g} {self.unit.removesuffix('s') if strength == 1 else self.unit}"
        return f"{self.strength.label} = {strength:.10g} {self.unit}".strip()

    def checked(self, cube: Cube, strengths: Iterable[Any]) -> list[float]:
        """The strengths in rising order without repeats, if this cube can take them all."""
        if reason := self.why_unavailable(cube):
            raise CqmError(f"{self.title} cannot run: {reason}.")
        values = set()
        for strength in strengths:
            values.add(value := self.strength.checked(strength, self.title))
            if value > self.maximum(cube):
                raise CqmError(
                    f"{cube.name} allows at most {self.describe(self.maximum(cube))}, not "
                    f"{value:g}. Ask for fewer."
                )
        if not values:
            raise CqmError(f"{self.title} needs at least one strength, such as {self.default:g}.")
        return sorted(values)

    def cubes(
        self, cube: Cube, strengths: Iterable[Any], options: Mapping[str, Any] | None = None
    ) -> dict[float, Cube]:
        """The lazy cube of each strength, in rising order."""
        values = self.checked(cube, strengths)
        distort = self.for_cube(cube, options or {})
        return {value: distort(value) for value in values}

    def for_cube(self, cube: Cube, options: Mapping[str, Any]) -> Callable[[float], Cube]:
        """The function from a checked strength to the distorted cube."""
        refuse_unknown_options(options, self.defaults, self.name)
        make = self.prepare(cube) if self.prepare else partial(self.function, cube, **self.fixed)
        return lambda strength: make(**{self.strength.name: strength}, **options)
