"""numba's settings, and the SIMD types and functions that kernels are built from."""

from napari_cqm.compiled.jit import inlined, kernel

__all__ = ["inlined", "kernel"]
