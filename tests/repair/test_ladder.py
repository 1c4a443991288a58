import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.noisy_hop import NoisyHop, Source

from flyprac_net.counters import Drop, Rung
from flyprac_net.gf import product
from flyprac_net.repair import ladder
from flyprac_net.settings import Scheme
from flyprac_net.wire.data import DataHeader, Recipe, frame_data, pack_mix
from flyprac_net.wire.header import HEADER_SIZE
from flyprac_net.wire.layout import Layout

LAYOUT = Layout(200, 2, 4)
SYMBOL, ICRCS, OCRC = HEADER_SIZE, HEADER_SIZE + 200, HEADER_SIZE + 208


def opened(size=8, layout=LAYOUT, scheme=Scheme.AUTO, **options):
    hop, source = NoisyHop(), Source(layout, size, index=1, scheme=scheme)
    return hop, source, hop.open(source, **options)


def wreck(datagram, start, length=30):
    datagram[start : start + length] ^= np.random.default_rng(start).integers(1, 256, length, np.uint8)


def repairs(hop):
    return {rung: count for rung, count in hop.counters.repairs.items() if count}


def test_a_clean_generation_is_decoded_where_it_lies():
    hop, source, generation = opened()
    for row in range(8):
        assert generation.need == 8 - row
        hop.deliver(generation, source.datagrams([row]))
    assert generation.block == source.block
    assert np.shares_memory(np.asarray(generation.block), generation.held.symbols)


@pytest.mark.parametrize("layout", [LAYOUT, Layout(200, 2, 2), Layout(200)])
def test_one_wrong_bit_anywhere_is_mended_on_arrival(layout):
    hop, source, generation = opened(layout=layout)
    datagrams = source.datagrams(range(3))
    datagrams[[0, 1, 2], [SYMBOL, SYMBOL + 199, -1]] ^= 0x10
    hop.deliver(generation, datagrams)
    assert (generation.take_valid().symbols == source.symbols[:3]).all()
    assert len(generation.take_valid().rows) == 0
    assert repairs(hop) == {Rung.SEGMENT: 3}


def test_one_check_solves_one_wrecked_segment_at_each_position():
    hop, source, generation = opened()
    datagrams = source.datagrams(range(9))
    wreck(datagrams[2], SYMBOL)
    wreck(datagrams[5], SYMBOL + 120)
    hop.deliver(generation, datagrams[:8])
    assert (generation.block, generation.need) == (None, 1)
    hop.deliver(generation, datagrams[8:])
    assert generation.block == source.block
    assert repairs(hop) == {Rung.SOLVE: 2}
    assert (hop.meter.repaired, hop.meter.checks) == (2, 1)


def test_one_check_guides_the_search_through_many_dirty_segments():
    hop, source, generation = opened()
    datagrams = source.datagrams(range(9))
    for row in range(9):
        datagrams[row, SYMBOL + row + np.array([0, 20, 40, 60])] ^= 1 << row % 8
    hop.deliver(generation, datagrams)
    assert generation.block == source.block
    assert repairs(hop) == {Rung.SEARCH: 9}


@pytest.mark.parametrize(
    ("start", "length", "checks"), [(ICRCS - 10, 12, 2), (ICRCS - 3, 15, 1), (OCRC, 4, 0)], ids=str
)
def test_the_hash_decides_when_a_burst_hits_the_crcs(start, length, checks):
    hop, source, generation = opened()
    datagrams = source.datagrams(range(8 + checks))
    wreck(datagrams[3], start, length)
    hop.deliver(generation, datagrams)
    assert generation.block == source.block
    assert hop.counters.packets_repaired == 1


def test_a_false_mend_is_taken_back():
    hop, source, generation = opened()
    datagrams = source.datagrams(range(9))
    # The ICRC's polynomial is an error that it cannot see; with one more bit, it mends that bit alone.
    unseen = int(f"{1 << 32 | LAYOUT.icrc.polynomial:033b}"[::-1], 2)
    datagrams[1, SYMBOL + 10 : SYMBOL + 15] ^= np.frombuffer(unseen.to_bytes(5, "little"), np.uint8)
    datagrams[1, SYMBOL + 50] ^= 1
    wreck(datagrams[4], SYMBOL + 60)
    hop.deliver(generation, datagrams[:8])
    assert generation.take_valid().rows.tolist() == [0, 2, 3, 5, 6, 7]
    assert hop.carry(source, generation, first_row=8, held=8)[1] <= 2
    assert generation.block == source.block
    assert hop.counters.generations_rejected == 0


@pytest.mark.parametrize("repairing", [True, False])
@pytest.mark.parametrize("also_damaged", [0, 3])
def test_a_false_accept_is_caught_by_the_hash_and_the_generation_is_fetched_again(repairing, also_damaged):
    hop, source, generation = opened(repairing=repairing)
    wrong = source.symbols.copy()
    wrong[4, 77] ^= 0x55
    datagrams = frame_data(DataHeader(source.shape), 0, 0, np.arange(8), wrong)  # Every CRC agrees.
    for row in range(also_damaged):
        wreck(datagrams[row], SYMBOL + 60)
    hop.deliver(generation, datagrams)
    for row in range(8, 8 + also_damaged):
        hop.deliver(generation, source.datagrams([row]))
    assert generation.block is None
    assert (hop.counters.generations_rejected, generation.need) == (1, 8)
    assert hop.carry(source, generation, first_row=20)[0] == source.block


def test_a_spent_budget_asks_for_more_packets_and_is_not_spent_again_until_one_comes(monkeypatch):
    monkeypatch.setattr(ladder, "BUSY_SEARCH_BUDGET", 1)
    hop, source = NoisyHop(ber=3e-3, seed=2), Source(LAYOUT, 24)
    generation = hop.open(source)
    arrived = hop.deliver(generation, source.datagrams(range(27)), busy=True)
    generation.repair(busy=True)
    assert (generation.block, hop.counters.search_budgets_spent) == (None, 1)
    assert generation.need >= 1
    block, extra = hop.carry(source, generation, first_row=27, held=arrived, busy=True)
    assert block == source.block
    assert extra > 2 * NoisyHop(ber=3e-3, seed=2).carry(source)[1]


@pytest.mark.parametrize("repairing", [True, False])
def test_a_flood_of_useless_packets_is_capped_and_does_not_block_good_ones(repairing):
    hop, source, generation = opened(repairing=repairing)
    junk = source.datagrams(range(100, 300))
    junk[:, SYMBOL:] = np.random.default_rng(0).integers(0, 256, junk[:, SYMBOL:].shape)
    hop.deliver(generation, junk)
    header = DataHeader(source.shape, recipe=Recipe.VECTOR)
    vectors = np.tile(np.arange(1, 9, dtype=np.uint8), (200, 1))
    hop.deliver(
        generation, frame_data(header, 0, 0, np.arange(200), product(vectors, source.symbols), vectors)
    )
    assert generation.held.count <= generation.limit
    assert hop.counters.drops[Drop.OVER_LIMIT] > 100
    hop.deliver(generation, source.datagrams(range(8)))
    assert generation.block == source.block


@pytest.mark.parametrize(("scheme", "repairing"), [(Scheme.RLNC, True), (Scheme.AUTO, False)])
def test_without_repair_damaged_packets_are_discarded(scheme, repairing):
    hop, source, generation = opened(scheme=scheme, repairing=repairing)
    datagrams = source.datagrams(range(10))
    datagrams[:2, SYMBOL] ^= 1
    hop.deliver(generation, datagrams)
    assert generation.block == source.block
    assert (hop.counters.drops[Drop.DAMAGED], hop.meter.discarded, repairs(hop)) == (2, 2, {})


@pytest.mark.parametrize(
    ("ber", "burst_bits", "layout"),
    [(2e-3, None, Layout(400, 2, 4)), (2e-3, None, Layout(400, 6, 2)), (4e-3, 32, Layout(400, 1, 4))],
)
def test_a_few_checks_repair_a_generation_that_is_mostly_damaged(ber, burst_bits, layout):
    hop, source = NoisyHop(ber, burst_bits, loss=0.2, seed=1), Source(layout, 32)
    block, extra = hop.carry(source)
    assert block == source.block
    assert extra <= 3
    assert hop.counters.packets_repaired == hop.counters.packets_damaged > 12


def packet(source, recipe, row, rng):
    shape, rows = source.shape, np.array([row])
    if recipe is Recipe.ROW:
        return source.datagrams(rows)
    if recipe is Recipe.VECTOR:
        extension = vector = rng.integers(0, 3, (1, shape.size), np.uint8)
    else:
        extension = np.frombuffer(pack_mix([row, row + 2], 0)[1], np.uint8)[None]
        vector = shape.code().vectors(rows) ^ shape.code().vectors(rows + 2)
    return frame_data(
        DataHeader(shape, recipe=recipe), 0, 0, rows, product(vector, source.symbols), extension
    )


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    size=st.integers(1, 10),
    symbol_size=st.sampled_from([2, 13, 14, 40]),
    segments=st.integers(0, 13),
    icrc_bytes=st.sampled_from([1, 2, 4]),
    noise=st.sampled_from([(0, None), (3e-3, None), (2e-2, None), (2e-2, 30)]),
    packets=st.lists(st.tuples(st.sampled_from(Recipe), st.integers(0, 14)), max_size=25),
    seed=st.integers(0, 1000),
)
def test_any_packets_in_any_order_give_only_right_symbols_and_then_the_block(
    size, symbol_size, segments, icrc_bytes, noise, packets, seed
):
    segments = min(segments, symbol_size)
    layout = Layout(symbol_size, segments, icrc_bytes if segments else 0)
    hop, source = NoisyHop(*noise, seed=seed), Source(layout, max(size, 14 // symbol_size))
    generation = hop.open(source)
    for recipe, row in packets:
        hop.deliver(generation, packet(source, recipe, row, hop.rng), busy=row % 2)
        valid = generation.take_valid()
        assert (valid.symbols == product(valid.vectors, source.symbols)).all()
        assert generation.block is not None or generation.need >= 1
    assert NoisyHop().carry(source, generation, first_row=100)[0] == source.block
    assert hop.counters.packets_repaired <= hop.counters.packets_damaged
