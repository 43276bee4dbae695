"""Workspace files: `save` writes them, `open` reads them, and `links` finds the cubes' files.

A .cqm file is a ZIP archive of workspace.json and some .npy arrays. It holds plain values and the
names of our own operations; nothing in it is run or unpickled.
"""

SUFFIX = ".cqm"
FORMAT, VERSION = "napari-cqm workspace", 1
MANIFEST = "workspace.json"
#: The fields of a `Result` that are stored as they are.
RESULT_FIELDS = {
    "name": str,
    "title": str,
    "score": float,
    "higher_is_better": bool,
    "unit": str,
    "convention": str,
    "map_higher_is_better": bool,
    "best": float,
    "meaning": str,
    "coverage": float,
}
