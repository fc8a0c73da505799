"""Algorithm 1: draw test policies, play them, estimate the population, form the increments, update."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from mf_agents.common.diagnostics import Course, Diagnostics, diagnose
from mf_agents.common.errors import DivergenceError
from mf_agents.common.learner import State, Task
from mf_agents.q_learning.clipping import Clipping
from mf_agents.q_learning.data import Episodes, Estimate, Play, make_points
from mf_agents.q_learning.estimators import Estimator
from mf_agents.q_learning.keeping import Average, Peak, Safeguard
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import Actor, LoopModel
from mf_agents.q_learning.rollout import Rollout
from mf_agents.q_learning.updates.base import Update, assign, flatten, holding
from mf_agents.q_learning.updates.minibatch import MinibatchAdam
from mf_envs.interface import Array, spawn_rng

_KEPT_PARTICLES = 128
_LARGEST_PARAMETER = 1e8
_ROWS_AT_ONCE = 4096
_LARGE_BLOCK = 30_000_000
_PROBE_EVERY = 4  # rounds


@dataclass(frozen=True)
class Schedule:
    """What a round plays if the budget allows, and how often the learnt policy is tried, to keep the best."""

    episodes: int
    cohorts: int
    min_rounds: int
    validate_every: int


class QLearner:
    def __init__(
        self,
        task: Task,
        model: LoopModel,
        estimator: Estimator,
        update: Update,
        schedule: Schedule,
        seed: int,
    ) -> None:
        self.task, self.model, self.estimator, self.update = task, model, estimator, update
        self._schedule, self._rng = schedule, spawn_rng(seed, "agent")
        self._round = 0
        self._estimate: Estimate | None = None  # under each test policy
        # Under the learnt policy, which is what `act` meets.
        rows = (task.record.steps + 1, 1, 2)
        self.flow = Estimate(
            np.zeros((*rows, task.state_dim), np.float32), np.zeros((*rows, task.action_dim), np.float32)
        )
        self._actor: Actor | None = None
        # Only this update is slowed, held and averaged. The paper's, and a user's, are left to their own rules.
        self._steered = update if isinstance(update, MinibatchAdam) else None
        self._safeguard, self._average, self._peak = Safeguard(task.record, bool(self._steered)), Average(), Peak()
        self._best: State = {}
        self._clipping = None if model.stays_inside_limits else Clipping()
        self.validation: Rollout | None = None
        self.probes: Rollout | None = None

    def attach(self, lockstep: Any, budget: int) -> int:
        schedule, affordable = self._schedule, budget // self.task.record.steps
        episodes = min(schedule.episodes, max(affordable // schedule.min_rounds, min(affordable, 16), 1))
        self._rollout = Rollout(lockstep, episodes, min(schedule.cohorts, 2))
        self.model.begin()
        # Once it has freed a block this large, glibc keeps a round's memory, and does not fault it in again.
        np.empty(_LARGE_BLOCK, np.uint8)
        return self._rollout.transitions

    def explore(self, spare: int) -> int:
        rollout = self.probes or self._rollout
        due = self.model.takes_probes and (self._round + 1) % _PROBE_EVERY == 0 and self.model.wants_probes()
        if not due or rollout.transitions > spare:
            return 0
        if self.probes:  # its noise follows from the agent's, so that a resumed run meets the same
            rollout.first_states(int(self._rng.integers(2**31)))
        # A probe that runs away says nothing of the learnt policy.
        with contextlib.suppress(DivergenceError), np.errstate(all="ignore"):
            episodes = rollout.play(self.model.prober(rollout.policies, rollout.agents, self._rng), self._rng)
            self.model.learn_from_probes(episodes, self._rng)
        return rollout.transitions

    def learn_round(self, progress: float) -> dict[str, float]:
        self._round += 1
        if not progress:  # a new budget may be spent on other parameters, with other rewards
            self._peak.clear()
        metrics = {"reward": math.nan, "residual": math.nan}
        try:
            with np.errstate(all="ignore"):  # overflow is reported below, once and in words
                self._learn_round(progress, metrics)
        except (DivergenceError, torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:  # type: ignore[attr-defined]
            self._undo(str(error) if isinstance(error, DivergenceError) else "a fit could not be solved")
            return metrics | {"undone": 1.0}
        self._safeguard.succeeded()
        if self._schedule.validate_every and self._round % self._schedule.validate_every == 0:
            metrics |= self._validate()
        if findings := self.model.findings():
            metrics["unexplained_reward"] = findings.unexplained_reward
            metrics["unexplained_moves"] = float(np.mean(findings.unexplained_moves))
        return metrics | {
            f"{name}_{index + 1}": value
            for name, values in self.model.report().items()
            for index, value in enumerate(values)
        }

    def _learn_round(self, progress: float, metrics: dict[str, float]) -> None:
        record, model, rng = self.task.record, self.model, self._rng
        before = self._estimate_for(self._rollout)

        tests = model.draw_tests(self._rollout.policies, self._round, rng)
        episodes = self._rollout.play(model.actor(before, tests), rng)
        returns = episodes.returns(record)
        metrics["reward"] = float(returns.mean())
        applied = self.task.clip(episodes.actions)
        metrics |= model.measures(episodes)
        if self._clipping:
            metrics |= self._clipping.add(episodes.actions[:-1], applied[:-1], self._round)
        estimate = self._checked(self.estimator.update(episodes.states, applied, rng), episodes)
        self._keep(estimate)
        self._judge(returns, progress)

        terminal = None if model.knows_terminal_reward else torch.as_tensor(episodes.terminal_rewards)
        points = make_points(episodes.states, applied, estimate, record.dt)
        batch = Batch(record, points, torch.as_tensor(episodes.reward_rates), terminal, self._round, progress)
        batch = model.prepare(batch, Play(episodes, tests, estimate, before))
        with holding(model.held(batch) if self._steered else []):
            increments = self.update.step(model, batch)
        if not all(parameter.abs().max() < _LARGEST_PARAMETER for parameter in model.parameters()):
            raise DivergenceError("the parameters blew up")

        means = increments.detach().reshape(record.steps, -1).mean(dim=1) / record.dt
        metrics["residual"] = means.square().mean().sqrt().item()

    def _judge(self, returns: Array, progress: float) -> None:
        """Keep the parameters that have just played, if they played well."""
        played, late = self._policy_state(), progress >= self.model.settles_from
        if not self._safeguard.accepts(returns, played):
            raise DivergenceError("the reward fell far")
        if self._steered and late:
            self._average.add(flatten(self.model))
        else:
            self._average.clear()
        if self._steered and self.model.sees_its_objective:
            self._peak.add(float(returns.mean()), played, late)

    def _undo(self, cause: str) -> None:
        """Go back to the last good parameters, and on from there with shorter steps if the update can take them."""
        self._average.clear()
        may_go_on = self._safeguard.may_go_on()
        if self._safeguard.good:
            self._restore(self._safeguard.good)
        if not (may_go_on and self._steered):
            raise DivergenceError(
                f"Training diverged in round {self._round}: {cause}. The agent keeps its last good parameters. "
                "Lower learning_rate, or play more agents a round."
            ) from None
        self._steered.slow_down()

    def diagnose(self) -> Diagnostics | None:
        findings, guard = self.model.findings(), self._safeguard
        course = Course(self._round, guard.undone, guard.spread, self._peak.returned_to)
        return findings and diagnose(findings, self.task.record, course)

    def _estimate_for(self, rollout: Rollout) -> Estimate:
        """What the test policies meet while they play: the estimate from the round before."""
        if self._estimate is None:
            first = rollout.first_states(int(self._rng.integers(2**31)))
            first = np.resize(first, (max(2, len(first)), first.shape[1]))  # a population is at least two
            states = np.broadcast_to(first, (len(self.flow.states), 1, *first.shape))
            self._keep(Estimate(states, np.zeros((*states.shape[:3], self.task.action_dim), np.float32)))
        if self._estimate is not None and self._estimate.states.shape[1] == rollout.policies:
            return self._estimate
        return Estimate(self.flow.states.repeat(rollout.policies, 1), self.flow.actions.repeat(rollout.policies, 1))

    def _checked(self, estimate: Estimate, episodes: Episodes) -> Estimate:
        arrays = [np.asarray(array, np.float32) for array in estimate[:2]]
        for array, played in zip(arrays, episodes[:2], strict=True):
            if array.ndim != 4 or array.shape[:2] + array.shape[3:] != played.shape[:2] + played.shape[3:]:
                wanted = f"({played.shape[0]}, {played.shape[1]}, particles, {played.shape[3]})"
                raise ValueError(f"The estimator's particles must have shape {wanted}, not {array.shape}.")
        return Estimate(arrays[0], arrays[1], estimate.is_cohort)

    def _keep(self, estimate: Estimate) -> None:
        """Keep a bounded number of particles, shifted to the mean of them all."""

        def thinned(particles: Array) -> Array:
            if particles.shape[2] <= _KEPT_PARTICLES:
                return np.array(particles)
            kept = particles[:, :, np.linspace(0, particles.shape[2] - 1, _KEPT_PARTICLES).astype(int)]
            return kept + (_mean(particles) - _mean(kept))

        self._estimate = Estimate(thinned(estimate.states), thinned(estimate.actions))
        states, actions = (array.reshape(len(array), 1, -1, array.shape[3]) for array in self._estimate[:2])
        self.flow, self._actor = Estimate(thinned(states), thinned(actions)), None

    def _validate(self) -> dict[str, float]:
        rollout = self.validation or self._rollout
        if self.validation:  # the same noise every time, so that checkpoints differ by their policy alone
            rollout.first_states(seed=0)
        learnt = self._learnt_actor()

        def act(step: int, states: Array, which: slice, rng: np.random.Generator | None) -> tuple[Array, Array]:
            actions, log_probs = learnt(step, states.reshape(1, -1, states.shape[2]), slice(1), rng)
            return actions.reshape(*states.shape[:2], -1), log_probs.reshape(states.shape[:2])

        episodes = rollout.play(act, spawn_rng(0, "validation"))
        reward = float(episodes.returns(self.task.record).mean())
        if reward > self._best.get("reward", -np.inf):
            self._best = {"reward": reward, **self._policy_state()}
        figures = {"reward": reward} | self.model.measures(episodes)
        return {f"validation_{name}": value for name, value in figures.items()}

    def finish(self) -> None:
        if self._average.count:
            assign(self.model, self._average.mean)
        if self._best:
            self._restore(self._best)
        elif self._peak.is_lost():
            self._restore(self._peak.parameters)
            self._peak.returned_to = True

    def _learnt_actor(self) -> Actor:
        self._actor = self._actor or self.model.actor(self.flow, None)
        return self._actor

    def act(self, observations: Array, rng: np.random.Generator | None) -> tuple[Array, Array]:
        actor, steps = self._learnt_actor(), self.task.record.step_of(observations[:, 0])
        actions, log_probs = np.empty((len(steps), self.task.action_dim)), np.empty(len(steps))
        for step in np.flatnonzero(np.bincount(steps)):
            agents = np.flatnonzero(steps == step)
            for first in range(0, len(agents), _ROWS_AT_ONCE):
                rows = agents[first : first + _ROWS_AT_ONCE]
                drawn = actor(int(step), observations[None, rows, 1:], slice(1), rng)
                actions[rows], log_probs[rows] = drawn[0][0], drawn[1][0]
        return actions, log_probs

    def _policy_state(self) -> State:
        weights = {name: tensor.clone() for name, tensor in self.model.state_dict().items()}
        return {"model": weights, "flow": list(self.flow[:2])}

    def _restore(self, state: State) -> None:
        self.model.load_state_dict({name: torch.as_tensor(value) for name, value in state["model"].items()})
        self.flow, self._actor = Estimate(*state["flow"]), None

    def state_dict(self) -> State:
        parts: State = {name: getattr(getattr(self, name), "state_dict", dict)() for name in ("estimator", "update")}
        return (
            self._policy_state()
            | parts
            | {
                "round": self._round,
                "rng": self._rng.bit_generator.state,
                "estimate": self._estimate and list(self._estimate[:2]),
                "safeguard": self._safeguard.state_dict(),
                "average": self._average.state_dict(),
                "peak": self._peak.state_dict(),
                "memory": self.model.memory(),
                "best": self._best,
                "clipping": self._clipping and dict(vars(self._clipping)),
            }
        )

    def load_state_dict(self, state: State) -> None:
        self._restore(state)
        for name in ("estimator", "update"):
            if state[name]:
                getattr(self, name).load_state_dict(state[name])
        self._safeguard.load_state_dict(state["safeguard"])
        self._average.load_state_dict(state["average"])
        self._peak.load_state_dict(state["peak"])
        if state["memory"]:
            self.model.restore(state["memory"])
        self._round, self._best = state["round"], state["best"]
        self._rng.bit_generator.state = state["rng"]
        self._clipping = Clipping(**state["clipping"]) if state.get("clipping") else None
        self._estimate = state["estimate"] and Estimate(*state["estimate"])


def _mean(particles: Array) -> Array:
    # A product is much faster than NumPy's mean over an inner axis.
    return np.full((1, particles.shape[2]), 1 / particles.shape[2], particles.dtype) @ particles
