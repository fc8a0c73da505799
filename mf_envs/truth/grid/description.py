"""What a policy on a mesh comes to, when everyone plays it."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from mf_envs.interface import Array
from mf_envs.truth.grid.chain import Chain
from mf_envs.truth.grid.passes import Play, discounts, normalised, play, respond
from mf_envs.truth.grid.policy import logits_of
from mf_envs.truth.solution import Flow, NoSolutionError
from mf_envs.truth.statistics import final_figures, reported

_MAX_BROKEN = 1e-4  # the share of the population, at one step, that the mesh's own blur may put out of bounds


class Description(NamedTuple):
    """`witness` changes with anything that the hooks return on the mesh."""

    parts: dict[str, float]
    statistics: dict[str, float]
    best_reward: float
    flow: Flow
    stakes: float
    witness: str

    @property
    def reward(self) -> float:
        return sum(self.parts.values())


def moments(masses: Array, points: Array) -> tuple[Array, Array]:
    """Each step's means and standard deviations."""
    means = masses @ points
    variances = np.einsum("ks,ksd->kd", masses, (points - means[:, None]) ** 2)
    return means, np.sqrt(np.maximum(variances, 0))


def describe(chain: Chain, table: Array) -> Description:
    problem, mesh = chain.problem, chain.mesh
    played = play(chain, normalised(logits_of(table), mesh.actions.volumes)[0])
    _check_finite(chain, played)
    response, parts = respond(chain, played.stages), _parts(chain, played)
    figures = final_figures(problem, mesh.states.points)
    statistics = {name: reported(played.masses[-1] @ _finite(values)) for name, values in figures.items()}
    times, mean_actions = np.arange(problem.steps + 1) * problem.dt, played.laws.sum(axis=1) @ mesh.actions.points
    flow = Flow(times, *moments(played.masses, mesh.states.points), mean_actions)
    witness = hashlib.sha256(repr((parts, statistics)).encode())
    for array in (played.masses, response.values, *(stage.rewards for stage in played.stages)):
        witness.update(array.tobytes())
    return Description(parts, statistics, response.reward, flow, played.stakes, witness.hexdigest())


def at_the_edges(played: Play, chain: Chain) -> float:
    """The reward that is at stake on the tails' last nodes, where all who would go farther are held."""
    lattice, stake = chain.mesh.states, 0.0
    edges = np.zeros(lattice.size, bool)
    for axis, points in zip(lattice.axes, lattice.points.T, strict=True):
        edges |= np.isin(points, axis.nodes[[0, -1]]) & ~(axis.discrete | axis.in_core(points))
    for step, (stage, weight) in enumerate(zip(played.stages, discounts(chain), strict=True)):
        law = (played.masses[-1] if stage.final else played.laws[step]).reshape(lattice.size, -1)
        rewards = stage.rewards.reshape(law.shape)
        stake += weight * np.vdot(np.abs(law[edges]), np.abs(rewards[edges] - np.vdot(law, rewards)))
    return float(stake)


def _parts(chain: Chain, played: Play) -> dict[str, float]:
    problem, parts, entropy = chain.problem, dict[str, float](), 0.0
    for step, (stage, weight) in enumerate(zip(played.stages, discounts(chain), strict=True)):
        law = played.masses[-1] if stage.final else played.laws[step].ravel() * problem.dt
        for name, values in stage.parts().items():
            parts[name] = parts.get(name, 0.0) + float(weight * law @ np.where(stage.ignored, 0, values))
        if not stage.final:
            entropy -= float(weight * problem.temperature * law @ played.policy[step].ravel())
    return parts | {"entropy": entropy}


def _finite(values: Any) -> Array:
    return np.where(np.isfinite(values), values, 0)


def _check_finite(chain: Chain, played: Play) -> None:
    for step, stage in enumerate(played.stages):
        law = played.masses[-1] if stage.final else played.laws[step].ravel()
        broken = stage.broken if stage.final else stage.broken | stage.move().broken
        if (share := law @ broken) > _MAX_BROKEN:
            raise NoSolutionError(
                f"At time {step * chain.problem.dt:g}, {share:.2%} of the population is where the hooks of "
                f"{type(chain.problem).__name__} are not finite. Keep it away with confine() or action_limits()."
            )
