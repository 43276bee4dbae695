import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_cqm as cqm
from tests.cubes import noisy_pair

TOOLS = ("xvfb-run", "openbox", "xdotool")


@pytest.mark.skipif(not all(map(shutil.which, TOOLS)), reason=f"needs {', '.join(TOOLS)}")
@pytest.mark.slow
def test_a_newcomer_compares_two_files_with_the_mouse(tmp_path):
    pair, paths = noisy_pair((7, 20, 30)), [tmp_path / "a.tif", tmp_path / "b.tif"]
    for values, path in zip(pair, paths, strict=True):
        # napari's own reader, which its dialog proposes, takes these rows for bands.
        bands_last = np.moveaxis(values, 0, -1)
        tifffile.imwrite(path, bands_last, photometric="minisblack", planarconfig="contig")
    screen = ["xvfb-run", "-a", "-s", "-screen 0 1366x768x24"]
    under_openbox = ["sh", "-c", 'openbox & exec "$@"', "sh"]
    script = [sys.executable, Path(__file__).with_name("journey.py"), *paths]
    done = subprocess.run(
        [*screen, *under_openbox, *script],
        env=os.environ | {"NAPARI_CONFIG": ""},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    scores = json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))
    expected = cqm.compare(*pair, list(scores))
    assert scores == pytest.approx({name: result.score for name, result in expected.items()})
    assert len(scores) == 5
