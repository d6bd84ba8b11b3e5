"""The clock behind time limits. It stands still while a kernel is compiled, which happens once an installation."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

_pauses: list[float] = []


def now() -> float:
    return time.monotonic() - sum(_pauses)


def load(kernel: Any, arguments: Callable[[], tuple[Any, ...]]) -> None:
    """Load a kernel from the cache, or compile it, off the clock."""
    if kernel.signatures:
        return
    from numba import typeof
    from numba.core import event

    class Notice(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"] is kernel and sys.stderr.isatty():
                print("nnreach: compiling a search kernel; this happens once", file=sys.stderr)

        def on_end(self, _: Any) -> None:
            """Nothing to add."""

    start = time.monotonic()
    with event.install_listener("numba:compile", Notice()):
        kernel.compile(tuple(map(typeof, arguments())))
    _pauses.append(time.monotonic() - start)
