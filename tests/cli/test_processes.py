"""What only a real process shows: imports, exit statuses, signals and a cluster."""

import json
import os
import signal
import socket
import subprocess
import sys

import dask
import pytest

import napari_cqm as cqm
from napari_cqm.cli import main
from napari_cqm.cli.common import writers

COMMAND = [sys.executable, "-m", "napari_cqm.cli"]
VIEWER = {"napari", "qtpy", "PyQt5", "PyQt6", "PySide6", "vispy"}


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def process(folder, *arguments, **variables):
    """The finished process, with no display, and the packages that it imported."""
    environment = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    environment |= {"PYTHONPROFILEIMPORTTIME": "1", **variables}
    done = subprocess.run(
        arguments, cwd=folder, env=environment, capture_output=True, text=True, timeout=300
    )
    lines = done.stderr.splitlines()
    imports = [line for line in lines if line.startswith("import time:")]
    done.stderr = [line for line in lines if not line.startswith("import time:")]
    return done, {line.rpartition("|")[2].strip().partition(".")[0] for line in imports}


def test_help_imports_nothing_slow(tmp_path):
    every_help = (
        "from napari_cqm.cli import main\n"
        "for words in [[], *([name] for name in main.commands)]:\n"
        "    main([*words, '--help'], standalone_mode=False)"
    )
    done, imported = process(tmp_path, sys.executable, "-c", every_help)
    assert done.stdout.count("Examples:") == len(main.commands) + 1
    assert "click" in imported
    assert not imported & {"numpy", "dask", "numba", *VIEWER}


def test_a_batch_with_a_bad_file_gives_valid_json_without_qt(pair, tmp_path):
    (tmp_path / "cut.tif").write_bytes(pair[1].read_bytes()[:300])
    words = "compare a.hdr cut.tif a.hdr b.tif -m psnr -f json --maps maps"
    done, imported = process(tmp_path, *COMMAND, *words.split())
    assert done.returncode == 1
    scores = {record["test"]: float(record["score"]) for record in strict_json(done.stdout)}
    assert scores == {"a.hdr": float("inf"), "b.tif": cqm.psnr(*pair).score}
    [error] = [line for line in done.stderr if line.startswith("Error")]
    assert "cut.tif" in error
    assert "[3/3] b.tif" in done.stderr
    assert not any("Traceback" in line for line in done.stderr)
    assert "dask" in imported
    assert not imported & VIEWER


def test_a_small_comparison_imports_no_library_that_it_does_not_use(pair, tmp_path):
    script = (
        "import sys; from napari_cqm.cli import main\n"
        "main('compare a.hdr a.hdr -m psnr'.split(), standalone_mode=False); print(*sys.modules)"
    )
    loaded = set(process(tmp_path, sys.executable, "-c", script)[0].stdout.split())
    assert "numba" in loaded
    assert not loaded & {"dask.array", "pandas", "scipy.sparse", "matplotlib", "zarr", "colour"}


def test_a_mistake_in_the_command_exits_with_2(tmp_path):
    assert process(tmp_path, *COMMAND, "compare", "a.hdr")[0].returncode == 2


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_ctrl_c_keeps_the_rows_so_far(pair, tmp_path):
    # More output than a pipe holds, so the process cannot finish before we have read from it.
    names = [f"{'long_name_' * 20}{index}.tif" for index in range(400)]
    for name in names:
        (tmp_path / name).hardlink_to(pair[1])
    with subprocess.Popen(
        [*COMMAND, "compare", "a.hdr", *names, "-m", "psnr", "-f", "json", "-q"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        bufsize=0,
        # A test run in the background would pass on that Ctrl-C is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        first_row = child.stdout.readline() + child.stdout.readline()
        child.send_signal(signal.SIGINT)
        rest, errors = child.communicate(timeout=120)
    records = strict_json(first_row + rest)
    assert 1 <= len(records) < len(names)
    assert [record["test"] for record in records] == names[: len(records)]
    assert (child.returncode, errors) == (130, b"Interrupted.\n")


def test_a_signal_during_a_row_lets_the_row_finish(run, pair, monkeypatch):
    add = writers.JsonList.add

    def interrupted_add(report, records):
        signal.raise_signal(signal.SIGTERM)
        add(report, records)

    monkeypatch.setattr(writers.JsonList, "add", interrupted_add)
    result = run("compare a.hdr b.tif a.hdr -m psnr -f json", 130)
    assert [record["test"] for record in strict_json(result.stdout)] == ["b.tif"]


@pytest.mark.slow
def test_a_cluster_does_the_work_and_a_missed_threshold_exits_with_3(pair, tmp_path):
    from distributed import LocalCluster

    local = cqm.compare(*pair, ["psnr", "rmse"])
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **settings) as cluster:
        words = "compare a.hdr b.tif -m psnr,rmse -t psnr=99 -f json"
        done, _ = process(
            tmp_path, *COMMAND, *words.split(), "--scheduler", cluster.scheduler_address
        )
        [worker] = cluster.workers.values()
        assert worker.state.executed_count > 0
    assert done.returncode == 3, done.stderr
    scores = {record["measure"]: record["score"] for record in strict_json(done.stdout)}
    assert scores == pytest.approx({name: result.score for name, result in local.items()})


def test_a_scheduler_that_does_not_answer_is_one_message(run, pair):
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        result = run(f"compare a.hdr b.tif -q --scheduler {address}", 1)
    assert result.stderr.startswith(f"Error: Cannot connect to a dask scheduler at {address}")
    assert result.stderr.count("\n") == 1
    assert dask.base.get_scheduler() is None
