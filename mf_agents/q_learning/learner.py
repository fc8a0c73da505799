"""Around the loop: perturbed cohorts, undoing, validation, the learnt policy as arrays, and the state to save."""

import contextlib
import math
from typing import Any

import numpy as np
import torch

from mf_agents.common.diagnostics import Diagnostics, diagnose, reward_scale
from mf_agents.common.errors import DivergenceError
from mf_agents.common.learner import State
from mf_agents.q_learning.data import Episodes, Estimate, stages_left
from mf_agents.q_learning.distributions import Distribution
from mf_agents.q_learning.loop import QLoop
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import Actor
from mf_agents.q_learning.rollout import Rollout
from mf_agents.q_learning.settings import QSettings
from mf_agents.q_learning.updates.minibatch import MinibatchAdam
from mf_envs.interface import Array, spawn_rng

_START_SHARE = 0.2  # of the budget: the most that the choice of the first policy may take
_COMPARED = 16_000  # transitions on which the stages' policies are compared


class QLearner:
    def __init__(self, loop: QLoop, settings: QSettings) -> None:
        self.loop, self.task, self.model, self._settings = loop, loop.task, loop.model, settings
        self._round = 0
        self._clipped = {"rounds": 0, "share": 0.0, "last_round": 0}
        self._actor: Actor | None = None
        self._batch: Batch | None = None
        self.validation: Rollout | None = None
        self.perturbed: Rollout | None = None

    def attach(self, lockstep: Any, budget: int) -> int:
        settings, affordable = self._settings, budget // self.task.record.steps
        most = max(affordable // settings.min_rounds, min(affordable, 16), 1)
        cohorts = min(settings.test_policies, 2) if self.task.record.cohort_size > 1 else 1
        self._rollout = Rollout(lockstep, min(settings.test_policies * settings.cohort_size, most), cohorts)
        return self._rollout.transitions

    def explore(self, spare: int) -> int:
        rollout, model, rng = self.perturbed or self._rollout, self.model, self.loop.rng
        if not self._round:
            return self._choose_start(int(_START_SHARE * spare) // self._rollout.transitions)
        if not (model.perturbs and model.wants_perturbations()) or rollout.transitions > spare:
            return 0
        if self.perturbed:  # its noise follows from the agent's, so that a resumed run meets the same
            rollout.first_states(int(rng.integers(2**31)))
        # A perturbed cohort that runs away says nothing of the learnt policy.
        with contextlib.suppress(DivergenceError), np.errstate(all="ignore"):
            episodes = rollout.play(model.perturbed_actor(rollout.policies, rollout.agents, rng), rng)
            model.learn_from_perturbed(episodes, rng)
        return rollout.transitions

    def _choose_start(self, most_rounds: int) -> int:
        rollout, rng, played = self._rollout, self.loop.rng, 0

        def play() -> Episodes | None:
            nonlocal played
            if played < most_rounds:
                played += 1
                rollout.first_states(int(rng.integers(2**31)))
                with contextlib.suppress(DivergenceError), np.errstate(all="ignore"):
                    return rollout.play(self.model.actor(self.loop.population.flow, None), rng)
            return None

        self.model.choose_start(play)
        return played * rollout.transitions

    def learn_round(self, progress: float) -> dict[str, float]:
        self._round, self._actor, metrics = self._round + 1, None, {"reward": math.nan, "residual": math.nan}
        try:
            with np.errstate(all="ignore"):  # overflow is reported below, once and in words
                self._batch = self.loop.run(self._rollout, self._round, progress, metrics)
        except (DivergenceError, torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:  # type: ignore[attr-defined]
            if self.loop.keeper.undo():
                return self._with_clipping_so_far(metrics) | {"undone": 1.0}
            cause = error if isinstance(error, DivergenceError) else "a fit could not be solved"
            raise DivergenceError(
                f"Training diverged in round {self._round}: {cause}. The agent keeps its last good parameters. "
                "Lower learning_rate, or play more agents a round."
            ) from None
        if self.model.gain_left and isinstance(self.loop.update, MinibatchAdam):
            self.model.gain_left.steps += self.loop.update.step_size
        if self._settings.validate_every and self._round % self._settings.validate_every == 0:
            metrics |= self._validate()
        if findings := self.model.findings():
            metrics["unexplained_reward"] = findings.unexplained_reward
            metrics["unexplained_moves"] = float(np.mean(findings.unexplained_moves))
        for name, values in self.model.report().items():
            metrics |= {f"{name}_{index}": value for index, value in enumerate(values, 1)}
        return self._with_clipping_so_far(metrics)

    def _with_clipping_so_far(self, metrics: dict[str, float]) -> dict[str, float]:
        if (share := metrics.get("clipped_share")) is None:
            return metrics
        rounds, before, last = self._clipped.values()
        mean, last = (rounds * before + share) / (rounds + 1), self._round if share else last
        self._clipped = {"rounds": rounds + 1, "share": mean, "last_round": last}
        return metrics | {"clipped_share": mean, "last_clipped_round": last}

    def _validate(self) -> dict[str, float]:
        rollout = self.validation or self._rollout
        if self.validation:  # the same noise every time, so that checkpoints differ by their policy alone
            rollout.first_states(seed=0)
        episodes = rollout.play(lambda step, states, _: self._policy(step, states), spawn_rng(0, "validation"))
        figures = self.model.measures(episodes) | {"reward": float(episodes.returns(self.task.record).mean())}
        self.loop.keeper.validated(figures["reward"])
        return {f"validation_{name}": value for name, value in figures.items() if name != "clipped_share"}

    def has_converged(self, progress: float) -> bool:
        if not ((batch := self._batch) and (gain_left := self.model.gain_left)):
            return False
        self._batch, agents = None, math.ceil(_COMPARED / batch.reward_rates[..., 0].numel())
        if not (q_values := self.loop.keeper.stage_q_values(batch.first_agents(agents), progress)):
            return False
        bound = gain_left.end_stage(q_values, stages_left(batch.progress), self.model.rests_on_population())
        diagnostics = self.diagnose()
        return bool(diagnostics and not diagnostics.doubts and bound < self._settings.tolerance * self._reward_scale())

    def _reward_scale(self) -> float:
        return reward_scale(self.task.record, self.task.action_dim, self.loop.keeper.safeguard.spread)

    def finish(self) -> None:
        self._actor = None
        self.loop.keeper.finish()

    def diagnose(self) -> Diagnostics | None:
        findings, undone = self.model.findings(), self.loop.keeper.safeguard.undone
        return findings and diagnose(findings, self._round, undone, self._reward_scale(), self._settings.tolerance)

    def _policy(self, step: int, states: Array) -> Distribution:
        self._actor = self._actor or self.model.actor(self.loop.population.flow, None)
        return self._actor(step, states.reshape(1, -1, self.task.state_dim), slice(1))

    def act(self, observations: Array, rng: np.random.Generator | None) -> tuple[Array, Array | None]:
        def draw(step: int, states: Array) -> tuple[Array, Array]:
            policy = self._policy(step, states)
            actions, log_probs = policy.sample(rng) if rng else (policy.mode(), np.zeros(len(states)))
            return actions.reshape(len(states), -1).astype(float), log_probs.ravel().astype(float)

        return self.task.record.by_step(draw, observations)

    def mean(self, step: int, states: Array) -> Array:
        return self._policy(step, states).mean().reshape(len(states), -1)

    def log_prob(self, step: int, states: Array, actions: Array) -> Array:
        return self._policy(step, states).log_prob(actions).ravel()

    @torch.no_grad()
    def value(self, step: int, states: Array) -> Array:
        return self.model.own_value(step, states[None], self.loop.population.flow)[0].numpy()

    def _parts(self) -> dict[str, Any]:
        return {"estimator": self.loop.population.estimator, "update": self.loop.update}

    def state_dict(self) -> State:
        last = self.loop.population.last
        return self.loop.keeper.state_dict() | {
            **{name: getattr(part, "state_dict", dict)() for name, part in self._parts().items()},
            "round": self._round,
            "rng": self.loop.rng.bit_generator.state,
            "estimate": last and list(last[:2]),
            "memory": self.model.memory(),
            "clipped": self._clipped,
        }

    def load_state_dict(self, state: State) -> None:
        self.loop.keeper.load_state_dict(state)
        for name, part in self._parts().items():
            if state[name]:
                part.load_state_dict(state[name])
        if state["memory"]:
            self.model.restore(state["memory"])
        self._round, self._clipped, self.loop.rng.bit_generator.state = state["round"], state["clipped"], state["rng"]
        self.loop.population.last = state["estimate"] and Estimate(*state["estimate"])
