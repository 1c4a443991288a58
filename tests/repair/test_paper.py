"""The paper's schemes, fed by hand with real packets."""

import random
from functools import reduce
from itertools import combinations, islice
from operator import xor

import numpy as np
import pytest

from flyprac_net.channel.errors import BitErrors
from flyprac_net.counters import Counters, Drop, Rung
from flyprac_net.gf import product
from flyprac_net.repair import paper
from flyprac_net.repair.noise import NoiseMeter
from flyprac_net.repair.paper_search import TRIAL_LIMIT, Effort, first_match
from flyprac_net.repair.schemes import open_generation
from flyprac_net.settings import Scheme
from flyprac_net.wire.block import BLOCK_OVERHEAD, pack_block
from flyprac_net.wire.data import DataHeader, Recipe, Shape, frame_data, pack_mix, parse_data
from flyprac_net.wire.layout import OCRC, Layout

PAPER_SCHEMES = [Scheme.FLY_PRAC, Scheme.S_PRAC, Scheme.PRAC, Scheme.RLNC]


class Bench:
    """One generation's source and its receiving end."""

    def __init__(self, scheme, size=12, payload=60, segments=3, group_size=5, sparsity=0, icrc_bytes=1):
        segmented = scheme in (Scheme.FLY_PRAC, Scheme.S_PRAC)
        layout = Layout(payload, segments, icrc_bytes) if segmented else Layout(payload)
        self.shape = Shape(7, 0, scheme, size, layout, group_size if scheme is Scheme.FLY_PRAC else 0)
        self.sparsity = sparsity
        self.block = random.Random(size).randbytes(size * payload - BLOCK_OVERHEAD)
        self.source = pack_block(7, 0, self.block, size, payload)
        self.counters = Counters()
        self.generation = open_generation(self.shape, NoiseMeter(), self.counters)

    def send(self, *rows, flips=(), noise=None, repair=True):
        """The XOR of `rows`, with (column, mask) `flips` in its symbol and ICRCs."""
        vector = np.bitwise_xor.reduce(self.shape.code(self.sparsity).vectors(np.array(rows)))
        symbols, header, extensions = product(vector[None], self.source), DataHeader(self.shape), None
        if self.sparsity or len(rows) > 1:
            header = DataHeader(self.shape, recipe=Recipe.MIX)
            extensions = np.frombuffer(pack_mix(list(rows), self.sparsity)[1], np.uint8)[None]
        datagram = frame_data(header, 0, 0, np.array([min(rows)]), symbols, extensions)
        body = datagram[:, -self.shape.layout.room - OCRC.size :]
        for column, mask in flips:
            body[0, column] ^= mask
        if noise:
            noise.apply(body)
        self.generation.add(parse_data(datagram, np.zeros(1, np.int8), True))
        if repair:
            self.generation.repair(busy=False)

    def send_rows(self, rows, flips):
        for row in rows:
            self.send(row, flips=flips.get(row, ()))

    def until_decoded(self, noise, loss=0.0):
        losses = random.Random(1)
        for row in range(2000):
            assert self.generation.need >= 1
            if losses.random() >= loss:
                self.send(row, noise=noise)
            if self.generation.block is not None:
                assert bytes(self.generation.block) == self.block
                return row + 1
        raise AssertionError("never decoded")

    def valid_rows(self):
        valid = self.generation.take_valid()
        assert np.array_equal(valid.symbols, product(valid.vectors, self.source))
        return valid.rows.tolist()


@pytest.mark.parametrize("seed", range(20))
def test_search_agrees_with_trying_every_set_in_order(seed):
    rng = random.Random(seed)
    syndromes = [rng.randrange(1, 1 << rng.choice((8, 12))) for _ in range(rng.choice((8, 16, 40)))]
    target, effort = rng.randrange(1, 256), Effort()
    trials = (bits for weight in range(1, 41) for bits in combinations(range(len(syndromes)), weight))
    trials = list(islice(trials, TRIAL_LIMIT))
    passing = [bits for bits in trials if reduce(xor, (syndromes[bit] for bit in bits)) == target]
    assert first_match(syndromes, target, effort) == (passing[0] if passing else None)
    assert effort.trials == (trials.index(passing[0]) + 1 if passing else len(trials))


def test_fly_prac_waits_for_the_group_and_stops_at_all_but_one():
    bench = Bench(Scheme.FLY_PRAC)
    bench.send_rows(range(4), {0: [(3, 1), (45, 4)], 1: [(25, 128)], 3: [(59, 2)]})
    assert bench.valid_rows() == [2]
    bench.send(4)
    assert bench.valid_rows() == [0, 1, 4]
    assert bench.counters.packets_repaired == bench.counters.repairs[Rung.SEARCH] == 2
    assert bench.generation.need == 12 - 4


def test_fly_prac_leaves_a_lone_damaged_packet_alone():
    bench = Bench(Scheme.FLY_PRAC)
    bench.send_rows(range(5), {1: [(3, 1)]})
    assert (bench.valid_rows(), bench.counters.packets_repaired) == ([0, 2, 3, 4], 0)


def test_errors_that_cancel_cost_their_packets():
    bench = Bench(Scheme.FLY_PRAC)
    bench.send_rows(range(5), {0: [(3, 1)], 2: [(3, 1)]})
    assert bench.valid_rows() == [1, 3, 4]
    assert (bench.counters.drops[Drop.DAMAGED], bench.generation.need) == (2, 12 - 3)


def test_the_ocrc_refuses_a_repair_that_fools_the_icrc():
    bench = Bench(Scheme.FLY_PRAC, segments=1)
    # Bit 0 of byte 0 and bit 7 of byte 31 are one period of the CRC apart, and the earlier is tried first.
    bench.send_rows(range(5), {0: [(31, 128)], 1: [(0, 2)], 2: [(5, 2)]})
    assert bench.valid_rows() == [1, 2, 3, 4]


def test_a_last_group_that_is_cut_short_repairs_nothing():
    bench = Bench(Scheme.FLY_PRAC, size=9, group_size=8)
    bench.send_rows(range(12), {8: [(1, 1)], 9: [(2, 1)], 10: [(3, 1)], 11: [(4, 1)]})
    assert (bench.counters.packets_repaired, bench.generation.need) == (0, 2)
    bench.send_rows([12, 13], {})
    assert bench.generation.block == bench.block


def test_a_relays_group_of_mixes_is_a_check_like_any_other():
    bench = Bench(Scheme.FLY_PRAC)
    bench.send(0, 1, flips=[(7, 8)])
    bench.send(1, 2, flips=[(30, 1)])
    assert bench.valid_rows() == []
    bench.send(0, 2)
    assert (len(bench.valid_rows()), bench.counters.packets_repaired) == (2, 1)


def test_sparse_fly_prac_uses_a_dependency_that_chance_made():
    bench = Bench(Scheme.FLY_PRAC, size=4, group_size=50, sparsity=1)
    touched = bench.shape.code(1).vectors(np.arange(5)).argmax(axis=1)
    first, second = next((a, b) for a, b in combinations(range(5), 2) if touched[a] == touched[b])
    bench.send_rows([first, second], {first: [(1, 1)], second: [(50, 4)]})
    assert bench.valid_rows() == [first]


@pytest.mark.parametrize("scheme", [Scheme.S_PRAC, Scheme.PRAC])
def test_the_consistency_rule_starts_at_one_packet_past_the_generation(scheme):
    bench = Bench(scheme)
    bench.send_rows(range(12), {0: [(3, 1)], 5: [(25, 128)], 9: [(59, 2)]})
    assert (bench.counters.packets_repaired, bench.generation.need) == (0, 1)
    bench.send(12)
    assert (bench.generation.block, bench.counters.packets_repaired) == (bench.block, 2)


@pytest.mark.parametrize("scheme", PAPER_SCHEMES)
@pytest.mark.parametrize(("sparsity", "loss"), [(0, 0.0), (0, 0.2), (2, 0.1)])
def test_every_scheme_decodes_through_noise_and_loss(scheme, sparsity, loss):
    bench = Bench(scheme, size=24, payload=101, segments=7, sparsity=sparsity)
    bench.until_decoded(BitErrors(1e-3, seed=3), loss)
    assert len(bench.valid_rows()) >= 24
    assert (bench.counters.packets_repaired > 0) == (scheme is not Scheme.RLNC)


@pytest.mark.parametrize(
    ("size", "payload", "segments", "group_size"), [(1, 13, 13, 2), (2, 17, 1, 9), (5, 255, 255, 3)]
)
def test_odd_shapes_decode(size, payload, segments, group_size):
    bench = Bench(Scheme.FLY_PRAC, size, payload, segments, group_size)
    assert bench.until_decoded(BitErrors(0.2 / payload, seed=2)) >= size


@pytest.mark.parametrize("scheme", [Scheme.FLY_PRAC, Scheme.S_PRAC])
def test_hopeless_packets_stop_at_the_budget(scheme, monkeypatch):
    efforts = []
    monkeypatch.setattr(paper, "Effort", lambda budget: efforts.append(Effort(budget)) or efforts[-1])
    bench, noise = Bench(scheme, size=40, segments=4, icrc_bytes=4), BitErrors(0.1, seed=1)
    for row in range(50):
        bench.send(row, noise=noise, repair=False)
    bench.generation.repair(busy=True)
    assert bench.counters.search_budgets_spent == 1
    assert paper.BUSY_TRIAL_BUDGET / 2 < efforts[0].trials <= paper.BUSY_TRIAL_BUDGET + 4 * TRIAL_LIMIT
