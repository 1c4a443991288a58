"""The paper's headline claims, each as a ratio of two points."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from flyprac_net.lab.estimate import Estimate
from flyprac_net.lab.points import Point, Setting


class Claim(NamedTuple):
    text: str
    experiment: str
    metric: str
    fly_prac: Setting
    rivals: tuple[Setting, ...]
    """The paper's own comes first."""


class Comparison(NamedTuple):
    claim: str
    metric: str
    rival: str
    ours: Estimate
    """Fly-PRAC's figure over the rival's."""
    paper: float | None


CLAIMS = (
    Claim(
        "twice the goodput",
        "goodput-vs-ber",
        "goodput_kbps",
        Setting("fly-prac", 1e-4, 50, 900, 25, 10),
        (Setting("s-prac", 1e-4, 50, 900, s=10), Setting("rlnc", 1e-4, 50, 900)),
    ),
    Claim(
        "16% fewer transmissions",
        "relay",
        "sent",
        Setting("fly-prac", 1e-4, 100, 500, 5, 4, relay="recode"),
        (
            Setting("s-prac", 1e-4, 100, 500, s=4, relay="forward"),
            Setting("fly-prac", 1e-4, 100, 500, 5, 4, relay="discard"),
            Setting("fly-prac", 1e-4, 100, 500, 5, 4, relay="forward"),
            Setting("rlnc", 1e-4, 100, 500, relay="forward"),
        ),
    ),
    Claim(
        "31% less decoding delay",
        "sparse",
        "decoding_delay",
        Setting("fly-prac", 1e-4, 100, 800, 5, 4, 2),
        (Setting("s-prac", 1e-4, 100, 800, s=4, w=2), Setting("rlnc", 1e-4, 100, 800, w=2)),
    ),
    Claim(
        "4.7 times quicker",
        "time-vs-generation",
        "completion_ms",
        Setting("fly-prac", 5e-5, 50, 800, 10, 4),
        (Setting("s-prac", 5e-5, 50, 800, s=4),),
    ),
    Claim(
        "14 times the packets recovered",
        "recoverability",
        "recovered",
        Setting("fly-prac", 5e-5, 100, 700, 10, 4),
        (Setting("s-prac", 5e-5, 100, 700, s=4),),
    ),
)


def comparisons(results: Mapping[str, Sequence[Point]]) -> Iterator[Comparison]:
    """For the claims whose experiment is among `results`."""
    for claim in CLAIMS:
        if claim.experiment not in results:
            continue
        points = {point.setting: point for point in results[claim.experiment] if point.metric == claim.metric}
        top = points[claim.fly_prac]
        for rival in claim.rivals:
            bottom = points[rival]
            if top.ours and bottom.ours and bottom.ours.mean:
                name = rival.scheme + (f", {rival.relay} relay" if rival.relay else "")
                paper = top.paper / bottom.paper if top.paper and bottom.paper else None
                yield Comparison(claim.text, claim.metric, name, _quotient(top.ours, bottom.ours), paper)


def _quotient(top: Estimate, bottom: Estimate) -> Estimate:
    """The margin takes the two as independent. They share seeds, so it errs on the wide side."""
    ratio = top.mean / bottom.mean
    if top.margin is None or bottom.margin is None:
        return Estimate(ratio)
    return Estimate(ratio, math.hypot(top.margin, ratio * bottom.margin) / bottom.mean)
