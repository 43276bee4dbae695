"""An installed package's measure on the command line, in real processes."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import napari_cqm as cqm

PLUGIN = '''
import numpy as np
import napari_cqm as cqm

@cqm.register_measure(name="Lab-Error", unit="DN")
def lab_error(reference, test, *, power: float = 1.0, K: int = 1, k: int = 0):
    """The lab's own error.

    Parameters
    ----------
    power
        What each difference is raised to.
    """
    return K * np.mean(np.abs(reference - test) ** power, axis=0) + k
'''


@pytest.fixture
def run_installed(tmp_path):
    site = tmp_path / "site"
    (info := site / "lab-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[napari_cqm.plugins]\nlab = lab\nbroken = absent\n")
    (site / "lab.py").write_text(PLUGIN)
    paths = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))

    def run(line):
        command = [sys.executable, "-m", "napari_cqm.cli", *line.split()]
        environment = os.environ | {"PYTHONPATH": paths}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    run.site = site
    return run


@pytest.mark.slow
def test_it_is_listed_with_its_options_and_a_broken_plugin_is_one_warning(run_installed):
    listing = run_installed("measures")
    assert "Added\n  Lab-Error" in listing.stdout
    assert listing.stderr.startswith("Warning: The plugin 'broken' is left out")
    assert listing.stderr.count("\n") == 1
    page = run_installed("measures lab-error").stdout
    assert "  Lower is better.\n" in page
    assert "power=1\n      What each difference is raised to." in page


@pytest.mark.slow
def test_it_takes_options_and_a_threshold_and_runs_on_a_cluster(
    run_installed, pair, tmp_path, monkeypatch
):
    from distributed import LocalCluster

    monkeypatch.syspath_prepend(run_installed.site)
    reference, test = (np.asarray(cqm.open_cube(path), float) for path in pair)
    words = "compare a.hdr b.tif -m lab_error -o power=2 -o Lab-Error.K=3 -t LAB-ERROR=0 -f json"
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **settings) as cluster:
        done = run_installed(f"{words} --maps maps --scheduler {cluster.scheduler_address}")
        assert cluster.workers[0].state.executed_count > 0
    assert done.returncode == 3, done.stderr
    [record] = json.loads(done.stdout)
    assert record["score"] == pytest.approx(3 * np.mean((reference - test) ** 2))
    assert (record["measure"], record["unit"], record["passed"]) == ("Lab-Error", "DN", False)
    assert (tmp_path / "maps" / "b_Lab-Error.png").exists()
