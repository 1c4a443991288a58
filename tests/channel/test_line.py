import math
from dataclasses import replace

import numpy as np
import pytest

from flyprac_net.channel import Channel
from flyprac_net.channel.errors import BitErrors
from flyprac_net.channel.line import Line
from flyprac_net.errors import ConfigError


def zeros(count, length):
    return np.zeros((count, length), np.uint8)


def numbered(count, length=4):
    rows = zeros(count, length)
    rows[:, :4] = np.arange(count, dtype="<u4").view(np.uint8).reshape(count, 4)
    return rows


def numbers(rows):
    return rows[:, :4].copy().view("<u4").ravel().tolist()


def carry(line, rows, batch=None, **options):
    batch = batch or len(rows)
    for start in range(0, len(rows), batch):
        line.send(rows[start : start + batch], 0.0, **options)
    return np.concatenate([rows[:0], *(arrived for arrived, _ in line.deliver(1e9))])


def near(count, trials, probability):
    """Within four standard deviations of a binomial's mean."""
    return abs(count - trials * probability) <= 4 * math.sqrt(trials * probability * (1 - probability))


@pytest.mark.parametrize("ber", [1e-5, 1e-3, 0.5])
def test_bits_flip_independently_at_the_asked_rate(ber):
    count = 20 if ber == 0.5 else 4000
    line = Line(Channel(ber=ber), seed=1)
    arrived = carry(line, zeros(count, 500))
    bits = np.unpackbits(arrived, axis=1)
    assert line.bits_carried == bits.size
    assert line.bits_flipped == bits.sum()
    assert near(line.bits_flipped, bits.size, ber)
    assert line.damaged == arrived.any(axis=1).sum()
    assert near(line.damaged, count, 1 - (1 - ber) ** 4000)
    assert all(near(bits[:, bit::8].sum(), bits.size // 8, ber) for bit in range(8))


def test_bursts_keep_the_mean_and_have_the_asked_length():
    data = zeros(4000, 1000)
    flips = BitErrors(1e-3, 32, seed=2).apply(data)
    bits = np.unpackbits(data).view(bool)
    assert flips == bits.sum() == pytest.approx(1e-3 * bits.size, rel=0.1)
    flipped = np.flatnonzero(bits[:-32])
    for lag in (1, 32):  # The stretch must last that much longer, and then half its bits flip.
        assert bits[flipped + lag].mean() == pytest.approx(0.5 * (31 / 32) ** lag, abs=0.02)


def test_errors_reach_a_strided_view_and_nothing_beside_it():
    whole, plain = zeros(50, 100), zeros(50, 60)
    assert BitErrors(0.01, None, 3).apply(whole[:, 20:80]) == BitErrors(0.01, None, 3).apply(plain) > 0
    assert np.array_equal(whole, np.pad(plain, ((0, 0), (20, 20))))


@pytest.mark.parametrize(
    "channel",
    [
        Channel(ber=2e-3, loss=0.2, duplicate=0.1),
        Channel(ber=5e-3, burst_bits=300, ip_damage=True),
        Channel(ber=2e-3, loss=0.1, duplicate=0.1, ip_damage=True, rate=1e6, queue=0.2),
    ],
)
@pytest.mark.parametrize("spare", [0, 9])
def test_the_seed_decides_the_damage_and_batching_does_not(channel, spare):
    rows = numbered(500, 64)
    lines = [Line(channel, seed=4) for _ in range(3)]
    results = [carry(line, rows, batch, spare=spare) for line, batch in zip(lines, (1, 7, 500), strict=True)]
    assert all(np.array_equal(result, results[0]) for result in results)
    assert len({(x.packets, x.lost, x.damaged, x.bits_flipped, x.bits_carried) for x in lines}) == 1
    assert not np.array_equal(carry(Line(channel, seed=5), rows, spare=spare), results[0])
    assert np.array_equal(rows, numbered(500, 64))


def test_spared_bytes_arrive_whole():
    line = Line(Channel(ber=0.1), seed=6)
    arrived = carry(line, zeros(200, 30), spare=24)
    assert arrived.any(axis=0).tolist() == [False] * 24 + [True] * 6
    assert line.bits_carried == 200 * 6 * 8
    assert not carry(line, zeros(200, 10), spare=24).any()


@pytest.mark.parametrize("overhead", [28, 48])
@pytest.mark.parametrize(("ber", "measured"), [(1e-4, 0.98), (5e-4, 0.90), (1e-3, 0.81)])
def test_ip_damage_loses_what_the_kernel_does(ber, measured, overhead):
    line = Line(Channel(ber=ber, ip_damage=True, overhead=overhead), seed=7)
    arrived = carry(line, zeros(20_000, 100))
    assert len(arrived) / 20_000 == pytest.approx(measured, abs=0.01)
    assert line.lost == 20_000 - len(arrived)
    assert line.damaged == arrived.any(axis=1).sum()
    assert near(np.unpackbits(arrived).sum(), 8 * arrived.size, ber)


@pytest.mark.parametrize("size", [1, 7, 40_000])
def test_a_trace_is_xored_over_the_traffic_and_starts_again(size):
    trace = np.random.default_rng(8).integers(1, 256, size, np.uint8)
    rows = numbered(1000, 90)
    arrived = carry(Line(Channel(error_trace=trace.tobytes())), rows, batch=33)
    assert np.array_equal(arrived, rows ^ np.resize(trace, rows.shape))


@pytest.mark.parametrize("channel", [Channel(error_trace=bytes(5)), Channel(ber=1e-300, burst_bits=8)])
def test_a_link_with_no_errors_in_sight_is_clean(channel):
    assert not carry(Line(channel), zeros(100, 1000)).any()


def test_loss_duplication_and_reordering_have_the_asked_rates():
    rows = numbered(10_000)
    kept = numbers(carry(Line(Channel(loss=0.1), 9), rows))
    assert near(len(kept), 10_000, 0.9)
    assert kept == sorted(set(kept))

    doubled = numbers(carry(Line(Channel(duplicate=0.1), 9), rows))
    assert near(len(doubled) - 10_000, 10_000, 0.1)
    assert set(doubled) == set(range(10_000))

    shuffled = numbers(carry(Line(Channel(reorder=0.1), 9), rows))
    assert sorted(shuffled) == list(range(10_000))
    assert near((shuffled < np.maximum.accumulate(shuffled)).sum(), 10_000, 0.1)
    assert not len(carry(Line(Channel(loss=1)), rows))


def test_packets_arrive_one_turn_apart_after_the_delay_and_a_full_queue_drops():
    line = Line(Channel(rate=800_000, delay=0.5, queue=0.045))  # 10 ms for 1000 bytes
    line.send(numbered(8, 972), 1.0, tag="a")
    line.send(numbered(1, 972), 1.0, tag="dropped")
    line.send(numbered(1, 972), 1.02, tag="b")
    assert (line.packets, line.queue_drops, line.bytes_in_flight) == (6, 4, 6 * 972)
    assert line.deliver(1.509) == []
    seen = []
    while (now := line.deadline()) < math.inf:
        seen += [(round(now, 6), tag, numbers(rows)) for rows, tag in line.deliver(now)]
    assert seen == [*((round(1.51 + n / 100, 6), "a", [n]) for n in range(5)), (1.56, "b", [0])]
    assert line.bytes_in_flight == 0


def test_a_lost_packet_still_takes_its_turn():
    line = Line(Channel(rate=256, loss=0.5, queue=100), seed=10)  # a second for each packet
    line.send(numbered(50), 0.0)
    assert 0 < line.lost < 50
    while (now := line.deadline()) < math.inf:
        assert [numbers(rows) for rows, _ in line.deliver(now)] == [[now - 1]]


def test_the_channel_can_change_while_running():
    line = Line(Channel(), seed=11)
    assert not carry(line, zeros(100, 100)).any()
    line.channel = replace(line.channel, ber=0.01)
    assert near(np.unpackbits(carry(line, zeros(100, 100))).sum(), 80_000, 0.01)
    line.channel = Channel()
    assert not carry(line, zeros(100, 100)).any()


def test_empty_batches_and_empty_datagrams_pass():
    line = Line(Channel(ber=0.1, rate=1e6))
    line.send(zeros(0, 10), 0.0)
    assert line.deadline() == math.inf
    assert carry(line, zeros(3, 0)).shape == (3, 0)


@pytest.mark.parametrize(
    ("settings", "option"),
    [
        ({"ber": 0.6}, "--ber"),
        ({"ber": math.nan}, "--ber"),
        ({"ber": 0.3, "burst_bits": 8}, "--burst-bits"),
        ({"burst_bits": 0}, "--burst-bits"),
        ({"loss": 5}, "--loss"),
        ({"delay": -1}, "--delay-ms"),
        ({"rate": 0}, "--rate"),
        ({"error_trace": b""}, "--error-trace"),
        ({"error_trace": b"x", "ber": 1e-4}, "--error-trace"),
    ],
)
def test_an_impossible_setting_names_its_option(settings, option):
    with pytest.raises(ConfigError, match=option):
        Channel(**settings)
