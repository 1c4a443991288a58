"""Generations at the edge of what packets can carry."""

import pytest
from support.transfer import Transfer

from flyprac_net.channel.settings import Channel
from flyprac_net.settings import Coding, Scheme

LINK = Channel(rate=5e6, delay=0.01)


def finish(transfer):
    transfer.tick = 0.01
    return transfer.finish(60)


def test_the_largest_generation_survives_noise_that_wants_shorter_symbols():
    noisy = Channel(ber=2e-3, rate=5e6, delay=0.01)
    transfer = finish(Transfer(170_000, noisy, coding=Coding(generation_size=1024), mtus=[220]))
    assert transfer.sender.counters.bytes_sent < 3 * 170_000


def test_a_relay_passes_on_the_largest_generation_of_full_packets():
    coding = Coding(Scheme.RLNC, generation_size=1024, payload=144)
    finish(Transfer(148_000, LINK, LINK, coding=coding, mtus=[200, 200]))


@pytest.mark.parametrize("scheme", [Scheme.AUTO, Scheme.RLNC])
def test_jumbo_packets_cross_a_relay_to_the_narrowest_hop(scheme):
    finish(Transfer(160_000, LINK, LINK, coding=Coding(scheme), mtus=[9000, 200]))


def test_a_relay_that_cannot_carry_a_generation_names_the_remedy():
    transfer = Transfer(200_000, LINK, LINK, coding=Coding(generation_size=200), mtus=[1500, 200])
    assert "see its log" in transfer.fail()
    assert "--generation-size" in transfer.endings[1].reason
