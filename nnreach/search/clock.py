"""The clock behind time limits. It stands still while a kernel is compiled, which happens once an installation."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable
from typing import Any

_pauses: list[float] = []


def now() -> float:
    return time.monotonic() - sum(_pauses)


def load(kernel: Any, arguments: Callable[[], tuple[Any, ...]]) -> None:
    """Load a kernel from the cache, or compile it, off the clock."""
    if kernel.overloads:
        return
    from numba import typeof

    start, is_collecting = time.monotonic(), gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and keeps most of them
    try:
        kernel.compile(tuple(map(typeof, arguments())))
    finally:
        if is_collecting:
            gc.enable()
    _pauses.append(time.monotonic() - start)
