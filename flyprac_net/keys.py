"""The shared key, and the link key derived from it that lets a relay check packets but not read files.

Every subkey is HKDF-SHA256 of its parent, with info "flyprac 1 " followed by its purpose.
"""

import hmac
import secrets
from typing import Self

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.cmac import CMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from flyprac_net.errors import ConfigError
from flyprac_net.gf import Bytes
from flyprac_net.gf.columns import LITTLE_32, LITTLE_64, column

SECRET_SIZE = 32
LINK_TAG_SIZE = 8
RECEIPT_TAG_SIZE = 16
HEADER_FIELDS_SIZE = 20
_BLOCK = 16
_WHOLE_BLOCK = np.dtype((np.void, _BLOCK))


def _checked(secret: bytes) -> bytes:
    if len(secret) != SECRET_SIZE:
        raise ConfigError(f"a key has {SECRET_SIZE} bytes, not {len(secret)}; make one with `flyprac keygen`")
    return bytes(secret)


def _derive(secret: bytes, purpose: bytes, salt: bytes = b"") -> bytes:
    return HKDF(hashes.SHA256(), SECRET_SIZE, salt or None, b"flyprac 1 " + purpose).derive(secret)


def _double(block: int) -> int:
    """Multiply by x in the field of CMAC's subkeys (RFC 4493, section 2.3)."""
    return (block << 1) % 2**128 ^ (0x87 if block >> 127 else 0)


def _tag(keyed: CMAC, message: bytes) -> bytes:
    mac = keyed.copy()
    mac.update(message)
    return mac.finalize()[:LINK_TAG_SIZE]


class LinkKey:
    """Authenticates headers and feedback on every hop."""

    def __init__(self, secret: bytes) -> None:
        self.secret = _checked(secret)
        self._message_mac = CMAC(algorithms.AES(_derive(secret, b"message tag")))
        header_cipher = algorithms.AES(_derive(secret, b"header tag"))
        self._header_mac = CMAC(header_cipher)
        self._encrypt = Cipher(header_cipher, modes.ECB()).encryptor().update
        subkey = _double(_double(int.from_bytes(self._encrypt(bytes(_BLOCK)))))
        padding = 0x80 << 8 * (2 * _BLOCK - HEADER_FIELDS_SIZE - 1)
        self._last_block_mask = np.frombuffer((subkey ^ padding).to_bytes(_BLOCK), LITTLE_64)

    def header_tags(self, fields: Bytes) -> Bytes:
        """The first 8 bytes of AES-256-CMAC of each 20-byte row.

        The library's CMAC takes one message a call. Twenty bytes are always two blocks, so a whole
        batch needs only two calls of the block cipher.
        """
        if fields.shape[1] != HEADER_FIELDS_SIZE:
            raise ValueError(f"header fields have {HEADER_FIELDS_SIZE} bytes, not {fields.shape[1]}")
        if len(fields) == 1:
            return np.ndarray((1, LINK_TAG_SIZE), np.uint8, _tag(self._header_mac, fields.tobytes()))
        first = self._encrypt(column(fields, 0, _WHOLE_BLOCK).copy().tobytes())
        halves = np.frombuffer(first, LITTLE_64).copy()
        halves[0::2] ^= column(fields, _BLOCK, LITTLE_32) ^ self._last_block_mask[0]
        halves[1::2] ^= self._last_block_mask[1]
        tags: Bytes = np.ndarray((len(fields), _BLOCK), np.uint8, self._encrypt(halves.tobytes()))
        return tags[:, :LINK_TAG_SIZE]

    def tag(self, message: bytes) -> bytes:
        """The first 8 bytes of AES-256-CMAC of a message of any length, under a key of its own."""
        return _tag(self._message_mac, message)


class Key:
    """The secret that the two ends share."""

    def __init__(self, secret: bytes) -> None:
        self.secret = _checked(secret)
        self.link = LinkKey(self.derive(b"link"))
        self._receipt_key = self.derive(b"receipt")

    @classmethod
    def generate(cls) -> Self:
        return cls(secrets.token_bytes(SECRET_SIZE))

    def derive(self, purpose: bytes, salt: bytes = b"") -> bytes:
        """A 32-byte subkey. The purposes "link" and "receipt" are taken."""
        return _derive(self.secret, purpose, salt)

    def receipt_tag(self, message: bytes) -> bytes:
        """The first 16 bytes of HMAC-SHA256, under a key that no relay has."""
        return hmac.digest(self._receipt_key, message, "sha256")[:RECEIPT_TAG_SIZE]
