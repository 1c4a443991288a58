"""Rung 4: with m checks, any m dirty segments at one position are solved without a search."""

import numpy as np

from flyprac_net.gf import Bytes, reduce_rows


def solve_erasures(weights: Bytes, residual: Bytes) -> Bytes | None:
    """The errors[d,L] with weights[m,d] . errors = residual[m,L], if there is exactly one answer."""
    checks, unknowns = weights.shape
    if unknowns > checks:
        return None
    matrix = np.empty((checks, unknowns + residual.shape[1]), np.uint8)
    matrix[:, :unknowns], matrix[:, unknowns:] = weights, residual
    pivots = np.empty(checks, np.int32)
    reduce_rows(matrix, pivots, 0, checks, unknowns)
    order = pivots.argsort()
    spare, solving = order[: checks - unknowns], order[checks - unknowns :]
    if (unknowns and pivots[solving[0]] < 0) or matrix[spare].any():
        return None
    return matrix[solving, unknowns:]
