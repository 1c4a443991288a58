"""One attempt at rungs 3 and 4, on a copy of a generation's damaged packets."""

import numpy as np

from flyprac_net.gf import Bytes, mul_add
from flyprac_net.repair.checks import Checks
from flyprac_net.repair.erasures import solve_erasures
from flyprac_net.repair.held import Held, Mask, Slots
from flyprac_net.repair.segments import Segments, Syndromes

# The OCRC crosses the same noise. Allowing two wrong bits in it lets one wrong repair in 8 million pass.
_OCRC_FLIPS = 2
# A false repair is taken back and redone; after this many rounds, another check is the better way.
_MAX_ROUNDS = 8


def confirmed(held: Held, slots: Slots, symbols: Bytes, syndromes: Syndromes) -> tuple[Mask, Mask]:
    """Which of these packets their OCRC confirms, and which have no dirty segment."""
    clean = ~syndromes.any(axis=1)
    return np.bitwise_count(held.ocrc_errors(slots, symbols)) <= clean * np.uint8(_OCRC_FLIPS), clean


class Attempt:
    def __init__(
        self, held: Held, checks: Checks, segments: Segments, received: Bytes, syndromes: Syndromes
    ) -> None:
        """`received` and `syndromes` are by slot: the symbols as they came, and the syndromes as they stand."""
        self._held, self._segments, self._received = held, segments, received
        self.slots = held.damaged()
        self.symbols = held.symbols[self.slots]
        self.syndromes = syndromes[self.slots]
        self.residual = checks.residual.copy()
        self._weights = checks.weights.take(self.slots, axis=1)
        self.valid = np.zeros(len(self.slots), np.bool_)
        self.searched = np.zeros(len(self.slots), np.bool_)
        """The packets whose latest repair was by search."""
        self._doubted = np.zeros(len(self.slots), np.bool_)
        self.budget_spent = False

    @property
    def most_dirty(self) -> int:
        """The dirty segments at the worst position."""
        return int(np.count_nonzero(self.syndromes, axis=0).max())

    def run(self, budget: int) -> None:
        for _ in range(_MAX_ROUNDS):
            self._solve()
            if not self._segments.confirmed or not self._confirm():
                return

    def _broken_positions(self) -> Mask:
        return np.logical_or.reduceat(self.residual.any(axis=0), self._segments.bounds[:-1])

    def _solve(self) -> None:
        counts = np.count_nonzero(self.syndromes, axis=0)
        for position in ((counts > 0) & (counts <= len(self.residual))).nonzero()[0].tolist():
            span, dirty = self._segments.spans[position], self.syndromes[:, position].nonzero()[0]
            weights = self._weights.take(dirty, axis=1)
            errors = solve_erasures(weights, self.residual[:, span])
            if errors is None:
                continue
            # A false repair of another packet would spread to these, so each must fit its own CRC.
            crc = self._segments.crc
            left = crc.rows(errors) ^ crc.of(bytes(errors.shape[1])) ^ self.syndromes[dirty, position]
            fits = np.bitwise_count(left) <= crc.size // 2
            errors[~fits] = 0
            self.symbols[dirty, span] ^= errors
            mul_add(self.residual[:, span], weights, errors)
            self.syndromes[dirty[fits], position] = 0
            self.searched[dirty[fits]] = False

    def _confirm(self) -> bool:
        """Let the OCRCs judge. Says whether that changed which segments are dirty."""
        self.valid, clean = confirmed(self._held, self.slots, self.symbols, self.syndromes)
        only_icrc_hit = self.valid & ~clean
        self.syndromes[only_icrc_hit] = 0
        if not self.residual.any():
            return False
        refuted = (clean & ~self.valid & ~self._doubted).nonzero()[0]
        if len(refuted):
            self._take_back(refuted)
        return bool(len(refuted) or only_icrc_hit.any())

    def _take_back(self, packets: Slots) -> None:
        slots = self.slots[packets]
        received = self._received[slots]
        mul_add(self.residual, self._weights.take(packets, axis=1), self.symbols[packets] ^ received)
        self.symbols[packets] = received
        self.syndromes[packets] = self._segments.syndromes(self._held, slots, received)
        self._doubted[packets] = True

    def completion(self) -> Bytes | None:
        """The symbols with every remaining error solved for, unconfirmed, if the checks suffice.

        Bursts hit ICRCs and OCRCs too. Then no CRC can vouch for a packet, but the block's hash still can.
        """
        symbols = self.symbols.copy()
        dirty = self.syndromes != 0
        # A packet that fails only its OCRC may hide damage at any position.
        suspect = ~self.valid & (self._doubted | ~dirty.any(axis=1)) & self._segments.confirmed
        for position in self._broken_positions().nonzero()[0].tolist():
            span, certain = self._segments.spans[position], dirty[:, position]
            for erased in (~self.valid, certain | suspect, certain):
                errors = solve_erasures(self._weights[:, erased], self.residual[:, span])
                if errors is not None:
                    symbols[erased, span] ^= errors
                    break
            else:
                return None
        return symbols
