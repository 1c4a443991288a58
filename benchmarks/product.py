"""The GF(2^8) product of 128 rows of 1440 bytes, beside ISA-L's, in one process."""

import ctypes
import timeit

import numpy as np

from flyprac_net import gf

ROWS, LENGTH = 128, 1440


def compare(outputs: int = ROWS) -> dict[str, float | str]:
    """Gigabytes of multiply-adds a second: the best of 30 turns each, taken alternately."""
    isal = ctypes.CDLL("libisal.so.2")
    rng = np.random.default_rng(0)
    weights = rng.integers(0, 256, (outputs, ROWS), np.uint8)
    rows = rng.integers(0, 256, (ROWS, LENGTH), np.uint8)
    theirs = np.empty((outputs, LENGTH), np.uint8)
    tables = ctypes.create_string_buffer(32 * weights.size)
    sources, targets = ((ctypes.c_void_p * len(m))(*(row.ctypes.data for row in m)) for m in (rows, theirs))
    coefficients = ctypes.c_void_p(weights.ctypes.data)

    def encode() -> None:
        isal.ec_encode_data(LENGTH, ROWS, outputs, tables, sources, targets)

    def set_up_and_encode() -> None:
        isal.ec_init_tables(ROWS, outputs, coefficients, tables)
        encode()

    work = {
        "isal_with_tables": set_up_and_encode,
        "isal": encode,
        "flyprac": lambda: gf.product(weights, rows),
    }
    best = dict.fromkeys(work, np.inf)
    for _ in range(30):
        for name, call in work.items():
            best[name] = min(best[name], timeit.timeit(call, number=3) / 3)
    if not np.array_equal(theirs, gf.product(weights, rows)):
        raise RuntimeError("flyprac and ISA-L disagree")
    rates = {name: round(outputs * rows.size / seconds / 1e9, 1) for name, seconds in best.items()}
    return {**rates, "kernel": gf.KERNEL}


if __name__ == "__main__":
    print(compare())
