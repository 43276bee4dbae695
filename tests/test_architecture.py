"""Imports point one way, and the package starts light."""

import ast
import pkgutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from npe2 import PluginManifest
from npe2.manifest.utils import import_python_name

import napari_cqm

PACKAGE = Path(napari_cqm.__file__).parent
# Each part may import from the rows above its own.
TIERS = [
    {"progress", "text", "typing"},
    {"notes"},
    {"errors"},
    {"options", "scratch"},
    {"sources"},
    {"metadata"},
    {"cube", "compiled"},
    {"tiling"},
    {"values"},
    {"color", "pairs"},
    {"io"},
    {"results"},
    {"preparation", "rendering"},
    {"measures"},
    {"appearance", "distortions", "quality"},
    {"checks"},
    {"inspection"},
    {"experiments", "studies"},
    {"reports"},
    {"viewer"},
    {"cli"},
]
TIER_OF = {part: tier for tier, parts in enumerate(TIERS) for part in parts}
GUI_PACKAGES = {"magicgui", "napari", "pyqtgraph", "qtpy", "superqt", "vispy"}


@cache
def imports():
    """(the importing part, the imported module's name, the file) for every import."""
    found = []
    for file in PACKAGE.rglob("*.py"):
        part = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found += [(part, alias.name.split("."), file) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                found.append((part, node.module.split("."), file))
    return found


def test_imports_point_one_way():
    wrong = [
        f"{file}: {'.'.join(name)}"
        for part, name, file in imports()
        if name[0] == "napari_cqm" and name[1:] and name[1] != part
        if TIER_OF[name[1]] >= TIER_OF[part]
    ]
    assert not wrong


@pytest.mark.parametrize("package", [napari_cqm, napari_cqm.studies], ids=lambda p: p.__name__)
def test_no_module_shares_a_name_with_a_public_function(package):
    """Importing such a module would replace the lazily loaded function."""
    modules = {module.name for module in pkgutil.iter_modules(package.__path__)}
    assert modules & set(package.__all__) <= {"studies", "typing"}


def test_only_the_viewer_knows_napari_and_only_through_qtpy():
    assert {part for part, name, _ in imports() if name[0] in GUI_PACKAGES} == {"viewer"}
    assert not [file for _, name, file in imports() if name[0].startswith(("PyQt", "PySide"))]


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("pass", {"numpy", "dask", "numba", "colour", *GUI_PACKAGES}),
        (
            "cqm.compare(cqm.sample_cube(), cqm.sample_cube('still_life_pca2'))",
            {"colour", *GUI_PACKAGES},
        ),
    ],
)
def test_what_a_fresh_process_imports(code, unwanted):
    script = f"import sys, napari_cqm as cqm; {code}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert not unwanted & set(loaded.stdout.decode().split())


def test_the_manifest_is_valid_and_its_commands_exist():
    manifest = PluginManifest.from_file(PACKAGE / "napari.yaml")
    for command in manifest.contributions.commands:
        assert callable(import_python_name(command.python_name))
