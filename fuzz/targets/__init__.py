"""Each module has a `run(data)` that raises if the code under test misbehaves on those bytes."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from flyprac_net.gf import Bytes
from flyprac_net.keys import Key

T = TypeVar("T")
KEY = Key(bytes(range(32)))


class Choices:
    """Reads decisions from the fuzzer's bytes. When they run out, every answer is the first or lowest."""

    def __init__(self, data: bytes) -> None:
        self._rest = data

    def __bool__(self) -> bool:
        return bool(self._rest)

    def take(self, count: int) -> bytes:
        taken, self._rest = self._rest[:count], self._rest[count:]
        return taken.ljust(count, b"\0")

    def rest(self) -> bytes:
        return self.take(len(self._rest))

    def below(self, limit: int) -> int:
        return int.from_bytes(self.take(((limit - 1).bit_length() + 7) // 8)) % limit

    def flag(self) -> bool:
        return bool(self.below(2))

    def pick(self, options: Sequence[T]) -> T:
        return options[self.below(len(options))]

    def size(self, bits: int) -> int:
        """Below 2^bits, with each order of magnitude about as likely."""
        return self.below(1 << self.below(bits + 1))

    def matrix(self, rows: int, columns: int) -> Bytes:
        """Random, sparse or zero bytes, in a block of exactly their size, so that ASan sees any overrun."""
        rng = np.random.default_rng(self.below(256))
        density = self.pick([1, 0.3, 0.02, 0])
        return rng.integers(0, 256, (rows, columns), np.uint8) * (rng.random((rows, columns)) < density)

    def flip_bits(self, array: Bytes, most: int) -> None:
        for _ in range(self.below(most + 1) if array.size else 0):
            array[np.unravel_index(self.below(array.size), array.shape)] ^= 1 << self.below(8)
