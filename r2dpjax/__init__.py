"""Optimal, certified and differentiable differential-privacy noise.

Names are imported on first use, so that the command line can answer ``--help`` without JAX.
``__init__.pyi`` is the one list of them, for type checkers and for this loader alike.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
