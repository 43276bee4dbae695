"""One step on a large pair. It prints its time, and this process's peak resident size."""

import re
import time
from pathlib import Path

import dask
import dask.array as da
import psutil

import napari_cqm as cqm


def chunked_by_band(cube: cqm.Cube) -> cqm.Cube:
    """The cube as another library would hand it over: a dask array of whole bands."""
    bands, height, width = cube.shape
    read = dask.delayed(cube.source.read)
    planes = [read((slice(b, b + 1), slice(0, height), slice(0, width))) for b in range(bands)]
    array = da.concatenate([da.from_delayed(p, (1, height, width), cube.dtype) for p in planes])
    return cqm.as_cube(array, wavelengths=cube.wavelengths, data_range=cube.data_range)


def maps_in_use(reference: cqm.Cube, test: cqm.Cube, output: str) -> None:
    results = cqm.compare(reference, test, ["ssim3d", "sidm", "bdmm"])
    cqm.worst_spots(results["ssim3d"])
    cqm.save_cube(results["ssim3d"], output)


def peak_bytes() -> float:
    # getrusage would report the parent's peak, which Linux carries over to a child.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return getattr(psutil.Process().memory_info(), "peak_wset", float("nan"))


def main(step: str, paths: list[str], by_band: bool, output: str) -> None:
    a, b = (chunked_by_band(cube) if by_band else cube for cube in map(cqm.open_cube, paths))
    steps = {
        "compare": lambda a, b: cqm.compare(a, b),
        "maps": lambda a, b: maps_in_use(a, b, output),
        "cmpsnr": cqm.cmpsnr,
        "align": cqm.align,
        "changes": cqm.find_changes,
        "check": lambda a, _: cqm.check_capture(a),
        "diagnose": cqm.diagnose,
        "adjust": lambda a, _: cqm.save_cube(cqm.adjust_appearance(a, kmax=10), output),
        "compress": lambda a, _: cqm.save_cube(cqm.pca_compress(a, components=4), output),
    }
    start = time.perf_counter()
    steps[step](a, b)
    print(time.perf_counter() - start, peak_bytes())
