"""The score of any policy: its reward, its regret and its exploitability."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mf_envs.checks import MAX_AGENTS, MAX_EPISODES, as_count, warn
from mf_envs.interface import Array, PolicyLike, spawn_rng
from mf_envs.problems.base import Problem
from mf_envs.registry import make_problem, resolve_id
from mf_envs.simulator import check_policy
from mf_envs.truth.rollouts import Rollouts
from mf_envs.truth.solution import NoSolutionError, Solution, Solver
from mf_envs.truth.solving import has_solver, solver_for

NO_SOLVER = "No solver applies to this problem, so regret and exploitability are unknown."
NO_DENSITY = (
    "The policy has no density, so its reward has no entropy bonus. The solutions' rewards have one, and pay for "
    "exploring, so regret and exploitability can be slightly negative."
)
_GROUPS = 32
_MAX_GROUPS = 192
_AGENTS_AT_ONCE = 16_384
_COHORT_WITHOUT_SOLVER = 1024


@dataclass(frozen=True)
class Score:
    """How a policy does when everyone plays it. Standard errors are across independent cohorts.

    `regret` is the planner's optimum less `reward`, so `stderr` is its error too. `exploitability` is what one
    agent gains by a best response. Either is None where no solver applies. `parts` are plain means, with their
    signs, so they add up to `reward` only within their own, larger errors.
    """

    reward: float
    stderr: float
    regret: float | None
    exploitability: float | None
    exploitability_stderr: float | None
    parts: dict[str, float]
    statistics: dict[str, float]
    includes_entropy: bool
    cohort_size: int
    episodes: int
    notes: tuple[str, ...]


def evaluate(
    env_id: str,
    policy: PolicyLike,
    *,
    seed: int | None = 0,
    cohort_size: int | None = None,
    episodes: int | None = None,
    **parameters: Any,
) -> Score:
    """Score an object with `sample(observations, rng)`, or a function from observations to actions.

    `cohort_size=N` plays the N-player game. `episodes` fixes the sample, which otherwise grows until the error
    is small. The other keywords are the problem's.
    """
    from threadpoolctl import threadpool_limits

    problem = make_problem(env_id, **parameters)
    check_policy(policy)
    rng = spawn_rng(None if seed is None else as_count("seed", seed, minimum=0), "evaluation")
    if cohort_size is not None:
        cohort_size = as_count("cohort_size", cohort_size, minimum=2, maximum=MAX_AGENTS)
    if episodes is not None:
        episodes = as_count("episodes", episodes, minimum=2 * _GROUPS, maximum=MAX_EPISODES)
    caveats = warn_of_caveats(policy, env_id, problem)
    with threadpool_limits(1):  # the matrices are small, and threads only get in each other's way
        return _Scoring(problem, policy, cohort_size, episodes, caveats).run(rng)


def warn_of_caveats(policy: PolicyLike, env_id: str, problem: Problem) -> list[str]:
    """Agents, solutions and wrapped models know what they were made for, and say how this problem differs."""
    caveats = policy.scoring_caveats(resolve_id(env_id), problem) if hasattr(policy, "scoring_caveats") else []
    for caveat in caveats:
        warn(caveat)
    return caveats


class _Scoring:
    def __init__(
        self, problem: Problem, policy: PolicyLike, cohort_size: int | None, episodes: int | None, caveats: list[str]
    ) -> None:
        self._problem, self._episodes = problem, episodes
        self._notes = list(caveats)
        self._solver: Solver | None = solver_for(problem) if has_solver(problem) else None
        self._optimum = self._solve_planner()
        size = self._solver.cohort_size if self._solver else _COHORT_WITHOUT_SOLVER
        if episodes:
            size = min(size, episodes // _GROUPS)
        if cohort_size:
            size = math.ceil(size / cohort_size) * cohort_size
        summarise = self._solver.summarise if self._solver else None
        self._large = self._own = Rollouts(problem, policy, size, size, summarise)
        if cohort_size and cohort_size < size:
            self._own = Rollouts(problem, policy, size, cohort_size)
        if cohort_size and self._solver:
            self._notes.append(
                f"The reward is that of {cohort_size} players. The optimum and the exploitability are those of a "
                "large population."
            )
        self._reference: tuple[Solution, Rollouts] | None = None

    def _solve_planner(self) -> Solution | None:
        if self._solver is None:
            self._notes.append(NO_SOLVER)
            return None
        try:
            optimum = self._solver.solve("mfc", True)
        except NoSolutionError as error:
            self._notes.append(f"The regret is unknown. {error}")
            return None
        self._notes.extend(optimum.notes)
        return optimum

    def run(self, rng: np.random.Generator) -> Score:
        size = self._own.group_size
        # A user's hooks could tie the rows of one call together, so there each group is played apart.
        batch = min(max(_AGENTS_AT_ONCE // size, 1), _GROUPS) if self._solver else 1
        wanted = math.ceil(self._episodes / size) if self._episodes else _GROUPS
        self._play(max(wanted, 2), batch, rng)
        score = self._score()
        if self._episodes or not self._solver:
            return score
        target = self._solver.target_error
        cap = min(_MAX_GROUPS, self._solver.max_transitions // (self._problem.steps * size))
        while (error := max(score.stderr, score.exploitability_stderr or 0)) > target:
            if self._own.groups >= cap:
                note = (
                    f"The sample reached its cap of {score.episodes:,} episodes with an error of {error:.2g}, above "
                    f"the target of {target:.2g}. For a smaller error, ask for more episodes (episodes=, --episodes)."
                )
                return dataclasses.replace(score, notes=(*score.notes, note))
            self._play(math.ceil(min(1.2 * self._own.groups * (error / target) ** 2, cap)), batch, rng)
            score = self._score()
        return score

    def _play(self, groups: int, batch: int, rng: np.random.Generator) -> None:
        while (count := min(batch, groups - self._own.groups)) > 0:
            seed = int(rng.integers(2**63))
            self._own.play(count, seed)
            if self._solver and self._large is not self._own:
                self._large.play(count, seed)
            if self._own.groups == count:
                self._choose_reference()
            if self._reference:
                self._reference[1].play(count, seed)

    def _choose_reference(self) -> None:
        """The solution that ends nearest to the policy shares the most noise with it."""
        if self._solver is None or not self._solver.shares_noise:
            return
        candidates = [self._optimum] if self._optimum else []
        with contextlib.suppress(NoSolutionError):
            candidates.append(self._solver.solve("mfg"))
        if candidates:
            ours = _means(self._own.statistics)
            nearest = min(candidates, key=lambda s: sum(abs(s.statistics[name] - ours[name]) for name in ours))
            size = self._own.group_size
            self._reference = (
                nearest,
                Rollouts(self._problem, nearest.policy, size, size, self._solver.summarise),
            )

    def _gains(self, rollouts: Rollouts) -> Array | None:
        if self._solver is None:
            return None
        try:
            return self._solver.best_rewards(np.stack(rollouts.summaries)) - rollouts.rewards
        except NoSolutionError:  # the note on regret already says why
            return None

    def _score(self) -> Score:
        own, notes = self._own, list(self._notes)
        rewards, gains = own.rewards, self._gains(self._large)
        reward_noise = gain_noise = None
        if self._reference:
            solution, played = self._reference
            reward_noise = played.rewards - solution.reward
            if (reference_gains := self._gains(played)) is not None:
                gain_noise = reference_gains - solution.exploitability
        reward, stderr = _mean_and_error(rewards, reward_noise)
        gain, gain_error = (None, None) if gains is None else _mean_and_error(gains, gain_noise)
        if "entropy" not in own.parts:
            notes.append(NO_DENSITY)
        episodes = own.groups * own.group_size
        if (share := own.clipped / (episodes * self._problem.steps * self._problem.action_dim)) > 1e-3:
            notes.append(f"{share:.1%} of the actions were clipped to action_bound. Entropy is that before clipping.")
        if gains is not None and self._solver and self._solver.shares_noise and self._reference is None:
            notes.append("The best response may ignore action_bound, so the exploitability is an upper bound.")
        return Score(
            reward=reward,
            stderr=stderr,
            regret=self._optimum.reward - reward if self._optimum else None,
            exploitability=gain,
            exploitability_stderr=gain_error,
            parts=_means(own.parts),
            statistics=_means(own.statistics),
            includes_entropy="entropy" in own.parts,
            cohort_size=own.cohort_size,
            episodes=episodes,
            notes=tuple(notes),
        )


def _means(columns: dict[str, Array]) -> dict[str, float]:
    return {name: float(values.mean()) for name, values in columns.items()}


def _mean_and_error(values: Array, noise: Array | None) -> tuple[float, float]:
    """`noise` is what the same random numbers did to the reference. Its mean is zero: a control variate."""
    count = len(values)
    if noise is None or count < 4 or noise.var() == 0:
        return float(values.mean()), float(values.std(ddof=1) / math.sqrt(count))
    centred = noise - noise.mean()
    adjusted = values - noise * (centred @ values) / (centred @ centred)
    leverage = 1 / count + noise.mean() ** 2 / (centred @ centred)
    return float(adjusted.mean()), float(adjusted.std(ddof=2) * math.sqrt(leverage))
