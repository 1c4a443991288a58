"""One run of the fault campaign: real files cross a simulated chain while its nodes and links fail.

A seed decides everything. `Trial(seed, folder).check()` raises AssertionError for a wrong file, a
false success, a hang, or a sender that gives up although no fault outlasted its timeout.
"""

import heapq
import itertools
import math
import os
import tempfile
from collections import Counter, deque
from pathlib import Path
from random import Random

from support.blocks import KEY, partial_files, tree

from flyprac_net.channel.settings import Channel
from flyprac_net.counters import Outcome
from flyprac_net.files import Outgoing, Store
from flyprac_net.lab.network import Network
from flyprac_net.protocol.machine import BlockConfirmed, BlockReceived, Side, TransferEnded
from flyprac_net.protocol.receiver import Receiver
from flyprac_net.protocol.relay import Relay
from flyprac_net.protocol.sender import Sender
from flyprac_net.settings import Coding, Hop, RelayMode, Scheme

TIMEOUT = 30.0
LONG_FAULT = 2 * TIMEOUT
PATIENCE = 900.0
"""Virtual seconds after which a run counts as hung, and again for the daemons to forget it."""


def run_trial(seed):
    """Returns a tally of what happened in it."""
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
        return Trial(seed, Path(folder)).check()


class Trial(Network):
    def __init__(self, seed, folder):
        self.rng, self.tally = Random(seed), Counter()
        plan = self.plan = Random(f"plan {seed}")
        self.key = plan.choice([None, KEY])
        self.overwrite = plan.random() < 0.5
        self.mode = plan.choice([RelayMode.RECODE] * 4 + [RelayMode.DISCARD, RelayMode.FORWARD])
        scheme = plan.choice([Scheme.AUTO] * 8 + [Scheme.FLY_PRAC, Scheme.RLNC])
        mtu = plan.choice([400, 600, 1500])
        self.coding = Coding(scheme, generation_size=plan.choice([None, 2, 4, 8]))
        hops = plan.choice([1, 1, 2, 2, 3])
        repairs = scheme is Scheme.AUTO and (hops == 1 or self.mode is RelayMode.RECODE)
        self.channels = [self._draw_channel(repairs) for _ in range(hops)]
        self.hops = [Hop(mtu, rate=plan.choice([each.rate, each.rate, None])) for each in self.channels]
        super().__init__([None] * (hops + 1), self.channels, seed)
        self.tick = plan.choice([0.004, 0.02, 0.04])
        self.disk_delay = plan.choice([0.0, 0.005, 0.05])

        self.source, self.out = folder / "source", folder / "out"
        size = self._make_files(mtu)
        # Faults are set off by packets, not by the clock, so that they fall inside the transfer.
        packets = hops * (1.3 * size / mtu + 4)
        self.triggers = sorted((plan.uniform(0, packets) for _ in range(plan.randint(1, 4))), reverse=True)
        self.packets = 0
        self.agenda, self.order = [], itertools.count()
        self.cut_until = Counter()
        self.long_fault_until = -math.inf
        self.lives = Counter()
        self.finished = False
        for node in range(len(self.nodes)):
            self._start(node)

    def check(self):
        try:
            assert self.run(lambda: self.finished, PATIENCE), "hang: the sender never ended"
            self.triggers.clear()
            assert self.run(self._is_idle, PATIENCE), "hang: a daemon never forgot the transfer"
        finally:
            self.outgoing.close()
        stored = self._look()
        for name, versions in self.versions.items():
            # Without a key, a dead sender's last blocks may still overwrite what its successor stored.
            if self.reports[name].stored and (self.key or len(versions) == 1):
                assert stored[name] == versions[-1], f"false success: {name} is not the version sent"
        self.tally.update(runs=1, keyed=bool(self.key), partial_files_left=bool(partial_files(self.out)))
        return self.tally

    def _draw_channel(self, repairs):
        plan = self.plan
        return Channel(
            ber=plan.choice([0, 1e-5, 1e-4, 5e-4] if repairs else [0, 1e-5, 3e-5]),
            burst_bits=plan.choice([None, None, 32]),
            loss=plan.choice([0, 0.02, 0.15]),
            duplicate=plan.choice([0, 0.1]),
            reorder=plan.choice([0, 0.2]),
            delay=plan.choice([0.001, 0.01, 0.1]),
            rate=plan.choice([3e5, 2e6]),
        )

    def _make_files(self, mtu):
        """Each name has a list of versions, and may be in the output folder already."""
        plan, self.versions, self.seen = self.plan, {}, {}
        for folder in (self.source, self.out / "source"):
            folder.mkdir(parents=True)
        for number in range(plan.randint(1, 3)):
            name = f"source/{number}"
            content = plan.randbytes(
                plan.choice([0, 1, plan.randrange(mtu), *plan.sample(range(16 * mtu), 3)])
            )
            (self.source / f"{number}").write_bytes(content)
            self.versions[name], self.seen[name] = [content], set()
            old = plan.choice([None] * 5 + [content, plan.randbytes(len(content)), content + b"!"])
            if old is not None:
                (self.out / name).write_bytes(old)
                self.seen[name].add(old)
        return sum(len(versions[0]) for versions in self.versions.values())

    def _look(self):
        """Check all that has a final name, and remember it."""
        stored = {name: content for name, content in tree(self.out).items() if content is not None}
        for name, content in stored.items():
            assert name in self.versions, f"wrong file: nobody sent {name}"
            assert content in self.versions[name] or content in self.seen[name], f"wrong file: {name}"
            self.seen[name].add(content)
            assert self.overwrite or len(self.seen[name]) == 1, f"wrong file: {name} was overwritten"
        assert all(name in stored for name, seen in self.seen.items() if seen), "a stored file has gone"
        return stored

    def _is_idle(self):
        daemons = self.nodes[1:]
        return not self.agenda and not any(node.counters.active_transfers for node in daemons)

    # The nodes' lives.

    def _later(self, delay, node, action):
        """Skipped if the node is killed first."""
        heapq.heappush(self.agenda, (self.now + delay, next(self.order), node, self.lives[node], action))

    def _next_wake(self):
        return min(super()._next_wake(), self.agenda[0][0] if self.agenda else math.inf)

    def _start(self, node):
        if node == 0:
            self.outgoing = Outgoing([self.source], key=self.key, transfer=self.rng.getrandbits(32))
            self.reports = {}
            arguments = self.outgoing.transfer, self.coding, self.hops[0], self.rng, self.now
            self.nodes[0] = Sender(*arguments, key=self.key, timeout=TIMEOUT)
        elif node == len(self.hops):
            self.store = Store(self.out, key=self.key, overwrite=self.overwrite)
            self.incomings, self.disk_queue = {}, deque()
            self.nodes[node] = Receiver(self.rng, key=self.key)
        else:
            self.nodes[node] = Relay(
                self.hops[node], self.rng, mode=self.mode, key=self.key and self.key.link
            )

    def _kill(self, node, downtime):
        self.nodes[node] = None
        self.lives[node] += 1
        self._later(downtime, node, lambda: self._start(node))
        if node == 0:
            self.outgoing.close()
            if self.plan.random() < 0.3:
                self._edit_a_source()

    def _edit_a_source(self):
        name = self.plan.choice(sorted(self.versions))
        path, versions = self.source.parent / name, self.versions[name]
        versions.append(self.plan.randbytes(len(versions[-1]) + self.plan.randrange(2)))
        path.write_bytes(versions[-1])
        os.utime(path, (len(versions), len(versions)))
        self.tally.update(sources_edited=1)

    def _strike(self):
        plan = self.plan
        length = LONG_FAULT if plan.random() < 0.04 else plan.choice([0.0, 0.05, 0.5, 3.0])
        if length == LONG_FAULT:
            self.long_fault_until = self.now + length
        if plan.random() < 0.3:
            hop = plan.randrange(len(self.hops))
            for side in plan.choice([[Side.DOWNSTREAM], [Side.UPSTREAM], list(Side)]):
                self.cut_until[hop, side] = max(self.cut_until[hop, side], self.now + length + 0.02)
            self.tally.update(outages=1)
        else:
            node = plan.randrange(len(self.nodes))
            self._kill(node, length)
            role = "sender" if node == 0 else "receiver" if node == len(self.hops) else "relay"
            self.tally[f"{role}_kills"] += 1

    def carry(self, node, transmit):
        self.packets += len(transmit.datagrams)
        hop = node if transmit.side is Side.DOWNSTREAM else node - 1
        if self.now >= self.cut_until[hop, transmit.side]:
            super().carry(node, transmit)

    # The applications.

    def on_turn(self):
        while self.triggers and self.triggers[-1] <= self.packets:
            self.triggers.pop()
            self._strike()
        while self.agenda and self.agenda[0][0] <= self.now:
            _, _, node, life, action = heapq.heappop(self.agenda)
            if life == self.lives[node]:
                action()
        if (sender := self.nodes[0]) and self.outgoing.remaining != 0:
            while (size := sender.wanted()) and (block := self.outgoing.next_block(size)):
                sender.offer(block, self.outgoing.remaining, self.now)

    def on_event(self, node, event):
        if node == 0:
            self._on_sender_event(event)
        elif node == len(self.hops) and isinstance(event, BlockReceived | TransferEnded):
            self.disk_queue.append(event)
            self._later(self.disk_delay, node, self._use_disk)

    def _queued_after(self, block):
        for index, queued in enumerate(self.disk_queue, block.index + 1):
            if not isinstance(queued, BlockReceived) or (queued.transfer, queued.index) != (
                block.transfer,
                index,
            ):
                return
            yield queued.data

    def _use_disk(self):
        """Writing and confirming are separate moments, so that a kill can fall between them."""
        event, receiver = self.disk_queue.popleft(), self.nodes[-1]
        if isinstance(event, TransferEnded):
            if incoming := self.incomings.pop(event.transfer, None):
                incoming.close()
            return
        if event.transfer not in self.incomings:
            self.incomings[event.transfer] = self.store.open(event.transfer, False)
        incoming = self.incomings[event.transfer]
        reply, ended = incoming.write(event.index, event.data, self._queued_after(event)), incoming.ended
        stored = self._look()
        for report in incoming.take_reports():
            assert not report.stored or len(stored[report.path]) == report.size, f"false success: {report}"

        def confirm():
            receiver.confirm(event.transfer, event.index, reply, self.now)
            if ended:
                receiver.finish(event.transfer, self.now)

        self._later(self.disk_delay, len(self.hops), confirm)

    def _on_sender_event(self, event):
        if isinstance(event, BlockConfirmed):
            self.outgoing.handle_reply(event.index, event.reply)
            self.tally.update(blocks=1, replies_not_empty=bool(event.reply))
            for report in self.outgoing.take_reports():
                self._check_report(report)
            if self.outgoing.done:
                self.nodes[0].close(self.now)
        elif isinstance(event, TransferEnded) and event.outcome is Outcome.COMPLETED:
            assert self.reports.keys() == self.versions.keys(), "false success: a file has no report"
            self.finished = True
        elif isinstance(event, TransferEnded):
            assert self.now < self.long_fault_until + TIMEOUT, f"gave up at {self.now:.1f} s: {event.reason}"
            self.tally.update(timeouts=1)
            self._kill(0, 1.0)

    def _check_report(self, report):
        assert report.path not in self.reports, f"reported twice: {report}"
        self.reports[report.path] = report
        version, seen = self.versions[report.path][-1], self.seen[report.path]
        if report.stored:
            assert version in seen, f"false success: {report}"
        else:
            assert not self.overwrite and seen - {version}, f"refused for no reason: {report}"
        self.tally[f"files_{report.status.value}"] += 1
