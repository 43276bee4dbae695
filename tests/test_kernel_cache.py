"""The disk cache of compiled kernels, and the use of numba's private names."""

import importlib
import re
import sys
from pathlib import Path

import pytest

from napari_cqm.compiled import jit, numba_private

HELPER = """
from napari_cqm.compiled import inlined
STEP = {step}
@inlined
def scaled(x):
    return {factor} * x
"""
KERNEL = """
from napari_cqm.compiled import kernel
from trial_helper import STEP, scaled
@kernel
def compute(x):
    return scaled(x) + STEP
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports a kernel anew, and gives its result for 10 and whether it came from the cache."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.core.config.CACHE_DIR", "")
    (tmp_path / "trial_kernel.py").write_text(KERNEL)

    def run(factor=2, step=1):
        (tmp_path / "trial_helper.py").write_text(HELPER.format(factor=factor, step=step))
        for name in ("trial_kernel", "trial_helper"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        jit._file_digest.cache_clear()
        compute = importlib.import_module("trial_kernel").compute
        return compute(10), bool(compute.stats.cache_hits)

    assert run() == (21, False)
    return run


def zeroed(content):
    return content[:1000] + bytes(500) + content[1500:] if len(content) > 1500 else bytes(50)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:-40], zeroed])
def test_a_damaged_file_is_replaced(run, tmp_path, suffix, damage):
    [file] = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [(21, False), (21, True)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_that_can_be_neither_read_nor_written_is_done_without(run, tmp_path, suffix):
    [file] = tmp_path.rglob(f"*.{suffix}")
    file.unlink()
    file.mkdir()
    assert run() == (21, False)


def test_a_changed_helper_or_constant_is_noticed(run):
    assert [run(), run(factor=3), run(factor=3, step=2)] == [(21, True), (31, False), (32, False)]


def test_a_change_in_the_building_blocks_is_noticed(run, monkeypatch):
    read = Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda p: read(p) + b"#" * (p.name == "vectors.py"))
    assert run() == (21, False)


def test_old_code_is_not_run_after_the_new_could_not_be_saved(run, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full_disk)
    assert [run(factor=3), run(factor=3)] == [(31, False)] * 2


@pytest.mark.parametrize(
    ("name", "still_cached"),
    [
        ("caching.FunctionCache", False),
        ("caching.IndexDataCacheFile", False),
        ("serialize.dumps", True),
        ("runtime.rtsys", True),
        ("cpu.CPUTargetOptions", True),
        ("event.Listener", True),
        ("event.register", True),
    ],
)
def test_a_kernel_runs_without_a_private_name(run, monkeypatch, name, still_cached):
    # numba needs its own names, so they are hidden from our lookup alone.
    find = numba_private._find
    monkeypatch.setattr(
        numba_private, "_find", lambda *parts: None if ".".join(parts) == name else find(*parts)
    )
    numba_private.on_compile(lambda module: None)
    assert [run(factor=3), run(factor=3)] == [(31, False), (31, still_cached)]


@pytest.mark.parametrize("name", ["_nrt", "no_cpython_wrapper", "no_cfunc_wrapper", "forceinline"])
def test_a_compiler_option_that_numba_lacks_is_left_out(monkeypatch, name):
    every = set(numba_private.options(inline=True))
    monkeypatch.setattr(
        "numba.core.cpu.CPUTargetOptions", type("Options", (), dict.fromkeys(every - {name}))
    )
    assert set(numba_private.options(inline=True)) == every - {name} != every


def test_a_kernel_runs_if_numba_keeps_its_cache_file_elsewhere(run, monkeypatch):
    monkeypatch.setattr("numba.core.caching.Cache.__init__", lambda *_: None)
    assert [run(), run()] == [(21, False)] * 2


def test_only_one_module_uses_private_parts_of_numba():
    package = Path(jit.__file__).parents[1]
    private = re.compile(r"numba\.(core|np|cpython|misc)\b")
    users = [file.name for file in package.rglob("*.py") if private.search(file.read_text("utf-8"))]
    assert users == ["numba_private.py"]
