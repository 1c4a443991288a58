"""The probabilities of the paper's analysis. Errors are independent, and hit each bit with chance `ber`."""

from itertools import pairwise
from math import comb, expm1, log1p

import numpy as np

from flyprac_net.gf import CRC8
from flyprac_net.repair.paper_search import TRIAL_LIMIT
from flyprac_net.wire.layout import Layout

CRC_BITS = 8
# The CRC's polynomial is primitive: bits this far apart have one syndrome.
CRC_PERIOD = 255
# Past this many errors in a segment, a rival trial comes first all but surely.
_MOST_ERRORS = 8


def any_error(ber: float, bits: int) -> float:
    return -expm1(bits * log1p(-ber))


def binomial(trials: int, hits: int, chance: float) -> float:
    return comb(trials, hits) * chance**hits * (1 - chance) ** (trials - hits)


def expected_inconsistent_columns(ber: float, packets: int, columns: int, symbol_bits: int = 8) -> float:
    """The paper's E_ic: columns with an error, among the packets of one check. Its sum is a binomial mean."""
    return columns * any_error(ber, symbol_bits * packets)


def estimation_false_positive(ber: float, packets: int, symbol_bits: int = 8) -> float:
    """The paper's P_fpe: a column has errors, and they cancel in the XOR of the group."""
    clean = (1 - ber) ** packets
    even = sum(binomial(packets, errors, ber) for errors in range(2, packets + 1, 2))
    return sum(comb(symbol_bits, i) * even**i * clean ** (symbol_bits - i) for i in range(1, symbol_bits + 1))


def estimation_succeeds(ber: float, packets: int, columns: int) -> float:
    """No column of a group hides its errors. The paper prints this as P_fe, the chance of failure."""
    return (1 - estimation_false_positive(ber, packets)) ** columns


def codeword_syndromes(bits: int) -> list[int]:
    """The syndrome of an error in each bit of a segment and its CRC-8, `bits` in all, in the order sent."""
    data = CRC8.bit_syndromes(-(-bits // 8)).ravel().tolist()
    return [*data, *(1 << bit for bit in range(CRC_BITS))][-bits:]


def undetected_error(ber: float, bits: int) -> float:
    """The paper's P_un: a segment has errors and its CRC-8 still matches."""
    # The chance of each syndrome, among error patterns that are not empty, taking one bit at a time.
    chances, values = np.zeros(1 << CRC_BITS), np.arange(1 << CRC_BITS)
    for at, syndrome in enumerate(codeword_syndromes(bits)):
        chances = (1 - ber) * chances + ber * chances[values ^ syndrome]
        chances[syndrome] += ber * (1 - ber) ** at
    return float(chances[0])


def segment_recovered(ber: float, bits: int) -> float:
    """The paper's P_sr: a search over all `bits` of a segment and its CRC-8 ends at what was sent.

    The search returns one fixed pattern, a lightest one, for each of the 256 syndromes. It is
    right exactly when that pattern is the error, so P_sr is the sum of those patterns' chances.
    The paper's P_fpc is 1 - P_sr.
    """
    syndromes = set(codeword_syndromes(bits))
    reached, newest, weight, total = {0}, {0}, 0, 0.0
    while newest:
        total += len(newest) * ber**weight * (1 - ber) ** (bits - weight)
        newest = {value ^ syndrome for value in newest for syndrome in syndromes} - reached
        reached |= newest
        weight += 1
    return total


def recovery_fails(ber: float, packets: int, payload: int, segments: int) -> float:
    """P_f, which the paper names and does not derive: correction fails on a damaged packet of a group.

    Exact for segments with one error. For more it takes each earlier trial to pass the CRC with
    chance 1/255, independently, which is close but not exact.
    """
    bounds = Layout(payload, segments, 1).bounds().tolist()
    right = 1.0
    for start, stop in pairwise(bounds):
        right *= _guided_segment_right(ber, packets, stop - start)
    return (1 - right) / any_error(ber, 8 * payload)


def recovered_without_stop(ber: float, packets: int, payload: int, segments: int) -> float:
    """The share of damaged packets repaired, if all are tried in every group that has two or more."""
    has_company = any_error(ber, 8 * payload * (packets - 1))
    return has_company * (1 - recovery_fails(ber, packets, payload, segments))


def _guided_segment_right(ber: float, packets: int, length: int) -> float:
    """A segment is clean, or a search in the group's broken columns restores it."""
    bits = 8 * length
    broken_by_others = any_error(ber, 8 * (packets - 1))
    # The others hide an error if they flip the same bit of that column, and no other.
    odd = (1 - (1 - 2 * ber) ** (packets - 1)) / 2
    seen = 1 - odd * (1 - odd) ** 7
    # One error loses only to an earlier bit, a multiple of the period away, in a broken column.
    single = sum((1 - broken_by_others) ** (bit // CRC_PERIOD) for bit in range(bits)) / bits
    right = binomial(bits, 0, ber) + binomial(bits, 1, ber) * seen * single
    for errors in range(2, min(length, _MOST_ERRORS) + 1):
        others = np.arange(length - errors + 1)
        chances = _binomial_row(length - errors, broken_by_others)
        first = sum(chances[count] * _comes_first(8 * (errors + int(count)), errors) for count in others)
        right += binomial(bits, errors, ber) * seen**errors * float(first)
    return right


def _binomial_row(trials: int, chance: float) -> list[float]:
    """The chance of each number of hits, without the huge integers that `comb` would need."""
    row = np.ones(1)
    for _ in range(trials):
        row = np.convolve(row, (1 - chance, chance))
    return [float(value) for value in row]


def _comes_first(bits: int, errors: int) -> float:
    """No trial passes the CRC before the true one, whose place among those of its weight is uniform."""
    lighter, peers = sum(comb(bits, weight) for weight in range(1, errors)), comb(bits, errors)
    if lighter >= TRIAL_LIMIT:
        return 0.0
    fails = 1 - 1 / CRC_PERIOD
    return fails**lighter * (1 - fails ** min(peers, TRIAL_LIMIT - lighter)) * CRC_PERIOD / peers
