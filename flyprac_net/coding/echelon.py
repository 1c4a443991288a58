"""On-the-fly Gaussian elimination over GF(2^8)."""

import numpy as np
from numpy.typing import NDArray

from flyprac_net.gf import Bytes, reduce_rows


class Echelon:
    """Coefficient vectors in reduced echelon form, each with a tail that follows its row operations.

    With symbols as tails this is a decoder. With unit rows as tails it finds checks: the tail
    of a vector that reduces to zero holds the exact weights of the dependency.
    """

    def __init__(self, size: int, tail: int = 0) -> None:
        self.size = size
        self.rank = 0
        # Spare rows let a batch be reduced in one call.
        self._matrix = np.empty((size + 16, size + tail), np.uint8)
        self._pivots = np.empty(len(self._matrix), np.int32)

    @property
    def complete(self) -> bool:
        return self.rank == self.size

    def add(self, vectors: Bytes, tails: Bytes | None = None) -> tuple[NDArray[np.bool_], Bytes]:
        """Absorb rows. Returns which raised the rank, and the reduced tails of the others."""
        raised = np.empty(len(vectors), np.bool_)
        leftovers = [self._matrix[:0, self.size :]]
        done = 0
        while done < len(vectors):
            batch = slice(done, min(len(vectors), done + len(self._matrix) - self.rank))
            start, stop = self.rank, self.rank + batch.stop - done
            rows, pivots = self._matrix[start:stop], self._pivots[start:stop]
            rows[:, : self.size] = vectors[batch]
            rows[:, self.size :] = 0 if tails is None else tails[batch]
            reduce_rows(self._matrix, self._pivots, start, stop, self.size)
            kept = raised[batch] = pivots >= 0
            count = int(np.count_nonzero(kept))
            if count < len(kept):
                leftovers.append(rows[~kept, self.size :])
                rows[:count], pivots[:count] = rows[kept], pivots[kept]
            self.rank += count
            done = batch.stop
        return raised, leftovers[-1] if len(leftovers) <= 2 else np.concatenate(leftovers)

    def basis(self) -> tuple[Bytes, Bytes]:
        """The independent vectors and their tails. Both are views, good until the next `add`."""
        return self._matrix[: self.rank, : self.size], self._matrix[: self.rank, self.size :]

    def solved(self) -> tuple[NDArray[np.int32], Bytes]:
        """The source positions that are already determined, in order, and the tail of each."""
        vectors, tails = self.basis()
        alone = np.flatnonzero(np.count_nonzero(vectors, axis=1) == 1)
        alone = alone[np.argsort(self._pivots[alone])]
        return self._pivots[alone], tails[alone]
