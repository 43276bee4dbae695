import pytest

from tests.test_docs import PAGES, run_snippets, uses_viewer


@pytest.mark.parametrize("page", list(filter(uses_viewer, PAGES)), ids=lambda page: page.name)
def test_snippets_for_naparis_console_run(page, viewer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_snippets(page, {"viewer": viewer})
    assert viewer.layers
