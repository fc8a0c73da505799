"""A mean that a few far values do not move."""

import numpy as np

from mf_envs.interface import Array


def trimmed_mean(values: Array, share: float) -> float:
    """Without that share at each end, as in `scipy.stats`, whose import would add a second to every command."""
    first = int(share * values.size)
    last = values.size - first - 1
    return float(np.partition(values.ravel(), (first, last))[first : last + 1].mean())
