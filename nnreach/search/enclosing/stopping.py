"""Run a long call of the kernel so that a time limit or Ctrl-C ends it."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from ..scheduler import Resources

_POLL_SECONDS = 0.05


def stoppably(task: Callable[[Any], Any], resources: Resources) -> Any:
    """The result of ``task(stop)``, where the flag ``stop`` is set once the time is up."""
    stop = np.zeros(1, np.int64)
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(task, stop)
        try:
            while not wait([future], _POLL_SECONDS).done and resources.seconds_left() > 0:
                pass
        finally:
            stop[0] = 1
        return future.result()
