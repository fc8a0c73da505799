"""How crowded it is around each agent, at several distances."""

import math

import torch
from torch import Tensor

from mf_agents.q_learning.models.base import side_by_side

_PAIRS_AT_ONCE = 70_000


def kernel_sums(points: Tensor, sources: Tensor, widest: float, count: int, squarings: int = 1) -> Tensor:
    """Sums of Gaussian kernels `[K, M, n, count]`, for points `[K, M, n, d]` and sources `[K, M, P, d]`.

    Each squaring of a kernel divides its bandwidth by sqrt(2), so one exponential serves them all.
    """
    stretch = math.sqrt(math.log2(math.e)) / widest  # powers of two are faster than those of e
    shape, points, sources = points.shape[:-1], points.flatten(0, 1) * stretch, sources.flatten(0, 1) * stretch
    one = torch.ones(1, dtype=points.dtype)
    # With these rows and columns, one product gives -|x - y|^2 / 2.
    rows = side_by_side(points, -points.square().sum(dim=-1, keepdim=True) / 2, one)
    columns = side_by_side(sources, one, -sources.square().sum(dim=-1, keepdim=True) / 2).transpose(1, 2)
    sums = torch.empty(count, *points.shape[:2], dtype=points.dtype)
    length = max(1, _PAIRS_AT_ONCE // sources.shape[1])
    block, floor = max(1, length // points.shape[1]), 1e-18 * one
    for first in range(0, len(points), block):
        for row in range(0, points.shape[1], length):
            groups, some = slice(first, first + block), slice(row, row + length)
            kernel = torch.bmm(rows[groups, some], columns[groups]).clamp_(-58, 0).exp2_()
            for level in range(count):
                for _ in range(squarings if level else 0):
                    torch.addcmul(floor, kernel, kernel, out=kernel)  # the floor keeps slow subnormals out
                sums[level, groups, some] = kernel.sum(dim=-1)
    return sums.permute(1, 2, 0).reshape(*shape, -1)
