"""Print the benchmark tables as Markdown."""

import argparse
import os
import platform
from importlib import import_module
from importlib.metadata import version

SECTIONS = ("speed", "waiting", "scale")
_PACKAGES = ("numpy", "numba", "dask", "scipy", "scikit-image", "opencv-python-headless", "sewar")


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", epilog="scale needs 17 GB free in the temporary folder."
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in _PACKAGES))
    # This keeps napari away from the user's settings.
    os.environ["NAPARI_CONFIG"] = ""
    for section in sections:
        import_module(f"benchmarks.{section}").main()


main()
