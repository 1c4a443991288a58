"""Checks: every linear dependency among the packets held, damaged ones included."""

import numpy as np

from flyprac_net.coding.echelon import Echelon
from flyprac_net.gf import Bytes, mul_add, product
from flyprac_net.repair.held import Held, Slots


class Checks:
    """weights . (symbols as sent) = 0, so residual = weights . (symbols as held) = weights . errors.

    Check k is the dependency of the k-th packet that did not raise the rank on those before it.
    Make a new one after `Held.keep`.
    """

    def __init__(self, held: Held) -> None:
        self._held = held
        self._start(0)

    def _start(self, capacity: int) -> None:
        self._seen = 0
        self._echelon = Echelon(self._held.shape.size if capacity else 0, capacity)
        self._weights = np.empty((0, capacity), np.uint8)
        self._residual = self._held.symbols[:0].copy()

    def _update(self) -> None:
        held = self._held
        if self._seen == held.count:
            return
        if held.count > self._weights.shape[1]:
            self._start(held.capacity)
        tails = np.eye(held.count - self._seen, self._weights.shape[1], self._seen, np.uint8)
        found = self._echelon.add(held.vectors()[self._seen :], tails)[1]
        self._seen = held.count
        if len(found):
            self._weights = np.concatenate([self._weights, found])

    def __len__(self) -> int:
        self._update()
        return len(self._weights)

    @property
    def rank(self) -> int:
        self._update()
        return self._echelon.rank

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
        return product(self._echelon.solved()[1][:, : self._seen], symbols)
