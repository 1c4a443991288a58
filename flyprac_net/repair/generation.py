"""What the protocol asks of a generation that it is receiving, whatever the scheme."""

from typing import NamedTuple, Protocol

from flyprac_net.coding.coefficients import Rows
from flyprac_net.gf import Bytes
from flyprac_net.wire.data import DataRun, Shape


class ValidPackets(NamedTuple):
    """Packets whose OCRC has verified, as they came or after repair."""

    rows: Rows
    extensions: list[bytes]
    """Empty for a packet that is one row of the code."""
    vectors: Bytes
    symbols: Bytes


class Generation(Protocol):
    shape: Shape
    block: memoryview | None
    """Set once the generation is decoded and its hash has verified."""

    @property
    def need(self) -> int:
        """The fewest further packets that are likely to finish it: at least 1 until `block` is set."""

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""

    def add(self, run: DataRun) -> None:
        """Copy in packets of this shape."""

    def repair(self, busy: bool) -> None:
        """Repair and decode what the packets added so far allow, within a budget that `busy` shrinks."""

    def take_valid(self) -> ValidPackets:
        """The packets that have become valid since the last call."""
