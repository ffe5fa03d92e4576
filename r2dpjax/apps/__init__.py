"""Private analyses of records, each of which derives its own sensitivity.

They all choose their noise through the same keywords:

- ``epsilon`` alone gives Laplace noise of that total ε.
- ``epsilon`` and ``metric`` give the best R²DP law for that metric, at that total ε.
- ``mechanism`` is a function of the derived sensitivity that returns a mechanism, or a mechanism
  whose own sensitivity is then replaced. With ``epsilon`` too, a dearer one is refused.

Noise is drawn as in `r2dpjax.release`, and ``budget`` is charged first. With a JAX ``key`` it
is simulated instead, which is fast and repeatable and protects nothing.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
