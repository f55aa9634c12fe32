"""Censored, grouped, truncated and spiked circular data, fitted in JAX.

What is public is listed in `__init__.pyi`, which type checkers read too. Each name loads on first use, so that
the command line can answer `--help` without importing JAX.
"""

import lazy_loader

__version__ = "0.3.0.dev0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
