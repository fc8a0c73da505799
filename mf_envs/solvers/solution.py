"""What every solver returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mf_envs.arguments import as_number, as_rows
from mf_envs.definition.arrays import ValuesAndPolicy
from mf_envs.definition.coordinates import Finite, is_allowed, nearest_allowed
from mf_envs.definition.keywords import changed_keywords, storable_keywords
from mf_envs.definition.layout import layout_of
from mf_envs.definition.problem import Problem
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Array, Objective


class NoSolutionError(ValueError):
    """The problem has no solution at these parameters, no solver applies to it, or the solver does not converge."""


class LimitsCutInError(NoSolutionError):
    """An exact solver ignores the action limits, and here they matter."""


@dataclass(frozen=True)
class Flow:
    """The population over time."""

    times: Array
    """`[steps + 1]`."""
    mean_states: Array
    """`[steps + 1, d]`."""
    state_stds: Array
    """`[steps + 1, d]`: each coordinate's standard deviation."""
    mean_actions: Array
    """`[steps, d_a]`."""

    def means(self) -> tuple[Array, Array]:
        """The mean states, and the mean actions with a row of zeros for the horizon."""
        return self.mean_states, np.pad(self.mean_actions, ((0, 1), (0, 0)))


class SolutionPolicy:
    """A solution's policy, with its value and its population. All but `sample` take a step's index, and states."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.record = problem, problem.public_record()

    def scoring_caveats(self, env_id: str, problem: Problem) -> list[str]:
        changes = changed_keywords(storable_keywords(self.problem), storable_keywords(problem))
        caveat = f"This policy solves a problem with other parameters: {changes}. Give evaluate the keywords of solve."
        return [caveat] * bool(changes)

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array | None]:
        if not self.record.temperature:
            return self.record.by_step(self.mean, observations), None
        # Normal draws, so that a Gaussian policy with the same stream shares this one's noise.
        noise = rng.standard_normal((len(observations), self.problem.action_dim))
        return self.record.by_step(self.draw, observations, noise)

    def draw(self, step: int, states: Array, noise: Array) -> tuple[Array, Array]:
        """The actions that this standard normal noise stands for, and their log densities."""
        raise NotImplementedError

    mean: Callable[..., Array]
    q: Callable[..., Array]
    value: Callable[..., Array]
    density: Callable[..., Array]


@dataclass(frozen=True)
class Solution(ValuesAndPolicy):
    """The Nash equilibrium or the social optimum of an infinite population, on the problem's own steps."""

    objective: Objective
    """`"mfg"` or `"mfc"`."""
    reward: float
    """What each agent earns, discounted, with the entropy bonus."""
    exploitability: float | None
    """What one agent gains by a best response. For the game it is near zero. It is None where it is unknown."""
    parts: dict[str, float]
    """The reward's named parts, which add up to it."""
    statistics: dict[str, float]
    """The final mean state, and the problem's own `final_statistics`."""
    policy: SolutionPolicy = field(repr=False)
    """The solution's policy, to play or to score."""
    flow: Flow = field(repr=False)
    """The population that it makes."""
    gap: float | None = None
    """The duality gap, which only the crowd's solver has."""
    notes: tuple[str, ...] = ()
    """What is not proved."""
    error: float | None = None
    """The solver's estimate of how far `reward` may be off, or None if it has none."""
    exploitability_error: float | None = None
    """The same for `exploitability`."""
    env_id: str | None = field(default=None, compare=False)
    """The id that `solve` was given."""
    problem: Problem | None = field(default=None, repr=False, compare=False)
    """The problem that it solves, with its keywords."""
    stable: bool | None = None
    """Whether damped best responses return to it from nearby. The general solver tests that, for a game."""
    share_at_limits: float = 0.0
    """The share of the actions that are within a hundredth of their range from a limit, where the limits matter."""

    _with_steps: Callable[[int], list["Solution"]] | None = field(default=None, repr=False, compare=False)

    def density(self, time: float, states: Array) -> Array:
        """`[N]`: the population's density at the states `[N, d]`, at the step that is nearest to `time`.

        On a finite coordinate it is a share. A solver on a grid spreads any point mass over its nearest cells.
        """
        record = self._record()
        if not -record.dt / 2 <= as_number("time", time) <= record.horizon + record.dt / 2:
            raise ValueError(f"time must be from 0 to {record.horizon:g}, not {time}.")
        states = as_rows("The states", states, len(record.state_coordinates))
        return self.policy.density(int(record.step_of(time, or_horizon=True)), states)

    def time_step_error(self) -> float:
        """An estimate of the reward in continuous time, less `reward`.

        It solves again with twice the steps. Euler's error is of first order, so it is twice the change.
        """
        assert self._with_steps

        finer, means = self._with_steps(2 * self._record().steps), self.flow.mean_states
        gaps = [np.abs(each.flow.mean_states[::2] - means).mean() + abs(each.reward - self.reward) for each in finer]
        return 2 * (finer[int(np.argmin(gaps))].reward - self.reward)  # of several equilibria, the nearest is meant

    def _record(self) -> PublicRecord:
        return self.policy.record

    def _at_a_step(self, name: str, step: int, states: Array, *actions: Array) -> Array:
        for each, column in zip(layout_of(self.policy.problem).states, states.T, strict=True):
            if isinstance(each, Finite) and not (fits := is_allowed(each, column, nearest_allowed(each, column))).all():
                raise ValueError(f"No agent has {each.name} = {column[~fits][0]:.7g}. Ask for a value of {each}.")
        return getattr(self.policy, name)(step, states, *actions)
