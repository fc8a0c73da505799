"""Stable-Baselines3's algorithms, one episode of all agents at a time, with state that needs no pickle."""

import contextlib
import copy
import dataclasses
import random
import threading
import traceback
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import update_learning_rate
from stable_baselines3.common.vec_env import VecNormalize

from mf_agents.baselines.action_scale import ActionScale, first_unit
from mf_agents.baselines.objective import ActionUnits, EntropyBonus, Recorder
from mf_agents.baselines.policy import SB3Policy
from mf_agents.baselines.settings import BaselineSettings, OffPolicySettings
from mf_agents.baselines.vec_env import CohortVecEnv
from mf_agents.common.errors import DivergenceError
from mf_agents.common.learner import EnvSpaces, State, optimiser_state, restore_optimiser
from mf_envs.arguments import warn
from mf_envs.interface import Array, spawn_rng

_GLOBAL_GENERATORS = threading.RLock()
_BUFFER = ("observations", "next_observations", "actions", "rewards", "dones")
_LARGEST_PARAMETER, _LARGEST_LOG_STD = 1e8, 30.0


@contextlib.contextmanager
def _own_randomness(seed: int) -> Iterator[None]:
    """Stable-Baselines3 draws from the global generators. Lend it seeded ones, and then put them back."""
    with _GLOBAL_GENERATORS, torch.random.fork_rng(devices=[]):
        before = np.random.get_state(), random.getstate()  # noqa: NPY002
        np.random.seed(seed)  # noqa: NPY002
        torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            np.random.set_state(before[0])  # noqa: NPY002
            random.setstate(before[1])


class BaselineLearner:
    """The model is built on the spaces alone, so a run loads without its environment. `attach` plugs one in."""

    def __init__(
        self, task: EnvSpaces, algo: str, objective: str, settings: BaselineSettings, num_envs: int, seed: int
    ) -> None:
        self._task, self._settings, self._seed, self._planner = task, settings, seed, objective == "mfc"
        self._round, self._rate = 0, settings.learning_rate
        low, high = np.array(task.action_low, np.float32), np.array(task.action_high, np.float32)
        if isinstance(settings, OffPolicySettings):
            idle = np.clip(np.float32(0), low, high)
            low, high = (idle + (limit - idle) * settings.action_range for limit in (low, high))
        spaces = SimpleNamespace(
            num_envs=num_envs,
            public_record=task.record,
            single_observation_space=Box(-np.inf, np.inf, (1 + task.state_dim,)),
            single_action_space=Box(low, high),
            render_mode=None,
        )
        self._cohorts = CohortVecEnv(spaces, objective)
        self._off_policy = isinstance(settings, OffPolicySettings)
        self._algo = algo
        self._set_up(ActionScale(low, high, first_unit(low, high, settings.action_scale)))

    def _set_up(self, scale: ActionScale) -> None:
        self._scale, settings, task = scale, self._settings, self._task
        self._unit = np.ones(task.action_dim) if self._off_policy else self._scale.unit
        self._normalize = VecNormalize(
            ActionUnits(self._cohorts, self._unit), clip_reward=np.inf, gamma=task.record.discount
        )
        with _own_randomness(self._next_seed("weights")):
            self.model = self._build(self._algo, self._cohorts.num_envs)
        if isinstance(settings, OffPolicySettings):
            self._scale.fit_squashed(self.model)
            self._slow_the_actor(min(settings.actor_learning_rate / settings.learning_rate, 1))
        else:
            self.model.policy.action_net.bias.data += torch.as_tensor(self._scale.start / self._unit).float()
        self.model.set_logger(Logger(None, []))
        self._policy = SB3Policy(self.model, self._normalize, self._unit)

    def _build(self, algo: str, num_envs: int) -> Any:
        settings, record = self._settings, self._task.record
        options: dict[str, Any] = {
            "policy": "MlpPolicy",
            "env": self._normalize,
            "learning_rate": lambda _: self._rate,
            "gamma": record.discount,
            "policy_kwargs": {"net_arch": [settings.width] * 2},
            "device": "cpu",
        }
        if isinstance(settings, OffPolicySettings):
            every = _divisor_near(record.steps, settings.transitions_per_update / num_envs)
            options |= {"batch_size": settings.minibatch, "buffer_size": settings.buffer_size, "tau": settings.tau}
            options |= {
                "train_freq": every,
                "gradient_steps": max(1, round(every * num_envs / settings.transitions_per_update)),
            }
            options["learning_starts"] = num_envs * record.steps
            if algo == "td3":
                share = self._scale.share
                smoothing = float(settings.action_noise * share.min())  # TD3 takes one for all coordinates
                options |= {"target_policy_noise": smoothing, "target_noise_clip": 5 * smoothing}
                return TD3(**options, action_noise=NormalActionNoise(0 * share, settings.action_noise * share))
            # An agent's own entropy is one share of its cohort's mean, like its own reward.
            return SAC(
                **options, ent_coef=record.temperature * record.dt / (record.cohort_size if self._planner else 1)
            )
        options["gae_lambda"] = settings.gae_lambda
        if algo == "a2c":
            return A2C(
                **options, n_steps=_divisor_near(record.steps, settings.minibatch / num_envs), normalize_advantage=True
            )
        batch = _divisor_near(num_envs * record.steps, settings.minibatch)
        return PPO(
            **options, n_steps=record.steps, batch_size=batch, n_epochs=settings.epochs, clip_range=settings.clip_range
        )

    def _slow_the_actor(self, share: float) -> None:
        """An actor as fast as its critic chases the critic's guesses beyond the data, out to the limits."""

        def set_rate(optimiser: torch.optim.Optimizer, *_: Any) -> None:
            update_learning_rate(optimiser, share * self._rate)

        self.model.actor.optimizer.register_step_pre_hook(set_rate)

    def _next_seed(self, purpose: str) -> int:
        """A resumed run has gone on to later rounds, so it replays no earlier noise."""
        return int(spawn_rng(self._seed, f"{purpose} {self._round}").integers(2**31))

    def attach(self, lockstep: Any, budget: int) -> int:
        if lockstep.num_envs != self._cohorts.num_envs:
            raise ValueError(f"This run needs num_envs={self._cohorts.num_envs}, not {lockstep.num_envs}.")
        self._cohorts.env, self._cohorts.public_record = lockstep, lockstep.public_record
        self._cohorts.seed(self._next_seed("environment"))
        self.model.action_space.seed(self._next_seed("warm-up"))
        self.model._last_obs = None  # so that the next round begins with a reset  # noqa: SLF001
        return lockstep.num_envs * self._task.record.steps

    def explore(self, spare: int) -> int:
        return 0

    def has_converged(self, progress: float) -> bool:
        return False

    def diagnose(self) -> None:
        return None

    def learn_round(self, progress: float) -> dict[str, float]:
        record = self._task.record
        self._round += 1
        self._rate = self._settings.learning_rate * (1 - progress)
        self._scale_coefficient()
        recorder = Recorder(self._normalize)
        bonus = [] if self._off_policy else [EntropyBonus(self._cohorts, self._normalize, self._unit, self._planner)]
        with self._undone_if_it_diverges(), _own_randomness(self._next_seed("round")):
            self.model.learn(self._cohorts.num_envs * record.steps, [recorder, *bonus], None, reset_num_timesteps=False)
        # The last observation is the next episode's first, which stands in for this one's.
        observations = np.roll(recorder.observations, 1, axis=0)
        log_probs = self._policy.sample(np.concatenate(observations), spawn_rng(self._seed, "entropy"))[1]
        log_probs = np.zeros(record.steps) if log_probs is None else log_probs.reshape(record.steps, -1).mean(axis=1)
        return {"reward": float(record.returns(np.divide(recorder.rewards, record.dt), 0, log_probs))}

    def finish(self) -> None:
        """SAC and TD3 only gather data in their first round. If that was all, they still learn from it."""
        model, settings = self.model, self._settings
        if isinstance(settings, OffPolicySettings) and model.num_timesteps <= model.learning_starts:
            self._scale_coefficient()
            with self._undone_if_it_diverges(), _own_randomness(self._next_seed("catch-up")):
                model.train(max(model.num_timesteps // settings.transitions_per_update, 1), settings.minibatch)
            warn(
                f"The budget held only {type(model).__name__}'s warm-up round of {model.num_timesteps:,} transitions, "
                "so its updates saw random actions alone. Give it several times that, or lower num_envs."
            )

    def _scale_coefficient(self) -> None:
        """SAC's rewards are scaled, so its coefficient must be too, or the objective would change."""
        if isinstance(self.model, SAC):
            coefficient = self._normalize.normalize_reward(np.array(self.model.ent_coef))
            self.model.ent_coef_tensor = torch.as_tensor(coefficient)

    @contextlib.contextmanager
    def _undone_if_it_diverges(self) -> Iterator[None]:
        good = copy.deepcopy(self._learnt_state())
        try:
            with np.errstate(all="ignore"):  # overflow is reported below, once and in words
                yield
                if not self._is_sound():
                    raise DivergenceError("the parameters blew up")
        except (ValueError, RuntimeError) as error:
            # A policy that has blown up often shows first as torch's complaint about a distribution.
            modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
            if not (isinstance(error, DivergenceError) or any(name.startswith("torch.distr") for name in modules)):
                raise
            self._restore_learnt(good)
            cause = error if isinstance(error, DivergenceError) else "the policy is no longer a distribution"
            raise DivergenceError(
                f"Training diverged in round {self._round}: {cause}. The agent keeps its last good parameters. "
                "Lower learning_rate."
            ) from None

    def _is_sound(self) -> bool:
        if not all(parameter.abs().max() < _LARGEST_PARAMETER for parameter in self.model.policy.parameters()):
            return False
        # A Gaussian's deviation overflows, or vanishes, long before its logarithm looks large.
        log_std = getattr(self.model.policy, "log_std", None)
        return log_std is None or bool(log_std.abs().max() < _LARGEST_LOG_STD)

    def act(self, observations: Array, rng: np.random.Generator | None) -> tuple[Array, Array | None]:
        return self._policy.sample(observations, rng)

    def _optimisers(self) -> list[torch.optim.Optimizer]:
        model = self.model
        return [model.actor.optimizer, model.critic.optimizer] if self._off_policy else [model.policy.optimizer]

    def _statistics(self) -> list[Any]:
        return [self._normalize.obs_rms, self._normalize.ret_rms]

    def _learnt_state(self) -> State:
        return {
            "weights": dict(self.model.policy.state_dict()),
            "optimisers": [optimiser_state(optimiser) for optimiser in self._optimisers()],
            "normalisation": [{"mean": kept.mean, "var": kept.var, "count": kept.count} for kept in self._statistics()],
        }

    def state_dict(self) -> State:
        state = {"round": self._round, "timesteps": self.model.num_timesteps, "updates": self.model._n_updates}  # noqa: SLF001
        state |= self._learnt_state() | {"unit": self._scale.unit}
        if self._off_policy:
            buffer = self.model.replay_buffer
            state["buffer"] = {name: getattr(buffer, name)[: buffer.size()] for name in _BUFFER}
            state["buffer_position"] = buffer.pos
        return state

    def _restore_learnt(self, state: State) -> None:
        self.model.policy.load_state_dict({name: torch.as_tensor(value) for name, value in state["weights"].items()})
        for optimiser, stored in zip(self._optimisers(), state["optimisers"], strict=True):
            restore_optimiser(optimiser, stored)
        for kept, stored in zip(self._statistics(), state["normalisation"], strict=True):
            kept.mean, kept.var, kept.count = (np.asarray(stored["mean"]), np.asarray(stored["var"]), stored["count"])

    def load_state_dict(self, state: State) -> None:
        self._set_up(dataclasses.replace(self._scale, unit=state["unit"]))
        self._round, self.model.num_timesteps = state["round"], state["timesteps"]
        self.model._n_updates = state["updates"]  # TD3 moves its actor at every second one  # noqa: SLF001
        self._restore_learnt(state)
        if self._off_policy:
            buffer, rows = self.model.replay_buffer, len(state["buffer"]["rewards"])
            for name in _BUFFER:
                getattr(buffer, name)[:rows] = state["buffer"][name]
            buffer.pos, buffer.full = state["buffer_position"], rows == buffer.buffer_size


def _divisor_near(whole: int, wanted: float) -> int:
    """Updates that divide a round make every round exactly one episode."""
    candidates = np.arange(1, min(whole, int(4 * wanted) + 1) + 1)
    divisors = candidates[whole % candidates == 0]
    best = int(divisors[np.abs(np.log(divisors / wanted)).argmin()])
    return best if best > wanted / 4 else whole
