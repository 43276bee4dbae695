"""A page for every public name, and a link to it wherever the name is written as code."""

import inspect
import shutil
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import napari_cqm

#: The reference's sections, in order, and the parts of the package that fill them. A part that is
#: not listed gets a section of its own name.
SECTIONS = {
    "Cubes and files": ("cube", "io"),
    "Preparing cubes": ("preparation",),
    "Measures": ("measures", "results", "color"),
    "Looking at cubes and results": ("viewer", "inspection", "rendering"),
    "Checking a capture": ("checks",),
    "Distortions": ("distortions",),
    "Experiments": ("experiments", "reports"),
    "Appearance": ("appearance",),
    "Quality without a reference": ("quality",),
    "Observer studies": ("studies",),
    "Errors": ("errors",),
}


def _of_studies(value: Any) -> bool:
    return value.__module__.startswith("napari_cqm.studies")


def public_objects(module: ModuleType = napari_cqm) -> Iterator[tuple[str, Any]]:
    for name in sorted(module.__all__, key=str.lower):
        value = getattr(module, name)
        if value is napari_cqm.studies:
            yield from public_objects(value)
        # The classes of `studies` are described there.
        elif value is not napari_cqm.typing and not (module is napari_cqm and _of_studies(value)):
            yield f"{module.__name__}.{name}", value


PUBLIC = dict(public_objects())


def short(name: str) -> str:
    return name.removeprefix("napari_cqm.")


def heading(title: str, rule: str) -> str:
    return f"{title}\n{rule * len(title)}\n\n"


def page_of(name: str, value: Any) -> str:
    module, _, own_name = name.rpartition(".")
    text = heading(short(name), "=") + f".. currentmodule:: {module}\n\n"
    if inspect.isclass(value):
        return text + f".. autoclass:: {own_name}()\n   :members:\n"
    return text + f".. autofunction:: {own_name}\n"


def write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir, "api")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, value in PUBLIC.items():
        file = folder / f"{page_name(name)}.rst"
        file.write_text(page_of(name, value), "utf-8")


def page_name(name: str) -> str:
    """Classes get a suffix, as some disks take "Sweep" and "sweep" for one file."""
    return f"{short(name)}-class" if inspect.isclass(PUBLIC[name]) else short(name)


def list_names(app: Sphinx, page: str, source: list[str]) -> None:
    """Adds a table of names for each section to the reference's first page."""
    if page != "reference":
        return
    section_of = {part: title for title, parts in SECTIONS.items() for part in parts}
    sections = defaultdict(list, {title: [] for title in SECTIONS})
    for name, value in PUBLIC.items():
        part = value.__module__.split(".")[1]
        sections[section_of.get(part, part.capitalize())].append(name)
    for title, names in sections.items():
        if not names:
            continue
        rows = "".join(f"   {short(name)}\n" for name in names)
        pages = "".join(f"   api/{page_name(name)}\n" for name in names)
        source[0] += (
            f"\n## {title}\n\n```{{eval-rst}}\n.. currentmodule:: napari_cqm\n\n"
            f".. autosummary::\n   :signatures: none\n\n{rows}\n"
            f".. toctree::\n   :hidden:\n\n{pages}```\n"
        )


def link_names(app: Sphinx, document: nodes.document) -> None:
    unlinked = nodes.title, nodes.reference, addnodes.pending_xref
    for code in list(document.findall(nodes.literal)):
        written = code.astext().removeprefix("cqm.")
        for name in f"napari_cqm.{written}", f"napari_cqm.studies.{written}":
            if name in PUBLIC and not isinstance(code.parent, unlinked):
                link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=name)
                code.replace_self(link)
                link.append(code)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_names)
    app.connect("doctree-read", link_names)
