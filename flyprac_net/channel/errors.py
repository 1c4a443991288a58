"""Bit errors. Bits are numbered as a link sends them: row after row, each byte's highest bit first."""

import numpy as np
from numpy.typing import NDArray

from flyprac_net.channel.marks import Marks, Places, bursts, independent, replayed
from flyprac_net.channel.settings import Channel

# Up to here a Python loop beats the fixed cost of numpy's calls.
FEW_FLIPS = 24
_BIT_VALUES = np.array([0x80 >> bit for bit in range(8)], np.uint8)


def error_marks(channel: Channel, seed: int) -> Marks | None:
    """The bits that `channel` flips, or None if it flips none."""
    if channel.error_trace is not None:
        return Marks(replayed(channel.error_trace))
    if not channel.ber:
        return None
    if channel.burst_bits is None:
        return Marks(independent(channel.ber, seed))
    return Marks(bursts(channel.ber, channel.burst_bits, seed))


def flip_bits(array: NDArray[np.uint8], bits: Places) -> None:
    """Flip the numbered bits of a contiguous array."""
    if len(bits) <= FEW_FLIPS:
        flat = array.data.cast("B")
        for bit in bits.tolist():
            flat[bit >> 3] ^= 0x80 >> (bit & 7)
    else:
        np.bitwise_xor.at(array.reshape(-1), bits >> 3, _BIT_VALUES[bits & 7])


class BitErrors:
    """Random errors for plain arrays. Each call goes on where the last one ended, in mid-burst too."""

    def __init__(self, ber: float, burst_bits: float | None = None, seed: int = 0) -> None:
        self._marks = error_marks(Channel(ber=ber, burst_bits=burst_bits), seed)

    def apply(self, array: NDArray[np.uint8]) -> int:
        """Damage `array` in place, whatever its shape and strides, and return the number of flips."""
        if self._marks is None or not len(bits := self._marks.take(8 * array.size)):
            return 0
        if array.flags.c_contiguous:
            flip_bits(array, bits)
        else:
            np.bitwise_xor.at(array, np.unravel_index(bits >> 3, array.shape), _BIT_VALUES[bits & 7])
        return len(bits)
