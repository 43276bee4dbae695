"""Measures of one's own, held against NumPy and SciPy on the whole cube."""

import gc
import subprocess
import sys
import warnings
from functools import partial
from typing import Literal

import numpy as np
import pytest
from scipy.ndimage import uniform_filter

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.measures.core.table import BUILT_IN, MEASURES
from tests.cubes import noisy_pair

A, B = noisy_pair((6, 61, 83), dtype=np.float64)


def local_error(reference, test, *, size: int = 5, power: float = 1):
    """The error, averaged
    over a box.

    Parameters
    ----------
    size : int
        The box's side,
        in pixels.
    """
    return uniform_filter(np.nanmean(np.abs(reference - test) ** power, axis=0), size)


def plain_error(reference, test):
    return np.abs(reference - test).mean(axis=0)


def run(function, reference=A, test=B, **keywords):
    cqm.register_measure(function, name="mine")
    return cqm.compare(reference, test, "mine", **keywords)["mine"]


@pytest.mark.parametrize("size", [3, 9])
@pytest.mark.parametrize("company", [[], ["ssim3d"]])
def test_tiles_with_a_halo_give_the_whole_cubes_map(size, company, small_tiles):
    assert cqm.register_measure(halo=lambda size: size // 2)(local_error) is local_error
    options = {"size": size, "power": 2}
    results = cqm.compare(A, B, [local_error, *company], options={"local_error": options})
    result, wanted = results["local_error"], local_error(A, B, **options)
    np.testing.assert_allclose(result.map, wanted, rtol=1e-6)
    assert result.score == pytest.approx(wanted.mean(), rel=1e-12)
    assert options.items() <= result.parameters.items()


def test_masks_and_regions(small_tiles):
    cqm.register_measure(local_error, halo=2)
    labels, wanted = np.zeros(A.shape[1:], int), local_error(A, B)
    labels[:30, 5:40], labels[50, 82] = 1, 4
    masked = cqm.compare(A, B, "local_error", mask=labels == 1)["local_error"]
    assert masked.score == pytest.approx(wanted[labels == 1].mean())
    regions = cqm.compare(A, B, "local_error", regions=labels)["local_error"].regions
    assert regions == pytest.approx({label: wanted[labels == label].mean() for label in (1, 4)})


def test_invalid_voxels_are_nan_and_what_they_spoil_is_counted():
    holed = A.copy()
    holed[2, 3, 4] = holed[:, 9, 9] = -1
    cube = cqm.as_cube(holed, nodata=-1)
    wanted = plain_error(np.where(holed == -1, np.nan, A), B)
    result = run(plain_error, cube)
    assert result.score == pytest.approx(np.nanmean(wanted))
    assert result.details["undefined_pixels"] == 1
    summed = run(lambda a, b: np.nansum(np.abs(a - b), axis=0), cube)
    assert np.argwhere(np.isnan(summed.map)).tolist() == [[9, 9]]
    with pytest.raises(cqm.CqmError, match=r"mine found nothing.*np\.nanmean"):
        run(plain_error, replace_cube(cube, good_bands=np.arange(6) != 1))


def test_writing_to_a_tile_spoils_neither_the_cube_nor_other_measures():
    @cqm.register_measure
    def in_place(reference, test):
        reference -= test
        return np.abs(reference).mean(axis=0)

    copy = A.copy()
    results = cqm.compare(copy, B, ["in_place", "mae"])
    assert results["in_place"].score == pytest.approx(results["mae"].score)
    np.testing.assert_array_equal(copy, A)


def test_the_range_and_wavelengths_are_filled_in():
    def peak(reference, test, wavelengths, *, data_range=1):
        return wavelengths[reference.argmax(axis=0)] / data_range

    result = run(peak, cqm.as_cube(A, wavelengths=(400, 900), data_range=2))
    np.testing.assert_allclose(result.map, (400 + 100 * A.argmax(axis=0)) / 2)
    assert not MEASURES["mine"].options


def test_keywords_become_options():
    @cqm.register_measure
    def many(
        a, b, n=3, x: float = 1, on=True, how: Literal["l1", "l2"] = "l1", mode="reflect",
        box=(3, 3), cut: int | None = None, free=None, top=np.inf, reduce=np.mean, **rest,
    ):  # fmt: skip
        return plain_error(a, b)

    row = MEASURES["many"]
    assert {option.name: option.kind for option in row.options} == {
        "n": "int", "x": "float", "on": "bool", "how": "choice", "mode": "choice",
        "box": "int", "cut": "int", "free": "float", "top": "float",
    }  # fmt: skip
    given = {"x": 0.5, "mode": "wrap", "box": (5, 7), "cut": 2, "free": [1]}
    assert row.checked(given) == row.defaults | given
    for wrong in ({"n": 1.5}, {"how": "l3"}, {"colour": 1}):
        with pytest.raises(cqm.CqmError, match=f"many.*{next(iter(wrong))}"):
            cqm.compare(A, B, "many", options={"many": wrong})


def test_the_docstring_gives_the_summary_and_the_help():
    cqm.register_measure(partial(local_error, size=3), name="Box", halo=1, unit="DN", best=0)
    row = MEASURES["box"]
    assert row.summary == "The error, averaged over a box."
    assert [option.help for option in row.options] == ["The box's side, in pixels.", ""]
    assert list(cqm.list_measures()["name"])[-1] == "Box"
    result = cqm.compare(A, B, "Box")["Box"]
    assert (result.unit, result.best, result.parameters["size"]) == ("DN", 0, 3)


def test_registering_again_replaces_it_and_spares_earlier_results():
    class Listener:
        def hear(self, name):
            heard.append(name)

    heard, listener = [], Listener()
    MEASURES.changed.connect(listener.hear)
    first = run(plain_error)
    cqm.register_measure(lambda a, b: 1 - plain_error(a, b), name="mine", higher_is_better=True)
    second = cqm.compare(A, B, "mine")["mine"]
    assert second.score == pytest.approx(1 - first.score)
    assert (first.map_higher_is_better, second.map_higher_is_better) == (False, True)
    assert cqm.worst_spots(first)[0].y == cqm.worst_spots(second)[0].y
    del listener
    gc.collect()
    run(plain_error)
    assert heard == ["mine", "mine"]
    assert list(MEASURES).count("mine") == 1


@pytest.mark.parametrize(
    ("function", "keywords", "message"),
    [
        (plain_error, {"name": "PSNR"}, "built-in measure"),
        (plain_error, {"name": "thesis"}, "built-in set"),
        (plain_error, {"name": "a:b"}, "letters"),
        (lambda a, b: a, {}, "name="),
        ("mine", {}, "takes a function"),
        (plain_error, {"halo": -1}, "plain_error: halo"),
        (plain_error, {"higher_is_better": "no"}, "plain_error: higher_is_better"),
        (lambda a: a, {"name": "mine"}, "mine must take"),
        (lambda a, b, *, k: a, {"name": "mine"}, "mine must take.*'k'"),
        (lambda a, b, mask=None: a, {"name": "mine"}, "mine needs no mask"),
    ],
)
def test_what_cannot_be_registered(function, keywords, message):
    before = list(MEASURES.values())
    with pytest.raises(cqm.CqmError, match=message):
        cqm.register_measure(function, **keywords)
    assert list(MEASURES.values()) == before


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, b: 1 / 0, "raised ZeroDivisionError"),
        (lambda a, b: None, "returned None"),
        (lambda a, b: (a - b).mean(), "returned a single number"),
        (lambda a, b: a - b, r"returned shape \(6, 61, 83\)"),
        (lambda a, b: np.diff(a[0]), r"returned shape \(61, 82\)"),
        (lambda a, b: a[0] * 1j, "returned complex128"),
    ],
)
def test_a_faulty_function_is_named(function, message):
    with pytest.raises(cqm.CqmError, match=f"The measure mine {message}"):
        run(function)


def test_in_a_sweep():
    cqm.register_measure(plain_error)
    swept = cqm.sweep(A, "bits", [2, 4, 8], measures=["plain_error", "mae"])
    np.testing.assert_allclose(swept.scores["plain_error"], swept.scores["mae"])
    assert swept.strongest("plain_error", 0.05) == 4


NOTEBOOK = """
import os, dask, numpy as np, napari_cqm as cqm
from distributed import Client
from scipy.ndimage import uniform_filter

def cells():
    dask.config.set({"napari_cqm.tile-size": "64 KiB"})
    a, b = np.random.default_rng(0).random((2, 4, 60, 70))
    for gain in (1, 2):
        globals().update(GAIN=gain, HOME=os.getpid())
        exec(CELL, globals())
        np.testing.assert_allclose(
            cqm.compare(a, b, "mine")["mine"].map, gain * uniform_filter(abs(a - b)[0]), rtol=1e-6
        )
    cqm.register_measure(lambda a, b: 1 / 0, name="broken")
    try:
        cqm.compare(a, b, "broken")
    except cqm.CqmError as error:
        print(str(error).splitlines()[0])

CELL = '''
@cqm.register_measure(halo=1)
def mine(reference, test):
    assert os.getpid() != HOME
    return GAIN * uniform_filter(abs(reference - test)[0])
'''
"""


@pytest.mark.parametrize(
    "scheduler",
    [
        "Client(n_workers=1, host='127.0.0.1', dashboard_address=None)",
        "dask.config.set(scheduler='processes', num_workers=1)",
    ],
    ids=["cluster", "processes"],
)
@pytest.mark.slow
def test_a_notebooks_function_runs_in_other_processes(scheduler):
    script = f"{NOTEBOOK}\nwith {scheduler}: cells()"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "The measure broken raised ZeroDivisionError" in done.stdout


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a package whose module registers a measure and then runs `ending`."""

    def install(module, measure, ending=""):
        (tmp_path / f"{module}.py").write_text(
            "import napari_cqm as cqm\n"
            f"cqm.register_measure(lambda a, b: a[0] * 0 + 7, name={measure!r})\n{ending}"
        )
        info = tmp_path / f"{module}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[napari_cqm.plugins]\n{module} = {module}\n")
        monkeypatch.syspath_prepend(tmp_path)

    monkeypatch.setattr(MEASURES, "_plugins_imported", False)
    return install


def test_a_plugin_is_imported_on_first_need(install):
    install("lab_lazy", "seven")
    cqm.compare(A, B, "psnr")
    assert "lab_lazy" not in sys.modules
    assert cqm.compare(A, B, "seven")["seven"].score == 7


@pytest.mark.parametrize("ending", ["import lab_absent", "raise SystemExit", "def"])
def test_a_broken_plugin_warns_once_and_spoils_nothing(install, ending):
    install("lab_broken", "half", ending)
    install(f"lab_sound{len(ending)}", "seven")
    with pytest.warns(cqm.CqmWarning, match="plugin 'lab_broken' is left out"):
        assert list(MEASURES)[len(BUILT_IN) :] == ["seven"]
    with warnings.catch_warnings(action="error"):
        assert len(cqm.list_measures()) == len(BUILT_IN) + 1


def test_a_plugin_does_not_displace_the_users_measure(install):
    install("lab_rival", "plain_error")
    cqm.register_measure(plain_error)
    with pytest.warns(cqm.CqmWarning, match="'plain_error' of the plugin 'lab_rival'"):
        cqm.list_measures()
    assert MEASURES["plain_error"].function is plain_error
