"""Typesetting a table with pdfLaTeX."""

import shutil
import subprocess

import pytest


def assert_typesets(latex, folder):
    """It compiles in a plain article, with every character, and stays on the page."""
    if not shutil.which("pdflatex"):
        pytest.skip("pdfLaTeX is not installed")
    document = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
    (folder / "paper.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    log = (folder / "paper.log").read_text("latin-1")
    assert not [
        sign for sign in ("Missing character", "Overfull", "Float too large") if sign in log
    ]
