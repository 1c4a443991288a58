"""What the repair ladder will make of a generation on a given link.

Rungs 2 and 4 are calculated. The reach of rung 3 is a power law, fitted to runs of the real ladder by
benchmarks/calibrate.py; fit it again when the search changes.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from flyprac_net.repair.noise import Noise
from flyprac_net.repair.segments import mendable_bits
from flyprac_net.wire.layout import OCRC, Layout


class Exponents(NamedTuple):
    """Each row is multiplied by `Damage.features` to give a logarithm."""

    one_check_fails: tuple[float, ...]
    further_checks: tuple[float, ...]
    steps_per_dirty_segment: tuple[float, ...]


SCATTERED = Exponents(
    (-5.43, 5.1, 6.71, 1.21, 0.88, 5.35, 1.0, 0.0, 0.0),
    (-20.0, 9.39, 11.52, 0.9, 0.0, 11.43, 1.0, 0, 0),
    (5.75, 0.35, 0.98, 0.28, 0.49, 0.52, 0.1, 0.0, 0.0),
)
BURSTS = Exponents(
    (3.1, 2.48, 3.72, 1.09, 1.38, 0.32, -0.1, 0.29, -0.19),
    (-2.52, 2.31, 3.41, 0.99, 0.7, 1.74, 1.58, 1.29, -0.28),
    (8.66, 0.92, 1.82, 0.03, 0.59, -0.28, 0.3, 0.65, 0.02),
)
# The meter reads scattered errors as up to the first of these bits per event; bursts are fitted from the second.
_SCATTERED_UP_TO, _BURSTS_FROM = 1.1, 1.5
_HOPELESS = 1e6


class Damage(NamedTuple):
    """What rung 2 leaves of a generation's errors."""

    dirty_share: float
    """Of the segments."""
    features: tuple[float, ...]
    first_check: float
    """The chance that any check is needed."""
    checks_to_solve: float
    """The further checks that rung 4 would need without a search."""


class Forecast(NamedTuple):
    checks: float
    unmended_share: float = 0.0
    """Of the packets: those that are not valid on arrival or after rung 2."""
    dirty_segments: float = 0.0
    """Like the rest, for each packet."""
    paired_bytes: float = 0.0
    """The length of the segments in which rung 2 has to look for two wrong bits."""
    search_steps: float = 0.0


def _segment_bytes(layout: Layout) -> float:
    return layout.symbol_size / max(layout.segments, 1) + (layout.icrc_bytes or OCRC.size)


def damage(noise: Noise, layout: Layout, size: int) -> Damage | None:
    """None if there is next to none."""
    segments, length = max(layout.segments, 1), _segment_bytes(layout)
    events = min(noise.event_rate * (8 * length + noise.burst_bits - 1), 100.0)
    # Rung 2 mends one event of one bit and, if it can mend two bits, one event of two or two of one.
    single, mendable = 1 / max(noise.bits_per_event, 1.0), mendable_bits(layout)
    one_event = events * single * ((mendable > 0) + (1 - single) * (mendable > 1))
    two_events = (events * single) ** 2 / 2 * (mendable > 1)
    dirty = -math.expm1(-events) - math.exp(-events) * (one_event + two_events)
    if dirty < 1e-9:
        return None
    events_left = max(events - math.exp(-events) * (one_event + 2 * two_events), dirty)
    columns = 1 + (noise.burst_bits - 1) / 8
    columns *= length / (columns + length - 1)
    load = size * events_left * columns / length
    logs = map(math.log, (load, events_left / dirty, segments, length / 256))
    spread = math.log(columns)
    features = (1, *logs, layout.icrc_bytes in (1, 2), not layout.segments, spread, spread**2)
    # Rung 4 needs a check for each dirty segment at the worst position, those of the checks included.
    mean = size * dirty / max(1 - dirty, 1 / _HOPELESS)
    worst = mean + math.expm1(-mean) + math.sqrt(1.5 * math.log(segments) * mean**3 / (mean**2 + 1))
    return Damage(dirty, features, -math.expm1(-segments * size * dirty), max(worst, 1e-12))


def _power(exponents: tuple[float, ...], left: Damage) -> float:
    logarithm = sum(a * b for a, b in zip(exponents, left.features, strict=True))
    return math.exp(min(max(logarithm, -30), 30))


def checks_needed(exponents: Exponents, left: Damage) -> float:
    searching = -math.expm1(-_power(exponents.one_check_fails, left)) + _power(exponents.further_checks, left)
    # Whichever rung needs fewer checks decides, with a soft corner between them.
    return left.first_check + 1 / math.hypot(1 / searching, 1 / left.checks_to_solve)


@lru_cache(maxsize=1024)
def forecast(noise: Noise, layout: Layout, size: int) -> Forecast:
    if (left := damage(noise, layout, size)) is None:
        return Forecast(0.0)
    bursty = min(max((noise.bits_per_event - _SCATTERED_UP_TO) / (_BURSTS_FROM - _SCATTERED_UP_TO), 0), 1)
    kinds = [(weight, fit) for weight, fit in ((1 - bursty, SCATTERED), (bursty, BURSTS)) if weight]
    checks = math.prod(checks_needed(fit, left) ** weight for weight, fit in kinds)
    if layout.icrc_bytes == 1:  # Eight bits cannot judge a search.
        checks = left.first_check + left.checks_to_solve
    steps = math.prod(_power(fit.steps_per_dirty_segment, left) ** weight for weight, fit in kinds)
    segments, length = max(layout.segments, 1), _segment_bytes(layout)
    events = noise.event_rate * 8 * length
    # A syndrome's parity rules out two bits in half of the cases.
    even = (
        (-math.expm1(-events) - events * math.exp(-events) * (1 - bursty)) / 2 * (mendable_bits(layout) > 1)
    )
    dirty = segments * left.dirty_share
    return Forecast(
        checks, 1 - (1 - left.dirty_share) ** segments, dirty, even * segments * length, dirty * steps
    )
