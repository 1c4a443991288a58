"""The figures of the paper's analysis: each formula, beside a Monte Carlo count on the real repair code.

The paper's values here are read from the plots of Nazari, Senk, Pahlevani, Cabrera and Fitzek.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flyprac_net.lab import formulas, monte_carlo
from flyprac_net.lab.baselines import ReedSolomon, decoded_by_galois
from flyprac_net.lab.estimate import Estimate
from flyprac_net.lab.points import Point, Setting
from flyprac_net.lab.simulation import Simulator

# A count holds all its packets in memory, so it stops growing at this many runs' worth.
_MOST_RUNS = 200


class Check(NamedTuple):
    setting: Setting
    metric: str
    formula: Callable[[], float]
    sample: Callable[[int, int], Estimate]
    """Takes the number of samples and a seed."""
    samples_per_run: int
    paper: float | None = None
    note: str = ""


@dataclass(frozen=True)
class Analysed:
    checks: Sequence[Check]

    def steps(self, runs: int) -> int:
        return len(self.checks)

    def points(self, simulator: Simulator, runs: int) -> Iterator[Point]:
        for at, check in enumerate(self.checks):
            samples = check.samples_per_run * min(runs, _MOST_RUNS)
            counted = check.sample(samples, (1000 * simulator.seed + at) % 2**32)
            simulator.advance(1)
            yield Point(
                check.setting, check.metric, counted, check.formula(), check.paper, samples, check.note
            )


def _complement(estimate: Estimate) -> Estimate:
    return estimate._replace(mean=1 - estimate.mean)


def _inconsistent_columns(packets: int, paper: float) -> Check:
    ber, columns = 1e-3, 50
    return Check(
        Setting("fly-prac", ber, payload=columns, R=packets),
        "inconsistent_columns",
        lambda: formulas.expected_inconsistent_columns(ber, packets, columns),
        lambda groups, seed: monte_carlo.flagged_columns(ber, packets, columns, groups, seed),
        40,
        paper,
        "R = g + 1 is the consistency rule; the paper plots the value for R = 51 here" * (packets > 100),
    )


def _false_positives(metric: str, ber: float, packets: int, bits: int, paper: float) -> Check:
    return Check(
        Setting("fly-prac", ber, R=packets, bits=bits),
        metric,
        lambda: formulas.estimation_false_positive(ber, packets, bits),
        lambda columns, seed: monte_carlo.estimation_false_positives(ber, packets, bits, columns, seed),
        10_000,
        paper,
    )


def _estimation_succeeds(ber: float) -> Check:
    packets, columns = 20, 900
    return Check(
        Setting("fly-prac", ber, payload=columns, R=packets),
        "no_false_positive_in_group",
        lambda: formulas.estimation_succeeds(ber, packets, columns),
        lambda groups, seed: monte_carlo.estimation_successes(ber, packets, columns, groups, seed),
        10,
    )


def _segment_fails(ber: float, bits: int, paper_success: float | None = None) -> Check:
    return Check(
        Setting("fly-prac", ber, bits=bits),
        "segment_not_recovered",
        lambda: 1 - formulas.segment_recovered(ber, bits),
        lambda count, seed: _complement(monte_carlo.segments_recovered(ber, bits, count, seed)),
        20_000 // max(1, bits // 16) // (10 if ber > 1e-3 else 1),
        paper_success and 1 - paper_success,
    )


def _undetected(ber: float, bits: int) -> Check:
    return Check(
        Setting("fly-prac", ber, bits=bits),
        "undetected_error",
        lambda: formulas.undetected_error(ber, bits),
        lambda count, seed: monte_carlo.undetected_errors(ber, bits, count, seed),
        1000,
    )


def _recovery_fails(ber: float, packets: int, segments: int) -> Check:
    payload = 900
    return Check(
        Setting("fly-prac", ber, payload=payload, R=packets, s=segments),
        "packet_not_recovered",
        lambda: formulas.recovery_fails(ber, packets, payload, segments),
        lambda groups, seed: monte_carlo.recovery_failures(ber, packets, payload, segments, groups, seed),
        200 // packets,
    )


def _reed_solomon(ber: float, corrects: int) -> Check:
    # One code word a packet keeps the uncompiled decoder quick.
    code = ReedSolomon(225, corrects)
    return Check(
        Setting(f"Reed-Solomon, t={corrects}", ber, payload=code.content),
        "packet_decoded",
        lambda: code.survives(ber),
        lambda packets, seed: decoded_by_galois(code, ber, packets, seed),
        1,
    )


_BY_GROUP_SIZE = {
    1e-5: (7.997e-9, 3.597e-8, 1.518e-7, 3.472e-7, 6.220e-7, 9.761e-7),
    1e-4: (7.970e-7, 3.572e-6, 1.496e-5, 3.398e-5, 6.045e-5, 9.418e-5),
    1e-3: (7.702e-5, 3.330e-4, 1.299e-3, 2.747e-3, 4.552e-3, 6.611e-3),
}
_BY_SYMBOL_BITS = {1: (1.9e-6, 1.8e-4, 1.5e-2), 8: (1.4e-5, 1.3e-3, 3.3e-2)}
_BY_SEGMENT_BITS = {15: (0.999986, 0.99986, 0.9986, 0.986091), 23: (0.999978, 0.99978, 0.997802, 0.97823)}

ANALYSED = {
    "inconsistent-columns": Analysed(
        [_inconsistent_columns(*pair) for pair in ((11, 4.213), (21, 7.735), (51, 16.757), (101, 16.7575))]
    ),
    "estimation": Analysed(
        [
            *(
                _false_positives("false_positive_by_R", ber, packets, 8, value)
                for ber, values in _BY_GROUP_SIZE.items()
                for packets, value in zip((5, 10, 20, 30, 40, 50), values, strict=True)
            ),
            *(
                _false_positives("false_positive_by_field", ber, 20, bits, value)
                for bits, values in _BY_SYMBOL_BITS.items()
                for ber, value in zip((1e-4, 1e-3, 1e-2), values, strict=True)
            ),
            *map(_estimation_succeeds, (1e-4, 3e-4, 1e-3)),
        ]
    ),
    "correction": Analysed(
        [
            *(
                _segment_fails(ber, bits, value)
                for bits, values in _BY_SEGMENT_BITS.items()
                for ber, value in zip((1e-6, 1e-5, 1e-4, 1e-3, 1e-2), (*values, None), strict=True)
            ),
            *(_segment_fails(ber, 728) for ber in (1e-5, 1e-4, 1e-3)),
            *(_undetected(ber, 728) for ber in (1e-3, 3e-3, 1e-2)),
        ]
    ),
    "recovery-failure": Analysed(
        [
            _recovery_fails(ber, packets, s)
            for ber, packets in ((1e-4, 25), (5e-4, 10))
            for s in (2, 5, 10, 25, 50)
        ]
    ),
    "reed-solomon": Analysed([_reed_solomon(ber, 2) for ber in (5e-4, 1e-3, 2e-3)]),
}
