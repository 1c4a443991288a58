"""Means with their 95% intervals."""

import math
from collections.abc import Sequence
from statistics import NormalDist, fmean, stdev
from typing import NamedTuple

_Z = NormalDist().inv_cdf(0.975)
# Student's t at 97.5% for 1 to 4 degrees of freedom, where the series below is not yet close.
_FIRST_QUANTILES = (12.706, 4.303, 3.182, 2.776)


class Estimate(NamedTuple):
    mean: float
    margin: float | None = None
    """Half the width of the 95% interval. None for a computed value, or a single run."""

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.mean * factor, None if self.margin is None else self.margin * factor)


def t_quantile(freedom: int) -> float:
    """Student's t at 97.5%, by Fisher's series in 1/freedom."""
    if freedom <= len(_FIRST_QUANTILES):
        return _FIRST_QUANTILES[freedom - 1]
    z = _Z
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))


def mean_of(samples: Sequence[float]) -> Estimate:
    return ratio_of(samples, [1.0] * len(samples))


def ratio_of(tops: Sequence[float], bottoms: Sequence[float]) -> Estimate:
    """The ratio of two totals over the same runs, such as bytes over seconds. 0 if the lower one is."""
    count, bottom = len(tops), fmean(bottoms)
    if not bottom:
        return Estimate(0.0)
    ratio = fmean(tops) / bottom
    if count < 2:
        return Estimate(ratio)
    spread = stdev(top - ratio * low for top, low in zip(tops, bottoms, strict=True))
    return Estimate(ratio, t_quantile(count - 1) * spread / bottom / math.sqrt(count))


def share_of(events: int, trials: int) -> Estimate:
    """The margin reaches the far end of Wilson's interval, so it is not zero when nothing was seen."""
    if not trials:
        return Estimate(0.0)
    share, pull = events / trials, _Z**2 / trials
    centre = (share + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return Estimate(share, abs(centre - share) + reach)
