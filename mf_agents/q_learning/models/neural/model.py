"""The default networks, for any state and action dimension. All their scales come from the data."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from mf_agents.common.diagnostics import Findings
from mf_agents.common.learner import State, Task
from mf_agents.q_learning.data import Episodes, Estimate, Play, Points
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import Actor, LoopModel
from mf_agents.q_learning.models.neural import corrections
from mf_agents.q_learning.models.neural.gain import GainLeft
from mf_agents.q_learning.models.neural.groups import Scene
from mf_agents.q_learning.models.neural.inputs import Inputs
from mf_agents.q_learning.models.neural.network import change_with_squares
from mf_agents.q_learning.models.neural.policy import PolicyNetwork
from mf_agents.q_learning.models.neural.prices import move_prices
from mf_agents.q_learning.models.neural.probes import Disturbances, reflected
from mf_agents.q_learning.models.neural.step_model import StepModel
from mf_agents.q_learning.models.neural.value import ValueNetwork, features_around
from mf_envs.interface import Array, Objective, spawn_rng

_CHUNK = 4096
_PROBING_ROUNDS = 60
_RAMP_ROUNDS = 15  # over which the planner's term comes in, while the step model is still rough


class NeuralModel(LoopModel):
    """`J` is a network, and `q = temperature * log pi(a | t, x)`.

    Every agent plays the learnt policy, where consistency makes q's population term vanish. For the planner,
    each agent's reward gains its effect on the others, so that the same conditions give the essential q.
    """

    settles_from = 0.7
    stays_inside_limits = True

    def __init__(
        self, task: Task, objective: Objective, width: int, control_variate: bool, generator: torch.Generator
    ) -> None:
        super().__init__(task)
        self._planner, self._lone = objective == "mfc", task.record.cohort_size == 1
        self._control_variate, self._seed = control_variate, generator.initial_seed()
        self.inputs = Inputs(task.record.steps, task.state_dim)
        self.critic = ValueNetwork(self.inputs, width, generator)
        self.gibbs = PolicyNetwork(task, self.inputs, width, generator)
        self.step_model = StepModel(task, width, self._planner or self._lone, generator)
        self._gain_left = GainLeft(task.record, task.action_dim)
        self.takes_probes = not self._lone and (self._planner or control_variate)
        self.sees_its_objective = self._planner and not self._lone

    def value(self, points: Points) -> Tensor:
        return self.critic(self.inputs, points.steps, points.states, points.extras["features"])

    def q(self, points: Points) -> Tensor:
        log_probs = self.gibbs(self.inputs, points.steps, points.states).log_prob(points.actions.flatten(0, -2))
        return self.task.record.temperature * log_probs.reshape(points.states.shape[:-1])

    def begin(self) -> None:
        self.gibbs.confined.fill_(True)

    def draw_tests(self, count: int, round_index: int, rng: np.random.Generator) -> Array:
        # A shift would move the whole cohort, and leak the planner's term into the game's q.
        return np.zeros((count, 0))

    def actor(self, estimate: Estimate, tests: Array | None) -> Actor:
        @torch.inference_mode()
        def act(step: int, states: Array, which: slice, rng: np.random.Generator | None) -> tuple[Array, Array]:
            policy = self.gibbs(self.inputs, torch.tensor(step), torch.as_tensor(states, dtype=torch.float32))
            shape = (*states.shape[:2], self.task.action_dim)
            sample = policy.sample if tests is None else policy.sample_evenly
            drawn = policy.centre() if rng is None else sample(rng)
            log_probs = policy.log_prob(torch.as_tensor(drawn, dtype=torch.float32)).numpy()
            return drawn.reshape(shape), log_probs.reshape(shape[:2])

        return act

    def wants_probes(self) -> bool:
        # A game uses the step model for the control variate alone, so its probes end if a line predicts the moves.
        return self._planner or self.step_model.rounds < _PROBING_ROUNDS or self.step_model.moves.is_used

    def prober(self, cohorts: int, agents: int, rng: np.random.Generator) -> Actor:
        disturbances, scale = Disturbances(self.task, cohorts, agents, rng), self.gibbs.frame.scale.numpy()

        @torch.inference_mode()
        def act(step: int, states: Array, which: slice, _: np.random.Generator | None) -> tuple[Array, Array]:
            own = torch.as_tensor(states, dtype=torch.float32)
            changes = scale * disturbances.at(step, self.inputs.frame(own).numpy(), which, rng)
            drawn = self.gibbs(self.inputs, torch.tensor(step), own).sample(rng)
            return reflected(drawn.reshape(changes.shape) + changes, self.task), np.zeros(states.shape[:2])

        return act

    def learn_from_probes(self, episodes: Episodes, rng: np.random.Generator) -> None:
        if not self.step_model.is_far_out(episodes):
            self.step_model.observe(episodes, None, "probes", rng)

    def prepare(self, batch: Batch, play: Play) -> Batch:
        settling = batch.progress >= self.settles_from
        if not settling:  # weights are averaged from there on, so their units must hold still
            self._follow_data(batch)
            self._gain_left.clear()
        met, present = self._learn_step(batch, play)
        features = features_around(self.inputs, present, batch.points.states)
        points = dataclasses.replace(batch.points, extras={"features": features})
        batch = self._corrected(dataclasses.replace(batch, points=points), met, present)
        if settling:
            self._weigh_gain_left(batch, torch.as_tensor(play.episodes.log_probs))
        return batch

    def held(self, batch: Batch) -> list[Tensor]:
        # A planner from format 1 has no step model yet. Until it has, its policy would drift to the game's.
        if self._planner and self.step_model.rounds < _RAMP_ROUNDS < batch.round - self.step_model.rounds:
            return list(self.gibbs.parameters())
        # While only the last layers learn, the mean of several sets of weights gives the mean of their outputs.
        return self.gibbs.network.hidden_parameters() if batch.progress >= self.settles_from else []

    def _follow_data(self, batch: Batch) -> None:
        """Move the frames to the data, and change the networks so that J and the policy stay as they are."""
        first, states = batch.round == 1, batch.points.states
        if self.inputs.circles.follow(states):
            self.critic.network.wake()
            self.gibbs.network.wake()
        if (change := self.inputs.frame.follow(states, first)) and not first:
            stretch, shift = change
            self.critic.network.change_inputs(*change_with_squares(stretch, shift))
            self.gibbs.network.change_inputs(stretch.diag(), shift)
        self.critic.follow(batch.returns(batch.reward_rates), first)
        self.gibbs.follow(batch.points.actions[:-1], first)

    def _learn_step(self, batch: Batch, play: Play) -> tuple[Scene, Scene]:
        """Train the step model. Return the agents among the population that they met, and among the present one."""
        rng = spawn_rng(self._seed, f"step model {batch.round}")
        estimate = play.earlier_estimate if self._lone else play.estimate
        others = None if estimate.is_cohort else torch.as_tensor(np.concatenate(estimate[:2], axis=-1))
        self.step_model.observe(play.episodes, others, "rounds", rng)
        self.step_model.fit(batch.progress, batch.reward_rates.numel(), rng)
        met = Scene(self.step_model.paths(play.episodes), others)
        lags = self._lone and play.episodes.terminal_rewards.size > 1
        return met, Scene(met.paths, together=True) if lags else met

    def _corrected(self, batch: Batch, met: Scene, present: Scene) -> Batch:
        model, prices = self.step_model, self._prices(batch, present)
        if self._planner:
            change = corrections.effect_on_others(model, present, prices)
            batch = change.added_to(batch, min(1, model.rounds / _RAMP_ROUNDS))
        if present is not met:
            batch = corrections.catching_up(model, met, present, prices).added_to(batch)
        if self._control_variate:
            batch = corrections.luck(model, met, prices).added_to(batch, -1)
        return batch

    @torch.no_grad()
    def _prices(self, batch: Batch, scene: Scene) -> Tensor:
        """What each move is worth as a reward rate, along the coordinates for which a correction asks."""
        record, model, states = batch.record, self.step_model, batch.points.states[:-1]
        steps = batch.points.steps[1:].clamp(max=record.steps - 1)  # J is not fitted at the horizon
        length = max(1, _CHUNK // states[0, ..., 0].numel())

        def ahead(moved: Tensor) -> Tensor:
            if moved is states:
                near = batch.points.extras["features"][:-1]
            else:
                moved = self.inputs.circles.wrapped(moved)
                near = features_around(self.inputs, scene, moved)
            pieces = zip(*(each.split(length) for each in (steps, moved, near)), strict=True)
            return torch.cat([self.critic(self.inputs, *piece) for piece in pieces]) * (record.discount / record.dt)

        wanted = model.noisy_coordinates() & self._control_variate
        if self._planner or self._lone:
            wanted = wanted | model.swayed_coordinates()
        scale = self.inputs.frame.scale
        reaches = (3 * model.move_figures(scene.paths)[..., len(scale) :].flatten(0, 2).mean(dim=0)).sqrt()
        return move_prices(ahead, states, model.trend(scene.paths[:-1]), reaches.clamp(0.05 * scale, scale) * wanted)

    def _weigh_gain_left(self, batch: Batch, log_probs: Tensor) -> None:
        """The advantages are whole returns, less J, so an error of J adds only noise."""
        found = []
        for chunk in batch.chunks(_CHUNK, log_probs.dtype):
            points = chunk.points.map(lambda tensor: tensor[:-1])
            scores = self.gibbs.scores(self.inputs, points.steps, points.states, points.actions)
            with torch.no_grad():
                found.append((self.value(points), scores, points.states))
        values, scores, states = (torch.cat(parts).flatten(1, 2) for parts in zip(*found, strict=True))
        returns = batch.returns(batch.reward_rates - batch.record.temperature * log_probs)
        self._gain_left.add(returns[:-1].flatten(1) - values, scores, states)

    def findings(self) -> Findings | None:
        model = self.step_model
        if not model.rounds:
            return None
        moves = tuple(model.moves.unexplained.chunk(2)[0].tolist())
        rewards = float(model.rewards.unexplained), float(model.terminal.unexplained)
        return Findings(*rewards, moves, self._planner or self._lone, self._gain_left.estimate())

    def memory(self) -> State:
        return {"step_model": self.step_model.state_dict(), "gain_left": self._gain_left.state_dict()}

    def restore(self, memory: State) -> None:
        self.step_model.load_state_dict(memory["step_model"])
        self._gain_left.load_state_dict(memory["gain_left"])
