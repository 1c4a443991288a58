"""One direction of a modelled link. It does no I/O: the shim and the lab bring the clock."""

import math
import random
from heapq import heappop, heappush
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flyprac_net.channel.errors import error_marks, flip_bits
from flyprac_net.channel.marks import Marks, Places, independent
from flyprac_net.channel.settings import Channel

Rows = NDArray[np.uint8]
Times = NDArray[np.float64]

# Linux delivers 81% of checksum-less UDP at BER 1e-3, over IPv4 and IPv6 alike: as if an error in
# any of 26 header bytes lost the packet. The others (the source port, say) do not stop it.
FATAL_HEADER_BYTES = 26
# A reordered packet is late by this time and by this many packets' turns on the link.
REORDER_SECONDS = 0.01
REORDER_PACKETS = 3


class Line:
    """Call `send`, and `deliver` when `deadline` has come. The same seed and traffic give the same damage."""

    def __init__(self, channel: Channel, seed: int = 0) -> None:
        self.packets = 0
        """Packets that got past the queue, lost ones included."""
        self.queue_drops = 0
        self.lost = 0
        """Packets erased by `loss`, or by `ip_damage`."""
        self.damaged = 0
        """Packets delivered with a wrong bit."""
        self.bits_carried = 0
        """Bits that were exposed to errors."""
        self.bits_flipped = 0
        self.bytes_in_flight = 0

        self._seeds = random.Random(seed)
        self._busy_until = -math.inf
        # A heap of (first arrival, order of sending, packets, each one's arrival if they differ, tag).
        self._flight: list[tuple[float, int, Rows, Times | None, Any]] = []
        self._batches = 0
        self._errors: Marks | None = None
        self._losses: Marks | None = None
        self._duplicates: Marks | None = None
        self._reorders: Marks | None = None
        self._channel = Channel()
        self.channel = channel

    @property
    def channel(self) -> Channel:
        """May be replaced at any time. Packets in flight keep their fate."""
        return self._channel

    @channel.setter
    def channel(self, new: Channel) -> None:
        old, self._channel = self._channel, new
        errors, losses, duplicates, reorders = (self._seeds.getrandbits(64) for _ in range(4))
        if (new.ber, new.burst_bits, new.error_trace) != (old.ber, old.burst_bits, old.error_trace):
            self._errors = error_marks(new, errors)
        self._losses = _packet_marks(new.loss, losses)
        self._duplicates = _packet_marks(new.duplicate, duplicates)
        self._reorders = _packet_marks(new.reorder, reorders)

    def send(self, datagrams: Rows, now: float, tag: Any = None, spare: int = 0) -> None:
        """Put datagrams, one a row, on the link. They are copied, and come out with `tag`.

        Errors pass over the first `spare` bytes of each row.
        """
        channel = self._channel
        count, length = datagrams.shape
        start, turn = now, 0.0
        if channel.rate is not None:
            start = max(now, self._busy_until)
            turn = 8 * (length + channel.overhead) / channel.rate
            room = channel.queue - (start - now)
            if room < turn * (count - 1):
                admitted = int(room / turn) + 1 if room >= 0 else 0
                self.queue_drops += count - admitted
                count, datagrams = admitted, datagrams[:admitted]
            self._busy_until = start + count * turn
        if not count:
            return
        self.packets += count

        # Each packet's place in the batch, once it is no longer simply its row.
        places: Places | None = None
        if self._losses and len(lost := self._losses.take(count)):
            self.lost += len(lost)
            if len(lost) == count:
                return
            places = np.delete(np.arange(count), lost)
        if self._duplicates and len(twice := self._duplicates.take(count if places is None else len(places))):
            places = np.arange(count) if places is None else places
            places = np.insert(places, twice, places[twice])
        rows = datagrams.copy() if places is None else datagrams.take(places, axis=0)

        if (survivors := self._damage(rows, min(spare, length))) is not None:
            if not len(survivors):
                return
            rows, places = rows[survivors], survivors if places is None else places[survivors]
        self._launch(rows, places, start + turn + channel.delay, turn, tag)

    def deadline(self) -> float:
        """When the next packet arrives; infinity if none is in flight."""
        return self._flight[0][0] if self._flight else math.inf

    def deliver(self, now: float) -> list[tuple[Rows, Any]]:
        """The batches that have arrived, each with its tag. The caller may keep and change them."""
        flight, arrived = self._flight, []
        while flight and flight[0][0] <= now:
            _, order, rows, arrivals, tag = heappop(flight)
            if arrivals is not None and (due := arrivals.searchsorted(now, "right")) < len(rows):
                heappush(flight, (arrivals.item(due), order, rows[due:], arrivals[due:], tag))
                rows = rows[:due]
            self.bytes_in_flight -= rows.size
            arrived.append((rows, tag))
        return arrived

    def _damage(self, rows: Rows, spare: int) -> Places | None:
        """Flip bits in place. If that loses packets, return the rows that are left."""
        count, length = rows.shape
        header_bits = 8 * self._channel.overhead if self._channel.ip_damage else 0
        exposed = header_bits + 8 * (length - spare)
        self.bits_carried += count * exposed
        if self._errors is None or not len(flips := self._errors.take(count * exposed)):
            return None
        self.bits_flipped += len(flips)
        first_in_payload = flips.item(0) >= header_bits
        if count == 1 and first_in_payload:  # The simulator's usual case, kept short.
            shift = 8 * spare - header_bits
            flip_bits(rows, flips + shift if shift else flips)
            self.damaged += 1
            return None

        row, bit = np.divmod(flips, exposed)
        survivors = None
        if header_bits:
            alive = np.ones(count, np.bool_)
            alive[row[bit < min(header_bits, 8 * FATAL_HEADER_BYTES)]] = False
            if not alive.all():
                survivors = np.flatnonzero(alive)
                self.lost += count - len(survivors)
            arrives = alive[row] & (bit >= header_bits)
            row, bit = row[arrives], bit[arrives]
        if len(row):
            flip_bits(rows, row * (8 * length) + bit + (8 * spare - header_bits))
            self.damaged += 1 + int(np.count_nonzero(row[1:] != row[:-1]))
        return survivors

    def _launch(self, rows: Rows, places: Places | None, first: float, turn: float, tag: Any) -> None:
        """The packet in place p arrives at `first + p * turn`, unless it is held back."""
        if self._reorders and len(late := self._reorders.take(len(rows))):
            places = np.arange(len(rows)) if places is None else places
            self._push(rows[late], places[late], first + REORDER_SECONDS + REORDER_PACKETS * turn, turn, tag)
            if len(late) == len(rows):
                return
            rows, places = np.delete(rows, late, axis=0), np.delete(places, late)
        self._push(rows, places, first, turn, tag)

    def _push(self, rows: Rows, places: Places | None, first: float, turn: float, tag: Any) -> None:
        arrivals = None
        if turn and (places is not None or len(rows) > 1):
            arrivals = first + turn * (np.arange(len(rows)) if places is None else places)
            first = arrivals.item(0)
        self._batches += 1
        self.bytes_in_flight += rows.size
        heappush(self._flight, (first, self._batches, rows, arrivals, tag))


def _packet_marks(probability: float, seed: int) -> Marks | None:
    return Marks(independent(probability, seed)) if probability else None
