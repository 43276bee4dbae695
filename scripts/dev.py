"""Set up a development environment in .venv, and run something in it.

    python scripts/dev.py demo           open napari on the sample pair
    python scripts/dev.py test [ARGS]    run the tests; --all adds the slow ones; ARGS go to pytest
    python scripts/dev.py newest         run the tests that need no viewer on the newest Python
    python scripts/dev.py kernels        run the kernels' tests for other processors
    python scripts/dev.py lint           run ruff and mypy
    python scripts/dev.py docs           build the manual as a site, in build/site
    python scripts/dev.py benchmark      time the measures beside their peers; see its --help
    python scripts/dev.py package        try the package in a clean environment

It needs nothing but Python.
"""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
INTERPRETER = "Scripts/python.exe" if os.name == "nt" else "bin/python"
VENV = ROOT / ".venv"
PYTHON = VENV / INTERPRETER
WORKERS = "--numprocesses=auto", "--maxprocesses=4", "--dist=loadgroup"
OLDEST_PYTHON = (3, 11)
# Debian's and Ubuntu's names for what Qt needs, a screen where there is none, and a test's mouse.
SYSTEM_PACKAGES = """
    fonts-dejavu-core libdbus-1-3 libegl1 libfontconfig1 libgl1 libgl1-mesa-dri libglib2.0-0
    libglx-mesa0 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0
    libxcb-render-util0 libxcb-shape0 libxcb-xinerama0 libxkbcommon-x11-0 xauth xvfb
    openbox xdotool
""".split()  # noqa: SIM905
KERNEL_TESTS = """
    appearance/test_model.py color distortions/test_blur.py distortions/test_noise.py
    measures/color measures/test_bdmm.py measures/test_errors.py measures/test_protocols.py
    measures/test_sidm.py measures/test_spectral_shape.py measures/test_ssim.py
    measures/test_uqi.py test_elementary.py pairs/test_rules.py pairs/test_tile_sums.py
    inspection/test_causes.py preparation/test_alignment.py
""".split()  # noqa: SIM905
BROWSERS = ("chromium", "chromium-browser", "google-chrome")


def run(*command: object, **environment: str) -> int:
    # Without cached bytecode, every process would compile napari's source again.
    environment = os.environ | environment | {"PYTHONDONTWRITEBYTECODE": ""}
    return subprocess.call([str(part) for part in command], cwd=ROOT, env=environment)


def require(status: int, problem: str) -> None:
    if status:
        sys.exit(problem)


def missing_system_packages() -> list[str]:
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Abbrev} ${Package}\n"]
    lines = subprocess.run(query, capture_output=True, text=True, check=True).stdout.splitlines()
    # Newer releases add "t64" to some of the names.
    installed = {line.split()[-1].removesuffix("t64") for line in lines if line.startswith("ii")}
    return [name for name in SYSTEM_PACKAGES if name not in installed]


def install_system_packages() -> None:
    if sys.platform != "linux":
        return
    if not shutil.which("dpkg-query"):
        print("If Qt does not start, install your system's equivalents of:", *SYSTEM_PACKAGES)
        return
    if not (missing := missing_system_packages()):
        return
    install = ["apt-get", "install", "--yes", "--no-install-recommends", *missing]
    if os.geteuid() != 0:
        print(f"Qt may need system libraries. To install them:\n  sudo {shlex.join(install)}")
        return
    run("apt-get", "update", "-qq")
    require(run(*install, "-qq", DEBIAN_FRONTEND="noninteractive"), "apt-get failed; see above.")


def install_browser() -> None:
    """A test opens a report in Chromium or Chrome, and skips where there is neither."""
    if any(map(shutil.which, BROWSERS)) or not shutil.which("apt-get") or os.geteuid() != 0:
        return
    run("apt-get", "update", "-qq")
    install = "apt-get", "install", "--yes", "--no-install-recommends", "-qq", "chromium"
    run(*install, DEBIAN_FRONTEND="noninteractive")


def install_project(folder: Path = VENV, base: str = sys.executable, extra: str = "dev") -> None:
    stamp, python = folder / "installed-from", folder / INTERPRETER
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing napari-cqm into {folder}", flush=True)
    if not python.exists():
        require(run(base, "-m", "venv", folder), f"{base} could not make an environment.")
    pip = python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"
    project = "--editable", f".[{extra}]"
    # uv is many times quicker, but does not read pip's settings for mirrors and proxies.
    if run(*pip, "uv") or run(python, "-m", "uv", "pip", "install", "--quiet", *project):
        require(run(*pip, *project), "The installation failed; see above.")
    stamp.write_text(wanted)


def installed_pythons() -> dict[tuple[int, ...], str]:
    """The interpreters on the PATH and in pyenv's and uv's folders, by version."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [
        *map(Path, os.get_exec_path()),
        *pyenv.glob("versions/*/bin"),
        *Path.home().glob(".local/share/uv/python/*/bin"),
    ]
    question = "import ensurepip, sys; print(*sys.version_info[:2], sys.version_info.releaselevel)"
    found = {}
    for path in (path for folder in folders for path in folder.glob("python3.1[0-9]")):
        # Asking weeds out pyenv's shims of versions that are not selected, and previews.
        answer = subprocess.run([path, "-c", question], capture_output=True, text=True).stdout
        if answer.strip().endswith("final"):
            found[tuple(map(int, answer.split()[:2]))] = str(path)
    return found


def has_display() -> bool:
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def run_on_virtual_screen(*command: object) -> int:
    if sys.platform == "linux" and shutil.which("xvfb-run"):
        screen = "--server-args=-screen 0 1600x1000x24"
        return run("xvfb-run", "--auto-servernum", screen, *command, QT_QPA_PLATFORM="xcb")
    require(not has_display(), "There is no display, and Xvfb is not installed.")
    return run(*command)


def demo(*arguments: str) -> int:
    if has_display():
        return run(PYTHON, "scripts/demo.py", *arguments)
    return run_on_virtual_screen(PYTHON, "scripts/demo.py", *(arguments or ["demo.png"]))


def test(*arguments: str) -> int:
    install_browser()
    chosen = [each for each in arguments if each != "--all"]
    quick = () if arguments else ("-m", "not slow")
    return run_on_virtual_screen(PYTHON, "-m", "pytest", "-q", *quick, *(chosen or WORKERS))


def newest(*arguments: str) -> int:
    """A newer Python gets newer libraries, as most users will."""
    pythons = installed_pythons()
    version = max(pythons, default=sys.version_info[:2])
    if version <= sys.version_info[:2]:
        print("No newer Python than this one was found.")
        return 0
    folder = ROOT / "build" / "python{}.{}".format(*version)
    install_project(folder, pythons[version], "test")
    no_viewer = "--ignore=tests/viewer", "--ignore=napari_cqm/viewer", "-m", "not screen"
    return run(folder / INTERPRETER, "-m", "pytest", "-q", *no_viewer, *(arguments or WORKERS))


def kernels() -> int:
    def passes_for(target: str) -> int:
        return run(
            *(PYTHON, "-m", "pytest", "-q", *(Path("tests", name) for name in KERNEL_TESTS)),
            NUMBA_CPU_NAME=target,
            # Otherwise numba would add this processor's own features to the target's.
            NUMBA_CPU_FEATURES="",
            NUMBA_CACHE_DIR=str(ROOT / "build" / "kernels" / target),
            _NAPARI_CQM_FLOATS=widths[target],
        )

    # The generic target runs anywhere, so it also stands in for AVX-512's wider vectors.
    widths = {"generic": "16"}
    has_avx2 = "from llvmlite.binding import get_host_cpu_features as f; exit(not f().get('avx2'))"
    if not run(PYTHON, "-c", has_avx2):
        widths["haswell"] = "8"
    with ThreadPoolExecutor() as pool:
        return max(map(abs, pool.map(passes_for, widths)))


def lint() -> int:
    checks = ("ruff", "check"), ("ruff", "format", "--check"), ("mypy",)
    return max(run(PYTHON, "-m", *check) for check in checks)


def docs() -> int:
    strictly = "--fail-on-warning", "--fresh-env", "--quiet", "--doctree-dir", "build/doctrees"
    status = run(PYTHON, "-m", "sphinx", *strictly, "docs", "build/site")
    if not status:
        print(f"The manual is at {(ROOT / 'build/site/index.html').as_uri()}")
    return status


def benchmark(*arguments: str) -> int:
    return run_on_virtual_screen(PYTHON, "-m", "benchmarks", *arguments)


def package(*arguments: str) -> int:
    return run_on_virtual_screen(PYTHON, "scripts/check_package.py", *arguments)


def main() -> int:
    functions = demo, test, newest, kernels, lint, docs, benchmark, package
    commands = {each.__name__: each for each in functions}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        print(__doc__)
        return 0 if sys.argv[1:] in (["-h"], ["--help"]) else 2
    require(sys.version_info < OLDEST_PYTHON, "napari-cqm needs Python 3.11 or later.")
    install_system_packages()
    install_project()
    return commands[sys.argv[1]](*sys.argv[2:])


if __name__ == "__main__":
    sys.exit(main())
