"""The arrays that kernels take, and the sizes to which they are padded."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Inside a kernel they are pointers, so matrices are flat, row after row.
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Records = NDArray[Any]

LANES = 8
TILE = 4  # rows of a layer that one pass over its inputs computes


def aligned(size: int, make: Any = np.empty) -> Floats:
    """Floats that start on a whole vector. One that straddles two cache lines takes twice as long to load."""
    whole = make(size + LANES)
    start = -whole.ctypes.data // whole.itemsize % LANES
    return whole[start : start + size]
