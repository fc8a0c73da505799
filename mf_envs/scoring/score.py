"""The score of any policy: its reward, its regret and its exploitability."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mf_envs.arguments import MAX_AGENTS, MAX_EPISODES, as_count, warn
from mf_envs.black_box import BlackBox
from mf_envs.definition.problem import Problem, is_built_in
from mf_envs.interface import PolicyLike, spawn_rng
from mf_envs.registry import make_problem, resolve_id
from mf_envs.sampling.rollouts import Rollouts
from mf_envs.sampling.statistics import reported_means
from mf_envs.scoring.plans import sampling_for
from mf_envs.scoring.sample import GROUPS, Sample, Shape, mean_and_error
from mf_envs.simulator import check_policy
from mf_envs.solvers.base import LIMITED_RESPONSE, BestRewards, Solver
from mf_envs.solvers.choice import solver_for
from mf_envs.solvers.solution import NoSolutionError, Solution
from mf_envs.solving import unchosen_limit

NO_DENSITY = (
    "The policy has no density, so its reward has no entropy bonus. The solutions' rewards have one, and pay for "
    "exploring, so regret and exploitability can be slightly negative."
)
_FEWEST_GROUPS, _MAX_GROUPS = 8, 192
_SMALLEST_GROUP, _SMALLEST_GENERAL_GROUP = 64, 512
_CHANCE = 4  # standard errors


@dataclass(frozen=True)
class Score:
    """How a policy does when everyone plays it. Standard errors are across independent cohorts."""

    reward: float
    """The mean discounted reward, with the entropy bonus if the policy has a density."""
    stderr: float
    """The standard error of `reward`, and so of `regret`. It includes any bias from the size of the cohorts."""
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
    env_id: Any,
    policy: PolicyLike,
    *,
    seed: int | None = 0,
    cohort_size: int | None = None,
    episodes: int | None = None,
    **parameters: Any,
) -> Score:
    """Score any policy: what everyone earns when they all play it, and how far that is from a solution.

    Args:
        env_id: The problem's id. `module:id` or `path.py:id` imports that first. Or what `adapt` gives, for the
            reward alone.
        policy: A `Policy`, such as an agent, or a function from observations `[N, 1 + d]` to actions `[N, d_a]`.
        seed: That of the noise. None draws a fresh one.
        cohort_size: Play the game of this many players, in place of a large population. It gives the reward alone.
        episodes: The least size of the sample. By default it grows until the error is small.
        parameters: The problem's keywords.
    """
    from threadpoolctl import threadpool_limits

    problem = make_problem(env_id, **parameters)
    check_policy(policy)
    seed = None if seed is None else as_count("seed", seed, minimum=0)
    if cohort_size is not None:
        cohort_size = as_count("cohort_size", cohort_size, minimum=2, maximum=MAX_AGENTS)
    if episodes is not None:
        episodes = as_count("episodes", episodes, minimum=2 * GROUPS, maximum=MAX_EPISODES)
    caveats = warn_of_caveats(policy, env_id, problem)
    with threadpool_limits(1):  # the matrices are small, and threads only get in each other's way
        scoring = _Scoring(problem, policy, cohort_size, episodes, seed)
        score = scoring.run()
    shares = {
        "the policy": 0 if is_built_in(problem) else scoring.share_at_limits,  # those limits suit their problems
        "the optimum": scoring.optimum.share_at_limits if scoring.optimum else 0,
    }
    whose = max(shares, key=shares.__getitem__)
    caveats += unchosen_limit(env_id, problem, parameters, whose, shares[whose])
    return dataclasses.replace(score, notes=(*caveats, *score.notes))


def warn_of_caveats(policy: PolicyLike, env_id: str, problem: Problem) -> list[str]:
    """Agents, solutions and wrapped models know what they were made for, and say how this problem differs."""
    caveats = policy.scoring_caveats(resolve_id(env_id), problem) if hasattr(policy, "scoring_caveats") else []
    for caveat in caveats:
        warn(caveat)
    return caveats


class _Scoring:
    def __init__(
        self, problem: Problem, policy: PolicyLike, cohort_size: int | None, episodes: int | None, seed: int | None
    ) -> None:
        self._problem, self._policy, self._players, self._episodes = problem, policy, cohort_size, episodes
        self._rng, self._rng_for_bias = spawn_rng(seed, "evaluation"), spawn_rng(seed, "smaller cohorts")
        self._notes: list[str] = []
        self._error_of_control = 0.0
        self._solver: Solver | None = None
        self.optimum: Solution | None = None
        self._find_optimum()
        self._sampling = sampling_for(problem, self._solver)
        if isinstance(problem, BlackBox):
            if cohort_size not in (None, problem.cohort_size):
                raise ValueError(f"The simulator's own cohorts have {problem.cohort_size} agents. Drop cohort_size.")
            self._players = problem.cohort_size
        if cohort_size:
            self.optimum = None
            self._notes = [
                f"The reward is that of {cohort_size} players. Regret and exploitability are known only for a large "
                "population: drop cohort_size (--cohort-size) for those."
            ]

    def _find_optimum(self) -> None:
        try:
            self._solver = solver_for(self._problem)
        except NoSolutionError as error:
            self._notes.append(f"{error} Regret and exploitability are unknown.")
            return
        if self._solver.method == "grid":  # a fault in the policy or the hooks should not wait for a long solve
            Rollouts(self._problem, self._policy, _SMALLEST_GROUP, _SMALLEST_GROUP).play(1, 0)
        try:
            self.optimum = self._solver.solve("mfc", True)
        except NoSolutionError as error:
            self._notes.append(f"The regret is unknown. {error}")

    def run(self) -> Score:
        sample, bias = self._first_sample()
        score, limits = (self._score(sample), []) if self._episodes else self._grown(sample)
        self.share_at_limits, notes = sample.own.share_at_limits, list(score.notes)
        if bias > score.stderr:
            limits.append(
                f"Cohorts of {score.cohort_size:,} are the largest that a score can afford here. Their reward may be "
                f"{bias:.2g} from a large population's, and the errors include that."
            )
        gain_error = score.exploitability_stderr and math.hypot(score.exploitability_stderr, bias)
        stderr = math.hypot(score.stderr, bias, self._error_of_control)
        score = dataclasses.replace(score, stderr=stderr, exploitability_stderr=gain_error)
        if self._solver and self._sampling.balanced and self._lead(score) > 0:
            notes += self._restart(self._solver, score)
        if self.optimum:
            errors = [error for error in (score.truth_error, self.optimum.error) if error is not None]
            regret = self.optimum.reward - score.reward
            score = dataclasses.replace(score, regret=regret, truth_error=max(errors, default=None))
            notes[:0] = self.optimum.notes
        remarks = _remarks(score, self._lead(score) > 0, self._problem.temperature)
        return dataclasses.replace(score, notes=(*notes, *remarks, *limits))

    def _restart(self, solver: Solver, score: Score) -> list[str]:
        """An optimum that a policy beats is none."""
        cause = "Check that the policy's log densities are those of its draws."
        try:
            self.optimum = solver.restarted(self._policy)
        except NoSolutionError as error:
            cause = str(error)
        if self._lead(score) <= 0:
            return []
        self.optimum = None
        return [f"The regret is unknown: the policy beats the best that the solver finds, even from it. {cause}"]

    def _lead(self, score: Score) -> float:
        """How much more than the optimum the policy earns, beyond the errors."""
        if not self.optimum:
            return 0.0
        room = _CHANCE * score.stderr + (self.optimum.error or 0) + self._head_start(score.includes_entropy)
        return score.reward - self.optimum.reward - room

    def _head_start(self, has_density: bool) -> float:
        """The most that a policy gains on a solution by having no density, and so not paying to explore."""
        problem = self._problem
        if has_density or not problem.temperature:
            return 0.0
        if not self.optimum:
            return math.inf
        return max(problem.temperature * problem.horizon * problem.action_dim - self.optimum.parts["entropy"], 0)

    def _groups(self, size: int) -> int:
        return max(math.ceil(self._episodes / size), _FEWEST_GROUPS) if self._episodes else self._sampling.groups

    def _first_sample(self) -> tuple[Sample, float]:
        """In cohorts that are large enough, if any are. Also the bias that their size leaves."""
        sampling, players, size = self._sampling, self._players, self._sampling.group_size
        if self._episodes and not isinstance(self._problem, BlackBox):
            # Only the exact solvers' problems are known to be smooth in what a small cohort answers.
            least = _SMALLEST_GROUP if self._solver and not sampling.balanced else _SMALLEST_GENERAL_GROUP
            size = min(size, max(self._episodes // GROUPS // 2 * 2, least))
        shape: Shape | None = Shape(size, size, sampling.balanced)
        if players:
            shape = Shape(math.ceil(size / players) * players, players, False)
        target = 0 if math.isinf(sampling.target_error) else sampling.target_error
        while shape:
            sample = Sample(self._problem, self._policy, shape, self._solver, sampling)
            groups = self._groups(shape.group_size)
            sample.keeping_paths(0 if players else groups).play(groups, self._rng, not players)
            bias = 0.0 if players else sample.cohort_bias(self._rng_for_bias)
            shape = sample.larger_shape(self._groups) if bias > max(sample.reward()[1], target) / 2 else None
        return sample, bias

    def _grown(self, sample: Sample) -> tuple[Score, list[str]]:
        """With a note, if it stops short of its target."""
        own, sampling = sample.own, self._sampling
        target = sampling.target_error
        cap = min(_MAX_GROUPS, sampling.max_transitions // (self._problem.steps * own.group_size))

        def grow(error: float) -> None:
            groups = math.ceil(min(1.2 * own.groups * (error / target) ** 2, cap))
            sample.play(groups, self._rng, not self._players)

        # A best response on a grid is dear, so the reward's own error comes down first.
        while (
            sampling.balanced
            and not sampling.has_control_variate
            and own.groups < cap
            and (error := sample.reward()[1]) > target
        ):
            grow(error)
        score = self._score(sample)
        while (error := max(score.stderr, score.exploitability_stderr or 0)) > target:
            if own.groups >= cap:
                note = (
                    f"The sample reached its cap of {score.episodes:,} episodes with an error of {error:.2g}, above "
                    f"the target of {target:.2g}. For a smaller error, ask for more episodes (episodes=, --episodes)."
                )
                return score, [note]
            grow(error)
            score = self._score(sample)
        return score, []

    def _best_rewards(self, rollouts: Rollouts, notes: list[str]) -> BestRewards | None:
        if self._solver is None or self._players:
            return None
        try:
            best = self._solver.best_rewards(np.stack(rollouts.summaries))
            if best.ignores_limits:
                raise NoSolutionError(LIMITED_RESPONSE)
        except NoSolutionError as error:
            if not any(str(error) in note for note in notes):
                notes.append(f"The exploitability is unknown. {error}")
            return None
        return best

    def _score(self, sample: Sample) -> Score:
        """With no regret yet."""
        own, notes, (reward, stderr) = sample.own, list(self._notes), sample.reward()
        gain = gain_error = gain_noise = None
        if best := self._best_rewards(own, notes):
            earned = own.rewards[: len(best.values)]
            if best.martingale is not None:
                (martingale, noise), without = mean_and_error(best.martingale), mean_and_error(earned - best.martingale)
                if without[1] < stderr or abs(martingale) > _CHANCE * noise:
                    earned, (reward, stderr) = earned - best.martingale, without
                    self._error_of_control = (best.error or 0) / 2  # the grid's values now have a part in the reward
            if sample.reference and (theirs := self._best_rewards(sample.reference[1], [])):
                solution, played = sample.reference
                if solution.exploitability is not None:
                    gain_noise = theirs.values - played.rewards - solution.exploitability
            gain, gain_error = mean_and_error(best.values - earned, gain_noise)
            room = 2 * (_CHANCE * gain_error + (best.error or 0) + self._head_start(own.has_density))
            if self._sampling.balanced and gain < -room:
                notes.append("The exploitability is unknown: the policy beats the best response that the solver finds.")
                gain = gain_error = None
        episodes = own.groups * own.group_size
        return Score(
            reward=reward,
            stderr=stderr,
            regret=None,
            exploitability=gain,
            exploitability_stderr=gain_error,
            parts=reported_means(own.parts),
            statistics=reported_means(own.statistics),
            includes_entropy=own.has_density,
            cohort_size=own.cohort_size,
            episodes=episodes,
            notes=tuple(notes),
            truth_error=best.error if best else None,
            clipped_share=own.clipped / (episodes * self._problem.steps),
        )


def _remarks(score: Score, beats_the_optimum: bool, temperature: float) -> Iterator[str]:
    has_bonus = score.includes_entropy and temperature > 0
    if temperature and not has_bonus:
        yield NO_DENSITY
    if score.clipped_share > 1e-3:
        yield f"{score.clipped_share:.1%} of the draws were clipped to the action limits." + has_bonus * (
            " They pile up on a limit, so each is scored as if spread over a millionth of the range, and not by the "
            "density that the policy gave. A policy that stays inside the limits keeps its entropy bonus."
        )
    if beats_the_optimum and has_bonus and score.regret is not None:
        yield (
            f"The policy beats the planner's optimum by {-score.regret:.2g}, which is more than the errors. Check "
            "that its log densities are those of its draws."
        )
