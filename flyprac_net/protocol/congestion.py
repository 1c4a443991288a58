"""Finding the rate from delay and delivery.

The rate follows what passes the bottleneck, a little above or below so as to keep a short queue
there. Packets lost to noise count as having passed, since they used the link. If the queue stays
long however we yield, a loss-driven flow such as TCP is filling it, and we play by TCP's rules
until it empties. Rates are bytes a second.
"""

import math
from collections import deque

from flyprac_net.protocol.flight import Sample
from flyprac_net.protocol.loss_guard import LossGuard

_INITIAL_PACKETS = 10
_INITIAL_BURST_RATE = 12.5e6
_MIN_RATE = 12.0
# The queue that we aim for, in seconds: enough to ride out a scheduler's hiccup.
_QUEUE_LOW, _QUEUE_HIGH = 0.015, 0.04
# On a fast local link the queue is the receiver's socket, which holds a few megabytes.
_MAX_QUEUE_BYTES = 1 << 20
_MAX_BACKLOG_BYTES = 3 << 20
# The shortest round trip is kept for two such periods, and each begins by draining our own queue.
_BASE_PERIOD = 10.0
# CUBIC's back-off, and the growth that makes it as strong as Reno (RFC 9438).
_TCP_BACK_OFF, _TCP_GROWTH = 0.7, 0.53


class Congestion:
    def __init__(self, ceiling: float | None, packet_size: int) -> None:
        self.guard = LossGuard()
        self.packet_size = packet_size
        self._ceiling = ceiling or math.inf
        self._rate = ceiling or _INITIAL_BURST_RATE
        self._recent: deque[Sample] = deque()
        self._base_rtts = [math.inf, math.inf]
        self._period_end = self._drain_until = -math.inf
        self._limited_number = -1
        self._starting = ceiling is None
        self._train: tuple[Sample, float] | None = None
        self._empty_since = self._long_since = math.inf
        self._rate_before_yielding = 0.0
        self._tcp_window = 0.0
        self._recovery_number = 0
        self._srtt = 0.0

    @property
    def base_rtt(self) -> float:
        return min(self._base_rtts)

    def rate(self, now: float) -> float:
        return self._rate / 2 if now < self._drain_until else self._rate

    def window(self, report_bytes: int) -> float:
        """The most bytes in flight. It only stops the pacer when feedback has stopped."""
        least = _INITIAL_PACKETS * self.packet_size
        if not self._recent:
            # A stated rate holds from the start, even over a satellite's round trip.
            return least if self._starting else max(least, min(self._rate, _MAX_BACKLOG_BYTES))
        rtt = self._srtt if self._tcp_window else self.base_rtt
        backlog = min(self._rate * 0.15, _MAX_BACKLOG_BYTES)
        return max(least, 2 * self._rate * rtt + backlog + 3 * report_bytes)

    def mark_limited(self, next_number: int) -> None:
        """We had too little to send, so what passes up to here understates the link."""
        self._limited_number = next_number

    def update(self, sample: Sample, srtt: float, next_number: int, now: float) -> None:
        excessive = self.guard.is_excessive(sample, srtt)
        if 2 * sample.size < self.packet_size:
            return  # A short packet's round trip is shorter on a slow link.
        self._srtt = srtt
        span = max(srtt, 0.02, 8 * self.packet_size / self._rate)
        self._remember(sample, span, now)
        if len(self._recent) == 1:
            if self._starting:
                self._rate = 2 * _INITIAL_PACKETS * self.packet_size / sample.rtt
                self._train = sample, 0.0
                self._limited_number = next_number
            return
        queue = min(each.rtt for each in self._recent if each is not self._recent[0]) - self.base_rtt
        target = self._target_queue()
        self._watch_queue(queue, target, now)
        if self._tcp_window:
            self._compete(sample, excessive, next_number)
        else:
            self._follow(queue, target, span, now)
        if excessive and (queue > target or self._tcp_window):
            self.guard.forgive()
        elif excessive:
            self._starting = self.guard.judge(min(self._passing(), self._rate), now, next_number)
        self._rate = max(min(self._rate, self._ceiling, self.guard.cap), _MIN_RATE)

    def _remember(self, sample: Sample, span: float, now: float) -> None:
        self._recent.append(sample)
        while len(self._recent) > 2 and self._recent[1].time <= sample.time - span:
            self._recent.popleft()
        if now > self._period_end:
            if self._period_end > -math.inf:
                self._drain_until = now + 2.5 * max(sample.rtt - self.base_rtt, 0)
            self._base_rtts, self._period_end = [self._base_rtts[1], math.inf], now + _BASE_PERIOD
        self._base_rtts[1] = min(self._base_rtts[1], sample.rtt)

    def _target_queue(self) -> float:
        wanted = max(_QUEUE_LOW, self.base_rtt / 16, 2 * self.packet_size / self._rate)
        return min(wanted, _QUEUE_HIGH, max(_MAX_QUEUE_BYTES / self._rate, 0.004))

    def _passing(self, at_least: float = 1e-4) -> float:
        first, last = self._recent[0], self._recent[-1]
        return (last.passed - first.passed) / max(last.time - first.time, at_least)

    def _watch_queue(self, queue: float, target: float, now: float) -> None:
        held_back = self._rate >= self.guard.cap or self._recent[0].number < self._limited_number
        self._empty_since = min(self._empty_since, now) if queue < target / 3 and not held_back else math.inf
        if queue < target / 2:
            self._tcp_window = 0.0
        if queue < 1.25 * target:
            self._long_since, self._rate_before_yielding = math.inf, self._rate
        elif self._long_since == math.inf:
            self._long_since = now
        elif not self._tcp_window and now - self._long_since > max(6 * self._srtt, 0.5):
            share = max(self._rate, min(self._rate_before_yielding / 2, 4 * self._rate))
            self._tcp_window = max(share * self._srtt, 4 * self.packet_size)

    def _follow(self, queue: float, target: float, span: float, now: float) -> None:
        gain = max(0.5, 1 + (target - queue) / (2 * self._srtt + span))
        limited = self._recent[0].number < self._limited_number
        if queue > target:
            self._starting, self._train = False, None
            arriving = self._passing() * self._share_not_dropped()
            # With pauses in it the measure is too low, so come down to it step by step.
            step = self._rate * gain ** min(1, (self._recent[-1].time - self._recent[-2].time) / span)
            self._rate = max(arriving * gain, step) if limited else arriving * gain
        elif self._starting:
            self._rate = max(self._rate, 2 * self._passing(span), self._train_rate())
        elif queue < target / 2 or limited:
            empty_rounds = (now - self._empty_since) / span
            gain = 2 if empty_rounds > 10 else max(gain, 1.25) if empty_rounds > 4 else gain
            self._rate = max(self._rate, self._passing(span) * gain)
        else:
            self._rate = self._passing() * gain

    def _train_rate(self) -> float:
        """The first packets leave in a burst and arrive spaced by the bottleneck, which saves rounds."""
        if self._train is None:
            return 0.0
        (first, rate), last = self._train, self._recent[-1]
        if last.number < first.number + _INITIAL_PACKETS - 1 and last.time > first.time:
            rate = (last.passed - first.passed) / (last.time - first.time) * self._share_not_dropped()
            self._train = first, rate
        # A token bucket lets a burst through faster than it will sustain.
        return min(0.8 * rate, 8 * self._passing(self._srtt))

    def _share_not_dropped(self) -> float:
        samples = list(self._recent)[1:]
        loss = sum(each.lost for each in samples) / max(sum(each.packets for each in samples), 1)
        return max(0.05, min(1.0, (1 - loss) / (1 - self.guard.noise_loss)))

    def _compete(self, sample: Sample, excessive: bool, next_number: int) -> None:
        congested = excessive or (sample.lost > 0 and self.guard.noise_loss < 0.01)
        if congested and sample.number >= self._recovery_number:
            self._tcp_window = max(self._tcp_window * _TCP_BACK_OFF, 2 * self.packet_size)
            self._recovery_number = next_number
        elif sample.number >= self._limited_number and self._rate < self._ceiling:
            self._tcp_window += _TCP_GROWTH * sample.packets * self.packet_size**2 / self._tcp_window
        self._rate = self._tcp_window / max(self._srtt, sample.rtt)
