"""Fields of a batch of rows, as one number a row. numpy is slow on short rows of bytes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flyprac_net.gf.field import Bytes

BIG_64, LITTLE_64 = np.dtype(">i8"), np.dtype("<u8")
BIG_32, LITTLE_32 = np.dtype(">u4"), np.dtype("<u4")
BIG_16 = np.dtype(">u2")


def column(rows: Bytes, start: int, kind: np.dtype[Any]) -> NDArray[Any]:
    """A view of the number that begins at byte `start` of each row."""
    return rows[:, start : start + kind.itemsize].view(kind)[:, 0]
