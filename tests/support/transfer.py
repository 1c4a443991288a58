"""One transfer of random bytes along a simulated chain."""

from random import Random

from flyprac_net.channel.settings import Channel
from flyprac_net.counters import Outcome
from flyprac_net.lab.network import Network
from flyprac_net.protocol.machine import BlockConfirmed, BlockReceived, Notice, TransferEnded
from flyprac_net.protocol.receiver import Receiver
from flyprac_net.protocol.relay import Relay
from flyprac_net.protocol.sender import Sender
from flyprac_net.settings import Coding, Hop, RelayMode

TRANSFER = 0x01020304


class Transfer(Network):
    def __init__(
        self,
        size,
        *channels,
        coding=None,
        told=True,
        mtus=None,
        mode=RelayMode.RECODE,
        key=None,
        timeout=30,
        seed=0,
        transfer=TRANSFER,
    ):
        channels = channels or (Channel(rate=5e6, delay=0.01),)
        self.rng = Random(seed)
        self.data = self.rng.randbytes(size)
        self.key, self.mode = key, mode
        self.hops = [
            Hop(mtu=mtus[at] if mtus else 1500, rate=channel.rate if told is True else told or None)
            for at, channel in enumerate(channels)
        ]
        self.sender = Sender(
            transfer, coding or Coding(), self.hops[0], self.rng, 0.0, key=key, timeout=timeout
        )
        super().__init__([self.sender] + [None] * len(channels), channels, seed)
        for node in range(1, len(self.nodes)):
            self.start(node)
        self.offered = 0
        self.blocks, self.delivered, self.replies = [], {}, []
        self.endings, self.notices = {}, []
        self.delivered_at = None
        self.drop = lambda node, transmit: False
        self.reply_to = lambda index: b""

    @property
    def receiver(self):
        return self.nodes[-1]

    def start(self, node):
        """Start a relay or the receiver, with no memory of any that was there before."""
        if node == len(self.hops):
            self.nodes[node] = Receiver(self.rng, key=self.key)
        else:
            self.nodes[node] = Relay(
                self.hops[node], self.rng, mode=self.mode, key=self.key and self.key.link
            )

    def carry(self, node, transmit):
        if not self.drop(node, transmit):
            super().carry(node, transmit)

    def on_turn(self):
        while self.offered < len(self.data) and (size := self.sender.wanted()):
            self.blocks.append(self.data[self.offered : self.offered + size])
            self.offered += len(self.blocks[-1])
            self.sender.offer(self.blocks[-1], len(self.data) - self.offered, self.now)

    def on_event(self, node, event):
        if isinstance(event, BlockReceived):
            assert event.data == self.blocks[event.index]
            self.delivered[event.index] = bytes(event.data)
            self.receiver.confirm(event.transfer, event.index, self.reply_to(event.index), self.now)
            if self.offered == len(self.data) and event.index == len(self.blocks) - 1:
                self.delivered_at = self.now
                self.receiver.finish(event.transfer, self.now)
        elif isinstance(event, BlockConfirmed):
            assert event.index == len(self.replies)
            assert event.index in self.delivered
            self.replies.append(event.reply)
            if self.offered == len(self.data) and len(self.replies) == len(self.blocks):
                self.sender.close(self.now)
        elif isinstance(event, TransferEnded):
            self.endings[node] = event
        elif isinstance(event, Notice):
            self.notices.append(event.text)

    def finish(self, seconds=600):
        """Run to the end, which must be a success at both ends."""
        self.run(lambda: 0 in self.endings, seconds)
        assert 0 in self.endings, "the sender never ended"
        assert self.endings[0].outcome is Outcome.COMPLETED, self.endings[0].reason
        assert b"".join(self.delivered[index] for index in range(len(self.blocks))) == self.data
        return self

    def fail(self, seconds=600):
        """Run to the end, which must be a failure. Returns the sender's reason."""
        self.run(lambda: 0 in self.endings, seconds)
        assert self.endings[0].outcome is not Outcome.COMPLETED
        return self.endings[0].reason

    @property
    def share(self):
        """Of the slowest link's rate, what arrived as payload."""
        return 8 * len(self.data) / self.delivered_at / min(line.channel.rate for line in self.forward)

    @property
    def queue_drops(self):
        return max(line.queue_drops / (line.packets + line.queue_drops) for line in self.forward)
