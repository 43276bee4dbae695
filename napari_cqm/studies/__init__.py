"""Observer studies: make one, run it, and analyze its answers or those collected elsewhere.

The names in ``__all__`` are public, and load on first use. Wherever answers are taken, so is a
`Study`, its folder, a CSV file or a pandas table.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
