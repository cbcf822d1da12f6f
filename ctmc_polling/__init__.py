"""Polling systems: one server that visits several queues. The stub beside this file lists every public name."""

import lazy_loader

__version__ = "0.3.0.dev0"

# Names load on first use, so that the command line starts, and refuses bad input, without numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
