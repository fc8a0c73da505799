"""One figure over several seeds, as text. It assumes no law, so it never leaves the range of what was seen."""

import math
import statistics
from collections.abc import Iterable, Sequence

from scipy.stats import binom

_MOST_DECIMALS = 6


def spread(values: Sequence[float | None], digits: int = 2, decimals: int | None = None) -> str:
    """`median (low to high)`, or a lone value. It is a dash if any is unknown."""
    known = sorted(value for value in values if value is not None)
    if not known or len(known) < len(values):
        return "-"
    median, skipped = statistics.median(known), _outside_interval(len(known))
    text = bracketed(median, known[skipped], known[-1 - skipped], digits, decimals)
    return text if len(known) > 1 else text.partition(" ")[0]


def bracketed(middle: float, low: float, high: float, digits: int = 2, decimals: int | None = None) -> str:
    """All three get the decimals that give `middle` so many `digits`."""
    size = round(middle, _MOST_DECIMALS) or high - low
    places = decimals_for(size, digits) if decimals is None else decimals
    return f"{fixed(middle, places)} ({fixed(low, places)} to {fixed(high, places)})"


def explain_spread(counts: Iterable[int]) -> list[str]:
    """A sentence for figures over these numbers of seeds, if they need one."""
    several = sorted({count for count in counts if count > 1})
    if not several:
        return []
    seeds = f"{several[0]} seeds" if len(several) == 1 else "seeds"
    if not _outside_interval(several[-1]):
        return [f"Each figure is the median over {seeds}, with their range in brackets."]
    fewer = ", or their range where there are fewer than nine" * (not _outside_interval(several[0]))
    return [f"Each figure is the median over {seeds}, with a 95% interval for it in brackets{fewer}."]


def decimals_for(value: float, digits: int) -> int:
    if not math.isfinite(value) or not round(value, _MOST_DECIMALS):
        return 0
    return min(max(digits - 1 - math.floor(math.log10(abs(float(f"{value:.{digits}g}")))), 0), _MOST_DECIMALS)


def fixed(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0:,.{decimals}f}"  # adding zero turns -0 into 0


def _outside_interval(count: int) -> int:
    """How many values at each end a 95% interval for the median leaves out, by the sign test."""
    return max(int(binom.ppf(0.025, count, 0.5)) - 1, 0)
