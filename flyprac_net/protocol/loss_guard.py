"""Telling loss by congestion from loss by noise, where a queue is too short to show as delay.

The test is an experiment. When more is lost than noise explains, the rate is capped below what
was arriving. If the loss stops, it was congestion, and the cap rises slowly. If it goes on, it
is noise: it becomes the expected loss, and the cap goes.
"""

import math

from flyprac_net.protocol.flight import Sample

_TOLERATED = 0.02
_BACK_OFF = 0.9
_DEEPEST_CUT = 1 / 8
# The cap rises in steps of a round trip, or of this many packets if that is longer.
_STEP_PACKETS = 32
# A verdict of noise is tested again after both of these, since congestion may hide under it.
_VERDICT_SECONDS, _VERDICT_PACKETS = 15.0, 3000
_REFINING_PACKETS = 500


class LossGuard:
    def __init__(self) -> None:
        self.explained = 0.0
        """The loss that the measured bit errors account for."""
        self._learnt = 0.0
        self._verdict_time = 0.0
        self._level = math.inf
        self._steps = self._deepest = 0.0
        self._cut_number = 0
        self._last_time = 0.0
        # A cumulative sum of surplus losses, with the packets and losses since it was last zero.
        self._surplus = self._packets = self._lost = 0.0
        self._packets_since_cut = self._lost_since_cut = 0

    @property
    def noise_loss(self) -> float:
        return min(max(self.explained, self._learnt), 0.95)

    @property
    def cap(self) -> float:
        return self._level * (_BACK_OFF + 0.02 * self._steps + (max(self._steps - 6, 0) / 10) ** 3)

    def is_excessive(self, sample: Sample, srtt: float) -> bool:
        """Add a sample, and say whether the loss has become more than chance allows."""
        elapsed, self._last_time = sample.time - self._last_time, sample.time
        if sample.number < self._cut_number or not sample.packets:
            return False
        self._age(sample, min(sample.packets / _STEP_PACKETS, elapsed / max(srtt, 0.02)))
        expected = self.noise_loss
        threshold = 4 + 16 * math.sqrt(expected * (1 - expected))
        surplus = sample.lost - sample.packets * (expected + _TOLERATED + 0.3 * expected * (1 - expected))
        # No one sample decides, because a single long gap is an outage.
        weight = min(1.0, threshold / 2.5 / surplus) if surplus > 0 else 1.0
        self._surplus += surplus * weight
        self._packets += sample.packets * weight
        self._lost += sample.lost * weight
        if self._surplus <= 0:
            self.forgive()
        return self._surplus > threshold

    def forgive(self) -> None:
        self._surplus = self._packets = self._lost = 0.0

    def judge(self, rate: float, now: float, next_number: int) -> bool:
        """Act on excessive loss at `rate`. Returns whether it is noise."""
        is_noise = self._level < math.inf and self.cap <= self._level and self._packets_since_cut > 0
        is_noise = is_noise and self._level > self._deepest
        if is_noise:
            self._learnt = self._lost_since_cut / self._packets_since_cut
            self._verdict_time, self._level = now, math.inf
        else:
            self._deepest = rate * _DEEPEST_CUT
            arriving = rate * (1 - self._lost / self._packets) / (1 - self.noise_loss)
            self._level, self._steps = max(arriving, self._deepest), 0.0
            self._cut_number = next_number
            self._packets_since_cut = self._lost_since_cut = 0
        self.forgive()
        return is_noise

    def _age(self, sample: Sample, steps: float) -> None:
        self._steps += max(steps, 0)
        if self._steps > 40:
            self._level = math.inf
        self._packets_since_cut += sample.packets
        self._lost_since_cut += sample.lost
        if self._learnt and self._level == math.inf:
            lately = max(self._lost_since_cut, 0) / self._packets_since_cut
            refining = self._packets_since_cut < _REFINING_PACKETS
            self._learnt = lately if refining else min(self._learnt, lately * 1.1)
            old = sample.time > self._verdict_time + _VERDICT_SECONDS
            if old and self._packets_since_cut > _VERDICT_PACKETS:
                self._learnt = 0.0
