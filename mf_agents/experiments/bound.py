"""A lower bound on exploitability, for problems that have no solver."""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np

from mf_agents.agents.q_agent import QLearning
from mf_agents.common.learner import one_thread
from mf_envs.black_box import BlackBox, BlackBoxSimulator, cohorts_of
from mf_envs.interface import Array, PolicyLike, spawn_rng
from mf_envs.registry import make_problem, resolve_id
from mf_envs.sampling.sources import FixedPaths, record_paths
from mf_envs.scoring.sample import mean_and_error
from mf_envs.scoring.score import warn_of_caveats
from mf_envs.simulation import trajectories
from mf_envs.simulator import Simulator, check_policy, draw_actions
from mf_envs.views.vector import MeanFieldVectorEnv

_LEARNERS, _GROUPS, _GROUP_SIZE, _DEVIATIONS = 512, 32, 1024, 16


@dataclasses.dataclass(frozen=True)
class ExploitabilityBound:
    """What a learnt best response gains."""

    lower_bound: float
    """The true exploitability is at least this, within `stderr`."""
    stderr: float
    """Its standard error."""
    transitions: int
    """How many the best response learnt from."""


def exploitability_bound(
    env_id: Any, policy: PolicyLike, *, timesteps: float | None = None, seed: int = 0, **parameters: Any
) -> ExploitabilityBound:
    """Learn a best response to the population that a policy makes, and measure its gain on fresh populations.

    Args:
        env_id: The problem's id. `module:id` or `path.py:id` imports that first. Or what `adapt` gives: one agent
            of each cohort then deviates.
        policy: Anything that `mf_envs.evaluate` takes.
        timesteps: The best response's budget. By default it is the networks' own.
        seed: That of its learning, and of the measurement.
        parameters: The problem's keywords.
    """
    problem = make_problem(env_id, **parameters)
    check_policy(policy)
    warn_of_caveats(policy, env_id, problem)
    rng, gains, alone = spawn_rng(seed, "bound"), [], None
    if isinstance(problem, BlackBox):  # several deviate while it learns, to save time. Any response gives a bound
        learners = _deviating(problem, policy, max(problem.cohort_size // 8, 1))
        env, alone = MeanFieldVectorEnv(learners, learners.count, cohort_size=1), _deviating(problem, policy, 1)
    else:
        env = gym.make_vec(resolve_id(env_id), _LEARNERS, population=policy, population_size=4096, **parameters)  # type: ignore[assignment]
    # The population is fixed, so its estimate hardly matters.
    settings = {"test_policies": _LEARNERS, "particles": 2}
    response = QLearning(env, model="neural", seed=seed, settings=settings).learn(timesteps)

    with one_thread():
        for _ in range(_GROUPS):
            others = None if alone else FixedPaths(record_paths(problem, policy, 1, _GROUP_SIZE, rng))
            seeds, agents, both = rng.integers(2**63, size=2).tolist(), _DEVIATIONS if alone else _GROUP_SIZE, []
            for each in (response, policy):  # on the same noise
                simulator = Simulator(problem, agents, others) if others else cohorts_of(alone or problem, agents, 1)
                both.append(trajectories(simulator, each, agents, *map(np.random.default_rng, seeds)))
            gains.append(np.subtract(*(played.returns.mean() for played in both)))
    gain, error = mean_and_error(np.array(gains))
    # Playing the policy itself gains nothing, so zero is a bound too.
    return ExploitabilityBound(max(gain, 0.0), error, response.transitions)


def _deviating(box: BlackBox, policy: PolicyLike, count: int) -> BlackBox:
    return dataclasses.replace(box, instances=[_Deviators(box, policy, count)], cohort_size=1, last_user=[])


class _Deviators:
    """So many agents of each cohort, drawn anew for each episode. All the others keep to the policy."""

    def __init__(self, box: BlackBox, policy: PolicyLike, count: int) -> None:
        self._simulator, self._policy, self._count = BlackBoxSimulator(box), policy, count
        self._cohorts = np.arange(box.count).reshape(-1, box.cohort_size)
        self.size, self._rng = count * len(self._cohorts), np.random.default_rng()

    def reset(self, seed: int | None) -> Array:
        self._rng = self._rng if seed is None else np.random.default_rng(seed)
        self._rows = self._rng.permuted(self._cohorts, axis=1)[:, : self._count].ravel()
        self._simulator.reset(self._rng, seed is not None)
        return self._simulator.states[self._rows]

    def step(self, actions: Array, is_last: bool) -> tuple[Array, Array]:
        simulator, rows, box = self._simulator, self._rows, self._simulator.problem
        drawn = draw_actions(self._policy, simulator.observations(), self._rng)[0]
        played = simulator.checked_actions(drawn, (box.count, box.action_dim))
        played[rows] = actions
        rates = simulator.advance(played).rates
        return simulator.states[rows], rates[rows] * box.dt

    def close(self) -> None:
        pass
