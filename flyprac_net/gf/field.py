"""GF(2^8) with the polynomial 0x11D: the tables, computed from it."""

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]

POLYNOMIAL = 0x11D


def _tables() -> tuple[Bytes, Bytes]:
    powers = [1]
    for _ in range(254):
        doubled = powers[-1] << 1
        powers.append(doubled ^ POLYNOMIAL if doubled & 0x100 else doubled)
    exp = np.array(powers, dtype=np.uint8)
    log = np.zeros(256, dtype=np.intp)
    log[exp] = np.arange(255)
    products = exp[(log[:, None] + log) % 255]
    products[0, :] = products[:, 0] = 0
    inverses = exp[-log % 255]
    inverses[0] = 0
    products.flags.writeable = inverses.flags.writeable = False
    return products, inverses


MUL, INV = _tables()
