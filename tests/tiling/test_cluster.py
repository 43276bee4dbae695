"""The engine on a real cluster of separate processes, on loopback."""

import os
import pickle
import threading
import time
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import napari_cqm as cqm
from napari_cqm.cube import Cube
from napari_cqm.progress import Cancelled, use_monitor
from napari_cqm.sources import DerivedSource
from tests.cubes import noisy_pair

pytestmark = pytest.mark.slow
SHAPE = (16, 256, 256)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=120)
        yield connected


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    for name, values in zip("ab", noisy_pair(SHAPE), strict=True):
        cqm.save_cube(cqm.as_cube(values, wavelengths=(400, 700)), folder / f"{name}.hdr")
    with dask.config.set({"napari_cqm.tile-size": "256 KiB"}):
        yield cqm.open_cube(folder / "a.hdr"), cqm.open_cube(folder / "b.hdr")


def scores(results):
    return {name: result.score for name, result in results.items()}


def locally(function):
    with dask.config.set(scheduler="threads"):
        return function()


def test_the_same_scores_with_progress_and_no_pixels_in_the_graph(client, pair, monkeypatch):
    graphs, reports, get = [], [], Client.get

    def recording(self, graph, *arguments, **options):
        graphs.append(len(pickle.dumps(graph)))
        return get(self, graph, *arguments, **options)

    monkeypatch.setattr(Client, "get", recording)
    with use_monitor(lambda *report: reports.append(report[1:])):
        found = cqm.compare(*pair)
    expected = locally(lambda: cqm.compare(*pair))
    assert scores(found) == scores(expected)
    np.testing.assert_array_equal(found["bdmm"].map, expected["bdmm"].map)
    assert 0 < max(graphs) < pair[0].source.nbytes / 100
    done, total = reports[-1]
    assert done == total > 10


def test_the_cluster_lets_go_of_each_piece_of_a_map(client, pair):
    held = []

    def report(title, done, total):
        if done == total:
            # The client lets go in a thread of its own.
            deadline = time.monotonic() + 30
            while client.who_has() and time.monotonic() < deadline:
                time.sleep(0.05)
            held.append(len(client.who_has()))

    with dask.config.set({"napari_cqm.map-memory": 0}), use_monitor(report):
        found = cqm.sidm(*pair, data_range=1)
    assert held == [0]
    assert isinstance(found.map, np.memmap)
    np.testing.assert_array_equal(found.map, locally(lambda: cqm.sidm(*pair, data_range=1)).map)


def test_cmpsnr_filters_planes_that_only_this_process_sees(client, pair):
    small = [cube[:, :64, :64] for cube in pair]
    with dask.config.set({"napari_cqm.map-memory": 0}):
        found = cqm.cmpsnr(*small)
    assert found.score == locally(lambda: cqm.cmpsnr(*small)).score


def test_changing_and_saving_a_cube(client, pair, tmp_path):
    def changed():
        return cqm.adjust_appearance(cqm.pca_compress(pair[0], components=3), beta=1.2, kmax=5)

    cqm.save_cube(changed(), tmp_path / "changed.hdr")
    saved = locally(lambda: np.asarray(cqm.open_cube(tmp_path / "changed.hdr")))
    np.testing.assert_allclose(saved, locally(lambda: np.asarray(changed())), atol=1e-6)


def test_a_task_on_a_worker_can_score(client, pair):
    def score(path):
        return cqm.psnr(path, pair[1]).score

    paths = [pair[0].metadata["path"]] * 4
    futures = client.map(score, paths, pure=False)
    assert [each.result(timeout=120) for each in futures] == [pytest.approx(score(paths[0]))] * 4


def test_a_task_on_a_worker_can_score_persisted_chunks(client, pair):
    held = pair[0].data.persist() + 0
    futures = [client.submit(lambda: cqm.mse(held, held * 1).score, pure=False) for _ in range(2)]
    assert [each.result(timeout=120) for each in futures] == [0, 0]
    assert cqm.mse(held, pair[0]).score == 0


def with_hook(cube, hook):
    """The cube, with a call in whichever process reads a tile."""

    def passing(wanted, given, values):
        hook(wanted)
        return values

    return Cube(DerivedSource(passing, [cube.source], cube.dtype), cube.wavelengths, 1)


def test_cancelling_stops_the_workers(client, pair, tmp_path):
    def slowly(wanted):
        (tmp_path / str(wanted[1].start)).touch()
        time.sleep(0.3)

    cancel, totals = threading.Event(), []

    def report(title, done, total):
        totals.append(total)
        if done:
            cancel.set()

    with use_monitor(report, cancel), pytest.raises(Cancelled):
        cqm.sidm(with_hook(pair[0], slowly), pair[1])
    while any(client.processing().values()):
        time.sleep(0.05)
    assert len(list(tmp_path.iterdir())) < max(totals)


def test_an_error_on_a_worker_arrives_as_itself(client, pair):
    def failing(wanted):
        raise cqm.CqmError("the disk is gone")

    with pytest.raises(cqm.CqmError, match="the disk is gone"):
        cqm.sidm(with_hook(pair[0], failing), pair[1])


def test_a_run_survives_the_loss_of_a_worker(client, pair, tmp_path):
    marker, this_process = str(tmp_path / "died"), os.getpid()

    def dying_once(wanted):
        if wanted[1].start >= SHAPE[1] // 2 and os.getpid() != this_process:
            try:
                Path(marker).touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)

    found = cqm.compare(with_hook(pair[0], dying_once), pair[1])
    assert Path(marker).exists()
    assert scores(found) == scores(locally(lambda: cqm.compare(*pair)))
