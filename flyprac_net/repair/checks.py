"""Checks: every linear dependency among the packets held, damaged ones included."""

import numpy as np

from flyprac_net.coding.echelon import Echelon
from flyprac_net.gf import Bytes, mul_add, product
from flyprac_net.repair.held import Held, Slots

# Most generations on a clean link never need their checks, so those start without any work.
_NO_ROWS = np.empty(0, np.int64)
_NO_COLUMNS = Echelon(0)
_NOTHING = np.empty((0, 0), np.uint8)


class Checks:
    """weights . (symbols as sent) = 0, so residual = weights . (symbols as held) = weights . errors.

    Check k is the dependency of the k-th packet that did not raise the rank on those before it.
    Make a new one after `Held.keep`.

    The source symbols that came first need no elimination, which leaves only the columns that they lack.
    """

    def __init__(self, held: Held) -> None:
        self._held = held
        self._seen = 0
        self._known = self._lacking = _NO_ROWS
        self._echelon = _NO_COLUMNS
        self._weights = self._residual = _NOTHING

    def _start(self) -> None:
        held = self._held
        self._known = held.leading_source_rows()
        is_lacking = np.ones(held.shape.size, np.bool_)
        is_lacking[self._known] = False
        self._lacking = is_lacking.nonzero()[0]
        self._seen = len(self._known)
        self._echelon = Echelon(len(self._lacking), held.capacity)
        self._weights = np.empty((0, held.capacity), np.uint8)
        self._residual = held.symbols[:0].copy()

    def _update(self) -> None:
        held = self._held
        if self._seen == held.count:
            return
        if held.count > self._weights.shape[1]:
            self._start()
        vectors = held.vectors_from(self._seen)
        tails = np.eye(len(vectors), self._weights.shape[1], self._seen, np.uint8)
        if len(self._known):
            tails[:, : len(self._known)] = vectors[:, self._known]
            vectors = vectors[:, self._lacking]
        found = self._echelon.add(vectors, tails)[1]
        self._seen = held.count
        if len(found):
            self._weights = np.concatenate([self._weights, found])

    def __len__(self) -> int:
        self._update()
        return len(self._weights)

    @property
    def rank(self) -> int:
        self._update()
        return len(self._known) + self._echelon.rank

    @property
    def nbytes(self) -> int:
        size, capacity = self._echelon.size, self._weights.shape[1]
        return size * (size + capacity) + self._weights.nbytes + self._residual.nbytes

    @property
    def weights(self) -> Bytes:
        """One row for each check, one column for each packet."""
        self._update()
        return self._weights[:, : self._seen]

    @property
    def residual(self) -> Bytes:
        """One row for each check. It stays true as long as symbols are changed only by `rewrite`."""
        if len(missing := self.weights[len(self._residual) :]):
            rows = product(missing, self._held.symbols[: self._seen])
            self._residual = np.concatenate([self._residual, rows])
        return self._residual

    def rewrite(self, slots: Slots, symbols: Bytes) -> None:
        """Replace the symbols of some packets, and take the change out of the residual."""
        if len(self._residual):
            weights = self.weights[: len(self._residual)].take(slots, axis=1)
            mul_add(self._residual, weights, self._held.symbols[slots] ^ symbols)
        self._held.symbols[slots] = symbols

    def decode(self, symbols: Bytes) -> Bytes:
        """The source symbols, at full rank, given one right symbol for each packet held."""
        self._update()
        source = np.empty((self._held.shape.size, symbols.shape[1]), np.uint8)
        source[self._known] = symbols[: len(self._known)]
        source[self._lacking] = product(self._echelon.solved()[1][:, : self._seen], symbols)
        return source
