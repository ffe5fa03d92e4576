"""Keep a budget's charges in one process's memory."""

import os
import threading
from collections.abc import Callable

from r2dpjax.secure.rules import Amounts


class Memory:
    """The sum of the charges. A ``duplicate`` of another one can be read, but not changed."""

    def __init__(self, charged: Amounts, duplicate: bool = False) -> None:
        self._charged, self._lock = charged, threading.Lock()
        self._process = None if duplicate else os.getpid()

    def read(self) -> Amounts:
        """Return the sum."""
        return self._charged

    def update(self, change: Callable[[Amounts], Amounts]) -> None:
        """Replace the sum by ``change`` of it, with no other change in between."""
        if self._process != os.getpid():  # before the lock, which a fork may inherit held
            raise RuntimeError(
                "this Budget was unpickled or forked, and its charges would not reach the "
                "original. Give it a path, use threads, or spend a part in the parent and make "
                "the worker a Budget of that size."
            )
        with self._lock:
            self._charged = change(self._charged)
