"""What the compiled kernels are built from."""

from napari_cqm.compiled.jit import inlined, kernel

__all__ = ["inlined", "kernel"]
