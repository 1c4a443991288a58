"""A block as the content of a generation: its length, its hash, itself, then zeros."""

import struct

import numpy as np
import xxhash

from flyprac_net.gf import Bytes

_PREAMBLE = struct.Struct(">IQ")
BLOCK_OVERHEAD = _PREAMBLE.size
MAX_BLOCK_SIZE = 512 * 1024


def _digest(transfer: int, index: int, block: bytes | memoryview) -> int:
    return xxhash.xxh3_64_intdigest(block, seed=transfer << 32 | index)


def symbols_needed(block_size: int, symbol_size: int) -> int:
    return -(-(block_size + BLOCK_OVERHEAD) // symbol_size)


def pack_block(transfer: int, index: int, block: bytes | memoryview, size: int, symbol_size: int) -> Bytes:
    """The `size` source symbols of a generation."""
    content = np.empty(size * symbol_size, np.uint8)
    end = BLOCK_OVERHEAD + len(block)
    _PREAMBLE.pack_into(content.data, 0, len(block), _digest(transfer, index, block))
    content[BLOCK_OVERHEAD:end] = np.frombuffer(block, np.uint8)
    content[end:] = 0
    return content.reshape(size, symbol_size)


def unpack_block(transfer: int, index: int, source: Bytes) -> memoryview | None:
    """A view of the block in decoded source symbols, or None if its hash is wrong."""
    content = source.reshape(-1).data
    if len(content) < BLOCK_OVERHEAD:
        return None
    length, digest = _PREAMBLE.unpack_from(content)
    block = content[BLOCK_OVERHEAD : BLOCK_OVERHEAD + length]
    return block if len(block) == length and _digest(transfer, index, block) == digest else None
