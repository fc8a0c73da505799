"""The score of any policy: its reward, its regret and its exploitability."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mf_envs.checks import MAX_AGENTS, MAX_EPISODES, as_count, warn
from mf_envs.interface import Array, PolicyLike, spawn_rng
from mf_envs.problems.base import Problem
from mf_envs.registry import make_problem, resolve_id
from mf_envs.simulator import check_policy
from mf_envs.truth.rollouts import Rollouts
from mf_envs.truth.solution import BestRewards, NoSolutionError, Sampling, Solution, Solver
from mf_envs.truth.solving import solver_for
from mf_envs.truth.statistics import reported

NO_DENSITY = (
    "The policy has no density, so its reward has no entropy bonus. The solutions' rewards have one, and pay for "
    "exploring, so regret and exploitability can be slightly negative."
)
_GROUPS = 32
_MAX_GROUPS = 192
_AGENTS_AT_ONCE = 16_384
_TRIAL_AGENTS = 64
_CHANCE = 4  # standard errors
_WITHOUT_SOLVER = Sampling(1024, math.inf, 0)


@dataclass(frozen=True)
class Score:
    """How a policy does when everyone plays it. Standard errors are across independent cohorts."""

    reward: float
    """The mean discounted reward, with the entropy bonus if the policy has a density."""
    stderr: float
    """The standard error of `reward`, and so of `regret`."""
    regret: float | None
    """The planner's optimum less `reward`. It is None where it is unknown, and `notes` say why."""
    exploitability: float | None
    """What one agent gains by a best response. It is None where it is unknown."""
    exploitability_stderr: float | None
    """Its standard error."""
    parts: dict[str, float]
    """The reward's named parts. They are plain means, so they add up to it only within their own, larger errors."""
    statistics: dict[str, float]
    """The final mean state, and the problem's own `final_statistics`."""
    includes_entropy: bool
    """Whether the policy had a density, and so a bonus."""
    cohort_size: int
    """The agents that met each other."""
    episodes: int
    """The size of the sample."""
    notes: tuple[str, ...]
    """Anything that qualifies these figures."""
    truth_error: float | None = None
    """How far the solver itself may put `regret` and `exploitability` off."""
    clipped_share: float = 0.0
    """The share of the draws that reached an action limit."""


def evaluate(
    env_id: str,
    policy: PolicyLike,
    *,
    seed: int | None = 0,
    cohort_size: int | None = None,
    episodes: int | None = None,
    **parameters: Any,
) -> Score:
    """Score any policy: what everyone earns when they all play it, and how far that is from the truth.

    Args:
        env_id: The problem's id. `module:id` or `path.py:id` imports that first.
        policy: A `Policy`, such as an agent, or a function from observations `[N, 1 + d]` to actions `[N, d_a]`.
        seed: That of the noise. None draws a fresh one.
        cohort_size: Play the game of this many players, in place of a large population.
        episodes: Fix the size of the sample, which otherwise grows until the error is small.
        parameters: The problem's keywords.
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
        self._problem, self._episodes, self._notes = problem, episodes, list(caveats)
        self._solver: Solver | None = None
        self._optimum: Solution | None = None
        self._reference: tuple[Solution, Rollouts] | None = None
        self._find_truth(policy)
        sampling = self._sampling = self._solver.sampling if self._solver else _WITHOUT_SOLVER
        size = min(sampling.group_size, episodes // _GROUPS) if episodes else sampling.group_size
        if cohort_size:
            size = math.ceil(size / cohort_size) * cohort_size
        balanced = sampling.balanced and not cohort_size
        if balanced:
            size -= size % 2
        summarise = self._solver.summarise if self._solver else None
        self._large = self._own = Rollouts(problem, policy, size, size, summarise, balanced)
        if cohort_size and cohort_size < size:
            self._own = Rollouts(problem, policy, size, cohort_size)
        if cohort_size and self._solver:
            self._notes.append(
                f"The reward is that of {cohort_size} players. The optimum and the exploitability are those of a "
                "large population."
            )

    def _find_truth(self, policy: PolicyLike) -> None:
        try:
            self._solver = solver_for(self._problem)
        except NoSolutionError as error:
            self._notes.append(f"{error} Regret and exploitability are unknown.")
            return
        if self._solver.sampling.balanced:  # a fault in the policy or the hooks should not wait for a long solve
            Rollouts(self._problem, policy, _TRIAL_AGENTS, _TRIAL_AGENTS).play(1, 0)
        try:
            self._optimum = self._solver.solve("mfc", True)
            self._notes.extend(self._optimum.notes)
        except NoSolutionError as error:
            self._notes.append(f"The regret is unknown. {error}")

    def run(self, rng: np.random.Generator) -> Score:
        size, sampling = self._own.group_size, self._sampling
        # Without a solver the hooks may tie the rows of one call together, so there each group is played apart.
        batch = min(max(_AGENTS_AT_ONCE // size, 1), _GROUPS) if self._solver and not sampling.balanced else 1
        wanted = math.ceil(self._episodes / size) if self._episodes else sampling.groups
        self._play(max(wanted, 2), batch, rng)
        if self._episodes:
            return self._score()
        target, cap = sampling.target_error, min(_MAX_GROUPS, sampling.max_transitions // (self._problem.steps * size))

        def grow(error: float) -> None:
            self._play(math.ceil(min(1.2 * self._own.groups * (error / target) ** 2, cap)), batch, rng)

        # A best response on a grid is dear, so the reward's own error comes down first.
        while sampling.balanced and self._own.groups < cap and (own := mean_and_error(self._own.rewards)[1]) > target:
            grow(own)
        score = self._score()
        while (error := max(score.stderr, score.exploitability_stderr or 0)) > target:
            if self._own.groups >= cap:
                note = (
                    f"The sample reached its cap of {score.episodes:,} episodes with an error of {error:.2g}, above "
                    f"the target of {target:.2g}. For a smaller error, ask for more episodes (episodes=, --episodes)."
                )
                return dataclasses.replace(score, notes=(*score.notes, note))
            grow(error)
            score = self._score()
        return score

    def _play(self, groups: int, batch: int, rng: np.random.Generator) -> None:
        while (count := min(batch, groups - self._own.groups)) > 0:
            seed = int(rng.integers(2**63))
            if self._large.groups >= self._sampling.kept_groups:
                self._large.summarise = None
            self._own.play(count, seed)
            if self._large is not self._own and self._large.summarise:
                self._large.play(count, seed)
            if self._own.groups == count:
                self._choose_reference()
            if self._reference:
                self._reference[1].play(count, seed)

    def _choose_reference(self) -> None:
        """The solution that ends nearest to the policy shares the most noise with it."""
        if self._solver is None or not self._sampling.shares_noise:
            return
        candidates = [self._optimum] if self._optimum else []
        with contextlib.suppress(NoSolutionError):
            candidates.append(self._solver.solve("mfg"))
        if candidates:
            ours = _means(self._own.statistics)
            nearest = min(candidates, key=lambda s: sum(abs(s.statistics[name] - ours[name]) for name in ours))
            size, summarise = self._own.group_size, self._solver.summarise
            self._reference = (
                nearest,
                Rollouts(self._problem, nearest.policy, size, size, summarise, ignores_clipping=True),
            )

    def _gains(self, rollouts: Rollouts, notes: list[str]) -> BestRewards | None:
        if self._solver is None:
            return None
        try:
            best = self._solver.best_rewards(np.stack(rollouts.summaries))
        except NoSolutionError as error:
            if not any(str(error) in note for note in notes):
                notes.append(f"The exploitability is unknown. {error}")
            return None
        if best.caveat and best.caveat not in notes:
            notes.append(best.caveat)
        return best._replace(values=best.values - rollouts.rewards[: len(best.values)])

    def _score(self) -> Score:
        own, notes = self._own, list(self._notes)
        gains, reward_noise, gain_noise = self._gains(self._large, notes), None, None
        if self._reference:
            solution, played = self._reference
            reward_noise = played.rewards - solution.reward
            if reference_gains := self._gains(played, []):
                gain_noise = reference_gains.values - solution.exploitability
        reward, stderr = mean_and_error(own.rewards, reward_noise)
        gain, gain_error = mean_and_error(gains.values, gain_noise) if gains else (None, None)
        episodes = own.groups * own.group_size
        errors = [truth.error for truth in (self._optimum, gains) if truth and truth.error is not None]
        score = Score(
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
            notes=(),
            truth_error=max(errors, default=None),
            clipped_share=own.clipped / (episodes * self._problem.steps),
        )
        is_large = own.cohort_size >= self._sampling.group_size // 8
        return dataclasses.replace(score, notes=(*notes, *_remarks(score, is_large)))


def _remarks(score: Score, is_large: bool) -> Iterator[str]:
    """A few players can earn more than an infinite population, so only a large cohort's lead is remarkable."""
    if not score.includes_entropy:
        yield NO_DENSITY
    if score.clipped_share > 1e-3:
        yield f"{score.clipped_share:.1%} of the draws were clipped to the action limits." + score.includes_entropy * (
            " They pile up on a limit, so each is scored as if spread over a millionth of the range, and not by the "
            "density that the policy gave. A policy that stays inside the limits keeps its entropy bonus."
        )
    if score.includes_entropy and is_large and score.regret is not None:
        room = _CHANCE * score.stderr + (score.truth_error or 0)
        if score.regret < -room:
            yield (
                f"The policy beats the planner's optimum by {-score.regret:.2g}, which is more than the errors. "
                "Either the solver stopped at a lower peak, or the policy's log densities are not those of its draws."
            )


def _means(columns: dict[str, Array]) -> dict[str, float]:
    return {name: reported(values.mean()) for name, values in columns.items()}


def mean_and_error(values: Array, noise: Array | None = None) -> tuple[float, float]:
    """`noise` is what the same random numbers did to the reference. Its mean is zero: a control variate."""
    count = len(values)
    if noise is None or count < 4 or noise.var() == 0:
        return float(values.mean()), float(values.std(ddof=1) / math.sqrt(count))
    centred = noise - noise.mean()
    adjusted = values - noise * (centred @ values) / (centred @ centred)
    leverage = 1 / count + noise.mean() ** 2 / (centred @ centred)
    return float(adjusted.mean()), float(adjusted.std(ddof=2) * math.sqrt(leverage))
