"""What a policy on a mesh comes to, when everyone plays it."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from mf_envs.interface import Array
from mf_envs.truth.grid.chain import Chain
from mf_envs.truth.grid.faults import check_hooks_finite
from mf_envs.truth.grid.passes import Play, discounts, normalised, play, respond
from mf_envs.truth.grid.policy import logits_of
from mf_envs.truth.solution import Flow
from mf_envs.truth.statistics import final_figures, reported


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
    check_hooks_finite(chain, played)
    response, parts = respond(chain, played.stages), _parts(chain, played)
    figures = final_figures(problem, mesh.states.points)
    statistics = {name: reported(played.masses[-1] @ _finite(values)) for name, values in figures.items()}
    times, mean_actions = np.array(chain.times), played.laws.sum(axis=1) @ mesh.actions.points
    flow = Flow(times, *moments(played.masses, mesh.states.points), mean_actions)
    witness = hashlib.sha256(repr((parts, statistics)).encode())
    for array in (played.masses, response.values, *(stage.rewards for stage in played.stages)):
        witness.update(array.tobytes())
    return Description(parts, statistics, response.reward, flow, played.stakes, witness.hexdigest())


def _parts(chain: Chain, played: Play) -> dict[str, float]:
    problem, parts, entropy = chain.problem, dict[str, float](), 0.0
    for step, (stage, weight) in enumerate(zip(played.stages, discounts(chain), strict=True)):
        law = played.law(step) * (1 if stage.final else problem.dt)
        for name, values in stage.parts().items():
            parts[name] = parts.get(name, 0.0) + float(weight * law @ np.where(stage.ignored, 0, values))
        if not stage.final:
            entropy -= float(weight * problem.temperature * law @ played.policy[step].ravel())
    return parts | {"entropy": entropy}


def _finite(values: Any) -> Array:
    return np.where(np.isfinite(values), values, 0)
