"""Print the benchmark tables as Markdown."""

import argparse
import os
import pkgutil
import platform
from importlib.metadata import version

from benchmarks.timing import Plan

#: Each table's function, and its usual number of rounds.
TABLES = {
    "peers": ("speed:beside_peers", 5),
    "measures": ("speed:every_measure", 5),
    "layouts": ("speed:types_and_layouts", 5),
    "startup": ("startup:start_up", 5),
    "command": ("startup:small_command", 5),
    "preview": ("waiting:live_preview", 30),
    "workspace": ("waiting:workspace", 3),
    "evaluate": ("evaluation:results_table", 3),
    "batch": ("evaluation:training_batch", 5),
    "report": ("evaluation:report_size", 1),
    "align": ("aligning:in_memory", 5),
    "align-large": ("aligning:on_files", 1),
    "explaining": ("explaining:explaining", 5),
    "scale": ("scale:time_and_memory", 3),
    "maps": ("scale:large_maps", 1),
    "compress": ("compression:small", 3),
    "verify": ("compression:verifying", 3),
    "compress-4gb": ("compression:large", 1),
    "browsing": ("scale:browsing", 30),
    "panning": ("panning:panning", 60),
}
#: These take long, and need 17 GB free in the temporary folder.
LARGE = "align-large", "scale", "maps", "browsing", "panning", "compress-4gb"
_PACKAGES = "numpy numba dask scipy scikit-image opencv-python-headless sewar fast-ssim"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "tables",
        nargs="*",
        help=f"any of {', '.join(TABLES)}; by default all but {', '.join(LARGE)}, which write "
        "files of 4 GB and need 17 GB free in the temporary folder",
    )
    parser.add_argument("--case", default="", help="run only rows whose first cell has this text")
    parser.add_argument("--rounds", type=int, help="how often to time each case")
    arguments = parser.parse_args()
    tables = arguments.tables or [name for name in TABLES if name not in LARGE]
    if unknown := set(tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}")
    if arguments.rounds is not None and arguments.rounds < 1:
        parser.error("--rounds must be 1 or more")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in _PACKAGES.split()))
    # This keeps napari away from the user's settings.
    os.environ["NAPARI_CONFIG"] = ""
    for table in tables:
        function, rounds = TABLES[table]
        print_table = pkgutil.resolve_name(f"benchmarks.{function}")
        print_table(Plan(arguments.rounds or rounds, arguments.case))


main()
