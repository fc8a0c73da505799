"""From a search to an answer that states its own error, and what is proved of it."""

import math
from collections.abc import Callable

import numpy as np

from mf_envs.interface import Objective
from mf_envs.problems.base import Problem
from mf_envs.truth.grid.cache import Answer
from mf_envs.truth.grid.chain import Chain
from mf_envs.truth.grid.description import Description, at_the_edges, describe
from mf_envs.truth.grid.model import Model
from mf_envs.truth.grid.policy import MeshPolicy, quantised
from mf_envs.truth.grid.refinement import RUNS_OFF
from mf_envs.truth.grid.search import LARGEST_ERROR, Found, Search
from mf_envs.truth.rollouts import Rollouts
from mf_envs.truth.solution import NoSolutionError

_LEAST_ERROR = 5e-5  # of the stakes: the samples of the noise and of the first states are the same on every mesh
_GROUPS, _MORE_GROUPS, _TRANSITIONS_A_GROUP = 8, 16, 128_000
_CHANCE = 4  # standard errors


def find_answer(model: Model, objective: Objective, on_pass: Callable[[float], None]) -> Answer:
    found = Search(model, objective == "mfc", on_pass).run()
    result, errors, notes = found.refinement.result, found.refinement.errors, _what_is_proved(objective, found)
    mesh, shocks, depth = result.chain.mesh, result.chain.shocks, result.chain.depth
    table, figures, stakes = quantised(result.played.policy), result.figures, result.played.stakes
    if not (beyond := at_the_edges(result.played, result.chain)) <= LARGEST_ERROR * stakes:
        raise NoSolutionError(RUNS_OFF)
    del found, result
    # A fresh chain, as when the cache replays it.
    description = describe(Chain(model, mesh, shocks, depth), table)
    rounding = np.abs(figures - [description.reward, description.best_reward][: len(figures)])
    errors = errors + rounding + beyond + _LEAST_ERROR * stakes
    # The planner's reward is flat at its peak, but a best response's follows any error in the flow.
    errors[1:] += 10 * _LEAST_ERROR * (description.best_reward - description.reward)
    played, noise = _simulated(model.problem, MeshPolicy(model.problem, mesh, table), description, errors[0])
    if (miss := abs(played - description.reward)) > errors[0] + _CHANCE * noise:
        errors = np.maximum(errors, miss + 2 * noise)
    if not max(errors[0], noise / 2) <= LARGEST_ERROR * stakes:
        raise NoSolutionError(
            f"The solver's answer fails its own check: the policy earns {description.reward:.4g} on the grid, and "
            f"{played:.4g} ± {noise:.2g} in the simulator. The problem may hang on rare events or very fine detail."
        )
    if len(errors) > 1 and errors[1] <= 5 * LARGEST_ERROR * stakes:
        return Answer(mesh, table, description, shocks, depth, (float(errors[0]), float(errors.max())), notes)
    doubt = "Its exploitability is only a rough figure: a best response to it does not settle on any grid."
    return Answer(mesh, table, description, shocks, depth, (float(errors[0]), None), (*notes, doubt))


def _simulated(problem: Problem, policy: MeshPolicy, expected: Description, error: float) -> tuple[float, float]:
    """The policy's reward and its standard error. A doubtful one is measured again, in larger groups."""
    size = 2 ** int(np.clip(math.log2(_TRANSITIONS_A_GROUP / problem.steps), 8, 11))
    for groups, agents in ((_GROUPS, size), (_MORE_GROUPS, 2 * size)):
        rollouts = Rollouts(problem, policy, agents, agents, balanced=True)
        for seed in range(groups):
            rollouts.play(1, seed)
        mean, noise = float(rollouts.rewards.mean()), float(rollouts.rewards.std(ddof=1)) / math.sqrt(groups)
        if abs(mean - expected.reward) <= error + (_CHANCE - 1) * noise and noise <= LARGEST_ERROR * expected.stakes:
            break
    return mean, noise


def _what_is_proved(objective: Objective, found: Found) -> tuple[str, ...]:
    rivals = ", ".join(dict.fromkeys(f"{reward:.3g}" for reward in found.rivals))
    if objective == "mfc":
        others = f" Other stationary points have rewards near {rivals}." if rivals else ""
        return (
            f"The planner's optimum is a stationary point, the best from {found.starts} starts. That is no proof "
            f"that nothing is better.{others}",
        )
    if rivals:
        return (
            f"The game has several equilibria. This is the first that was found. Others have rewards near {rivals}.",
        )
    return (f"The equilibrium is the only one found from {found.starts} starts. A game may have others.",)
