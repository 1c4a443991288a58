"""Rung 2: a segment mends itself from its CRC's syndrome."""

from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from flyprac_net.gf import Bytes
from flyprac_net.repair.held import Held, Mask, Slots
from flyprac_net.wire.layout import OCRC, Layout

Syndromes = NDArray[np.uint32]

# The longest segments, by ICRC width, in which one bit and two are mended. Beyond them, heavier damage
# would pass for so few bits more than about once in 30 times.
_MENDABLE_BYTES = {1: (0, 0), 2: (256, 0), 4: (16383, 1500)}
# The OCRC crosses the same noise. Allowing two wrong bits in it lets one wrong repair in 8 million pass.
_OCRC_FLIPS = 2


def vouched_for(ocrc_errors: Syndromes, clean: Mask) -> Mask:
    """Which packets are valid, given which of them have no dirty segment."""
    return np.asarray(np.bitwise_count(ocrc_errors) <= clean * np.uint8(_OCRC_FLIPS))


def mendable_bits(layout: Layout) -> int:
    """The wrong bits that a segment mends by itself."""
    if not layout.segments:
        return 1  # Nothing confirms a repair by the OCRC, and two bits would be wrong too often.
    length = -(-layout.symbol_size // layout.segments)
    return sum(length <= longest for longest in _MENDABLE_BYTES[layout.icrc_bytes])


class Segments:
    """The segments of one layout. Without ICRCs a symbol is one segment, and the OCRC stands in."""

    def __init__(self, layout: Layout) -> None:
        self.confirmed = bool(layout.segments)
        """The OCRC is independent of the segments' CRC, so it can confirm a repair."""
        self.crc = layout.icrc if self.confirmed else OCRC
        self.bounds = layout.bounds() if self.confirmed else np.array([0, layout.symbol_size])
        self.spans = [slice(start, stop) for start, stop in pairwise(self.bounds.tolist())]
        self.mendable_bits = mendable_bits(layout)

    def __len__(self) -> int:
        return len(self.spans)

    @cached_property
    def bit_syndromes(self) -> list[NDArray[np.uint64]]:
        """For each position, what one wrong bit does to the segment's CRC (low half) and to the OCRC."""
        whole = OCRC.bit_syndromes(self.spans[-1].stop).astype(np.uint64) << np.uint64(32)
        longest = self.crc.bit_syndromes(int(np.diff(self.bounds).max()))
        stored = np.uint64(1) << np.arange(8 * self.crc.size, dtype=np.uint64)
        return [np.append(whole[span] | longest[span.start - span.stop :], stored) for span in self.spans]

    def mend(self, held: Held, slots: Slots, symbols: Bytes) -> tuple[Syndromes, Mask]:
        """Mend `symbols` in place. Returns the syndromes that are left, and which packets are now valid."""
        if not self.confirmed:
            return self._mend_by_ocrc(held.ocrc_errors(slots, symbols), symbols)
        stored = held.icrcs[slots]
        dirty = (self.crc.mend(symbols, stored, self.mendable_bits).ravel() < 0).nonzero()[0] // len(self)
        syndromes, clean = np.zeros((len(slots), len(self)), np.uint32), np.ones(len(slots), np.bool_)
        if len(dirty):
            clean[dirty] = False
            syndromes[~clean] = self.crc.syndromes(symbols[~clean], stored[~clean])
        return syndromes, vouched_for(held.ocrc_errors(slots, symbols), clean)

    @cached_property
    def _sorted_bits(self) -> tuple[Syndromes, Slots]:
        return np.unique(self.bit_syndromes[0].astype(np.uint32), return_index=True)

    def _mend_by_ocrc(self, syndromes: Syndromes, symbols: Bytes) -> tuple[Syndromes, Mask]:
        known, bits = self._sorted_bits
        places = known.searchsorted(syndromes) % len(known)
        valid = known[places] == syndromes
        columns, shifts = np.divmod(bits[places], 8)
        rows = (valid & (columns < symbols.shape[1])).nonzero()[0]
        symbols[rows, columns[rows]] ^= (1 << shifts[rows]).astype(np.uint8)
        syndromes[valid] = 0
        return syndromes[:, None], valid


segments_of = lru_cache(maxsize=16)(Segments)
