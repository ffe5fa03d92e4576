"""The accountant, for programs that are written against dp_accounting or Opacus.

`r2dpjax.interop.opacus` imports PyTorch, so it is imported only by its own name.
"""

from r2dpjax.interop.accountant import Accountant
from r2dpjax.interop.events import from_dp_event

__all__ = ["Accountant", "from_dp_event"]
