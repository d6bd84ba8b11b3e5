"""HDF5 files that stay within themselves and within the size limits."""

from __future__ import annotations

import io
from typing import Any

import h5py

from .. import limits
from ..errors import FormatError


def open_hdf5(data: bytes) -> Any:
    file = h5py.File(io.BytesIO(data), "r")
    sizes = []

    def inspect(name: str, link: Any) -> str | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        if isinstance(item, h5py.Dataset):
            sizes.append((item.size or 0) * max(item.dtype.itemsize, 8))
        outside = isinstance(link, h5py.ExternalLink) or (
            isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        )
        return name if outside else None

    if name := file.visititems_links(inspect):
        raise FormatError(f"{name!r} refers to another file, which is not followed")
    limits.require_at_most(sum(sizes), limits.UNPACKED_BYTES, "the unpacked size")
    return file


def text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
