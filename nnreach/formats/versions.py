"""The check of a file's format version."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import FormatError


def require_version(version: Any, newest: int) -> None:
    values = np.ravel(np.asarray(version, object)).tolist()
    if len(values) != 1 or type(values[0]) not in (int, float) or values[0] < 1 or values[0] % 1:
        raise FormatError(f"the format version must be a whole number such as 1, but is {repr(version)[:40]}")
    if values[0] > newest:
        raise FormatError(f"the format version is {version}, but this nnreach reads up to {newest}; upgrade nnreach")
