"""The paper's estimation and correction: find the broken columns, then try the fewest flips first.

A trial is never applied to the data. CRCs and checks are linear, so a set of flips passes
exactly when the XOR of its bits' syndromes equals the syndrome of what arrived.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, pairwise

import numpy as np

from flyprac_net.gf import MUL, Bytes, Crc
from flyprac_net.wire.layout import Layout

# An 8-bit check passes one wrong trial in 255, so a search this long has all but surely ended by itself.
TRIAL_LIMIT = 4096
# Setting a search up takes about as long as this many trials.
_SET_UP_TRIALS = 100
_BITS = 1 << np.arange(8)


@dataclass(slots=True)
class Effort:
    """The work that searches have done, so that a caller can stop between them."""

    budget: float = math.inf
    trials: int = 0
    searches: int = 0

    @property
    def spent(self) -> bool:
        return self.trials + _SET_UP_TRIALS * self.searches >= self.budget


def broken_columns(residual: Bytes) -> list[int]:
    """The columns in which the packets of a check do not sum to zero."""
    columns: list[int] = residual.nonzero()[0].tolist()
    return columns


def first_match(syndromes: list[int], target: int, effort: Effort) -> tuple[int, ...] | None:
    """The first set of bits whose syndromes XOR to `target`: fewest bits first, then earliest.

    None if there is no such set among the first `TRIAL_LIMIT`.
    """
    effort.searches += 1
    count, left = len(syndromes), TRIAL_LIMIT
    for weight in range(1, count + 1):
        for others in combinations(range(count - 1), weight - 1):
            wanted = target
            for bit in others:
                wanted ^= syndromes[bit]
            start = others[-1] + 1 if others else 0
            # One look-up makes all the trials that differ only in their last bit.
            candidates = syndromes[start : start + left]
            if wanted in candidates:
                offset = candidates.index(wanted)
                effort.trials += offset + 1
                return (*others, start + offset)
            effort.trials += len(candidates)
            left -= len(candidates)
            if not left:
                return None
    return None


@lru_cache(maxsize=16)
def _column_syndromes(crc: Crc, length: int) -> list[list[int]]:
    syndromes: list[list[int]] = crc.bit_syndromes(length).tolist()
    return syndromes


class SegmentCorrector:
    """Correction by permutation for the packets of one check, each segment against its own ICRC."""

    def __init__(self, layout: Layout, residual: Bytes) -> None:
        self._crc = layout.icrc
        self._broken = broken_columns(residual)
        self._spans = list(pairwise(layout.bounds().tolist()))

    def correct(self, symbol: Bytes, icrcs: Bytes, effort: Effort) -> Bytes:
        """A copy of `symbol` with the first accepted trial in each invalid segment, for the OCRC to judge."""
        corrected = symbol.copy()
        mismatches = self._crc.syndromes(symbol[None], icrcs[None])[0]
        for segment in mismatches.nonzero()[0].tolist():
            start, stop = self._spans[segment]
            columns = self._broken[bisect_left(self._broken, start) : bisect_left(self._broken, stop)]
            del columns[TRIAL_LIMIT // 8 :]
            table = _column_syndromes(self._crc, stop - start)
            syndromes = [syndrome for column in columns for syndrome in table[column - start]]
            for bit in first_match(syndromes, int(mismatches[segment]), effort) or ():
                corrected[columns[bit >> 3]] ^= 1 << (bit & 7)
        return corrected


def correct_columns(symbols: Bytes, weights: Bytes, residual: Bytes, effort: Effort) -> Bytes:
    """PRAC's correction: in each broken column, flip bits of the damaged packets until the check holds.

    `symbols` are the check's damaged packets and `weights` theirs in it. Returns a corrected copy.
    """
    corrected = symbols.copy()
    syndromes: list[int] = MUL[weights[:, None], _BITS].ravel().tolist()
    # The answer depends on the residual's value alone, so no packet length costs over 255 searches.
    for value in np.unique(residual[residual != 0]).tolist():
        columns = np.flatnonzero(residual == value)
        for bit in first_match(syndromes, value, effort) or ():
            corrected[bit >> 3, columns] ^= 1 << (bit & 7)
    return corrected
