"""Reading and writing cubes and tables.

Names load on first use, so that napari's reader can decline a file without importing dask.
"""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from napari_cqm.io.inputs import as_cube
    from napari_cqm.io.open import open_cube
    from napari_cqm.io.save import save_cube
else:
    __getattr__, __dir__, _ = lazy_loader.attach(
        __name__,
        submod_attrs={
            "inputs": ["as_cube"],
            "open": ["open_cube"],
            "save": ["save_cube"],
        },
    )

__all__ = ["as_cube", "open_cube", "save_cube"]
