import pytest

from tests.test_docs import programs, run_snippets


@pytest.mark.parametrize("program", programs(viewer=True))
def test_snippets_for_naparis_console_run(program, viewer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_snippets(program, {"viewer": viewer})
    assert viewer.layers
