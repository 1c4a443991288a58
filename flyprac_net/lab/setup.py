"""What to simulate. Imports nothing heavy, so that the command line can start quickly."""

from dataclasses import dataclass, field
from enum import Enum

from flyprac_net.channel.settings import Channel
from flyprac_net.settings import Coding, Hop, RelayMode, Scheme, require_range

MAX_RELAYS = 16
# Tuning needs a few generations to show. The paper's schemes learn nothing from one to the next.
AUTO_GENERATIONS = 8
# Twice what rlnc needs at the paper's worst BER. The consistency rule searches a whole generation
# for each packet, so it would take minutes to get that far.
USUAL_CAP, CONSISTENCY_RULE_CAP = 100, 20
# With no rate given the link has no limit, but a sender that is told one need not search for it.
# Auto gets a lower one, at which feedback reaches it within a generation, as on a real link.
_UNLIMITED_RATE, _UNLIMITED_AUTO_RATE = 1e10, 2e8


class Exposure(Enum):
    """The bytes that the channel's errors fall on."""

    PAYLOAD = "payload"
    """The coded symbols. Headers, CRCs and feedback are safe, as the paper assumes."""
    DATAGRAM = "datagram"
    """All that the product sends, as with the shim."""
    IP_PACKET = "ip-packet"
    """The IP and UDP headers too, where an error loses the packet."""


@dataclass(frozen=True)
class Setup:
    """A run is one transfer of `blocks` generations, over `relays + 1` hops that each have `channel`."""

    coding: Coding = field(default_factory=Coding)
    channel: Channel = field(default_factory=Channel)
    relays: int = 0
    mode: RelayMode = RelayMode.RECODE
    mtu: int = Hop.mtu
    exposure: Exposure = Exposure.DATAGRAM
    generations: int | None = None
    cap: int | None = None
    """A run stops when a node has sent this many packets per source packet of a generation."""
    times_symbols: bool = True
    """Without this a run is quicker, and its decoding delay is that of whole generations."""

    def __post_init__(self) -> None:
        require_range("--relays", self.relays, 0, MAX_RELAYS)
        require_range("--generations", self.generations, 1, 100_000)
        require_range("--cap", self.cap, 2, 100_000, " packets per source packet")
        _ = self.hop

    @property
    def blocks(self) -> int:
        return self.generations or (AUTO_GENERATIONS if self.coding.scheme is Scheme.AUTO else 1)

    @property
    def packet_cap(self) -> int:
        is_slow = self.coding.scheme in (Scheme.PRAC, Scheme.S_PRAC)
        return self.cap or (CONSISTENCY_RULE_CAP if is_slow else USUAL_CAP)

    @property
    def hop(self) -> Hop:
        unlimited = _UNLIMITED_AUTO_RATE if self.coding.scheme is Scheme.AUTO else _UNLIMITED_RATE
        return Hop(self.mtu, self.channel.overhead, self.channel.rate or unlimited)
