"""What every agent does, whatever its algorithm: learn on a budget, act, be scored, copied and saved."""

import copy
import dataclasses
import numbers
import os
import secrets
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from tqdm import tqdm

import mf_envs
from mf_agents.agents import copying
from mf_agents.agents.env_source import EnvSource, task_difference
from mf_agents.agents.units import Units
from mf_agents.common.diagnostics import DISTRUST, Diagnostics
from mf_agents.common.environments import LockstepEnv
from mf_agents.common.learner import EnvSpaces, Learner, State, one_thread, torch_defaults
from mf_agents.runs.config import MAX_TIMESTEPS, RunConfig
from mf_agents.runs.folder import RunFolder, RunRecord
from mf_envs.arguments import as_count, as_rows, warn
from mf_envs.checking.identity import identify
from mf_envs.interface import Array
from mf_envs.registry import black_box_of

_HISTORY_ROWS = 1000


@dataclass(frozen=True)
class Progress:
    """What a callback gets after each round."""

    agent: "Agent"
    """The agent that is learning."""
    round: int
    """The rounds so far, from 1."""
    transitions: int
    """The transitions so far."""
    seconds: float
    """The time spent learning so far."""
    metrics: dict[str, float]
    """That round's row of the learning curve."""


Callback = Callable[[Progress], bool | np.bool_ | None]


@dataclass
class _Clock:
    rounds: int = 0
    transitions: int = 0
    seconds: float = 0.0
    # The transitions at which the present budget began and ends.
    start: int = 0
    end: int = 0
    finished: bool = False
    cap: int = 0  # in place of the budget, for a learner that may stop by itself
    converged: bool = False


class Agent:
    """The interface of `QLearning`, of `Baseline`, and of whatever `load` returns."""

    _learner: Learner

    def __init__(self, config: RunConfig, source: EnvSource, task: EnvSpaces) -> None:
        self._config, self._source, self._task = config, source.without_env(), task
        self._lockstep, self._handed_env = source.lockstep, source.lockstep is not None
        self._units = Units.of(task, source.lockstep)
        self._caveats: list[str] = []
        self._next_source: EnvSource | None = None  # of an environment given to `load`, until it is learnt from
        self._run_id, self._clock = secrets.token_hex(8), _Clock()
        self._history: list[dict[str, float]] = []
        self._env_shape: list[int] = []
        self._env_snapshot: State | None = None
        self._rng = np.random.default_rng([config.seed, 1])
        self._renew_learner()

    def __getstate__(self) -> dict[str, Any]:
        """A copy's learner is built anew from arrays, as a loaded one is, so it shares nothing with this one."""
        self._take_stock()
        env = copying.pack_env(self._lockstep) if self._handed_env else None
        return vars(self) | {"_learner": copying.pack_state(self._learner.state_dict()), "_lockstep": env}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._lockstep = copying.unpack_env(state["_lockstep"])
        self._renew_learner(copying.unpack_state(state["_learner"]))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        if self._handed_env and self._lockstep and not twin._lockstep:  # it cannot be copied, but it can be shared
            twin._lockstep = LockstepEnv(self._env)
        return twin

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    @property
    def config(self) -> RunConfig:
        """A copy of what the agent was asked to do, with every default filled in. `config.toml` holds the same."""
        return copy.deepcopy(self._config)

    @property
    def transitions(self) -> int:
        """How many it has learnt from."""
        return self._clock.transitions

    @property
    def seconds(self) -> float:
        """Time spent learning, without callbacks."""
        return self._clock.seconds

    @property
    def stop_reason(self) -> str | None:
        """What ended the last `learn`: `"converged"`, its `"cap"`, or its `"budget"`. None until it ends."""
        clock = self._clock
        if not clock.finished:
            return None
        return "converged" if clock.converged else "cap" if clock.cap else "budget"

    @property
    def history(self) -> list[dict[str, float]]:
        """The learning curve, thinned evenly to at most about a thousand rows."""
        return [dict(row) for row in self._history]

    @property
    def diagnostics(self) -> Diagnostics | None:
        """How far the result can be trusted, without a solver. Only the default networks test themselves."""
        return self._learner.diagnose()

    def learn(
        self, total_timesteps: float | None = None, callback: Callback | None = None, progress_bar: bool = False
    ) -> Self:
        """Learn, in whole rounds.

        Args:
            total_timesteps: From how many more transitions. Without it, the default networks learn until little is left
                to gain, up to a cap, and other learners spend a budget of their own. See `stop_reason`.
            callback: It gets a `Progress` after each round, and stops training by returning False.
            progress_bar: Whether to show one, in a terminal.

        Raises:
            DivergenceError: Training blew up for good.
        """
        self._plan(total_timesteps)
        return self.resume(callback, progress_bar)

    def resume(self, callback: Callback | None = None, progress_bar: bool = False) -> Self:
        """Go on with a `learn` that a callback or a signal stopped."""
        clock = self._clock
        if clock.finished:
            return self
        if not clock.end:
            self._plan(None)
        budget = clock.end - clock.start
        with torch_defaults():
            size = self._learner.attach(self._ready_lockstep(), budget)
        total = max((clock.cap or budget) // size, 1) * size
        bar = tqdm(
            total=total,
            initial=clock.transitions - clock.start,
            unit=" steps",
            unit_scale=True,
            disable=None if progress_bar else True,
        )
        with bar, one_thread():
            while not clock.finished:
                began, spent = time.perf_counter(), clock.transitions - clock.start
                with torch_defaults():
                    played = self._learner.explore(total - spent - size) + size
                    metrics = self._learner.learn_round(spent / total)
                    is_last = spent + played + size > total
                    converged = self._learner.has_converged(1 if is_last else (spent + played) / total)
                    clock.converged = converged and bool(clock.cap)
                    if is_last or clock.converged:
                        self._learner.finish()
                        clock.finished = True
                clock.rounds, clock.transitions = clock.rounds + 1, clock.transitions + played
                clock.seconds += time.perf_counter() - began
                row = {"round": clock.rounds, "transitions": clock.transitions, "seconds": clock.seconds} | metrics
                self._remember(row)
                bar.set_postfix_str(f"reward {metrics['reward']:.4g}" + ", converged" * clock.converged, refresh=False)
                bar.update(played)
                progress = Progress(self, clock.rounds, clock.transitions, clock.seconds, dict(row))
                if callback and _says_stop(callback(progress)):
                    break
        if clock.finished:
            for doubt in self._doubts():
                warn(doubt)
        return self

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """Map `[N, 1 + d]` to actions `[N, d_a]` and log densities `[N]`, in the problem's own units.

        The environment clips the actions.
        """
        with torch_defaults():
            return self._units.in_problem(*self._learner.act(self._checked(observations), rng))

    def predict(
        self, observation: Array, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, None]:
        """As in Stable-Baselines3: an action inside the bounds, for one observation or for a batch.

        It is in the units of the environment that the agent trained on, with any wrappers.
        """
        single = np.ndim(observation) == 1
        observations = self._checked(np.asarray(observation)[None] if single else observation)
        with torch_defaults():
            actions = self._units.in_env(self._learner.act(observations, None if deterministic else self._rng)[0])
        return (actions[0] if single else actions).astype(np.float32), None

    def evaluate(self, **options: Any) -> mf_envs.Score:
        """Score the agent on the problem and parameters that it learnt on. The keywords are `mf_envs.evaluate`'s."""
        source = self._source
        with one_thread():
            return mf_envs.evaluate(self.own_problem(), self, **(source.chosen_parameters() | options))

    def own_problem(self) -> Any:
        """Its id, or what `adapt` gave it."""
        if self._source.env_id is None and not black_box_of(self._env):
            raise ValueError(
                "This run's environment has no registered id. Pass the id to mf_envs.evaluate(id, agent) or to "
                "Subject(id, agent). For a simulator of your own, open the run with load(path, env=adapt(...))."
            )
        return self._source.env_id or self._env

    def scoring_caveats(self, env_id: str, problem: mf_envs.Problem) -> list[str]:
        """What `mf_envs.evaluate` must say of a score on this problem."""
        task = self._task
        if (ours := (task.state_dim, task.action_dim)) != (theirs := (problem.state_dim, problem.action_dim)):
            raise ValueError(
                f"This agent's states and actions have {ours} coordinates, and those of {env_id} have {theirs}. "
                "Score it on its own problem: agent.evaluate()."
            )
        self._take_stock()
        scored = identify(env_id, problem)
        if difference := self._source.difference(env_id, scored.keywords, []):
            fix = "To score it on its own problem, call agent.evaluate(), or mfq evaluate without --set."
        else:
            difference = self._source.difference(*scored) or task_difference(task, self._units.learner, problem)
            fix = "Train an agent on the problem as it is here."
        return [f"The agent learnt on {difference}. {fix}"] * bool(difference) + self._caveats

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a run folder, which `load` opens in this release and in later ones.

        Args:
            path: The folder. This run's own earlier checkpoint there is replaced.
            overwrite: Whether to replace another run's files too, and any that were changed since.
        """
        folder, record = RunFolder(path), self.run_record()
        with folder.claimed(record.run_id, overwrite):
            folder.write(record)

    def run_record(self) -> RunRecord:
        """What a run folder stores of the agent as it is now. Its contents are no public interface."""
        return RunRecord(self._run_id, self._state(), self._result())

    @property
    def _env(self) -> Any:
        return self._lockstep and self._lockstep.env

    def _new_learner(self) -> Learner:
        raise NotImplementedError

    def _renew_learner(self, state: State | None = None) -> None:
        with torch_defaults():
            self._learner = self._new_learner()
            if state:
                self._learner.load_state_dict(state)

    def _use(self, source: EnvSource) -> None:
        """Learn from this one next: its environment if it has one, and otherwise its id."""
        if not source.lockstep and (self._handed_env or not self._env_shape):
            self._env_shape = self._choose_env_shape(self._clock.end - self._clock.start or self._default_budget())
        self._lockstep, self._handed_env = source.lockstep, source.lockstep is not None
        self._next_source = source.without_env()

    def _default_budget(self) -> int:
        raise NotImplementedError

    def _cap(self, default_budget: int) -> int:
        """0 if it cannot tell when it is done. Rounds keep the size that suits the default budget."""
        return 0

    def _choose_env_shape(self, budget: int) -> list[int]:
        """How many cohorts, and of what size."""
        raise NotImplementedError

    def _plan(self, total_timesteps: float | None) -> None:
        wanted = self._default_budget() if total_timesteps is None else total_timesteps
        budget, clock = as_count("total_timesteps", wanted, maximum=MAX_TIMESTEPS), self._clock
        if not self._handed_env:
            self._grow_env(self._choose_env_shape(budget))
        clock.start, clock.end, clock.finished = clock.transitions, clock.transitions + budget, False
        clock.cap, clock.converged = self._cap(budget) if total_timesteps is None else 0, False
        self._config = dataclasses.replace(self._config, timesteps=None if clock.cap else clock.end)

    def _grow_env(self, shape: list[int]) -> None:
        """A small budget makes a small environment, which must not hold a later, larger budget back."""
        if not self._env_shape or np.prod(shape) > np.prod(self._env_shape):
            self._take_stock()
            self._env_shape, self._lockstep = shape, None
            self._env_snapshot = self._env_snapshot and self._env_snapshot | {"memory": {}}

    def _ready_lockstep(self) -> LockstepEnv:
        if self._next_source:
            self._move_to(self._next_source)
        if self._lockstep is None:
            if self._handed_env:
                raise ValueError(
                    "This agent learnt from an environment object that it no longer has. To go on, save it and "
                    "call load(path, env=env)."
                )
            self._lockstep = LockstepEnv(self._source.make(*self._env_shape))
            if self._env_snapshot:
                self._env.unwrapped.restore(self._env_snapshot)
            if self._source.behaviour:
                self._move_to(EnvSource.of(self._env, None).without_env())
        self._lockstep.begin(self._units.learner)
        return self._lockstep

    def _move_to(self, source: EnvSource) -> None:
        """From here on, the agent's own problem is this one."""
        difference = self._source.difference(source.env_id, source.parameters, source.behaviour)
        if difference and self.transitions:
            self._caveats.append(
                f"For its first {self.transitions:,} transitions the agent learnt on {difference}. For a result of "
                "one problem alone, train a new agent."
            )
            warn(self._caveats[-1])
        if source.env_id is not None:
            self._source = source
            self._config = dataclasses.replace(self._config, env=source.env_id, parameters=source.parameters)
        self._next_source = None

    def _take_stock(self) -> None:
        """Copy what must last from the environment."""
        if self._lockstep:
            self._caveats = list(dict.fromkeys(self._caveats + self._lockstep.caveats))
            if not self._handed_env:
                self._env_snapshot = self._env.unwrapped.snapshot()

    def _checked(self, observations: Array) -> Array:
        return as_rows("The observations", observations, 1 + self._task.state_dim)

    def _remember(self, row: dict[str, float]) -> None:
        stride = 2 ** int(self._clock.rounds // _HISTORY_ROWS).bit_length()
        self._history = [old for old in self._history if old["round"] % stride == 0 or "validation_reward" in old]
        self._history.append(row)

    def _doubts(self) -> list[str]:
        """Why a finished run should not be trusted."""
        rewards, doubts = [row["reward"] for row in self._history if "undone" not in row], []
        if rewards and max(rewards[-3:]) < rewards[0] - 2 * max(abs(rewards[0]), abs(max(rewards))):
            doubts.append(
                f"The policy ran away: its reward fell from {rewards[0]:.4g} to {rewards[-1]:.4g}. Train a new agent "
                "with a larger budget, or a lower learning_rate."
            )
        if (diagnostics := self.diagnostics) and diagnostics.doubts:
            doubts.append(
                f"{DISTRUST}: {'; '.join(diagnostics.doubts)}. Train a new one with a larger "
                "budget. agent.diagnostics has the figures."
            )
        return doubts

    def _result(self) -> dict[str, Any]:
        config = self._config
        names = {"env": config.env, "algo": config.algo, "objective": config.objective, "seed": config.seed}
        result = names | {"transitions": self.transitions, "seconds": self.seconds, "finished": self._clock.finished}
        result["stop_reason"] = self.stop_reason
        return result | ({"diagnostics": dataclasses.asdict(found)} if (found := self.diagnostics) else {})

    def _state(self) -> State:
        self._take_stock()
        return {
            "run_id": self._run_id,
            "config": self._config.to_dict(),
            "task": self._task.to_state(),
            "clock": vars(self._clock),
            "history": self._history,
            "env": {"handed": self._handed_env, "shape": self._env_shape, "snapshot": self._env_snapshot},
            "learner": self._learner.state_dict(),
            "units": self._units.state(),
            "caveats": self._caveats,
            "behaviour": self._source.behaviour,
        }

    def _restore(self, state: State) -> None:
        self._run_id, self._clock, self._history = state["run_id"], _Clock(**state["clock"]), state["history"]
        self._env_shape, self._env_snapshot = state["env"]["shape"], state["env"]["snapshot"]
        self._handed_env, self._caveats = state["env"]["handed"], state["caveats"]
        with torch_defaults():
            self._learner.load_state_dict(state["learner"])


def _says_stop(answer: Any) -> bool:
    """False stops training, whether it is Python's, NumPy's or torch's."""
    plain = answer.item() if hasattr(answer, "item") and np.prod(np.shape(answer)) == 1 else answer
    if plain is not False and isinstance(plain, numbers.Number) and not plain:
        warn(f"The callback returned {plain!r}, and training goes on. To stop it, return False.")
    return plain is False


def new_config(
    source: EnvSource, objective: str, seed: int | None, settings: Any, unused: Collection[str], **names: str | None
) -> RunConfig:
    """A new agent's. Without a seed it gets a fresh one, so that the run can still be repeated."""
    used = {name: value for name, value in vars(settings).items() if name not in unused}
    return RunConfig.from_dict(
        {"env": source.env_id, "objective": objective, "seed": secrets.randbelow(2**31) if seed is None else seed}
        | {"parameters": source.parameters, "settings": used, **names}
    )
