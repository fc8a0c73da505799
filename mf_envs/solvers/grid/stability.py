"""Whether damped best responses return to an equilibrium from nearby.

They do if no eigenvalue of the best response's derivative has a real part above 1. Arnoldi's method finds the largest.
"""

import numpy as np

from mf_envs.interface import Array
from mf_envs.solvers.grid.chain import Chain
from mf_envs.solvers.grid.fixed_point import FisherMetric
from mf_envs.solvers.grid.passes import ForwardPass, backward_pass, forward_pass, normalised

_MOST_PASSES, _STEP, _MARGIN = 20, 1e-4, 0.02


def unstable_direction(chain: Chain, played: ForwardPass) -> Array | None:
    """A change of the equilibrium's log densities that best responses amplify, with a root mean square of 1."""
    measured, centre = FisherMetric(played.laws), backward_pass(chain, played.stages).policy

    def derivative(change: Array) -> Array:
        moved = normalised(played.policy + _STEP * change, chain.mesh.actions.volumes)[0]
        return (backward_pass(chain, forward_pass(chain, moved).stages).policy - centre) / _STEP

    change = derivative(np.random.default_rng(0).standard_normal(centre.shape))
    basis: list[tuple[Array, Array]] = []
    matrix = np.zeros((_MOST_PASSES + 1, _MOST_PASSES))
    for count in range(1, _MOST_PASSES + 1):
        if not (length := np.linalg.norm(measured(change))) > 1e-7:
            return None
        basis.append((change / length, measured(change) / length))
        change = derivative(basis[-1][0])
        for row, (direction, coordinates) in enumerate(basis):
            matrix[row, count - 1] = coordinates @ measured(change)
            change -= matrix[row, count - 1] * direction
        matrix[count, count - 1] = np.linalg.norm(measured(change))
        if not np.isfinite(matrix).all():
            return None
        values, vectors = np.linalg.eig(matrix[:count, :count])
        top = values.real.argmax()
        excess, doubt = values[top].real - 1 - _MARGIN, matrix[count, count - 1] * abs(vectors[-1, top])
        if doubt < 0.1 * excess:
            change = np.tensordot(vectors[:, top].real, [direction for direction, _ in basis], 1)
            return change / np.linalg.norm(measured(change))
        if count >= 6 and doubt < -0.01 * excess:
            return None
    return None
