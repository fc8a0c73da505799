"""A normal distribution cut off at two limits. All figures are in its standard deviations, from its mean.

The best policy for a quadratic cost is exactly that where limits bind. Its mean may lie far beyond a limit, so the
work is done in logarithms, on the side where the interval is in the left tail.
"""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from mf_envs.interface import Array

OUT_OF_REACH = 5.5  # a limit this far away cuts off 2e-8 of the mass


def log_mass(low: Tensor, high: Tensor) -> Tensor:
    """Of the standard normal, between the limits."""
    lower, upper = torch.minimum(low, -high), torch.minimum(high, -low)
    top = torch.special.log_ndtr(upper)
    return top + torch.log(-torch.expm1(torch.special.log_ndtr(lower) - top))


def from_normal(scores: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The points of the cut distribution at the same quantiles as these normal scores, and `log_mass`."""
    sign = np.where(low + high > 0, -1.0, 1.0)
    bottom, top = special.log_ndtr(np.minimum(low, -high)), special.log_ndtr(np.minimum(high, -low))
    mass = top + np.log(-np.expm1(bottom - top))
    level = np.logaddexp(bottom, mass + special.log_ndtr(sign * scores))
    return sign * special.ndtri_exp(np.minimum(level, -1e-300)), mass


def to_normal(points: Tensor, low: Tensor, high: Tensor, mass: Tensor) -> Tensor:
    """The inverse of `from_normal`, from the nearer end."""
    gap = 1e-9  # keeps a point on a limit finite
    below, above = log_mass(low, points.maximum(low + gap)), log_mass(points.minimum(high - gap), high)
    scores = torch.special.ndtri((torch.minimum(below, above) - mass).clamp(min=-200).exp())
    return torch.where(below < above, scores, -scores)
