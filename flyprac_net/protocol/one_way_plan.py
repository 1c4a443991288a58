"""How blocks are cut, and how many packets each gets, when nothing comes back."""

import math
from dataclasses import replace
from functools import lru_cache

from flyprac_net.coding.coefficients import ROW_LIMIT
from flyprac_net.errors import ConfigError
from flyprac_net.protocol import model
from flyprac_net.protocol.tuner import Tuner
from flyprac_net.repair.noise import Noise
from flyprac_net.settings import Coding, Hop, OneWay, Scheme
from flyprac_net.wire.data import Shape, packet_overhead

TRANSFER_RISK = 1e-3
"""The chance that a transfer of known size is incomplete after one pass over the expected link."""
GENERATION_RISK = 1e-6
"""The same for each generation, where the size is not known: from a pipe, or at a relay."""

# A larger generation needs a smaller margin, and more arithmetic for each byte.
_GENERATION_SIZE = 256
# Segments are cheap and cannot be added later, so they are cut for a link this much worse.
_NOISE_MARGIN = 15
_LEAST_PLANNED_BER, _MOST_PLANNED_BER = 5e-4, 6e-3
# The model gives the checks that a usual generation needs. An unlucky one needs this many deviations more.
_CHECK_DEVIATIONS = 2.0
_LEAST_USEFUL_SHARE = 0.01


@lru_cache(maxsize=256)
def packets_for(needed: int, arriving: float, risk: float) -> int:
    """The fewest packets of which `needed` arrive but for `risk`, if each does with chance `arriving`."""
    if arriving >= 1:
        return needed
    low = high = needed
    while _chance_of_fewer(needed, high, arriving) > risk:
        low, high = high + 1, 2 * high
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if _chance_of_fewer(needed, middle, arriving) > risk else (low, middle)
    return high


def _chance_of_fewer(needed: int, sent: int, arriving: float) -> float:
    """The binomial's lower tail, summed in logarithms: its terms underflow otherwise."""
    odds = math.log(arriving / (1 - arriving))
    term, total = sent * math.log1p(-arriving), 0.0
    for arrived in range(needed):
        total += math.exp(term)
        term += odds + math.log((sent - arrived) / (arrived + 1))
    return total


class Plan:
    """Shapes depend on neither the rate nor the expected loss, so passes that differ in those add up."""

    def __init__(self, coding: Coding, hop: Hop, one_way: OneWay, *, keyed: bool) -> None:
        self._hop, self._one_way, self._keyed = hop, one_way, keyed
        self.tuner = Tuner(coding, hop.mtu - hop.overhead - packet_overhead(keyed))
        if coding.scheme is Scheme.AUTO and not coding.generation_size:
            self.tuner.coding = replace(coding, generation_size=_GENERATION_SIZE)
        planned = min(max(_NOISE_MARGIN * one_way.expect_ber, _LEAST_PLANNED_BER), _MOST_PLANNED_BER)
        self.tuner.noise, self.tuner.relays = Noise(planned), 0

    def check(self, shape: Shape) -> None:
        if self._useful_share(shape) < _LEAST_USEFUL_SHARE:
            raise ConfigError(
                f"hardly a packet would be of use at --expect-ber {self._one_way.expect_ber:g}: "
                "use --scheme auto, or a smaller --payload"
            )

    def packets(self, shape: Shape, risk: float, least_loss: float = 0.0) -> int:
        """How many to send, so that the expected link leaves the generation undecoded with chance `risk`."""
        # Random rows are dependent once in 255 times for each packet that is spare.
        needed = shape.size + 1
        if shape.scheme is Scheme.AUTO:
            checks = model.expected_checks(Noise(self._one_way.expect_ber), shape.layout, shape.size)
            needed += math.ceil(min(checks + _CHECK_DEVIATIONS * math.sqrt(checks), 2 * shape.size))
        useful = max(min(self._useful_share(shape), 1 - least_loss), _LEAST_USEFUL_SHARE)
        # Rounded down to a power of two, so that blocks of nearly one size share an answer.
        return min(packets_for(needed, useful, 2.0 ** math.floor(math.log2(risk))), ROW_LIMIT // 2)

    def _useful_share(self, shape: Shape) -> float:
        ber, hop = self._one_way.expect_ber, self._hop
        # A serial frame has no IP header to lose: all of its own framing mends itself.
        share = (1 - self._one_way.expect_loss) * (
            1 - (0 if hop.serial else model.header_loss(Noise(ber), hop.overhead))
        )
        if shape.scheme is not Scheme.AUTO:  # Their repairs need whole groups, which loss leaves few of.
            share *= math.exp(-8 * ber * (shape.layout.room + packet_overhead(self._keyed)))
            share *= 1 - 1 / shape.group_size if shape.group_size else 1
        return share
