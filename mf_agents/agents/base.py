"""What every agent does, whatever its algorithm: learn on a budget, act, and save."""

import dataclasses
import os
import secrets
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from tqdm import tqdm

from mf_agents.agents.origin import Origin
from mf_agents.common.environments import read_task
from mf_agents.common.learner import Learner, State, Task, one_thread
from mf_agents.runs.config import MAX_TIMESTEPS, RunConfig
from mf_agents.runs.folder import RunFolder
from mf_envs.checks import as_count, as_finite_array
from mf_envs.interface import Array, PublicRecord

_HISTORY_ROWS = 1000


@dataclass(frozen=True)
class Progress:
    """What a callback gets after each round. `metrics` holds that round's row of the learning curve."""

    agent: "Agent"
    round: int
    transitions: int
    seconds: float
    metrics: dict[str, float]


Callback = Callable[[Progress], bool | None]


@dataclass
class _Clock:
    rounds: int = 0
    transitions: int = 0
    seconds: float = 0.0
    # The transitions at which the present budget began and ends.
    start: int = 0
    end: int = 0
    finished: bool = False


class Agent:
    """The interface of `QLearning`, of `Baseline`, and of whatever `load` returns."""

    _learner: Learner

    def __init__(self, config: RunConfig, origin: Origin, task: Task) -> None:
        self._config, self._origin, self._task = config, origin, task
        self._env, self._handed_env = origin.env, origin.env is not None
        self._run_id, self._clock = secrets.token_hex(8), _Clock()
        self._history: list[dict[str, float]] = []
        self._env_shape: list[int] = []
        self._env_snapshot: State | None = None
        self._rng = np.random.default_rng([config.seed, 1])

    @property
    def transitions(self) -> int:
        return self._clock.transitions

    @property
    def seconds(self) -> float:
        """Time spent learning, without callbacks."""
        return self._clock.seconds

    @property
    def history(self) -> list[dict[str, float]]:
        """The learning curve, thinned evenly to at most about a thousand rows."""
        return [dict(row) for row in self._history]

    def learn(
        self,
        total_timesteps: float | None = None,
        callback: Callback | None = None,
        progress_bar: bool = False,
    ) -> Self:
        """Learn from this many more transitions, in whole rounds. A callback that returns False stops it."""
        self._plan(total_timesteps)
        return self.resume(callback, progress_bar)

    def resume(self, callback: Callback | None = None, progress_bar: bool = False) -> Self:
        """Spend what is left of the budget of a `learn` that was stopped."""
        clock = self._clock
        if clock.finished:
            return self
        if not clock.end:
            self._plan(None)
        budget = clock.end - clock.start
        size = self._learner.attach(self._environment(), budget)
        rounds = max(budget // size, 1)
        done = (clock.transitions - clock.start) // size
        bar = tqdm(
            total=rounds * size,
            initial=done * size,
            unit=" steps",
            unit_scale=True,
            disable=None if progress_bar else True,
        )
        with bar, one_thread():
            for index in range(done, rounds):
                began = time.perf_counter()
                metrics = self._learner.learn_round(index / rounds)
                if index == rounds - 1:
                    self._learner.finish()
                    clock.finished = True
                clock.rounds, clock.transitions = clock.rounds + 1, clock.transitions + size
                clock.seconds += time.perf_counter() - began
                row = {
                    "round": clock.rounds,
                    "transitions": clock.transitions,
                    "seconds": clock.seconds,
                } | metrics
                self._remember(row)
                bar.set_postfix_str(f"reward {metrics['reward']:.4g}", refresh=False)
                bar.update(size)
                if (
                    callback
                    and callback(Progress(self, clock.rounds, clock.transitions, clock.seconds, dict(row))) is False
                ):
                    break
        self._warn_of_runaway()
        return self

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """Map `[N, 1 + d]` to actions `[N, d_a]` and log densities `[N]`. The environment clips the actions."""
        return self._learner.act(self._checked(observations), rng)

    def predict(
        self, observation: Array, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, None]:
        """As in Stable-Baselines3: an action inside the bounds, for one observation or for a batch."""
        single = np.ndim(observation) == 1
        observations = self._checked(np.asarray(observation)[None] if single else observation)
        actions = self._task.clip(self._learner.act(observations, None if deterministic else self._rng)[0])
        return (actions[0] if single else actions).astype(np.float32), None

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a run folder. It replaces this run's earlier checkpoint, and another run's only if told to."""
        folder = RunFolder(path)
        with folder.claimed(self._run_id, overwrite):
            folder.write(self._state(), self._result())

    def _default_budget(self) -> int:
        raise NotImplementedError

    def _choose_env_shape(self, budget: int) -> list[int]:
        """How many cohorts, and of what size."""
        raise NotImplementedError

    def _plan(self, total_timesteps: float | None) -> None:
        wanted = self._default_budget() if total_timesteps is None else total_timesteps
        budget, clock = as_count("total_timesteps", wanted, maximum=MAX_TIMESTEPS), self._clock
        if not (self._handed_env or self._env_shape):
            self._env_shape = self._choose_env_shape(budget)
        clock.start, clock.end, clock.finished = clock.transitions, clock.transitions + budget, False
        self._config = dataclasses.replace(self._config, timesteps=clock.end)

    def _environment(self) -> Any:
        if self._env is None:
            if self._handed_env:
                raise ValueError("This agent learnt from an environment object. To go on: load(path, env=env).")
            self._env = self._origin.make(*self._env_shape)
            if self._env_snapshot:
                self._env.unwrapped.restore(self._env_snapshot)
        return self._env

    def _checked(self, observations: Array) -> Array:
        rows = len(observations) if np.ndim(observations) else 1
        return as_finite_array("The observations", observations, (rows, 1 + self._task.state_dim))

    def _remember(self, row: dict[str, float]) -> None:
        stride = 2 ** int(self._clock.rounds // _HISTORY_ROWS).bit_length()
        self._history = [old for old in self._history if old["round"] % stride == 0 or "validation_reward" in old]
        self._history.append(row)

    def _warn_of_runaway(self) -> None:
        """A population can run far off while every number stays finite, and it often comes back. So only warn."""
        rewards = [row["reward"] for row in self._history]
        if self._clock.finished and max(rewards[-3:]) < rewards[0] - 2 * max(abs(rewards[0]), abs(max(rewards))):
            warnings.warn(
                f"The policy ran away: its reward fell from {rewards[0]:.4g} to {rewards[-1]:.4g}. Train a new agent "
                "with a larger budget, or a lower learning_rate.",
                stacklevel=4,
            )

    def _result(self) -> dict[str, Any]:
        config = self._config
        names = {"env": config.env, "algo": config.algo, "objective": config.objective, "seed": config.seed}
        return names | {
            "transitions": self.transitions,
            "seconds": self.seconds,
            "finished": self._clock.finished,
        }

    def _state(self) -> State:
        if self._env is not None and not self._handed_env:
            self._env_snapshot = self._env.unwrapped.snapshot()
        return {
            "run_id": self._run_id,
            "config": self._config.to_dict(),
            "task": dataclasses.asdict(self._task),
            "clock": vars(self._clock),
            "history": self._history,
            "env": {"handed": self._handed_env, "shape": self._env_shape, "snapshot": self._env_snapshot},
            "learner": self._learner.state_dict(),
        }

    def _restore(self, state: State) -> None:
        self._run_id, self._clock, self._history = state["run_id"], _Clock(**state["clock"]), state["history"]
        self._env_shape, self._env_snapshot = state["env"]["shape"], state["env"]["snapshot"]
        self._handed_env = self._handed_env or state["env"]["handed"]
        self._learner.load_state_dict(state["learner"])


def stored_task(state: State, env: Any) -> Task:
    stored = state["task"]
    bounds = tuple(stored["action_low"]), tuple(stored["action_high"])
    task = Task(PublicRecord(**stored["record"]), stored["state_dim"], *bounds)
    if env is not None:
        given = read_task(env)
        record = dataclasses.replace(given.record, cohort_size=task.record.cohort_size)
        if dataclasses.replace(given, record=record) != task or (given.record.cohort_size > 1) != (
            record.cohort_size > 1
        ):
            raise ValueError(f"This environment has {given}, but the run had {task}. Make one like the run's.")
    return task


def choose_seed(seed: int | None) -> int:
    return secrets.randbelow(2**31) if seed is None else seed
