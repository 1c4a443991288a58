"""The generation of `--scheme auto`: it keeps damaged packets, and climbs the repair ladder."""

import numpy as np

from flyprac_net.counters import Drop, Rung
from flyprac_net.repair.attempt import Attempt, confirmed
from flyprac_net.repair.base import HeldGeneration
from flyprac_net.repair.generation import ValidPackets
from flyprac_net.repair.held import Mask
from flyprac_net.repair.segments import segments_of

# Search steps, of a few nanoseconds each, for each packet of the generation in one attempt.
SEARCH_BUDGET = 100_000
BUSY_SEARCH_BUDGET = 15_000


class LadderGeneration(HeldGeneration):
    keeps_damaged = True

    def _forget(self) -> None:
        super()._forget()
        self._segments = segments_of(self.shape.layout)
        self._mended = 0
        """Rung 2 has seen the slots before this one."""
        self._unrepaired = 0
        # Both are by slot, for packets that came damaged, and are not allocated until one does.
        self._received = np.empty((0, self.shape.layout.symbol_size), np.uint8)
        self._syndromes = np.empty((0, len(self._segments)), np.uint32)
        self._failed_with = 0
        """The checks at the last attempt."""
        self._shortfall = 0
        """The checks that rung 4 alone would have needed beyond those."""

    @property
    def need(self) -> int:
        if self.block is not None:
            return 0
        self._mend_arrivals()
        rank = self.rank
        missing, expected = self.shape.size - rank, self.meter.checks
        if not self._unrepaired:
            return max(1, missing + int(expected * missing / self.shape.size))
        wanted = min(max(1, round(expected)), self._unrepaired + missing)
        if missing:
            return missing + wanted
        checks = self.held.count - rank
        return max(1, min(max(wanted - checks, 1 + checks // 3), self._shortfall or self._unrepaired))

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._received.nbytes

    def take_valid(self) -> ValidPackets:
        self._mend_arrivals()
        return super().take_valid()

    def repair(self, busy: bool) -> None:
        if not self.changed or self.block is not None:
            return
        self.changed = False
        self._mend_arrivals()
        if self.held.count < self.shape.size:
            return
        if not self._unrepaired or self.held.is_source():
            if self.decode_valid():
                self.count_discarded(Drop.DAMAGED, self._unrepaired)
                self.meter.note_checks(0)
        elif self.checks.rank == self.shape.size:
            self._attempt(busy)

    def _mend_arrivals(self) -> None:
        held, start = self.held, self._mended
        if start == held.count:
            return
        self._mended = held.count
        slots = (~held.valid[start : held.count]).nonzero()[0]
        if not len(slots):
            return
        slots += start
        if len(self._received) < held.capacity:
            self._make_space()
        symbols = self._received[slots] = held.symbols[slots]
        syndromes = self._syndromes[slots] = self._segments.mend(held, slots, symbols)
        self.checks.rewrite(slots, symbols)
        valid = held.valid[slots] = confirmed(held, slots, symbols, syndromes)[0]
        repaired = int(np.count_nonzero(valid))
        self.count_repaired(Rung.SEGMENT, repaired)
        self._unrepaired += len(slots) - repaired

    def _make_space(self) -> None:
        received, syndromes = self._received, self._syndromes
        self._received = np.empty_like(self.held.symbols)
        self._syndromes = np.empty((self.held.capacity, len(self._segments)), np.uint32)
        self._received[: len(received)], self._syndromes[: len(syndromes)] = received, syndromes

    def _attempt(self, busy: bool) -> None:
        held, checks = self.held, self.checks
        if not len(checks):
            # What is left may be damage to CRCs alone.
            if self._syndromes[held.damaged()].any() or not self.accept(
                checks.decode(held.symbols[: held.count])
            ):
                return
            self.count_repaired(Rung.SEGMENT, self._unrepaired)
            self.meter.note_checks(0)
            return
        attempt = Attempt(held, checks, self._segments, self._received, self._syndromes)
        attempt.run(self.shape.size * (BUSY_SEARCH_BUDGET if busy else SEARCH_BUDGET))
        self.counters.search_budgets_spent += attempt.budget_spent
        if self._complete(attempt):
            self._count(attempt, np.ones_like(attempt.valid))
            self._note_checks()
            return
        self._failed_with, self._shortfall = len(checks), max(1, attempt.most_dirty - len(checks))
        # Repairs that no OCRC can confirm are not kept, so that a false one is gone at the next attempt.
        if self._segments.confirmed:
            checks.rewrite(attempt.slots, attempt.symbols)
            self._syndromes[attempt.slots] = attempt.syndromes
            held.valid[attempt.slots] = attempt.valid
            self._count(attempt, attempt.valid)
        # If the valid packets are enough, one of them is false: this finds out, and starts afresh.
        if self.decode_valid():
            self.count_discarded(Drop.DAMAGED, self._unrepaired)
            self._note_checks()

    def _complete(self, attempt: Attempt) -> bool:
        if (repaired := attempt.completion()) is None:
            return False
        symbols = self.held.symbols
        before = symbols[attempt.slots]
        symbols[attempt.slots] = repaired
        if self.accept(self.checks.decode(symbols[: self.held.count])):
            self.held.valid[attempt.slots] = attempt.valid
            return True
        symbols[attempt.slots] = before
        return False

    def _count(self, attempt: Attempt, repaired: Mask) -> None:
        count, searched = int(np.count_nonzero(repaired)), int(np.count_nonzero(repaired & attempt.searched))
        self.count_repaired(Rung.SEARCH, searched)
        self.count_repaired(Rung.SOLVE, count - searched)
        self._unrepaired -= count

    def _note_checks(self) -> None:
        """Packets come in batches, so fewer checks than were held may have been enough."""
        checks = self.held.count - self.shape.size
        self.meter.note_checks(min(checks, max(self._failed_with + 1, self.meter.checks - 0.5)))
