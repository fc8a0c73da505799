"""At temperature 0 a policy plays the peak of its q-function, which lies between the nodes of the actions."""

import math

import numpy as np

from mf_envs.interface import Array
from mf_envs.solvers.mesh import Lattice


class Greedy:
    """Through each row of `scores` `[N, nodes]`, a parabola at the best node along each axis.

    `actions` are the peaks. `laws` are weights on the nodes, some negative, which interpolate there.
    """

    def __init__(self, scores: Array, choices: Lattice) -> None:
        rows, dim = np.arange(len(scores))[:, None], len(choices.axes)
        best = np.unravel_index(scores.argmax(axis=1), choices.shape)
        cube, stencils, bounds = scores.reshape(-1, *choices.shape), [], []
        for axis, (nodes, own) in enumerate(zip((each.nodes for each in choices.axes), best, strict=True)):
            five = np.clip(own - 2, 0, len(nodes) - 5)[:, None] + np.arange(5)
            line = cube[(rows, *(five if other == axis else index[:, None] for other, index in enumerate(best)))]
            curvatures = np.abs(
                np.diff(np.diff(line) / np.diff(nodes[five])) / (nodes[five][:, 2:] - nodes[five][:, :3])
            )
            stencils.append(np.clip(own - 1, 0, len(nodes) - 3)[:, None] + np.arange(3))
            # A parabola would overshoot at a kink or a cliff, so there the peak is the node.
            is_smooth = curvatures[rows[:, 0], stencils[-1][:, 0] - five[:, 0]] <= 4 * curvatures.min(axis=1)
            bounds.append([nodes[np.clip(own + side * is_smooth, 0, len(nodes) - 1)] for side in (-1, 1)])
        corners = np.indices((3,) * dim).reshape(dim, -1)
        cells = np.ravel_multi_index(
            [near[:, which] for near, which in zip(stencils, corners, strict=True)], choices.shape
        )
        self.actions, near = choices.points[scores.argmax(axis=1)], scores[rows, cells]
        places = [axis.nodes[stencil] for axis, stencil in zip(choices.axes, stencils, strict=True)]

        def weights(skipped: int = -1) -> Array:
            factors = (_lagrange(places[k], self.actions[:, k])[:, corners[k]] for k in range(dim) if k != skipped)
            return math.prod(factors, start=np.ones_like(near))

        for axis in list(range(dim)) * (1 if dim == 1 else 8):  # coordinate ascent
            x, y = places[axis], (weights(axis) * near) @ np.eye(3)[corners[axis]]
            slopes = np.diff(y) / np.diff(x)
            curvature = (slopes[:, 1] - slopes[:, 0]) / (x[:, 2] - x[:, 0])
            peak = (x[:, 0] + x[:, 1] - slopes[:, 0] / np.where(curvature < 0, curvature, 1)) / 2
            self.actions[:, axis] = np.where(curvature < 0, peak.clip(*bounds[axis]), self.actions[:, axis])
        self.laws = np.zeros(scores.shape)
        self.laws[rows, cells] = weights()


def _lagrange(nodes: Array, points: Array) -> Array:
    """`[N, 3]`: the weights of each row's three nodes in the parabola at its point."""
    before, after = np.roll(nodes, 1, axis=1), np.roll(nodes, -1, axis=1)
    return (points[:, None] - before) * (points[:, None] - after) / ((nodes - before) * (nodes - after))
