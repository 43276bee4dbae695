"""The snippets of this manual and of each release's run, and the links lead somewhere."""

import re
from pathlib import Path

import pytest

import napari_cqm as cqm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A later release may warn of more, but may not raise.
RELEASED = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::napari_cqm.CqmWarning")]


def snippets(text):
    return tuple(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))


def programs(*, viewer):
    """Each page's snippets, from today's manual and from every release's, without repeats."""
    found = {snippets(page.read_text("utf-8")): page.name for page in PAGES}
    for release in sorted((ROOT / "tests" / "releases").glob("*.md")):
        for page in release.read_text("utf-8").split("\n## ")[1:]:
            found.setdefault(snippets(page), f"{release.stem}-{page.split()[0]}")
    return [
        pytest.param(program, id=name, marks=[] if name in {p.name for p in PAGES} else RELEASED)
        for program, name in found.items()
        if program and viewer == bool(re.search(r"\bviewer\b|cqm\.show", "".join(program)))
    ]


def run_snippets(program, namespace):
    for number, snippet in enumerate(program, start=1):
        exec(compile(snippet, f"snippet {number}", "exec"), namespace)
    assert "cqm" in namespace


@pytest.mark.parametrize("program", programs(viewer=False))
@pytest.mark.filterwarnings("ignore:For capture_., took WHITEREF")
def test_snippets_run(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_snippets(program, {})


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    """The site's menu is made from the README's tables."""
    readme = PAGES[0].read_text("utf-8")
    pages = sorted((ROOT / "docs").glob("*.md"))
    unlisted = [page.name for page in pages if f"(docs/{page.name}) |" not in readme]
    assert unlisted == ["index.md"]


def test_the_citation_names_this_version():
    assert f"\nversion: {cqm.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
