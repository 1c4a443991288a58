"""The kernels in numpy, for machines with no C compiler. `_kernels.pyi` describes each function."""

import numpy as np
from numpy.typing import NDArray

from flyprac_net.gf.field import INV, MUL, Bytes

_FLAT_MUL = MUL.ravel()


def _weighted_sum(weights: Bytes, rows: Bytes) -> Bytes:
    used = np.flatnonzero(weights)
    offsets = weights[used].astype(np.uint16)[:, None] << 8
    total: Bytes = np.bitwise_xor.reduce(_FLAT_MUL.take(offsets | rows[used]), axis=0)
    return total


def mul_add(out: Bytes, weights: Bytes, rows: Bytes, /) -> None:
    if weights.shape != (len(out), len(rows)) or out.shape[1] != rows.shape[1]:
        raise ValueError("mul_add needs out[m,L], weights[m,k] and rows[k,L]")
    for index in np.flatnonzero(weights.any(axis=1)):
        out[index] ^= _weighted_sum(weights[index], rows)


def reduce_rows(matrix: Bytes, pivots: NDArray[np.int32], start: int, stop: int, width: int, /) -> None:
    if not (0 <= start <= stop <= min(len(matrix), len(pivots)) and 0 <= width <= matrix.shape[1]):
        raise ValueError("reduce_rows needs 0 <= start <= stop <= rows and 0 <= width <= columns")
    if (pivots[:start] >= width).any():
        raise ValueError("an earlier pivot lies beyond width")
    for index in range(start, stop):
        row, earlier = matrix[index], matrix[:index]
        has_pivot = pivots[:index] >= 0
        if width:
            weights = row[pivots[:index].clip(0)] * has_pivot
            if weights.any():
                row ^= _weighted_sum(weights, earlier)
        nonzero = np.flatnonzero(row[:width])
        if not len(nonzero):
            pivots[index] = -1
            continue
        pivots[index] = column = nonzero[0]
        if row[column] != 1:
            row[:] = MUL[INV[row[column]]].take(row)
        touched = np.flatnonzero(earlier[:, column] * has_pivot)
        if len(touched):
            earlier[touched] ^= MUL[earlier[touched, column]].take(row, axis=1)
