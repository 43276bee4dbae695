"""The public names and signatures. Lines may be added to the pinned list, never changed.

``python -m tests.test_public_interface`` adds the lines that are missing.
"""

import ast
import dataclasses
import inspect
import typing
from pathlib import Path

import pytest

import napari_cqm as cqm

PINNED = Path(__file__).with_name("public_interface.txt")
# The engine's own, which the manual does not offer.
PRIVATE_MEMBERS = {
    "Result": {"inputs"},
    "Cube": {"source", "parent", "previous", "range_origin", "guessed_range"},
    "Health": {"camera", "doubts", "summary", "verdict"},
    "ChartCheck": {"lab"},
    "CqmError": {"message"},
    "Table": {"cells", "numeric", "marks", "note_lines", "from_frame"},
    "evaluate()": {"reopen", "scores", "worst_scene"},
}


def pinned():
    return PINNED.read_text("utf-8").splitlines()


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def describe_class(name, kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    own = [base for base in kind.__mro__ if base.__module__.startswith("napari_cqm")]
    members = {field.name for field in fields} | {key for base in own for key in vars(base)}
    yield f"class {name}"
    for member in sorted(members - PRIVATE_MEMBERS.get(name, set())):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield f"{name}.{member}{signature(value) if inspect.isfunction(value) else ''}"


def public_names(module=cqm, prefix=""):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_names(value, f"{name}.")
        else:
            yield prefix + name, value


def describe():
    names, lines = dict(public_names()), set(pinned())
    # Some classes are pinned under the function that returns them, and are described only there.
    returned = {
        f"{name}()": inspect.signature(value).return_annotation
        for name, value in names.items()
        if f"class {name}()" in lines
    }
    described = set(returned.values())
    for name, value in reversed((names | returned).items()):
        if name in returned or (inspect.isclass(value) and value not in described):
            described.add(value)
            yield from describe_class(name, value)
        elif inspect.isclass(value):
            yield f"class {name}"
        else:
            yield name + (signature(value) if inspect.isfunction(value) else "")


def extends(new, old):
    """Whether `new` is the line `old` with, at most, more keywords that have defaults."""
    name, bracket, rest = old.replace("().", "__.").partition("(")
    if new == old or not bracket or not new.replace("().", "__.").startswith(f"{name}("):
        return new == old
    was, now = (
        ast.parse(f"def f({text}: pass").body[0].args
        for text in (rest, new.replace("().", "__.").partition("(")[2])
    )
    known = {argument.arg for argument in was.kwonlyargs}
    keywords = zip(now.kwonlyargs, now.kw_defaults, strict=True)
    kept = [(key, default) for key, default in keywords if key.arg in known or default is None]
    now.kwonlyargs, now.kw_defaults = [key for key, _ in kept], [default for _, default in kept]
    return ast.unparse(now) == ast.unparse(was)


def test_every_pinned_line_still_holds():
    lines = set(describe())
    assert not [old for old in pinned() if not any(extends(new, old) for new in lines)]


def test_everything_public_is_pinned():
    assert not set(describe()) - set(pinned())


@pytest.mark.parametrize(
    ("new", "holds"),
    [
        ("f(a, *, b=1, c=2)", True),
        ("f(a, *, b=1, c)", False),
        ("f(a, *, b=2)", False),
        ("f(a)", False),
        ("f(z, a, *, b=1)", False),
    ],
)
def test_a_signature_may_only_gain_optional_keywords(new, holds):
    assert extends(new, "f(a, *, b=1)") is holds


def test_every_class_that_a_function_returns_can_be_imported():
    exported = [getattr(cqm, name) for name in cqm.__all__]
    methods = [
        (f"{name}.{key}", getattr(member, "fget", member))
        for name, value in public_names()
        if inspect.isclass(value)
        for key, member in vars(value).items()
        if not key.startswith("_") and key not in PRIVATE_MEMBERS.get(name, ())
    ]
    for name, value in [*public_names(), *methods]:
        if inspect.isfunction(value):
            returned = inspect.signature(value).return_annotation
            for kind in (returned, *typing.get_args(returned)):
                if inspect.isclass(kind) and kind.__module__.startswith("napari_cqm"):
                    assert kind in exported, name


if __name__ == "__main__":
    lines = sorted({*pinned(), *describe()}, key=lambda line: line.removeprefix("class "))
    PINNED.write_text("\n".join([*lines, ""]), "utf-8")
