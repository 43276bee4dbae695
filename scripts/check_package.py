"""Try the package as a user gets it, in a clean environment outside the checkout.

The wheel, with no Qt, must score the sample pair from the command line. Installed from the last
commit by a git URL with the `all` extra, napari must find and run all that the manifest lists,
under PyQt6 and then under PySide6. `--lowest` installs the oldest dependencies that we allow.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PLUGIN = "napari-cqm"


def run(*command: object, folder: Path, **environment: str) -> str:
    print("$", *command, flush=True)
    return subprocess.run(
        [str(part) for part in command],
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout


def check_command_line(tools: Path, folder: Path) -> None:
    pair = "sample:still_life", "sample:still_life_pca2"
    rows = json.loads(run(tools / PLUGIN, "compare", *pair, "--format", "json", folder=folder))
    scores = {row["measure"]: row["score"] for row in rows}
    print(scores)
    if set(scores) != {"ssim3d", "sidm", "bdmm"} or not all(0 < s < 1 for s in scores.values()):
        sys.exit("The command line gave unexpected scores.")


def check_in_napari() -> None:
    """Runs inside the clean environment."""
    import napari
    import npe2
    import qtpy
    from qtpy.QtWidgets import QApplication

    import napari_cqm

    assert ROOT not in Path(napari_cqm.__file__).parents
    assert os.environ["QT_API"] == qtpy.API_NAME.lower()
    viewer = napari.Viewer()
    offered = npe2.PluginManager.instance().get_manifest(PLUGIN).contributions
    for sample in offered.sample_data:
        layer, *_ = viewer.open_sample(PLUGIN, sample.key)
    for suffix in offered.writers[0].filename_extensions:
        (path,) = layer.save(f"{qtpy.API_NAME}{suffix}", plugin=PLUGIN)
        (reopened,) = viewer.open(path, plugin=PLUGIN)
        assert (reopened.data == layer.data).all().compute()
    widgets = {}
    for entry in offered.widgets:
        name = entry.display_name
        _, widgets[name] = viewer.window.add_plugin_dock_widget(PLUGIN, name, tabify=True)
    widgets["Compare"].run_button.click()
    while widgets["Compare"].busy:
        QApplication.processEvents()
    failures = {name: w.status.text for name, w in widgets.items() if w.status.level == "error"}
    assert not failures, failures
    assert widgets["Compare"].scores.table.rowCount()
    viewer.close()
    print(f"{qtpy.API_NAME}: {len(offered.sample_data)} samples, and {', '.join(widgets)}")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tools = folder / "env" / ("Scripts" if os.name == "nt" else "bin")

        def uv(*arguments: object) -> None:
            run(sys.executable, "-m", "uv", "-q", *arguments, folder=folder)

        def pip(*arguments: object) -> None:
            uv("pip", *arguments, "--python", folder / "env")

        def in_napari(binding: str) -> None:
            command = tools / "python", __file__, "--inside"
            print(run(*command, folder=folder, QT_API=binding, NAPARI_CONFIG=""), end="")

        uv("build", ROOT, "--out-dir", folder)
        uv("venv", "env", "--python", sys.executable)
        pins = lowest_versions() if "--lowest" in sys.argv else []
        pip("install", next(folder.glob("*.whl")), *pins)
        check_command_line(tools, folder)
        pip("install", "--reinstall-package", PLUGIN, f"{PLUGIN}[all] @ git+{ROOT.as_uri()}", *pins)
        check_command_line(tools, folder)
        in_napari("pyqt6")
        pip("uninstall", "PyQt6", "PyQt6-Qt6", "PyQt6-sip")
        pip("install", "PySide6-Essentials")
        in_napari("pyside6")


def lowest_versions() -> list[str]:
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


if __name__ == "__main__":
    check_in_napari() if "--inside" in sys.argv else main()
