import shlex

import numpy as np
import pytest
from click.testing import CliRunner

import napari_cqm as cqm
from napari_cqm.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def save(tmp_path):
    """Saves a small cube: one scene, with some noise."""

    def save(name, noise=0.0):
        rng = np.random.default_rng(0)
        values = rng.uniform(0.2, 0.8, (7, 20, 24)) + noise * rng.normal(size=(7, 20, 24))
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        cube = cqm.as_cube(values.astype(np.float32), wavelengths=(400, 700), data_range=1)
        cqm.save_cube(cube, path)
        return path

    return save


@pytest.fixture
def pair(save):
    return save("a.hdr"), save("b.tif", 0.01)
