"""The simulator's accounting, against values that can be worked out by hand."""

from dataclasses import replace

import pytest

from flyprac_net.channel.settings import Channel
from flyprac_net.errors import ConfigError
from flyprac_net.lab.setup import Exposure, Setup
from flyprac_net.lab.simulation import HOPELESS_RUNS, Simulator, run_once
from flyprac_net.lab.trial import Trial
from flyprac_net.settings import Coding, RelayMode, Scheme

FLY_PRAC = Coding(Scheme.FLY_PRAC, 20, 100, 5, 4)
RLNC = Coding(Scheme.RLNC, 20, 100)


def figures(setup, runs=1):
    return Simulator().simulate(setup, runs).figures


def repeatable(result):
    return replace(result, cpu_seconds=0, all_bytes_sent=0)


@pytest.mark.parametrize("mode", RelayMode)
@pytest.mark.parametrize(("relays", "generations"), [(0, 1), (2, 3)])
def test_a_clean_link_costs_the_generation_and_its_dependent_packets(mode, relays, generations):
    found = figures(Setup(FLY_PRAC, relays=relays, mode=mode, generations=generations))
    assert found["sent"].mean == found["sent_last_hop"].mean == found["decoding_delay"].mean == 20 + 4
    assert found["recovered"].mean == 0
    assert found["payload_efficiency"].mean == pytest.approx((2000 - 12) / (24 * 104))
    assert found["efficiency"].mean == pytest.approx((2000 - 12) / (24 * (104 + 28 + 28)))


def test_a_systematic_code_reveals_each_symbol_as_it_arrives():
    found = figures(Setup(Coding(Scheme.AUTO, 20, 100), generations=2))
    assert (found["sent"].mean, found["decoding_delay"].mean) == (20, 10.5)


def test_a_code_of_sparsity_one_is_a_coupon_collection():
    found = figures(Setup(Coding(Scheme.RLNC, 6, 50, sparsity=1)), runs=40)
    for name, expected in (("sent", 14.7), ("decoding_delay", 6)):
        assert abs(found[name].mean - expected) < 1.5 * found[name].margin < 0.3 * expected


def test_sent_ends_at_the_deciding_packet():
    # Every third packet has an error in its first byte: the 20th clean one is the 29th.
    channel = Channel(error_trace=bytes(200) + b"\x01" + bytes(99))
    result = run_once(Setup(RLNC, channel, exposure=Exposure.PAYLOAD), 0, 0)
    assert (result.source.packets, result.damaged, result.recovered) == (29, 9, 0)


@pytest.mark.parametrize("scheme", [Scheme.FLY_PRAC, Scheme.S_PRAC, Scheme.RLNC])
def test_batches_give_what_single_packets_give(scheme, monkeypatch):
    setup = Setup(replace(FLY_PRAC, scheme=scheme), Channel(ber=1e-3), exposure=Exposure.PAYLOAD)
    batched = [repeatable(run_once(setup, 1, run)) for run in range(4)]
    monkeypatch.setattr(Trial, "_harmless", lambda *_: 1)
    assert [repeatable(run_once(setup, 1, run)) for run in range(4)] == batched


@pytest.mark.parametrize(("mode", "hops_of_damage"), [(RelayMode.DISCARD, 1), (RelayMode.FORWARD, 2)])
def test_discarding_costs_what_the_channel_damages(mode, hops_of_damage):
    sent = figures(Setup(RLNC, Channel(ber=5e-4), 1, mode, exposure=Exposure.PAYLOAD), runs=15)["sent"]
    expected = 20 / (1 - 5e-4) ** (800 * hops_of_damage)
    assert abs(sent.mean - expected) < 1.5 * sent.margin < 0.2 * expected


@pytest.mark.parametrize("scheme", Scheme)
def test_every_scheme_finishes_on_a_channel_with_every_fault(scheme):
    channel = Channel(ber=3e-4, loss=0.1, duplicate=0.1, reorder=0.1, delay=0.02, rate=1e6)
    setup = Setup(replace(FLY_PRAC, scheme=scheme), channel, 1, exposure=Exposure.IP_PACKET, generations=2)
    result = run_once(setup, 0, 0)
    assert (result.stopped, result.decoded_bytes) == ("", 2 * (2000 - 12))
    assert 2 * 20 < result.source.packets < 2 * 60
    assert result.source.wire_bytes <= result.all_bytes_sent


def test_the_seed_alone_fixes_the_results():
    setup = Setup(FLY_PRAC, Channel(ber=1e-3))
    with Simulator(jobs=2, seed=5) as spread:
        found = spread.simulate(setup, 4).figures
    assert (
        found == Simulator(seed=5).simulate(setup, 4).figures != Simulator(seed=6).simulate(setup, 4).figures
    )


@pytest.mark.parametrize(
    ("channel", "why"), [(Channel(ber=0.02), "cap of 100 packets"), (Channel(loss=1), "gave up")]
)
def test_a_hopeless_setting_stops_and_says_why(channel, why):
    steps = []
    summary = Simulator(advance=steps.append).simulate(
        Setup(RLNC, channel, exposure=Exposure.PAYLOAD, cap=5), 50
    )
    assert len(summary.stopped) == len(summary.results) == HOPELESS_RUNS
    assert why in summary.caveat
    assert (summary.figures["efficiency"].mean, sum(steps)) == (0, 50)


@pytest.mark.parametrize("wrong", [{"relays": -1}, {"generations": 0}, {"cap": 1}, {"mtu": 10}])
def test_an_impossible_setup_is_refused_with_its_range(wrong):
    with pytest.raises(ConfigError, match=r"cannot work: use \d+ to \d+"):
        Setup(**wrong)
