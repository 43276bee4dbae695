"""Options, each declared once with its help, and the checks on their values."""

import difflib
import inspect
import math
import numbers
import textwrap
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

from napari_cqm.errors import CqmError

#: The limits of an `Option` whose value must be above 0.
POSITIVE: dict[str, Any] = {"minimum": 0, "exclusive": True}


@dataclass(frozen=True)
class Option:
    """One keyword of a measure or distortion. Its default is in the function's signature."""

    name: str
    label: str
    help: str
    kind: Literal["float", "int", "bool", "choice"] = "float"
    choices: tuple[Any, ...] = ()
    #: Whether values of another kind, or beyond `choices`, are passed on for the function to judge.
    open_ended: bool = False
    minimum: float = -math.inf
    maximum: float = math.inf
    #: Whether the value must lie above `minimum`, not merely reach it.
    exclusive: bool = False
    #: How many numbers the value holds.
    count: int = 1
    #: The option matters only while another has one of these values: (name, values).
    only_with: tuple[str, tuple[Any, ...]] | None = None
    #: Whether a form may hide it at first.
    advanced: bool = False

    def checked(self, value: Any, owner: str) -> Any:
        """The value in its plain Python type, if it is allowed. `owner` opens the error."""
        number = int if self.kind == "int" else float
        if self.kind == "choice":
            for choice in self.choices:
                if (
                    isinstance(value, (str, numbers.Integral))
                    and str(value).lower() == str(choice).lower()
                ):
                    return choice
        if self.open_ended:
            return value
        if self.kind == "bool":
            if getattr(value, "ndim", 0) == 0 and value in (True, False):
                return bool(value)
        elif self.count == 1:
            if self._allows(value):
                return number(value)
        elif (
            hasattr(value, "__len__") and len(value) == self.count and all(map(self._allows, value))
        ):
            return tuple(map(number, value))
        raise CqmError(f"{owner}: {self.name} must be {self.expected}, not {value!r}.")

    @property
    def expected(self) -> str:
        """The allowed values, in words."""
        if self.kind == "choice":
            return "one of " + ", ".join(map(str, self.choices))
        if self.kind == "bool":
            return "True or False"
        noun = "whole number" if self.kind == "int" else "number"
        limits = []
        if self.minimum > -math.inf:
            limits.append(f"{'above' if self.exclusive else 'of at least'} {self.minimum:g}")
        if self.maximum < math.inf:
            limits.append(f"up to {self.maximum:g}")
        amount = f"a {noun}" if self.count == 1 else f"{self.count} {noun}s"
        return f"{amount} {', '.join(limits)}".strip()

    def docstring_entry(self, default: Any) -> str:
        """The option's entry in a numpydoc Parameters section."""
        kind = self.kind if self.count == 1 else f"tuple of {self.count} {self.kind}s"
        sentences = [self.help]
        if self.kind == "choice":
            listed = ", ".join(map(repr, self.choices))
            kind = f"{{{listed}, ...}}" if self.open_ended else f"{{{listed}}}"
        elif math.isfinite(self.minimum) or math.isfinite(self.maximum):
            sentences.append(f"Give {self.expected}.")
        if self.only_with:
            other, values = self.only_with
            sentences.append(f"It applies only if `{other}` is {' or '.join(map(repr, values))}.")
        if default is not inspect.Parameter.empty:
            kind += ", optional" if default is None else f", default {default!r}"
        text = textwrap.fill(" ".join(sentences), 92, break_on_hyphens=False)
        return f"{self.name} : {kind}\n{textwrap.indent(text, '    ')}"

    def _allows(self, value: Any) -> bool:
        if self.kind == "choice" or isinstance(value, bool) or not is_number(value):
            return False
        number = float(value)
        if math.isinf(number) or (self.kind == "int" and not number.is_integer()):
            return False
        return self.minimum <= number <= self.maximum and not (
            self.exclusive and number == self.minimum
        )


# Computing one takes a tenth as long as scoring a small cube.
_signature = lru_cache(inspect.signature)


def option_defaults(function: Callable[..., Any], options: Iterable[Option]) -> dict[str, Any]:
    """Each option's default, from the function's signature."""
    parameters = _signature(function).parameters
    return {option.name: parameters[option.name].default for option in options}


def document_options(function: Callable[..., Any], options: Sequence[Option]) -> str:
    """The Parameters entries of some of a function's options, in the order of its signature."""
    by_name = {option.name: option for option in options}
    parameters = inspect.signature(function).parameters.values()
    return "\n".join(
        by_name[p.name].docstring_entry(p.default) for p in parameters if p.name in by_name
    )


def fill_docstring(function: Callable[..., Any], **texts: str) -> None:
    """Put each text in place of its ``{name}``, so that a form and a docstring share their help."""
    if function.__doc__:
        function.__doc__ = inspect.cleandoc(function.__doc__)
        for name, text in texts.items():
            function.__doc__ = function.__doc__.replace(f"{{{name}}}", text)


def refuse_unknown_options(given: Iterable[str], known: Collection[str], owner: str) -> None:
    if unknown := [key for key in given if key not in known]:
        hint = f"Its options are {', '.join(known)}." if known else "It takes none."
        raise CqmError(f"{owner} has no option {unknown[0]!r}. {hint}")


def unknown_name(
    kind: str, name: Any, known: Collection[str], guess: str | None = None
) -> CqmError:
    """The error for a name that a table lacks, with the closest match."""
    close = (
        [guess]
        if guess
        else difflib.get_close_matches(str(name).partition(":")[0].lower(), known, n=1)
    )
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return CqmError(f"There is no {kind} {name!r}. {hint}The {kind}s are {', '.join(known)}.")


def is_number(value: Any) -> bool:
    """Whether it is a real number other than NaN."""
    return isinstance(value, numbers.Real) and not math.isnan(value)


def checked_positive(value: Any, name: str) -> float:
    if not is_number(value) or not 0 < value < math.inf:
        raise CqmError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)
