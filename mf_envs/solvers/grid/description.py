"""What a policy on a mesh comes to when everyone plays it, or which hook is not finite where they go."""

from typing import Any, NamedTuple

import joblib
import numpy as np

from mf_envs.definition.dynamics import step_times
from mf_envs.definition.faults import check_parts
from mf_envs.interface import Array, NotFiniteError
from mf_envs.sampling.statistics import final_figures, reported
from mf_envs.solvers.grid.chain import Chain
from mf_envs.solvers.grid.passes import ForwardPass, backward_pass, forward_pass, normalised
from mf_envs.solvers.grid.policy import logits_of
from mf_envs.solvers.solution import Flow, NoSolutionError

_MAX_BROKEN = 1e-4  # the share of the population, at one step, that the mesh's own blur may put out of bounds


class Description(NamedTuple):
    """`masses` and `values` are `[steps + 1, nodes]`. `checksum` changes with anything that the hooks return."""

    parts: dict[str, float]
    statistics: dict[str, float]
    best_reward: float
    flow: Flow
    reward_scale: float
    checksum: str
    masses: Array
    values: Array

    @property
    def reward(self) -> float:
        return sum(self.parts.values())


def moments(masses: Array, points: Array) -> tuple[Array, Array]:
    """Each step's means and standard deviations."""
    means = masses @ points
    variances = np.einsum("ks,ksd->kd", masses, (points - means[:, None]) ** 2)
    return means, np.sqrt(np.maximum(variances, 0))


def describe(chain: Chain, table: Array) -> Description:
    problem, mesh, greedy = chain.problem, chain.mesh, not chain.problem.temperature
    played = forward_pass(chain, normalised(logits_of(table), mesh.actions.volumes)[0], greedy=greedy)
    check_hooks_finite(chain, played)
    best, own = (backward_pass(chain, played.stages, then=then, greedy=greedy) for then in (None, played.policy))
    parts = _parts(chain, played)
    figures = final_figures(problem, mesh.states.points)
    statistics = {name: reported(played.masses[-1] @ _finite(values)) for name, values in figures.items()}
    times, mean_actions = np.array(step_times(problem)), played.laws.sum(axis=1) @ mesh.actions.points
    flow = Flow(times, *moments(played.masses, mesh.states.points), mean_actions)
    checksum = joblib.hash([repr((parts, statistics)), played.masses, best.values, own.values])
    tables = played.masses.astype(np.float32), own.values.astype(np.float32)
    return Description(parts, statistics, best.reward, flow, played.reward_scale, checksum, *tables)


def _parts(chain: Chain, played: ForwardPass) -> dict[str, float]:
    problem, parts, entropy = chain.problem, dict[str, float](), 0.0
    for step, (stage, weight) in enumerate(zip(played.stages, chain.discounts, strict=True)):
        law = played.law(step) * (1 if stage.final else problem.dt)
        for name, values in stage.parts().items():
            parts[name] = parts.get(name, 0.0) + float(weight * law @ np.where(stage.ignored, 0, values))
        if not stage.final:
            entropy -= float(weight * problem.temperature * law @ played.policy[step].ravel())
    return parts | {"entropy": entropy}


def _finite(values: Any) -> Array:
    return np.where(np.isfinite(values), values, 0)


def check_hooks_finite(chain: Chain, played: ForwardPass, most: float = _MAX_BROKEN) -> None:
    problem = chain.problem
    for step, stage in enumerate(played.stages):
        law = np.nan_to_num(played.law(step), nan=1 / len(stage.broken))
        broken = stage.broken if stage.final else stage.broken | stage.move().broken
        if (share := law @ broken) <= most:
            continue
        at = stage.situation()
        cause = f"{type(problem).__name__}.drift(), noise() or confine() is not finite at time {at.time:g}."
        try:
            check_parts(problem, stage.parts(), at, [np.argmax(law * broken)])
        except NotFiniteError as error:
            cause = str(error)
        raise NoSolutionError(
            f"{cause} On the solver's grid {100 * share:.3g}% of the population is in such a place. confine() or "
            "action_limits() can keep it away."
        )
