"""From a search to an answer that states its own error, and what is proved of it."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from mf_envs.definition.pairs import PARTNERS
from mf_envs.definition.problem import Problem
from mf_envs.interface import Objective, PolicyLike, spawn_rng
from mf_envs.sampling.balanced import BalancedSimulator
from mf_envs.sampling.rollouts import Rollouts
from mf_envs.sampling.sources import record_episode
from mf_envs.solvers.grid.cache import Answer
from mf_envs.solvers.grid.chain import Chain
from mf_envs.solvers.grid.description import Description, describe
from mf_envs.solvers.grid.equations import Restart
from mf_envs.solvers.grid.passes import reward_of_the_rarest
from mf_envs.solvers.grid.placement import Placement
from mf_envs.solvers.grid.policy import MeshPolicy, NodePolicy, Tables, quantised
from mf_envs.solvers.grid.refinement import RUNS_OFF, Refinement, Start
from mf_envs.solvers.grid.search import LARGEST_ERROR, Candidate, Search, finish
from mf_envs.solvers.grid.survey import Survey
from mf_envs.solvers.solution import NoSolutionError

_LEAST_ERROR = 5e-5  # of the reward scale
_GROUPS, _MORE_GROUPS, _TRANSITIONS_A_GROUP = 8, 16, 128_000
_OF_A_CHAIN = ("mesh", "shocks", "depth", "temperature")
_CHANCE = 4  # standard errors
_FEW_AGENTS = 8  # a simulation may miss what it should meet so rarely
_UNMEASURED = "Its exploitability is unknown: a best response to it does not settle on any grid."
_STATIONARY = "The planner's optimum is a stationary point, {}. That is no proof that nothing is better."
_RIVALS = {"mfg": "This is one of several equilibria.", "mfc": "This is a stationary point, and not the optimum."}


def find_answers(survey: Survey, objective: Objective, on_pass: Callable[[float], None]) -> Iterator[Answer]:
    """The solution, and then any others that were found."""
    search = Search(survey, objective == "mfc", on_pass)
    best = search.run()
    found = _answer(survey, best, _what_is_proved(objective, best, search))
    for reward, mesh, policy in search.multiplier_starts:
        if reward > found.reward + LARGEST_ERROR * found.reward_scale:
            found = _no_worse_than(NodePolicy(survey.problem, mesh, policy), found, survey, on_pass)
    yield found
    for rival in search.rivals:
        with contextlib.suppress(NoSolutionError):  # it was no solution on a finer mesh
            finish(rival.refinement)
            yield _answer(survey, rival, _RIVALS[objective])


def _no_worse_than(policy: NodePolicy, found: Answer, survey: Survey, on_pass: Callable[[float], None]) -> Answer:
    """The iteration is no ascent, so it can lose a peak that its start was on."""
    _, played, noise = _simulated(survey.problem, policy, 2048, found, math.inf)
    if played - _CHANCE * noise <= found.reward + found.figures["error"]:
        return found
    better = better_optimum(survey, on_pass, policy, played - _CHANCE * noise)
    if better is None:
        raise NoSolutionError(
            f"The solver has a policy that earns {played:.3g}, but settles only on one that earns "
            f"{found.reward:.3g}. If a reward rises steeply with the population, smooth that rise. A "
            "higher temperature would also help."
        )
    return better


def better_optimum(survey: Survey, on_pass: Callable[[float], None], policy: PolicyLike, known: float) -> Answer | None:
    """The planner's stationary point from this policy, if it earns more than the `known` reward."""
    simulator = BalancedSimulator(survey.problem, 2048, rewards=False)
    states, actions = record_episode(simulator, policy, spawn_rng(0, "restart"))
    found = Refinement(survey, Restart(on_pass, states, actions), Start(Placement(survey).first(states, actions[:-1])))
    found.refine(np.inf)
    if found.result.figures[0] <= known + found.tolerance:
        return None
    finish(found)
    answer = _answer(survey, Candidate(found, None), _STATIONARY.format("reached from a policy that beat the others"))
    return answer if answer.reward - answer.figures["error"] > known else None


def _answer(survey: Survey, candidate: Candidate, note: str) -> Answer:
    result, errors = candidate.refinement.result, candidate.refinement.errors
    mesh, shocks, depth, temperature = (getattr(result.chain, name) for name in _OF_A_CHAIN)
    table, figures, reward_scale = (
        quantised(result.played.policy, not survey.problem.temperature),
        result.figures,
        result.played.reward_scale,
    )
    if not (beyond := candidate.refinement.at_the_edges()) <= LARGEST_ERROR * reward_scale:
        raise candidate.refinement.refusal(RUNS_OFF)
    size = 2 ** int(np.clip(math.log2(_TRANSITIONS_A_GROUP / survey.problem.steps), 8, 11))
    unseen = reward_of_the_rarest(result.chain, result.played, _FEW_AGENTS / (_GROUPS * size))
    result.chain.release()
    # A fresh chain, as when the cache replays it.
    description = describe(Chain(survey, mesh, shocks, depth, temperature), table)
    rounding = np.abs(figures - [description.reward, description.best_reward][: len(figures)])
    # At a cliff in the value, two meshes often agree by luck.
    least = _LEAST_ERROR * (10 if any(axis.has_cliff for axis in mesh.states.axes) else 1)
    errors = errors + rounding + beyond + least * reward_scale
    # The planner's reward is flat at its peak, but a best response's follows any error in the flow.
    errors[1:] += 10 * _LEAST_ERROR * (description.best_reward - description.reward)
    tables = Tables(mesh, table, temperature, mesh.states, description.masses, description.values)
    policy = MeshPolicy(survey.problem, tables)
    rollouts, played, noise = _simulated(survey.problem, policy, size, description, errors[0] + unseen)
    if (miss := abs(played - description.reward)) > errors[0] + unseen + _CHANCE * noise:
        errors = np.maximum(errors, miss + 2 * noise)
    # Rare outcomes make a simulation noisy, while the grid knows their worth.
    if not max(errors[0], 0 if survey.has_rare_outcomes else noise / 2) <= LARGEST_ERROR * reward_scale:
        raise candidate.refinement.refusal(
            f"The solver's answer fails its own check: the policy earns {description.reward:.4g} on the grid, and "
            f"{played:.4g} ± {noise:.2g} in the simulator. The problem may hang on rare events or very fine detail."
        )
    is_measured = len(errors) > 1 and errors[1] <= 5 * LARGEST_ERROR * reward_scale
    stated = {
        "reward": description.reward,
        "exploitability": max(description.best_reward - description.reward, 0.0) if is_measured else None,
        "parts": description.parts,
        "statistics": description.statistics,
        "notes": (note,) if is_measured else (note, _UNMEASURED),
        "error": float(errors[0]),
        "exploitability_error": float(errors.max()) if is_measured else None,
        "stable": candidate.stable,
        "share_at_limits": rollouts.share_at_limits,
    }
    return Answer(tables, description.flow, stated, description.reward_scale, description.checksum, shocks, depth)


def _simulated(
    problem: Problem, policy: PolicyLike, size: int, expected: Description | Answer, room: float
) -> tuple[Rollouts, float, float]:
    """With the policy's reward and its standard error. A doubtful one is measured again, in larger groups."""
    for groups, agents, partners in ((_GROUPS, size, PARTNERS), (_MORE_GROUPS, 2 * size, 8 * PARTNERS)):
        rollouts = Rollouts(problem, policy, agents, agents, balanced=True, partners=partners)
        for seed in range(groups):
            rollouts.play(1, seed)
        mean, noise = float(rollouts.rewards.mean()), float(rollouts.rewards.std(ddof=1)) / math.sqrt(groups)
        if (
            abs(mean - expected.reward) <= room + (_CHANCE - 1) * noise
            and noise <= LARGEST_ERROR * expected.reward_scale
        ):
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
