"""Receiving the paper's schemes. They differ in which checks they use, and when.

    rlnc       none: damaged packets are discarded
    fly-prac   each dependent group as it completes; if sparse or recoded, any dependency as it appears
    s-prac     g + 1 packets, once that many are held; the ICRCs judge the trials
    prac       the same, with no ICRCs: the check itself judges the trials

None mends a segment from its CRC alone, uses the residual's values as hints, or solves for erasures.
"""

from collections import Counter

import numpy as np

from flyprac_net.coding.echelon import Echelon
from flyprac_net.counters import Counters, Drop, Rung
from flyprac_net.gf import Bytes, product
from flyprac_net.repair.base import HeldGeneration
from flyprac_net.repair.held import Mask, Slots
from flyprac_net.repair.noise import NoiseMeter
from flyprac_net.repair.paper_search import Effort, SegmentCorrector, correct_columns
from flyprac_net.wire.data import DataRun, Recipe, Shape, unpack_mix

# Trials in one call of `repair`: about a tenth of a second, and an eighth of that when busy.
TRIAL_BUDGET = 2_000_000
BUSY_TRIAL_BUDGET = 250_000
# Choosing checks again costs an elimination, so that is bounded too.
MAX_ROUNDS = 16


class PaperGeneration(HeldGeneration):
    """What the schemes share. By itself it is `rlnc`."""

    def __init__(self, shape: Shape, meter: NoiseMeter, counters: Counters) -> None:
        super().__init__(shape, meter, counters)
        self._sparsity = 0

    @property
    def need(self) -> int:
        need = super().need
        if need and self._sparsity:
            # One sparse packet in g/w touches a given source symbol. Asking singly would take
            # that many round trips.
            return max(need, self.shape.size // (2 * self._sparsity))
        return need

    def add(self, run: DataRun) -> None:
        if run.header.recipe is Recipe.MIX and len(run):
            self._sparsity = unpack_mix(0, run.extensions[-1].tobytes())[1]
        super().add(run)

    def repair(self, busy: bool) -> None:
        if not self.changed or self.block is not None:
            return
        self.changed = False
        effort, rounds = Effort(BUSY_TRIAL_BUDGET if busy else TRIAL_BUDGET), 0
        while not self.decode_valid():
            if effort.spent or rounds == MAX_ROUNDS:
                self.counters.search_budgets_spent += 1
                self.changed = True
                return
            rounds += 1
            if not len(self.held.damaged()) or not (self._recover(effort) or effort.spent):
                return
        self.count_discarded(Drop.DAMAGED, len(self.held.damaged()))

    def _recover(self, effort: Effort) -> bool:
        """One round of estimation and correction. True if it repaired or dropped a packet."""
        return False

    def _correct(self, slots: Slots, weights: Bytes, residual: Bytes, effort: Effort) -> int:
        """Repair a check's damaged packets, and return how many. The last is implied by the others."""
        held, layout, repaired = self.held, self.shape.layout, 0
        if len(slots) < 2:
            return 0
        if layout.segments:
            corrector = SegmentCorrector(layout, residual)
            attempts = (corrector.correct(held.symbols[slot], held.icrcs[slot], effort) for slot in slots)
        else:
            attempts = (symbol for symbol in correct_columns(held.symbols[slots], weights, residual, effort))
        for at, symbol in enumerate(attempts):
            slot = slots[at : at + 1]
            if not held.ocrc_errors(slot, symbol[None])[0]:
                self.checks.rewrite(slot, symbol[None])
                held.valid[slot] = True
                repaired += 1
            if repaired == len(slots) - 1 or effort.spent:
                break
        self.count_repaired(Rung.SEARCH, repaired)
        return repaired


class FlyPracGeneration(PaperGeneration):
    """A damaged packet gets one attempt, with the first check that it is in, and is dropped if that fails."""

    keeps_damaged = True

    def __init__(self, shape: Shape, meter: NoiseMeter, counters: Counters) -> None:
        super().__init__(shape, meter, counters)
        self._awaited = range(0)
        """The rows still to come of the dependent group that is arriving."""

    @property
    def rank(self) -> int:
        if not self.held.extensions and (rank := self._rank_by_groups(self._rows)) < self.shape.size:
            return rank
        return self.checks.rank

    @property
    def need(self) -> int:
        need, held = super().need, self.held
        if need and not held.extensions and self._waiting().any():
            # Those are of no use before their group ends, unless valid packets finish the job first.
            valid = set(held.rows[: held.count][held.valid[: held.count]].tolist())
            return max(need, min(len(self._awaited), self.shape.size - self._rank_by_groups(valid)))
        return need

    def _rank_by_groups(self, rows: set[int]) -> int:
        group_size = self.shape.group_size
        return len(rows) - list(Counter(row // group_size for row in rows).values()).count(group_size)

    def add(self, run: DataRun) -> None:
        if len(run):
            following = int(run.rows[-1]) + 1 if run.header.recipe is Recipe.ROW else 0
            self._awaited = range(following, following + -following % self.shape.group_size)
        super().add(run)

    def _waiting(self) -> Mask:
        """The damaged packets of the group that is arriving."""
        held, group_size = self.held, self.shape.group_size
        if not self._awaited:
            return np.zeros(held.count, np.bool_)
        in_group = held.rows[: held.count] // group_size == self._awaited.start // group_size
        return np.asarray(in_group > held.valid[: held.count])

    def _recover(self, effort: Effort) -> bool:
        held = self.held
        waiting = self._waiting()
        due = ~(held.valid[: held.count] | waiting)
        if not due.any():
            return False
        tried = self._use_groups(due, effort)
        if not tried.any() and (held.extensions or self.rank == self.shape.size):
            tried = self._use_other_checks(waiting, effort)
        if (failed := tried > held.valid[: held.count]).any():
            self.drop(failed, Drop.DAMAGED)
        return bool(tried.any())

    def _use_groups(self, due: Mask, effort: Effort) -> Mask:
        """Use each whole group of rows that has a packet due. Returns the packets that had their attempt."""
        held, group_size = self.held, self.shape.group_size
        tried = np.zeros_like(due)
        if len(held.extensions) == held.count:
            return tried
        slot_of = {
            row: at for at, row in enumerate(held.rows[: held.count].tolist()) if at not in held.extensions
        }
        for group in sorted({row // group_size for row in held.rows[: held.count][due].tolist()}):
            rows = range(group * group_size, (group + 1) * group_size)
            if all(row in slot_of for row in rows) and not effort.spent:
                members = np.array([slot_of[row] for row in rows])
                damaged = members[~held.valid[members]]
                residual = np.bitwise_xor.reduce(held.symbols[members])
                self._correct(damaged, np.ones(len(damaged), np.uint8), residual, effort)
                tried[damaged] = True
        return tried

    def _use_other_checks(self, waiting: Mask, effort: Effort) -> Mask:
        """The paper's Algorithm 1, with exact weights. It also serves a relay's groups, and broken ones."""
        held = self.held
        tried, slots = np.zeros_like(waiting), held.damaged()
        weights = self.checks.weights
        for check in weights[weights[:, slots].any(axis=1)]:
            damaged = slots[(check[slots] != 0) > held.valid[slots]]
            if not (tried[damaged].any() or waiting[damaged].any() or effort.spent):
                residual = product(check[None], held.symbols[: held.count])[0]
                self._correct(damaged, check[damaged], residual, effort)
                tried[damaged] = True
        return tried


class PracGeneration(PaperGeneration):
    """The algebraic consistency rule: `s-prac` if the packets have ICRCs, `prac` if not.

    The g + 1 packets are the valid ones and the newest damaged ones. A packet that fails is kept,
    and the rule is applied again after every success, when it finds fewer broken columns.
    """

    keeps_damaged = True

    def _forget(self) -> None:
        super()._forget()
        self._fruitless: set[bytes] = set()
        """The damaged slots of each check that has been tried in vain."""

    def _recover(self, effort: Effort) -> bool:
        held, size = self.held, self.shape.size
        if held.count <= size or self.checks.rank < size:
            return False
        slots = held.damaged()
        # Elimination leaves each check with as few damaged packets as the valid ones allow.
        narrowest = Echelon(len(slots), self.shape.layout.symbol_size)
        narrowest.add(self.checks.weights[:, slots], self.checks.residual)
        weights, residuals = narrowest.basis()
        used, repaired = np.zeros(len(slots), np.bool_), 0
        for check in np.argsort((weights != 0).argmax(axis=1))[::-1]:
            members = weights[check].nonzero()[0]
            if len(members) < 2 or used[members].any() or effort.spent:
                continue
            # A dense check holds the packets of any other, so this lets only sparse codes go on.
            used[members] = True
            if (name := slots[members].tobytes()) not in self._fruitless:
                repaired += self._correct(slots[members], weights[check, members], residuals[check], effort)
                self._fruitless.add(name)
        return repaired > 0
