"""No datagram raises out of the parser, with or without valid checks, and each is used or counted."""

import numpy as np
import xxhash

from flyprac_net.counters import Counters
from flyprac_net.wire.data import DataRun
from flyprac_net.wire.header import (
    FIELDS_SIZE,
    Kind,
    first_byte,
    prefix_size,
    protect,
    protected_size,
    single_packet,
)
from flyprac_net.wire.parse import ProbePacket, parse, transfers_of
from flyprac_net.wire.probe import parse_probe
from flyprac_net.wire.receipt import _tag, unpack_receipt
from targets import KEY, Choices


def sealed(choices, key):
    """A datagram with any fields and body, whose header verifies; as feedback, its body may too."""
    kind = choices.pick(list(Kind))
    fields = bytes([first_byte(kind, key is not None, choices.flag())]) + choices.take(FIELDS_SIZE - 1)
    body = choices.take(choices.size(8))
    if kind is Kind.FEEDBACK and choices.flag():
        fields = fields[:-2] + (len(body) + 8).to_bytes(2)
        body += key.tag(fields + body) if key else xxhash.xxh3_64_digest(fields + body)
    datagram = single_packet(fields, protected_size(len(body)) + choices.size(14), key)
    area = datagram[:, prefix_size(key is not None) :]
    if body:
        area[0, : len(body)] = np.frombuffer(body, np.uint8)
        protect(area, len(body))
    return datagram


def run(data: bytes) -> None:
    choices = Choices(data)
    key = choices.pick([None, KEY.link])
    if choices.flag():
        datagrams = np.repeat(sealed(choices, key), 1 + choices.below(3), axis=0)
        choices.flip_bits(datagrams, 5)
    else:
        content = choices.rest()
        unpack_receipt(1, content + _tag(1, content, b"", None), lambda _: b"", None)
        datagrams = np.frombuffer(content, np.uint8)[None].copy()
    transfers_of(datagrams, key, Counters())
    counters, used = Counters(), 0
    for packet in parse(datagrams, key, counters):
        if isinstance(packet, ProbePacket):
            parse_probe(packet.datagram, key)
        used += len(packet.vectors()) if isinstance(packet, DataRun) else 1
    assert used + sum(counters.drops.values()) == len(datagrams)
