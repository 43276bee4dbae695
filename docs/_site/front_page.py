"""The site's front page is the README, and its menu is the README's tables of pages."""

import re
from pathlib import Path

from sphinx.application import Sphinx

README = Path(__file__).parents[2] / "README.md"


def menu(readme: str) -> str:
    """A hidden table of contents for each table of pages, named after its first column."""
    parts = []
    for caption, rows in re.findall(r"^\| (.+?) \|.*\n\|-.*\n((?:\|.*\n)+)", readme, re.MULTILINE):
        if pages := re.findall(r"^\| \[(.+?)\]\(docs/(.+?)\.md\)", rows, re.MULTILINE):
            entries = "".join(f"{title} <{page}>\n" for title, page in pages)
            parts.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n")
    return "".join(parts)


def use_readme(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        app.env.note_dependency(README)
        readme = README.read_text("utf-8")
        # The README's links start at the repository's root, and the site's in docs/.
        text = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
        source[0] = text + menu(readme)
    elif Path(app.srcdir, page).is_dir():
        # A page with a folder of its name is the parent of the pages in it.
        source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n\n{page}/*\n```\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", use_readme)
