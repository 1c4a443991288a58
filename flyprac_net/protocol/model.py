"""A model of a noisy hop, and the layout and generation size that it favours."""

import math

from flyprac_net.repair.noise import Noise
from flyprac_net.wire.layout import Layout


def expected_checks(noise: Noise, layout: Layout, size: int) -> float:
    """Packets beyond `size` that a generation needs."""
    segments = max(layout.segments, 1)
    events = noise.event_rate * 8 * layout.room / segments
    mended = 0 if noise.bits_per_event > 1.5 else 2 if layout.segments else 1
    clean = math.exp(-events) * sum(events**k / math.factorial(k) for k in range(mended + 1))
    dirty = size * max(1 - clean, 0) / max(clean, 1e-3)
    return dirty + math.sqrt(2 * dirty * math.log(segments))


def efficiency(noise: Noise, layout: Layout, size: int) -> float:
    """Payload for each byte of the layout's room, after checks."""
    return layout.symbol_size / layout.room * size / (size + expected_checks(noise, layout, size))


def header_loss(noise: Noise, overhead: int) -> float:
    """The share of packets that the noise loses by hitting their headers."""
    exposed = overhead - 2 + (24 if noise.bits_per_event > 2 else 0)
    return -math.expm1(-noise.event_rate * (8 * exposed + noise.burst_bits))


def plan(
    noise: Noise,
    room: int,
    *,
    loss: float = 0.0,
    relays: int = 0,
    packets_left: float | None = None,
    packet_rate: float | None = None,
    size: int | None = None,
    symbol_size: int | None = None,
    segments: int | None = None,
) -> tuple[Layout, int]:
    """The best layout within `room`, and the best generation size. Values that are given are kept."""
    size = size or 128
    counts = [segments] if segments is not None else [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48]
    layouts = [Layout(symbol_size or room - 4 * count, count, 4 if count else 0) for count in counts]
    fitting = [each for each in layouts if each.room <= room and each.segments <= each.symbol_size]
    return max(fitting or [Layout(symbol_size or room)], key=lambda each: efficiency(noise, each, size)), size
