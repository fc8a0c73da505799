"""How a draw counts when the action limits clip it.

Clipping piles draws up on a limit, where they have no density, so strictly their entropy is minus infinity. The
density that the policy reports for them is that of an action which was never played. Such a draw counts instead
as if it were spread over a millionth of each coordinate's range, which is about what a float32 action resolves.
That is less entropy than any policy inside the limits gives up, so clipping never pays.
"""

import numpy as np
from numpy.typing import ArrayLike

from mf_envs.interface import Array

SLIVER = 1e-6


def at_limits(actions: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """`[N]`: which draws reach a limit. A policy may have clipped them itself, and in single precision."""
    low, high = np.maximum(low, np.asarray(low, np.float32)), np.minimum(high, np.asarray(high, np.float32))
    return np.asarray(((actions <= low) | (actions >= high)).any(axis=1))


def without_clipped_entropy(actions: Array, log_probs: Array, low: ArrayLike, high: ArrayLike) -> Array:
    piled_up = -float(np.log(SLIVER * np.subtract(high, low)).sum())
    return np.where(at_limits(actions, low, high), np.maximum(log_probs, piled_up), log_probs)
