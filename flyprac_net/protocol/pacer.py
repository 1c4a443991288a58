"""Spacing packets in time."""

import math

# Timers are good to about a millisecond, so packets due within one leave together.
_QUANTUM = 0.001
# A late wake-up is made up for, or the link would idle; but not by more than a short queue holds.
_CATCH_UP = 0.03


class Pacer:
    """A token bucket, kept as the time at which the next packet is due. Rates are bytes a second."""

    def __init__(self, rate: float = math.inf) -> None:
        self._rate = rate
        self._free_at = -math.inf
        self._idle = True

    def set_rate(self, rate: float, now: float) -> None:
        if self._free_at > now:
            self._free_at = now + (self._free_at - now) * self._rate / rate
        self._rate = rate

    @property
    def ready_at(self) -> float:
        return self._free_at

    def allowance(self, now: float, packet_size: int, most: int) -> int:
        """How many packets of this size, up to `most`, may leave now."""
        ahead = now + _QUANTUM - self._start(now)
        return 0 if ahead <= 0 else int(min(most, 1 + ahead * self._rate / packet_size))

    def spend(self, size: int, now: float) -> None:
        self._free_at = self._start(now) + size / self._rate
        self._idle = False

    def rest(self) -> None:
        """There is nothing to send, so the time that now passes earns no credit."""
        self._idle = True

    def _start(self, now: float) -> float:
        return max(self._free_at, now if self._idle else now - _CATCH_UP)
