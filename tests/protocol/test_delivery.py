"""Blocks arrive whole and in order, whatever the sizes, the scheme and the link."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.transfer import Transfer

from flyprac_net.channel.settings import Channel
from flyprac_net.counters import Drop, Outcome
from flyprac_net.keys import Key
from flyprac_net.settings import Coding, RelayMode, Scheme
from flyprac_net.wire.block import BLOCK_OVERHEAD

NOISY = Channel(ber=1e-4, rate=5e6, delay=0.01)
KEY = Key(bytes(range(32)))


@pytest.mark.parametrize("scheme", [Scheme.AUTO, Scheme.FLY_PRAC, Scheme.RLNC])
@pytest.mark.parametrize(
    "size", [1, *(symbols * 200 - BLOCK_OVERHEAD + by for symbols in (1, 8) for by in (-1, 0, 1))]
)
def test_sizes_either_side_of_a_packet_and_a_generation_arrive(scheme, size):
    transfer = Transfer(size, NOISY, NOISY, coding=Coding(scheme, generation_size=8, payload=200)).finish()
    assert transfer.sender.counters.source_packets == sum(
        -(-(len(block) + BLOCK_OVERHEAD) // 200) for block in transfer.blocks
    )


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    size=st.integers(1, 30_000),
    scheme=st.sampled_from(Scheme),
    payload=st.integers(40, 600),
    segments=st.integers(1, 40),
    group_size=st.integers(2, 30),
    hops=st.integers(1, 3),
    mode=st.sampled_from(RelayMode),
    channel=st.builds(
        Channel,
        ber=st.sampled_from([0, 1e-5, 1e-4]),
        loss=st.sampled_from([0, 0.02, 0.2]),
        duplicate=st.sampled_from([0, 0.2]),
        reorder=st.sampled_from([0, 0.2]),
        delay=st.sampled_from([0, 0.02, 0.3]),
        rate=st.sampled_from([2e5, 5e6]),
    ),
    key=st.sampled_from([None, KEY]),
    told=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_any_settings_deliver_the_same_bytes(
    size, scheme, payload, segments, group_size, hops, channel, **rest
):
    coding = Coding(scheme, 20, payload, group_size, segments)
    transfer = Transfer(size, *[channel] * hops, coding=coding, **rest).finish()
    assert len(transfer.replies) == len(transfer.blocks)


def test_the_papers_scheme_repairs_on_both_hops_where_rlnc_sends_twice_as_much():
    def packets_per_source_packet(coding):
        transfer = Transfer(450_000, NOISY, NOISY, coding=coding).finish()
        source = transfer.sender.counters.source_packets
        return transfer, [node.counters.data_packets_sent / source for node in transfer.nodes[:2]]

    transfer, repairing = packets_per_source_packet(Coding(Scheme.FLY_PRAC, 50, 900, 10, 10))
    _, discarding = packets_per_source_packet(Coding(Scheme.RLNC, 50, 900))
    assert max(repairing) < 1.4
    assert all(1.9 < each < 2.3 for each in discarding)
    assert all(node.counters.packets_repaired > 100 for node in transfer.nodes[1:])


@pytest.mark.parametrize("scheme", [Scheme.AUTO, Scheme.FLY_PRAC, Scheme.RLNC])
def test_a_relay_forwards_before_it_has_a_whole_generation(scheme):
    transfer = Transfer(40_000, NOISY, NOISY, NOISY, coding=Coding(scheme, 50, 900))
    assert transfer.run(lambda: transfer.receiver.counters.data_packets_received >= 5, 1)
    assert transfer.nodes[1].counters.generations_decoded == 0
    assert scheme is Scheme.AUTO or transfer.nodes[2].counters.packets_recoded >= 5
    transfer.finish()


def test_sparse_packets_cross_a_relay():
    coding = Coding(Scheme.FLY_PRAC, 30, 400, 5, 4, sparsity=3)
    assert Transfer(30_000, NOISY, NOISY, coding=coding).finish().receiver.counters.packets_repaired


@pytest.mark.parametrize("mode", [RelayMode.DISCARD, RelayMode.FORWARD])
def test_the_baseline_relays_repair_no_payload(mode):
    transfer = Transfer(100_000, NOISY, NOISY, mode=mode).finish()
    relay = transfer.nodes[1].counters
    assert not any(count for rung, count in relay.repairs.items() if rung.value != "header")
    assert (relay.drops[Drop.DAMAGED] > 0) == (mode is RelayMode.DISCARD)


@pytest.mark.parametrize("mtu", [200, 1500])
def test_replies_come_back_through_a_relay_even_when_they_fill_many_receipts(mtu):
    transfer = Transfer(20_000, NOISY, NOISY, coding=Coding(generation_size=4), mtus=[mtu, mtu], key=KEY)
    transfer.reply_to = lambda index: bytes([index]) * 60 * (index % 3)
    transfer.finish()
    assert transfer.replies == [transfer.reply_to(index) for index in range(len(transfer.blocks))]


def test_every_node_forgets_a_completed_transfer_at_once():
    transfer = Transfer(5000, NOISY, NOISY).finish()
    assert transfer.run(lambda: len(transfer.endings) == 3, 0.1)
    assert {ending.outcome for ending in transfer.endings.values()} == {Outcome.COMPLETED}
    assert all(node.deadline() == float("inf") for node in transfer.nodes)
