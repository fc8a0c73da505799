"""From a search to an answer that states its own error, and what is proved of it."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from mf_envs.interface import Objective, PolicyLike, spawn_rng
from mf_envs.pairs import PARTNERS
from mf_envs.problems.base import Problem
from mf_envs.sources import record_episode
from mf_envs.truth.balanced import BalancedSimulator
from mf_envs.truth.grid.cache import Answer
from mf_envs.truth.grid.chain import Chain
from mf_envs.truth.grid.description import Description, describe
from mf_envs.truth.grid.model import Model
from mf_envs.truth.grid.passes import stake_of_the_rarest
from mf_envs.truth.grid.placement import Placement
from mf_envs.truth.grid.policy import MeshPolicy, NodePolicy, quantised
from mf_envs.truth.grid.refinement import RUNS_OFF, Refinement, Start
from mf_envs.truth.grid.search import LARGEST_ERROR, Candidate, Search, finish
from mf_envs.truth.grid.tasks import Restart
from mf_envs.truth.rollouts import Rollouts
from mf_envs.truth.solution import NoSolutionError

_LEAST_ERROR = 5e-5  # of the stakes
_GROUPS, _MORE_GROUPS, _TRANSITIONS_A_GROUP = 8, 16, 128_000
_CHANCE = 4  # standard errors
_FEW_AGENTS = 8  # a simulation may miss what it should meet so rarely
_UNMEASURED = "Its exploitability is unknown: a best response to it does not settle on any grid."
_STATIONARY = "The planner's optimum is a stationary point, {}. That is no proof that nothing is better."
_RIVALS = {"mfg": "This is one of several equilibria.", "mfc": "This is a stationary point, and not the optimum."}


def find_answers(model: Model, objective: Objective, on_pass: Callable[[float], None]) -> Iterator[Answer]:
    """The solution, and then any others that were found."""
    search = Search(model, objective == "mfc", on_pass)
    best = search.run()
    found = _answer(model, best, _what_is_proved(objective, best, search))
    for reward, mesh, policy in search.promises:
        if reward > found.description.reward + LARGEST_ERROR * found.description.stakes:
            found = _no_worse_than(NodePolicy(model.problem, mesh, policy), found, model, on_pass)
    yield found
    for rival in search.rivals:
        with contextlib.suppress(NoSolutionError):  # it was no solution on a finer mesh
            finish(rival.refinement)
            yield _answer(model, rival, _RIVALS[objective])


def _no_worse_than(policy: NodePolicy, found: Answer, model: Model, on_pass: Callable[[float], None]) -> Answer:
    """The iteration is no ascent, so it can lose a peak that its start was on."""
    _, played, noise = _simulated(model.problem, policy, 2048, found.description, math.inf)
    if played - _CHANCE * noise <= found.description.reward + found.errors[0]:
        return found
    better = better_optimum(model, on_pass, policy, played - _CHANCE * noise)
    if better is None:
        raise NoSolutionError(
            f"The solver has a policy that earns {played:.3g}, but settles only on one that earns "
            f"{found.description.reward:.3g}. If a reward rises steeply with the population, smooth that rise. A "
            "higher temperature would also help."
        )
    return better


def better_optimum(model: Model, on_pass: Callable[[float], None], policy: PolicyLike, known: float) -> Answer | None:
    """The planner's stationary point from this policy, if it earns more than the `known` reward."""
    paths = record_episode(BalancedSimulator(model.problem, 2048, rewards=False), policy, spawn_rng(0, "restart"))
    states, actions = paths.states[:, 0], paths.actions[:, 0]
    found = Refinement(model, Restart(on_pass, states, actions), Start(Placement(model).first(states, actions[:-1])))
    found.refine(np.inf)
    if found.result.figures[0] <= known + found.tolerance:
        return None
    finish(found)
    answer = _answer(model, Candidate(found, None), _STATIONARY.format("reached from a policy that beat the others"))
    return answer if answer.description.reward - answer.errors[0] > known else None


def _answer(model: Model, candidate: Candidate, note: str) -> Answer:
    result, errors = candidate.refinement.result, candidate.refinement.errors
    mesh, shocks, depth = result.chain.mesh, result.chain.shocks, result.chain.depth
    table, figures, stakes = quantised(result.played.policy), result.figures, result.played.stakes
    if not (beyond := candidate.refinement.at_the_edges()) <= LARGEST_ERROR * stakes:
        raise candidate.refinement.refusal(RUNS_OFF)
    size = 2 ** int(np.clip(math.log2(_TRANSITIONS_A_GROUP / model.problem.steps), 8, 11))
    unseen = stake_of_the_rarest(result.chain, result.played, _FEW_AGENTS / (_GROUPS * size))
    result.chain.release()
    # A fresh chain, as when the cache replays it.
    description = describe(Chain(model, mesh, shocks, depth), table)
    rounding = np.abs(figures - [description.reward, description.best_reward][: len(figures)])
    # At a cliff in the value, two meshes often agree by luck.
    least = _LEAST_ERROR * (10 if any(axis.has_cliff for axis in mesh.states.axes) else 1)
    errors = errors + rounding + beyond + least * stakes
    # The planner's reward is flat at its peak, but a best response's follows any error in the flow.
    errors[1:] += 10 * _LEAST_ERROR * (description.best_reward - description.reward)
    policy = MeshPolicy(model.problem, mesh, table)
    rollouts, played, noise = _simulated(model.problem, policy, size, description, errors[0] + unseen)
    if (miss := abs(played - description.reward)) > errors[0] + unseen + _CHANCE * noise:
        errors = np.maximum(errors, miss + 2 * noise)
    # Rare outcomes make a simulation noisy, while the grid knows their worth.
    if not max(errors[0], 0 if model.has_rare_outcomes else noise / 2) <= LARGEST_ERROR * stakes:
        raise candidate.refinement.refusal(
            f"The solver's answer fails its own check: the policy earns {description.reward:.4g} on the grid, and "
            f"{played:.4g} ± {noise:.2g} in the simulator. The problem may hang on rare events or very fine detail."
        )
    is_measured = len(errors) > 1 and errors[1] <= 5 * LARGEST_ERROR * stakes
    stated = float(errors[0]), float(errors.max()) if is_measured else None
    notes = (note,) if is_measured else (note, _UNMEASURED)
    return Answer(mesh, table, description, shocks, depth, stated, notes, candidate.stable, rollouts.share_at_limits)


def _simulated(
    problem: Problem, policy: PolicyLike, size: int, expected: Description, room: float
) -> tuple[Rollouts, float, float]:
    """With the policy's reward and its standard error. A doubtful one is measured again, in larger groups."""
    for groups, agents, partners in ((_GROUPS, size, PARTNERS), (_MORE_GROUPS, 2 * size, 8 * PARTNERS)):
        rollouts = Rollouts(problem, policy, agents, agents, balanced=True, partners=partners)
        for seed in range(groups):
            rollouts.play(1, seed)
        mean, noise = float(rollouts.rewards.mean()), float(rollouts.rewards.std(ddof=1)) / math.sqrt(groups)
        if abs(mean - expected.reward) <= room + (_CHANCE - 1) * noise and noise <= LARGEST_ERROR * expected.stakes:
            break
    return rollouts, mean, noise


def _what_is_proved(objective: Objective, best: Candidate, search: Search) -> str:
    rewards = (
        f"{rival.result.played.reward:.2g}" + " (unstable)" * (stable is False) for rival, stable in search.rivals
    )
    rivals = ", ".join(dict.fromkeys(rewards))
    if objective == "mfc":
        others = f" Other stationary points have rewards near {rivals}." if rivals else ""
        return _STATIONARY.format(f"the best from {search.starts} starts") + others
    unstable = "" if best.stable else " It is unstable: damped best responses leave it, and settle nowhere else."
    if not rivals:
        return f"The equilibrium is the only one found from {search.starts} starts. A game may have others.{unstable}"
    return f"The game has several equilibria. Others have rewards near {rivals}, and solve_all gives them.{unstable}"
