"""Observer studies: create and run one, and analyze its answers or imported ones.

The names in ``__all__`` are public, and load on first use. Every analysis takes a `Study`, its
folder, a CSV file or a DataFrame.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
